"""Values on their way between the partitions and the later rounds.

They pass through a *coarse array*, which has a row for each vertex that the first round leaves. A partition reads the
rows of its tail and its halo there, and writes those of its tail.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.team import Team
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .partitions import LocalPartition


class Rims:
    """For one process, in which all partitions and the later rounds use the same coarse array."""

    def __init__(self, arena: Arena, coarse_vertices: int) -> None:
        self._arena = arena
        self._rows = coarse_vertices

    def allocate(self, width: int, dtype: Any) -> Array:
        """An uninitialised coarse array."""
        return self._arena.allocate((self._rows, width), dtype)

    def tail(self, partition: LocalPartition) -> Array:
        """The rows of a coarse array that a partition's tail has."""
        return partition.stored.links.read("tail")

    def halo(self, partition: LocalPartition) -> Array:
        return partition.stored.links.read("halo")

    def distribute(self, coarse: Array) -> None:
        """Bring the leader's values to all partitions. The whole team calls this."""

    def collect(self, coarse: Array) -> None:
        """Bring the values of all tails to the leader. The whole team calls this."""


class _Reach(NamedTuple):
    """The rising coarse positions that a member's partitions read, and those that they write."""

    read: Array
    written: Array


class SharedRims(Rims):
    """For a team. The leader's coarse array is whole, and another member's has only the rows that it reads."""

    def __init__(self, arena: Arena, coarse_vertices: int, own: list[LocalPartition], team: Team) -> None:
        tails = {partition.index: partition.stored.links.read("tail") for partition in own}
        halos = {partition.index: partition.stored.links.read("halo") for partition in own}
        reach = _Reach(_rising([*tails.values(), *halos.values()]), _rising(list(tails.values())))
        super().__init__(arena, coarse_vertices if team.leads else len(reach.read))
        self._team = team
        self._tails = {index: _places(tail, reach.read) for index, tail in tails.items()}
        self._halos = {index: _places(halo, reach.read) for index, halo in halos.items()}
        self._written = _places(reach.written, reach.read)
        self._reaches = team.gather(reach)

    def tail(self, partition: LocalPartition) -> Array:
        return self._tails[partition.index]

    def halo(self, partition: LocalPartition) -> Array:
        return self._halos[partition.index]

    def distribute(self, coarse: Array) -> None:
        rows = self._team.scatter([self._picked(coarse, reach.read) for reach in self._reaches])
        if not self._team.leads:
            coarse[:] = rows

    def collect(self, coarse: Array) -> None:
        gathered = self._team.gather(self._picked(coarse, self._written))
        for reach, rows in zip(self._reaches, gathered, strict=True):
            blocks.move(rows, NO_INDEX, coarse, reach.written, len(rows), lanes_of(rows))

    def _picked(self, coarse: Array, positions: Array) -> Array:
        rows = self._arena.allocate((len(positions), coarse.shape[1]), coarse.dtype)
        blocks.move(coarse, positions, rows, NO_INDEX, len(rows), lanes_of(rows))
        return rows


def _rising(positions: list[Array]) -> Array:
    """Each position once. NumPy's `unique` hashes, which takes ten times as long."""
    every = np.sort(np.concatenate([NO_INDEX, *positions]))
    return every[np.diff(every, prepend=-1) > 0]


def _places(positions: Array, among: Array) -> Array:
    return np.searchsorted(among, positions).astype(np.uint32)
