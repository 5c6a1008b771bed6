"""Building a partition of the next level from the edges that survive in C and the sampled ones."""

import numpy as np

from .graphs.shuffle import group_by_row
from .support.arrays import Allocate, Array, LevelRows
from .support.bits import GOLDEN, high, low, tag_of, value_of
from .support.jit import inline, kernel


def merge_level(
    sources: list[tuple[LevelRows, int]],
    label: Array,
    first: int,
    count: int,
    batches: list[Array],
    cap: int,
    allocate: Allocate,
) -> LevelRows:
    """Rows `first:first + count` of the next level. Parallel edges add their weights, and copies to `cap`.

    `sources` are the old rows that hold those vertices, each with the old number of its first vertex.
    The result's arrays may be longer than `start[-1]`.
    """
    received_start, entries = group_by_row(batches, first, count, allocate)
    room = len(entries) + sum(int(rows.start[-1]) - int(rows.start[0]) for rows, _ in sources) + 1
    longest = int(np.diff(received_start).max(initial=0))
    longest += max(int(np.diff(rows.start).max(initial=0)) for rows, _ in sources)
    slots = allocate(_table_size.py_func(longest), np.uint32)  # type: ignore[attr-defined]
    slots[:] = 0
    kinds = np.uint32, sources[0][0].weight.dtype, sources[0][0].copies.dtype
    merged = LevelRows(allocate(count + 1, np.uint32), *(allocate(room, kind) for kind in kinds))
    merged.start[0] = 0
    for rows, old_first in sources:
        _merge(rows, old_first, label, first, received_start, entries, cap, slots, merged)
    return merged


@inline
def _table_size(entries: int) -> int:
    size = 4096
    while size < 4 * entries:
        size *= 2
    return size


@inline
def _slot(slots: Array, mask: np.uint32, neighbour: Array, begin: int, u: np.uint32) -> np.uint32:
    """The hash slot of u. Slots hold an entry's index plus one; those from before `begin` count as empty."""
    slot = np.uint32(high(np.uint64(u) * GOLDEN) & mask)
    while True:
        held = slots[slot]
        if not ((held > begin) & (neighbour[np.uint32(max(held, 1) - 1)] != u)):
            return slot
        slot = np.uint32((slot + 1) & mask)


@kernel
def _merge(
    rows: LevelRows,
    old_first: int,
    label: Array,
    first: int,
    received_start: Array,
    entries: Array,
    cap: int,
    slots: Array,
    merged: LevelRows,
) -> None:
    # A sample that underflowed would cut the graph.
    ground, faintest = label[-1], np.finfo(merged.weight.dtype).tiny
    for old in range(len(rows.start) - 1):
        if label[old_first + old] > ground:
            continue
        row = np.uint32(label[old_first + old] - first)
        begin = end = merged.start[row]
        for i in range(rows.start[old], rows.start[old + 1]):
            u = label[rows.neighbour[i]]
            merged.neighbour[end], merged.weight[end], merged.copies[end] = u, rows.weight[i], rows.copies[i]
            end = np.uint32(end + (u <= ground))
        received = np.int64(received_start[row + 1] - received_start[row])
        if received:
            mask = np.uint32(_table_size(np.int64(end - begin) + received) - 1)
            for i in range(begin, end):
                slots[_slot(slots, mask, merged.neighbour, begin, merged.neighbour[i])] = i + 1
            for i in range(received_start[row], received_start[row + 1]):
                u, payload = low(entries[i, 0]), entries[i, 1]
                slot = _slot(slots, mask, merged.neighbour, begin, u)
                # Whether the edge is new is a coin toss, so this is written without a branch.
                new = slots[slot] <= begin
                merged.neighbour[end], merged.weight[end], merged.copies[end] = u, 0, 0
                at = np.uint32(end if new else slots[slot] - 1)
                slots[slot] = at + 1
                merged.weight[at] += max(value_of(payload), faintest)
                merged.copies[at] = min(np.int64(merged.copies[at]) + tag_of(payload), cap)
                end = np.uint32(end + new)
        merged.start[row + 1] = end


@kernel
def survey(rows: LevelRows, first: int, ground: int, rim: Array) -> tuple[int, int, int]:
    """Count a partition's entries that go to the ground, those that leave it otherwise, and multi-edge ends.

    The rows with an entry that leaves are marked in `rim`.
    """
    grounded, leaving, ends = 0, 0, 0
    count = np.uint32(len(rows.start) - 1)
    for i in range(len(rows.neighbour)):
        to_ground = rows.neighbour[i] == np.uint32(ground)
        grounded += to_ground
        leaving += np.uint32(rows.neighbour[i] - np.uint32(first)) >= count
        ends += np.int64(rows.copies[i]) << to_ground
    for row in range(count if leaving > grounded else 0):
        outside = False
        for i in range(rows.start[row], rows.start[row + 1]):
            outside |= (np.uint32(rows.neighbour[i] - np.uint32(first)) >= count) & (rows.neighbour[i] != ground)
        rim[row] = outside
    return grounded, leaving - grounded, ends
