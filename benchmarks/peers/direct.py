"""CHOLMOD's answers, with their seconds as JSON, for a problem that `running.save_problem` has saved.

python direct.py logdet FOLDER ORDERING
python direct.py eigenvalues FOLDER ORDERING COUNT LARGEST
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh
from sksparse.cholmod import cholesky


def logdet(folder, ordering):
    """A ground on one vertex of a component multiplies the count of its spanning trees by that ground."""
    L, definite = (sp.load_npz(folder / name) for name in ("L.npz", "definite.npz"))
    ground = definite.diagonal() - L.diagonal()
    began = time.perf_counter()
    value = cholesky(sp.csc_matrix(definite.T), ordering_method=ordering).logdet()
    return {"seconds": time.perf_counter() - began, "value": value - np.log(ground[ground > 0]).sum()}


def eigenvalues(folder, ordering, count, largest):
    """ARPACK in shift-invert mode. It is told the `largest` of the wanted values, which its shift needs."""
    L = sp.load_npz(folder / "L.npz")
    shift = float(largest) / 100
    began = time.perf_counter()
    factor = cholesky(sp.csc_matrix(L.T), beta=shift, ordering_method=ordering)
    inverse = LinearOperator(L.shape, factor, dtype=float)
    values, vectors = eigsh(L, int(count) + 1, sigma=-shift, OPinv=inverse, tol=1e-6 * float(largest))
    seconds = time.perf_counter() - began
    residual = np.linalg.norm(L @ vectors - vectors * values, axis=0).max()
    return {"seconds": seconds, "values": sorted(values)[1:], "residual": residual}


if __name__ == "__main__":
    task, folder, *words = sys.argv[1:]
    print(json.dumps({"logdet": logdet, "eigenvalues": eigenvalues}[task](Path(folder), *words)))
