"""What a solve aims at, and what it reached."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array

DEFAULT_RTOL = 1e-8

# Lanczos estimates lie inside the spectrum, so δ and the condition number are raised by this factor.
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
    """What a column must reach to count as converged, and how to iterate. A bound that is None is not tested."""

    # The bound on the relative residual.
    rtol: float | None
    # The bound on the relative error in the L-norm.
    epsilon: float | None
    maxiter: int
    # Whether to use Richardson iteration instead of conjugate gradients.
    richardson: bool = False
    # The chain's measured spectrum, which `epsilon` and Richardson iteration need. Without it, each column estimates
    # the spectrum from its own run.
    quality: Quality | None = None
    # The bound on the largest error of an entry, relative to the largest entry of x.
    max_error: float | None = None
    # Whether `rtol` is a hard bound. If not, a residual also passes if rounding x to float64 can account for it.
    strict: bool = True
    # Whether x must have the mean 0 on each floating component. If not, any solution will do.
    centred: bool = True
    # Whether the chain's error estimates can be relied on. If not, no column is reported as converged.
    trusted: bool = True

    def distance(self, residual: Array, floor: Array, error: Array, max_error: Array) -> Array:
        """The largest factor by which each column exceeds a bound. A column meets the goal if this is at most 1.

        `floor` is the relative residual that rounding x to float64 can leave.
        """
        worst = residual / np.fmax(self.rtol or np.inf, 0 if self.strict else floor)
        for found, bound in ((error, self.epsilon), (max_error, self.max_error)):
            worst = worst if bound is None else np.maximum(worst, found / bound)
        # A NaN misses by any factor.
        return np.fmin(worst, np.inf)

    @property
    def delta(self) -> float:
        """The δ that Richardson iteration works with, which is the measured one with a margin."""
        assert self.quality is not None
        return min(_DELTA_MARGIN * self.quality.delta, 50.0)

    @property
    def precise(self) -> bool:
        """Whether to start in float64: the bounds behind `epsilon` assume an exact preconditioner."""
        return self.epsilon is not None

    @property
    def least_iterations(self) -> int:
        """The number of iterations that guarantees `epsilon`, by Theorem 3.8 or by the Chebyshev bound.

        It is 0 if there is no `epsilon`.
        """
        if self.epsilon is None or self.quality is None:
            return 0
        if self.richardson:
            return 1 + math.ceil(math.exp(2 * self.delta) * math.log(1 / self.epsilon))
        return math.ceil(math.sqrt(_DELTA_MARGIN * self.quality.condition) / 2 * math.log(2 / self.epsilon))


class Outcome(NamedTuple):
    """How the solve of one column went. The first five fields are described in `SolveResult`.

    `removed` is the fraction of b's norm that was projected away. A column is `sensitive` if that part was only
    rounding, and yet x depends on it. `norm` is the norm of the rest of b, and `peak` the largest magnitude in x.
    `history` has the relative residual after each iteration, but only for the first column of a block.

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
