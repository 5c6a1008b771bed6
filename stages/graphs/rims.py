"""Cutting a partition loose for its local levels, and joining what they leave.

The rim of a partition is its vertices with a neighbour in another. Their edges across are the cut.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Allocate, Array, LevelRows, MatrixRows
from ..support.jit import kernel


class Cut(NamedTuple):
    """The entries that leave a partition, by rising row."""

    row: Array
    neighbour: Array
    weight: Array
    copies: Array


def cut_loose(rows: LevelRows, first: int, ground: int, crossing: int, allocate: Allocate) -> tuple[LevelRows, Cut]:
    """A partition as a level of its own, and its `crossing` entries."""
    kinds = np.uint32, rows.weight.dtype, rows.copies.dtype
    size = len(rows.neighbour) - crossing
    local = LevelRows(allocate(len(rows.start), np.uint32), *(allocate(size, kind) for kind in kinds))
    cut = Cut(*(allocate(crossing, kind) for kind in (np.uint32, *kinds)))
    _cut_loose(rows, first, ground, local, cut)
    return local, cut


@kernel
def _cut_loose(rows: LevelRows, first: int, ground: int, local: LevelRows, cut: Cut) -> None:
    count, end, across = np.uint32(len(rows.start) - 1), np.uint32(0), np.uint32(0)
    local.start[0] = 0
    for row in range(count):
        for i in range(rows.start[row], rows.start[row + 1]):
            u = rows.neighbour[i]
            if np.uint32(u - first) < count or u == ground:
                local.neighbour[end] = min(np.uint32(u - first), count)
                local.weight[end], local.copies[end] = rows.weight[i], rows.copies[i]
                end = np.uint32(end + 1)
            else:
                cut.row[across], cut.neighbour[across] = row, u
                cut.weight[across], cut.copies[across] = rows.weight[i], rows.copies[i]
                across = np.uint32(across + 1)
        local.start[row + 1] = end


@kernel
def append_rows(local: LevelRows, cut: Cut, first: int, ground: int, at: int, joined: LevelRows) -> None:
    """Undo `cut_loose`: write the rows from row `at` of `joined` on, with vertex 0 as `first`."""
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
    rows: MatrixRows, first: int, position: Array, order: Array, moved: MatrixRows, halo: Array
) -> None:
    """A partition's rows by `position`, whose inverse is `order`.

    Each neighbour outside is listed in `halo`, and gets the index of its place there, counted after the rows.
    """
    count, end, outside = np.uint32(len(order)), np.uint32(0), np.uint32(0)
    moved.start[0] = 0
    for at in range(count):
        row = order[at]
        for i in range(rows.start[row], rows.start[row + 1]):
            u = np.uint32(rows.neighbour[i] - first)
            if u < count:
                moved.neighbour[end] = position[u]
            else:
                moved.neighbour[end], halo[outside] = count + outside, rows.neighbour[i]
                outside = np.uint32(outside + 1)
            moved.weight[end] = rows.weight[i]
            end = np.uint32(end + 1)
        moved.start[at + 1] = end
