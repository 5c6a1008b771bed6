"""A block of vectors in segments, of which some are in memory and the rest in the scratch file.

A pass reads a segment, works on it, and writes it back. It need not know where the segment lives: one in memory is
read as a view, and writing that view back costs nothing.
"""

import itertools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..runtime.arena import Arena
from ..runtime.scratch import Extent
from ..runtime.uncached import vector_outgrows_cache
from ..stages.support.arrays import Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from ..store.arrays import ArraySet

# A segment of fewer bytes always uses the page cache. If it bypassed the cache, it would mostly wait for the disk.
_SMALL_SEGMENT = 1 << 18


class Prefetchable(Protocol):
    """Data that are read by segment or by partition, and may be on the disk."""

    def prefetch(self, index: int) -> None:
        """Have the disk start on a segment that will be read soon."""


class Vector:
    """A block of `width` columns, with `lengths[i]` rows in segment i. A segment is zero until it is written.

    The first segments stay in memory, up to the fraction `resident` of all rows. If all segments are in memory, `whole`
    is one array that has them in order, and otherwise it is None. Threads may use different segments at the same time.
    """

    def __init__(self, arena: Arena, lengths: Sequence[int], width: int, dtype: Any, resident: float) -> None:
        self.lengths = lengths
        self.width = width
        self._arena = arena
        self.dtype = np.dtype(dtype)
        self._row_bytes = width * self.dtype.itemsize
        starts = list(itertools.accumulate(lengths, initial=0))
        starts = [start for start in starts if start <= resident * starts[-1]]
        memory = arena.allocate((starts[-1], width), dtype)
        self._views = [memory[begin:end] for begin, end in itertools.pairwise(starts)]
        self.whole = memory if len(self._views) == len(lengths) else None
        self._extents: dict[int, Extent] = {}
        self._outgrows_cache = vector_outgrows_cache((sum(lengths) - len(memory)) * self._row_bytes)
        self._written: set[int] = set()
        self._saved: dict[int, ArraySet] = {}

    @property
    def is_written(self) -> bool:
        """Whether every segment has been written. Until then, `whole` means nothing."""
        return len(self._written) == len(self.lengths)

    def lent(self, skipped: Sequence[int]) -> "Vector":
        """A new vector that shares the memory of this one, without the first `skipped[i]` rows of each segment i.

        This vector must be wholly in memory. The shared rows of a segment keep their values until the new vector first
        reads or writes that segment.
        """
        views = [view[count:] for view, count in zip(self._views, skipped, strict=True)]
        other = Vector(self._arena, [len(view) for view in views], self.width, self.dtype, resident=0.0)
        other._views = views
        return other

    def is_in_memory(self, index: int) -> bool:
        return index < len(self._views)

    def blank(self, index: int) -> Array:
        """An uninitialised array for a segment's new values. The caller fills it, and then passes it to `write`."""
        if self.is_in_memory(index):
            return self._views[index]
        return self._arena.allocate((self.lengths[index], self.width), self.dtype)

    def read(self, index: int, begin: int = 0, end: int | None = None) -> Array:
        """A segment, or some of its rows. Whoever changes them must `write` them."""
        end = self.lengths[index] if end is None else end
        if index in self._saved:
            return self._saved[index].read("rows", begin, end)
        if self.is_in_memory(index):
            if index not in self._written:
                self._views[index][:] = 0
                self._written.add(index)
            return self._views[index][begin:end]
        if index not in self._written:
            return self._arena.zeros((end - begin, self.width), self.dtype)
        rows = self._arena.allocate((end - begin, self.width), self.dtype)
        return self._extents[index].read(begin * self._row_bytes, rows)

    def write(self, index: int, rows: Array, begin: int = 0) -> None:
        """Replace a segment, or its rows from `begin` on.

        If a segment is first written in parts, all the parts must be written before it is read.
        """
        if len(rows) < self.lengths[index] and index in self._saved:
            self.write(index, self.read(index))
        self._saved.pop(index, None)
        self._written.add(index)
        if self.is_in_memory(index):
            # NumPy does nothing if these are the same memory.
            self._views[index][begin : begin + len(rows)] = rows
            return
        if index not in self._extents:
            size = self.lengths[index] * self._row_bytes
            self._extents[index] = self._arena.extent(size, cached=size < _SMALL_SEGMENT or not self._outgrows_cache)
        self._extents[index].write(begin * self._row_bytes, rows)

    def add_multiple(self, index: int, factors: Array, change: "Vector") -> None:
        """Add a segment of `change`, times a factor for each column. A column whose factor is 0 keeps every bit."""
        rows = self.read(index)
        blocks.add_multiple(rows, factors[None], change.read(index), rows, lanes_of(rows))
        self.write(index, rows)

    def write_saved(self, index: int, rows: Array, saved: ArraySet) -> None:
        """Replace a segment by `rows`, of which a snapshot has the copy `saved`.

        A segment on disk is not written again, but is read from that copy.
        """
        if self.is_in_memory(index):
            self.write(index, rows)
        else:
            self.restore(index, saved)

    def restore(self, index: int, saved: ArraySet) -> None:
        """Take a segment from a `saved` copy. A segment on disk is read from that copy until it is next written."""
        if self.is_in_memory(index):
            self.write(index, saved.read("rows"))
        else:
            self._saved[index] = saved
            self._extents.pop(index, None)

    def clear(self) -> None:
        """Make the whole vector zero, by marking its segments as unwritten. Nothing is written to the disk."""
        self._written.clear()
        self._saved.clear()

    def prefetch(self, index: int) -> None:
        if index in self._saved:
            self._saved[index].prefetch()
        elif index in self._extents and index in self._written:
            self._extents[index].prefetch(0, self.lengths[index] * self._row_bytes)
