"""The vector updates of split conjugate gradients, on one segment. `solver/split_cg.py` names the vectors.

y, p, t and d are packed, as `packing.py` describes. A kernel works through them a tile at a time, so that their values
in float32 never leave the processor's cache.

α, β and the mask `moving` are one row each, with an entry for each column. A column that is not moving keeps every
bit of y, p and d, so it can wait for the others. Its t is overwritten, and its next cycle begins with a new one.
"""

from typing import Any

from ..support.arrays import Array
from ..support.jit import inline, kernel
from .lanes import Lanes, add_product, load, store, where, wide, zero_like
from .packing import TILE, pack_tile, tile_rows, unpacked

# The rows of the sums that `keep_image` adds to: the inner products ⟨p, y⟩, ⟨p, t⟩, ⟨y, y⟩, ⟨y, t⟩ and ⟨t, t⟩.
P_Y, P_T, Y_Y, Y_T, T_T = range(5)


@inline
def _add_multiple(start: Array, factor: Any, change: Array, mask: Any, first: int, out: Array, lanes: Lanes) -> None:
    """`start` += factor · `change`, on one tile, whose new values are left in `out`."""
    for row in tile_rows(first, len(out)):
        old = unpacked(start, row, lanes)
        store(out, row, where(mask, old + factor * unpacked(change, row, lanes), old))
    pack_tile(out, first, start, lanes)


@inline
def _turn(beta: Any, y: Array, p: Array, mask: Any, first: int, out: Array, lanes: Lanes) -> None:
    """p = y + β p, on one tile, whose new values are left in `out`."""
    for row in tile_rows(first, len(out)):
        old = unpacked(p, row, lanes)
        store(out, row, where(mask, unpacked(y, row, lanes) + beta * old, old))
    pack_tile(out, first, p, lanes)


@kernel
def turn(beta: Array, moving: Array, y: Array, p: Array, direction: Array, lanes: Lanes) -> None:
    """p = y + β p. `direction` gets the new p in float32."""
    mask = load(moving, 0, lanes)
    for first in range(0, len(direction), TILE):
        _turn(load(beta, 0, lanes), y, p, mask, first, direction, lanes)


@kernel
def step_and_turn(
    alpha: Array, beta: Array, moving: Array, y: Array, p: Array, t: Array, d: Array, direction: Array, lanes: Lanes
) -> None:
    """d += α p and y −= α t, and then p = y + β p. `direction` gets the new p in float32."""
    step = load(alpha, 0, lanes)
    mask = load(moving, 0, lanes)
    for first in range(0, len(direction), TILE):
        _add_multiple(d, step, p, mask, first, direction, lanes)
        _add_multiple(y, -1.0 * step, t, mask, first, direction, lanes)
        _turn(load(beta, 0, lanes), y, p, mask, first, direction, lanes)


@kernel
def step_residual(alpha: Array, moving: Array, y: Array, t: Array, residual: Array, lanes: Lanes) -> None:
    """y −= α t. `residual` gets the new y in float32."""
    step = load(alpha, 0, lanes)
    mask = load(moving, 0, lanes)
    for first in range(0, len(residual), TILE):
        _add_multiple(y, -1.0 * step, t, mask, first, residual, lanes)


@kernel
def catch_up(
    alpha: Array, beta: Array, moving: Array, y: Array, p: Array, d: Array, spare: Array, lanes: Lanes
) -> None:
    """d += α p, and then p = y + β p. These are the updates of `step_and_turn` that `step_residual` leaves out.

    `spare` gets the new p in float32.
    """
    mask = load(moving, 0, lanes)
    for first in range(0, len(spare), TILE):
        _add_multiple(d, load(alpha, 0, lanes), p, mask, first, spare, lanes)
        _turn(load(beta, 0, lanes), y, p, mask, first, spare, lanes)


@kernel
def last_step(alpha: Array, p: Array, d: Array, change: Array, lanes: Lanes) -> None:
    """`change` = d + α p, in float32."""
    step = load(alpha, 0, lanes)
    for row in range(len(change)):
        earlier = unpacked(d, row, lanes)
        store(change, row, where(step, earlier + step * unpacked(p, row, lanes), earlier))


@kernel
def keep_image(image: Array, p: Array, y: Array, t: Array, sums: Array, lanes: Lanes) -> None:
    """t = `image`. The inner products of p, y and t are added to `sums`."""
    for first in range(0, len(image), TILE):
        pack_tile(image, first, t, lanes)
        _add_products(p, y, image, first, sums, lanes)


@kernel
def extend_image(image: Array, beta: Array, y: Array, t: Array, sums: Array, lanes: Lanes) -> None:
    """t = `image` + β t. `sums` are as for `keep_image`, with y in the place of p."""
    kept = load(beta, 0, lanes)
    for first in range(0, len(image), TILE):
        for row in tile_rows(first, len(image)):
            store(image, row, load(image, row, lanes) + kept * unpacked(t, row, lanes))
        pack_tile(image, first, t, lanes)
        _add_products(y, y, image, first, sums, lanes)


@inline
def _add_products(p: Array, y: Array, unpacked_t: Array, first: int, sums: Array, lanes: Lanes) -> None:
    """Add one tile's five inner products to `sums`. The tile is summed in float32, and `sums` is float64."""
    p_y = p_t = y_y = y_t = t_t = zero_like(unpacked_t, lanes)
    for row in tile_rows(first, len(unpacked_t)):
        direction = unpacked(p, row, lanes)
        residual = unpacked(y, row, lanes)
        image = load(unpacked_t, row, lanes)
        p_y = add_product(direction, residual, p_y)
        p_t = add_product(direction, image, p_t)
        y_y = add_product(residual, residual, y_y)
        y_t = add_product(residual, image, y_t)
        t_t = add_product(image, image, t_t)
    _add_to_row(sums, P_Y, p_y, lanes)
    _add_to_row(sums, P_T, p_t, lanes)
    _add_to_row(sums, Y_Y, y_y, lanes)
    _add_to_row(sums, Y_T, y_t, lanes)
    _add_to_row(sums, T_T, t_t, lanes)


@inline
def _add_to_row(sums: Array, row: int, value: Any, lanes: Lanes) -> None:
    store(sums, row, load(sums, row, lanes) + wide(value))
