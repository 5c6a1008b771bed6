"""Peers for tasks other than a solve. Each prints its answer and its seconds as JSON.

python tasks.py logdet FOLDER ORDERING
python tasks.py shift_invert FOLDER ORDERING COUNT LARGEST
python tasks.py lobpcg_with_multigrid FOLDER COUNT LARGEST

FOLDER is from `running.save_problem`. The eigensolvers are told the LARGEST of the COUNT wanted values, which their
tolerances and shifts need.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg
from sksparse.cholmod import cholesky
from solvers import classical_pyamg

# Of an eigenpair's residual, over the largest value.
RTOL = 1e-6


def logdet(folder, ordering):
    """A ground on one vertex of a component multiplies the count of its spanning trees by that ground."""
    L, definite = (sp.load_npz(folder / name) for name in ("L.npz", "definite.npz"))
    ground = definite.diagonal() - L.diagonal()
    began = time.perf_counter()
    value = cholesky(sp.csc_matrix(definite.T), ordering_method=ordering).logdet()
    return {"seconds": time.perf_counter() - began, "value": value - np.log(ground[ground > 0]).sum()}


def _eigenpairs(L, values, vectors, began):
    seconds = time.perf_counter() - began
    residual = np.linalg.norm(L @ vectors - vectors * values, axis=0).max()
    return {"seconds": seconds, "values": sorted(values), "residual": residual}


def shift_invert(folder, ordering, count, largest):
    """ARPACK, on CHOLMOD's factor."""
    L = sp.load_npz(folder / "L.npz")
    shift = float(largest) / 100
    began = time.perf_counter()
    factor = cholesky(sp.csc_matrix(L.T), beta=shift, ordering_method=ordering)
    inverse = LinearOperator(L.shape, factor, dtype=float)
    values, vectors = eigsh(L, int(count) + 1, sigma=-shift, OPinv=inverse, tol=RTOL * float(largest))
    nonzero = np.argsort(values)[1:]
    return _eigenpairs(L, values[nonzero], vectors[:, nonzero], began)


def lobpcg_with_multigrid(folder, count, largest):
    """SciPy's LOBPCG with classical PyAMG, after a renumbering for locality."""
    L = sp.load_npz(folder / "L.npz")
    vertices = L.shape[0]
    start = np.random.default_rng(0).standard_normal((vertices, int(count)))
    began = time.perf_counter()
    order = reverse_cuthill_mckee(L, symmetric_mode=True)
    L = L[order][:, order]
    M = classical_pyamg(L + float(largest) / 100 * sp.eye_array(vertices)).aspreconditioner()
    constant = np.ones((vertices, 1))
    values, vectors = lobpcg(L, start, M=M, Y=constant, largest=False, tol=RTOL * float(largest), maxiter=1000)
    return _eigenpairs(L, values, vectors, began)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (logdet, shift_invert, lobpcg_with_multigrid)}
    name, folder, *words = sys.argv[1:]
    print(json.dumps(tasks[name](Path(folder), *words)))
