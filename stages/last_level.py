"""The end of the chain: exact elimination of a small level (the base case of Algorithm 2)."""

import numpy as np

from .support.arrays import Allocate, Array, EliminatedRows, LevelRows, trimmed
from .support.jit import kernel


def eliminate_exactly(parts: list[LevelRows], vertices: int, allocate: Allocate) -> tuple[EliminatedRows, Array]:
    """Eliminate all `vertices` of a level, whose partitions are `parts`, as a dense matrix.

    Returns the rows of the exact factor in the order of elimination, and each vertex's place in that order. A row has
    the edges that its vertex had when it was eliminated, to later places and to the ground. Their sum is its pivot.
    """
    degrees = np.concatenate([np.diff(rows.start) for rows in parts])
    row = np.arange(vertices).repeat(degrees)
    neighbour = np.concatenate([rows.neighbour for rows in parts])
    weight = np.concatenate([rows.weight for rows in parts])

    # Vertices of low weighted degree go first. Rounding errors in the currents gather at a component's last vertex, and
    # would grow if they had to cross a light edge to get there.
    faintest_first = np.bincount(row, weight, vertices).argsort(kind="stable")
    place = np.arange(vertices + 1, dtype=np.uint32)
    place[faintest_first] = np.arange(vertices)

    # The last column is the ground.
    dense = allocate((vertices, vertices + 1), np.float64)
    dense[:] = 0
    dense[place[row], place[neighbour]] = weight
    most_entries = vertices * (vertices + 1) // 2
    found = EliminatedRows(
        start=np.zeros(vertices + 1, np.uint32),
        label=allocate(most_entries, np.uint32),
        weight=allocate(most_entries, np.float64),
    )
    _eliminate(dense, found)
    return trimmed(found), place[:-1]


@kernel
def _eliminate(weight: Array, rows: EliminatedRows) -> None:
    """Gaussian elimination on the upper triangle of a dense matrix of weights.

    Pivots are sums of weights, and never differences. So they are accurate at any contrast, and are exactly zero at
    the last vertex of a component without a ground.
    """
    vertices = len(weight)
    for vertex in range(vertices):
        pivot = 0.0
        end = np.int64(rows.start[vertex])
        for neighbour in range(vertex + 1, vertices + 1):
            if weight[vertex, neighbour] != 0:
                rows.label[end] = neighbour
                rows.weight[end] = weight[vertex, neighbour]
                pivot += weight[vertex, neighbour]
                end += 1
        rows.start[vertex + 1] = end

        # Each neighbour takes over its share of the vertex's other edges.
        for neighbour in range(vertex + 1, vertices):
            if weight[vertex, neighbour] != 0:
                share = weight[vertex, neighbour] / pivot
                source = weight[vertex, neighbour + 1 :]
                target = weight[neighbour, neighbour + 1 :]
                for other in range(len(source)):
                    target[other] += share * source[other]
