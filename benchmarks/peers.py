"""The solvers under comparison. Each takes a Laplacian and returns a function from right-hand sides to solutions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg

RTOL = 1e-8
MAXITER = 100_000
# The last release, as a commit of this repository.
RELEASE = "4a3a043"


class Solver(NamedTuple):
    """A `batched` solver takes a block. A `serial` one uses the cores by solving in as many processes."""

    module: str
    set_up: object
    batched: bool = False
    serial: bool = False


def _cg(L, M):
    # A little tighter, so that rounding does not fail a peer at the outside check.
    return lambda b: scipy.sparse.linalg.cg(L, b, rtol=0.99 * RTOL, maxiter=MAXITER, M=M)[0]


class _Schurwalk:
    """`facts` has the most iterations of the latest solve, and whether the chain stops early."""

    def __init__(self, L, cores):
        import schurwalk

        self._chain = schurwalk.factorize(L, workers=cores)
        self.facts = {"early": not self._chain.factor_entries}

    def __call__(self, B):
        result = self._chain.solve(B, RTOL)
        self.facts["iterations"] = int(np.max(result.iterations))
        return result.x


def _apxchol(L, cores):
    import apxchol

    factor = apxchol.factorize(L, keep_factor=False)
    return lambda b: factor.solve(b, rtol=RTOL, maxiter=MAXITER).x


def _approx_chol(L, cores):
    import approx_chol

    return _cg(L, scipy.sparse.linalg.aslinearoperator(approx_chol.factorize(sp.csr_matrix(L))))


def _grounded(L):
    """L with one vertex of each component tied down: not singular, and solved by the same x up to constants."""
    first = np.unique(scipy.sparse.csgraph.connected_components(L, directed=False)[1], return_index=True)[1]
    tie = np.zeros(L.shape[0])
    tie[first] = np.where(L.diagonal()[first] > 0, L.diagonal()[first], 1)
    return sp.csr_matrix(L + sp.diags_array(tie))


def _multigrid(name):
    def set_up(L, cores):
        import pyamg

        return _cg(L, getattr(pyamg, name)(_grounded(L), max_coarse=500, coarse_solver="splu").aspreconditioner())

    return set_up


def _diagonal(L, cores):
    return _cg(L, sp.diags_array(1 / np.where(L.diagonal() > 0, L.diagonal(), 1)))


def _cholmod(L, cores):
    from sksparse.cholmod import cholesky

    return cholesky(_grounded(L).tocsc())


SOLVERS = {
    "schurwalk": Solver("schurwalk", _Schurwalk, batched=True),
    RELEASE: Solver("schurwalk", _Schurwalk, batched=True),
    "apxchol": Solver("apxchol", _apxchol),
    "approx-chol": Solver("approx_chol", _approx_chol, serial=True),
    "AMG-classical": Solver("pyamg", _multigrid("ruge_stuben_solver"), serial=True),
    "AMG-aggregation": Solver("pyamg", _multigrid("smoothed_aggregation_solver"), serial=True),
    "diagonal-CG": Solver("scipy", _diagonal, serial=True),
    "CHOLMOD": Solver("sksparse", _cholmod, batched=True),
}
