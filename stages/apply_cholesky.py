"""Algorithm 2, ApplyCholesky and Jacobi, on a block of right-hand sides in elimination order.

With L_FF = X + Y, the pivots are X. `outer` rows have the edges into C, and `inner` rows those inside F, which begins
at the position `base`. Where F has none, Z = X⁻¹, and one call can take the rows of many levels. Arrays that are
named `own`, `current`, `first` or `target` begin at the kernel's first row.
"""

import numpy as np

from .support.arrays import Array, FactorRows
from .support.jit import kernel
from .support.machine import fetch, short_loops
from .vectors.lanes import Lanes, add_product, load, prefetch, store, wide

# How many entries ahead vectors are fetched, and the entries themselves; and how many rows.
_AHEAD, _FAR, _ROWS_AHEAD, _ONE = np.array([48, 400, 12, 1], np.uint64)


@kernel
def jacobi_currents(
    inner: FactorRows, base: int, at: int, pivot: Array, own: Array, previous: Array, target: Array, lanes: Lanes
) -> None:
    """cᵢ = b − Y X⁻¹ cᵢ₋₁, from row `at` of F on. With c₀ = b, Z b = X⁻¹ c_l."""
    for row in range(len(inner.start) - 1):
        current, mine = load(own, row, lanes), (1 / pivot[np.uint64(at + row)]) * load(previous, at + row, lanes)
        for i in range(inner.start[row], inner.start[row + 1]):
            u = np.uint32(inner.neighbour[i] - base)
            current = add_product(inner.weight[i], (1 / pivot[u]) * load(previous, u, lanes) - mine, current)
        store(target, row, current)


@kernel
def jacobi_potentials(
    inner: FactorRows, base: int, at: int, pivot: Array, first: Array, previous: Array, target: Array, lanes: Lanes
) -> None:
    """xᵢ = x₀ − X⁻¹ Y xᵢ₋₁, from row `at` of F on. With the `first` x₀ = X⁻¹ b, Z b = x_l."""
    for row in range(len(inner.start) - 1):
        mine = load(previous, at + row, lanes)
        current = mine - mine
        for i in range(inner.start[row], inner.start[row + 1]):
            current = add_product(
                inner.weight[i], load(previous, np.uint32(inner.neighbour[i] - base), lanes) - mine, current
            )
        store(target, row, add_product(1 / pivot[np.uint64(at + row)], current, load(first, row, lanes)))


@kernel
def forward(outer: FactorRows, pivot: Array, own: Array, current: Array, b: Array, energy: Array, lanes: Lanes) -> None:
    """b_C −= L_CF Z b_F. Adds b_Fᵀ Z b_F to `energy`; over the whole chain these sum to bᵀ W b."""
    short_loops()
    total, last = load(energy, 0, lanes), np.uint64(len(outer.neighbour) - 1)
    for row in range(len(pivot)):
        y = (1 / pivot[row]) * load(current, row, lanes)
        total = add_product(wide(y), load(own, row, lanes), total)
        for i in range(np.uint64(outer.start[row]), np.uint64(outer.start[np.uint64(row + 1)])):
            prefetch(b, outer.neighbour[min(i + _AHEAD, last)], lanes)
            u = outer.neighbour[i]
            store(b, u, add_product(outer.weight[i], y, load(b, u, lanes)))
    store(energy, 0, total)


@kernel
def backward(outer: FactorRows, pivot: Array, own: Array, x: Array, target: Array, lanes: Lanes) -> None:
    """`target` = X⁻¹(b_F − L_FC x_C), from the last entry to the first."""
    short_loops()
    for step in range(len(pivot)):
        row = np.uint64(len(pivot) - 1 - step)
        current, begin, i = load(own, row, lanes), np.uint64(outer.start[row]), np.uint64(outer.start[row + _ONE])
        # Processors foresee falling addresses poorly.
        fetch(outer.neighbour, i - _FAR)
        fetch(outer.weight, i - _FAR)
        prefetch(own, row - _ROWS_AHEAD, lanes)
        while i > begin:
            i -= _ONE
            prefetch(x, outer.neighbour[max(i, _AHEAD) - _AHEAD], lanes)
            current = add_product(outer.weight[i], load(x, outer.neighbour[i], lanes), current)
        store(target, row, (1 / pivot[row]) * current)
