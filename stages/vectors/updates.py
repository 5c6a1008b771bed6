"""The fused vector updates of conjugate gradients and Richardson iteration, on one partition.

The direction p has the preconditioner's precision. Rounding it is harmless, because x and r are both updated in float64
from the rounded p. Per-column scalars and sums are the rows of small arrays. An empty `index` stands for 0, 1, 2, ...,
and an empty `ground` or `component` for zeros.
"""

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.jit import inline, kernel
from ..support.machine import short_loops
from .lanes import Lanes, add_product, load, magnitude, peak, prefetch, store, two_sum, wide, zero

# How many entries ahead vectors are fetched.
_AHEAD = 40


@inline
def _place(index: Array, row: int) -> np.uint32:
    return index[row] if len(index) else np.uint32(row)


@kernel
def advance(
    r: Array, q: Array, alpha: Array, pivot: Array, index: Array, work: Array, sums: Array, lanes: Lanes
) -> None:
    """r −= α q, unless q is empty. Copies r to `work[index]`, and sums r².

    If there is a `pivot`, the copy is z = r / pivot, and rᵀz is summed too.
    """
    back, total, energy = -1.0 * load(alpha, 0, lanes), zero(lanes), zero(lanes)
    for row in range(len(r)):
        prefetch(work, _place(index, min(row + _AHEAD, len(r) - 1)), lanes)
        mine = load(r, row, lanes)
        if len(q):
            mine = add_product(back, load(q, row, lanes), mine)
            store(r, row, mine)
        total, z = add_product(mine, mine, total), mine
        if len(pivot):
            z = (1 / pivot[row]) * mine
            energy = add_product(z, mine, energy)
        store(work, _place(index, row), z)
    store(sums, 0, total)
    store(sums, 1, energy)


@kernel
def turn(z: Array, index: Array, p: Array, x: Array, steps: Array, fresh: bool, peaks: Array, lanes: Lanes) -> None:
    """x += α p, then p = z[index] + β p, for the `steps` α and β. Finds the peaks of |z| and |x|, unless x is empty.

    A `fresh` start has x = 0 and p = z.
    """
    alpha, beta, z_peak, x_peak = load(steps, 0, lanes), load(steps, 1, lanes), zero(lanes), zero(lanes)
    for row in range(len(p)):
        prefetch(z, _place(index, min(row + _AHEAD, len(p) - 1)), lanes)
        mine, last = wide(load(z, _place(index, row), lanes)), zero(lanes) if fresh else wide(load(p, row, lanes))
        store(p, row, add_product(beta, last, mine))
        if len(x):
            value = zero(lanes) if fresh else add_product(alpha, last, load(x, row, lanes))
            store(x, row, value)
            z_peak, x_peak = peak(mine, z_peak), peak(value, x_peak)
    store(peaks, 0, z_peak)
    store(peaks, 1, x_peak)


@kernel
def product(
    rows: MatrixRows, ground: Array, scale: float, x: Array, first: int, q: Array, sums: Array, lanes: Lanes
) -> None:
    """q = L x, for rows that begin at `x[first]`. Sums xᵀq."""
    short_loops()
    energy = zero(lanes)
    for row in range(len(q)):
        # Summing weighted differences loses nothing to a large common potential.
        mine = wide(load(x, first + row, lanes))
        total = (ground[row] * scale if len(ground) else 0.0) * mine
        for i in range(rows.start[row], rows.start[row + 1]):
            prefetch(x, rows.neighbour[np.uint64(min(i + _AHEAD, len(rows.neighbour) - 1))], lanes)
            total = add_product(rows.weight[i] * scale, mine - wide(load(x, rows.neighbour[i], lanes)), total)
        store(q, row, total)
        energy = add_product(mine, total, energy)
    store(sums, 0, energy)


@kernel
def move(source: Array, taken: Array, target: Array, placed: Array, count: int, lanes: Lanes) -> None:
    """`target[placed] = source[taken]`, for `count` rows."""
    for row in range(count):
        store(target, _place(placed, row), load(source, _place(taken, row), lanes))


@kernel
def add_up(block: Array, component: Array, sums: Array, peaks: Array, lanes: Lanes) -> None:
    """Add to each component's three rows of `sums`: its sum, what rounding took from that, and its 1-norm."""
    largest, row = load(peaks, 0, lanes), 0
    while row < len(block):
        mine = np.int64(component[row]) if len(component) else 0
        total, lost, size = (
            load(sums, 3 * mine, lanes),
            load(sums, 3 * mine + 1, lanes),
            load(sums, 3 * mine + 2, lanes),
        )
        while row < len(block) and (len(component) == 0 or component[row] == mine):
            value = load(block, row, lanes)
            total, error = two_sum(total, value)
            lost, size, largest = lost + error, size + magnitude(value), peak(value, largest)
            row += 1
        store(sums, 3 * mine, total)
        store(sums, 3 * mine + 1, lost)
        store(sums, 3 * mine + 2, size)
    store(peaks, 0, largest)


@kernel
def shift(
    block: Array, factor: Array, means: Array, component: Array, less: Array, out: Array, sums: Array, lanes: Lanes
) -> None:
    """out = factor · block − means[component] − less, where `less` may be empty. Sums out²."""
    total = zero(lanes)
    for row in range(len(block)):
        mean = load(means, component[row] if len(component) else np.uint32(0), lanes)
        value = load(factor, 0, lanes) * load(block, row, lanes) - mean
        if len(less):
            value = value - load(less, row, lanes)
        store(out, row, value)
        total = add_product(value, value, total)
    store(sums, 0, total)
