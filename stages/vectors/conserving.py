"""The residual and Algorithm 2, in arithmetic that loses no current.

Across a faint edge, a rounding error in the sum of a cluster's currents becomes a huge error in its potential. So each
current here is the sum of two numbers, `high` and `low`; what leaves one vertex arrives exactly at another; and equal
potentials stay exactly equal. All vectors are float64.
"""

from typing import Any

import numpy as np

from ..support.arrays import Array, FactorRows, MatrixRows
from ..support.jit import inline, kernel
from .lanes import Lanes, add_product, load, magnitude, store, two_sum, zero

_EPSILON = 2.0**-52
# Products below this may have lost bits to underflow.
_UNDERFLOW = 1e-305


@kernel
def residual(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    x: Array,
    first: int,
    b: Array,
    means: Array,
    component: Array,
    high: Array,
    low: Array,
    noise: Array,
    sums: Array,
    lanes: Lanes,
) -> None:
    """high + low = b − means[component] − L x, with a bound on the `noise` that rounding adds, here and in `forward`.

    Sums the squares of the residual, and of the residual that rounding x alone can leave.
    """
    squares, floor = zero(lanes), zero(lanes)
    for row in range(len(b)):
        mine, degree = load(x, first + row, lanes), ground[row] * scale if len(ground) else 0.0
        mean = load(means, component[row] if len(component) else np.uint32(0), lanes)
        total, error = two_sum(load(b, row, lanes), -1.0 * mean)
        rest, size = zero(lanes), magnitude(total)
        for i in range(np.int64(rows.start[row]) - 1, rows.start[row + 1]):
            if i < rows.start[row]:
                flow = -degree * mine
            else:
                flow = (rows.weight[i] * scale) * (load(x, rows.neighbour[i], lanes) - mine)
                degree += abs(rows.weight[i]) * scale
            total, lost = two_sum(total, flow)
            error, lost = two_sum(error, lost)
            rest, size = rest + lost, size + magnitude(flow)
        total, error = two_sum(total, error)
        total, error = two_sum(total, error + rest)
        store(high, row, total)
        store(low, row, error)
        store(noise, row, _UNDERFLOW + _EPSILON**2 * add_product(_EPSILON, size, magnitude(total)))
        rounding = (_EPSILON * degree) * mine
        squares, floor = add_product(total, total, squares), add_product(rounding, rounding, floor)
    store(sums, 0, squares)
    store(sums, 1, floor)


@kernel
def normalise(high: Array, low: Array, lanes: Lanes) -> None:
    for row in range(len(high)):
        total, error = two_sum(load(high, row, lanes), load(low, row, lanes))
        store(high, row, total)
        store(low, row, error)


@inline
def _leak(rows: FactorRows, row: int, pivot: float) -> tuple[float, int]:
    """A row's weight to the ground, and its heaviest entry, which is −1 if the ground is heavier."""
    total, most, heaviest = 0.0, 0.0, -1
    for i in range(rows.start[row], rows.start[row + 1]):
        total += rows.weight[i]
        if rows.weight[i] > most:
            most, heaviest = rows.weight[i], np.int64(i)
    leak = pivot - total if 4 * _EPSILON * pivot < pivot - total else 0.0
    return leak, heaviest if most >= leak else -1


@inline
def _receive(high: Array, low: Array, u: int, amount: Any, lanes: Lanes) -> None:
    total, error = two_sum(load(high, u, lanes), amount)
    store(high, u, total)
    store(low, u, load(low, u, lanes) + error)


@kernel
def forward(
    outer: FactorRows,
    inner: FactorRows,
    base: int,
    at: int,
    pivot: Array,
    previous: Array,
    high: Array,
    low: Array,
    energy: Array,
    lanes: Lanes,
) -> None:
    """The last of `jacobi_currents`, and `forward`. What rounding leaves of a current goes down the heaviest edge.

    If there are `inner` rows, all of F must be normalised already.
    """
    for row in range(len(outer.start) - 1):
        v, inverse = base + at + row, 1 / pivot[at + row]
        left, rest = two_sum(load(high, v, lanes), load(low, v, lanes))
        store(high, v, left)
        for i in range(inner.start[row] if len(inner.weight) else 0, inner.start[row + 1] if len(inner.weight) else 0):
            u = inner.neighbour[i] - base
            drop = (1 / pivot[u]) * load(previous, u, lanes) - inverse * load(previous, at + row, lanes)
            left, error = two_sum(left, inner.weight[i] * drop)
            rest = rest + error
        y = inverse * (left + rest)
        store(energy, 0, add_product(y, load(high, v, lanes), load(energy, 0, lanes)))
        leak, heaviest = _leak(outer, row, pivot[at + row])
        for i in range(outer.start[row], outer.start[row + 1]):
            flow = outer.weight[i] * y
            _receive(high, low, outer.neighbour[i], flow, lanes)
            left, error = two_sum(left, -1.0 * flow)
            rest = rest + error
        if heaviest >= 0:
            _receive(high, low, outer.neighbour[heaviest], (left - leak * y) + rest, lanes)


@kernel
def backward(outer: FactorRows, pivot: Array, own: Array, x: Array, target: Array, lanes: Lanes) -> None:
    """As `apply_cholesky.backward`, by a step from the potential of the heaviest neighbour."""
    for row in range(len(pivot) - 1, -1, -1):
        leak, heaviest = _leak(outer, row, pivot[row])
        near = load(x, outer.neighbour[heaviest], lanes) if heaviest >= 0 else zero(lanes)
        current = load(own, row, lanes) - leak * near
        for i in range(outer.start[row], outer.start[row + 1]):
            current = add_product(outer.weight[i], load(x, outer.neighbour[i], lanes) - near, current)
        store(target, row, add_product(1 / pivot[row], current, near))
