"""Choosing a level's F in one streaming sweep, and laying out the next level's partitions."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.graph import balanced_bounds
from ...model.level import Level
from ...runtime.arena import Arena
from ...runtime.budget import partition_count
from ...stages import five_dd
from ...stages.support.arrays import Array
from ...stages.support.bits import SELECT
from ...store.arrays import ArraySet
from ...store.store import Store
from ..settings import LevelSettings

_TOP_DEGREE = 4096
# A level of a single partition is eliminated by one local round. That task runs alone, so it may be as large as two.
_LAST_PARTITION = 2


class RowRun(NamedTuple):
    """The rows `begin:end` of a partition."""

    part: int
    begin: int
    end: int


@dataclass(frozen=True)
class Selection:
    """Labels number C from 0, then the ground, then F.

    Old partition p holds F's labels `taken[p]:taken[p + 1]`. `bounds` cuts C into the next partitions, and
    `sources` lists for each the old partitions and rows that hold its vertices. If `confined`, no walk leaves
    its partition.
    """

    label: ArraySet
    taken: list[int]
    bounds: list[int]
    sources: list[list[RowRun]]
    confined: bool


def select(store: Store, settings: LevelSettings, level: Level, depth: int) -> Selection:
    arena = store.arena
    room = arena.allocate(level.vertices + 1, settings.dtype)
    room[:] = five_dd.FREE
    greedy = settings.options.select == "greedy"
    # Where ids have locality, few edges cross, and keeping them out of F costs little.
    confined = len(level.parts) == 1 or (greedy and level.crossing < 0.15 * level.entries)
    if greedy:
        _take_greedily(level, confined, room, arena)
    else:
        _take_at_random(level, settings, depth, room, arena)
    counts = [five_dd.count_taken(room[a:b]) for a, b in itertools.pairwise(level.bounds)]
    terminals = level.vertices - sum(counts)
    label = arena.allocate(level.vertices + 1, np.uint32)
    taken = list(itertools.accumulate(counts, initial=terminals + 1))
    label[-1], cursor = terminals, np.empty(64, np.int64)
    for part, (first, last), next_taken in zip(level.parts, itertools.pairwise(level.bounds), taken, strict=False):
        next_terminal = first - (next_taken - taken[0])
        five_dd.assign_labels(
            part.read("start"), room[first:last], next_terminal, next_taken, cursor, label[first:last]
        )
    bounds, sources = _next_partitions(settings, level, label, counts)
    return Selection(store.save("label", {"label": label}), taken, bounds, sources, confined)


def _take_greedily(level: Level, confined: bool, room: Array, arena: Arena) -> None:
    """Low degrees first, as they add the fewest edges and the least variance. The others wait their turn."""
    counts = np.zeros((len(level.parts), _TOP_DEGREE + 1), np.int64)
    for part, origins, count in zip(level.parts, level.origins, counts, strict=True):
        five_dd.count_degrees(part.read("start"), origins.read("kept"), count)
    running = np.cumsum(counts.sum(axis=0))
    median = int(np.searchsorted(running, running[-1] / 2))
    most = median + median // 6 + 1
    for (rows, first), origins, count in zip(level.rows(), level.origins, counts[:, : most + 1], strict=True):
        order = arena.allocate(count.sum(), np.uint32)
        five_dd.order_by_degree(rows.start, origins.read("kept"), _TOP_DEGREE, np.cumsum(count) - count, order)
        five_dd.take_greedily(rows, first, order, confined, room)


def _take_at_random(level: Level, settings: LevelSettings, depth: int, room: Array, arena: Arena) -> None:
    """Algorithm 3: draw a twentieth of the vertices until more than a fortieth of them are dominant."""
    kept = np.concatenate([origins.read("kept") for origins in level.origins])
    eligible = level.vertices - int(np.count_nonzero(kept))
    candidate = arena.allocate(level.vertices + 1, np.bool_)
    for attempt in itertools.count():
        five_dd.draw_candidates(
            kept, eligible, max(1, eligible // 20), settings.stream(SELECT, depth, attempt), candidate
        )
        if 40 * sum(five_dd.take_dominant(rows, first, candidate, room) for rows, first in level.rows()) > eligible:
            return


def _next_partitions(
    settings: LevelSettings, level: Level, label: Array, counts: list[int]
) -> tuple[list[int], list[list[RowRun]]]:
    terminals = int(label[-1])
    # Each copy at F starts a walk, and F holds about a half (greedy) or a twentieth (random) of them.
    walking = level.multi_edges / (1 if settings.options.select == "greedy" else 10)
    parts = partition_count(max(level.entries, walking) + terminals, settings.partition)
    if settings.local and level.entries + terminals <= _LAST_PARTITION * settings.partition:
        parts = 1
    stays = [label[a:b] for a, b in itertools.pairwise(level.bounds)]
    loads = list(zip(level.parts, stays, strict=True)) if parts > 1 else []
    total = sum(five_dd.surviving_load(part.read("start"), mine, terminals) for part, mine in loads)
    runs = ((np.diff(part.read("start")) + 1)[mine < terminals] for part, mine in loads)
    bounds = balanced_bounds(runs, total, parts, terminals)
    sources: list[list[RowRun]] = [[] for _ in bounds[1:]]
    first = 0
    for old, (mine, gone) in enumerate(zip(stays, counts, strict=True)):
        last = first + len(mine) - gone
        inside = [cut for cut in bounds if first < cut < last]
        rows = np.flatnonzero(mine < terminals)[np.array(inside) - first].tolist() if inside else []
        new = int(np.searchsorted(bounds, first, side="right")) - 1
        for offset, (begin, end) in enumerate(itertools.pairwise([0, *rows, len(mine)])):
            sources[min(new + offset, len(sources) - 1)].append(RowRun(old, begin, end))
        first = last
    return bounds, sources
