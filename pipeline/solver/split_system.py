"""The vectors of split conjugate gradients, and the passes over them. `split_cg.py` has the method.

x and b are float64, and have a segment for each partition. y, p, t and d are split values, with a segment for each
piece of the factor. The factor drives a pass: it reads one segment of split values just before it substitutes
backwards, and hands one over just after it has substituted forwards. The vector updates happen at those two moments,
while the segment is in memory anyway.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..operators.layout import Residence
from ..operators.matrix import Frame, Inlet, Outlet, ReducedMatrix
from ..operators.partitions import Partition
from ..operators.precision import Precision
from ..operators.sides import Sides
from ..operators.split_factor import LocalFactor, SplitFactor
from ..operators.vectors import Prefetchable
from ..runtime.team import Tally
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, products, split_cg_steps
from .checkpoints import Checkpoints
from .cycles import TrueResidual


class InnerProducts(NamedTuple):
    """What one iteration's pass finds, for each column."""

    p_y: Array
    p_t: Array
    y_y: Array
    y_t: Array
    t_t: Array
    # Halfway through the product: the largest of the potentials F⁻ᵀ p, and the squared norm of their currents.
    potential_peak: Array
    current_squares: Array


class _Computed(NamedTuple):
    """Split values that `read` computes, from the segments of some vectors."""

    read: Callable[[int], Array]
    vectors: Sequence[Prefetchable]

    def prefetch(self, index: int) -> None:
        for vector in self.vectors:
            vector.prefetch(index)


class _Receiver(NamedTuple):
    """A sink for split values, made of its two functions."""

    blank: Callable[[int], Array]
    write: Callable[[int, Array], None]


class SplitSystem:
    """L x = b for a `matrix` and a `factor` that approximates it, with the vectors of an iteration on F⁻¹ L F⁻ᵀ."""

    def __init__(
        self, matrix: ReducedMatrix, factor: SplitFactor, b: Sides, precision: Precision, resident: Residence
    ) -> None:
        self.width = b.width
        self.rounding = precision.rounding
        self.x = matrix.potentials(b.width, resident.solution)
        self.y, self.p, self.t, self.d = (
            precision.split_vector(matrix.operators.arena, factor.lengths, b.width, resident.iteration)
            for _ in range(4)
        )
        self._matrix = matrix
        self._factor = factor
        self._b = b
        self._operators = matrix.operators
        self._dtype = precision.dtype
        self._lanes = (0,) * b.width

    def iterate(self, alpha: Array, beta: Array, moving: Array) -> InnerProducts:
        """One pass: d += α p and y −= α t for the step that waits, then p = y + β p, and t = F⁻¹ L F⁻ᵀ p.

        Columns that are not `moving` stay as they are. In a cycle's first pass no step waits, and α is all zero.
        """
        y, p, t, d = self.y, self.p, self.t, self.d
        step_waits = bool(alpha.any())
        alpha, beta, moving = (self._row(values) for values in (alpha, beta, moving))
        norms = self._operators.tally(self.width, rows=2)
        sums = self._factor.tally(rows=4)

        def next_direction(index: int) -> Array:
            residual = y.read(index)
            direction = p.read(index)
            if step_waits:
                change = d.read(index)
                split_cg_steps.step_and_turn(
                    alpha, beta, moving, residual, direction, t.read(index), change, self._lanes
                )
                d.write(index, change)
                y.write(index, residual)
            else:
                split_cg_steps.turn_direction(beta, moving, residual, direction, self._lanes)
            p.write(index, direction)
            return direction

        def multiply(partition: Partition, potentials: Frame, currents: Inlet) -> None:
            self._matrix.multiply_roughly(partition, potentials, currents, norms.of(partition.index))

        def take_image(index: int, image: Array) -> None:
            t.write(index, image)
            split_cg_steps.inner_products(p.read(index), y.read(index), image, sums.of(index), self._lanes)

        directions = _Computed(next_direction, [y, p, t, d] if step_waits else [y, p])
        t_t = self._factor.round_trip(directions, multiply, _Receiver(t.blank, take_image), self._matrix)
        totals, largest = norms.total_and_largest()
        p_y, p_t, y_y, y_t = sums.total()
        return InnerProducts(p_y, p_t, y_y, y_t, t_t, largest[products.PEAK], totals[products.SQUARES])

    def reliable_update(self, alpha: Array, moving: Array, checkpoints: Checkpoints) -> TrueResidual:
        """x += F⁻ᵀ (d + α p) in the `moving` columns, d = 0, and y = F⁻¹ (b − L x). The checkpoints get x and p."""
        alpha = self._row(alpha)
        moving = moving.astype(np.float64)[None]
        norms = self._operators.tally(self.width, rows=2)

        def whole_change(index: int) -> Array:
            change = self.d.read(index)
            blocks.add_multiple(change, alpha, self.p.read(index), change, self._lanes)
            checkpoints.keep_direction(self.p, index)
            return change

        def add_to_x(partition: Partition, change: Outlet) -> Array:
            x = self.x.read(partition.index)
            for span, (rows, places) in change.stretches():
                blocks.add_taken(moving, rows, places, x[span], self._lanes)
            checkpoints.write_solution(self.x, partition.index, x)
            return x

        def add_and_measure(partition: Partition, change: Outlet, residual: Inlet) -> None:
            x = Frame.of(add_to_x(partition, change))
            self._matrix.residual(partition, x, self._b.rows(partition), residual, norms.of(partition.index))

        changes = _Computed(whole_change, [self.d, self.p])
        if isinstance(self._factor, LocalFactor):
            energy = self._factor.round_trip_in_place(changes, add_and_measure, self.y, self.x, self._matrix, self._b)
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

        energy = self._factor.forward(measure, self.y, self.x, self._matrix, self._b)
        return _true_residual(norms, energy)

    def residual_of_zero(self) -> TrueResidual:
        """y = F⁻¹ b."""
        norms = self._operators.tally(self.width, rows=2)

        def copy(partition: Partition, residual: Inlet) -> None:
            products.residual_of_zero(self._b.rows(partition), *residual, norms.of(partition.index), self._lanes)

        energy = self._factor.forward(copy, self.y, self._b)
        return _true_residual(norms, energy)

    def correction_peaks(self) -> Array:
        """The largest entry of each column of F⁻ᵀ y. After a true residual that is W r, which is about x's error."""
        peaks = self._operators.tally(self.width)

        def measure(partition: Partition, correction: Outlet) -> None:
            blocks.raise_peaks(correction.copy(self._operators.arena), peaks.of(partition.index), self._lanes)

        self._factor.backward(self.y, measure)
        return peaks.largest()[0]

    def _row(self, values: Array) -> Array:
        """A value for each column, as kernels take it."""
        return values.astype(self._dtype)[None]


def _true_residual(norms: Tally, energy: Array) -> TrueResidual:
    totals, largest = norms.total_and_largest()
    return TrueResidual(np.sqrt(totals[products.SQUARES]), energy, largest[products.PEAK])
