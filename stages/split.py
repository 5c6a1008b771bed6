"""α-splitting: uniform (Lemma 3.2) or by estimated leverage scores (Lemma 3.3, section 6).

An edge to the ground splits like any other. `sketch` holds, per vertex, the potentials of random ±1
projections of the edges, scaled so that squared distances estimate effective resistances.
"""

import numpy as np

from .support.arrays import Allocate, Array, LevelRows, MatrixRows
from .support.bits import edge_hash, mix, uniform
from .support.jit import inline, kernel
from .support.machine import short_loops

# A chain cannot hold a negative weight. A light edge in its place keeps the components and the rims as they are.
_NEGATIVE_SHARE = 0.125


def split_uniformly(
    rows: MatrixRows, ground: Array, vertices: int, scale: float, copies: int, allocate: Allocate
) -> LevelRows:
    """A partition of level 0: weights scaled, and `ground` (these rows' own) as edges."""
    size = len(rows.neighbour) + np.count_nonzero(ground > 0)
    kinds = np.uint32, np.float64, np.uint32
    level = LevelRows(allocate(len(rows.start), np.uint32), *(allocate(size, kind) for kind in kinds))
    _convert(rows, ground, vertices, scale, level)
    level.copies[:] = copies
    return level


@kernel
def _convert(rows: MatrixRows, ground: Array, vertices: int, scale: float, level: LevelRows) -> None:
    short_loops()
    end = level.start[0] = np.uint32(0)
    for row in range(len(rows.start) - 1):
        for i in range(rows.start[row], rows.start[row + 1]):
            level.neighbour[end] = rows.neighbour[i]
            level.weight[end] = max(rows.weight[i], -_NEGATIVE_SHARE * rows.weight[i]) * scale
            end = np.uint32(end + 1)
        if len(ground) and ground[row] > 0:
            level.neighbour[end] = vertices
            level.weight[end] = ground[row] * scale
            end = np.uint32(end + 1)
        level.start[row + 1] = end


@kernel
def subsample(rows: MatrixRows, first: int, share: float, seed: np.uint64, kept: MatrixRows) -> None:
    """Keep each edge with probability `share`, unscaled, so that resistances can only grow."""
    end = kept.start[0] = 0
    for row in range(len(rows.start) - 1):
        for i in range(rows.start[row], rows.start[row + 1]):
            if uniform(edge_hash(seed, first + row, rows.neighbour[i])) < share:
                kept.neighbour[end], kept.weight[end] = rows.neighbour[i], rows.weight[i]
                end += 1
        kept.start[row + 1] = end


@kernel
def sample_by_leverage(
    rows: MatrixRows, first: int, leverage: Array, rate: float, seed: np.uint64, kept: MatrixRows
) -> None:
    """Keep each edge with the probability `rate` times its leverage, and weigh it so that its mean stays."""
    end = kept.start[0] = 0
    for row in range(len(rows.start) - 1):
        for i in range(rows.start[row], rows.start[row + 1]):
            share = min(1.0, rate * leverage[i])
            if uniform(edge_hash(seed, first + row, rows.neighbour[i])) < share:
                kept.neighbour[end], kept.weight[end] = rows.neighbour[i], rows.weight[i] / share
                end += 1
        kept.start[row + 1] = end


@inline
def _add_signs(block: Array, v: int, word: np.uint64, column: int, amount: float) -> None:
    for c in range(block.shape[1]):
        block[v, c] += amount if mix(word, column + c) & np.uint64(1) else -amount


@kernel
def project_edges(rows: MatrixRows, first: int, ground: Array, seed: np.uint64, column: int, block: Array) -> None:
    """Add to `block` these rows of Bᵀ W^½ Q, for the columns of the ±1 matrix Q from `column` on."""
    for row in range(len(rows.start) - 1):
        v = first + row
        for i in range(rows.start[row], rows.start[row + 1]):
            u, amount = rows.neighbour[i], np.sqrt(abs(rows.weight[i]))
            _add_signs(block, row, edge_hash(seed, v, u), column, amount if v < u else -amount)
        if len(ground) and ground[row] > 0:
            _add_signs(block, row, edge_hash(seed, v, v), column, np.sqrt(ground[row]))


@kernel
def add_squared_drops(start: Array, neighbour: Array, owner: Array, sketch: Array, squares: Array) -> None:
    """Add ‖y_u − y_v‖² to `squares` for each entry. Row i is vertex `owner[i]`. The ground has y = 0."""
    for row in range(len(start) - 1):
        for i in range(start[row], start[row + 1]):
            u, total = neighbour[i], squares[i]
            for c in range(sketch.shape[1]):
                total += (sketch[owner[row], c] - (sketch[u, c] if u < len(sketch) else 0.0)) ** 2
            squares[i] = total


@kernel
def split_by_leverage(
    level: LevelRows, owner: Array, resistance: Array, component: Array, share: Array, most: int
) -> None:
    """Give each entry ⌈τ/α⌉ copies, where τ = min(1, w·R) and `most` is 1/α.

    `component` and `share` describe the subgraph. Its resistance is infinite, so τ = 1, between two
    components unless the ground joins them.
    """
    for row in range(len(level.start) - 1):
        mine = component[owner[row]]
        for i in range(level.start[row], level.start[row + 1]):
            u, leverage = level.neighbour[i], min(1.0, level.weight[i] * resistance[i])
            if u < len(component) and component[u] != mine and share[mine] + share[component[u]] > 0:
                leverage = 1.0
            level.copies[i] = max(1.0, np.ceil(leverage * most))
