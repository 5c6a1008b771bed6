"""What a partition of the first round saves for solves: its rows of the factor, and its matrix in their order.

Algorithm 2 (ApplyCholesky) substitutes through the rows of F, and the iteration multiplies by the matrix. A solve does
both for one partition at a time, so the matrix is saved with the numbers that the partition's vectors have.
"""

from typing import Any, NamedTuple

import numpy as np

from ...model.factor import PivotSummary, RowGroup, factor_arrays
from ...runtime.arena import Arena
from ...stages.assemble import factor_rows, reach
from ...stages.graphs.rims import renumber_matrix
from ...stages.support.arrays import Array, MatrixRows
from ...store.store import Store
from .levels import Eliminated


class SolveOrder(NamedTuple):
    """The order of a partition's rows in a solve's vectors, where they are followed by its halo."""

    # The partition's vertices in that order, and each one's place in it.
    vertices: Array
    position: Array
    # The number of its vertex 0, and the rising numbers of its neighbours outside.
    first: int
    halo: Array
    # For each entry that leaves the partition, in the order of the rows, its neighbour's place in the halo.
    halo_places: Array
    arena: Arena

    @classmethod
    def of(cls, position: Array, first: int, cut_rows: Array, cut_neighbours: Array, arena: Arena) -> "SolveOrder":
        """The order that gives each vertex this `position`. The cut is given by the two ends of its entries."""
        vertices = arena.allocate(len(position), np.uint32)
        vertices[position] = np.arange(len(position), dtype=np.uint32)
        by_row = np.argsort(position[cut_rows], kind="stable")
        halo, halo_places = np.unique(cut_neighbours[by_row], return_inverse=True)
        return cls(vertices, position, first, halo, halo_places, arena)

    def matrix(self, rows: MatrixRows, ground: Array, skipped: int) -> dict[str, Array]:
        """The arrays of a partition's matrix in this order, without the first `skipped` rows, which must be empty."""
        allocate = self.arena.allocate
        vertices = self.vertices[skipped:]
        neighbour = allocate(len(rows.weight), np.uint32)
        outside = (self.halo_places + len(vertices)).astype(np.uint32)
        if skipped or np.any(vertices[1:] < vertices[:-1]):
            moved = MatrixRows(allocate(len(vertices) + 1, np.uint32), neighbour, allocate(len(neighbour), np.float64))
            renumber_matrix(rows, self.first, self.position - np.uint32(skipped), vertices, outside, moved)
        else:
            # No row moves, so the weights need no copy. The unsigned difference wraps around, so every neighbour
            # outside the partition gets too large a number.
            moved = rows._replace(neighbour=np.subtract(rows.neighbour, np.uint32(self.first), out=neighbour))
            neighbour[neighbour >= len(vertices)] = outside
        if len(ground):
            ground = ground[vertices]
        return moved._asdict() | self.arena.adopt({"ground": ground})


def save_factor_rows(
    store: Store, name: str, part: int, taken: Eliminated, place: Array, dtype: Any, rounded: bool
) -> tuple[RowGroup, PivotSummary]:
    """Save the rows that some levels have `taken` as rows of the factor, with each neighbour named by its `place`.

    Returns the saved group, and a summary of its pivots.
    """
    renumbered = factor_rows(taken.rows, taken.order, place, 0, dtype, rounded, store.arena.allocate)
    rows = store.save(f"{name}-{part}", factor_arrays(renumbered))
    pivots = store.save(f"{name}-pivots-{part}", {"pivot": renumbered.pivot})
    summary = PivotSummary.of(renumbered.pivot, reach(renumbered, len(place)))
    return RowGroup([rows], pivots), summary
