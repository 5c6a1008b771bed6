"""Values on their way between the partitions and the later rounds.

They pass through a *coarse array*, which has a row for each vertex that the first round leaves. A partition reads the
rows of its tail and its halo there, and writes those of its tail.

In a team, a coarse vertex is *at home* with the member whose partition has it in its tail. A member's coarse array has
only the vertices that are at home there, and copies of those in its halos.
"""

from typing import Any

import numpy as np

from ..runtime.arena import Arena
from ..runtime.team import Team
from ..stages.support.arrays import NO_INDEX, Array
from .partitions import LocalPartition
from .routes import Lenders, Route


class Rims:
    """Says where each partition's tail and halo stand in a coarse array, which has this number of `rows`.

    This class is for a single process, in which all partitions and the later rounds use the same coarse array.
    """

    def __init__(self, arena: Arena, rows: int) -> None:
        self.rows = rows
        self._arena = arena

    def allocate(self, width: int, dtype: Any) -> Array:
        """An uninitialised coarse array."""
        return self._arena.allocate((self.rows, width), dtype)

    def tail(self, partition: LocalPartition) -> Array:
        """The rows of a coarse array that hold a partition's tail."""
        return partition.stored.links.read("tail")

    def halo(self, partition: LocalPartition) -> Array:
        return partition.stored.links.read("halo")

    def fetch_halos(self, coarse: Array) -> None:
        """Fetch the values of the halos from their homes. The whole team calls this. One process has none to fetch."""


class Homes:
    """Where every coarse vertex is at home, if member r has the partitions `shares[r]`.

    It takes two bytes for each coarse vertex of the whole graph, and is kept only until the routes are made.
    """

    def __init__(self, team: Team, arena: Arena, partitions: list[LocalPartition], shares: list[range]) -> None:
        self.team = team
        self.arena = arena
        self.own = [partitions[index] for index in shares[team.rank]]
        coarse_vertices = sum(partition.stored.links.length("tail") for partition in partitions)
        # The rank of each position's home.
        self.member = arena.allocate(coarse_vertices, np.uint16)
        for rank, share in enumerate(shares):
            for index in share:
                self.member[partitions[index].stored.links.read("tail")] = rank
        # The position of each row of this member's coarse array.
        self.positions = rising([part.stored.links.read(name) for part in self.own for name in ("tail", "halo")])

    def are_here(self, positions: Array) -> Array:
        return self.member[positions] == self.team.rank

    def rows_of(self, positions: Array) -> Array:
        """The rows of this member's coarse array that hold some coarse `positions`."""
        return np.searchsorted(self.positions, positions)

    def route(self, positions: Array, rows: Array) -> Route:
        """The route from the coarse arrays at the homes of some `positions` to some `rows` of an array here."""
        return Route(self.team, self.arena, Lenders(self.member.take, self.rows_of), positions, rows)


class SharedRims(Rims):
    """The rims as one member of a team sees them, whose coarse vertices may have their homes at other members."""

    def __init__(self, homes: Homes) -> None:
        super().__init__(homes.arena, len(homes.positions))
        self._links = {}
        for partition in homes.own:
            rows = {name: homes.rows_of(positions) for name, positions in partition.stored.links.load().items()}
            self._links[partition.index] = homes.arena.adopt(rows, dict.fromkeys(rows, np.uint32))
        foreign = np.flatnonzero(~homes.are_here(homes.positions))
        self._to_halos = homes.route(homes.positions[foreign], foreign)

    def tail(self, partition: LocalPartition) -> Array:
        return self._links[partition.index]["tail"]

    def halo(self, partition: LocalPartition) -> Array:
        return self._links[partition.index]["halo"]

    def fetch_halos(self, coarse: Array) -> None:
        self._to_halos.fetch(coarse, coarse)


def rising(positions: list[Array]) -> Array:
    """The distinct positions in some arrays, sorted. NumPy's `unique` hashes, which takes ten times as long."""
    every = np.sort(np.concatenate([NO_INDEX, *positions]))
    return every[np.diff(every, prepend=-1) > 0]
