"""A wide round: one level of Algorithm 1 (BlockCholesky) on the whole graph.

1. Select a 5-DD set F, as Algorithm 3 does or greedily (`selection.py`).
2. Sample the terminal walks through F, as Algorithm 4 does or coupled (`sampling.py`).
3. Merge the samples with the edges among the other vertices, C. That is the next level.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.level import Level, LevelPart, Origins, level_of, save_level_part
from ...stages.merge import merge_level
from ...stages.support.arrays import Array, LevelRows, trimmed
from ...store.arrays import ArraySet
from ...store.buckets import Bucket, buckets_for, load_buckets
from ...store.ledger import Ledger
from ...store.store import Store
from ..settings import LevelSettings
from .sampling import sample
from .selection import RowRun, Selection, select


class Step(NamedTuple):
    """A level's labels and its rows of F, and the graph that is left."""

    label: ArraySet
    eliminated: list[ArraySet]
    next: Level


class _Source(NamedTuple):
    """An old partition, which begins at vertex `first`, and its rows that a new one takes."""

    rows: ArraySet
    origins: ArraySet
    first: int
    run: RowRun


def eliminate_level(settings: LevelSettings, level: Level, depth: int, ledger: Ledger) -> Step:
    """Run the `level` that has `depth` others before it. Tasks that the `ledger` remembers are not done again."""
    chosen = select(ledger, settings, level, depth)
    eliminated, sent = sample(ledger, settings, level, chosen, depth)

    # Each task is sent only its own sources.
    without_sources = replace(chosen, sources=[])
    tasks = []
    for part, runs in enumerate(chosen.sources):
        sources = [_Source(level.parts[run.part], level.origins[run.part], level.bounds[run.part], run) for run in runs]
        received = buckets_for(sent, part)
        tasks.append(partial(_merge, ledger.store, settings.cap, without_sources, part, sources, received))
    at_once = ledger.workspace.budget.at_once(level.entries // len(level.parts))
    parts = ledger.map(f"level {depth} merge", tasks, LevelPart, at_once=at_once)
    return Step(chosen.label, eliminated, level_of(parts, chosen.bounds))


def _merge(
    store: Store, cap: int, chosen: Selection, part: int, sources: list[_Source], received: list[Bucket]
) -> LevelPart:
    """The task that saves a partition of the next level: C's rows in its `sources`, and the samples it `received`."""
    label = chosen.label["label"]
    old_rows = []
    old_origins = []
    for source in sources:
        old_rows.append((_rows_of(source), source.first + source.run.begin))
        old_origins.append(_origins_in_c(source, label))
    first, last = chosen.bounds[part : part + 2]
    merged = merge_level(old_rows, label, first, last - first, load_buckets(received), cap, store.arena.allocate)
    origins = Origins(
        row=np.concatenate([some.row for some in old_origins]),
        kept=np.concatenate([some.kept for some in old_origins]),
    )
    return save_level_part(store, part, trimmed(merged), origins, first, chosen.bounds[-1])


def _rows_of(source: _Source) -> LevelRows:
    """The rows of a source's run. They still index the entries of their whole partition."""
    rows = LevelRows(**source.rows.load())
    return rows._replace(start=rows.start[source.run.begin : source.run.end + 1])


def _origins_in_c(source: _Source, label: Array) -> Origins:
    """The origins of the vertices in a source's run that are not eliminated."""
    begin, end = source.run.begin, source.run.end
    # The labels of C are those below the ground's.
    left = np.flatnonzero(label[source.first + begin : source.first + end] < label[-1])
    return Origins(
        row=source.origins.read("row", begin, end)[left],
        kept=source.origins.read("kept", begin, end)[left],
    )
