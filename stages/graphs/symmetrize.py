"""Turning the lines of a file, or the rows of a matrix, into a simple undirected graph."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Allocate, Array, MatrixRows
from ..support.bits import edge_hash, high, low, pack
from ..support.jit import kernel
from ..support.machine import short_loops
from ..support.sorting import sort_row, sort_space
from .shuffle import group_by_row

# How the two directions of a pair combine. MIRROR and MATCH expect them to be equal; MIRROR lets one be absent.
# OUT and BACK take one direction each, with its sign, and give rows of one pattern.
MAX, SUM, MEAN, MIRROR, MATCH, OUT, BACK = range(7)


class Tally(NamedTuple):
    """What merging found. `clash` is the first pair whose directions differ, and `twice` the first that has both.

    Each is (u, v, w_uv, w_vu).
    """

    repeats: int
    two_way: int
    unequal: int
    clash: tuple[int, int, float, float]
    twice: tuple[int, int, float, float]


def symmetrize(
    batches: list[Array], first: int, count: int, rule: int, tolerance: float, allocate: Allocate
) -> tuple[MatrixRows, Array, Tally]:
    """Rows and diagonal from records (source, target; float64 weight). Repeated records add up.

    The rows' arrays may be longer than `start[-1]`.
    """
    start, entries = group_by_row(batches, first, count, allocate)
    rows = MatrixRows(
        allocate(count + 1, np.uint32), allocate(len(entries), np.uint32), allocate(len(entries), np.float64)
    )
    diagonal = allocate(count, np.float64)
    key, order = sort_space(start, allocate)
    return (
        rows,
        diagonal,
        Tally(*_combine(start, entries, first, rule, tolerance, key, order, rows, diagonal)),
    )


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
    repeats, two_way, unequal, clash = 0, 0, 0, (0, 0, 0.0, 0.0)
    twice = clash
    end = rows.start[0] = 0
    for row in range(len(diagonal)):
        v, begin, count = first + row, start[row], np.int64(start[row + 1] - start[row])
        for i in range(count):
            key[i] = low(entries[begin + i, 0])
        sort_row(key, count, order)
        diagonal[row] = 0.0
        i = 0
        while i < count:
            u = np.int64(key[order[i]])
            out, back, lines = 0.0, 0.0, 0
            while i < count and np.int64(key[order[i]]) == u:
                at = np.uint64(begin + order[i])
                weight, reverse = np.uint64(entries[at, 1]).view(np.float64), high(entries[at, 0])
                out += 0.0 if reverse else weight
                back += weight if reverse else 0.0
                lines += not reverse
                i += 1
            if u == v:
                diagonal[row] = out
                continue
            repeats += max(lines - 1, 0)
            both, larger = (out != 0) & (back != 0), max(abs(out), abs(back))
            if not two_way and both and v < u:
                twice = (v, u, out, back)
            two_way += both & (v < u)
            if abs(out - back) > tolerance * larger and (both or rule != MIRROR) and v < u:
                clash = clash if unequal else (v, u, out, back)
                unequal += 1
            weight = abs(out + back) if rule == SUM else abs(out + back) / 2 if rule == MEAN else larger
            if weight > 0:
                rows.neighbour[end], rows.weight[end] = u, out if rule == OUT else back if rule == BACK else weight
                end += 1
        rows.start[row + 1] = end
    return repeats, two_way, unequal, clash, twice


@kernel
def strip_diagonal(
    start: Array, column: Array, value: Array, first: int, rows: MatrixRows, diagonal: Array
) -> tuple[np.uint64, int]:
    """Copy sorted CSR rows without diagonal, zeros and signs.

    Returns a fingerprint in which (u, v, w) cancels (v, u, w), so that those of a symmetric matrix sum to
    zero, and the number of positive entries that were copied.
    """
    short_loops()
    fingerprint, positive = np.uint64(0), 0
    end = rows.start[0] = np.uint32(0)
    for row in range(len(diagonal)):
        v = first + row
        diagonal[row] = 0.0
        for i in range(start[row], start[row + 1]):
            u, weight = column[i], value[i]
            if u == v:
                diagonal[row] = weight
            elif weight != 0:
                word = edge_hash(np.float64(weight).view(np.uint64), u, v)
                fingerprint = fingerprint + word if u < v else fingerprint - word
                rows.neighbour[end], rows.weight[end] = u, abs(weight)
                end = np.uint32(end + 1)
                positive += weight > 0
        rows.start[row + 1] = end
    return fingerprint, positive


@kernel
def row_sums(rows: MatrixRows, total: Array) -> None:
    short_loops()
    for row in range(len(total)):
        running = 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            running += rows.weight[i]
        total[row] = running


@kernel
def pack_edges(source: Array, target: Array, weight: Array, records: Array) -> None:
    for i in range(len(source)):
        records[i, 0] = pack(source[i], target[i])
        records[i, 1] = np.float64(weight[i]).view(np.uint64)


@kernel
def renumber_edges(records: Array, rank: Array, renumbered: Array) -> None:
    for i in range(len(records)):
        renumbered[i, 0] = pack(rank[low(records[i, 0])], rank[high(records[i, 0])])
        renumbered[i, 1] = records[i, 1]
