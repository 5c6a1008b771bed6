"""One level of Algorithm 1 (BlockCholesky): select F, sample its walks, and merge them into what is left."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.level import Level, LevelPart, Origins, level_of, save_level_part
from ...stages.merge import merge_level
from ...stages.support.arrays import LevelRows, trimmed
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
    """Tasks that the `ledger` remembers are not done again."""
    store = ledger.store
    chosen = select(ledger, settings, level, depth)
    eliminated, sent = sample(ledger, settings, level, chosen, depth)
    lean = replace(chosen, sources=[])
    tasks = []
    for part, runs in enumerate(chosen.sources):
        sources = [_Source(level.parts[run.part], level.origins[run.part], level.bounds[run.part], run) for run in runs]
        tasks.append(partial(_merge, store, settings.cap, lean, part, sources, buckets_for(sent, part)))
    at_once = ledger.workspace.budget.at_once(level.entries // len(level.parts))
    following = level_of(ledger.map(f"level {depth} merge", tasks, LevelPart, at_once=at_once), chosen.bounds)
    return Step(chosen.label, eliminated, following)


def _merge(
    store: Store, cap: int, chosen: Selection, part: int, sources: list[_Source], received: list[Bucket]
) -> LevelPart:
    label, old, stays = chosen.label["label"], [], []
    for source in sources:
        rows, (_, begin, end) = LevelRows(**source.rows.load()), source.run
        old.append((rows._replace(start=rows.start[begin : end + 1]), source.first + begin))
        left = np.flatnonzero(label[source.first + begin : source.first + end] < label[-1])
        stays.append([source.origins.read(name, begin, end)[left] for name in Origins._fields])
    first, last = chosen.bounds[part : part + 2]
    merged = merge_level(old, label, first, last - first, load_buckets(received), cap, store.arena.allocate)
    origins = Origins(*map(np.concatenate, zip(*stays, strict=True)))
    return save_level_part(store, part, trimmed(merged), origins, first, chosen.bounds[-1])
