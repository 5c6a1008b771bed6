"""Chebyshev iteration in arithmetic that loses no current (Saad, Iterative Methods for Sparse Linear Systems, 12.3).

It is the last resort. It needs no inner products, which would see only the heaviest part of a graph, but an interval
that holds the spectrum of W L. That is a guess, so the iteration goes in cycles, and widens it after each that fails.
"""

from collections.abc import Callable

import numpy as np

from ..operators.partitions import Partition
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .checking import Check, Checker
from .history import History
from .solution import Solution

# A column is given up after this many cycles in a row that fail to halve the correction.
_ATTEMPTS = 3
# A cycle takes this many times √(high / low) steps, which should reduce the error by a factor of about 1000.
_CYCLE_LENGTH = 4
# A cycle ends at once if the correction has grown by this factor.
_DIVERGED = 100
# The iteration aims at this distance from the goal, because x is judged again afterwards with the noise added.
_MARGIN = 0.25
# This many rows of a block make a temporary of 2 MB.
_FEW_ROWS = 1 << 14


class _Recurrence:
    """The state of Chebyshev's recurrence for each column.

    The spectrum of W L is assumed to lie between `low` and `high`. `failures` counts the cycles in a row that have
    failed.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low = low
        self.high = high
        self.failures = np.zeros(len(low))
        self._age = np.zeros(len(low))
        self._rho = np.zeros(len(low))
        self._first_peak = np.zeros(len(low))

    def next_coefficients(self) -> tuple[Array, Array]:
        """Advance the recurrence. Returns the weights of the correction and of the last step in the next step."""
        centre = (self.high + self.low) / 2
        radius = (self.high - self.low) / 2
        is_first = self._age == 0
        previous = self._rho
        self._rho = np.where(is_first, radius / centre, 1 / (2 * centre / radius - previous))
        return np.where(is_first, 1 / centre, 2 * self._rho / radius), np.where(is_first, 0, self._rho * previous)

    def observe(self, peak: Array) -> None:
        """Note each column's largest entry of the correction, and end the cycles that are over.

        A column whose cycle has not halved that entry gets a wider interval.
        """
        self._first_peak = np.where(self._age == 0, peak, self._first_peak)
        self._age += 1
        ended = (peak > _DIVERGED * self._first_peak) | (self._age > _CYCLE_LENGTH * np.sqrt(self.high / self.low))
        failed = ended & ~(peak < self._first_peak / 2)
        # Eigenvalues above the interval make the correction grow, and those below it only stall.
        grew = peak > 2 * self._first_peak
        self.high = np.where(failed & grew, 3 * self.high, self.high)
        self.low = np.where(failed & ~grew, self.low / 4, self.low)
        self.failures[failed] += 1
        self.failures[ended & ~failed] = 0
        self._age[ended] = 0


class Chebyshev:
    """Improves a `solution` by Chebyshev iteration. The fraction `resident` of the vector of steps stays in memory."""

    def __init__(self, solution: Solution, checker: Checker, history: History, resident: float) -> None:
        self._solution = solution
        self._checker = checker
        self._history = history
        self._step = solution.matrix.potentials(solution.x.width, resident)

    def run(self, columns: Array, low: Array, high: Array, distance: Callable[[Check], Array], maxiter: int) -> None:
        """Iterate on some columns until their `distance` from the goal is well under 1, or they stop improving."""
        recurrence = _Recurrence(low, high)
        iterating = columns
        while iterating.any():
            check = self._prepare_step(*recurrence.next_coefficients())
            recurrence.observe(check.correction_peak)
            is_finite = np.isfinite(check.correction_peak + check.norm)
            may_go_on = (recurrence.failures < _ATTEMPTS) & (self._history.iterations < maxiter)
            # The error rises and falls on its way down, so a column that is there takes no further step.
            iterating = iterating & (distance(check) > _MARGIN) & is_finite & may_go_on
            self._solution.add(self._step, iterating)
            self._history.count_iteration(iterating, check.norm / self._solution.b.size, None)

    def _prepare_step(self, new_weight: Array, old_weight: Array) -> Check:
        """step = new_weight · W r + old_weight · step. Returns the check of x as it is."""

        def update(partition: Partition, correction: Array) -> None:
            step = self._step.read(partition.index)
            for span in slices(len(step), _FEW_ROWS):
                kept = np.where(old_weight != 0, old_weight * step[span], 0)
                step[span] = new_weight * correction[span] + kept
            self._step.write(partition.index, step)

        return self._checker.measure(update)
