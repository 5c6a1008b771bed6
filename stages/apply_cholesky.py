"""Algorithm 2, ApplyCholesky and Jacobi, on a block of right-hand sides in elimination order.

With L_FF = X + Y, Jacobi runs on currents: c₀ = b, cᵢ = b − Y X⁻¹ cᵢ₋₁, and Z b = X⁻¹ c_l. The last step is
fused into the substitutions, which take c_{l−1} as `previous`. With one step, that is `b` itself.
Row 0 of `rows` has the position `first`; `inverse` is X⁻¹ by position.
"""

from typing import Any

import numpy as np

from .support.arrays import Array, FactorRows
from .support.jit import inline, kernel
from .vectors.lanes import Lanes, fma, load, prefetch, store, wide

# How many entries ahead rows are fetched.
_AHEAD = 24


@inline
def _relax(rows: FactorRows, row: int, v: int, inverse: Array, b: Array, previous: Array, lanes: Lanes) -> Any:
    current = load(b, v, lanes)
    mine = inverse[v] * load(previous, v, lanes)
    for i in range(rows.inner_start[row], rows.inner_start[row + 1]):
        u = rows.inner[i]
        current = fma(rows.inner_weight[i], inverse[u] * load(previous, u, lanes) - mine, current)
    return current


@kernel
def jacobi_step(
    rows: FactorRows, first: int, inverse: Array, b: Array, previous: Array, following: Array, lanes: Lanes
) -> None:
    for row in range(len(rows.inner_start) - 1):
        store(following, first + row, _relax(rows, row, first + row, inverse, b, previous, lanes))


@kernel
def forward(
    rows: FactorRows, first: int, inverse: Array, b: Array, previous: Array, energy: Array, lanes: Lanes
) -> None:
    """b_C −= L_CF Z b_F. Adds b_Fᵀ Z b_F to `energy`; over the whole chain these sum to bᵀ W b."""
    total = load(energy, 0, lanes)
    for row in range(len(rows.outer_start) - 1):
        v = first + row
        y = inverse[v] * _relax(rows, row, v, inverse, b, previous, lanes)
        total = fma(wide(y), load(b, v, lanes), total)
        for i in range(rows.outer_start[row], rows.outer_start[row + 1]):
            prefetch(b, rows.outer[np.uint64(min(i + _AHEAD, len(rows.outer) - 1))], lanes)
            u = rows.outer[i]
            store(b, u, fma(rows.outer_weight[i], y, load(b, u, lanes)))
    store(energy, 0, total)


@kernel
def backward(rows: FactorRows, first: int, inverse: Array, b: Array, x: Array, lanes: Lanes) -> None:
    """Form b_F − L_FC x_C. It is solved into `x` where Z is diagonal, and otherwise left in `b`."""
    for row in range(len(rows.outer_start) - 2, -1, -1):
        v = first + row
        current = load(b, v, lanes)
        for i in range(rows.outer_start[row], rows.outer_start[row + 1]):
            prefetch(x, rows.outer[np.uint64(i - min(i, 2 * _AHEAD))], lanes)
            current = fma(rows.outer_weight[i], load(x, rows.outer[i], lanes), current)
        if rows.inner_start[row] == rows.inner_start[row + 1]:
            store(x, v, inverse[v] * current)
        else:
            store(b, v, current)


@kernel
def finish_backward(
    rows: FactorRows, first: int, inverse: Array, b: Array, previous: Array, x: Array, lanes: Lanes
) -> None:
    """x_F = Z b_F on the rows that `backward` left."""
    for row in range(len(rows.inner_start) - 1):
        if rows.inner_start[row] != rows.inner_start[row + 1]:
            v = first + row
            store(x, v, inverse[v] * _relax(rows, row, v, inverse, b, previous, lanes))
