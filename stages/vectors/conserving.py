"""The residual and Algorithm 2, in arithmetic that loses no current.

Across a faint edge, a rounding error in the sum of a cluster's currents becomes a huge error in its potential. So each
current here is the sum of two numbers, `high` and `low`; what leaves one vertex arrives exactly at another; and equal
potentials stay exactly equal. All vectors are float64. A row of `currents` has the high parts of its columns, and then
the low parts.
"""

from typing import Any

import numpy as np

from ..support.arrays import Array, FactorRows, MatrixRows, SideRows
from ..support.jit import inline, kernel
from .lanes import Lanes, add_product, component_at, load, magnitude, store, two_sum, zero

_EPSILON = 2.0**-52
# Products below this may have lost bits to underflow.
_UNDERFLOW = 1e-305
# The rows of the sums that `residual` leaves.
SQUARES, FLOOR_SQUARES, WORK = range(3)


@inline
def _load_pair(currents: Array, row: int, lanes: Lanes) -> tuple[Any, Any]:
    return load(currents, 2 * np.int64(row), lanes), load(currents, 2 * np.int64(row) + 1, lanes)


@inline
def _store_pair(currents: Array, row: int, high: Any, low: Any) -> None:
    store(currents, 2 * np.int64(row), high)
    store(currents, 2 * np.int64(row) + 1, low)


@kernel
def residual(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    x: Array,
    first: int,
    b: SideRows,
    slack: Array,
    currents: Array,
    noise: Array,
    sums: Array,
    lanes: Lanes,
) -> None:
    """Set `currents` to b − L x, and `noise` to a bound on the rounding in each current, here and in `forward`.

    Each column's fraction `slack` of |b| counts as noise too. The three rows of `sums` get the squared norm of the
    residual, the squared norm of the residual that merely rounding x can leave, and bᵀx.
    """
    squares = floor_squares = work = zero(lanes)
    for row in range(len(b.values)):
        potential = load(x, first + row, lanes)
        degree = ground[row] * scale if len(ground) else 0.0
        given = load(b.factor, 0, lanes) * load(b.values, row, lanes)
        high, low = two_sum(given, -1.0 * load(b.means, component_at(b.component, row), lanes))
        work = add_product(high, potential, work)
        lowest = zero(lanes)
        one_norm = magnitude(high)
        # The loop starts one entry early, and that extra turn is for the edge to the ground.
        for entry in range(np.int64(rows.start[row]) - 1, rows.start[row + 1]):
            if entry < rows.start[row]:
                flow = -degree * potential
            else:
                flow = (rows.weight[entry] * scale) * (load(x, rows.neighbour[entry], lanes) - potential)
                degree += abs(rows.weight[entry]) * scale
            high, lost = two_sum(high, flow)
            low, lost = two_sum(low, lost)
            lowest = lowest + lost
            one_norm = one_norm + magnitude(flow)
        high, low = two_sum(high, low)
        high, low = two_sum(high, low + lowest)
        _store_pair(currents, row, high, low)
        rounding = _UNDERFLOW + _EPSILON**2 * add_product(_EPSILON, one_norm, magnitude(high))
        store(noise, row, add_product(load(slack, 0, lanes), magnitude(given), rounding))
        floor = (_EPSILON * degree) * potential
        squares = add_product(high, high, squares)
        floor_squares = add_product(floor, floor, floor_squares)
    store(sums, SQUARES, squares)
    store(sums, FLOOR_SQUARES, floor_squares)
    store(sums, WORK, work)


@kernel
def normalise(currents: Array, high_parts: Array, lanes: Lanes) -> None:
    """Make each high part the rounded sum of its pair, and copy it to `high_parts`."""
    for row in range(len(currents)):
        high, low = _load_pair(currents, row, lanes)
        high, low = two_sum(high, low)
        _store_pair(currents, row, high, low)
        store(high_parts, row, high)


@inline
def _leak(rows: FactorRows, row: int, pivot: float) -> tuple[float, int]:
    """A row's weight to the ground, and the index of its heaviest entry, which is −1 if the ground is heavier.

    The weight to the ground is what the pivot has beyond the row's entries, or 0 if that is only rounding.
    """
    total = 0.0
    most = 0.0
    heaviest = -1
    for entry in range(rows.start[row], rows.start[row + 1]):
        total += rows.weight[entry]
        if rows.weight[entry] > most:
            most = rows.weight[entry]
            heaviest = np.int64(entry)
    leak = pivot - total if 4 * _EPSILON * pivot < pivot - total else 0.0
    return leak, heaviest if most >= leak else -1


@inline
def _receive(currents: Array, row: int, amount: Any, lanes: Lanes) -> None:
    """Add an `amount` to a row's current. The rounding error of that sum goes to the low part."""
    high, low = _load_pair(currents, row, lanes)
    high, lost = two_sum(high, amount)
    _store_pair(currents, row, high, low + lost)


@kernel
def forward(
    outer: FactorRows,
    inner: FactorRows,
    base: int,
    at: int,
    pivot: Array,
    previous: Array,
    currents: Array,
    split: Array,
    energy: Array,
    lanes: Lanes,
) -> None:
    """Take the last step of `apply_cholesky.jacobi_currents`, and then substitute forwards.

    What rounding leaves over of a row's current is sent along its heaviest edge, so that none is lost. F begins at the
    position `base`, and these rows at row `at` of F. If there are `inner` rows, the currents of all of F must be
    normalised already, and `previous` is Jacobi's last iterate but one. The squares of `split` are added to `energy`.
    """
    for row in range(len(outer.start) - 1):
        inverse = 1 / pivot[at + row]
        high, low = _load_pair(currents, base + at + row, lanes)
        high, low = two_sum(high, low)
        kept = np.sqrt(inverse) * high
        store(split, row, kept)
        store(energy, 0, add_product(kept, kept, load(energy, 0, lanes)))
        if len(inner.weight):
            for entry in range(inner.start[row], inner.start[row + 1]):
                other = inner.neighbour[entry] - base
                drop = (1 / pivot[other]) * load(previous, other, lanes) - inverse * load(previous, at + row, lanes)
                high, lost = two_sum(high, inner.weight[entry] * drop)
                low = low + lost
        potential = inverse * (high + low)
        leak, heaviest = _leak(outer, row, pivot[at + row])
        for entry in range(outer.start[row], outer.start[row + 1]):
            flow = outer.weight[entry] * potential
            _receive(currents, outer.neighbour[entry], flow, lanes)
            high, lost = two_sum(high, -1.0 * flow)
            low = low + lost
        if heaviest >= 0:
            _receive(currents, outer.neighbour[heaviest], (high - leak * potential) + low, lanes)


@kernel
def backward(outer: FactorRows, pivot: Array, split: Array, x: Array, target: Array, lanes: Lanes) -> None:
    """Substitute backwards, as `apply_cholesky.backward` does.

    Each potential is computed as a difference from that of the row's heaviest neighbour, so equal potentials stay
    exactly equal.
    """
    for row in range(len(pivot) - 1, -1, -1):
        inverse = 1 / pivot[row]
        leak, heaviest = _leak(outer, row, pivot[row])
        near = load(x, outer.neighbour[heaviest], lanes) if heaviest >= 0 else zero(lanes)
        inflow = -leak * near
        for entry in range(outer.start[row], outer.start[row + 1]):
            inflow = add_product(outer.weight[entry], load(x, outer.neighbour[entry], lanes) - near, inflow)
        step = add_product(inverse, inflow, np.sqrt(inverse) * load(split, row, lanes))
        store(target, row, near + step)
