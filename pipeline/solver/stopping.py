"""When a column's cycle of iterations ends, and when its run does.

A column is done when its residual is small and its estimated error, ‖W r‖∞ / (λ ‖x‖∞), is too. Here λ is the least
eigenvalue of W L. Within a cycle both are only estimates. The decision to stop rests on the true residual alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..columns.units import Yardstick
from ..operators.operators import Operators
from ..operators.precision import Precision
from ..stages.support.arrays import Array
from .goal import Goal, Quality
from .history import History
from .spectrum import USUAL, ritz_extremes, trusted_spectrum

_EPSILON = float(np.finfo(np.float64).eps)
# A run gains no more in the residual than this before rounding takes over.
_RUN_GAIN = 1e-14
# Iterations that may go by without halving the distance from the goal: with a chain that is likely to be good, and with
# any other.
_PATIENCE = 30
_LONG_PATIENCE = 200
# A least eigenvalue below this shows a chain that may need many iterations.
_POOR_EIGENVALUE = 0.1
# The error is judged again after the run, and should pass.
_ERROR_MARGIN = 0.95
# A true residual costs more than an iteration, so an estimate must meet the goal with this to spare.
_ESTIMATE_MARGIN = 0.9
# A curvature below this share of ⟨y, y⟩ is not rounding, but a direction of negative energy.
_NEGATIVE_CURVATURE = -1e-9


class TrueResidual(NamedTuple):
    """For each column: ‖r‖₂ and the energy rᵀWr of r = b − L x, and ‖x‖∞."""

    norm: Array
    energy: Array
    solution_peak: Array


class Estimate(NamedTuple):
    """For each column after an iteration: rᵀWr, ‖r‖₂, ‖W r‖∞, and the largest entry of the step that x is to take."""

    energy: Array
    norm: Array
    correction_peak: Array
    step_peak: Array


class Targets(NamedTuple):
    """What a run is to reach, and what is known of its `columns` beforehand."""

    goal: Goal
    columns: Array
    # The run goes for `aim` times the tolerance, by the users' yardstick.
    yardstick: Yardstick
    aim: float
    # The norm of the block's b, and the share of that which is unbalanced rounding.
    size: Array
    slack: Array
    # The least eigenvalue of W L, as far as it is known.
    smallest: Array
    # If the run corrects a solution, the largest entry of that.
    solution_peak: Array


class Run(NamedTuple):
    """How a run left each column."""

    # ‖r‖₂, rᵀWr and ‖x‖∞.
    norm: Array
    energy: Array
    solution_peak: Array
    # ‖W r‖∞, and the norm of the currents that rounding may hide from it.
    correction_peak: Array
    noise: Array
    # The energy xᵀLx that the run added.
    gained: Array
    # Lanczos estimates, and whether it met a direction of negative energy.
    spectra: list[Quality | None]
    indefinite: Array


class RunState:
    """All that the decisions depend on, which a checkpoint saves. Each array has an entry for each column."""

    def __init__(self, width: int, history: History, least: Array) -> None:
        self.history = history
        # Each iteration's columns, α and β.
        self.steps: list[Array] = []
        self.running = np.zeros(width, bool)
        # It ends with this cycle, whatever the true residual shows.
        self.giving_up = np.zeros(width, bool)
        self.indefinite = np.zeros(width, bool)
        self.gained = np.zeros(width)
        # The least eigenvalue that the error's bound assumes.
        self.least = least
        # The norm below which the run gains nothing, and that of the currents that rounding hides in any residual.
        self.floor = np.zeros(width)
        self.hidden = np.zeros(width)
        # The latest true residual.
        self.norm = np.zeros(width)
        self.energy = np.zeros(width)
        self.solution_peak = np.zeros(width)
        self.correction_peak = np.zeros(width)
        # The latest estimates of rᵀWr, and of ‖r‖₂ and ‖W r‖∞ as two rows, and by what factor those two fall short.
        self.estimated_energy = np.zeros(width)
        self.estimates = np.zeros((2, width))
        self.bias = np.ones((2, width))
        # The two distances from the goal when one last halved, and the iterations since.
        self.mark = np.full((2, width), np.inf)
        self.waited = np.zeros(width)

    def arrays(self) -> dict[str, Array]:
        found = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        found["steps"] = np.reshape(self.steps, (-1, 3, len(self.running)))
        found["iterations"] = self.history.iterations
        found["curve"] = np.array(self.history.curve)
        return found

    def restore(self, arrays: dict[str, Array]) -> None:
        self.steps = list(arrays.pop("steps"))
        self.history.resume(arrays.pop("iterations"), arrays.pop("curve").tolist())
        vars(self).update(arrays)


class Stopping:
    """For one run. If exact levels came before it, `exact_energy` is what those added to xᵀLx."""

    def __init__(
        self, operators: Operators, targets: Targets, precision: Precision, history: History, exact_energy: Array
    ) -> None:
        goal = targets.goal
        self._targets = targets
        self._goal = goal
        self._precision = precision
        self._factor = operators.factor
        self._rounding = float(np.finfo(precision.dtype).eps)
        self._tolerance = targets.aim * (goal.rtol or np.inf) * targets.yardstick.size
        self._patience = _patience(operators, targets, is_float64=precision.dtype == np.float64)
        self._spectra: dict[tuple[int, int], Quality | None] = {}
        least = targets.smallest * (_ERROR_MARGIN if goal.quality else USUAL.smallest)
        self.state = RunState(len(targets.columns), history, least)
        self.state.gained += exact_energy
        self.state.solution_peak += targets.solution_peak

    def begin(self, first: TrueResidual) -> Array:
        """Take note of the residual of zero. Returns the columns that have anything to iterate on."""
        state = self.state
        targets = self._targets
        state.norm = first.norm.copy()
        state.energy = first.energy.copy()
        state.floor = _RUN_GAIN * first.norm
        # Rounding in L x, whose currents are at most √(heaviest · energy), and in b.
        currents = np.sqrt(self._factor.heaviest * (first.energy + state.gained))
        state.hidden = _EPSILON * (targets.size + currents) + targets.slack * targets.size
        state.running = targets.columns & (first.energy > 0) & (state.history.iterations < self._goal.maxiter)
        state.correction_peak = np.sqrt(self._factor.reach * first.energy)
        return state.running

    def note_step(self, columns: Array, alpha: Array, beta: Array, energy_gained: Array) -> None:
        self.state.steps.append(np.array([columns, alpha, beta]))
        np.add(self.state.gained, energy_gained, out=self.state.gained, where=columns)

    def note_breakdown(self, columns: Array, curvature: Array, energy: Array) -> None:
        """These columns have no step to take, as ⟨p, t⟩ is not positive, or not a number."""
        if columns.any():
            self.state.giving_up |= columns
            self.state.indefinite |= columns & (curvature < _NEGATIVE_CURVATURE * energy)

    def still_iterating(self, columns: Array, estimate: Estimate) -> Array:
        """Count an iteration of some columns, and return those whose cycle goes on."""
        state = self.state
        state.history.count_iteration(columns, estimate.norm / self._targets.size, self._goal.rtol)
        np.copyto(state.estimated_energy, estimate.energy, where=columns)
        np.copyto(state.estimates, [estimate.norm, estimate.correction_peak], where=columns)
        np.maximum(state.solution_peak, estimate.step_peak, out=state.solution_peak, where=columns)
        norm, correction_peak = state.estimates * state.bias / _ESTIMATE_MARGIN
        distances = self._distances(columns, norm, correction_peak)
        state.giving_up |= columns & self._is_hopeless(columns, distances, norm)
        distance = distances.max(axis=0)
        if self._goal.least:
            distance = np.where(self._owes_iterations(norm), np.inf, distance)
        return columns & ~state.giving_up & (distance > 1) & ~self._has_drifted(estimate.energy, distance)

    def unfinished(self, residual: TrueResidual, correction_peaks: Callable[[], Array]) -> Array:
        """Judge the true residual that ends a cycle, and return the columns that need another.

        Finding ‖W r‖∞ takes half a pass, so `correction_peaks` is called only when some column may be done.
        """
        state = self.state
        columns = state.running
        # The true residual has not followed the iteration's own: what is left of it is rounding.
        stuck = ~(residual.energy < state.energy / 4) & ~(residual.energy < 4 * state.estimated_energy)
        state.giving_up |= columns & stuck
        np.copyto(state.norm, residual.norm, where=columns)
        np.copyto(state.energy, residual.energy, where=columns)
        np.copyto(state.solution_peak, np.maximum(residual.solution_peak, self._targets.solution_peak), where=columns)
        # Where rounding may swamp the error, a residual in this arithmetic would only mislead another cycle.
        if self._precision.dtype == np.float64:
            state.giving_up |= columns & ~(self._noise(state.norm) * self._factor.reach < self._allowed_error() / 2)

        may_end = columns & (state.giving_up | (state.norm <= np.maximum(self._tolerance, state.floor)))
        if may_end.any():
            np.copyto(state.correction_peak, self._bound_on_correction(correction_peaks), where=may_end)
        is_met = (self._distances(may_end, state.norm, state.correction_peak) <= 1).all(axis=0)
        state.running = columns & ~state.giving_up & ~(may_end & is_met & ~self._owes_iterations(state.norm))
        self._correct_bias(state.running, may_end)
        return state.running

    def result(self) -> Run:
        state = self.state
        return Run(
            norm=state.norm,
            energy=state.energy,
            solution_peak=state.solution_peak,
            correction_peak=state.correction_peak,
            noise=self._noise(state.norm),
            gained=state.gained,
            spectra=[self._spectrum(column) for column in range(len(state.norm))],
            indefinite=state.indefinite,
        )

    def _distances(self, columns: Array, norm: Array, correction_peak: Array) -> Array:
        """Two rows: the factors by which the residual and the error miss their goals. Neither is below 1."""
        state = self.state
        residual_distance = norm / np.maximum(self._tolerance, state.floor)
        self._sharpen_least_eigenvalue(columns & (residual_distance <= 1), correction_peak)
        allowed = self._allowed_error()
        reach = self._factor.reach
        # Noise counts here only where iterating can bring it under the bound.
        noise = np.where(state.hidden * reach < allowed / 2, self._noise(norm) * reach, 0.0)
        error_distance = np.fmax((correction_peak + noise) / allowed, 0)
        return np.maximum([residual_distance, error_distance], 1)

    def _allowed_error(self) -> Array:
        """The largest ‖W r‖∞ that meets the goal."""
        solution_peak = self.state.solution_peak / self._targets.yardstick.magnification
        return (self._goal.max_error or np.inf) * self.state.least * solution_peak

    def _sharpen_least_eigenvalue(self, columns: Array, correction_peak: Array) -> None:
        """Estimating the spectrum takes long, so it waits until its best outcome would end a column."""
        if self._goal.quality or not columns.any():
            return
        smallest = self._targets.smallest
        could_end = correction_peak <= self._allowed_error() * smallest / self.state.least
        for column in np.flatnonzero(columns & could_end).tolist():
            found = trusted_spectrum(self._spectrum(column), smallest[column])
            self.state.least[column] = _ERROR_MARGIN * found.smallest

    def _noise(self, norm: Array) -> Array:
        """The norm of the currents that rounding may hide in a residual of this norm."""
        return self.state.hidden + self._rounding * norm

    def _bound_on_correction(self, correction_peaks: Callable[[], Array]) -> Array:
        """On ‖W r‖∞. No potential is above the root of the largest resistance times the energy."""
        by_energy = np.sqrt(self._factor.reach * self.state.energy)
        if self._goal.max_error is None:
            return by_energy
        return correction_peaks() + self._precision.packing_error * np.nan_to_num(by_energy)

    def _owes_iterations(self, norm: Array) -> Array:
        """Whether a column has yet to make the iterations that guarantee `epsilon`."""
        return (self.state.history.iterations < self._goal.least) & (norm > self.state.floor)

    def _is_hopeless(self, columns: Array, distances: Array, norm: Array) -> Array:
        state = self.state
        halved = columns & (distances < state.mark / 2)
        np.copyto(state.mark, distances, where=halved)
        state.waited = np.where(halved.any(axis=0), 0, state.waited + columns)
        # Light rows may need more than the floor. But a diagonal would amplify what is outside the range of L.
        lowest = state.floor * _RUN_GAIN if self._factor.exact else state.floor
        exhausted = ~(norm > lowest) & (state.estimated_energy != 0)
        return exhausted | (state.waited >= self._patience) | (state.history.iterations >= self._goal.maxiter)

    def _has_drifted(self, energy: Array, distance: Array) -> Array:
        """Whether a cycle has done its share. The way to the goal is cut into as few equal cycles as may be trusted."""
        if math.isinf(self._precision.gain):
            return energy == 0
        fallen = np.log(self.state.energy / energy) / 2
        whole_way = fallen + np.log(distance)
        longest = math.log(self._precision.gain)
        return fallen >= np.fmin(whole_way / np.ceil(whole_way / longest), longest)

    def _correct_bias(self, columns: Array, measured_peak: Array) -> None:
        """Learn how far the estimates fell short of what a true residual of the same energy has shown."""
        state = self.state
        comparable = state.estimates * np.sqrt(state.energy / state.estimated_energy)
        bias = np.array([state.norm, state.correction_peak]) / comparable
        known = np.isfinite(bias) & [columns, columns & measured_peak]
        np.copyto(state.bias, bias, where=known)

    def _spectrum(self, column: int) -> Quality | None:
        if self._goal.richardson or not self.state.steps:
            return None
        key = column, int(self.state.history.iterations[column])
        if key not in self._spectra:
            took_part, alpha, beta = np.array(self.state.steps)[:, :, column].T
            self._spectra[key] = ritz_extremes(alpha[took_part > 0], beta[took_part > 0])
        return self._spectra[key]


def _patience(operators: Operators, targets: Targets, is_float64: bool) -> Array:
    """How many iterations may go by without halving a distance. A run in float32 has one in float64 to fall back on."""
    may_be_slow = (targets.smallest < _POOR_EIGENVALUE) | (not operators.factor.exact)
    patience = np.where(may_be_slow & is_float64, _LONG_PATIENCE, _PATIENCE)
    if targets.goal.richardson:
        patience = patience * math.exp(2 * targets.goal.delta)
    if is_float64 and operators.graph.signed:
        # Conjugate gradients can take the root of the condition number to gain anything.
        patience = np.maximum(patience, 1 / np.sqrt(targets.smallest))
    return patience
