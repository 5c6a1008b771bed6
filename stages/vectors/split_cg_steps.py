"""The vector updates of split conjugate gradients, on one segment. `solver/split_cg.py` names the vectors.

α, β and the mask `moving` are one row each, with an entry for each column. A column that is not moving keeps every
bit, so it can wait for the others.
"""

from typing import Any

from ..support.arrays import Array
from ..support.jit import inline, kernel
from .lanes import Lanes, add_product, load, store, where, wide, zero_like

# So many products are added up in the vectors' own precision, before their sum goes into one of float64.
_RUN = 64


@kernel
def turn_direction(beta: Array, moving: Array, y: Array, p: Array, lanes: Lanes) -> None:
    """p = y + β p."""
    kept = load(beta, 0, lanes)
    mask = load(moving, 0, lanes)
    for row in range(len(p)):
        direction = load(p, row, lanes)
        store(p, row, where(mask, load(y, row, lanes) + kept * direction, direction))


@kernel
def step_and_turn(
    alpha: Array, beta: Array, moving: Array, y: Array, p: Array, t: Array, d: Array, lanes: Lanes
) -> None:
    """d += α p and y −= α t, and then p = y + β p."""
    step = load(alpha, 0, lanes)
    kept = load(beta, 0, lanes)
    mask = load(moving, 0, lanes)
    for row in range(len(p)):
        direction = load(p, row, lanes)
        change = load(d, row, lanes)
        store(d, row, where(mask, change + step * direction, change))
        residual = load(y, row, lanes)
        residual = where(mask, residual - step * load(t, row, lanes), residual)
        store(y, row, residual)
        store(p, row, where(mask, residual + kept * direction, direction))


@kernel
def inner_products(p: Array, y: Array, t: Array, sums: Array, lanes: Lanes) -> None:
    """Add ⟨p, y⟩, ⟨p, t⟩, ⟨y, y⟩ and ⟨y, t⟩ to the four rows of `sums`."""
    for begin in range(0, len(t), _RUN):
        p_y = p_t = y_y = y_t = zero_like(t, lanes)
        for row in range(begin, min(begin + _RUN, len(t))):
            direction = load(p, row, lanes)
            residual = load(y, row, lanes)
            image = load(t, row, lanes)
            p_y = add_product(direction, residual, p_y)
            p_t = add_product(direction, image, p_t)
            y_y = add_product(residual, residual, y_y)
            y_t = add_product(residual, image, y_t)
        _add_to_row(sums, 0, p_y, lanes)
        _add_to_row(sums, 1, p_t, lanes)
        _add_to_row(sums, 2, y_y, lanes)
        _add_to_row(sums, 3, y_t, lanes)


@inline
def _add_to_row(sums: Array, row: int, value: Any, lanes: Lanes) -> None:
    store(sums, row, load(sums, row, lanes) + wide(value))
