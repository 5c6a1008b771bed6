"""Turning the lines of a file, or the rows of a matrix, into a simple undirected graph.

A line travels as a *record* of two 64-bit words: its source and target packed into one, and the bits of its float64
weight. In the row of v, the lines from v to u add up to the weight `out`, and those from u to v to the weight `back`.
A *rule* makes one weight of the two.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Allocate, Array, MatrixRows
from ..support.bits import edge_hash, high, low, pack
from ..support.jit import kernel
from ..support.machine import greater, short_loops
from ..support.sorting import sort_row, sort_space
from .shuffle import group_by_row

# The rules. These give the larger absolute value of the two weights, or that of their sum, or of their mean.
MAX = 0
SUM = 1
MEAN = 2
# These combine as MAX does, but expect the two weights to be equal. Under MIRROR, one of them may be absent.
MIRROR = 3
MATCH = 4
# These give the weight of one direction, with its sign. Both make an entry wherever either direction has one.
OUT = 5
BACK = 6


class Tally(NamedTuple):
    """Counts of the repeated and the two-way lines of a partition, with examples for messages.

    `repeats` counts the lines that repeat an earlier one. `two_way` counts the pairs that have both directions, and
    `twice` is the first of them. `unequal` counts the pairs whose directions differ, and `clash` is the first of those.
    Each example is (u, v, w_uv, w_vu).
    """

    repeats: int
    two_way: int
    unequal: int
    clash: tuple[int, int, float, float]
    twice: tuple[int, int, float, float]


def symmetrize(
    batches: list[Array], first: int, count: int, rule: int, tolerance: float, allocate: Allocate
) -> tuple[MatrixRows, Array, Tally]:
    """The `count` rows from `first` on, their diagonal and a tally, from the `batches` of records that touch them.

    Repeated records add up, and the `rule` combines the directions. They count as equal within the relative
    `tolerance`. The rows' arrays may be longer than `start[-1]`.
    """
    start, entries = group_by_row(batches, first, count, allocate)
    rows = MatrixRows(
        allocate(count + 1, np.uint32), allocate(len(entries), np.uint32), allocate(len(entries), np.float64)
    )
    diagonal = allocate(count, np.float64)
    key, order = sort_space(start, allocate)
    tally = Tally(*_combine(start, entries, first, rule, tolerance, key, order, rows, diagonal))
    return rows, diagonal, tally


@kernel
def _combine(
    start: Array,
    entries: Array,
    first: int,
    rule: int,
    tolerance: float,
    key: Array,
    order: Array,
    rows: MatrixRows,
    diagonal: Array,
) -> tuple[int, int, int, tuple[int, int, float, float], tuple[int, int, float, float]]:
    """Sort each row's `entries` by neighbour, and make one entry of each neighbour's. Returns a `Tally`'s fields."""
    repeats = 0
    two_way = 0
    unequal = 0
    clash = (0, 0, 0.0, 0.0)
    twice = clash
    end = 0
    rows.start[0] = 0
    for row in range(len(diagonal)):
        v = first + row
        begin = start[row]
        count = np.int64(start[row + 1] - start[row])
        for i in range(count):
            key[i] = low(entries[begin + i, 0])
        sort_row(key, count, order)
        diagonal[row] = 0.0
        i = 0
        while i < count:
            u = np.int64(key[order[i]])
            out = 0.0
            back = 0.0
            lines = 0
            while i < count and np.int64(key[order[i]]) == u:
                at = np.uint64(begin + order[i])
                weight = np.uint64(entries[at, 1]).view(np.float64)
                reverse = high(entries[at, 0])
                # Directions come in any order, so a branch would often be mispredicted.
                out += 0.0 if reverse else weight
                back += weight if reverse else 0.0
                lines += not reverse
                i += 1
            if u == v:
                diagonal[row] = out
                continue
            repeats += greater(lines - 1, 0)

            both = (out != 0) & (back != 0)
            larger = greater(abs(out), abs(back))
            # A pair is tallied once, in the row of its smaller end. `both` is unpredictable, so it is counted without a
            # branch.
            if not two_way and both and v < u:
                twice = (v, u, out, back)
            two_way += both & (v < u)
            if abs(out - back) > tolerance * larger and (both or rule != MIRROR) and v < u:
                if not unequal:
                    clash = (v, u, out, back)
                unequal += 1

            if rule == SUM:
                weight = abs(out + back)
            elif rule == MEAN:
                weight = abs(out + back) / 2
            else:
                weight = larger
            if weight > 0:
                if rule == OUT:
                    weight = out
                elif rule == BACK:
                    weight = back
                rows.neighbour[end] = u
                rows.weight[end] = weight
                end += 1
        rows.start[row + 1] = end
    return repeats, two_way, unequal, clash, twice


@kernel
def strip_diagonal(
    start: Array, column: Array, value: Array, first: int, rows: MatrixRows, diagonal: Array
) -> tuple[np.uint64, int]:
    """Copy sorted CSR rows into `rows` as absolute values. Zeros are dropped, and the diagonal goes to `diagonal`.

    Returns a fingerprint, and the number of positive entries off the diagonal. In the fingerprint, (u, v, w) cancels
    (v, u, w), so the fingerprints of all partitions of a symmetric matrix sum to zero.
    """
    short_loops()
    fingerprint = np.uint64(0)
    positive = 0
    end = np.uint32(0)
    rows.start[0] = end
    for row in range(len(diagonal)):
        v = first + row
        diagonal[row] = 0.0
        for i in range(start[row], start[row + 1]):
            u = column[i]
            weight = value[i]
            if u == v:
                diagonal[row] = weight
            elif weight != 0:
                word = edge_hash(np.float64(weight).view(np.uint64), u, v)
                fingerprint = fingerprint + word if u < v else fingerprint - word
                rows.neighbour[end] = u
                rows.weight[end] = abs(weight)
                end = np.uint32(end + 1)
                # Counted without a branch, as this is the inner loop.
                positive += weight > 0
        rows.start[row + 1] = end
    return fingerprint, positive


@kernel
def row_sums(rows: MatrixRows, total: Array) -> None:
    """Set `total` to the sum of each row's weights."""
    short_loops()
    for row in range(len(total)):
        running = 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            running += rows.weight[i]
        total[row] = running


@kernel
def pack_edges(source: Array, target: Array, weight: Array, records: Array) -> None:
    """Write a record for each edge."""
    for i in range(len(source)):
        records[i, 0] = pack(source[i], target[i])
        records[i, 1] = np.float64(weight[i]).view(np.uint64)


@kernel
def renumber_edges(records: Array, rank: Array, renumbered: Array) -> None:
    """Copy the records into `renumbered`, with `rank[v]` in place of each end v."""
    for i in range(len(records)):
        renumbered[i, 0] = pack(rank[low(records[i, 0])], rank[high(records[i, 0])])
        renumbered[i, 1] = records[i, 1]
