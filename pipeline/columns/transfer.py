"""Moving a block between the users' order of rows and the partitions of a solve.

The leader of the team goes through the users' rows a slab at a time. It groups a slab's rows by partition, and each
group is a *stretch* of that partition's segment. So a segment has the users' order until its rows are `placed`.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.runner import checkpoint
from ..runtime.slicing import slices
from ..stages.graphs import cells
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .streams import Source

# A slab is in memory up to five times over: as it is read, translated and grouped, and on its way to a file.
_SLAB_COPIES = 5
# A call to a worker costs as much as 3 MB, and Dask's buffers are not in the arena.
_MESSAGE_BYTES = 1 << 23


class _Stretch(NamedTuple):
    """The `span` of a grouped slab, which stands from row `at` on in a partition's segment."""

    partition: int
    at: int
    span: slice


class _Slab(NamedTuple):
    """Some of the users' `rows`, and the `places` that they take once they are grouped. Those may be empty."""

    rows: slice
    places: Array
    stretches: list[_Stretch]


class Transfer:
    """For blocks of `width` columns. The whole team calls these methods, but only the leader's functions are used."""

    def __init__(self, operators: Operators, width: int) -> None:
        self._operators = operators
        self._team = operators.team
        self._width = width
        # Each row's partition, unless partitions are ranges of the users' rows.
        self._order = operators.factor.order if operators.local else None

    def load(
        self, source: Source, columns: int, vector: Vector, see: Callable[[slice, Array], None] | None = None
    ) -> None:
        """Fill the first `columns` of a vector without halos, and the others with zeros. `see` is shown each slab."""
        if not self._team.leads:
            while (message := self._team.scatter([])) is not None:
                _write_stretches(vector, message)
            return
        # Where the vector is all here and has the users' order, the source can write into it.
        whole = vector.whole if self._order is None and self._team.size == 1 else None
        for slab in self._slabs(vector, source.granule):
            block = self._block(slab.rows) if whole is None else whole[slab.rows]
            block[:, columns:] = 0
            source.fill(slab.rows, block[:, :columns])
            if see:
                see(slab.rows, block)
            block = self._moved(block, NO_INDEX, slab.places)
            messages = [[(stretch, block[stretch.span]) for stretch in theirs] for theirs in self._by_member(slab)]
            _write_stretches(vector, self._team.scatter(messages))
        self._team.broadcast(None)

    def unload(self, vector: Vector, take: Callable[[slice, Array], None]) -> None:
        """Hand each slab of a vector to `take`, in the users' order. The vector is of no more use afterwards."""
        self._operators.light_sweep(lambda partition: self._unplace(vector, partition))
        if not self._team.leads:
            while (stretches := self._team.scatter([])) is not None:
                self._team.gather(_read_stretches(vector, stretches))
            return
        for slab in self._slabs(vector, 0):
            own = self._team.scatter(self._by_member(slab))
            pieces = [rows for theirs in self._team.gather(_read_stretches(vector, own)) for rows in theirs]
            grouped = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, out=self._block(slab.rows))
            del pieces
            take(slab.rows, self._moved(grouped, slab.places, NO_INDEX))
        self._team.broadcast(None)

    def place(self, vector: Vector) -> None:
        """Put each segment of a vector that was loaded into the order of its partition's matrix."""

        def reorder(partition: Partition) -> None:
            if len(position := partition.position()):
                vector.write(partition.index, self._moved(vector.read(partition.index), NO_INDEX, position))

        self._operators.light_sweep(reorder)

    def _unplace(self, vector: Vector, partition: Partition) -> None:
        if len(position := partition.position()):
            rows = vector.read(partition.index, 0, partition.count)
            vector.write(partition.index, self._moved(rows, position, NO_INDEX))

    def _slabs(self, vector: Vector, granule: int) -> Iterator[_Slab]:
        partitions = self._operators.partitions
        filled = np.zeros(len(partitions), np.int64)
        for rows in self._slab_rows(vector, granule):
            checkpoint()
            places = NO_INDEX
            if self._order:
                places = self._operators.arena.allocate(rows.stop - rows.start, np.uint32)
                places[:] = self._order.read("partition", rows.start, rows.stop)
                counts = sum(np.bincount(places[span], minlength=len(partitions)) for span in slices(len(places)))
                offsets = np.append(0, np.cumsum(counts))
                cells.rank_in_groups(places, offsets.copy(), places)
            else:
                bounds = [partition.first for partition in partitions] + [self._operators.graph.vertices]
                offsets = np.clip(bounds, rows.start, rows.stop) - rows.start
            counts = np.diff(offsets)
            touched = np.flatnonzero(counts).tolist()
            stretches = [_Stretch(index, int(filled[index]), slice(*offsets[index : index + 2])) for index in touched]
            filled += counts
            if stretches:
                yield _Slab(rows, places, stretches)

    def _slab_rows(self, vector: Vector, granule: int) -> list[slice]:
        """Runs of the input's partitions. They are short where the cache counts, and long where each write does."""
        row_bytes = 8 * self._width
        most = max(1, self._operators.arena.free() // (_SLAB_COPIES * row_bytes + 32))
        if self._team.size > 1:
            wanted = max(granule, _MESSAGE_BYTES * (self._team.size - 1 if self._order else 1) // row_bytes)
        elif self._order and vector.whole is None:
            wanted = most
        else:
            wanted = granule
        bounds = self._operators.graph.bounds
        cuts = [0]
        for bound, following in itertools.pairwise(bounds[1:]):
            if following - cuts[-1] > min(wanted, most):
                cuts.append(bound)
        return [slice(*span) for span in itertools.pairwise([*cuts, bounds[-1]])]

    def _by_member(self, slab: _Slab) -> list[list[_Stretch]]:
        return [[stretch for stretch in slab.stretches if stretch.partition in share] for share in self._team.shares]

    def _block(self, rows: slice) -> Array:
        return self._operators.arena.allocate((rows.stop - rows.start, self._width), np.float64)

    def _moved(self, block: Array, taken: Array, placed: Array) -> Array:
        if not len(taken) and not len(placed):
            return block
        moved = self._block(slice(0, len(block)))
        blocks.move(block, taken, moved, placed, len(block), lanes_of(block))
        return moved


def _write_stretches(vector: Vector, stretches: list[tuple[_Stretch, Array]]) -> None:
    for stretch, rows in stretches:
        vector.write(stretch.partition, rows, stretch.at)


def _read_stretches(vector: Vector, stretches: list[_Stretch]) -> list[Array]:
    return [vector.read(index, at, at + span.stop - span.start) for index, at, span in stretches]


def column_by_row(operators: Operators, values: Callable[[slice], Array]) -> Vector:
    """One column in a solve's order, from a function that gives its `values` for some rows of the input."""
    lengths = operators.lengths(lambda partition: partition.count)
    is_small = 64 * sum(lengths) < operators.arena.free()
    vector = Vector(operators.arena, lengths, 1, np.float64, resident=1.0 if is_small else 0.0)

    def fill(rows: slice, block: Array) -> None:
        for span in slices(len(block)):
            block[span, 0] = values(slice(rows.start + span.start, rows.start + span.stop))

    transfer = Transfer(operators, 1)
    transfer.load(Source(fill), 1, vector)
    transfer.place(vector)
    return vector
