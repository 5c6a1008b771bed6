"""A block of vectors, in memory or in the scratch file, taken a partition at a time."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..stages.support.arrays import Array
from .operators import Operators, Part


class Vector:
    """If it is `resident`, `get` gives a view and `put` does nothing. Otherwise they read and write."""

    def __init__(self, operators: Operators, width: int, dtype: Any, resident: bool, halo: bool = False) -> None:
        """With `halo`, each partition has room after its own rows for the values of its neighbours outside."""
        self._arena, self._width, self._dtype = operators.arena, width, np.dtype(dtype)
        self._sizes = [p.count + (p.stored.links.length("halo") if halo and p.stored else 0) for p in operators.parts]
        self._starts = list(itertools.accumulate(self._sizes, initial=0))
        self._row_bytes = width * self._dtype.itemsize
        self.whole = self._arena.allocate((self._starts[-1], width), dtype) if resident else None
        self._extent = None if resident else self._arena.extent(self._starts[-1] * self._row_bytes)

    def narrowed(self, dtype: Any) -> "Vector":
        """The same room, for a vector that is never needed together with this one. A row never begins later in it."""
        other = copy.copy(self)
        other._dtype = np.dtype(dtype)
        return other

    def blank(self, part: Part) -> Array:
        """Room for a partition's rows and halo, whose old values are not wanted."""
        if self.whole is not None:
            rows = self.whole[self._starts[part.index] : self._starts[part.index + 1]]
            return rows.view(self._dtype).reshape(-1, self._width)[: len(rows)]
        return self._arena.allocate((self._sizes[part.index], self._width), self._dtype)

    def get(self, part: Part) -> Array:
        rows = self.blank(part)
        if self._extent:
            self._extent.read(self._starts[part.index] * self._row_bytes, rows[: part.count])
        return rows

    def own(self, part: Part) -> Array:
        return self.get(part)[: part.count]

    def put(self, part: Part, rows: Array) -> None:
        if self._extent:
            self._extent.write(self._starts[part.index] * self._row_bytes, rows[: part.count])

    def read(self, part: Part, at: int, rows: Array) -> None:
        """Copy some of a partition's rows out."""
        at += self._starts[part.index]
        if self._extent:
            self._extent.read(at * self._row_bytes, rows)
        elif self.whole is not None:
            rows[...] = self.whole[at : at + len(rows)]

    def write(self, part: Part, at: int, rows: Array) -> None:
        at += self._starts[part.index]
        if self._extent:
            self._extent.write(at * self._row_bytes, rows)
        elif self.whole is not None:
            self.whole[at : at + len(rows)] = rows

    def prefetch(self, part: Part) -> None:
        if self._extent:
            self._extent.prefetch(
                self._starts[part.index] * self._row_bytes, part.count * self._width * self._dtype.itemsize
            )


def reading(*vectors: Vector, rows: bool = False, matrix: bool = False) -> Callable[[Part], None]:
    """Starts the reads of a partition's vectors, and perhaps of its factor `rows` or its `matrix`."""

    def ahead(part: Part) -> None:
        for vector in vectors:
            vector.prefetch(part)
        for arrays in [
            *([*part.group.rows, part.group.pivots] if rows and part.group else []),
            *([part.rows] * matrix),
        ]:
            arrays.prefetch()

    return ahead
