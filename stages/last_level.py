"""The end of the chain: exact elimination of a small level (the base case of Algorithm 2)."""

import numpy as np

from .support.arrays import Array, EliminatedRows, LevelRows
from .support.jit import kernel


def eliminate_exactly(parts: list[LevelRows], vertices: int) -> tuple[EliminatedRows, Array]:
    """Rows of the exact factor, and each vertex's place among them.

    A row holds its edges to later places and the ground at the time of its elimination.
    """
    weight, first = np.zeros((vertices, vertices + 1)), 0
    for rows in parts:
        count = len(rows.start) - 1
        weight[np.repeat(np.arange(first, first + count), np.diff(rows.start)), rows.neighbour] = rows.weight
        first += count
    # Faint vertices go first. Rounding errors gather at a component's last vertex, and must not cross a faint edge.
    order = np.argsort(weight.sum(axis=1), kind="stable")
    weight = np.ascontiguousarray(weight[order][:, np.append(order, vertices)])
    _eliminate(weight)
    row, column = np.nonzero(np.triu(weight, 1))
    start = np.searchsorted(row, np.arange(vertices + 1)).astype(np.uint32)
    return EliminatedRows(start, column.astype(np.uint32), weight[row, column]), np.argsort(order).astype(np.uint32)


@kernel
def _eliminate(weight: Array) -> None:
    # Pivots are sums of weights, never differences, so they are accurate at any contrast and are exactly
    # zero at the last vertex of a component without a ground.
    for v in range(len(weight)):
        pivot = 0.0
        for u in range(v + 1, len(weight) + 1):
            pivot += weight[v, u]
        for u in range(v + 1, len(weight)):
            if weight[v, u] > 0:
                share, source, target = weight[v, u] / pivot, weight[v, u + 1 :], weight[u, u + 1 :]
                for t in range(len(source)):
                    target[t] += share * source[t]
