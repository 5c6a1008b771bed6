"""The two halves of the factor, W = F⁻ᵀ F⁻¹, on the rows that exact levels leave. Each kind of chain has a class.

`forward` turns currents into split values, and `backward` split values into potentials. `round_trip` does the second
and then the first, and lets its caller turn the potentials into currents in between. With the matrix there, that is
F⁻¹ L F⁻ᵀ, the operator on which split conjugate gradients run.

A local chain eliminates its vertices in this order, and a vector of split values has these segments:

    partition 0, ..., partition P − 1      one segment each, for the rows that its first round eliminates
    the later rounds, one after the other  one segment for each piece of each group, numbered from P on

What a partition does not eliminate is its *tail*. All tails together are the *coarse* vertices of the later rounds. A
partition's *halo* is its neighbours in other partitions, which are all in the tails of those. A wide chain has only
later rounds.

The factor works in the segments that it is given, and so overwrites those of a source. A partition's segment must have
room for its tail, after its split values.
"""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.team import Tally
from ..runtime.threads import for_each
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .matrix import Frame, Inlet, Outlet
from .operators import Operators
from .partitions import LocalPartition, Partition
from .substitution import SegmentInPlace, SplitSink, SplitSource, Substitution
from .vectors import Prefetchable, Vector

# The caller's work on a partition: to fill in its currents, to use its potentials, or to make the one from the other.
Supply = Callable[[Partition, Inlet], Any]
Use = Callable[[Partition, Outlet], Any]
Convert = Callable[[Partition, Frame, Inlet], Any]


class SplitFactor(abc.ABC):
    """Applies F⁻¹ and F⁻ᵀ to a block of vectors. Its subclasses are for the three kinds of chain.

    Segment i of a vector of split values has `lengths[i]` values, and needs `room[i]` rows. A method's `reads` are what
    the caller's function will read, so that it can be prefetched.
    """

    def __init__(self, operators: Operators, substitution: Substitution) -> None:
        self._operators = operators
        self._substitution = substitution
        self._arena = operators.arena
        pieces = [piece for groups in operators.rounds for group in groups for piece in group.pieces]
        later = [piece.count if piece.segment in operators.later.segments else 0 for piece in pieces]
        share = operators.share
        self.lengths = [part.group.count if part.index in share else 0 for part in operators.local] + later
        self.room = [part.count - part.exact if part.index in share else 0 for part in operators.local] + later

    @abc.abstractmethod
    def forward(self, supply: Supply, sink: SplitSink, *reads: Prefetchable) -> Array:
        """Apply F⁻¹ to the currents that `supply` fills in, and give the resulting split values to the `sink`.

        Returns each column's energy, which is the sum of their squares.
        """

    @abc.abstractmethod
    def backward(self, source: SplitSource, use: Use, *reads: Prefetchable) -> None:
        """Apply F⁻ᵀ to the split values of the `source`, and give each partition's potentials to `use`."""

    @abc.abstractmethod
    def round_trip(self, source: SplitSource, convert: Convert, sink: SplitSink, *reads: Prefetchable) -> Array:
        """Apply F⁻ᵀ to the `source`, let `convert` turn the potentials into currents, and apply F⁻¹ to those.

        The `sink` gets the result. Returns each column's energy, as `forward` does.
        """

    def blank(self, segment: int) -> Array:
        """A new uninitialised array with room for one segment, for a source or a sink that is not a `Vector`."""
        return self._arena.allocate((self.room[segment], self._substitution.width), self._substitution.dtype)

    def returns_at_once(self, segment: int) -> bool:
        """Whether a round trip hands this segment to the sink in the same visit in which it read it."""
        return segment < len(self._operators.local)

    def tally(self, rows: int = 1) -> Tally:
        """A new `Tally`, in which each segment of split values has `rows` numbers for each column."""
        return Tally(self._operators.team, len(self.lengths), rows, self._substitution.width)

    def _later_rounds_forward(self, coarse: Array, sink: SplitSink, energies: Tally) -> Array:
        """Substitute forward through the later rounds, and return the total of the `energies`."""
        self._operators.later.forward(self._substitution, coarse, sink, energies)
        return energies.total()[0]


class LocalFactor(SplitFactor):
    """A chain whose first round stayed inside the partitions.

    Once the later rounds have substituted backwards, a partition has all that it needs, as its halo is all coarse. So
    a round trip reads each partition once: it substitutes backwards, converts, and substitutes forwards. The share
    `resident_halos` of the halos' potentials waits for that in memory.
    """

    def __init__(self, operators: Operators, substitution: Substitution, resident_halos: float) -> None:
        super().__init__(operators, substitution)
        self._rims = operators.rims
        self._resident_halos = resident_halos
        self._halos: Vector | None = None

    def forward(self, supply: Supply, sink: SplitSink, *reads: Prefetchable) -> Array:
        coarse = self._rims.allocate(self._substitution.current_width, self._substitution.dtype)
        energies = self.tally()

        def visit(partition: LocalPartition) -> None:
            segment = sink.blank(partition.index)
            currents = self._substitution.room_for_currents(segment)
            supply(partition, Inlet(currents, partition.places()))
            self._substitution.forward(partition.group, currents, _split_values(partition, segment), energies)
            self._give_tail(partition, currents, coarse)
            sink.write(partition.index, segment)

        self._sweep(visit, *reads)
        return self._later_rounds_forward(coarse, sink, energies)

    def backward(self, source: SplitSource, use: Use, *reads: Prefetchable) -> None:
        coarse = self._coarse_potentials(source)

        def visit(partition: LocalPartition) -> None:
            work = source.read(partition.index)
            self._take_tail(partition, coarse, work)
            self._substitution.backward(partition.group, _split_values(partition, work), work)
            halo = self._arena.allocate((partition.halo, work.shape[1]), work.dtype)
            self._take_halo(partition, coarse, halo)
            use(partition, Outlet(work, partition.places(), len(work), halo))

        self._sweep(visit, source, *reads)

    def round_trip(self, source: SplitSource, convert: Convert, sink: SplitSink, *reads: Prefetchable) -> Array:
        def convert_copy(partition: Partition, potentials: Outlet, currents: Inlet) -> None:
            convert(partition, Frame.of(potentials.copy(self._arena)), currents)

        return self.round_trip_in_place(source, convert_copy, sink, *reads)

    def round_trip_in_place(
        self,
        source: SplitSource,
        convert: Callable[[Partition, Outlet, Inlet], Any],
        sink: SplitSink,
        *reads: Prefetchable,
    ) -> Array:
        """A `round_trip` that does not copy the potentials.

        The currents overwrite them, so `convert` must read all of a partition's potentials before it writes a current.
        """
        coarse = self._coarse_potentials(source)
        halos = self._set_halos_aside(coarse)
        energies = self.tally()

        def visit(partition: LocalPartition) -> None:
            group = partition.group.loaded()
            places = partition.places()
            work = source.read(partition.index)
            self._take_tail(partition, coarse, work)
            self._substitution.backward(group, _split_values(partition, work), work)
            convert(partition, Outlet(work, places, len(work), halos.read(partition.index)), Inlet(work, places))
            self._substitution.forward(group, work, _split_values(partition, work), energies)
            self._give_tail(partition, work, coarse)
            sink.write(partition.index, work)

        self._sweep(visit, source, halos, *reads)
        return self._later_rounds_forward(coarse, sink, energies)

    def prefetch(self, index: int) -> None:
        partition = self._operators.local[index]
        partition.group.prefetch()
        partition.stored.places.prefetch()
        partition.stored.links.prefetch()

    def _sweep(self, visit: Callable[[LocalPartition], None], *reads: Prefetchable) -> None:
        self._operators.sweep_over(self._operators.own_local, visit, [self, *reads], self._operators.threads)

    def _coarse_potentials(self, source: SplitSource) -> Array:
        """Substitute backwards through the later rounds, and return a coarse array with the potentials."""
        coarse = self._rims.allocate(self._substitution.width, self._substitution.dtype)
        self._operators.later.backward(self._substitution, source, coarse)
        self._rims.fetch_halos(coarse)
        return coarse

    def _take_halo(self, partition: LocalPartition, coarse: Array, halo: Array) -> None:
        blocks.move(coarse, self._rims.halo(partition), halo, NO_INDEX, len(halo), lanes_of(halo))

    def _set_halos_aside(self, coarse: Array) -> Vector:
        """Copy each halo's potentials, since a round trip overwrites them in the `coarse` array with currents."""
        halos = self._halos
        if halos is None:
            lengths = self._operators.lengths(lambda partition: partition.halo)
            halos = self._halos = Vector(self._arena, lengths, coarse.shape[1], coarse.dtype, self._resident_halos)

        def copy(partition: LocalPartition) -> None:
            rows = halos.blank(partition.index)
            self._take_halo(partition, coarse, rows)
            halos.write(partition.index, rows)

        for_each(copy, self._operators.own_local, 1 if halos.whole is not None else self._operators.threads)
        return halos

    def _take_tail(self, partition: LocalPartition, coarse: Array, work: Array) -> None:
        tail = work[partition.group.count :]
        blocks.move(coarse, self._rims.tail(partition), tail, NO_INDEX, len(tail), lanes_of(tail))

    def _give_tail(self, partition: LocalPartition, work: Array, coarse: Array) -> None:
        tail = work[partition.group.count :]
        blocks.move(tail, NO_INDEX, coarse, self._rims.tail(partition), len(tail), lanes_of(tail))


def _split_values(partition: LocalPartition, segment: Array) -> SegmentInPlace:
    """The split values in a partition's segment. They are its first rows, and the tail follows them."""
    return SegmentInPlace(segment[: partition.group.count])


class WideFactor(SplitFactor):
    """A chain without a local first round. All its vertices are coarse, and the partitions only hold the matrix."""

    def forward(self, supply: Supply, sink: SplitSink, *reads: Prefetchable) -> Array:
        coarse = self._operators.rims.allocate(self._substitution.current_width, self._substitution.dtype)
        energies = self.tally()
        self._operators.sweep(lambda partition: supply(partition, self._inlet(partition, coarse)), *reads)
        return self._later_rounds_forward(coarse, sink, energies)

    def backward(self, source: SplitSource, use: Use, *reads: Prefetchable) -> None:
        coarse = self._operators.rims.allocate(self._substitution.width, self._substitution.dtype)
        self._operators.later.backward(self._substitution, source, coarse)

        def visit(partition: Partition) -> None:
            positions = self._operators.factor.coarse_positions(partition.span)
            use(partition, Outlet(coarse, positions, partition.count, halo=coarse[:0]))

        self._operators.light_sweep(visit, *reads)

    def round_trip(self, source: SplitSource, convert: Convert, sink: SplitSink, *reads: Prefetchable) -> Array:
        shape = self._operators.graph.vertices, self._substitution.width
        potentials = self._arena.allocate(shape, self._substitution.dtype)
        self.backward(source, lambda partition, outlet: outlet.copy_to(potentials[partition.span]))

        def supply(partition: Partition, currents: Inlet) -> None:
            convert(partition, Frame(potentials, partition.span), currents)

        return self.forward(supply, sink, *reads)

    def _inlet(self, partition: Partition, coarse: Array) -> Inlet:
        return Inlet(coarse, self._operators.factor.coarse_positions(partition.span))


class DiagonalFactor(WideFactor):
    """A diagonal chain, for which F is the square root of L's diagonal.

    Each partition's rows make one segment of split values.
    """

    def __init__(self, operators: Operators, substitution: Substitution, resident: float) -> None:
        super().__init__(operators, substitution)
        self._inverse_roots = Vector(self._arena, self.lengths, 1, substitution.dtype, resident)
        operators.light_sweep(self._find_inverse_roots)

    def forward(self, supply: Supply, sink: SplitSink, *reads: Prefetchable) -> Array:
        energies = self.tally()

        def visit(partition: Partition) -> None:
            index = partition.index
            rows = sink.blank(index)
            supply(partition, Inlet(rows))
            blocks.scale_rows_and_square(
                self._inverse_roots.read(index)[:, 0], rows, energies.of(index), lanes_of(rows)
            )
            sink.write(index, rows)

        self._operators.sweep(visit, self._inverse_roots, *reads)
        return energies.total()[0]

    def backward(self, source: SplitSource, use: Use, *reads: Prefetchable) -> None:
        def visit(partition: Partition) -> None:
            rows = source.read(partition.index)
            blocks.scale_rows(self._inverse_roots.read(partition.index)[:, 0], rows, rows, lanes_of(rows))
            use(partition, Outlet(rows, NO_INDEX, len(rows), halo=rows[:0]))

        self._operators.light_sweep(visit, source, self._inverse_roots, *reads)

    def _find_inverse_roots(self, partition: Partition) -> None:
        pivot = self._operators.rounds[0][partition.index].pivots.read("pivot")
        roots = np.sqrt(pivot, out=self._arena.allocate(len(pivot), np.float64))
        rows = self._inverse_roots.blank(partition.index)
        np.divide(1, roots, out=rows[:, 0])
        self._inverse_roots.write(partition.index, rows)


def split_factor(operators: Operators, substitution: Substitution, resident: float) -> SplitFactor:
    """Make the `SplitFactor` that suits the operators' chain.

    It keeps the fraction `resident` of its own vectors in memory.
    """
    if operators.local:
        return LocalFactor(operators, substitution, resident)
    is_diagonal = not operators.factor.exact and operators.factor.order is None
    # Currents that are sums of two numbers need the general kernels.
    if is_diagonal and substitution.current_width == substitution.width:
        return DiagonalFactor(operators, substitution, resident)
    return WideFactor(operators, substitution)
