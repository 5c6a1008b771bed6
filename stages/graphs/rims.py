"""The entries that leave a partition, and joining what its local levels leave.

The rim of a partition is its vertices with a neighbour in another. Their edges across are the cut.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, LevelRows, MatrixRows
from ..support.jit import kernel
from ..support.machine import fetch, lesser, short_loops

# How many rows ahead are fetched.
_AHEAD = 8


class Cut(NamedTuple):
    """The entries that leave a partition, by rising row."""

    row: Array
    neighbour: Array
    weight: Array
    copies: Array


def crossing(start: Array, neighbour: Array, first: int, ground: int) -> tuple[Array, Array]:
    """The rows and the indices of the entries that lead to another partition. This one begins at the vertex `first`."""
    # The unsigned difference wraps around, so a neighbour before the partition counts as one after it.
    entries = np.flatnonzero(neighbour - np.uint32(first) >= len(start) - 1).astype(np.uint32)
    entries = entries[neighbour[entries] != ground]
    rows = np.searchsorted(start, entries, side="right").astype(np.uint32) - np.uint32(1)
    return rows, entries


@kernel
def append_rows(local: LevelRows, cut: Cut, first: int, ground: int, at: int, joined: LevelRows) -> None:
    """Write a partition's `local` rows, each followed by its entries of the `cut`, into `joined` from the row `at` on.

    The local neighbours are renumbered: vertex 0 becomes `first`, and the partition's own ground becomes `ground`. The
    cut's neighbours must have their new numbers already.
    """
    short_loops()
    count = len(local.start) - 1
    end = joined.start[at]
    across = 0
    for row in range(count):
        for entry in range(local.start[row], local.start[row + 1]):
            joined.neighbour[end] = ground if local.neighbour[entry] == count else first + local.neighbour[entry]
            joined.weight[end] = local.weight[entry]
            joined.copies[end] = local.copies[entry]
            end = np.uint32(end + 1)
        while across < len(cut.row) and cut.row[across] == row:
            joined.neighbour[end] = cut.neighbour[across]
            joined.weight[end] = cut.weight[across]
            joined.copies[end] = cut.copies[across]
            end = np.uint32(end + 1)
            across += 1
        joined.start[at + row + 1] = end


@kernel
def renumber_matrix(
    rows: MatrixRows, first: int, position: Array, order: Array, outside: Array, moved: MatrixRows
) -> None:
    """Write a partition's rows in a new `order`, with each neighbour's `position` in the place of its number.

    The entries that leave the partition take the numbers in `outside`, one after the other.
    """
    short_loops()
    count = np.uint32(len(position))
    last = len(order) - 1
    end = np.uint32(0)
    across = np.uint32(0)
    moved.start[0] = 0
    for at in range(len(order)):
        fetch(rows.start, order[lesser(at + 2 * _AHEAD, last)])
        coming = rows.start[order[lesser(at + _AHEAD, last)]]
        fetch(rows.neighbour, coming)
        fetch(rows.weight, coming)

        row = order[at]
        for entry in range(rows.start[row], rows.start[row + 1]):
            neighbour = np.uint32(rows.neighbour[entry] - first)
            if neighbour < count:
                moved.neighbour[end] = position[neighbour]
            else:
                moved.neighbour[end] = outside[across]
                across = np.uint32(across + 1)
            moved.weight[end] = rows.weight[entry]
            end = np.uint32(end + 1)
        moved.start[at + 1] = end
