"""One run of an iteration: from right-hand sides to the x that solves them, as far as rounding lets it."""

from typing import NamedTuple

import numpy as np

from ..operators.exact_levels import ExactLevels
from ..operators.layout import BlockLayout
from ..operators.matrix import Matrix, ReducedMatrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.precision import FLOAT64, Precision
from ..operators.preconditioner import Preconditioner
from ..operators.sides import ReducedSides, Sides
from ..operators.split_factor import split_factor
from ..operators.substitution import JacobiSeries, Substitution
from ..operators.vectors import Vector
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks, products
from .cg import PreconditionedSystem, conjugate_gradients
from .checkpoints import Checkpoints
from .cycles import CycleStopping
from .history import History
from .richardson import richardson
from .split_cg import split_conjugate_gradients
from .split_system import SplitSystem
from .stopping import Run, Stopping, Targets


class RunSetup(NamedTuple):
    """How a run is made: with which operators, vectors and precision, and where its progress is noted."""

    operators: Operators
    layout: BlockLayout
    precision: Precision
    history: History
    checkpoints: Checkpoints = Checkpoints()

    def solve(self, b: Sides, targets: Targets) -> tuple[Vector, Run]:
        """Run an iteration on L x = b. Returns a new vector x, and what the run found.

        Only the columns in `targets.columns` are solved. The other columns of x are undefined.
        """
        if targets.goal.richardson:
            return self._richardson(b, targets)
        if not self.operators.has_exact_levels:
            x = self._reduced_vector(b.width)
            return x, self._conjugate_gradients(b, x, targets, np.zeros(b.width))
        exact_levels = ExactLevels(self.operators, self._substitution(b.width, np.float64))
        x = Matrix(self.operators).potentials(b.width, self.layout.resident.solution)
        exact_energy = self._reduce(exact_levels, b, x)
        if x.whole is None or self.precision.split:
            reduced_x = self._reduced_vector(b.width)
        else:
            # The textbook form reads its b only at the start, so its x can take the memory that holds b.
            reduced_x = x.lent(self.operators.lengths(lambda partition: partition.exact))
        run = self._conjugate_gradients(ReducedSides(x), reduced_x, targets, exact_energy)
        peak = self._extend(exact_levels, reduced_x, x)
        np.maximum(peak, targets.solution_peak, out=run.measures.solution_peak)
        return x, run

    def in_float64(self) -> "RunSetup":
        """The setup for a correcting run, which is in float64 and saves no checkpoints.

        Its vectors may be wider than the first run's, so that less of them fits in memory.
        """
        rows = sum(partition.count - partition.exact for partition in self.operators.own)
        layout = self.layout.widened(self.operators.arena, rows, self.precision)
        return self._replace(layout=layout, precision=FLOAT64, checkpoints=Checkpoints())

    def _reduced_vector(self, width: int) -> Vector:
        """A new x for the rows that exact levels leave."""
        return ReducedMatrix(self.operators).potentials(width, self.layout.resident.solution)

    def _conjugate_gradients(self, b: Sides, x: Vector, targets: Targets, exact_energy: Array) -> Run:
        """Solve into a new `x` on the rows that exact levels leave, with the form that the precision names."""
        resident = self.layout.resident
        factor = split_factor(self.operators, self._substitution(b.width, self.precision.dtype), resident.halos)
        matrix = ReducedMatrix(self.operators)
        if self.precision.split:
            split_system = SplitSystem(matrix, factor, b, x, resident)
            cycles = CycleStopping(self.operators, targets, self.history, exact_energy)
            split_conjugate_gradients(split_system, cycles, self.checkpoints)
            return cycles.result()
        system = PreconditionedSystem(matrix, factor, b, x, self.precision.dtype, resident)
        stopping = Stopping(self.operators, targets, self.precision, self.history, exact_energy)
        conjugate_gradients(system, stopping, self.checkpoints)
        return stopping.result()

    def _richardson(self, b: Sides, targets: Targets) -> tuple[Vector, Run]:
        resident = self.layout.resident
        matrix = Matrix(self.operators)
        x = matrix.potentials(b.width, resident.solution)
        z = matrix.potentials(b.width, resident.iteration)
        preconditioner = Preconditioner.plain(self.operators, b.width, resident.iteration)
        stopping = Stopping(self.operators, targets, FLOAT64, self.history, np.zeros(b.width))
        richardson(matrix, preconditioner, b, x, z, stopping, targets.goal.delta)
        return x, stopping.result()

    def _substitution(self, width: int, dtype: type) -> Substitution:
        return Substitution(self.operators, width, dtype, JacobiSeries.symmetric(self.operators.jacobi_steps))

    def _reduce(self, exact_levels: ExactLevels, b: Sides, x: Vector) -> Array:
        """Substitute b forwards through the exact levels, and return the energy of their split values.

        x serves as storage: its exact rows get those split values, and its other rows the right-hand sides of the
        reduced system.
        """
        energies = self.operators.tally(b.width)
        lanes = (0,) * b.width

        def reduce(partition: Partition) -> None:
            rows = x.blank(partition.index)
            rows[partition.count :] = 0
            products.residual_of_zero(b.rows(partition), rows, NO_INDEX, np.empty((2, b.width)), lanes)
            exact_levels.forward(partition, rows, rows[: partition.exact], energies)
            x.write(partition.index, rows)

        self.operators.sweep(reduce, b, exact_levels)
        return energies.total()[0]

    def _extend(self, exact_levels: ExactLevels, reduced_x: Vector, x: Vector) -> Array:
        """Substitute backwards through the exact levels, so that x becomes the solution on all rows.

        This uses `reduced_x`, and the split values that `_reduce` left in x. Returns each column's largest magnitude.
        """
        peaks = self.operators.tally(x.width)

        def extend(partition: Partition) -> None:
            split = x.read(partition.index, 0, partition.exact)
            rows = x.blank(partition.index)
            rows[partition.exact :] = reduced_x.read(partition.index)
            exact_levels.backward(partition, split, rows)
            blocks.raise_peaks(rows, peaks.of(partition.index), (0,) * x.width)
            x.write(partition.index, rows)

        self.operators.sweep(extend, reduced_x, exact_levels)
        return peaks.largest()[0]
