"""Chain assembly: the rows of each level's F become rows of the factor, in the order of elimination.

A vertex's *position* is its place in that order, so each F is a range of positions.
"""

from typing import Any, NamedTuple

import numpy as np

from . import apply_cholesky
from .graphs.cells import rank_in_groups
from .support.arrays import Allocate, Array, EliminatedRows, FactorRows
from .support.jit import inline, kernel
from .support.machine import fetch, greater, lesser, short_loops

# Weights with 8 significant bits take half the space on disk. They cost no iterations, because each pivot is the exact
# sum of its row's rounded weights. Above the second number, the rounding could overflow.
_SPLITTER = 2.0**45 + 1
_LARGEST_ROUNDED = 1e290
# `by_degree` sorts within windows of this many rows, and tells this many degrees apart.
_WINDOW = 512
_DEGREES = 48
# The vertices in one region of `by_region`. With 16 columns, they fill half of a level-2 cache.
_STRETCH = 8192
# How many rows ahead are fetched, and how many weights one fetch brings.
_AHEAD = 8
_WEIGHTS_A_LINE = 8


class Renumbered(NamedTuple):
    """Rows of the factor, with their edges into C (`outer`) and those inside F (`inner`).

    A row's `pivot`, X in Algorithm 2, is its weight into C and the ground. That of a component's last vertex is
    infinite.
    """

    outer: FactorRows
    inner: FactorRows
    pivot: Array


def positions_from_labels(label: Array, later: Array, offset: int, allocate: Allocate) -> Array:
    """The position of each vertex of a wide round's level, from its `label`.

    A vertex of C gets the position that it has in the next level, which is in `later`. F takes the positions from
    `offset` on, in the order of its labels.
    """
    position = allocate(len(label) - 1, np.uint32)
    _lift(label, later, offset, position)
    return position


@kernel
def _lift(label: Array, later: Array, offset: int, position: Array) -> None:
    ground = len(later)
    for vertex in range(len(position)):
        own = label[vertex]
        position[vertex] = later[own] if own < ground else offset + own - ground - 1


def factor_rows(
    rows: EliminatedRows, order: Array, later: Array, offset: int, dtype: Any, rounded: bool, allocate: Allocate
) -> Renumbered:
    """Turn eliminated `rows` into rows of the factor, in the given `order` and with positions in place of labels.

    `later` has the position for each label below the ground's. The labels above it, those of F in a wide round, become
    the positions from `offset` on. The weights get the type `dtype`, and keep 8 significant bits if `rounded`.
    """

    def empty(count: int, entries: int) -> FactorRows:
        return FactorRows(allocate(count + 1, np.uint32), allocate(entries, np.uint32), allocate(entries, dtype))

    entries = len(rows.label)
    inner_entries = int(np.count_nonzero(rows.label > len(later)))
    outer = empty(len(order), entries - inner_entries)
    inner = empty(len(order) if inner_entries else 0, inner_entries)
    pivot = allocate(len(order), np.float64)
    # A weight that underflowed would cut the graph.
    faintest = float(np.finfo(dtype).tiny)
    _renumber(rows, order, later, offset, rounded, faintest, outer, inner, pivot)
    # Edges to the ground have no entry.
    end = outer.start[-1]
    return Renumbered(FactorRows(outer.start, outer.neighbour[:end], outer.weight[:end]), inner, pivot)


@inline
def _with_8_bits(weight: float) -> float:
    """A weight rounded to its 8 leading bits, by Veltkamp's splitting."""
    if weight >= _LARGEST_ROUNDED:
        return weight
    return weight * _SPLITTER - (weight * _SPLITTER - weight)


@kernel
def _renumber(
    rows: EliminatedRows,
    order: Array,
    later: Array,
    offset: int,
    rounded: bool,
    faintest: float,
    outer: FactorRows,
    inner: FactorRows,
    pivot: Array,
) -> None:
    """Fill the arrays of `factor_rows`: `outer` with the edges to C, and `inner` with those inside F.

    A row's pivot is the sum of its weights to C and to the ground. Smaller weights are raised to `faintest`.
    """
    short_loops()
    ground = len(later)
    outer_end = np.uint32(0)
    inner_end = np.uint32(0)
    outer.start[0] = 0
    inner.start[0] = 0
    last = len(order) - 1
    for row in range(len(order)):
        fetch(rows.start, order[lesser(row + 2 * _AHEAD, last)])
        coming = rows.start[order[lesser(row + _AHEAD, last)]]
        fetch(rows.label, coming)
        fetch(rows.weight, coming)
        fetch(rows.weight, coming + _WEIGHTS_A_LINE)

        into_terminals = 0.0
        into_ground = 0.0
        for entry in range(rows.start[order[row]], rows.start[order[row] + 1]):
            label = rows.label[entry]
            weight = greater(np.float64(rows.weight[entry]), faintest)
            if rounded:
                weight = _with_8_bits(weight)
            if label < ground:
                outer.neighbour[outer_end] = later[label]
                outer.weight[outer_end] = weight
                # Summing the weights as they are stored keeps constants exact in a float64 solve.
                into_terminals += outer.weight[outer_end]
                outer_end = np.uint32(outer_end + 1)
            elif label == ground:
                into_ground = weight
            else:
                inner.neighbour[inner_end] = offset + label - ground - 1
                inner.weight[inner_end] = weight
                inner_end = np.uint32(inner_end + 1)
        total = into_terminals + into_ground
        pivot[row] = total if total > 0 else np.inf
        outer.start[row + 1] = outer_end
        if len(inner.weight):
            inner.start[row + 1] = inner_end


def reach(rows: Renumbered, vertices: int) -> float:
    """A bound on the resistance between any of these rows and the vertices that are eliminated after all of them.

    The rows must have no inner edges. They are the first of `vertices` positions, by which they name their neighbours.
    """
    x = np.zeros((vertices, 1), rows.outer.weight.dtype)
    # One ampere at each row, in the units that `backward` takes.
    x[: len(rows.pivot), 0] = 1 / np.sqrt(rows.pivot)
    apply_cholesky.backward(rows.outer, rows.pivot, x, x, x, (0,))
    return float(x.max(initial=0))


def by_degree(start: Array, levels: list[int]) -> Array:
    """An order of some rows that sorts them by degree within short windows.

    The loops over the rows then have predictable lengths, and each row stays near its old place. `levels` has the
    number of rows in each level, and no row leaves its level.
    """
    window = np.arange(len(start) - 1, dtype=np.uint32) // np.uint32(_WINDOW)
    # Each level begins a new window.
    window += np.repeat(np.arange(len(levels), dtype=np.uint32), np.array(levels, np.int64))
    return _sorted_by(window * np.uint32(_DEGREES) + np.minimum(np.diff(start), _DEGREES - 1))


def by_region(rows: EliminatedRows, vertices: Array, order: Array, alive: Array, count: int) -> Array:
    """Rearrange an `order` of the rows of some `vertices`, so that a solve works on one region at a time.

    If it went level by level, a solve would pull the whole vector through the cache for each level. A region is a
    stretch of the list `alive`, which has some of the partition's `count` vertices. A row must come after every row
    that adds to it, so it moves to the latest region of those.
    """
    region = np.zeros(count + 1, np.uint32)
    region[alive] = np.arange(len(alive), dtype=np.uint32) // np.uint32(_STRETCH)
    _raise_regions_of_neighbours(rows, vertices, region)
    return order[_sorted_by(region[vertices[order]])]


@kernel
def _raise_regions_of_neighbours(rows: EliminatedRows, vertices: Array, region: Array) -> None:
    """Go through the rows in their order of elimination, and raise each neighbour's region to that of the row."""
    short_loops()
    for row in range(len(vertices)):
        own = region[vertices[row]]
        for entry in range(rows.start[row], rows.start[row + 1]):
            region[rows.label[entry]] = greater(region[rows.label[entry]], own)


def _sorted_by(group: Array) -> Array:
    """A stable `argsort` of small integers, by counting. It overwrites `group`."""
    counts = np.bincount(group)
    rank_in_groups(group, np.cumsum(counts) - counts, group)
    order = np.empty_like(group)
    order[group] = np.arange(len(group), dtype=np.uint32)
    return order
