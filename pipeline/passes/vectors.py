"""A block of vectors, in memory or in the scratch file, taken a partition at a time."""

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.scratch import Extent
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from .operators import Operators, Part


class Stretch(NamedTuple):
    """The `span` of a slab that stands from `at` on in a partition."""

    part: Part
    at: int
    span: slice


class Vector:
    """If it is `resident`, `get` gives a view and `put` does nothing. Otherwise they read and write.

    Partition p has `counts[p]` rows, and then `spare[p]` more, which are not kept. Moving fewer than `granule` rows
    costs about as much as that many.
    """

    granule = 0
    whole: Array | None = None
    _extent: Extent | None = None

    def __init__(
        self, arena: Arena, counts: list[int], spare: list[int], width: int, dtype: Any, resident: bool
    ) -> None:
        self._lay_out(arena, counts, spare, width, dtype)
        if resident:
            self.whole = arena.allocate((self._starts[-1], width), dtype)
        else:
            self._extent = arena.extent(self._starts[-1] * self._row_bytes)

    def _lay_out(self, arena: Arena, counts: list[int], spare: list[int], width: int, dtype: Any) -> None:
        self._arena, self._width, self._dtype, self._counts = arena, width, np.dtype(dtype), counts
        self._sizes = [count + more for count, more in zip(counts, spare, strict=True)]
        self._starts = list(itertools.accumulate(self._sizes, initial=0))
        self._row_bytes = width * self._dtype.itemsize

    @property
    def contiguous(self) -> bool:
        """Whether `whole` has just the rows, in order."""
        return self.whole is not None and self._sizes == self._counts

    def skipping(self, rows: list[int]) -> "Vector":
        """The same vector, without each partition's first `rows`."""
        other = copy.copy(self)
        other._starts = [start + skip for start, skip in zip(self._starts, rows, strict=False)]
        other._sizes = other._counts = [count - skip for count, skip in zip(self._counts, rows, strict=True)]
        return other

    def blank(self, part: Part) -> Array:
        """Room for a partition's rows, whose old values are not wanted."""
        start, size = self._starts[part.index], self._sizes[part.index]
        if self.whole is None:
            return self._arena.allocate((size, self._width), self._dtype)
        return self.whole[start : start + size]

    def get(self, part: Part) -> Array:
        rows = self.blank(part)
        if self._extent:
            self._extent.read(self._starts[part.index] * self._row_bytes, rows[: self._counts[part.index]])
        return rows

    def own(self, part: Part) -> Array:
        return self.get(part)[: self._counts[part.index]]

    def put(self, part: Part, rows: Array) -> None:
        if self._extent:
            self._extent.write(self._starts[part.index] * self._row_bytes, rows[: self._counts[part.index]])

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

    def read_slab(self, stretches: list[Stretch], slab: Array) -> None:
        """The stretches follow each other in the slab, in the order of their partitions."""
        for part, at, span in stretches:
            self.read(part, at, slab[span])

    def write_slab(self, stretches: list[Stretch], slab: Array) -> None:
        for part, at, span in stretches:
            self.write(part, at, slab[span])

    def prefetch(self, part: Part) -> None:
        if self._extent:
            size = self._counts[part.index] * self._row_bytes
            self._extent.prefetch(self._starts[part.index] * self._row_bytes, size)


def vector_of(
    operators: Operators, counts: list[int], spare: list[int], width: int, dtype: Any, resident: bool
) -> Vector:
    """Wherever the partitions are."""
    make = operators.spread.vector if operators.spread else Vector
    return make(operators.arena, counts, spare, width, dtype, resident)


class Reading(NamedTuple):
    """What a pass reads of a partition. Of coarse arrays, it `takes` its tail and halo, and `gives` its tail."""

    vectors: Sequence[Vector]
    sets: Callable[[Part], Iterable[ArraySet]]
    takes: Sequence[Array]
    gives: Sequence[Array]

    def start(self, part: Part) -> None:
        for vector in self.vectors:
            vector.prefetch(part)
        for arrays in self.sets(part):
            arrays.prefetch()


def no_sets(part: Part) -> Iterable[ArraySet]:
    return ()


def reading(
    *vectors: Vector,
    sets: Callable[[Part], Iterable[ArraySet]] = no_sets,
    takes: Sequence[Array] = (),
    gives: Sequence[Array] = (),
) -> Reading:
    return Reading(vectors, sets, takes, gives)
