"""The Laplacian as an operator on blocks of vectors, a partition's rows at a time.

A row's product needs the potentials of its neighbours. After a local first round, those outside a partition are its
halo, and a vector of potentials keeps a copy of them at the end of the partition's segment. On a graph without locality
the neighbours are anywhere, and a product needs the whole vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..stages.support.arrays import NO_INDEX, Array, SideRows
from ..stages.vectors import blocks, products
from ..stages.vectors.lanes import lanes_for_random_reads, lanes_of
from .operators import Operators
from .partitions import LocalPartition, Partition, ScaledRows
from .vectors import Prefetchable, Vector


class Frame(NamedTuple):
    """All the potentials that a partition's rows refer to.

    `values[span]` is the partition's segment: its own potentials, followed by those of its halo if it has one.
    """

    values: Array
    span: slice

    @classmethod
    def of(cls, segment: Array) -> "Frame":
        """The frame of a local partition, which is just its segment."""
        return cls(segment, slice(0, len(segment)))

    @property
    def segment(self) -> Array:
        return self.values[self.span]


class Inlet(NamedTuple):
    """Where a partition's currents are to go: that of row i to `rows[places[i]]`, or without places to `rows[i]`."""

    rows: Array
    places: Array = NO_INDEX


class Outlet(NamedTuple):
    """Where a partition's `length` potentials are: row i's is `rows[places[i]]`, or without places `rows[i]`."""

    rows: Array
    places: Array
    length: int
    # The potentials of its halo, in order.
    halo: Array

    def stretches(self) -> list[tuple[slice, tuple[Array, Array]]]:
        """The parts of the partition's segment: its own rows, and then its halo if it has one.

        Each part is its span in the segment, with the array and the places from which its values are to be taken.
        """
        own = slice(0, self.length), (self.rows, self.places)
        halo = slice(self.length, self.length + len(self.halo)), (self.halo, NO_INDEX)
        return [own, halo] if len(self.halo) else [own]

    def copy(self, arena: Arena) -> Array:
        """A copy of these values, as a new segment of a vector of potentials."""
        return self.copy_to(arena.allocate((self.length + len(self.halo), self.rows.shape[1]), self.rows.dtype))

    def copy_to(self, segment: Array) -> Array:
        """Copy these values into a `segment` of a vector of potentials, and return that segment."""
        for span, (rows, places) in self.stretches():
            blocks.move(rows, places, segment[span], NO_INDEX, span.stop - span.start, lanes_of(rows))
        return segment


class Matrix:
    """The graph's own matrix L, with all its rows.

    A method's `norms` gets two rows for the partition: the sum of the squares of the result, and the largest |x|.
    """

    def __init__(self, operators: Operators) -> None:
        self.operators = operators

    def count(self, partition: Partition) -> int:
        """How many rows it has in a partition."""
        return partition.count

    def rows(self, partition: Partition) -> ScaledRows:
        return partition.matrix()

    def prefetch(self, index: int) -> None:
        self.operators.partitions[index].matrix_arrays.prefetch()

    def currents(self, width: int, resident: float) -> Vector:
        """A new vector with a value for each row."""
        return Vector(self.operators.arena, self.operators.lengths(self.count), width, np.float64, resident)

    def potentials(self, width: int, resident: float, dtype: type = np.float64) -> Vector:
        """A new vector with room for the halos, so that L can multiply it.

        Whoever changes its rows must change their copies in the halos too.
        """
        lengths = self.operators.lengths(lambda partition: self.count(partition) + partition.halo)
        return Vector(self.operators.arena, lengths, width, dtype, resident)

    def multiply(self, partition: Partition, x: Frame, out: Array, energy: Array) -> None:
        """out = L x in float64. `energy` gets the partition's share of xᵀLx."""
        products.multiply(*self.rows(partition), x.values, x.span.start, out, energy, lanes_for_random_reads(x.values))

    def multiply_roughly(self, partition: Partition, x: Frame, out: Inlet, norms: Array) -> None:
        """out = L x in the precision of x."""
        products.multiply_roughly(
            *self.rows(partition), x.values, x.span.start, *out, norms, lanes_for_random_reads(x.values)
        )

    def residual(self, partition: Partition, x: Frame, b: SideRows, out: Inlet, norms: Array) -> None:
        """out = b − L x."""
        products.residual(
            *self.rows(partition), x.values, x.span.start, b, *out, norms, lanes_for_random_reads(x.values)
        )

    def frames(self, x: Vector) -> Callable[[Partition], Frame]:
        """A function that gives each partition's frame of some potentials, for as long as those do not change."""
        if self.operators.local:
            return lambda partition: Frame.of(x.read(partition.index))
        whole = x.whole
        if whole is None or not x.is_written:
            whole = self._copy_of_whole(x)
        return lambda partition: Frame(whole, partition.span)

    def _copy_of_whole(self, x: Vector) -> Array:
        whole = self.operators.arena.allocate((self.operators.graph.vertices, x.width), x.dtype)

        def fill(partition: Partition) -> None:
            whole[partition.span] = x.read(partition.index)

        self.operators.light_sweep(fill, x)
        return whole

    def change_and_use(
        self,
        x: Vector,
        change: Callable[[Partition], Array],
        use: Callable[[Partition, Frame], Any],
        *reads: Prefetchable,
    ) -> None:
        """Change x, and then work with its new values.

        `change` writes a partition's segment of x, and returns it. `use` then gets the partition's new frame. With
        halos, both happen in one pass. Without halos, all of x must be changed before any of it is used, which takes
        two passes.
        """
        operators = self.operators
        if operators.local:
            operators.sweep(lambda partition: use(partition, Frame.of(change(partition))), x, self, *reads)
            return
        operators.light_sweep(change, x)
        frame_of = self.frames(x)
        operators.sweep(lambda partition: use(partition, frame_of(partition)), self, *reads)

    def copy_to_halos(self, x: Vector) -> None:
        """Bring the halos of some potentials up to date, after only the partitions' own rows were written."""
        operators = self.operators
        if not any(partition.halo for partition in operators.local):
            return
        rims = operators.rims
        coarse = rims.allocate(x.width, np.float64)
        lanes = lanes_of(coarse)

        def give_tail(partition: LocalPartition) -> None:
            count = self.count(partition)
            reduced_rows = x.read(partition.index, count - (partition.count - partition.exact), count)
            tail = np.flatnonzero(partition.places() >= partition.group.count).astype(np.uint32)
            blocks.move(reduced_rows, tail, coarse, rims.tail(partition), len(tail), lanes)

        def take_halo(partition: LocalPartition) -> None:
            halo = operators.arena.allocate((partition.halo, x.width), np.float64)
            blocks.move(coarse, rims.halo(partition), halo, NO_INDEX, partition.halo, lanes)
            x.write(partition.index, halo, self.count(partition))

        operators.sweep_over(operators.own_local, give_tail, [x], operators.threads)
        rims.fetch_halos(coarse)
        operators.sweep_over(operators.own_local, take_halo, [], operators.threads)


class ReducedMatrix(Matrix):
    """The Schur complement that the exact levels leave. Without any, it is the graph's own matrix."""

    def count(self, partition: Partition) -> int:
        return partition.count - partition.exact

    def rows(self, partition: Partition) -> ScaledRows:
        return partition.reduced_matrix()

    def prefetch(self, index: int) -> None:
        self.operators.partitions[index].reduced_arrays.prefetch()
