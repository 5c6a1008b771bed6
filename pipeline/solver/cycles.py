"""When a column of `split_cg.py` wants its true residual, and when its run ends.

Within a cycle, a column's measures are only estimates. They decide when the cycle ends: when they meet the goal, or
when the iteration's own residual has fallen as far as it can be trusted. Whether the run ends rests on the true
residual.

A column goes through these states:

    iterating   `still_in_cycle` keeps it
    waiting     its cycle has ended, but others of its block still iterate
    judged      `unfinished` sees its true residual, and it iterates again or is finished

One that is *giving up* is finished with its present cycle, whatever the true residual shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..operators.precision import INT16
from ..stages.support.arrays import Array
from .history import History
from .stopping import Measures, Stopping, Targets

# A true residual that comes too early costs more than two iterations, so the estimates of ‖r‖₂ and ‖W r‖∞ are raised
# by about as much as they scatter on meshes.
_SAFETY = np.array([[1.3], [2.8]])
# Packing and float32 let the residual drift by about 1e-4 of its size at the start of the cycle. So a cycle ends once
# the residual has fallen by this factor.
_MOST_GAIN = 5e3
# The share of a vector's norm that keeping it in 16 bits may change.
_PACKING_ERROR = 2.0**-14
# Columns that end their cycles together need not wait for each other. So a cycle ends after a multiple of
# `USUAL_LENGTH` iterations if the residual has fallen by `_LEAST_GAIN`, unless the cycle can go on to the goal itself.
USUAL_LENGTH = 6
_LEAST_GAIN = 30
# A true residual has not followed the iteration if it has this many times the estimated energy, and has not fallen if
# its energy is down by less than this factor.
_LOST_TRACK = 4


class TrueResidual(NamedTuple):
    """For each column: ‖r‖₂ and the energy rᵀWr of r = b − L x, and ‖x‖∞."""

    norm: Array
    energy: Array
    solution_peak: Array


class CycleStopping(Stopping):
    """Decides when each column's cycle ends, and when its run does, in the split iteration.

    Estimates are kept apart, so the measures that it reports are always those of a true residual.
    """

    def __init__(self, operators: Operators, targets: Targets, history: History, exact_energy: Array) -> None:
        super().__init__(operators, targets, INT16, history, exact_energy)
        width = len(targets.columns)
        self._running = np.zeros(width, bool)
        self._giving_up = np.zeros(width, bool)
        self._cycle_length = np.zeros(width, np.int64)
        # The rows of `Measures` as they were last estimated.
        self._estimates = np.zeros((4, width))
        # The factors by which the estimates of ‖r‖₂ and ‖W r‖∞ are known to fall short.
        self._bias = np.ones((2, width))

    def begin(self, norm: Array, energy: Array) -> Array:
        self._running = super().begin(norm, energy)
        return self._running

    def without_breakdowns(self, columns: Array, alpha: Array, quotient: Array) -> Array:
        sound = super().without_breakdowns(columns, alpha, quotient)
        self._giving_up |= columns & ~sound
        return sound

    def still_in_cycle(self, columns: Array, estimates: Measures) -> Array:
        """Count an iteration of some columns, and return those whose cycle goes on.

        The estimates' `solution_peak` need only be that of the last step.
        """
        self._history.count_iteration(columns, estimates.norm / self._targets.size, self._goal.rtol)
        self._cycle_length += columns
        true = Measures(*self._latest)
        steps_peak = np.maximum(estimates.solution_peak, Measures(*self._estimates).solution_peak)
        np.copyto(self._estimates, estimates._replace(solution_peak=steps_peak), where=columns)
        norm, correction_peak = np.array([estimates.norm, estimates.correction_peak]) * self._bias * _SAFETY
        expected = Measures(norm, estimates.energy, correction_peak, np.maximum(steps_peak, true.solution_peak))

        self._sharpen_least_eigenvalue(columns, expected)
        distances = self._distances(expected)
        # An energy of 0 only says that the step has gained more than can be told.
        can_tell = columns & (estimates.energy != 0)
        self._count_patience(can_tell, distances)
        self._giving_up |= can_tell & self._is_hopeless(norm)
        self._giving_up |= columns & (self._history.iterations >= self._goal.maxiter)
        has_drifted = self._has_drifted(np.sqrt(true.energy / estimates.energy), distances.max(axis=0))
        return can_tell & ~self._giving_up & ~self._is_met(distances, norm) & ~has_drifted

    def unfinished(self, residual: TrueResidual, correction_peaks: Callable[[], Array]) -> Array:
        """Judge the true residual that ends a cycle, and return the columns that need another.

        Finding ‖W r‖∞ takes half a pass, so `correction_peaks` is called only when some column may be done.
        """
        columns = self._running
        has_fallen = residual.energy < Measures(*self._latest).energy / _LOST_TRACK
        has_followed = residual.energy < Measures(*self._estimates).energy * _LOST_TRACK
        # A true residual that has neither fallen nor followed the estimate is only rounding.
        self._giving_up |= columns & ~has_fallen & ~has_followed
        bound = self._peak_by_energy(residual.energy)
        measures = self._record(columns, Measures(residual.norm, residual.energy, bound, residual.solution_peak))

        may_end = columns & (self._giving_up | (measures.norm <= self._tolerance))
        if may_end.any() and self._goal.max_error is not None:
            found = correction_peaks() + _PACKING_ERROR * np.nan_to_num(bound)
            measures = self._record(may_end, measures._replace(correction_peak=found))
        self._sharpen_least_eigenvalue(may_end, measures)
        is_met = may_end & self._is_met(self._distances(measures), measures.norm)
        self._running = columns & ~self._giving_up & ~is_met
        self._learn_bias(measures, peak_was_found=may_end)
        self._cycle_length[:] = 0
        self._estimates[:] = 0
        return self._running

    def _has_drifted(self, gained: Array, distance: Array) -> Array:
        """Which columns should end their cycles because their residuals may have drifted from the true ones.

        `gained` is the factor by which a residual has fallen in this cycle, and `distance` the factor by which it still
        misses the goal.
        """
        is_usual_end = (self._cycle_length % USUAL_LENGTH == 0) & (gained >= _LEAST_GAIN)
        can_reach_goal = gained * distance < _MOST_GAIN
        return (gained >= _MOST_GAIN) | (is_usual_end & ~can_reach_goal)

    def _learn_bias(self, true: Measures, peak_was_found: Array) -> None:
        """Update the factors by which the estimates of ‖r‖₂ and ‖W r‖∞ fall short of the `true` values.

        The last estimates are first scaled to the true energy.
        """
        estimates = Measures(*self._estimates)
        comparable = np.array([estimates.norm, estimates.correction_peak]) * np.sqrt(true.energy / estimates.energy)
        bias = np.array([true.norm, true.correction_peak]) / comparable
        is_known = np.isfinite(bias) & [self._running, self._running & peak_was_found]
        np.copyto(self._bias, bias, where=is_known)
