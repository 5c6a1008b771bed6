"""Algorithm 2, ApplyCholesky and Jacobi, on a block of right-hand sides in elimination order.

With L_FF = X + Y, Jacobi runs on currents: c₀ = b, cᵢ = b − Y X⁻¹ cᵢ₋₁, and Z b = X⁻¹ c_l. The last step is
fused into the substitutions, which take c_{l−1} as `previous`. With one step, that is `b` itself.
"""

from typing import Any

import numpy as np

from .support.arrays import Array, FactorRows, Span
from .support.jit import inline, kernel
from .vectors.lanes import Lanes, fma, load, prefetch, store, wide

# How many entries ahead rows are fetched.
_AHEAD = 24


@inline
def _relax(rows: FactorRows, row: int, span: Span, pivot: Array, b: Array, previous: Array, lanes: Lanes) -> Any:
    v, begin, end = span.first + row, rows.inner_start[np.uint64(row)], rows.inner_start[np.uint64(row + 1)]
    current = load(b, v, lanes)
    if begin != end:
        mine = (1 / pivot[np.uint64(v - span.base)]) * load(previous, v, lanes)
        for i in range(begin, end):
            u = rows.inner[i]
            theirs = (1 / pivot[np.uint64(u - span.base)]) * load(previous, u, lanes)
            current = fma(rows.inner_weight[i], theirs - mine, current)
    return current


@kernel
def jacobi_step(
    rows: FactorRows, span: Span, pivot: Array, b: Array, previous: Array, following: Array, lanes: Lanes
) -> None:
    for row in range(rows.levels[span.begin], rows.levels[span.end]):
        store(following, span.first + row, _relax(rows, row, span, pivot, b, previous, lanes))


@kernel
def forward(rows: FactorRows, span: Span, pivot: Array, b: Array, previous: Array, energy: Array, lanes: Lanes) -> None:
    """b_C −= L_CF Z b_F. Adds b_Fᵀ Z b_F to `energy`; over the whole chain these sum to bᵀ W b."""
    total = load(energy, 0, lanes)
    for index in range(rows.levels[span.begin], rows.levels[span.end]):
        row, v = np.uint64(index), span.first + index
        y = (1 / pivot[np.uint64(v - span.base)]) * _relax(rows, index, span, pivot, b, previous, lanes)
        total = fma(wide(y), load(b, v, lanes), total)
        for i in range(rows.outer_start[row], rows.outer_start[np.uint64(index + 1)]):
            prefetch(b, rows.outer[np.uint64(min(i + _AHEAD, len(rows.outer) - 1))], lanes)
            u = rows.outer[i]
            store(b, u, fma(rows.outer_weight[i], y, load(b, u, lanes)))
    store(energy, 0, total)


@kernel
def backward(
    rows: FactorRows,
    span: Span,
    pivot: Array,
    b: Array,
    previous: Array,
    x: Array,
    gather: bool,
    finish: bool,
    lanes: Lanes,
) -> None:
    """`gather` b_F − L_FC x_C, into `x` where Z is diagonal and else into `b`. `finish` those with x_F = Z b_F."""
    for level in range(span.end - 1, span.begin - 1, -1):
        begin, end = rows.levels[level], rows.levels[level + 1]
        for index in range(begin, end if gather else begin):
            row, following, v = np.uint64(index), np.uint64(index + 1), span.first + index
            current = load(b, v, lanes)
            for i in range(rows.outer_start[row], rows.outer_start[following]):
                prefetch(x, rows.outer[np.uint64(min(i + _AHEAD, len(rows.outer) - 1))], lanes)
                current = fma(rows.outer_weight[i], load(x, rows.outer[i], lanes), current)
            if rows.inner_start[row] == rows.inner_start[following]:
                store(x, v, (1 / pivot[np.uint64(v - span.base)]) * current)
            else:
                store(b, v, current)
        for index in range(begin, end if finish and rows.inner_start[begin] != rows.inner_start[end] else begin):
            row, v = np.uint64(index), span.first + index
            if rows.inner_start[row] != rows.inner_start[np.uint64(index + 1)]:
                store(
                    x, v, (1 / pivot[np.uint64(v - span.base)]) * _relax(rows, index, span, pivot, b, previous, lanes)
                )
