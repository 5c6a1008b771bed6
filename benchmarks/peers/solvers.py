"""Each solver, set as its own experts would set it. A class is made with the problem, which is its set-up.

A solver gets the Laplacian and, free of charge, the same matrix with a ground on each component. For a b that sums to
zero, both have the same solutions, up to constants. `solve(B, X)` fills in X, which starts as zeros.
"""

import ctypes
import multiprocessing
import os

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

RTOL = 1e-8
# A little tighter, so that rounding does not fail a peer at the check outside.
_AIM = 0.99 * RTOL
_MOST_ITERATIONS = 20_000


class Solver:
    """One that `is_batched` gains from getting many columns at once. One that `is_serial` uses a single core."""

    is_batched = False
    is_serial = False
    layout = "F"

    def solve(self, B, X):
        for b, x in zip(B.T, X.T, strict=True):
            self.solve_column(b, x)

    def solve_on_all_cores(self, B, X):
        """A serial solver gives each further core a share of the columns, in a forked process."""
        if not self.is_serial:
            return self.solve(B, X)
        cuts = np.linspace(0, B.shape[1], len(os.sched_getaffinity(0)) + 1).astype(int)
        shares = [(B[:, begin:end], X[:, begin:end]) for begin, end in zip(cuts, cuts[1:], strict=False)]
        others = [multiprocessing.get_context("fork").Process(target=self.solve, args=share) for share in shares[1:]]
        for process in others:
            process.start()
        self.solve(*shares[0])
        for process in others:
            process.join()


def _with_locality(L, definite):
    """Multigrid wants neighbours near each other. Returns both matrices, renumbered only if need be, and the order."""
    rows = np.flatnonzero(np.diff(L.indptr))[::64]
    if np.abs(L.indices[L.indptr[rows]] - rows).mean() < L.shape[0] / 20:
        return L, definite, slice(None)
    order = reverse_cuthill_mckee(L, symmetric_mode=True)
    # Both have the same pattern, so one renumbering of the entries' places serves for both.
    places = sp.csr_array((np.arange(L.nnz, dtype=np.int32), L.indices, L.indptr), L.shape)[order][:, order]
    places.sort_indices()
    moved = (
        sp.csr_array((matrix.data[places.data], places.indices, places.indptr), L.shape) for matrix in (L, definite)
    )
    return *moved, order


class Schurwalk(Solver):
    """It gets the columns side by side, as NumPy's users have them, and makes its own array for the solutions."""

    is_batched = True
    layout = "C"

    def __init__(self, L, definite):
        import schurwalk

        self._chain = schurwalk.factorize(L)
        self.facts = {"early": not self._chain.factor_entries}

    def solve(self, B, X):
        result = self._chain.solve(B, RTOL)
        self.facts["iterations"] = int(np.max(result.iterations))
        return result.x


class Hypre(Solver):
    """BoomerAMG under PETSc's conjugate gradients, with an MPI rank on each core."""

    def __init__(self, L, definite, aggressive=False):
        from petsc4py import PETSc

        settings = {
            "coarsen_type": "HMIS",
            "interp_type": "ext+i",
            "P_max": 4,
            "strong_threshold": 0.25,
            "no_CF": 1,
            "relax_type_down": "l1-Gauss-Seidel",
            "relax_type_up": "backward-l1-Gauss-Seidel",
        }
        if aggressive:
            settings |= {"agg_nl": 1, "agg_num_paths": 2}
        for name, value in settings.items():
            PETSc.Options().setValue(f"pc_hypre_boomeramg_{name}", value)

        L, definite, order = _with_locality(L, definite)
        world = PETSc.COMM_WORLD
        first, last = (L.shape[0] * rank // world.size for rank in (world.rank, world.rank + 1))
        self._own = slice(first, last) if isinstance(order, slice) else order[first:last]
        entries = slice(L.indptr[first], L.indptr[last])
        pattern = L.indptr[first : last + 1] - entries.start, L.indices[entries]
        sizes = (last - first, L.shape[0])
        matrices = [PETSc.Mat().createAIJ((sizes, sizes), csr=(*pattern, A.data[entries])) for A in (L, definite)]

        self._iteration = PETSc.KSP().create()
        self._iteration.setOperators(*matrices)
        self._iteration.setType("cg")
        self._iteration.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._iteration.setTolerances(rtol=_AIM, max_it=_MOST_ITERATIONS)
        self._iteration.getPC().setType("hypre")
        self._iteration.setFromOptions()
        self._iteration.setUp()
        self._x, self._b = matrices[0].createVecs()

    def solve_column(self, b, x):
        """Each rank fills in its own rows."""
        self._b.setArray(b[self._own])
        self._iteration.solve(self._b, self._x)
        x[self._own] = self._x.getArray(readonly=True)


class Amgcl(Solver):
    """Smoothed aggregation or classical multigrid in float32, on OpenMP's threads. See amgcl.cpp."""

    def __init__(self, L, definite, classical=False):
        self._library = ctypes.CDLL(os.path.join(os.environ["SCHURWALK_PEERS"], "amgcl.so"))
        self._library.set_up.restype = ctypes.c_void_p
        L, definite, self._order = _with_locality(L, definite)
        self._arrays = L.indptr, L.indices, L.data, definite.data
        addresses = (array.ctypes for array in self._arrays)
        solver = self._library.set_up(ctypes.c_bool(classical), L.shape[0], *addresses, ctypes.c_double(_AIM))
        self._solver = ctypes.c_void_p(solver)

    def solve_column(self, b, x):
        b = np.ascontiguousarray(b[self._order])
        found = x if isinstance(self._order, slice) else np.zeros(len(x))
        self._library.solve(self._solver, b.ctypes, found.ctypes)
        x[self._order] = found


class Cholmod(Solver):
    """With one BLAS thread, a batch is shared among processes. Blocks of 16 columns stay in the cache."""

    is_batched = True

    def __init__(self, L, definite, ordering):
        from sksparse.cholmod import cholesky

        self.is_serial = os.environ["OMP_NUM_THREADS"] == "1"
        self.factor = cholesky(sp.csc_matrix(definite.T), ordering_method=ordering)

    def solve(self, B, X):
        for first in range(0, B.shape[1], 16):
            X[:, first : first + 16] = self.factor(B[:, first : first + 16])


class Pardiso(Solver):
    """MKL's, as a Cholesky factorization without iterative refinement."""

    is_batched = True

    def __init__(self, L, definite, ordering):
        from pypardiso import PyPardisoSolver

        self._solver = PyPardisoSolver(mtype=2)
        own_settings, fill_reduction, refinement_steps = 1, 2, 8
        self._solver.set_iparm(own_settings, 1)
        self._solver.set_iparm(fill_reduction, {"minimum degree": 0, "threaded METIS": 3}[ordering])
        self._solver.set_iparm(refinement_steps, 0)
        self._upper = sp.csr_matrix(sp.triu(definite, format="csr"))
        self._solver.factorize(self._upper)

    def solve(self, B, X):
        # The public method would first compare the matrix with the one that was factorized.
        self._solver.set_phase(33)
        X[:] = self._solver._call_pardiso(self._upper, B)


class Apxchol(Solver):
    """Approximate Cholesky with its own conjugate gradients, on OpenMP's threads."""

    def __init__(self, L, definite):
        import apxchol

        self._factor = apxchol.factorize(L, keep_factor=False)

    def solve_column(self, b, x):
        x[:] = self._factor.solve(b, rtol=RTOL, maxiter=_MOST_ITERATIONS).x


class _UnderScipy(Solver):
    """SciPy's conjugate gradients on `L`, with some `preconditioner`."""

    is_serial = True

    def solve_column(self, b, x):
        x[:], _ = scipy.sparse.linalg.cg(self.L, b, rtol=_AIM, maxiter=_MOST_ITERATIONS, M=self.preconditioner)


def classical_pyamg(definite):
    """Without the second pass of its splitting, it hardly converges on uneven weights."""
    import pyamg

    splitting = "RS", {"second_pass": True}
    return pyamg.ruge_stuben_solver(sp.csr_matrix(definite), CF=splitting, max_coarse=500, coarse_solver="splu")


class Pyamg(_UnderScipy):
    def __init__(self, L, definite):
        self.L = L
        self.preconditioner = classical_pyamg(definite).aspreconditioner()


class Diagonal(_UnderScipy):
    def __init__(self, L, definite):
        inverse = 1 / definite.diagonal()
        self.L = L
        self.preconditioner = scipy.sparse.linalg.LinearOperator(L.shape, lambda r: inverse * r)
