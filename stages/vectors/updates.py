"""The fused vector updates of conjugate gradients and Richardson iteration, on one partition of L.

The direction p has the preconditioner's precision. Rounding it is harmless, because x and r are both
updated in float64 from the rounded p. L·p is formed where it is used and never stored. Per-column scalars
are (1, width) arrays. `ground` is empty if there is none. `position` maps vertices to elimination order.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.jit import inline, kernel
from .lanes import Lanes, fma, load, prefetch, store, wide

# How many rows ahead, and how many entries ahead, vectors are fetched.
_ROWS_AHEAD, _AHEAD = 8, 24


class Vectors(NamedTuple):
    """Solution, residual and direction by vertex; the preconditioner's input and output by position."""

    x: Array
    r: Array
    p: Array
    work: Array
    z: Array


@inline
def _product(rows: MatrixRows, row: int, v: int, ground: Array, x: Array, lanes: Lanes) -> Any:
    # Summing weighted differences loses nothing to a large common potential.
    mine = wide(load(x, v, lanes))
    total = (ground[v] if len(ground) else 0.0) * mine
    for i in range(rows.start[row], rows.start[row + 1]):
        prefetch(x, rows.neighbour[np.uint64(min(i + _AHEAD, len(rows.neighbour) - 1))], lanes)
        total = fma(rows.weight[i], mine - wide(load(x, rows.neighbour[i], lanes)), total)
    return total


@kernel
def turn(
    rows: MatrixRows,
    first: int,
    ground: Array,
    position: Array,
    vectors: Vectors,
    beta: Array,
    curvature: Array,
    lanes: Lanes,
    update: bool,
    measure: bool,
) -> None:
    """`update` p = z + β p, and `measure` pᵀ L p into `curvature`. To do both, partitions must come in order."""
    keep, total = load(beta, 0, lanes), load(curvature, 0, lanes)
    for row in range(len(rows.start) - 1):
        v = first + row
        mine = load(vectors.p, v, lanes)
        if update:
            prefetch(vectors.z, position[np.uint64(min(v + 2 * _ROWS_AHEAD, len(position) - 1))], lanes)
            mine = fma(keep, mine, load(vectors.z, position[v], lanes))
            store(vectors.p, v, mine)
        if not measure:
            continue
        if len(lanes) > 1 and row + _ROWS_AHEAD < len(rows.start) - 1:
            for i in range(rows.start[row + _ROWS_AHEAD], rows.start[row + _ROWS_AHEAD + 1]):
                prefetch(vectors.p, min(rows.neighbour[i], np.uint32(v)), lanes)
        energy = ((ground[v] if len(ground) else 0.0) * wide(mine)) * wide(mine)
        # Each edge counts once, at its later end, when both ends are up to date.
        for i in range(rows.start[row], rows.start[row + 1]):
            u = rows.neighbour[i]
            if u > v:
                break
            drop = wide(mine - load(vectors.p, u, lanes))
            energy = fma(rows.weight[i] * drop, drop, energy)
        total = total + energy
    store(curvature, 0, total)


@kernel
def advance(
    rows: MatrixRows,
    first: int,
    ground: Array,
    position: Array,
    vectors: Vectors,
    alpha: Array,
    squares: Array,
    lanes: Lanes,
) -> None:
    """x += α p and r −= α L p, copying r to the preconditioner and adding ‖r‖² to `squares`."""
    step, total = load(alpha, 0, lanes), load(squares, 0, lanes)
    back = -1.0 * step
    for row in range(len(rows.start) - 1):
        v = first + row
        prefetch(vectors.work, position[np.uint64(min(v + 2 * _ROWS_AHEAD, len(position) - 1))], lanes)
        r = fma(back, _product(rows, row, v, ground, vectors.p, lanes), load(vectors.r, v, lanes))
        store(vectors.r, v, r)
        store(vectors.work, position[v], r)
        store(vectors.x, v, fma(step, load(vectors.p, v, lanes), load(vectors.x, v, lanes)))
        total = fma(r, r, total)
    store(squares, 0, total)


@kernel
def true_residual(rows: MatrixRows, first: int, ground: Array, b: Array, x: Array, r: Array, lanes: Lanes) -> None:
    """r = b − L x."""
    for row in range(len(rows.start) - 1):
        v = first + row
        store(r, v, load(b, v, lanes) - _product(rows, row, v, ground, x, lanes))


@kernel
def scatter(source: Array, position: Array, target: Array, lanes: Lanes) -> None:
    for v in range(len(source)):
        store(target, position[v], load(source, v, lanes))


@kernel
def dot(a: Array, b: Array, product: Array, lanes: Lanes) -> None:
    total = load(product, 0, lanes)
    for v in range(len(a)):
        total = fma(load(a, v, lanes), load(b, v, lanes), total)
    store(product, 0, total)


@kernel
def rescale(source: Array, factor: Array, target: Array, lanes: Lanes) -> None:
    for v in range(len(source)):
        store(target, v, load(factor, 0, lanes) * load(source, v, lanes))


@kernel
def largest(block: Array, magnitude: Array) -> None:
    for v in range(len(block)):
        for column in range(block.shape[1]):
            magnitude[column] = max(magnitude[column], abs(block[v, column]))


@kernel
def project(
    block: Array, component: Array, share: Array, active: Array, sums: Array, removed: Array, lanes: Lanes
) -> None:
    """Subtract each floating component's mean where `active` is 1, adding its square to `removed`.

    `share` is 1/size for a component without a ground, and 0 for the others. `sums` starts at zero.
    """
    for v in range(len(block)):
        store(sums, component[v], load(sums, component[v], lanes) + load(block, v, lanes))
    total = load(removed, 0, lanes)
    for v in range(len(block)):
        mean = load(active, 0, lanes) * (share[component[v]] * load(sums, component[v], lanes))
        store(block, v, load(block, v, lanes) - mean)
        total = fma(mean, mean, total)
    store(removed, 0, total)
