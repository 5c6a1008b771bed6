"""Moving rows between the members of a team. Who sends which rows to whom is settled once, and used in every pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.team import Team
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of


class Lenders(NamedTuple):
    """Says which member keeps the value of each coarse position, and where in its array."""

    # Gives the rank of the member that keeps each of some positions.
    members: Callable[[Array], Array]
    # Gives the rows of this process's array for some positions that it keeps.
    rows: Callable[[Array], Array]


class Route:
    """A fixed plan for copying rows between the arrays that `lenders` keep, and the arrays in which members work.

    This process borrows the values of some coarse `positions`, and puts them in these `rows` of its working array. The
    whole team makes a route together, each member with its own positions, and uses it together.
    """

    def __init__(self, team: Team, arena: Arena, lenders: Lenders, positions: Array, rows: Array) -> None:
        self._team = team
        self._arena = arena
        lender = lenders.members(positions)
        ranks = np.flatnonzero(np.bincount(lender)).tolist()
        asked = team.deliver({rank: positions[lender == rank] for rank in ranks})
        # By the other member's rank: the rows of the working array here, and those of the kept array here.
        self._borrowed = {rank: self._index(rows[lender == rank]) for rank in ranks}
        self._lent = {rank: self._index(lenders.rows(wanted)) for rank, wanted in asked.items()}

    def fetch(self, kept: Array, working: Array) -> None:
        """Copy the rows from their lenders into the working arrays."""
        self._move(kept, self._lent, working, self._borrowed)

    def give_back(self, working: Array, kept: Array) -> None:
        """Copy the rows back to their lenders. No two members may have borrowed the same row."""
        self._move(working, self._borrowed, kept, self._lent)

    def _move(self, source: Array, taken: dict[int, Array], target: Array, placed: dict[int, Array]) -> None:
        """Start the messages, move the rows that stay in this process, and then take in the others."""
        own = self._team.rank
        lanes = lanes_of(source)
        for rank, rows in taken.items():
            if rank != own:
                message = self._arena.allocate((len(rows), source.shape[1]), source.dtype)
                blocks.move(source, rows, message, NO_INDEX, len(rows), lanes)
                self._team.send(rank, message)
        if own in taken:
            blocks.move(source, taken[own], target, placed[own], len(taken[own]), lanes)
        for rank, rows in placed.items():
            if rank != own:
                blocks.move(self._team.receive(rank), NO_INDEX, target, rows, len(rows), lanes)

    def _index(self, rows: Array) -> Array:
        index = self._arena.allocate(len(rows), np.uint32)
        index[:] = rows
        return index
