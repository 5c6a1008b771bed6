"""Moving a block between the users' order of rows and the partitions of a solve.

The leader of the team goes through the users' rows a slab at a time. It groups a slab's rows by partition, and each
group is a *stretch* of that partition's rows. The partition's matrix may have those rows in another order. In a segment
that is in memory, each row goes straight to its place. On disk that would be a write for each row, so there a segment
keeps the users' order while the slabs pass, and is reordered as a whole.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.arena import Arena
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
    """The `span` of a grouped slab, which is some `rows` of a partition, counted in the users' order."""

    partition: int
    rows: slice
    span: slice


class _Slab(NamedTuple):
    """Some of the users' `rows`, and the `places` that they take once they are grouped. Those may be empty."""

    rows: slice
    places: Array
    stretches: list[_Stretch]


class _Segments:
    """This process's segments of a vector, as stretches of the users' rows are written to them or read from them."""

    def __init__(self, operators: Operators, vector: Vector) -> None:
        self._operators = operators
        self._vector = vector
        in_memory = (partition for partition in operators.own if vector.is_in_memory(partition.index))
        # For each segment whose rows go to their places one by one, those places.
        self._positions = {part.index: position for part in in_memory if len(position := part.position())}

    @property
    def as_one_array(self) -> Array | None:
        """All of them, if they are in memory and have the order of their stretches."""
        return None if self._positions else self._vector.whole

    def write(self, stretches: list[tuple[_Stretch, Array]]) -> None:
        for stretch, rows in stretches:
            index = stretch.partition
            if index in self._positions:
                segment = self._vector.blank(index)
                blocks.move(rows, NO_INDEX, segment, self._positions[index][stretch.rows], len(rows), lanes_of(rows))
                self._vector.write(index, segment)
            else:
                self._vector.write(index, rows, stretch.rows.start)

    def read(self, stretches: list[_Stretch]) -> list[Array]:
        return [self._read_one(stretch.partition, stretch.rows) for stretch in stretches]

    def to_partitions_order(self) -> None:
        """Finish the segments on disk, after all their stretches have been written."""
        self._reorder_on_disk(lambda rows, position: _moved(self._operators.arena, rows, NO_INDEX, position))

    def to_users_order(self) -> None:
        """Prepare the segments on disk for their stretches to be read."""
        self._reorder_on_disk(lambda rows, position: _moved(self._operators.arena, rows, position, NO_INDEX))

    def _read_one(self, index: int, rows: slice) -> Array:
        if index in self._positions:
            return _moved(self._operators.arena, self._vector.read(index), self._positions[index][rows], NO_INDEX)
        return self._vector.read(index, rows.start, rows.stop)

    def _reorder_on_disk(self, reordered: Callable[[Array, Array], Array]) -> None:
        vector = self._vector

        def reorder(partition: Partition) -> None:
            index = partition.index
            if not vector.is_in_memory(index) and len(position := partition.position()):
                vector.write(index, reordered(vector.read(index, 0, partition.count), position))

        if vector.whole is None:
            self._operators.light_sweep(reorder)


class Transfer:
    """For blocks of `width` columns. The whole team calls these methods, but only the leader's functions are used."""

    def __init__(self, operators: Operators, width: int) -> None:
        self._operators = operators
        self._arena = operators.arena
        self._team = operators.team
        self._width = width
        # Each row's partition, unless partitions are ranges of the users' rows.
        self._order = operators.factor.order if operators.local else None

    def load(
        self, source: Source, columns: int, vector: Vector, see: Callable[[slice, Array], None] | None = None
    ) -> None:
        """Fill the first `columns` of a vector without halos, and the others with zeros. `see` is shown each slab."""
        segments = _Segments(self._operators, vector)
        if self._team.leads:
            # Where the vector is all here and has the users' order, the source can write into it.
            whole = segments.as_one_array if self._order is None and self._team.size == 1 else None
            for slab in self._slabs(vector, source.granule):
                block = self._block(slab.rows) if whole is None else whole[slab.rows]
                block[:, columns:] = 0
                source.fill(slab.rows, block[:, :columns])
                if see:
                    see(slab.rows, block)
                block = _moved(self._arena, block, NO_INDEX, slab.places)
                messages = [[(stretch, block[stretch.span]) for stretch in theirs] for theirs in self._by_member(slab)]
                segments.write(self._team.scatter(messages))
            self._team.broadcast(None)
        else:
            while (message := self._team.scatter([])) is not None:
                segments.write(message)
        segments.to_partitions_order()

    def unload(self, vector: Vector, take: Callable[[slice, Array], None]) -> None:
        """Hand each slab of a vector to `take`, in the users' order. The vector is of no more use afterwards."""
        segments = _Segments(self._operators, vector)
        segments.to_users_order()
        if not self._team.leads:
            while (stretches := self._team.scatter([])) is not None:
                self._team.gather(segments.read(stretches))
            return
        for slab in self._slabs(vector, 0):
            own = self._team.scatter(self._by_member(slab))
            pieces = [rows for theirs in self._team.gather(segments.read(own)) for rows in theirs]
            grouped = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, out=self._block(slab.rows))
            del pieces
            take(slab.rows, _moved(self._arena, grouped, slab.places, NO_INDEX))
        self._team.broadcast(None)

    def _slabs(self, vector: Vector, granule: int) -> Iterator[_Slab]:
        partitions = self._operators.partitions
        filled = [0] * len(partitions)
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
            stretches = []
            for index in np.flatnonzero(counts).tolist():
                begin, end = offsets[index : index + 2].tolist()
                stretches.append(_Stretch(index, slice(filled[index], filled[index] + end - begin), slice(begin, end)))
                filled[index] += end - begin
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


def _moved(arena: Arena, block: Array, taken: Array, placed: Array) -> Array:
    """The rows `taken` from a block, in the places `placed`. An empty index stands for all rows, in order."""
    if not len(taken) and not len(placed):
        return block
    moved = arena.allocate((len(taken) or len(block), block.shape[1]), np.float64)
    blocks.move(block, taken, moved, placed, len(moved), lanes_of(block))
    return moved


def column_by_row(operators: Operators, values: Callable[[slice], Array]) -> Vector:
    """One column in a solve's order, from a function that gives its `values` for some rows of the input."""
    lengths = operators.lengths(lambda partition: partition.count)
    is_small = 64 * sum(lengths) < operators.arena.free()
    vector = Vector(operators.arena, lengths, 1, np.float64, resident=1.0 if is_small else 0.0)

    def fill(rows: slice, block: Array) -> None:
        for span in slices(len(block)):
            block[span, 0] = values(slice(rows.start + span.start, rows.start + span.stop))

    Transfer(operators, 1).load(Source(fill), 1, vector)
    return vector
