"""What a solve aims at, and what it reached."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array

# Lanczos estimates lie inside the spectrum.
_DELTA_MARGIN = 1.1


class Quality(NamedTuple):
    """Estimates of the extreme eigenvalues of the preconditioned Laplacian W L, on the range of L."""

    smallest: float
    largest: float

    @property
    def condition(self) -> float:
        return self.largest / self.smallest

    @property
    def delta(self) -> float:
        """The least δ with W ≈_δ L⁺: the eigenvalues lie in [e^−δ, e^δ]."""
        return max(math.log(self.largest), -math.log(self.smallest), 0.0)


@dataclass(frozen=True)
class Goal:
    """When a column is done: at a residual of `rtol`, an L-norm error of `epsilon`, and a `max_error`, where given.

    `quality` is needed for `epsilon` and for Richardson iteration. Unless `strict`, `rtol` yields to the residual
    that rounding x leaves. Unless `centred`, x is any solution. The estimates of a chain that is not `trusted`
    prove nothing.
    """

    rtol: float | None
    epsilon: float | None
    maxiter: int
    richardson: bool = False
    quality: Quality | None = None
    max_error: float | None = None
    strict: bool = True
    centred: bool = True
    trusted: bool = True

    def distance(self, residual: Array, floor: Array, error: Array, max_error: Array) -> Array:
        """By what factor each column misses the goal. It is met at 1."""
        worst = residual / np.fmax(self.rtol or np.inf, 0 if self.strict else floor)
        for found, bound in ((error, self.epsilon), (max_error, self.max_error)):
            worst = worst if bound is None else np.maximum(worst, found / bound)
        # A NaN misses by any factor.
        return np.fmin(worst, np.inf)

    @property
    def delta(self) -> float:
        assert self.quality is not None
        return min(_DELTA_MARGIN * self.quality.delta, 50.0)

    @property
    def precise(self) -> bool:
        """Whether to start in float64: the bounds behind `epsilon` assume an exact preconditioner."""
        return self.epsilon is not None

    @property
    def least(self) -> int:
        """The iterations that guarantee `epsilon`: Theorem 3.8, or the Chebyshev bound."""
        if self.epsilon is None or self.quality is None:
            return 0
        if self.richardson:
            return 1 + math.ceil(math.exp(2 * self.delta) * math.log(1 / self.epsilon))
        return math.ceil(math.sqrt(_DELTA_MARGIN * self.quality.condition) / 2 * math.log(2 / self.epsilon))


class Outcome(NamedTuple):
    """One column's result, as in `SolveResult`. `removed` is the share of b that was projected away.

    If it is `sensitive`, that share was only rounding, and yet x depends on it. `norm` is that of the rest of b, and
    `peak` the largest magnitude in x. `history` has the relative residual after each iteration, but only for the first
    column of a block.

    It is saved by name in reports and manifests, and by position in the journal of an unfinished result. So a new
    field must come last, and have a default. `reports.py` would also have to accept a report that lacks it.
    """

    iterations: int
    residual: float
    converged: bool
    error: float
    max_error: float
    removed: float
    sensitive: bool
    norm: float
    history: list[float]
    peak: float = math.nan
