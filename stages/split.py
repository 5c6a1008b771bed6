"""α-splitting: each edge becomes so many copies that none has a leverage above α.

The number is the same for all edges (Lemma 3.2), or follows estimates of their leverage scores (Lemma 3.3, section 6).
An edge to the ground splits like any other. The estimates come from a `sketch`, which holds for each vertex its
potentials under random ±1 projections of the edges. Squared distances between its rows estimate effective resistances.
"""

import numpy as np

from .support.arrays import Allocate, Array, LevelRows, MatrixRows
from .support.bits import edge_hash, mix, uniform
from .support.jit import inline, kernel
from .support.machine import greater, lesser, short_loops

# A chain cannot hold a negative weight, so it gets a positive edge of this fraction of the size instead. That keeps the
# components and the rims as they are.
_NEGATIVE_SHARE = 0.125


def split_uniformly(
    rows: MatrixRows, ground: Array, vertices: int, scale: float, copies: int, allocate: Allocate
) -> LevelRows:
    """Make a partition of level 0 from the input's `rows`, with the same number of `copies` for every edge.

    The weights are multiplied by `scale`. Each positive ground becomes an edge to the neighbour `vertices`, which is
    the number of vertices in the whole graph.
    """
    entries = len(rows.neighbour) + np.count_nonzero(ground > 0)
    level = LevelRows(
        start=allocate(len(rows.start), np.uint32),
        neighbour=allocate(entries, np.uint32),
        weight=allocate(entries, np.float64),
        copies=allocate(entries, np.uint32),
    )
    _convert(rows, ground, vertices, scale, level)
    level.copies[:] = copies
    return level


@kernel
def _convert(rows: MatrixRows, ground: Array, vertices: int, scale: float, level: LevelRows) -> None:
    short_loops()
    end = np.uint32(0)
    level.start[0] = 0
    for row in range(len(rows.start) - 1):
        for entry in range(rows.start[row], rows.start[row + 1]):
            level.neighbour[end] = rows.neighbour[entry]
            level.weight[end] = greater(rows.weight[entry], -_NEGATIVE_SHARE * rows.weight[entry]) * scale
            end = np.uint32(end + 1)
        if len(ground) and ground[row] > 0:
            level.neighbour[end] = vertices
            level.weight[end] = ground[row] * scale
            end = np.uint32(end + 1)
        level.start[row + 1] = end


@kernel
def subsample(rows: MatrixRows, first: int, share: float, seed: np.uint64, kept: MatrixRows) -> None:
    """Keep each edge with the probability `share`. Its weight stays, so resistances can only grow."""
    end = 0
    kept.start[0] = 0
    for row in range(len(rows.start) - 1):
        for entry in range(rows.start[row], rows.start[row + 1]):
            if uniform(edge_hash(seed, first + row, rows.neighbour[entry])) < share:
                kept.neighbour[end] = rows.neighbour[entry]
                kept.weight[end] = rows.weight[entry]
                end += 1
        kept.start[row + 1] = end


@kernel
def sample_by_leverage(
    rows: MatrixRows, first: int, leverage: Array, rate: float, seed: np.uint64, kept: MatrixRows
) -> None:
    """Keep each edge with the probability `rate` times its leverage, but at most 1.

    A kept edge's weight is divided by that probability, so the sample is unbiased.
    """
    end = 0
    kept.start[0] = 0
    for row in range(len(rows.start) - 1):
        for entry in range(rows.start[row], rows.start[row + 1]):
            probability = lesser(1.0, rate * leverage[entry])
            if uniform(edge_hash(seed, first + row, rows.neighbour[entry])) < probability:
                kept.neighbour[end] = rows.neighbour[entry]
                kept.weight[end] = rows.weight[entry] / probability
                end += 1
        kept.start[row + 1] = end


@inline
def _add_signs(block: Array, row: int, edge: np.uint64, first_column: int, amount: float) -> None:
    """Add ± an amount to each column of a row. The sign depends only on the `edge`'s random word and the column."""
    for column in range(block.shape[1]):
        block[row, column] += amount if mix(edge, first_column + column) & np.uint64(1) else -amount


@kernel
def project_edges(rows: MatrixRows, first: int, ground: Array, seed: np.uint64, column: int, block: Array) -> None:
    """Add to `block` these rows of Bᵀ W^½ Q, whose solutions make the sketch.

    B is the incidence matrix, W has the weights, and Q is a random ±1 matrix. The block has Q's columns from `column`
    on.
    """
    for row in range(len(rows.start) - 1):
        vertex = first + row
        for entry in range(rows.start[row], rows.start[row + 1]):
            neighbour = rows.neighbour[entry]
            root = np.sqrt(abs(rows.weight[entry]))
            _add_signs(block, row, edge_hash(seed, vertex, neighbour), column, root if vertex < neighbour else -root)
        if len(ground) and ground[row] > 0:
            _add_signs(block, row, edge_hash(seed, vertex, vertex), column, np.sqrt(ground[row]))


@kernel
def add_squared_drops(start: Array, neighbour: Array, owner: Array, sketch: Array, squares: Array) -> None:
    """For each entry, from u to v, add ‖y_u − y_v‖² to `squares`, where y_u is row u of the `sketch`.

    Row i belongs to the vertex `owner[i]`. The ground has y = 0.
    """
    for row in range(len(start) - 1):
        for entry in range(start[row], start[row + 1]):
            other = neighbour[entry]
            total = squares[entry]
            for column in range(sketch.shape[1]):
                there = sketch[other, column] if other < len(sketch) else 0.0
                total += (sketch[owner[row], column] - there) ** 2
            squares[entry] = total


@kernel
def split_by_leverage(
    level: LevelRows, owner: Array, resistance: Array, component: Array, share: Array, most: int
) -> None:
    """Give each entry ⌈τ/α⌉ copies, where τ = min(1, w·R) is its leverage, and `most` is 1/α.

    `resistance` and `component` are those of a subgraph. A component's `share` is above 0 if it has no ground. Between
    two components the resistance is infinite, and so τ = 1, unless both have a ground.
    """
    for row in range(len(level.start) - 1):
        own = component[owner[row]]
        for entry in range(level.start[row], level.start[row + 1]):
            neighbour = level.neighbour[entry]
            leverage = lesser(1.0, level.weight[entry] * resistance[entry])
            if neighbour < len(component):
                other = component[neighbour]
                if other != own and share[own] + share[other] > 0:
                    leverage = 1.0
            level.copies[entry] = greater(1.0, np.ceil(leverage * most))
