"""The residual and Algorithm 2, in arithmetic that loses no current.

Across a faint edge, a rounding error in the sum of a cluster's currents becomes a huge error in its potential. So each
current here is the sum of two numbers, `high` and `low`; what leaves one vertex arrives exactly at another; and equal
potentials stay exactly equal. All vectors are float64.
"""

from typing import Any

import numpy as np

from ..support.arrays import Array, FactorRows, MatrixRows, Span
from ..support.jit import inline, kernel
from .lanes import Lanes, fma, load, magnitude, store, two_sum, zero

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
                degree += rows.weight[i] * scale
            total, lost = two_sum(total, flow)
            error, lost = two_sum(error, lost)
            rest, size = rest + lost, size + magnitude(flow)
        total, error = two_sum(total, error)
        total, error = two_sum(total, error + rest)
        store(high, row, total)
        store(low, row, error)
        store(noise, row, _UNDERFLOW + _EPSILON**2 * fma(_EPSILON, size, magnitude(total)))
        rounding = (_EPSILON * degree) * mine
        squares, floor = fma(total, total, squares), fma(rounding, rounding, floor)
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
    for i in range(rows.outer_start[row], rows.outer_start[row + 1]):
        total += rows.outer_weight[i]
        if rows.outer_weight[i] > most:
            most, heaviest = rows.outer_weight[i], np.int64(i)
    leak = pivot - total if 4 * _EPSILON * pivot < pivot - total else 0.0
    return leak, heaviest if most >= leak else -1


@inline
def _receive(high: Array, low: Array, u: int, amount: Any, lanes: Lanes) -> None:
    total, error = two_sum(load(high, u, lanes), amount)
    store(high, u, total)
    store(low, u, load(low, u, lanes) + error)


@kernel
def _forward_level(
    rows: FactorRows, span: Span, pivot: Array, high: Array, low: Array, previous: Array, energy: Array, lanes: Lanes
) -> None:
    """What rounding leaves of a vertex's current goes down its heaviest edge."""
    for row in range(rows.levels[span.begin], rows.levels[span.end]):
        v = span.first + row
        inverse, left, rest = 1 / pivot[v - span.base], load(high, v, lanes), load(low, v, lanes)
        for i in range(rows.inner_start[row], rows.inner_start[row + 1]):
            u = rows.inner[i]
            drop = (1 / pivot[u - span.base]) * load(previous, u, lanes) - inverse * load(previous, v, lanes)
            left, error = two_sum(left, rows.inner_weight[i] * drop)
            rest = rest + error
        y = inverse * (left + rest)
        store(energy, 0, fma(y, load(high, v, lanes), load(energy, 0, lanes)))
        leak, heaviest = _leak(rows, row, pivot[v - span.base])
        for i in range(rows.outer_start[row], rows.outer_start[row + 1]):
            flow = rows.outer_weight[i] * y
            _receive(high, low, rows.outer[i], flow, lanes)
            left, error = two_sum(left, -1.0 * flow)
            rest = rest + error
        if heaviest >= 0:
            _receive(high, low, rows.outer[heaviest], (left - leak * y) + rest, lanes)


@kernel
def gather(rows: FactorRows, span: Span, pivot: Array, b: Array, x: Array, lanes: Lanes) -> None:
    """Replace b_F by X⁻¹(b_F − L_FC x_C), as a step from the potential of the heaviest neighbour."""
    for row in range(rows.levels[span.begin], rows.levels[span.end]):
        v = span.first + row
        leak, heaviest = _leak(rows, row, pivot[v - span.base])
        near = load(x, rows.outer[heaviest], lanes) if heaviest >= 0 else zero(lanes)
        current = load(b, v, lanes) - leak * near
        for i in range(rows.outer_start[row], rows.outer_start[row + 1]):
            current = fma(rows.outer_weight[i], load(x, rows.outer[i], lanes) - near, current)
        store(b, v, fma(1 / pivot[v - span.base], current, near))


@kernel
def relax(
    rows: FactorRows, span: Span, pivot: Array, first: Array, previous: Array, following: Array, lanes: Lanes
) -> None:
    """A Jacobi step on potentials, of which `gather` made the `first`."""
    for row in range(rows.levels[span.begin], rows.levels[span.end]):
        v, current = span.first + row, zero(lanes)
        for i in range(rows.inner_start[row], rows.inner_start[row + 1]):
            current = fma(
                rows.inner_weight[i], load(previous, rows.inner[i], lanes) - load(previous, v, lanes), current
            )
        store(following, v, fma(1 / pivot[v - span.base], current, load(first, v, lanes)))


@kernel
def forward(
    rows: FactorRows, span: Span, pivot: Array, high: Array, low: Array, previous: Array, energy: Array, lanes: Lanes
) -> None:
    """As `apply_cholesky.forward`. The rows of a level in other pieces must be normalised already."""
    for level in range(span.begin, span.end):
        begin, end = span.first + rows.levels[level], span.first + rows.levels[level + 1]
        normalise(high[begin:end], low[begin:end], lanes)
        _forward_level(rows, Span(level, level + 1, span.first, span.base), pivot, high, low, previous, energy, lanes)


@kernel
def backward(rows: FactorRows, span: Span, pivot: Array, b: Array, x: Array, lanes: Lanes) -> None:
    """Whole levels, with one Jacobi step."""
    for level in range(span.end - 1, span.begin - 1, -1):
        one = Span(level, level + 1, span.first, span.base)
        gather(rows, one, pivot, b, x, lanes)
        relax(rows, one, pivot, b, b, x, lanes)
