"""The solutions of a block, and the passes that move and measure them between runs."""

from typing import NamedTuple

import numpy as np

from ..columns.loading import LoadedSides
from ..operators.components import Components, Masses
from ..operators.matrix import Frame, Inlet, Matrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, products
from ..stages.vectors.lanes import lanes_of

# This many rows of a block make a temporary of 2 MB.
_FEW_ROWS = 1 << 14


class Bounds(NamedTuple):
    """For each column, the range that the maximum principle allows, in the users' units."""

    low: Array
    high: Array


class Solution:
    """The potentials `x` for the right-hand sides `b`. Each method changes only the `columns` that it is given."""

    def __init__(self, operators: Operators, b: LoadedSides, x: Vector) -> None:
        self.x = x
        self.b = b
        self.matrix = Matrix(operators)
        self.components = Components(operators)
        self._operators = operators

    def add(self, change: Vector, columns: Array) -> None:
        factors = columns.astype(np.float64)
        self._operators.light_sweep(
            lambda partition: self.x.add_multiple(partition.index, factors, change), self.x, change
        )

    def reset(self, columns: Array) -> None:
        """Set x to zero in the `columns`."""

        def clear(partition: Partition) -> None:
            rows = self.x.read(partition.index)
            rows[:, columns] = 0
            self.x.write(partition.index, rows)

        self._operators.light_sweep(clear, self.x)

    def peaks(self) -> Array:
        """Each column's largest magnitude."""
        peaks = self._operators.tally(self.x.width)

        def measure(partition: Partition) -> None:
            rows = self.x.read(partition.index)
            blocks.raise_peaks(rows, peaks.of(partition.index), lanes_of(rows))

        self._operators.light_sweep(measure, self.x)
        return peaks.largest()[0]

    def clip(self, bounds: Bounds, columns: Array) -> Array:
        """Clip x to its `bounds`, and return each column's largest change.

        A 0 at a fixed vertex or on a floating component stays, even if it is out of bounds.
        """
        count = self.b.columns
        low, high = (np.ldexp(bound, -self.b.to_users()[:count]) for bound in bounds)
        moves = self._operators.tally(self.x.width)

        def clip_rows(partition: Partition) -> None:
            segment = self.x.read(partition.index)
            start = partition.matrix_arrays.read("start")
            is_unknown = (self.components.share[partition.component()] == 0) & (start[1:] > start[:-1])
            moved = moves.of(partition.index)[0, :count]
            for span in slices(partition.count, _FEW_ROWS):
                x = segment[span, :count]
                may_move = (is_unknown[span, None] | (x != 0)) & columns[:count]
                clipped = np.where(may_move, x.clip(low, high), x)
                np.maximum(moved, np.abs(clipped - x).max(axis=0), out=moved)
                x[:] = clipped
            self.x.write(partition.index, segment)

        self._operators.sweep(clip_rows, self.x)
        moved = moves.largest()[0]
        if moved.any():
            self.matrix.copy_to_halos(self.x)
        return moved

    def centre(self, columns: Array, masses: Masses | None) -> None:
        """Give x the mean 0 on each floating component."""
        self.components.centre(self.x, columns, masses)

    def residual_norm(self, r: Vector | None = None) -> Array:
        """‖b − L x‖₂. The residual itself is kept only if there is a vector `r` for it."""
        residual = _ResidualPass(self, r)
        frame_of = self.matrix.frames(self.x)
        reads = self.x, self.matrix, self.b
        self._operators.sweep(lambda partition: residual.measure(partition, frame_of(partition)), *reads)
        return residual.norm()

    def centre_and_measure(self, columns: Array, masses: Masses | None, r: Vector | None = None) -> Array:
        """Do `centre` and then `residual_norm`, in a way that saves one pass over x where partitions have halos."""
        residual = _ResidualPass(self, r)
        means = self.components.means(self.x, columns, masses)

        def subtract_means(partition: Partition) -> Array:
            return self.components.subtract(means, self.x, partition)

        self.matrix.change_and_use(self.x, subtract_means, residual.measure, self.b)
        return residual.norm()


class _ResidualPass:
    """Computes b − L x a partition at a time, and sums its squares. The residual is kept in `r`, if that is given."""

    def __init__(self, solution: Solution, r: Vector | None) -> None:
        self._matrix = solution.matrix
        self._b = solution.b
        self._r = r
        self._norms = solution.matrix.operators.tally(solution.x.width, rows=2)

    def measure(self, partition: Partition, x: Frame) -> None:
        index = partition.index
        if self._r is None:
            # Only the norm is wanted, so all rows are written to one spare row.
            nowhere = Inlet(
                np.empty((1, self._b.width)), self._matrix.operators.arena.zeros(partition.count, np.uint32)
            )
            self._matrix.residual(partition, x, self._b.rows(partition), nowhere, self._norms.of(index))
        else:
            rows = self._r.blank(index)
            self._matrix.residual(partition, x, self._b.rows(partition), Inlet(rows), self._norms.of(index))
            self._r.write(index, rows)

    def norm(self) -> Array:
        return np.sqrt(self._norms.total()[products.SQUARES])
