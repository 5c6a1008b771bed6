"""Ordering for locality: grow small cells in streaming sweeps, then bisect the graph of cells.

A vertex's state is one word, with its distance from its cell's seed in the high bits, and the cell's number in the low
ones. So the least of some states is that of the nearest cell.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.bits import GOLDEN, high, mix, pack, uniform
from ..support.jit import kernel
from ..support.machine import fetch, greater, lesser, short_loops

# The state of a vertex that has no cell yet.
UNREACHED = np.uint32(2**32 - 1)
# The bits of a state that hold the cell, and their mask.
_CELL_BITS = 26
CELL = np.uint32(2**_CELL_BITS - 1)
# What one more step from the seed adds to a state.
_HOP = np.uint64(2**_CELL_BITS)
# How many entries ahead the state of neighbours is fetched.
_AHEAD = 48
# `scattered` looks at about this many entries. An entry is far if its neighbour is more than `_NEAR_ROWS` rows away,
# and also more than the partition's length divided by `_NEAR_DIVISOR`.
_SAMPLED_ENTRIES = 500
_NEAR_ROWS = 256
_NEAR_DIVISOR = 16


class Seeding(NamedTuple):
    """How a sweep starts new cells.

    A vertex that no cell has reached becomes a seed with the probability `odds`, and starts at the distance `hops`. If
    `hops` is 0, as in the first sweep, a vertex that has been reached may become a seed too. Otherwise a single cell
    would spread along with the sweep. The new cells are numbered from `next_cell` on, in steps of `stride`.
    """

    seed: np.uint64
    odds: float
    hops: int
    next_cell: int
    stride: int


class States(NamedTuple):
    """The states that one task of a sweep sees.

    `own` has those of the task's vertices, from `first` on, and is updated in place. For any other vertex, the task
    reads the state that it had `before` the sweep.
    """

    before: Array
    own: Array
    first: int


class _Uncut(NamedTuple):
    """Some cells, the `members`, that are yet to be cut into `parts` partitions, numbered from `first` on."""

    members: Array
    first: int
    parts: int


@kernel
def grow(
    start: Array, neighbour: Array, first: int, backwards: bool, seeding: Seeding, states: States
) -> tuple[int, int]:
    """Give each row the nearest cell among its neighbours', or let it seed one.

    Returns the number that the next new cell would get, and how many of these rows still have no cell.
    """
    short_loops()
    before = states.before
    own = states.own
    next_cell = seeding.next_cell
    # A row whose state is below this is skipped. No new cell can be nearer to it, and an old one rarely is.
    settled = np.uint64(seeding.hops) * _HOP
    unreached = 0
    ahead = -_AHEAD if backwards else _AHEAD
    for step in range(len(start) - 1):
        row = len(start) - 2 - step if backwards else step
        place = np.uint32(first + row - states.first)
        if own[place] < settled:
            continue
        nearest = UNREACHED
        for i in range(start[row], start[row + 1]):
            coming = neighbour[np.uint64(lesser(greater(i + ahead, 0), len(neighbour) - 1))]
            if np.uint32(coming - states.first) < len(own):
                fetch(own, np.uint32(coming - states.first))
            else:
                fetch(before, coming)
            # The unsigned difference wraps around, so a vertex before `own` gets too large an index as well.
            other = np.uint32(neighbour[i] - states.first)
            nearest = lesser(nearest, own[other] if other < len(own) else before[neighbour[i]])
        found = lesser(np.uint64(own[place]), np.uint64(nearest) + _HOP)
        may_seed = (found >= UNREACHED or not seeding.hops) and next_cell < CELL
        if may_seed and uniform(mix(seeding.seed, first + row)) < seeding.odds:
            found = np.uint64(seeding.hops) * _HOP + np.uint64(next_cell)
            next_cell += seeding.stride
        own[place] = found
        # This is counted without a branch, as it runs for every row.
        unreached += found >= UNREACHED
    return next_cell, unreached


@kernel
def contract(start: Array, neighbour: Array, first: int, cell: Array, pairs: Array, room: int) -> int:
    """Add each pair of cells that an edge of these rows joins to the hash set `pairs`.

    At most `room` new pairs are added, and the room that is left is returned. The length of `pairs` is a power of two,
    and an empty slot holds 0.
    """
    short_loops()
    mask = np.uint64(len(pairs) - 1)
    last = np.uint64(0)
    for row in range(len(start) - 1):
        mine = cell[first + row]
        for i in range(start[row], start[row + 1]):
            fetch(cell, neighbour[np.uint64(lesser(i + _AHEAD, len(neighbour) - 1))])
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
    """Move the distinct values of a sorted array to its front, and return how many there are."""
    count = lesser(len(rising), 1)
    for i in range(1, len(rising)):
        if rising[i] != rising[count - 1]:
            rising[count] = rising[i]
            count += 1
    return count


@kernel
def search(
    start: Array, neighbour: Array, first: int, members: Array, mark: Array, stamp: int, queue: Array, depth: Array
) -> None:
    """Search the `members` breadth first, and list them in `queue` in the order in which they are reached.

    The search starts at the first member, and starts again at each one that it has not reached. The `mark` of a member
    must be `stamp`, and becomes `stamp + 1`. Its `depth` becomes its distance from the start, and each new start counts
    as deeper than all vertices before it. Row 0 is the vertex `first`.
    """
    head = 0
    end = 0
    for root in members:
        if mark[root] == stamp:
            depth[root] = depth[queue[end - 1]] + 2 if end else 0
            mark[root] = stamp + 1
            queue[end] = root
            end += 1
        while head < end:
            v = queue[head]
            head += 1
            for i in range(start[v], start[v + 1]):
                u = np.uint32(neighbour[i] - first)
                if u < len(mark) and mark[u] == stamp:
                    depth[u] = depth[v] + 1
                    mark[u] = stamp + 1
                    queue[end] = u
                    end += 1


def breadth_first(start: Array, neighbour: Array, first: int) -> Array:
    """A partition's rows in an order that keeps neighbours near each other."""
    mark, depth = np.zeros((2, len(start) - 1), np.int32)
    queue = np.empty(len(mark), np.uint32)
    search(start, neighbour, first, np.arange(len(mark), dtype=np.uint32), mark, 0, queue, depth)
    return queue


def bisect(start: Array, neighbour: Array, load: Array, parts: int) -> Array:
    """Cut the graph of the cells into `parts` partitions of about equal loads, and return each cell's partition.

    The cells are bisected recursively, so partitions with near numbers are near each other. To bisect a set, it finds
    two cells that are far apart, and sorts the set by the difference of the distances from those two. That gives a flat
    cut.
    """
    mark, near, far, partition = np.zeros((4, len(load)), np.int32)
    stamp = 0
    waiting = [_Uncut(np.flatnonzero(load).astype(np.uint32), first=0, parts=parts)]
    while waiting:
        members, first, count = waiting.pop()
        if count == 1 or len(members) < 2:
            partition[members] = first
            continue
        # Each search starts where the one before has ended. The first only finds one end of the set.
        for depth in (far, near, far):
            stamp += 2
            mark[members] = stamp
            queue = np.empty_like(members)
            search(start, neighbour, 0, members, mark, stamp, queue, depth)
            members = queue[::-1].copy()
        members = members[np.argsort(near[members] - far[members], kind="stable")]
        half = count // 2
        middle = _cut_by_load(load[members], half, count)
        waiting.append(_Uncut(members[:middle], first, half))
        waiting.append(_Uncut(members[middle:], first + half, count - half))
    return partition


def _cut_by_load(load: Array, parts_before: int, parts: int) -> int:
    """The index that cuts a list so that its front has about `parts_before / parts` of the load. No side is empty."""
    running = np.cumsum(load)
    last_before = np.searchsorted(running, running[-1] * parts_before / parts)
    return int(last_before.clip(0, len(load) - 2)) + 1


@kernel
def rank_in_groups(group: Array, cursor: Array, rank: Array) -> None:
    """A stable counting sort: item i goes to `cursor[group[i]]`, which then moves on. `rank` may be `group`."""
    for i in range(len(group)):
        mine = group[i]
        rank[i] = cursor[mine]
        cursor[mine] += 1


@kernel
def move_rows(rows: MatrixRows, order: Array, moved: MatrixRows) -> None:
    """Copy the rows in `order` into `moved`. Their neighbours keep their numbers."""
    short_loops()
    end = np.uint32(0)
    moved.start[0] = end
    for at in range(len(order)):
        for i in range(rows.start[order[at]], rows.start[order[at] + 1]):
            moved.neighbour[end] = rows.neighbour[i]
            moved.weight[end] = rows.weight[i]
            end = np.uint32(end + 1)
        moved.start[at + 1] = end


def scattered(start: Array, neighbour: Array, first: int) -> bool:
    """Whether most of a partition's entries have a neighbour whose number is far from the row's, judged by a sample."""
    odd_step = len(neighbour) // _SAMPLED_ENTRIES | 1
    entries = np.arange(0, len(neighbour), odd_step, dtype=np.uint32)
    # One more than each entry's row, which is near enough.
    row = np.searchsorted(start, entries, side="right") + first
    distance = np.abs(row - neighbour[entries].astype(np.int64))
    is_far = distance > max(len(start) // _NEAR_DIVISOR, _NEAR_ROWS)
    return 2 * np.count_nonzero(is_far) > len(entries)
