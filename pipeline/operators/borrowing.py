"""The working array in which a member of a team does its part of some later rounds.

It has only the coarse vertices that those rows of the factor name, in rising order, so the rows are renumbered for it.
Its values are borrowed from the vertices' homes before the work, and the results are given back after it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, SpilledArrays
from .rims import Homes
from .routes import Route


class Borrowing(NamedTuple):
    """The size of a member's working array, and the routes that fill and empty it.

    Forward substitution uses the routes for currents, and backward substitution those for potentials.
    """

    rows: int
    currents_in: Route
    currents_out: Route
    potentials_in: Route
    potentials_out: Route


class WorkingRows:
    """Numbers the rows of a working array, which has one for each coarse position that occurs in the arrays `named`."""

    def __init__(self, homes: Homes, named: Iterable[Array]) -> None:
        self._homes = homes
        self._arena = homes.arena
        self.positions = positions_in(named, len(homes.member), homes.arena)
        # Only the entries of those positions are ever touched.
        self._row_of = homes.arena.allocate(len(homes.member), np.uint32)
        self._row_of[self.positions] = np.arange(len(self.positions), dtype=np.uint32)

    def rows_of(self, positions: Array) -> Array:
        rows = self._arena.allocate(len(positions), np.uint32)
        for span in slices(len(positions)):
            self._row_of.take(positions[span], out=rows[span], mode="clip")
        return rows

    def route(self, positions: Array) -> Route:
        """The route between the homes of some coarse `positions` and their rows in the working array."""
        return self._homes.route(positions, self.rows_of(positions))


def positions_in(named: Iterable[Array], coarse_vertices: int, arena: Arena) -> Array:
    """The coarse positions that occur in the arrays `named`, in rising order. The arrays are read one at a time."""
    occurs = arena.zeros(coarse_vertices, np.bool_)
    for positions in named:
        for span in slices(len(positions)):
            occurs[positions[span]] = True
    return np.flatnonzero(occurs).astype(np.uint32)


def set_aside(arrays: dict[str, Array], arena: Arena) -> ArraySet:
    """Write renumbered rows to the scratch file, and keep them in memory too if there is room.

    No store has these rows, so without that copy a solve could not release them from memory.
    """
    spilled = SpilledArrays.of(arrays, arena)
    if arena.roomy():
        spilled.held = arrays
    return spilled
