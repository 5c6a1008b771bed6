"""Sorting records by the partition that must receive them.

A record is a row of two or four 64-bit words. Word 0 packs two vertices; the rest is payload.
"""

import numpy as np

from ..support.arrays import Allocate, Array
from ..support.bits import high, low
from ..support.jit import inline, kernel

# This many leading bits of a vertex index a table of hints, which say where the search for its partition starts.
_HINT_BITS = 12


def route(records: Array, bounds: Array, both_ends: bool, allocate: Allocate) -> tuple[Array, Array]:
    """Group records by the partition of their first vertex, or of each vertex, keeping their order.

    Partition p holds the vertices `bounds[p]:bounds[p + 1]` and receives `grouped[offset[p]:offset[p + 1]]`.
    A record with both ends in one partition goes there once. The ground, `bounds[-1]`, receives nothing.
    """
    parts = len(bounds) - 1
    if parts == 1:
        return records, np.array([0, len(records)])
    # The ground counts as one more partition.
    bounds = np.append(bounds, 2**32).astype(np.int64)
    hint, shift = _hints(bounds)
    count = np.zeros(parts + 1, np.uint64)
    _count(records, bounds, hint, shift, both_ends, count)
    offset = np.concatenate([[0], np.cumsum(count[:parts], dtype=np.int64)])
    grouped = allocate((offset[-1], records.shape[1]), np.uint64)
    _place(records, bounds, hint, shift, both_ends, offset.astype(np.uint64), grouped)
    return grouped, offset


def _hints(bounds: Array) -> tuple[Array, int]:
    """A table `hint` and a `shift`, such that vertex v is in partition `hint[v >> shift]` or soon after it."""
    shift = max(0, int(bounds[-2]).bit_length() - _HINT_BITS)
    firsts = np.arange(2**_HINT_BITS + 1) << shift
    hint = np.searchsorted(bounds, firsts, side="right").clip(1, len(bounds) - 1) - 1
    return hint.astype(np.uint32), shift


@inline
def _partition(vertex: np.uint32, bounds: Array, hint: Array, shift: int) -> np.uint32:
    """The partition that holds a vertex."""
    part = hint[np.uint32(vertex >> shift)]
    while vertex >= bounds[part + 1]:
        part = np.uint32(part + 1)
    return part


@kernel
def _count(records: Array, bounds: Array, hint: Array, shift: int, both_ends: bool, count: Array) -> None:
    """Add to `count[p]` the number of records that go to partition p."""
    for i in range(len(records)):
        p = _partition(low(records[i, 0]), bounds, hint, shift)
        count[p] += np.uint64(1)
        if both_ends:
            q = _partition(high(records[i, 0]), bounds, hint, shift)
            if q != p:
                count[q] += np.uint64(1)


@inline
def _append(records: Array, i: int, part: int, cursor: Array, grouped: Array) -> None:
    """Copy record i to the `cursor` of its partition, unless that is the ground's."""
    if part < len(cursor) - 1:
        at = cursor[part]
        cursor[part] = at + np.uint64(1)
        grouped[at, 0], grouped[at, 1] = records[i, 0], records[i, 1]
        if records.shape[1] == 4:
            grouped[at, 2], grouped[at, 3] = records[i, 2], records[i, 3]


@kernel
def _place(
    records: Array, bounds: Array, hint: Array, shift: int, both_ends: bool, cursor: Array, grouped: Array
) -> None:
    """Copy the records into `grouped`. Those of partition p go from `cursor[p]` on, which moves along."""
    for i in range(len(records)):
        p = _partition(low(records[i, 0]), bounds, hint, shift)
        _append(records, i, p, cursor, grouped)
        if both_ends:
            q = _partition(high(records[i, 0]), bounds, hint, shift)
            if q != p:
                _append(records, i, q, cursor, grouped)


def group_by_row(batches: list[Array], first: int, rows: int, allocate: Allocate) -> tuple[Array, Array]:
    """Sort edge records into the rows `first:first + rows`. Each row has its records in their original order.

    Returns `start`, and an entry of two words for each end of a record in these rows. The first word has the neighbour
    in its low half, and in its high half 1 if the row was the record's second vertex. The second word is the payload.
    Both ends of an edge see its records in the same order, so they round their sums alike and the graph stays exactly
    symmetric.
    """
    # Row r is counted at r + 2, so the running sum has its start at r + 1. Placing its entries makes that its end.
    cursor = allocate(rows + 2, np.uint32)
    cursor[:] = 0
    for records in batches:
        count_ends(records, first, cursor[2:])
    np.cumsum(cursor, out=cursor)
    entries = allocate((int(cursor[-1]), 2), np.uint64)
    for records in batches:
        _place_ends(records, first, cursor[1:-1], entries)
    return cursor[:-1], entries


@kernel
def count_ends(records: Array, first: int, count: Array) -> None:
    """Add to `count[v - first]` the number of times that v is an end of a record."""
    for i in range(len(records)):
        for vertex in (low(records[i, 0]), high(records[i, 0])):
            # A vertex before `first` wraps round to a large number.
            row = np.uint32(vertex - first)
            if row < len(count):
                count[row] += 1


@kernel
def _place_ends(records: Array, first: int, cursor: Array, entries: Array) -> None:
    """Write an entry at the `cursor` of each end of a record that is among the rows from `first` on."""
    for i in range(len(records)):
        ends = low(records[i, 0]), high(records[i, 0])
        for side in range(2):
            row = np.uint32(ends[side] - first)
            if row < len(cursor):
                at = cursor[row]
                cursor[row] = at + 1
                entries[at, 0] = np.uint64(ends[1 - side] | (side << 32))
                entries[at, 1] = records[i, 1]
