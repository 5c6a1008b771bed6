"""The level loop: Algorithm 1 (BlockCholesky), and Algorithm 6 (ApproxSchur) when vertices are kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import plural
from ..model.graph import trimmed
from ..model.level import Level, LevelInfo, LevelPart, level_of, save_level_part
from ..stages.merge import merge_level
from ..stages.support.arrays import LevelRows
from ..store.arrays import ArraySet
from ..store.buckets import Bucket, buckets_for, load_buckets
from ..store.store import Store
from ..store.workspace import Workspace
from .sampling import sample
from .selection import RowRun, Selection, select
from .settings import LevelSettings


@dataclass(frozen=True)
class Step:
    """A finished level: its size, its labels and its rows of F, and the graph that is left."""

    summary: LevelInfo
    label: ArraySet
    eliminated: list[ArraySet]
    next: Level


def stage_name(depth: int) -> str:
    return f"level-{depth:04d}"


def stored_levels(store: Store) -> Iterator[Step]:
    """The manifests of the finished levels, in order."""
    depth = 0
    while manifest := store.read(stage_name(depth), Step):
        yield manifest
        depth += 1


def eliminate(
    workspace: Workspace, settings: LevelSettings, split: Callable[[], Level], vertices: int
) -> tuple[list[Step], Level]:
    """Go on from the last stored level, or from `split()`, until no more than `vertices` are left."""
    steps = list(stored_levels(workspace.store))
    if steps:
        workspace.progress.say(f"resuming after {plural(len(steps), 'finished level')}")
    level = steps[-1].next if steps else split()
    with workspace.progress.stage("levels"):
        while level.vertices > vertices:
            name = stage_name(len(steps))
            workspace.store.remove(name)
            step = _step(workspace.under(name), settings, level, len(steps))
            workspace.store.commit(name, step)
            workspace.store.under(name).discard_temporary()
            if settings.options.keep_levels != "all":
                workspace.store.discard(level.parts)
            workspace.progress.say(
                f"level {len(steps)}: {level.vertices:,} vertices, {level.edges:,} edges, "
                f"{step.summary.eliminated:,} eliminated"
            )
            # Holding on to every level's graph would keep them all in memory.
            steps.append(replace(step, next=replace(step.next, parts=[])))
            level = step.next
    return steps, level


def _step(workspace: Workspace, settings: LevelSettings, level: Level, depth: int) -> Step:
    chosen = workspace.runner.call(f"level {depth} select", partial(select, workspace.store, settings, level, depth))
    eliminated, sent = sample(workspace, settings, level, chosen, depth)
    tasks = []
    for part in range(len(chosen.bounds) - 1):
        sources = [(level.parts[run.part], level.bounds[run.part], run) for run in chosen.sources[part]]
        tasks.append(
            partial(
                _merge,
                workspace.store,
                settings.cap,
                replace(chosen, sources=[]),
                part,
                sources,
                buckets_for(sent, part),
            )
        )
    merged = workspace.runner.map(f"level {depth} merge", tasks)
    following = level_of(merged, chosen.bounds, chosen.kept)
    return Step(level.info(level.vertices - following.vertices), chosen.label, eliminated, following)


def _merge(
    store: Store,
    cap: int,
    chosen: Selection,
    part: int,
    sources: list[tuple[ArraySet, int, RowRun]],
    received: list[Bucket],
) -> LevelPart:
    old = []
    for saved, first, run in sources:
        rows = LevelRows(**saved.load())
        old.append((rows._replace(start=rows.start[run.begin : run.end + 1]), first + run.begin))
    first, last = chosen.bounds[part : part + 2]
    label: np.ndarray = chosen.label["label"]
    merged = merge_level(old, label, first, last - first, load_buckets(received), cap, store.arena.allocate)
    return save_level_part(store, part, LevelRows(**trimmed(merged)), first, chosen.bounds[-1])
