"""The end of a wide level in Algorithm 1: a partition of the next level, from the edges inside C and the samples."""

import numpy as np

from .graphs.shuffle import group_by_row
from .support.arrays import Allocate, Array, LevelRows
from .support.bits import GOLDEN, high, low, tag_of, value_of
from .support.jit import inline, kernel
from .support.machine import greater, lesser

# A row's hash table has at least this many slots in all, and at least this many for each of its entries.
_FEWEST_SLOTS = 4096
_SLOTS_AN_ENTRY = 4


def merge_level(
    sources: list[tuple[LevelRows, int]],
    label: Array,
    first: int,
    count: int,
    batches: list[Array],
    cap: int,
    allocate: Allocate,
) -> LevelRows:
    """The rows `first:first + count` of the next level. Parallel edges add their weights, and their copies up to `cap`.

    `sources` are the old rows that hold those vertices, each with the old number of its first vertex. `label` has the
    new number of every old vertex, and `batches` the samples. The result's arrays may be longer than its rows.
    """
    sample_start, samples = group_by_row(batches, first, count, allocate)
    old_entries = sum(int(rows.start[-1]) - int(rows.start[0]) for rows, _ in sources)
    longest_old_row = max(int(np.diff(rows.start).max(initial=0)) for rows, _ in sources)
    longest_row = longest_old_row + int(np.diff(sample_start).max(initial=0))
    slots = allocate(_table_size.py_func(longest_row), np.uint32)  # type: ignore[attr-defined]
    slots[:] = 0

    room = old_entries + len(samples) + 1
    model, _ = sources[0]
    merged = LevelRows(
        start=allocate(count + 1, np.uint32),
        neighbour=allocate(room, np.uint32),
        weight=allocate(room, model.weight.dtype),
        copies=allocate(room, model.copies.dtype),
    )
    merged.start[0] = 0
    for rows, old_first in sources:
        _merge(rows, old_first, label, first, sample_start, samples, cap, slots, merged)
    return merged


@inline
def _table_size(entries: int) -> int:
    """The number of slots, a power of two, in the hash table for a row of this many entries."""
    size = _FEWEST_SLOTS
    while size < _SLOTS_AN_ENTRY * entries:
        size *= 2
    return size


@inline
def _slot_of(slots: Array, mask: np.uint32, neighbours: Array, begin: int, neighbour: np.uint32) -> np.uint32:
    """A neighbour's slot in the hash table, or the empty one where it belongs.

    A slot holds the index of an entry, plus one. Those from before the row's `begin` count as empty, so the table never
    needs clearing.
    """
    slot = np.uint32(high(np.uint64(neighbour) * GOLDEN) & mask)
    while True:
        held = slots[slot]
        is_anothers = (held > begin) & (neighbours[np.uint32(greater(held, 1) - 1)] != neighbour)
        if not is_anothers:
            return slot
        slot = np.uint32((slot + 1) & mask)


@kernel
def _merge(
    rows: LevelRows,
    old_first: int,
    label: Array,
    first: int,
    sample_start: Array,
    samples: Array,
    cap: int,
    slots: Array,
    merged: LevelRows,
) -> None:
    """Append to `merged` each of the old `rows` that is in C: its edges that stay in C, and the samples it received.

    A sample that is parallel to an earlier entry is added to that entry, which the hash table `slots` finds.
    """
    ground = label[-1]
    # A sample that underflowed would cut the graph.
    faintest = np.finfo(merged.weight.dtype).tiny
    for old_row in range(len(rows.start) - 1):
        if label[old_first + old_row] > ground:
            continue
        row = np.uint32(label[old_first + old_row] - first)
        begin = merged.start[row]
        end = begin
        # Whether an edge leads into F, or whether a sample is new, is unpredictable. So in both loops an entry is
        # always written, and kept only if it is wanted.
        for entry in range(rows.start[old_row], rows.start[old_row + 1]):
            neighbour = label[rows.neighbour[entry]]
            merged.neighbour[end] = neighbour
            merged.weight[end] = rows.weight[entry]
            merged.copies[end] = rows.copies[entry]
            end = np.uint32(end + (neighbour <= ground))

        received = np.int64(sample_start[row + 1] - sample_start[row])
        if received:
            mask = np.uint32(_table_size(np.int64(end - begin) + received) - 1)
            for entry in range(begin, end):
                slots[_slot_of(slots, mask, merged.neighbour, begin, merged.neighbour[entry])] = entry + 1
            for sample in range(sample_start[row], sample_start[row + 1]):
                neighbour = low(samples[sample, 0])
                weight_and_copies = samples[sample, 1]
                slot = _slot_of(slots, mask, merged.neighbour, begin, neighbour)
                is_new = slots[slot] <= begin
                merged.neighbour[end] = neighbour
                merged.weight[end] = 0
                merged.copies[end] = 0
                at = np.uint32(end if is_new else slots[slot] - 1)
                slots[slot] = at + 1
                merged.weight[at] += greater(value_of(weight_and_copies), faintest)
                merged.copies[at] = lesser(np.int64(merged.copies[at]) + tag_of(weight_and_copies), cap)
                end = np.uint32(end + is_new)
        merged.start[row + 1] = end


@kernel
def survey(rows: LevelRows, first: int, ground: int, rim: Array) -> tuple[int, int, int]:
    """Count a partition's entries, and mark in `rim` the rows that have an entry to another partition.

    Returns the number of entries to the ground, the number to other partitions, and the number of ends of multi-edges.
    A multi-edge to the ground counts with both its ends. `rim` must start as all False.
    """
    count = np.uint32(len(rows.start) - 1)
    grounded = 0
    outside = 0
    ends = 0
    # Sums of truth values let the compiler use vectors.
    for entry in range(len(rows.neighbour)):
        is_ground = rows.neighbour[entry] == np.uint32(ground)
        grounded += is_ground
        outside += np.uint32(rows.neighbour[entry] - np.uint32(first)) >= count
        ends += np.int64(rows.copies[entry]) << is_ground
    if outside > grounded:
        for row in range(count):
            is_on_rim = False
            for entry in range(rows.start[row], rows.start[row + 1]):
                neighbour = rows.neighbour[entry]
                is_on_rim |= (np.uint32(neighbour - np.uint32(first)) >= count) & (neighbour != ground)
            rim[row] = is_on_rim
    return grounded, outside - grounded, ends
