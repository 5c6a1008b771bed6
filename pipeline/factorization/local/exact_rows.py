"""A partition's exact levels. They go on while they remove many vertices and add few edges."""

import numpy as np

from ...runtime.arena import Arena
from ...stages.exact_levels import TAKEN, Taken, add_cliques, take_independent
from ...stages.support.arrays import Array, EliminatedRows, MatrixRows, trimmed
from ..order.partitions import InputPart

# A level takes degrees up to this, and up to that quantile, as lower ones add less.
MOST_DEGREE, _SHARE = 6, 0.35
# Levels begin, and go on, if such a share of the vertices have at most such a degree. On a 3D grid, of degree 6,
# one would speed up a batch by a quarter, but slow down the build as much and make the store half as large again.
_BEGIN, _GO_ON = (0.3, 4), (0.12, MOST_DEGREE)


class ExactRows:
    """`rows` and `ground` are what is left, and `scale` the factor that they still need. `alive` has its vertices."""

    def __init__(self, given: InputPart, first: int, order: Array, kept: Array, scale: float, arena: Arena) -> None:
        self.rows, self.ground, self.scale, self.alive = given.rows, given.ground, scale, order
        self._first, self._kept, self._arena, self.count = first, kept, arena, 0
        size = (MOST_DEGREE + 1) * len(order)
        rows = (
            arena.allocate(*array) for array in ((len(order) + 1, np.uint32), (size, np.uint32), (size, np.float64))
        )
        self._taken = Taken(arena.allocate(len(order), np.uint32), EliminatedRows._make(rows))
        self._taken.rows.start[0] = 0

    def taken(self) -> Taken:
        return Taken(self._taken.vertices[: self.count], trimmed(self._taken.rows, self.count))

    def candidates(self) -> Array:
        """Those of the next level. There are none if it is not worth running."""
        free = self.alive[~self._kept[self.alive]]
        degree = self.rows.start[1:][free] - self.rows.start[free]
        running = np.cumsum(np.bincount(np.minimum(degree, MOST_DEGREE + 1), minlength=MOST_DEGREE + 1))
        share, low = _GO_ON if self.count else _BEGIN
        if running[low] < share * len(self.alive):
            return free[:0]
        return free[degree <= min(MOST_DEGREE, int(np.searchsorted(running, _SHARE * len(free))))]

    def eliminate(self, candidates: Array) -> None:
        arena, given = self._arena, (self.rows, self.ground, self.scale, self._first)
        state, slot = arena.zeros(len(self._kept), np.uint32), arena.zeros(len(self._kept) + 1, np.uint32)
        self.count, fill = take_independent(*given, candidates, self.count, state, self._taken)
        size = len(self.rows.weight) + fill + 1
        left = MatrixRows(
            arena.allocate(len(slot), np.uint32), arena.allocate(size, np.uint32), arena.allocate(size, np.float64)
        )
        ground = arena.allocate(len(self.ground), np.float64)
        add_cliques(*given, state, self._taken.rows, slot, left, ground)
        self.rows, self.ground, self.scale = trimmed(left), ground, 1.0
        self.alive = self.alive[state[self.alive] < TAKEN]
