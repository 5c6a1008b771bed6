"""Eigenpairs against ARPACK with CHOLMOD and LOBPCG with PyAMG, and sparsifiers against dense eigenvalues.

python benchmarks/spectral.py eigenvectors [DIMENSIONS ...]
python benchmarks/spectral.py sparsify SOCIAL_NETWORK

`eigenvectors` needs the peers of `peers/install.sh`.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from common import edge_count, heading, in_largest_component, laplacian_of, row, timed
from peers.running import run_task, save_problem

import schurwalk

PAIRS = 8
RTOL = 1e-6
# A peer is stopped after so many seconds.
LIMIT = 300
SEEDS = 20
SMALL_BUDGET = "520MB"


def largest_component(L):
    kept = in_largest_component(L)
    return L[kept][:, kept]


def check(values, residual, right):
    assert residual <= 1.01 * RTOL * right[-1]
    assert np.allclose(values, right, rtol=1e-8, atol=0)


def our_seconds(L, right, **options):
    seconds, (values, vectors) = timed(lambda: schurwalk.factorize(L, **options).eigenvectors(PAIRS, rtol=RTOL))
    check(values, np.linalg.norm(L @ vectors - vectors * values, axis=0).max(), right)
    return seconds


def peer_seconds(right, task, folder, *words):
    found = run_task(task, folder, *words, PAIRS, right[-1], limit=LIMIT)
    if found is None:
        return np.inf
    check(found["values"], found["residual"], right)
    return found["seconds"]


def eigenvectors(*dimensions):
    peers = "`eigsh` with CHOLMOD", "`lobpcg` with PyAMG"
    heading("points in", "edges", "schurwalk, s", *peers, "the better peer over ours", f"ours with {SMALL_BUDGET}")
    for count in map(int, dimensions or (3, 2)):
        L = largest_component(schurwalk.gallery.nearest_neighbour(1_000_000, dimensions=count))
        right, _ = schurwalk.factorize(L).eigenvectors(PAIRS, rtol=RTOL)
        with tempfile.TemporaryDirectory() as folder:
            save_problem(Path(folder), L, np.empty(0))
            ours = [our_seconds(L, right)]
            # Minimum degree is the better ordering in the plane, and fills in far too much in space.
            direct = peer_seconds(right, "shift_invert", folder, "amd" if count == 2 else "metis")
            ours.append(our_seconds(L, right))
            multigrid = peer_seconds(right, "lobpcg_with_multigrid", folder)
            ours.append(our_seconds(L, right))
            small = our_seconds(L, right, memory=SMALL_BUDGET, scratch=folder)
        median = np.median(ours)
        shown = [f"{seconds:.1f}" if seconds < np.inf else f"> {LIMIT}" for seconds in (direct, multigrid)]
        ratio = min(direct, multigrid, LIMIT) / median
        row(f"{count}D", f"{edge_count(L) / 1e6:.1f}M", f"{median:.1f}", *shown, f"{ratio:.1f}", f"{small:.0f}")


def sparsify(network):
    points = np.random.default_rng(0).standard_normal((1500, 5))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 5) - np.eye(1500)
    barbell = scipy.linalg.block_diag(*[1 - np.eye(600)] * 2)
    barbell[0, -1] = barbell[-1, 0] = 1
    graphs = {name: sp.csr_array(np.diag(W.sum(axis=1)) - W) for name, W in (("kernel", kernel), ("barbell", barbell))}
    graphs["social network"] = largest_component(laplacian_of(network))
    heading("graph", "edges", "ε", f"met, of {SEEDS}", "worst ε", "estimate / true", "edges kept")
    for name, L in graphs.items():
        inverse = np.linalg.inv(np.linalg.cholesky(L.toarray()[1:, 1:]))
        for epsilon in (0.5, 0.25):
            found = []
            for seed in range(SEEDS):
                S = schurwalk.sparsify(L, epsilon, seed=seed)
                low, high = np.linalg.eigvalsh(inverse @ (S[1:, 1:] @ inverse.T))[[0, -1]]
                found.append((max(-np.log(low), high - 1), S.epsilon, edge_count(S) / edge_count(L)))
            true, estimate, kept = np.transpose(found)
            ratios = np.where(true > 1e-6, estimate / true, 1)
            figures = f"{true.max():.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}", f"{kept.max():.1%}"
            row(name, f"{edge_count(L):,}", epsilon, np.count_nonzero(true <= epsilon), *figures)


if __name__ == "__main__":
    warnings.simplefilter("error", schurwalk.SchurwalkWarning)
    {"eigenvectors": eigenvectors, "sparsify": sparsify}[sys.argv[1]](*sys.argv[2:])
