"""Moving a block between the users' order of rows and the partitions of a solve, a slab of rows at a time."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..runtime.runner import checkpoint
from ..runtime.slicing import slices
from ..stages.graphs import cells
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.lanes import lanes_of
from .operators import NO_INDEX, Operators, Part
from .vectors import Stretch, Vector


class Source(NamedTuple):
    """`fill(rows, block)` writes some rows of the right-hand sides. They rise, and end with a partition of the graph.

    Fewer than `granule` rows cost as much as that many.
    """

    fill: Callable[[slice, Array], None]
    granule: int = 0


class Sink(Protocol):
    def write(self, rows: slice, block: Array) -> None:
        """Take some rows of the solutions, in rising order."""

    def close(self) -> Any:
        """The task's result."""


class Transfer:
    """Inside a partition, a vector has the users' order until it is `placed`."""

    def __init__(self, operators: Operators, width: int) -> None:
        self.operators, self.width = operators, width
        self._order = operators.factor.order if operators.factor.parts else None

    def _slabs(self, vector: Vector, granule: int) -> Iterator[tuple[slice, list[Stretch], Array]]:
        """Each slab's rows, where each group of them goes in which partition, and their places once grouped."""
        parts, bounds = self.operators.parts, self.operators.graph.bounds
        most = max(1, self.operators.arena.free() // (40 * self.width + 32))
        # On disk, each partition's share of a slab should be a large write.
        wanted = min(most, most if self._order and vector.whole is None else max(granule, vector.granule))
        cuts, filled = [0], np.zeros(len(parts), np.int64)
        for index, bound in enumerate(bounds[1:], 1):
            if index == len(bounds) - 1 or bounds[index + 1] - bounds[cuts[-1]] > max(wanted, bound - bounds[cuts[-1]]):
                cuts.append(index)
        for begin, end in itertools.pairwise(cuts):
            checkpoint()
            rows, place = slice(bounds[begin], bounds[end]), NO_INDEX
            if self._order:
                place = self.operators.arena.allocate(rows.stop - rows.start, np.uint32)
                place[:] = self._order.read("partition", rows.start, rows.stop)
                counts = sum(np.bincount(place[span], minlength=len(parts)) for span in slices(len(place)))
                offset = np.append(0, np.cumsum(counts))
                cells.rank_in_groups(place, offset.copy(), place)
            else:
                offset = np.clip([part.first for part in parts] + bounds[-1:], rows.start, rows.stop) - rows.start
            touched = np.flatnonzero(np.diff(offset))
            runs = [Stretch(parts[p], int(filled[p]), slice(*offset[p : p + 2])) for p in touched]
            filled += np.diff(offset)
            yield rows, runs, place

    def load(self, source: Source, columns: int, vector: Vector, see: Callable[[slice, Array], None]) -> None:
        """`see` gets each slab."""
        for rows, runs, place in self._slabs(vector, source.granule):
            direct = vector.contiguous and not len(place)
            block = vector.whole[rows] if direct else self._block(rows.stop - rows.start)  # type: ignore[index]
            block[:, columns:] = 0
            source.fill(rows, block[:, :columns])
            see(rows, block)
            if not direct:
                vector.write_slab(runs, self._moved(block, NO_INDEX, place))

    def unload(self, vector: Vector, columns: int, sink: Sink) -> None:
        for rows, runs, place in self._slabs(vector, 0):
            if len(runs) == 1 and runs[0].span.stop == runs[0].part.count and not len(place):
                grouped = vector.own(runs[0].part)
            else:
                grouped = self._block(rows.stop - rows.start)
                vector.read_slab(runs, grouped)
            sink.write(rows, self._moved(grouped, place, NO_INDEX)[:, :columns])

    def placed(self, part: Part, rows: Array) -> Array:
        return self._moved(rows, NO_INDEX, part.position())

    def unplaced(self, part: Part, rows: Array) -> Array:
        return self._moved(rows, part.position(), NO_INDEX)

    def _block(self, rows: int) -> Array:
        return self.operators.arena.allocate((rows, self.width), np.float64)

    def _moved(self, block: Array, taken: Array, placed: Array) -> Array:
        if not len(taken) + len(placed):
            return block
        moved = self._block(len(block))
        updates.move(block, taken, moved, placed, len(block), lanes_of(block))
        return moved


class Gather:
    """A sink that copies some `rows`, or all, into `x`. What `finish` makes of that is the result."""

    def __init__(self, x: Array, finish: Callable[[Array], Any] = lambda _: None, rows: Array | None = None) -> None:
        self.x, self._finish, self._rows = x, finish, rows

    def write(self, rows: slice, block: Array) -> None:
        if self._rows is None:
            self.x[rows] = block
        else:
            mine = slice(*np.searchsorted(self._rows, [rows.start, rows.stop]))
            self.x[mine] = block[self._rows[mine] - rows.start]

    def close(self) -> Any:
        return self._finish(self.x)
