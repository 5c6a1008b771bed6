"""Gaussian noise on the edges of a graph, gathered at their ends.

With a standard normal z for each edge and each ground, b = Bᵀ W^½ z has the covariance L. So L⁺b has the covariance L⁺.
"""

import numpy as np

from .support.arrays import Array, MatrixRows
from .support.bits import edge_hash, high, low, mix
from .support.jit import inline, kernel


@inline
def _two_normals(word: np.uint64) -> tuple[float, float]:
    """Marsaglia's polar method, on a random word and as many of its successors as it needs."""
    while True:
        x = (low(word) + 0.5) * 2.0**-31 - 1.0
        y = (high(word) + 0.5) * 2.0**-31 - 1.0
        squared_radius = x * x + y * y
        if squared_radius < 1.0:
            factor = np.sqrt(-2.0 * np.log(squared_radius) / squared_radius)
            return x * factor, y * factor
        word = mix(word, np.uint64(1))


@inline
def _draw(edge: np.uint64, first_column: int, normals: Array) -> None:
    """Fill `normals` with an edge's draws for the columns from `first_column` on.

    A draw depends only on the edge's random word and its column, and not on how the columns are cut into blocks.
    """
    for pair in range(first_column // 2, (first_column + len(normals) + 1) // 2):
        even, odd = _two_normals(mix(edge, pair))
        place = 2 * pair - first_column
        if place >= 0:
            normals[place] = even
        if place + 1 < len(normals):
            normals[place + 1] = odd


@kernel
def add_edge_noise(
    rows: MatrixRows, first: int, ground: Array, seed: np.uint64, first_column: int, normals: Array, block: Array
) -> None:
    """Add the noise b to `block`, for the rows from the vertex `first` on and the columns from `first_column` on.

    `normals` is scratch space for one row of the block.
    """
    count = len(rows.start) - 1
    for row in range(count):
        vertex = first + row
        for entry in range(rows.start[row], rows.start[row + 1]):
            neighbour = np.int64(rows.neighbour[entry])
            # An edge between two of these rows is drawn once, at its lower end.
            if first <= neighbour < vertex:
                continue
            _draw(edge_hash(seed, vertex, neighbour), first_column, normals)
            root = np.sqrt(rows.weight[entry])
            outwards = root if vertex < neighbour else -root
            for column in range(len(normals)):
                block[row, column] += outwards * normals[column]
            if vertex < neighbour < first + count:
                for column in range(len(normals)):
                    block[neighbour - first, column] -= outwards * normals[column]
        if len(ground) and ground[row] > 0:
            _draw(edge_hash(seed, vertex, vertex), first_column, normals)
            root = np.sqrt(ground[row])
            for column in range(len(normals)):
                block[row, column] += root * normals[column]
