"""Eigenpairs against SciPy and PyAMG, and sparsifiers against dense eigenvalues.

python benchmarks/spectral.py eigenvectors [DIMENSIONS ...]
python benchmarks/spectral.py sparsify SOCIAL_NETWORK
"""

import multiprocessing
import sys
import tempfile
import time
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from common import edge_count, heading, in_largest_component, laplacian_of, row, timed
from scipy.sparse.linalg import eigsh, lobpcg

import schurwalk

K, RTOL, LIMIT, SEEDS = 8, 1e-6, 600, 20
SMALL_BUDGET = "520MB"


def largest_component(L):
    kept = in_largest_component(L)
    return L[kept][:, kept]


def ours(L, _, **options):
    return schurwalk.factorize(L, **options).eigenvectors(K, rtol=RTOL)


def shift_invert(L, largest):
    values, vectors = eigsh(L.tocsc(), K + 1, sigma=-largest / 100, tol=RTOL * largest)
    return values[1:], vectors[:, 1:]


def with_multigrid(L, largest):
    import pyamg

    M = pyamg.smoothed_aggregation_solver(
        sp.csr_matrix(L + 1e-5 * largest * sp.eye_array(L.shape[0]))
    ).aspreconditioner()
    start, ones = np.random.default_rng(0).standard_normal((L.shape[0], K)), np.ones((L.shape[0], 1))
    return lobpcg(L, start, M=M, Y=ones, largest=False, tol=RTOL * largest, maxiter=1000)


def checked(method, L, right, **options):
    """Seconds. The peers are told the largest value, which their tolerances and shifts need."""
    seconds, (values, vectors) = timed(method, L, right[-1], **options)
    assert np.linalg.norm(L @ vectors - vectors * values, axis=0).max() <= 1.01 * RTOL * right[-1]
    assert np.allclose(np.sort(values), right, 1e-8, 0)
    return seconds


def limited(*arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        began = time.monotonic()
        try:
            return pool.apply_async(checked, arguments).get(LIMIT)
        except (multiprocessing.TimeoutError, MemoryError):
            print(f"{arguments[0].__name__} was stopped after {time.monotonic() - began:.0f} s", file=sys.stderr)
            return np.inf


def eigenvectors(*dimensions):
    heading("points in", "edges", "schurwalk, s", "`eigsh`", "`lobpcg` with PyAMG", "ratio", f"with {SMALL_BUDGET}")
    for count in map(int, dimensions or (3, 2)):
        L = largest_component(schurwalk.gallery.nearest_neighbour(1_000_000, dimensions=count))
        right, own, peers = ours(L, None)[0], [], []
        for peer in (shift_invert, with_multigrid):
            own.append(checked(ours, L, right))
            peers.append(limited(peer, L, right))
        own = np.median([*own, checked(ours, L, right)])
        with tempfile.TemporaryDirectory() as scratch:
            small = checked(ours, L, right, memory=SMALL_BUDGET, scratch=scratch)
        shown = [f"{seconds:.0f}" if seconds < np.inf else f"> {LIMIT}" for seconds in peers]
        row(
            f"{count}D",
            f"{edge_count(L) / 1e6:.1f}M",
            f"{own:.1f}",
            *shown,
            f"{min(*peers, LIMIT) / own:.1f}",
            f"{small:.0f}",
        )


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
