"""What the coefficients of conjugate gradients tell of the spectrum of W L, on which they are a Lanczos process."""

import math

import numpy as np

from ..stages.support.arrays import Array
from .goal import Quality

# The spectrum of most chains.
USUAL = Quality(0.3, 4.0)
# Lanczos estimates with a larger ratio than this are more likely rounding than truth.
_PLAUSIBLE_CONDITION = 30
# Importing SciPy's routine takes longer than a small solve, so it serves only from this size on.
_LONG_RUN = 100


def ritz_extremes(alpha: Array, beta: Array) -> Quality | None:
    """The extreme eigenvalues of the Lanczos matrix, from each iteration's α and the β that made its direction."""
    if len(alpha) == 0 or not (beta[1:] >= 0).all():
        return None
    diagonal = 1 / alpha
    diagonal[1:] += beta[1:] / alpha[:-1]
    beside = np.sqrt(beta[1:]) / alpha[:-1]
    if not math.isfinite(diagonal.sum() + beside.sum()):
        return None
    values = tridiagonal_values(diagonal, beside)
    return Quality(float(values[0]), float(values[-1])) if values[0] > 0 else None


def tridiagonal_values(diagonal: Array, beside: Array) -> Array:
    """The rising eigenvalues of a symmetric tridiagonal matrix."""
    if len(diagonal) < _LONG_RUN:
        return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
    from scipy.linalg import eigvalsh_tridiagonal

    return eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")


def trusted_spectrum(found: Quality | None, known: float, clean: bool = False) -> Quality:
    """The extreme eigenvalues of W L to rely on, given the Lanczos estimates that were `found`.

    Those count if they are plausible, or come from a `clean` run, in which rounding was small. Otherwise a usual
    chain's are assumed. `known` is an upper bound on the least eigenvalue.
    """
    if found is None or not (clean or found.condition * known < _PLAUSIBLE_CONDITION):
        found = Quality(USUAL.smallest * known, USUAL.largest)
    return Quality(min(found.smallest, known), found.largest)
