"""The processes that share one solve. Each runs the same loop on its own partitions, and they meet in these calls.

Every member must make the same calls in the same order. The class here is a team of one process, for which they cost
nothing. `cluster_team.py` has the team of a Dask cluster.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..stages.support.arrays import Array

Value = TypeVar("Value")


class Team:
    """Member r has the partitions `shares[r]`, which rise with r. This process is member `rank`.

    Member 0 leads: it reads the right-hand sides, solves the later rounds, and writes the solutions.
    """

    def __init__(self, shares: list[range], rank: int = 0) -> None:
        self.shares = shares
        self.rank = rank
        self.size = len(shares)
        self.own = shares[rank]
        self.leads = rank == 0

    def gather(self, value: Value) -> list[Value]:
        """The leader gets every member's value, by rank. The others get an empty list."""
        return [value]

    def scatter(self, values: Sequence[Any]) -> Any:
        """Each member gets its own of the leader's `values`. Those of the others are ignored."""
        return values[0]

    def broadcast(self, value: Value) -> Value:
        """Everyone gets the leader's value."""
        return self.scatter([value] * self.size)

    def concatenate(self, items: list[Value]) -> list[Value]:
        """Everyone gets all members' items, by rank."""
        return self.broadcast([item for theirs in self.gather(items) for item in theirs])

    def in_turn(self, change: Callable[[Array], None], array: Array) -> None:
        """One member after the other changes the array in place. Everyone ends with the result."""
        for rank in range(self.size):
            if rank == self.rank:
                change(array)
            if self.size > 1:
                gathered = self.gather(array if rank == self.rank else None)
                array[...] = self.broadcast(gathered[rank] if self.leads else None)


class Tally:
    """Some numbers for each column from each segment of a pass, and their sum or maximum over the whole team.

    Segments are added in their own order. So a sum has the same bits however threads and members shared the pass.
    Asking for a total or a maximum is a call that the whole team must make.
    """

    def __init__(self, team: Team, segments: int, rows: int, width: int) -> None:
        self._team = team
        self._table = np.zeros((segments, rows, width))

    def of(self, segment: int) -> Array:
        """The (rows, width) numbers of one segment, which start at zero. Only its own member may change them."""
        return self._table[segment]

    def total(self) -> Array:
        return self.total_and_largest()[0]

    def largest(self) -> Array:
        return self.total_and_largest()[1]

    def total_and_largest(self) -> tuple[Array, Array]:
        found: Any = None
        tables = self._team.gather(self._table)
        if self._team.leads:
            table = sum(tables[1:], tables[0])
            # NumPy's own sum would add a single column in another order.
            found = table.cumsum(axis=0)[-1], table.max(axis=0)
        return self._team.broadcast(found)
