"""When a column's run ends.

A column is done when its residual is small and its estimated error, ‖W r‖∞ / (λ ‖x‖∞), is too. Here λ is the least
eigenvalue of W L. It is given up when it no longer comes nearer to that goal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..columns.units import UsersScale
from ..operators.operators import Operators
from ..operators.precision import Precision
from ..stages.support.arrays import Array
from .goal import Goal, Quality
from .history import History
from .spectrum import USUAL, ritz_extremes, trusted_spectrum

_EPSILON = float(np.finfo(np.float64).eps)
# A run can reduce its residual to about this fraction before rounding takes over.
_RUN_GAIN = 1e-14
# Iterations that may go by without halving the distance from the goal: with a chain that is likely to be good, and with
# any other.
_PATIENCE = 30
_LONG_PATIENCE = 200
# A least eigenvalue below this shows a chain that may need many iterations.
_POOR_EIGENVALUE = 0.1
# A run aims at this fraction of the allowed error, since the error is judged again after it, and should pass.
_ERROR_MARGIN = 0.95
# A Rayleigh quotient of W L below this is not rounding, but a direction of negative energy.
_NEGATIVE_QUOTIENT = -1e-9


class Measures(NamedTuple):
    """For each column's residual r and solution x: ‖r‖₂, the energy rᵀWr, ‖W r‖∞ and ‖x‖∞."""

    norm: Array
    energy: Array
    correction_peak: Array
    solution_peak: Array


class Targets(NamedTuple):
    """What a run is to reach, and what is known of its `columns` beforehand."""

    goal: Goal
    columns: Array
    # Converts residuals and errors to the users' units.
    users_scale: UsersScale
    # The run aims at this fraction of the goal's `rtol`.
    aim: float
    # The norm of the block's b, and the fraction of it that was left unbalanced because it is only rounding.
    size: Array
    slack: Array
    # The least eigenvalue of W L, as far as it is known.
    smallest: Array
    # If the run corrects a solution, the largest entry of that.
    solution_peak: Array


class Run(NamedTuple):
    """How a run left each column."""

    measures: Measures
    # The norm of the currents that rounding may hide from those measures.
    noise: Array
    # The energy xᵀLx of the run's x, including the part that exact levels contribute.
    gained: Array
    # The Lanczos estimates of the extreme eigenvalues of W L, or None where there are none.
    spectra: list[Quality | None]
    # Whether the run met a direction of negative energy.
    indefinite: Array


class Stopping:
    """Follows one run, and decides after each iteration which columns go on.

    `exact_energy` is the part of xᵀLx that exact levels contribute, which the run itself does not see. Each array has
    an entry for each column. A method's `columns` are a mask of those that it is to judge.
    """

    def __init__(
        self, operators: Operators, targets: Targets, precision: Precision, history: History, exact_energy: Array
    ) -> None:
        width = len(targets.columns)
        goal = targets.goal
        self._targets = targets
        self._goal = goal
        self._precision = precision
        self._factor = operators.factor
        self._team = operators.team
        self._history = history
        self._spectra: dict[tuple[int, int], Quality | None] = {}
        self._patience = _patience(operators, targets, precision)
        # For each iteration, three rows: which columns took part, their α, and the β that made their direction.
        self._steps = np.empty((0, 3, width))
        # The rows of `Measures`, for the latest residual.
        self._latest = np.zeros((4, width))
        self._gained = exact_energy.copy()
        self._indefinite = np.zeros(width, bool)
        # Three norms: the residual below which the run gains nothing, the residual that it is to reach, and the
        # currents that rounding hides in any residual.
        self._floor = np.zeros(width)
        self._tolerance = targets.aim * (goal.rtol or np.inf) * targets.users_scale.size
        self._hidden = np.zeros(width)
        # The least eigenvalue that the bound on the error assumes.
        self._least = targets.smallest * (_ERROR_MARGIN if goal.quality else USUAL.smallest)
        # The two distances from the goal when each last halved, and the iterations since one did.
        self._mark = np.full((2, width), np.inf)
        self._waited = np.zeros(width)

    def begin(self, norm: Array, energy: Array) -> Array:
        """Note the `norm` and `energy` of the first residual, at x = 0. Returns the columns that need to iterate."""
        targets = self._targets
        self._record(targets.columns, Measures(norm, energy, self._peak_by_energy(energy), targets.solution_peak))
        self._floor = _RUN_GAIN * norm
        self._tolerance = np.maximum(self._tolerance, self._floor)
        # Rounding in L x, whose currents are at most √(heaviest · energy), and in b.
        currents = np.sqrt(self._factor.heaviest * (energy + self._gained))
        self._hidden = _EPSILON * (targets.size + currents) + targets.slack * targets.size
        return targets.columns & (energy > 0) & (self._history.iterations < self._goal.maxiter)

    def without_breakdowns(self, columns: Array, alpha: Array, quotient: Array) -> Array:
        """Those of the `columns` whose step length `alpha` is positive and finite.

        `quotient` is the Rayleigh quotient of the direction. A column in which it is clearly negative is noted as
        indefinite.
        """
        self._indefinite |= columns & (quotient < _NEGATIVE_QUOTIENT)
        return columns & (alpha > 0) & (alpha < np.inf)

    def note_step(self, columns: Array, alpha: Array, beta: Array, energy_gained: Array) -> None:
        """Keep a step's α and β for the Lanczos estimates, and add its `energy_gained` to xᵀLx."""
        self._steps = np.concatenate([self._steps, [[columns, alpha, beta]]])
        np.add(self._gained, energy_gained, out=self._gained, where=columns)

    def residuals_suffice(self, columns: Array, norm: Array) -> bool:
        """Whether all these columns would be done, as far as their residuals go."""
        return not (columns & (norm > self._tolerance)).any()

    def still_iterating(self, columns: Array, measures: Measures) -> Array:
        """Count an iteration of some columns, and return those that need another."""
        self._history.count_iteration(columns, measures.norm / self._targets.size, self._goal.rtol)
        measures = self._record(columns, measures)
        self._sharpen_least_eigenvalue(columns, measures)
        distances = self._distances(measures)
        self._count_patience(columns, distances)
        return columns & ~self._is_met(distances, measures.norm) & ~self._is_hopeless(measures.norm)

    def result(self) -> Run:
        measures = Measures(*self._latest)
        spectra = self._team.broadcast([self._spectrum(column) for column in range(len(self._gained))])
        return Run(measures, self._noise(measures.norm), self._gained, spectra, self._indefinite)

    def state(self) -> dict[str, Array]:
        """All that later decisions depend on, for a checkpoint.

        An attribute that changes during a run must therefore be an array. It is saved under its own name.
        """
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return arrays | {"iterations": self._history.iterations, "curve": np.array(self._history.curve)}

    def restore(self, state: dict[str, Array]) -> None:
        self._history.resume(state.pop("iterations"), state.pop("curve").tolist())
        vars(self).update(state)

    def _record(self, columns: Array, measures: Measures) -> Measures:
        """Keep the new measures of some `columns`, and return the latest ones of all."""
        solution_peak = np.maximum(measures.solution_peak, self._targets.solution_peak)
        np.copyto(self._latest, measures._replace(solution_peak=solution_peak), where=columns)
        return Measures(*self._latest)

    def _distances(self, measures: Measures) -> Array:
        """Two rows: the factors by which the residual and the error miss their goals. Neither is below 1."""
        residual_distance = measures.norm / self._tolerance
        allowed = self._allowed_error(measures)
        reach = self._factor.reach
        # Noise counts here only where iterating can bring it under the bound.
        noise = np.where(self._hidden * reach < allowed / 2, self._noise(measures.norm) * reach, 0.0)
        error_distance = np.fmax((measures.correction_peak + noise) / allowed, 0)
        return np.maximum([residual_distance, error_distance], 1)

    def _is_met(self, distances: Array, norm: Array) -> Array:
        """Which columns meet the goal. With an `epsilon`, they must also have made the iterations that guarantee it."""
        owes_iterations = (self._history.iterations < self._goal.least_iterations) & (norm > self._floor)
        return (distances <= 1).all(axis=0) & ~owes_iterations

    def _count_patience(self, columns: Array, distances: Array) -> None:
        """Count each column's iterations since either of its distances from the goal last halved."""
        halved = columns & (distances < self._mark / 2)
        np.copyto(self._mark, distances, where=halved)
        self._waited = np.where(halved.any(axis=0), 0, self._waited + columns)

    def _is_hopeless(self, norm: Array) -> Array:
        """Which columns to give up: those whose residual is only rounding or NaN, that stall, or that reach maxiter."""
        # Rows with small weights may need a residual below the floor. But a diagonal chain must stop there, as it would
        # amplify the part of the residual that is outside the range of L.
        lowest = self._floor * _RUN_GAIN if self._factor.exact else self._floor
        return ~(norm > lowest) | (self._waited >= self._patience) | (self._history.iterations >= self._goal.maxiter)

    def _allowed_error(self, measures: Measures) -> Array:
        """The largest ‖W r‖∞ that meets the goal."""
        solution_peak = measures.solution_peak / self._targets.users_scale.magnification
        return (self._goal.max_error or np.inf) * self._least * solution_peak

    def _sharpen_least_eigenvalue(self, columns: Array, measures: Measures) -> None:
        """Replace the assumed least eigenvalue of W L by a Lanczos estimate, unless the goal has a `quality`.

        The estimate takes long, so it is made only for columns that would be done if it came out as well as it can.
        """
        columns = columns & (measures.norm <= self._tolerance)
        if self._goal.quality or not columns.any():
            return
        smallest = self._targets.smallest
        could_end = measures.correction_peak <= self._allowed_error(measures) * smallest / self._least
        for column in np.flatnonzero(columns & could_end).tolist():
            self._least[column] = _ERROR_MARGIN * trusted_spectrum(self._spectrum(column), smallest[column]).smallest
        # Machines may differ in LAPACK's last bits, and a team's members must all decide alike.
        self._least = self._team.broadcast(self._least)

    def _noise(self, norm: Array) -> Array:
        """The norm of the currents that rounding may hide in a residual of this norm."""
        return self._hidden + self._precision.rounding * norm

    def _peak_by_energy(self, energy: Array) -> Array:
        """A bound on ‖W r‖∞: no potential is above the root of the largest resistance times the energy."""
        return np.sqrt(self._factor.reach * energy)

    def _spectrum(self, column: int) -> Quality | None:
        """The Lanczos estimates from a column's steps so far, or None if there are none."""
        if self._goal.richardson:
            return None
        key = column, int(self._history.iterations[column])
        if key not in self._spectra:
            took_part, alpha, beta = self._steps[:, :, column].T
            self._spectra[key] = ritz_extremes(alpha[took_part > 0], beta[took_part > 0])
        return self._spectra[key]


def _patience(operators: Operators, targets: Targets, precision: Precision) -> Array:
    """For each column, how many iterations may go by without halving a distance from the goal.

    Only a run in float64 gets the long patience, since any other has such a run to fall back on.
    """
    may_be_slow = (targets.smallest < _POOR_EIGENVALUE) | (not operators.factor.exact)
    patience = np.where(may_be_slow & precision.is_float64, _LONG_PATIENCE, _PATIENCE)
    if targets.goal.richardson:
        patience = patience * math.exp(2 * targets.goal.delta)
    if precision.is_float64 and operators.graph.signed:
        # Conjugate gradients can take the root of the condition number to gain anything.
        patience = np.maximum(patience, 1 / np.sqrt(targets.smallest))
    return patience
