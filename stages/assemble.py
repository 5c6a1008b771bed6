"""Chain assembly: number the vertices in elimination order, so that each F is a range."""

from typing import NamedTuple

import numpy as np

from .support.arrays import Allocate, Array, EliminatedRows, FactorRows
from .support.jit import kernel

# Weights with 8 significant bits take half the room on disk, and cost no iterations: each row keeps its exact sum.
_SPLITTER = 2.0**45 + 1


class Elimination(NamedTuple):
    """A level's rows of F, and where the next level's vertices stand in elimination order."""

    rows: EliminatedRows
    later: Array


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
    levels: list[Elimination], offsets: list[int], rounded: bool, allocate: Allocate, exact: bool = False
) -> tuple[FactorRows, Array]:
    """The rows of some levels, whose F begin at `offsets`, and their pivots X: the row sums of L_FF.

    The last vertex of a component has an infinite pivot. Rows of the `exact` last level point only at later rows, so
    all their edges count as outer.
    """
    bounds = np.cumsum([0, *(len(level.rows.start) - 1 for level in levels)])
    inner = 0 if exact else sum(np.count_nonzero(level.rows.label > len(level.later)) for level in levels)
    outer = sum(np.count_nonzero(level.rows.label != len(level.later)) for level in levels) - inner
    sizes = bounds[-1] + 1, outer, outer, bounds[-1] + 1, inner, inner
    arrays = (
        allocate(size, kind)
        for size, kind in zip(sizes, (np.uint32, np.uint32, levels[0].rows.weight.dtype) * 2, strict=True)
    )
    # Each row of the last level depends on later ones, so it is a level of its own.
    steps = np.arange(bounds[-1] + 1) if exact else bounds
    factor, pivot = FactorRows._make([*arrays, steps]), allocate(bounds[-1], np.float64)
    factor.outer_start[0] = factor.inner_start[0] = 0
    for level, offset, first in zip(levels, offsets, bounds, strict=False):
        _renumber(level.rows, level.later, offset, exact, rounded, first, factor, pivot)
    return factor, pivot


@kernel
def _renumber(
    rows: EliminatedRows,
    later: Array,
    offset: int,
    exact: bool,
    rounded: bool,
    first: int,
    factor: FactorRows,
    pivot: Array,
) -> None:
    ground = len(later)
    outer, inner = factor.outer_start[first], factor.inner_start[first]
    for row in range(len(rows.start) - 1):
        # Summing the stored weights in float64 keeps constants exact in a float64 solve.
        total, grounded = 0.0, 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            label, weight = rows.label[i], np.float64(rows.weight[i])
            if rounded and weight < 1e290:
                weight = weight * _SPLITTER - (weight * _SPLITTER - weight)
            if label == ground:
                grounded = weight
            elif label > ground and not exact:
                factor.inner[inner], factor.inner_weight[inner] = offset + label - ground - 1, weight
                inner = np.uint32(inner + 1)
            else:
                factor.outer[outer] = later[label] if label < ground else offset + label - ground - 1
                factor.outer_weight[outer] = weight
                outer, total = np.uint32(outer + 1), total + weight
        pivot[first + row] = total + grounded if total + grounded > 0 else np.inf
        factor.outer_start[first + row + 1], factor.inner_start[first + row + 1] = outer, inner
