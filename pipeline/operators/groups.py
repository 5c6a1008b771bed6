"""The factor's rows as a solve walks through them: in groups, and those in pieces that are read one at a time.

Each piece has a *segment* of its own in the vectors that lie between the two halves of the factor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..model.factor import RowGroup
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet


@dataclass(frozen=True)
class Piece:
    """Consecutive `rows` of a group, which are read together.

    `span` is where they stand within the group, and `segment` is the number of their segment in a vector of split
    values.
    """

    rows: ArraySet
    span: slice
    segment: int

    @property
    def count(self) -> int:
        return self.span.stop - self.span.start


@dataclass(frozen=True)
class Group:
    """Consecutive rows of the factor, from the position `first` on. No piece sends current to another.

    Only a group with `inner_edges`, which is one level of a wide round, needs Jacobi's iteration.
    """

    pieces: list[Piece]
    pivots: ArraySet
    first: int
    count: int
    inner_edges: bool

    @classmethod
    def of(cls, stored: RowGroup, first: int, segments: Iterator[int]) -> "Group":
        """The group for some `stored` rows. Its pieces take the next numbers from `segments`."""
        pieces = []
        count = 0
        for rows in stored.rows:
            span = slice(count, count + rows.length("outer_start") - 1)
            pieces.append(Piece(rows, span, next(segments)))
            count = span.stop
        return cls(pieces, stored.pivots, first, count, stored.inner_entries > 0)

    @property
    def sets(self) -> list[ArraySet]:
        return [self.pivots, *(piece.rows for piece in self.pieces)]

    @property
    def bytes(self) -> int:
        """The bytes that its arrays take in memory."""
        return sum(arrays.bytes for arrays in self.sets)

    @property
    def positions(self) -> Array:
        return np.arange(self.first, self.first + self.count, dtype=np.uint32)

    def loaded(self) -> "Group":
        """A copy of the group with its arrays in memory, so that both substitutions of a pass need only one read."""
        if all(arrays.resident for arrays in self.sets):
            return self
        pieces = [replace(piece, rows=_in_memory(piece.rows)) for piece in self.pieces]
        return replace(self, pieces=pieces, pivots=_in_memory(self.pivots))

    def prefetch(self) -> None:
        self.pivots.prefetch()
        self.pieces[0].rows.prefetch()


def _in_memory(arrays: ArraySet) -> ArraySet:
    return ArraySet(arrays.fields, arrays.arena, arrays.load())


def coarse_rounds(stored: list[list[RowGroup]], segments: Iterator[int]) -> list[list[Group]]:
    """The groups of each later round. Their rows are numbered consecutively, which gives their coarse positions."""
    rounds: list[list[Group]] = []
    first = 0
    for groups in stored:
        rounds.append([])
        for group in groups:
            rounds[-1].append(Group.of(group, first, segments))
            first += group.count
    return rounds
