"""The end of the chain: exact elimination of a small level (the base case of Algorithm 2)."""

import numpy as np

from .support.arrays import Array, EliminatedRows, LevelRows, trimmed
from .support.jit import kernel


def eliminate_exactly(parts: list[LevelRows], vertices: int) -> tuple[EliminatedRows, Array]:
    """Rows of the exact factor, and each vertex's place among them.

    A row holds its edges to later places and the ground at the time of its elimination.
    """
    lengths, neighbour, given = map(
        np.concatenate, zip(*((np.diff(rows.start), rows.neighbour, rows.weight) for rows in parts), strict=True)
    )
    row, place = np.arange(vertices).repeat(lengths), np.arange(vertices + 1, dtype=np.uint32)
    # Faint vertices go first. Rounding errors gather at a component's last vertex, and must not cross a faint edge.
    place[np.bincount(row, given, vertices).argsort(kind="stable")] = place[:-1].copy()
    weight, most = np.zeros((vertices, vertices + 1)), vertices * (vertices + 1) // 2
    weight[place[row], place[neighbour]] = given
    found = EliminatedRows(np.zeros(vertices + 1, np.uint32), np.empty(most, np.uint32), np.empty(most))
    _eliminate(weight, found)
    return trimmed(found), place[:-1]


@kernel
def _eliminate(weight: Array, rows: EliminatedRows) -> None:
    # Pivots are sums of weights, never differences, so they are accurate at any contrast and are exactly
    # zero at the last vertex of a component without a ground.
    for v in range(len(weight)):
        pivot, end = 0.0, np.int64(rows.start[v])
        for u in range(v + 1, len(weight) + 1):
            if weight[v, u] > 0:
                rows.label[end], rows.weight[end] = u, weight[v, u]
                pivot, end = pivot + weight[v, u], end + 1
        rows.start[v + 1] = end
        for u in range(v + 1, len(weight)):
            if weight[v, u] > 0:
                share, source, target = weight[v, u] / pivot, weight[v, u + 1 :], weight[u, u + 1 :]
                for t in range(len(source)):
                    target[t] += share * source[t]
