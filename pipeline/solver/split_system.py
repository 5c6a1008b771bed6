"""The vectors of split conjugate gradients, and the passes over them. `split_cg.py` has the method.

x and b are float64, and have a segment for each partition. y, p, t and d are split values, packed in 16 bits, with a
segment for each piece of the factor. The factor drives a pass: it reads one segment of split values just before it
substitutes backwards, and hands one over just after it has substituted forwards. The vector updates happen at those two
moments, while the segment is in memory anyway.

Every second pass is *light*: it moves only y and t. Since p = y + β p, it finds t = A p as A y + β t, and it puts off
the changes to p and d until the next pass. It has no p for the inner products either, but y does as well: the two
differ by a multiple of the last direction, to which both y and t are orthogonal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..operators.layout import Residence
from ..operators.matrix import Frame, Inlet, Outlet, ReducedMatrix
from ..operators.partitions import Partition
from ..operators.sides import Sides
from ..operators.split_factor import LocalFactor, SplitFactor
from ..operators.vectors import Prefetchable, Vector
from ..runtime.team import Tally
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, packing, products, split_cg_steps
from .checkpoints import Checkpoints
from .cycles import TrueResidual


class InnerProducts(NamedTuple):
    """What one iteration's pass finds, for each column. `p_y` is ⟨p, y⟩, and so on.

    In a light pass, y stands in for p.
    """

    p_y: Array
    p_t: Array
    y_y: Array
    y_t: Array
    t_t: Array
    # The largest magnitude of the potentials F⁻ᵀ p.
    potential_peak: Array
    # ‖c‖² / ‖F⁻¹ c‖² for the currents c = L F⁻ᵀ p. It serves to estimate a residual's norm from its energy.
    squares_per_energy: Array


class _Step(NamedTuple):
    """A pending step: its α, the β of the direction after it, and a mask of the columns that take it."""

    alpha: Array
    beta: Array
    moving: Array


class _Source(NamedTuple):
    """Split values for the factor, which `fill(index, values)` computes from the segments of some `vectors`."""

    factor: SplitFactor
    fill: Callable[[int, Array], None]
    vectors: Sequence[Prefetchable]

    def read(self, index: int) -> Array:
        segment = self.factor.blank(index)
        self.fill(index, segment[: self.factor.lengths[index]])
        return segment

    def prefetch(self, index: int) -> None:
        for vector in self.vectors:
            vector.prefetch(index)


class _Sink(NamedTuple):
    """Hands the factor's split values to `take(index, values)`."""

    factor: SplitFactor
    take: Callable[[int, Array], None]

    def blank(self, index: int) -> Array:
        return self.factor.blank(index)

    def write(self, index: int, rows: Array) -> None:
        self.take(index, rows[: self.factor.lengths[index]])


class SplitSystem:
    """The vectors of split conjugate gradients on L x = b, and the passes over them. The `factor` provides F."""

    def __init__(self, matrix: ReducedMatrix, factor: SplitFactor, b: Sides, x: Vector, resident: Residence) -> None:
        packed_lengths = [packing.packed_length(length) for length in factor.lengths]
        self.width = b.width
        self.x = x
        self.y, self.p, self.t, self.d = (
            Vector(matrix.operators.arena, packed_lengths, b.width, np.int16, resident.iteration) for _ in range(4)
        )
        self._matrix = matrix
        self._factor = factor
        self._b = b
        self._operators = matrix.operators
        self._lanes = (0,) * b.width
        # What the last pass, if it was a light one, has not done to p and d.
        self._put_off: _Step | None = None

    def iterate(self, alpha: Array, beta: Array, moving: Array) -> InnerProducts:
        """One pass: d += α p and y −= α t for the step that waits, then p = y + β p, and t = F⁻¹ L F⁻ᵀ p.

        A light pass leaves its changes of p and d to the next. Columns that are not `moving` take no step, and their t
        means nothing afterwards. In a cycle's first pass no step waits, and α is all zero.
        """
        step = _Step(_as_row(alpha), _as_row(beta), _as_row(moving))
        if alpha.any() and self._put_off is None:
            self._put_off = step
            return self._light_pass(step)
        found = self._full_pass(step)
        self._put_off = None
        return found

    def reliable_update(self, alpha: Array, moving: Array, checkpoints: Checkpoints) -> TrueResidual:
        """x += F⁻ᵀ (d + α p) in the `moving` columns, d = 0, and y = F⁻¹ (b − L x). The checkpoints get x and p."""
        alpha = _as_row(alpha)
        moving = moving.astype(np.float64)[None]
        norms = self._operators.tally(self.width, rows=2)
        put_off = self._put_off
        self._put_off = None

        def whole_change(index: int, change: Array) -> None:
            p = self.p.read(index)
            d = self.d.read(index)
            if put_off:
                split_cg_steps.catch_up(*put_off, self.y.read(index), p, d, change, self._lanes)
            checkpoints.write("p", self.p, index, p)
            split_cg_steps.last_step(alpha, p, d, change, self._lanes)

        def add_to_x(partition: Partition, change: Outlet) -> Array:
            x = self.x.read(partition.index)
            for span, (rows, places) in change.stretches():
                blocks.add_taken(moving, rows, places, x[span], self._lanes)
            checkpoints.write("x", self.x, partition.index, x)
            return x

        def add_and_measure(partition: Partition, change: Outlet, residual: Inlet) -> None:
            x = Frame.of(add_to_x(partition, change))
            self._matrix.residual(partition, x, self._b.rows(partition), residual, norms.of(partition.index))

        changes = _Source(self._factor, whole_change, [self.d, self.p, self.y] if put_off else [self.d, self.p])
        if isinstance(self._factor, LocalFactor):
            sink = _Sink(self._factor, self._pack_residual)
            energy = self._factor.round_trip_in_place(changes, add_and_measure, sink, self.x, self._matrix, self._b)
            self.d.clear()
            return _true_residual(norms, energy)
        # Without halos, all of x must be new before any row's residual can be found.
        self._factor.backward(changes, add_to_x, self.x)
        self.d.clear()
        return self.true_residual()

    def true_residual(self) -> TrueResidual:
        """y = F⁻¹ (b − L x)."""
        norms = self._operators.tally(self.width, rows=2)
        frame_of = self._matrix.frames(self.x)

        def measure(partition: Partition, residual: Inlet) -> None:
            self._matrix.residual(
                partition, frame_of(partition), self._b.rows(partition), residual, norms.of(partition.index)
            )

        energy = self._factor.forward(measure, _Sink(self._factor, self._pack_residual), self.x, self._matrix, self._b)
        return _true_residual(norms, energy)

    def residual_of_zero(self) -> TrueResidual:
        """y = F⁻¹ b."""
        norms = self._operators.tally(self.width, rows=2)

        def copy(partition: Partition, residual: Inlet) -> None:
            products.residual_of_zero(self._b.rows(partition), *residual, norms.of(partition.index), self._lanes)

        energy = self._factor.forward(copy, _Sink(self._factor, self._pack_residual), self._b)
        return _true_residual(norms, energy)

    def correction_peaks(self) -> Array:
        """The largest entry of each column of F⁻ᵀ y. After a true residual that is W r, which is about x's error."""
        peaks = self._operators.tally(self.width)

        def measure(partition: Partition, correction: Outlet) -> None:
            blocks.raise_peaks(correction.copy(self._operators.arena), peaks.of(partition.index), self._lanes)

        self._factor.backward(_Source(self._factor, self._unpack_residual, [self.y]), measure)
        return peaks.largest()[0]

    def _full_pass(self, step: _Step) -> InnerProducts:
        """A pass that brings p and d up to date, and then computes t = A p.

        It is either a cycle's first pass, in which no step waits, or follows a light pass.
        """
        put_off = self._put_off
        # The segments of p and y whose t is about to come, so that they need not be read again.
        at_hand: dict[int, tuple[Array, Array]] = {}

        def next_direction(index: int, direction: Array) -> None:
            y = self.y.read(index)
            p = self.p.read(index)
            if put_off:
                d = self.d.read(index)
                split_cg_steps.catch_up(*put_off, y, p, d, direction, self._lanes)
                split_cg_steps.step_and_turn(*step, y, p, self.t.read(index), d, direction, self._lanes)
                self.d.write(index, d)
                self.y.write(index, y)
            else:
                split_cg_steps.turn(step.beta, step.moving, y, p, direction, self._lanes)
            self.p.write(index, p)
            if self._factor.returns_at_once(index):
                at_hand[index] = p, y

        def take_image(index: int, image: Array, sums: Array) -> None:
            p, y = at_hand.pop(index) if index in at_hand else (self.p.read(index), self.y.read(index))
            t = self.t.blank(index)
            split_cg_steps.keep_image(image, p, y, t, sums, self._lanes)
            self.t.write(index, t)

        reads = [self.y, self.p, self.t, self.d] if put_off else [self.y, self.p]
        return self._multiply(_Source(self._factor, next_direction, reads), take_image)

    def _light_pass(self, step: _Step) -> InnerProducts:
        """y −= α t, and then t = A y + β t."""
        at_hand: dict[int, tuple[Array, Array]] = {}

        def next_residual(index: int, residual: Array) -> None:
            y = self.y.read(index)
            t = self.t.read(index)
            split_cg_steps.step_residual(step.alpha, step.moving, y, t, residual, self._lanes)
            self.y.write(index, y)
            if self._factor.returns_at_once(index):
                at_hand[index] = y, t

        def take_image(index: int, image: Array, sums: Array) -> None:
            y, t = at_hand.pop(index) if index in at_hand else (self.y.read(index), self.t.read(index))
            split_cg_steps.extend_image(image, step.beta, y, t, sums, self._lanes)
            self.t.write(index, t)

        return self._multiply(_Source(self._factor, next_residual, [self.y, self.t]), take_image)

    def _multiply(self, source: _Source, take: Callable[[int, Array, Array], None]) -> InnerProducts:
        """Multiply the `source` by A = F⁻¹ L F⁻ᵀ, and return the inner products of the pass.

        `take` gets each segment's index, its part of the product, and the array for its part of those inner products.
        """
        norms = self._operators.tally(self.width, rows=2)
        sums = self._factor.tally(rows=5)

        def multiply_rows(partition: Partition, potentials: Frame, currents: Inlet) -> None:
            self._matrix.multiply_roughly(partition, potentials, currents, norms.of(partition.index))

        sink = _Sink(self._factor, lambda index, image: take(index, image, sums.of(index)))
        energy = self._factor.round_trip(source, multiply_rows, sink, self._matrix)
        inner = sums.total()
        totals, largest = norms.total_and_largest()
        return InnerProducts(
            p_y=inner[split_cg_steps.P_Y],
            p_t=inner[split_cg_steps.P_T],
            y_y=inner[split_cg_steps.Y_Y],
            y_t=inner[split_cg_steps.Y_T],
            t_t=inner[split_cg_steps.T_T],
            potential_peak=largest[products.PEAK],
            squares_per_energy=totals[products.SQUARES] / energy,
        )

    def _pack_residual(self, index: int, values: Array) -> None:
        y = self.y.blank(index)
        packing.pack(values, y, self._lanes)
        self.y.write(index, y)

    def _unpack_residual(self, index: int, values: Array) -> None:
        packing.unpack(self.y.read(index), values, self._lanes)


def _as_row(values: Array) -> Array:
    """Turn a value for each column into one row of float32, which is how the kernels take it."""
    return values.astype(np.float32)[None]


def _true_residual(norms: Tally, energy: Array) -> TrueResidual:
    totals, largest = norms.total_and_largest()
    return TrueResidual(np.sqrt(totals[products.SQUARES]), energy, largest[products.PEAK])
