"""The vectors of conjugate gradients, and the passes over them. `cg.py` has the method, and names the vectors.

x and b are float64, and have a segment for each partition. y, p, t and d are split values, with a segment for each
piece of the factor. The factor drives a pass: it reads one segment of split values just before it substitutes
backwards, and hands one over just after it has substituted forwards. The vector updates happen at those two moments,
while the segment is in memory anyway.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..operators.layout import Residence
from ..operators.matrix import Frame, Inlet, ReducedMatrix
from ..operators.partitions import Partition
from ..operators.precision import Precision
from ..operators.preconditioner import SummingSink
from ..operators.sides import Sides
from ..operators.split_factor import SplitFactor
from ..operators.vectors import Prefetchable
from ..runtime.team import Tally
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, cg_steps, products
from .checkpoints import Checkpoints
from .stopping import TrueResidual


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


class _Measures(NamedTuple):
    """What a pass adds up while it sets y from the true residual: the matrix's `norms`, and the `energies` of y."""

    norms: Tally
    energies: Tally
    sink: SummingSink

    def result(self) -> TrueResidual:
        totals, largest = self.norms.total_and_largest()
        return TrueResidual(np.sqrt(totals[products.SQUARES]), self.energies.total()[0], largest[products.PEAK])


class SplitSystem:
    """L x = b for a `matrix` and a `factor` that approximates it, with the vectors of an iteration on F⁻¹ L F⁻ᵀ."""

    def __init__(
        self, matrix: ReducedMatrix, factor: SplitFactor, b: Sides, precision: Precision, resident: Residence
    ) -> None:
        self.width = b.width
        self.x = matrix.potentials(b.width, resident.solution)
        self.y, self.p, self.t, self.d = (
            precision.vector(matrix.operators.arena, factor.lengths, b.width, resident.iteration) for _ in range(4)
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
        sums = self._segment_tally(rows=5)

        def next_direction(index: int) -> Array:
            residual = y.read(index)
            direction = p.read(index)
            if step_waits:
                change = d.read(index)
                cg_steps.take_step(alpha, moving, direction, t.read(index), change, residual, self._lanes)
                d.write(index, change)
                y.write(index, residual)
            cg_steps.turn_direction(beta, moving, residual, direction, self._lanes)
            p.write(index, direction)
            return direction

        def multiply(partition: Partition, potentials: Frame, currents: Inlet) -> None:
            self._matrix.multiply(partition, potentials, currents, norms.of(partition.index))

        def take_image(index: int, image: Array) -> None:
            t.write(index, image)
            cg_steps.inner_products(p.read(index), y.read(index), image, sums.of(index), self._lanes)

        directions = _Computed(next_direction, [y, p, t, d] if step_waits else [y, p])
        self._factor.round_trip(directions, multiply, _Receiver(t.blank, take_image), self._matrix)
        totals, largest = norms.total_and_largest()
        p_y, p_t, y_y, y_t, t_t = sums.total()
        return InnerProducts(p_y, p_t, y_y, y_t, t_t, largest[products.PEAK], totals[products.SQUARES])

    def reliable_update(self, alpha: Array, moving: Array, checkpoints: Checkpoints) -> TrueResidual:
        """x += F⁻ᵀ (d + α p) in the `moving` columns, d = 0, and y = F⁻¹ (b − L x). The checkpoints get the new x."""
        alpha = self._row(alpha)
        moving = moving.astype(np.float64)[None]
        measures = self._measures()

        def whole_change(index: int) -> Array:
            change = self.d.read(index)
            blocks.add_multiple(change, alpha, self.p.read(index), change, self._lanes)
            return change

        def add_to_x(partition: Partition, change: Frame) -> Array:
            x = self.x.read(partition.index)
            blocks.add_multiple(x, moving, change.segment, x, self._lanes)
            checkpoints.write_solution(self.x, partition.index, x)
            return x

        def add_and_measure(partition: Partition, change: Frame, residual: Inlet) -> None:
            x = Frame.of(add_to_x(partition, change))
            self._matrix.residual(partition, x, self._b.rows(partition), residual, measures.norms.of(partition.index))

        changes = _Computed(whole_change, [self.d, self.p])
        if self._operators.local:
            self._factor.round_trip(changes, add_and_measure, measures.sink, self.x, self._matrix, self._b)
            self.d.clear()
            return measures.result()
        # Without halos, all of x must be new before any row's residual can be found.
        self._factor.backward(changes, add_to_x, self.x)
        self.d.clear()
        return self.true_residual()

    def true_residual(self) -> TrueResidual:
        """y = F⁻¹ (b − L x)."""
        measures = self._measures()
        frame_of = self._matrix.frames(self.x)

        def measure(partition: Partition, residual: Inlet) -> None:
            norms = measures.norms.of(partition.index)
            self._matrix.residual(partition, frame_of(partition), self._b.rows(partition), residual, norms)

        self._factor.forward(measure, measures.sink, self.x, self._matrix, self._b)
        return measures.result()

    def residual_of_zero(self) -> TrueResidual:
        """y = F⁻¹ b."""
        measures = self._measures()

        def copy(partition: Partition, residual: Inlet) -> None:
            norms = measures.norms.of(partition.index)
            products.residual_of_zero(self._b.rows(partition), *residual, norms, self._lanes)

        self._factor.forward(copy, measures.sink, self._b)
        return measures.result()

    def correction_peaks(self) -> Array:
        """The largest entry of each column of F⁻ᵀ y. After a true residual that is W r, which is about x's error."""
        peaks = self._operators.tally(self.width)

        def measure(partition: Partition, correction: Frame) -> None:
            blocks.raise_peaks(correction.segment, peaks.of(partition.index), self._lanes)

        self._factor.backward(self.y, measure)
        return peaks.largest()[0]

    def _measures(self) -> _Measures:
        energies = self._segment_tally(rows=1)
        return _Measures(self._operators.tally(self.width, rows=2), energies, SummingSink(self.y, energies))

    def _segment_tally(self, rows: int) -> Tally:
        return Tally(self._operators.team, len(self._factor.lengths), rows, self.width)

    def _row(self, values: Array) -> Array:
        """A value for each column, as kernels take it."""
        return values.astype(self._dtype)[None]
