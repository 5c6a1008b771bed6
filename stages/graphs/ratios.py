"""How the weights of a graph have moved against those of an earlier one on the same vertices.

If every weight is between a and b times what it was, so is every eigenvalue of the preconditioned Laplacian.
"""

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.jit import inline, kernel
from ..support.machine import greater, lesser, short_loops


@inline
def _keep_if_large(ratio: float, largest: Array) -> None:
    """Insert a ratio into `largest`, which has the largest ones so far in descending order, if it belongs there."""
    place = len(largest) - 1
    if ratio > largest[place]:
        while place > 0 and ratio > largest[place - 1]:
            largest[place] = largest[place - 1]
            place -= 1
        largest[place] = ratio


@kernel
def compare_rows(
    old: MatrixRows,
    old_ground: Array,
    new: MatrixRows,
    new_ground: Array,
    first: int,
    widest: float,
    largest: Array,
    added: Array,
) -> tuple[float, float]:
    """Compare the same rows of two graphs, from the vertex `first` on. Each row must be sorted by neighbour.

    `largest` gets the largest ratios of a new weight to its old one, and `added` the largest weights of edges and
    grounds that are new. Returns the least ratio, and the largest weighted degree of the new rows.

    It gives up, and returns 0 as the least ratio, if an edge has gone, if a ground is negative, or if all the ratios in
    `largest` are more than `widest` times the least.
    """
    short_loops()
    least = np.inf
    heaviest = 0.0
    for row in range(len(new.start) - 1):
        old_entry = np.uint64(old.start[row])
        old_end = np.uint64(old.start[row + 1])
        degree = 0.0
        for entry in range(new.start[row], new.start[row + 1]):
            neighbour = new.neighbour[entry]
            weight = new.weight[entry]
            degree += weight
            is_upper = neighbour > first + row
            if old_entry < old_end and old.neighbour[old_entry] == neighbour:
                if is_upper:
                    ratio = weight / old.weight[old_entry]
                    least = lesser(least, ratio)
                    _keep_if_large(ratio, largest)
                old_entry += np.uint64(1)
            elif is_upper:
                _keep_if_large(weight, added)

        ground = new_ground[row] if len(new_ground) else 0.0
        ground_before = old_ground[row] if len(old_ground) else 0.0
        if ground_before > 0:
            least = lesser(least, ground / ground_before)
            _keep_if_large(ground / ground_before, largest)
        else:
            _keep_if_large(ground, added)
        heaviest = greater(heaviest, degree + ground)
        if old_entry < old_end or ground < 0 or largest[-1] > widest * least:
            return 0.0, heaviest
    return least, heaviest
