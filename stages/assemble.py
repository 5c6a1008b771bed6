"""Chain assembly: number the vertices in elimination order, so that each F is a range."""

from typing import Any, NamedTuple

import numpy as np

from . import apply_cholesky
from .graphs.cells import rank_in_groups
from .support.arrays import Allocate, Array, EliminatedRows, FactorRows
from .support.jit import kernel
from .support.machine import short_loops

# Weights with 8 significant bits take half the room on disk, and cost no iterations: each row keeps its exact sum.
_SPLITTER = 2.0**45 + 1
_WINDOW, _DEGREES = 512, 48
# With 16 columns, these vertices fill half of a level-2 cache.
_STRETCH = 8192


class Renumbered(NamedTuple):
    """Rows of the factor, and their pivots X: the row sums of L_FF. That of a component's last vertex is infinite."""

    outer: FactorRows
    inner: FactorRows
    pivot: Array


def lift(label: Array, later: Array, offset: int, allocate: Allocate) -> Array:
    """Positions of a level's vertices from those of the next level, `later`. F starts at `offset`."""
    position = allocate(len(label) - 1, np.uint32)
    _lift(label, later, offset, position)
    return position


@kernel
def _lift(label: Array, later: Array, offset: int, position: Array) -> None:
    ground = len(later)
    for v in range(len(position)):
        position[v] = later[label[v]] if label[v] < ground else offset + label[v] - ground - 1


def factor_rows(
    rows: EliminatedRows, order: Array, later: Array, offset: int, dtype: Any, rounded: bool, allocate: Allocate
) -> Renumbered:
    """The rows in `order`. `later` has the positions of C, and F begins at `offset`."""
    count = len(order)
    size = int((rows.start[1:][order] - rows.start[order]).sum())
    inside = int(np.count_nonzero(rows.label > len(later)))

    def empty(rows: int, entries: int) -> FactorRows:
        return FactorRows(allocate(rows + 1, np.uint32), allocate(entries, np.uint32), allocate(entries, dtype))

    outer, inner, pivot = (
        empty(count, size - inside),
        empty(count if inside else 0, inside),
        allocate(count, np.float64),
    )
    _renumber(rows, order, later, offset, rounded, outer, inner, pivot)
    end = outer.start[-1]
    return Renumbered(FactorRows(outer.start, outer.neighbour[:end], outer.weight[:end]), inner, pivot)


@kernel
def _renumber(
    rows: EliminatedRows,
    order: Array,
    later: Array,
    offset: int,
    rounded: bool,
    outer: FactorRows,
    inner: FactorRows,
    pivot: Array,
) -> None:
    short_loops()
    # A weight that underflowed would cut the graph.
    ground, faintest, end, inside = len(later), np.finfo(outer.weight.dtype).tiny, np.uint32(0), np.uint32(0)
    outer.start[0] = inner.start[0] = 0
    for row in range(len(order)):
        # Summing the stored weights in float64 keeps constants exact in a float64 solve.
        total, grounded = 0.0, 0.0
        for i in range(rows.start[order[row]], rows.start[order[row] + 1]):
            label, weight = rows.label[i], max(np.float64(rows.weight[i]), faintest)
            if rounded and weight < 1e290:
                weight = weight * _SPLITTER - (weight * _SPLITTER - weight)
            if label < ground:
                outer.neighbour[end], outer.weight[end] = later[label], weight
                end, total = np.uint32(end + 1), total + outer.weight[end]
            elif label == ground:
                grounded = weight
            else:
                inner.neighbour[inside], inner.weight[inside] = offset + label - ground - 1, weight
                inside = np.uint32(inside + 1)
        pivot[row] = total + grounded if total + grounded > 0 else np.inf
        outer.start[row + 1] = end
        if len(inner.weight):
            inner.start[row + 1] = inside


def by_degree(start: Array, levels: list[int]) -> Array:
    """An order of rows that keeps them in their `levels`, and near their place.

    Within short windows they are sorted by degree, so that the loops over them have predictable lengths.
    """
    sizes = np.array(levels, np.int64)
    group = np.arange(len(start) - 1, dtype=np.uint32) // np.uint32(_WINDOW)
    group += np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
    return _sorted_by(group * np.uint32(_DEGREES) + np.minimum(np.diff(start), _DEGREES - 1))


def reach(rows: Renumbered, vertices: int) -> float:
    """A bound on the resistance from any of these rows, which have no inner edges, to the other `vertices`."""
    x = np.zeros((vertices, 1), rows.outer.weight.dtype)
    # One ampere at each row, in the units that `backward` takes.
    x[: len(rows.pivot), 0] = 1 / np.sqrt(rows.pivot)
    apply_cholesky.backward(rows.outer, rows.pivot, x, x, x, (0,))
    return float(x.max(initial=0))


def by_region(rows: EliminatedRows, vertices: Array, order: Array, alive: Array, count: int) -> Array:
    """Rearrange an `order` of the rows of `vertices`, so that a solve takes a stretch of those `alive` at a time.

    A row waits for the stretch of the last one that adds to it. Level by level, each would fetch the whole vector.
    """
    stretch = np.zeros(count + 1, np.uint32)
    stretch[alive] = np.arange(len(alive), dtype=np.uint32) // np.uint32(_STRETCH)
    _delay(rows, vertices, stretch)
    return order[_sorted_by(stretch[vertices[order]])]


@kernel
def _delay(rows: EliminatedRows, vertices: Array, stretch: Array) -> None:
    short_loops()
    for row in range(len(vertices)):
        mine = stretch[vertices[row]]
        for i in range(rows.start[row], rows.start[row + 1]):
            stretch[rows.label[i]] = max(stretch[rows.label[i]], mine)


def _sorted_by(group: Array) -> Array:
    """A stable order of small numbers, which are overwritten."""
    counts, order = np.bincount(group), np.empty_like(group)
    rank_in_groups(group, np.cumsum(counts) - counts, group)
    order[group] = np.arange(len(group), dtype=np.uint32)
    return order
