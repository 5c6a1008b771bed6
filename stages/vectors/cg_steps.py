"""The vector updates of conjugate gradients, on one segment of a block. `solver/cg.py` names the vectors.

α, β and the mask `moving` are one row each, with an entry for each column. A column that is not moving keeps every
bit, so it can wait for the others.
"""

from ..support.arrays import Array
from ..support.jit import kernel
from .lanes import Lanes, add_product, load, store, where, wide, zero


@kernel
def take_step(alpha: Array, moving: Array, p: Array, t: Array, d: Array, y: Array, lanes: Lanes) -> None:
    """d += α p, and y −= α t."""
    step = load(alpha, 0, lanes)
    mask = load(moving, 0, lanes)
    for row in range(len(y)):
        old_d = load(d, row, lanes)
        old_y = load(y, row, lanes)
        store(d, row, where(mask, old_d + step * load(p, row, lanes), old_d))
        store(y, row, where(mask, old_y - step * load(t, row, lanes), old_y))


@kernel
def turn_direction(beta: Array, moving: Array, y: Array, p: Array, lanes: Lanes) -> None:
    """p = y + β p."""
    kept = load(beta, 0, lanes)
    mask = load(moving, 0, lanes)
    for row in range(len(p)):
        old_p = load(p, row, lanes)
        store(p, row, where(mask, load(y, row, lanes) + kept * old_p, old_p))


@kernel
def inner_products(p: Array, y: Array, t: Array, sums: Array, lanes: Lanes) -> None:
    """The rows of `sums` become ⟨p, y⟩, ⟨p, t⟩, ⟨y, y⟩, ⟨y, t⟩ and ⟨t, t⟩, in float64."""
    p_y = p_t = y_y = y_t = t_t = zero(lanes)
    for row in range(len(t)):
        direction = wide(load(p, row, lanes))
        residual = wide(load(y, row, lanes))
        image = wide(load(t, row, lanes))
        p_y = add_product(direction, residual, p_y)
        p_t = add_product(direction, image, p_t)
        y_y = add_product(residual, residual, y_y)
        y_t = add_product(residual, image, y_t)
        t_t = add_product(image, image, t_t)
    store(sums, 0, p_y)
    store(sums, 1, p_t)
    store(sums, 2, y_y)
    store(sums, 3, y_t)
    store(sums, 4, t_t)
