"""Judging a solution in arithmetic that loses no current.

A column comes here if its first run has missed the goal, as on a badly scaled problem, or if it began from a guess.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..operators.partitions import Partition
from ..operators.preconditioner import Preconditioner
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, conserving
from .solution import Solution

# What to do with a partition's correction W r, which is followed by that of its halo.
UseCorrection = Callable[[Partition, Array], None]


class Check(NamedTuple):
    """What a check has measured for each column of x. Here r is the true residual."""

    # ‖r‖₂, and the ‖r‖₂ that rounding x to float64 can leave.
    norm: Array
    floor: Array
    # rᵀWr and bᵀx, which are about the energies of x's error and of x.
    energy: Array
    work: Array
    # ‖W r‖∞ and ‖x‖∞.
    correction_peak: Array
    solution_peak: Array


class Checker:
    """Measures the residual and the error of a `solution`, in arithmetic that loses no current.

    Each measurement leaves the residual in `r`. The fraction `resident` of the checker's own vectors stays in memory.
    """

    def __init__(self, solution: Solution, r: Vector, resident: float) -> None:
        self._solution = solution
        self._operators = solution.matrix.operators
        self._width = r.width
        self._lanes = (0,) * r.width
        self._r = r
        self._noise = solution.matrix.currents(r.width, resident)
        self._preconditioner = Preconditioner.conserving(self._operators, r.width, resident)

    def check(self) -> Check:
        """Measure x, and raise the energy and the correction's peak by all that rounding can have hidden."""
        found = self.measure(lambda partition, correction: None)

        def supply_noise(partition: Partition, currents: Array) -> None:
            currents[:, : self._width] = self._noise.read(partition.index)
            currents[:, self._width :] = 0

        noise_energy = self._preconditioner.forward(supply_noise, self._noise)
        noise_peak = self._correction_peaks(lambda partition, correction: None)
        return found._replace(
            energy=(np.sqrt(found.energy) + np.sqrt(noise_energy)) ** 2,
            correction_peak=found.correction_peak + noise_peak,
        )

    def measure(self, use: UseCorrection) -> Check:
        """Measure x without allowing for rounding, and give each partition's correction W r to `use`."""
        solution = self._solution
        sums = self._operators.tally(self._width, rows=3)
        peaks = self._operators.tally(self._width)
        frame_of = solution.matrix.frames(solution.x)

        def supply_residual(partition: Partition, currents: Array) -> None:
            index = partition.index
            x = frame_of(partition)
            blocks.raise_peaks(x.segment, peaks.of(index), self._lanes)
            noise = self._noise.blank(index)
            sides = solution.b.rows(partition), solution.b.slack[None]
            matrix = solution.matrix.rows(partition)
            conserving.residual(*matrix, x.values, x.span.start, *sides, currents, noise, sums.of(index), self._lanes)
            self._noise.write(index, noise)
            rounded = self._r.blank(index)
            rounded[:] = currents[:, : self._width]
            self._r.write(index, rounded)

        energy = self._preconditioner.forward(supply_residual, solution.x, solution.matrix, solution.b)
        totals = sums.total()
        return Check(
            norm=np.sqrt(totals[conserving.SQUARES]),
            floor=np.sqrt(totals[conserving.FLOOR_SQUARES]),
            energy=energy,
            work=np.abs(totals[conserving.WORK]),
            solution_peak=peaks.largest()[0],
            correction_peak=self._correction_peaks(use),
        )

    def _correction_peaks(self, use: UseCorrection) -> Array:
        """Substitute backwards, give each partition's result to `use`, and return each column's largest magnitude."""
        peaks = self._operators.tally(self._width)

        def measure(partition: Partition, correction: Array) -> None:
            # NumPy's maximum keeps a NaN, which the kernels would ignore.
            extremes = correction.max(axis=0, initial=0), -correction.min(axis=0, initial=0)
            np.maximum(*extremes, out=peaks.of(partition.index)[0])
            use(partition, correction)

        self._preconditioner.backward(measure)
        return peaks.largest()[0]
