"""Removing the edges of the vertices with fixed potentials from a partition's rows."""

from typing import NamedTuple

from ..support.arrays import Array, MatrixRows
from ..support.jit import kernel


class Couplings(NamedTuple):
    """Edges to fixed vertices: the `row` of one end, the other end's index among the `fixed` ones, and the `weight`."""

    row: Array
    fixed: Array
    weight: Array


@kernel
def cut_loose(rows: MatrixRows, first: int, fixed_index: Array, free: MatrixRows, couplings: Couplings) -> int:
    """Copy the entries between free vertices to `free`, and those from a free vertex to a fixed one to `couplings`.

    Returns the number of couplings. `fixed_index` numbers the fixed vertices from 1, and is 0 at the free ones. The
    rows of the fixed vertices become empty.
    """
    kept = 0
    cut = 0
    free.start[0] = 0
    for row in range(len(rows.start) - 1):
        if fixed_index[first + row] == 0:
            for i in range(rows.start[row], rows.start[row + 1]):
                neighbour = rows.neighbour[i]
                if fixed_index[neighbour] == 0:
                    free.neighbour[kept] = neighbour
                    free.weight[kept] = rows.weight[i]
                    kept += 1
                else:
                    couplings.row[cut] = first + row
                    couplings.fixed[cut] = fixed_index[neighbour] - 1
                    couplings.weight[cut] = rows.weight[i]
                    cut += 1
        free.start[row + 1] = kept
    return cut


@kernel
def find_ties(rows: MatrixRows, first: int, fixed_index: Array, ties: Couplings) -> int:
    """List the entries between two fixed vertices, which `cut_loose` drops, and return how many there are."""
    count = 0
    for row in range(len(rows.start) - 1):
        if fixed_index[first + row] == 0:
            continue
        for i in range(rows.start[row], rows.start[row + 1]):
            place = fixed_index[rows.neighbour[i]]
            if place != 0:
                ties.row[count] = first + row
                ties.fixed[count] = place - 1
                ties.weight[count] = rows.weight[i]
                count += 1
    return count
