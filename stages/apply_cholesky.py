"""Algorithm 2, ApplyCholesky and Jacobi, on a block of right-hand sides in elimination order.

The paper splits L_FF = X + Y, where X is diagonal and Y is the Laplacian of the edges inside F. The pivots are X, and Z
is Jacobi's approximation of the inverse of L_FF. `outer` rows have the edges from F into C, and `inner` rows those
inside F. If F has no inner edges, then Z = X⁻¹, and one call can take the rows of many levels.

F begins at the position `base`, and a Jacobi kernel's rows begin at row `at` of F. The arrays `own`, `current`,
`first`, `split` and `target` begin at the kernel's first row.

Forward substitution hands `split` values to backward substitution. Each is a row's current divided by the square root
of its pivot, so its square is an energy, whatever the scale of the weights.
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
    """1 / `pivot` in the precision of a block. Every row waits for this and its root, which are faster in float32."""
    return block.dtype.type(1) / block.dtype.type(pivot)


@kernel
def jacobi_currents(
    inner: FactorRows, base: int, at: int, pivot: Array, own: Array, previous: Array, target: Array, lanes: Lanes
) -> None:
    """One Jacobi step on currents: `target` = b − Y X⁻¹ `previous`, where b is `own`.

    If the first iterate is b, then X⁻¹ times the last one is Z b. `pivot` and `previous` cover all of F.
    """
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
    """One Jacobi step on potentials: `target` = `first` − X⁻¹ Y `previous`.

    If `first` and the first iterate are both X⁻¹ b, then the last iterate is Z b. `pivot` and `previous` cover all of
    F.
    """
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
    """Forward substitution: b_C −= L_CF X⁻¹ `current`, and `split` = X^-½ `own`.

    `energy` gets the sum of the squares of `split`. If F has no inner edges, `own` and `current` are both b_F.
    Otherwise the caller has run the Jacobi steps, so that X⁻¹ `current` is Z b_F.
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
    """Backward substitution: `target` = X^-½ `split` − X⁻¹ L_FC x_C, from the last row to the first."""
    short_loops()
    for step in range(len(pivot)):
        row = np.uint64(len(pivot) - 1 - step)
        first_entry = np.uint64(outer.start[row])
        entry = np.uint64(outer.start[row + _ONE])
        # The processor's own prefetching is poor when addresses fall.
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
