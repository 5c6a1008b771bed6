"""Moving a block between the users' order of rows and the partitions of a solve.

Each member of a team goes through its run of the users' rows a slab at a time, and exchanges the slab's stretches with
the members that have those partitions. A partition's matrix may have its rows in another order. In a segment that is
in memory, each row goes straight to its place. On disk that would be a write for each row, so there a segment keeps
the users' order while the slabs pass, and is reordered as a whole.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .slabs import Slab, Stretch, is_reordered, run_of_rows, slabs_in_turn
from .streams import Source

# A slab is in memory up to five times over: as it is read, translated and grouped, and on its way to a file.
_SLAB_COPIES = 5
# The size of a message between workers. Each has an overhead worth 1 MB, which argues for large ones, but Dask's
# buffers are outside the arena.
MESSAGE_BYTES = 1 << 23


class _Segments:
    """This process's segments of a vector, with methods that write and read them by stretches of the users' rows."""

    def __init__(self, operators: Operators, vector: Vector) -> None:
        self._operators = operators
        self._vector = vector
        # For each segment in memory whose rows are not in the users' order, the position of each row.
        self._positions: dict[int, Array] = {}
        for partition in operators.own:
            if vector.is_in_memory(partition.index):
                position = partition.position()
                if len(position):
                    self._positions[partition.index] = position

    @property
    def as_one_array(self) -> Array | None:
        """The segments as a single array, or None unless all are in memory and none needs its rows reordered."""
        return None if self._positions else self._vector.whole

    def write(self, stretches: list[tuple[Stretch, Array]]) -> None:
        """Write each stretch's rows into its partition's segment."""
        for stretch, rows in stretches:
            index = stretch.partition
            if index in self._positions:
                segment = self._vector.blank(index)
                blocks.move(rows, NO_INDEX, segment, self._positions[index][stretch.rows], len(rows), lanes_of(rows))
                self._vector.write(index, segment)
            else:
                self._vector.write(index, rows, stretch.rows.start)

    def read(self, stretches: list[Stretch]) -> list[Array]:
        return [self._read_one(stretch.partition, stretch.rows) for stretch in stretches]

    def to_partitions_order(self) -> None:
        """Put each segment on disk into its partition's order, after all its stretches have been written."""
        self._reorder_on_disk(lambda rows, position: _moved(self._operators.arena, rows, NO_INDEX, position))

    def to_users_order(self) -> None:
        """Put each segment on disk into the users' order, so that its stretches can be read."""
        self._reorder_on_disk(lambda rows, position: _moved(self._operators.arena, rows, position, NO_INDEX))

    def _read_one(self, index: int, rows: slice) -> Array:
        if index in self._positions:
            return _moved(self._operators.arena, self._vector.read(index), self._positions[index][rows], NO_INDEX)
        return self._vector.read(index, rows.start, rows.stop)

    def _reorder_on_disk(self, reordered: Callable[[Array, Array], Array]) -> None:
        """Replace each segment on disk by `reordered(rows, position)`, if its partition has an order of its own."""
        vector = self._vector

        def reorder(partition: Partition) -> None:
            index = partition.index
            if vector.is_in_memory(index):
                return
            position = partition.position()
            if len(position):
                vector.write(index, reordered(vector.read(index, 0, partition.count), position))

        if vector.whole is None:
            self._operators.light_sweep(reorder)


class Transfer:
    """Loads and unloads vectors of `width` columns. The whole team calls these methods together."""

    def __init__(self, operators: Operators, width: int) -> None:
        self._operators = operators
        self._arena = operators.arena
        self._team = operators.team
        self._width = width

    def load(
        self, source: Source, columns: int, vector: Vector, see: Callable[[slice, Array], None] | None = None
    ) -> None:
        """Read a source into the first `columns` of a vector without halos, and set the other columns to zero.

        `see(rows, block)` is called with each slab as it was read, in the users' order.
        """
        graph = self._operators.graph
        segments = _Segments(self._operators, vector)
        # Where the vector is all here and has the users' order, the source can write into it.
        whole = segments.as_one_array if self._team.size == 1 and not is_reordered(self._operators) else None
        possible_ends = np.array([0, graph.vertices] if source.is_indivisible else graph.bounds)
        for slab in self._slabs(vector, possible_ends, source.granule):
            block = self._block(slab.rows) if whole is None else whole[slab.rows]
            if len(block):
                block[:, columns:] = 0
                source.fill(slab.rows, block[:, :columns])
                if see:
                    see(slab.rows, block)
            block = _moved(self._arena, block, NO_INDEX, slab.places)
            outgoing = {
                rank: [(stretch, block[stretch.span]) for stretch in theirs] for rank, theirs in slab.stretches.items()
            }
            for received in self._team.deliver(outgoing).values():
                segments.write(received)
            del outgoing
        segments.to_partitions_order()

    def unload(self, vector: Vector, take: Callable[[slice, Array], None], granule: int = 1) -> None:
        """Call `take(rows, block)` with each slab of a vector, in the users' order. This may overwrite the vector.

        A member's run of rows begins at a multiple of `granule`.
        """
        graph = self._operators.graph
        segments = _Segments(self._operators, vector)
        segments.to_users_order()
        if granule == 1:
            possible_ends = np.array(graph.bounds)
        else:
            possible_ends = np.array([*range(0, graph.vertices, granule), graph.vertices])
        for slab in self._slabs(vector, possible_ends, granule=0):
            asked = self._team.deliver(slab.stretches)
            answers = self._team.exchange({rank: segments.read(asked[rank]) for rank in asked}, slab.stretches)
            pieces = [rows for theirs in answers.values() for rows in theirs]
            if pieces:
                grouped = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, out=self._block(slab.rows))
                del answers, pieces
                take(slab.rows, _moved(self._arena, grouped, slab.places, NO_INDEX))

    def _slabs(self, vector: Vector, possible_ends: Array, granule: int) -> Iterator[Slab]:
        """This member's slabs, with a length that suits where they go.

        They are long if each costs a message or writes all over the disk. Otherwise they are short, to stay in cache.
        """
        row_bytes = 8 * self._width
        most = max(1, self._arena.free() // (_SLAB_COPIES * row_bytes + 32))
        if self._team.size > 1:
            wanted = max(granule, MESSAGE_BYTES // row_bytes)
        elif is_reordered(self._operators) and vector.whole is None:
            wanted = most
        else:
            wanted = granule
        return slabs_in_turn(self._operators, run_of_rows(self._operators, possible_ends), min(wanted, most))

    def _block(self, rows: slice) -> Array:
        return self._arena.allocate((rows.stop - rows.start, self._width), np.float64)


def _moved(arena: Arena, block: Array, taken: Array, placed: Array) -> Array:
    """A new block in which row `placed[i]` is row `taken[i]` of the given one.

    An empty index stands for all rows in order. If both are empty, the block itself is returned.
    """
    if not len(taken) and not len(placed):
        return block
    moved = arena.allocate((len(taken) or len(block), block.shape[1]), np.float64)
    blocks.move(block, taken, moved, placed, len(moved), lanes_of(block))
    return moved


def column_by_row(operators: Operators, values: Callable[[slice], Array]) -> Vector:
    """Make a vector of one column in a solve's order. `values(rows)` gives its entries for some rows of the input."""
    lengths = operators.lengths(lambda partition: partition.count)
    is_small = 64 * sum(lengths) < operators.arena.free()
    vector = Vector(operators.arena, lengths, 1, np.float64, resident=1.0 if is_small else 0.0)

    def fill(rows: slice, block: Array) -> None:
        for span in slices(len(block)):
            block[span, 0] = values(slice(rows.start + span.start, rows.start + span.stop))

    Transfer(operators, 1).load(Source(fill), 1, vector)
    return vector
