"""When the columns of a run are done, and what its coefficients tell of the spectrum."""

import math
from collections.abc import Sequence

import numpy as np

from ..passes.system import System
from ..stages.support.arrays import Array
from .goal import Goal, Quality

# A run gains no more in the residual than this before rounding takes over. The next starts from the true residual.
_RUN_GAIN = 1e-14
# Iterations that may go by without halving the distance from the goal:
# with a chain that is likely to be good, and with any other.
_PATIENCE = 30, 200
# A run's Lanczos estimates count if their ratio is at most this. Until then, the spectrum is that of most chains.
_PLAUSIBLE, _USUAL = 30, Quality(0.3, 4.0)
# The error is judged again after the run, and should pass.
_MARGIN = 0.95
_EPSILON = float(np.finfo(np.float64).eps)


def ritz_extremes(alpha: Sequence[float], beta: Sequence[float]) -> Quality | None:
    """The extreme eigenvalues of the Lanczos matrix that the coefficients of CG define."""
    if not (len(alpha) and all(0 < a < math.inf for a in alpha) and all(b >= 0 for b in beta[1:])):
        return None
    a, b = np.array(alpha), np.array(beta[1:])
    diagonal, beside = 1 / a, np.sqrt(b) / a[:-1]
    diagonal[1:] += b / a[:-1]
    values = tridiagonal_values(diagonal, beside) if math.isfinite(diagonal.sum() + beside.sum()) else [0.0]
    return Quality(float(values[0]), float(values[-1])) if values[0] > 0 else None


def tridiagonal_values(diagonal: Array, beside: Array) -> Array:
    # Importing SciPy's routine takes longer than a small solve.
    if len(diagonal) < 100:
        return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
    from scipy.linalg import eigvalsh_tridiagonal

    return eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")


def trusted_spectrum(found: Quality | None, known: float, clean: bool = False) -> Quality:
    """Lanczos estimates, if they are plausible or come from a `clean` run. `known` bounds the least eigenvalue."""
    if not (found and (clean or found.condition * known < _PLAUSIBLE)):
        found = Quality(_USUAL.smallest * known, _USUAL.largest)
    return Quality(min(found.smallest, known), found.largest)


class Stopping:
    """`smallest` is each column's least eigenvalue of W L, as far as it is known. `target` is the norm to reach.

    `norm` and `energy` are those of the first residual.
    """

    def __init__(self, system: System, goal: Goal, precise: bool, smallest: Array, norm: Array, energy: Array) -> None:
        self._magnified = system.magnified
        self._goal, self._smallest, self._factor = goal, smallest, system.operators.factor
        doubtful = precise & ((smallest < 0.1) | (not self._factor.exact))
        self._patience = np.where(doubtful, *_PATIENCE[::-1]) * (math.exp(2 * goal.delta) if goal.richardson else 1)
        # Conjugate gradients can take the root of the condition number to gain anything.
        self._patience = np.maximum(self._patience, precise * system.operators.graph.signed / np.sqrt(smallest))
        self._mark, self._waited = np.full((2, system.width), np.inf), np.zeros(system.width)
        self._least = smallest * (_MARGIN if goal.quality else _USUAL.smallest)
        self._floor, self._rounding = _RUN_GAIN * norm, np.finfo(np.float64 if precise else np.float32).eps
        self.target = np.maximum(system.aim * (goal.rtol or np.inf) * system.yardstick, self._floor)
        # Rounding in L p, whose currents are at most √(heaviest · energy), and in b.
        self._gap = _EPSILON * (system.size + np.sqrt(self._factor.heaviest * energy)) + system.slack * system.size
        self._steps: list[tuple[Array, Array, Array]] = []
        self._spectra: dict[tuple[int, int], Quality | None] = {}

    def noise(self, norm: Array) -> Array:
        """The norm of the current that rounding may hide."""
        return self._gap + self._rounding * norm

    def record(self, active: Array, alpha: Array, beta: Array) -> None:
        self._steps.append((active.copy(), alpha.copy(), beta.copy()))

    def spectrum(self, column: int) -> Quality | None:
        steps = [(alpha[column], beta[column]) for active, alpha, beta in self._steps if active[column]]
        if (key := (column, len(steps))) not in self._spectra and steps and not self._goal.richardson:
            self._spectra[key] = ritz_extremes(*zip(*steps, strict=True))
        return self._spectra.get(key)

    def going_on(self, active: Array, iterations: Array, norm: Array, z_peak: Array, x_peak: Array) -> Array:
        goal, reach, x_peak = self._goal, self._factor.reach, x_peak / self._magnified
        # Estimating the spectrum takes long, so it waits until its best outcome would end a column.
        nearly = active & (norm <= self.target) & (z_peak <= (goal.max_error or 0) * self._smallest * x_peak)
        for column in () if goal.quality else np.flatnonzero(nearly).tolist():
            self._least[column] = _MARGIN * trusted_spectrum(self.spectrum(column), self._smallest[column]).smallest
        allowed = (goal.max_error or np.inf) * self._least * x_peak
        # Noise counts here only where iterating can bring it under the bound.
        error = z_peak + np.where(self._gap * reach < allowed / 2, self.noise(norm) * reach, 0.0)
        distance = np.maximum([norm / self.target, np.fmax(error / allowed, 0)], 1)
        halved = distance < self._mark / 2
        self._mark = np.where(halved, distance, self._mark)
        self._waited = np.where(halved.any(axis=0), 0, self._waited + 1)
        wanted = (distance > 1).any(axis=0) | ((iterations < goal.least) & (norm > self._floor)) | (not self._steps)
        # Light rows may need more than the floor. But a diagonal would amplify what is outside the range of L.
        exhausted = self._floor * (_RUN_GAIN if self._factor.exact else 1)
        return active & wanted & (norm > exhausted) & (self._waited < self._patience) & (iterations < goal.maxiter)
