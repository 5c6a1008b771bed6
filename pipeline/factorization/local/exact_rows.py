"""A partition's exact levels, which come before its edges are split.

An exact level is one of Algorithm 1 (BlockCholesky) that takes every terminal walk, and so gives the Schur complement
itself (Lemma 3.7). Its F is an independent set of low degrees, and each vertex of F is replaced by a clique on its
neighbours. Such levels go on while they remove many vertices and add few edges.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arena import Arena
from ...stages.exact_levels import TAKEN, Candidates, Taken, add_cliques, count_degrees, take_independent
from ...stages.support.arrays import Array, EliminatedRows, MatrixRows, trimmed
from ..order.partitions import InputPart

# A level takes no degree above this.
_MOST_DEGREE = 6
# Nor does it take one above this quantile, as lower ones add fewer edges.
_DEGREE_QUANTILE = 0.35


class _Threshold(NamedTuple):
    """A level is worth running if this `share` of the vertices could be taken, and have at most this `degree`."""

    share: float
    degree: int


# On a 3D grid, of degree 6, an exact level would speed up a batch by a quarter, but slow down the build as much and
# make the store half as large again. So the first level asks for more than the later ones.
_TO_BEGIN = _Threshold(share=0.3, degree=4)
_TO_GO_ON = _Threshold(share=0.12, degree=_MOST_DEGREE)


class ExactRows:
    """A partition of the input while its exact levels run. Eliminated vertices keep their numbers, with empty rows.

    The partition begins at vertex `first` of the graph. Its vertices are visited in the given `order`, and those marked
    in `terminal` are never taken.
    """

    def __init__(self, given: InputPart, first: int, order: Array, terminal: Array, scale: float, arena: Arena) -> None:
        # The matrix that is left. Its weights must still be multiplied by `scale`, which is 1 after the first level.
        self.rows = given.rows
        self.ground = given.ground
        self.scale = scale
        # The vertices that are left, and how many have been eliminated.
        self.alive = order
        self.eliminated = 0
        self._first = first
        self._terminal = terminal
        self._arena = arena
        self._taken = _room_for_rows(len(order), arena)

    def taken(self) -> Taken:
        """The vertices that have been eliminated so far, in that order, and their rows."""
        vertices, rows, pivot = self._taken
        return Taken(vertices[: self.eliminated], trimmed(rows, self.eliminated), pivot[: self.eliminated])

    def candidates(self) -> Candidates | None:
        """The vertices that the next level may take, or None if it is not worth running."""
        histogram = np.zeros(_MOST_DEGREE + 2, np.int64)
        count_degrees(self.rows.start, self.alive, self._terminal, histogram)
        up_to_degree = np.cumsum(histogram)
        threshold = _TO_GO_ON if self.eliminated else _TO_BEGIN
        if up_to_degree[threshold.degree] < threshold.share * len(self.alive):
            return None
        quantile = int(np.searchsorted(up_to_degree, _DEGREE_QUANTILE * up_to_degree[-1]))
        return Candidates(self.alive, self._terminal, min(_MOST_DEGREE, quantile))

    def eliminate(self, candidates: Candidates) -> None:
        """Run one level: take an independent set of the `candidates`, and replace each by its clique."""
        arena = self._arena
        vertices = len(self._terminal)
        state = arena.zeros(vertices + 1, np.uint32)
        slot = arena.zeros(vertices + 1, np.uint32)
        self.eliminated, fill = take_independent(
            self.rows, self.ground, self.scale, self._first, candidates, self.eliminated, state, self._taken
        )

        entries = len(self.rows.weight) + fill + 1
        left = MatrixRows(
            start=arena.allocate(vertices + 1, np.uint32),
            neighbour=arena.allocate(entries, np.uint32),
            weight=arena.allocate(entries, np.float64),
        )
        left_ground = arena.zeros(len(self.ground), np.float64)
        room = arena.allocate(vertices + 1, np.uint32)
        add_cliques(self.rows, self.ground, self.scale, self._first, state, self._taken, slot, room, left, left_ground)

        self.rows = trimmed(left)
        self.ground = left_ground
        self.scale = 1.0
        self.alive = self.alive.compress(state.take(self.alive) < TAKEN)


def _room_for_rows(vertices: int, arena: Arena) -> Taken:
    """Room to eliminate so many vertices, each with the most neighbours and an edge to the ground."""
    entries = (_MOST_DEGREE + 1) * vertices
    taken = Taken(
        vertices=arena.allocate(vertices, np.uint32),
        rows=EliminatedRows(
            start=arena.allocate(vertices + 1, np.uint32),
            label=arena.allocate(entries, np.uint32),
            weight=arena.allocate(entries, np.float64),
        ),
        pivot=arena.allocate(vertices, np.float64),
    )
    taken.rows.start[0] = 0
    return taken
