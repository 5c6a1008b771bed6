"""The entries that leave a partition, and joining what its local levels leave.

The rim of a partition is its vertices with a neighbour in another. Their edges across are the cut.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, LevelRows, MatrixRows
from ..support.jit import kernel
from ..support.machine import fetch, short_loops

# How many rows ahead are fetched.
_AHEAD = 8


class Cut(NamedTuple):
    """The entries that leave a partition, by rising row."""

    row: Array
    neighbour: Array
    weight: Array
    copies: Array


def crossing(start: Array, neighbour: Array, first: int, ground: int) -> tuple[Array, Array]:
    """The rows and the indices of the entries that leave a partition."""
    at = np.flatnonzero(neighbour - np.uint32(first) >= len(start) - 1).astype(np.uint32)
    at = at[neighbour[at] != ground]
    return np.searchsorted(start, at, side="right").astype(np.uint32) - np.uint32(1), at


@kernel
def append_rows(local: LevelRows, cut: Cut, first: int, ground: int, at: int, joined: LevelRows) -> None:
    """Write a partition's rows and its cut from row `at` of `joined` on, with vertex 0 as `first`."""
    short_loops()
    count, end, across = len(local.start) - 1, joined.start[at], 0
    for row in range(count):
        for i in range(local.start[row], local.start[row + 1]):
            joined.neighbour[end] = ground if local.neighbour[i] == count else first + local.neighbour[i]
            joined.weight[end], joined.copies[end] = local.weight[i], local.copies[i]
            end = np.uint32(end + 1)
        while across < len(cut.row) and cut.row[across] == row:
            joined.neighbour[end] = cut.neighbour[across]
            joined.weight[end], joined.copies[end] = cut.weight[across], cut.copies[across]
            end, across = np.uint32(end + 1), across + 1
        joined.start[at + row + 1] = end


@kernel
def renumber_matrix(
    rows: MatrixRows, first: int, position: Array, order: Array, outside: Array, moved: MatrixRows
) -> None:
    """A partition's rows by `position`, whose inverse is `order`. The entries that leave take `outside` in turn."""
    short_loops()
    count, end, across = np.uint32(len(position)), np.uint32(0), np.uint32(0)
    moved.start[0] = 0
    for at in range(len(order)):
        row = order[at]
        fetch(rows.start, order[min(at + 2 * _AHEAD, len(order) - 1)])
        fetch(rows.neighbour, rows.start[order[min(at + _AHEAD, len(order) - 1)]])
        fetch(rows.weight, rows.start[order[min(at + _AHEAD, len(order) - 1)]])
        for i in range(rows.start[row], rows.start[row + 1]):
            u = np.uint32(rows.neighbour[i] - first)
            if u < count:
                moved.neighbour[end] = position[u]
            else:
                moved.neighbour[end], across = outside[across], np.uint32(across + 1)
            moved.weight[end] = rows.weight[i]
            end = np.uint32(end + 1)
        moved.start[at + 1] = end
