"""Algorithm 2, ApplyCholesky and Jacobi, on a block of right-hand sides in elimination order.

With L_FF = X + Y, the pivots are X. `outer` rows have the edges into C, and `inner` rows those inside F, which begins
at the position `base`. Where F has none, Z = X⁻¹, and one call can take the rows of many levels. Arrays that are
named `own`, `current`, `first`, `split` or `target` begin at the kernel's first row.

Between the two halves, a row's current is divided by the root of its pivot. The square of such a `split` value is an
energy, whatever the weights are.
"""

import math

import numpy as np

from .support.arrays import Array, FactorRows
from .support.jit import inline, kernel
from .support.machine import fetch, greater, lesser, short_loops
from .vectors.lanes import Lanes, add_product, load, prefetch, store, zero, zero_like

# How far ahead things are fetched: the values of neighbours, the entries themselves, and the rows' own values.
_AHEAD = np.uint64(48)
_FAR = np.uint64(400)
_ROWS_AHEAD = np.uint64(12)
_ONE = np.uint64(1)


@inline
def _inverse(pivot: float, block: Array) -> float:
    """In the precision of a block. Each row waits for this, and in float32 it and its root take half as long."""
    return block.dtype.type(1) / block.dtype.type(pivot)


@kernel
def jacobi_currents(
    inner: FactorRows, base: int, at: int, pivot: Array, own: Array, previous: Array, target: Array, lanes: Lanes
) -> None:
    """cᵢ = b − Y X⁻¹ cᵢ₋₁, from row `at` of F on. With c₀ = b, Z b = X⁻¹ c_l."""
    for row in range(len(inner.start) - 1):
        current = load(own, row, lanes)
        potential = (1 / pivot[np.uint64(at + row)]) * load(previous, at + row, lanes)
        for entry in range(inner.start[row], inner.start[row + 1]):
            neighbour = np.uint32(inner.neighbour[entry] - base)
            rise = (1 / pivot[neighbour]) * load(previous, neighbour, lanes) - potential
            current = add_product(inner.weight[entry], rise, current)
        store(target, row, current)


@kernel
def jacobi_potentials(
    inner: FactorRows, base: int, at: int, pivot: Array, first: Array, previous: Array, target: Array, lanes: Lanes
) -> None:
    """xᵢ = x₀ − X⁻¹ Y xᵢ₋₁, from row `at` of F on. With the `first` x₀ = X⁻¹ b, Z b = x_l."""
    for row in range(len(inner.start) - 1):
        potential = load(previous, at + row, lanes)
        current = zero_like(previous, lanes)
        for entry in range(inner.start[row], inner.start[row + 1]):
            rise = load(previous, np.uint32(inner.neighbour[entry] - base), lanes) - potential
            current = add_product(inner.weight[entry], rise, current)
        store(target, row, add_product(1 / pivot[np.uint64(at + row)], current, load(first, row, lanes)))


@kernel
def forward(
    outer: FactorRows, pivot: Array, own: Array, current: Array, b: Array, split: Array, energy: Array, lanes: Lanes
) -> None:
    """The first half: b_C −= L_CF X⁻¹ `current`, and `split` = X^-½ `own`, whose squares sum to the `energy`.

    Without inner edges, both are b_F. With them, X⁻¹ `current` is Z b_F.
    """
    short_loops()
    last_entry = np.uint64(len(outer.neighbour) - 1)
    squares = zero(lanes)
    for row in range(len(pivot)):
        prefetch(split, np.uint64(row) + _ROWS_AHEAD, lanes)
        inverse = _inverse(pivot[row], b)
        potential = inverse * load(current, row, lanes)
        kept = math.sqrt(inverse) * load(own, row, lanes)
        store(split, row, kept)
        squares = add_product(kept, kept, squares)
        for entry in range(np.uint64(outer.start[row]), np.uint64(outer.start[np.uint64(row + 1)])):
            prefetch(b, outer.neighbour[lesser(entry + _AHEAD, last_entry)], lanes)
            neighbour = outer.neighbour[entry]
            store(b, neighbour, add_product(outer.weight[entry], potential, load(b, neighbour, lanes)))
    store(energy, 0, squares)


@kernel
def backward(outer: FactorRows, pivot: Array, split: Array, x: Array, target: Array, lanes: Lanes) -> None:
    """The second half: `target` = X^-½ `split` − X⁻¹ L_FC x_C, from the last entry to the first."""
    short_loops()
    for step in range(len(pivot)):
        row = np.uint64(len(pivot) - 1 - step)
        first_entry = np.uint64(outer.start[row])
        entry = np.uint64(outer.start[row + _ONE])
        # Processors foresee falling addresses poorly.
        fetch(outer.neighbour, entry - _FAR)
        fetch(outer.weight, entry - _FAR)
        prefetch(split, row - _ROWS_AHEAD, lanes)
        prefetch(target, row - _ROWS_AHEAD, lanes)
        inverse = _inverse(pivot[row], x)
        own_share = math.sqrt(inverse) * load(split, row, lanes)
        inflow = zero_like(x, lanes)
        while entry > first_entry:
            entry -= _ONE
            prefetch(x, outer.neighbour[greater(entry, _AHEAD) - _AHEAD], lanes)
            inflow = add_product(outer.weight[entry], load(x, outer.neighbour[entry], lanes), inflow)
        store(target, row, add_product(inverse, inflow, own_share))
