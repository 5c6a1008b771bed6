"""Ordering for locality: grow small cells in streaming sweeps, then bisect the graph of cells.

A vertex's state is one word: its distance from its cell's seed, over the cell's number.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.bits import GOLDEN, high, mix, pack, uniform
from ..support.jit import kernel
from ..support.machine import fetch, short_loops

UNREACHED = np.uint32(2**32 - 1)
CELL_BITS = 26
CELL = np.uint32(2**CELL_BITS - 1)
# How many entries ahead the state of neighbours is fetched.
_AHEAD = 48
_HOP = np.uint64(2**CELL_BITS)


class Seeding(NamedTuple):
    """With some `odds`, a vertex without a cell seeds one, and counts as `hops` away from that cell's middle.

    With no hops any vertex may, as one cell would otherwise run ahead of the sweep. The new cells are numbered from
    `next_cell` on, in steps of `stride`.
    """

    seed: np.uint64
    odds: float
    hops: int
    next_cell: int
    stride: int


class States(NamedTuple):
    """Those of all vertices `before` a sweep, and those that it makes for its `own` vertices, from `first` on."""

    before: Array
    own: Array
    first: int


@kernel
def grow(
    start: Array, neighbour: Array, first: int, backwards: bool, seeding: Seeding, states: States
) -> tuple[int, int]:
    """Give each row the nearest cell among its neighbours', or let it seed one.

    Returns the number of the next cell, and how many of these rows have none.
    """
    short_loops()
    before, own = states.before, states.own
    next_cell = seeding.next_cell
    unreached = 0
    ahead = -_AHEAD if backwards else _AHEAD
    for step in range(len(start) - 1):
        row = len(start) - 2 - step if backwards else step
        nearest = UNREACHED
        for i in range(start[row], start[row + 1]):
            coming = neighbour[np.uint64(min(max(i + ahead, 0), len(neighbour) - 1))]
            if np.uint32(coming - states.first) < len(own):
                fetch(own, np.uint32(coming - states.first))
            else:
                fetch(before, coming)
            place = np.uint32(neighbour[i] - states.first)
            nearest = min(nearest, own[place] if place < len(own) else before[neighbour[i]])
        place = np.uint32(first + row - states.first)
        found = min(np.uint64(own[place]), np.uint64(nearest) + _HOP)
        may_seed = (found >= UNREACHED or not seeding.hops) and next_cell < CELL
        if may_seed and uniform(mix(seeding.seed, first + row)) < seeding.odds:
            found = np.uint64(seeding.hops) * _HOP + np.uint64(next_cell)
            next_cell += seeding.stride
        own[place] = found
        unreached += found >= UNREACHED
    return next_cell, unreached


@kernel
def contract(start: Array, neighbour: Array, first: int, cell: Array, pairs: Array, room: int) -> int:
    """Add the pairs of cells that some rows join to the hash set `pairs`. Returns the `room` that is left for more."""
    short_loops()
    mask = np.uint64(len(pairs) - 1)
    last = np.uint64(0)
    for row in range(len(start) - 1):
        mine = cell[first + row]
        for i in range(start[row], start[row + 1]):
            fetch(cell, neighbour[np.uint64(min(i + _AHEAD, len(neighbour) - 1))])
            other = cell[neighbour[i]]
            pair = pack(mine, other)
            if mine < other and room > 0 and pair != last:
                last = pair
                slot = np.uint64(high(pair * GOLDEN)) & mask
                while pairs[slot] != 0 and pairs[slot] != pair:
                    slot = (slot + np.uint64(1)) & mask
                if pairs[slot] == 0:
                    room -= 1
                pairs[slot] = pair
    return room


@kernel
def keep_distinct(rising: Array) -> int:
    """Move one of each value to the front, and return how many there are."""
    count = min(len(rising), 1)
    for i in range(1, len(rising)):
        if rising[i] != rising[count - 1]:
            rising[count] = rising[i]
            count += 1
    return count


@kernel
def search(
    start: Array, neighbour: Array, first: int, members: Array, mark: Array, stamp: int, queue: Array, depth: Array
) -> None:
    """Breadth first through `members`, which have the mark `stamp`, from the first. Then from any that are left.

    Neighbours count from `first`.
    """
    end = head = 0
    for root in members:
        if mark[root] == stamp:
            mark[root], queue[end], depth[root] = stamp + 1, root, depth[queue[end - 1]] + 2 if end else 0
            end += 1
        while head < end:
            v = queue[head]
            head += 1
            for i in range(start[v], start[v + 1]):
                u = np.uint32(neighbour[i] - first)
                if u < len(mark) and mark[u] == stamp:
                    mark[u], queue[end], depth[u] = stamp + 1, u, depth[v] + 1
                    end += 1


def breadth_first(start: Array, neighbour: Array, first: int) -> Array:
    """A partition's rows in an order that keeps neighbours near each other."""
    mark, depth = np.zeros((2, len(start) - 1), np.int32)
    queue = np.empty(len(mark), np.uint32)
    search(start, neighbour, first, np.arange(len(mark), dtype=np.uint32), mark, 0, queue, depth)
    return queue


def bisect(start: Array, neighbour: Array, load: Array, parts: int) -> Array:
    """Each cell's partition, of about equal loads. Partitions with near numbers are near each other.

    A set is cut where the distances from two far ends differ equally, which gives a flat cut.
    """
    mark, near, far, partition = np.zeros((4, len(load)), np.int32)
    waiting, stamp = [(np.flatnonzero(load).astype(np.uint32), 0, parts)], 0
    while waiting:
        members, first, count = waiting.pop()
        if count == 1 or len(members) < 2:
            partition[members] = first
            continue
        for depth in (far, near, far):
            mark[members] = stamp = stamp + 2
            queue = np.empty_like(members)
            search(start, neighbour, 0, members, mark, stamp, queue, depth)
            members = queue[::-1].copy()
        members = members[np.argsort(near[members] - far[members], kind="stable")]
        running = np.cumsum(load[members])
        middle = int(np.searchsorted(running, running[-1] * (count // 2) / count).clip(0, len(members) - 2)) + 1
        waiting += [(members[:middle], first, count // 2), (members[middle:], first + count // 2, count - count // 2)]
    return partition


@kernel
def rank_in_groups(group: Array, cursor: Array, rank: Array) -> None:
    """A stable counting sort: item i goes to `cursor[group[i]]`, which then moves on. `rank` may be `group`."""
    for i in range(len(group)):
        mine = group[i]
        rank[i] = cursor[mine]
        cursor[mine] += 1


@kernel
def move_rows(rows: MatrixRows, order: Array, moved: MatrixRows) -> None:
    """The rows in `order`."""
    short_loops()
    end = moved.start[0] = np.uint32(0)
    for at in range(len(order)):
        for i in range(rows.start[order[at]], rows.start[order[at] + 1]):
            moved.neighbour[end], moved.weight[end] = rows.neighbour[i], rows.weight[i]
            end = np.uint32(end + 1)
        moved.start[at + 1] = end


def scattered(start: Array, neighbour: Array, first: int) -> bool:
    """Whether most of a partition's entries point far from their row, by a sample."""
    at = np.arange(0, len(neighbour), len(neighbour) // 500 | 1, dtype=np.uint32)
    distance = np.abs(np.searchsorted(start, at, side="right") + first - neighbour[at].astype(np.int64))
    return 2 * np.count_nonzero(distance > max(len(start) // 16, 256)) > len(at)
