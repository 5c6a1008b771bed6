"""Eigenpairs against dense ones."""

import dataclasses
import json
import os
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from dense import barbell, edge_lines, laplacian, random_graph
from scipy.sparse.csgraph import laplacian as graph_laplacian

import schurwalk
from schurwalk import InputError, SchurwalkWarning, gallery
from schurwalk.runtime.budget import Budget

GRAPHS = {
    "square, with double values": lambda: gallery.grid((20, 20)),
    "weighted": lambda: 1e-20 * gallery.grid((15, 30), "random", contrast=1e4, shuffle=True),
    "apart": lambda: sp.block_diag(
        [gallery.grid((9, 9))] * 3 + [np.zeros((2, 2)), random_graph(150, 140, 0, 1, False)]
    ),
    "grounded": lambda: random_graph(400, 500, 1) + sp.diags_array(1.0 * (np.arange(400) < 3)),
    "barbell": lambda: barbell(40, 90),
    "tiny": lambda: gallery.grid((10,)),
}


def check(A, found, beyond=1e-13):
    values, vectors = found
    right = np.linalg.eigvalsh(A.toarray())
    right = right[right > beyond * right[-1]][: len(values)]
    assert values == pytest.approx(right, rel=1e-7, abs=1e-14 * abs(A).max())
    assert vectors.T @ vectors == pytest.approx(np.eye(len(values)), abs=1e-9)
    residual = np.linalg.norm(A @ vectors - vectors * values, axis=0) / values[-1]
    assert found.converged.all() and residual.max() <= 1e-6 and found.residual == pytest.approx(residual, 0.01, 1e-9)


@pytest.mark.parametrize("partition_edges", [None, 150])
@pytest.mark.parametrize("name", GRAPHS)
def test_plain_and_normalized(name, partition_edges):
    L = sp.csr_array(GRAPHS[name]())
    chain, root = (
        schurwalk.factorize(L, partition_edges=partition_edges),
        sp.diags_array(L.diagonal().clip(1e-99) ** -0.5),
    )
    check(L, chain.eigenvectors(8))
    check(root @ L @ root, chain.eigenvectors(8, normalized=True))


@pytest.mark.parametrize("k", [1, 19, 79])
def test_any_number(k):
    check(L := gallery.grid((8, 10)), pickle.loads(pickle.dumps(schurwalk.factorize(L).eigenvectors(k))))


def test_clusters_behind_faint_bridges():
    clusters = sp.block_diag([random_graph(80, 400, seed, 1) for seed in range(4)])
    L = clusters + laplacian(320, [0, 100, 200], [90, 170, 300], [1e-9, 1e-6, 1e-3])
    check(L, schurwalk.factorize(L).eigenvectors(6), 1e-15)


def test_matrices_as_given_and_fixed_vertices():
    L = gallery.grid((15, 16), "random", contrast=100)
    N = sp.csr_array(graph_laplacian(sp.diags_array(L.diagonal()) - L, normed=True))
    signed = gallery.grid((15, 16)) + laplacian(240, [0, 50], [17, 67], [-0.3, -0.2])
    for given, A in ((-L, L), (N, N), (signed, signed)):
        check(A, schurwalk.factorize(given).eigenvectors(4))
    values, vectors = schurwalk.factorize(L, fixed={0: 1.0}).eigenvectors(4)
    assert values == pytest.approx(np.linalg.eigvalsh(L.toarray()[1:, 1:])[:4]) and not vectors[0].any()
    with pytest.raises(InputError, match="need a symmetric matrix"):
        schurwalk.factorize(sp.diags_array(np.arange(1.0, 241)) @ L).eigenvectors(4)
    with pytest.raises(InputError, match="has 239 eigenvalues"):
        schurwalk.factorize(L).eigenvectors(240)


def test_files_budgets_and_misses(cli, here, monkeypatch):
    (here / "g.txt").write_text(edge_lines(L := gallery.grid((40, 45))))
    words = "eigenvectors", "g.txt", "-k", 5, "--partition-edges", 600
    assert f"values {2 - 2 * np.cos(np.pi / 45):.6g}," in cli(*words, "-o", "v.npy", "--workers", 1).stdout
    values, vectors = json.loads((here / "v.npy.report.json").read_text())["values"], np.load("v.npy")
    assert vectors * values == pytest.approx(L @ vectors, abs=1e-7)
    roomy = Budget.of
    monkeypatch.setattr(Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=100_000))
    cli(*words, "-o", "v.csv", "--workers", 3)
    assert np.array_equal(np.loadtxt("v.csv", delimiter=",", skiprows=1)[:, 1:], vectors)
    assert "did NOT converge" in cli(*words, "-o", "v.zarr", "--maxiter", 2, status=3).stdout
    with pytest.warns(SchurwalkWarning, match="reached maxiter"):
        assert not schurwalk.factorize(L).eigenvectors(3, maxiter=2).converged.any()


@pytest.mark.filterwarnings("ignore::schurwalk.SchurwalkWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SCHURWALK_FUZZ", 20))))
def test_what_is_marked_converged_is_right(seed):
    random = np.random.default_rng(seed)
    blocks = [gallery.chimera(int(random.integers(5, 120)), seed + 7 * at) for at in range(random.integers(1, 5))]
    n = sum(block.shape[0] for block in blocks)
    L = sp.block_diag(blocks) + laplacian(n, *random.integers(n, size=(2, 3)), 10 ** -random.uniform(0, 11, 3))
    null, k, normalized = sp.csgraph.connected_components(L)[0], int(random.integers(1, min(14, n - 4) + 1)), seed % 2
    found, root = schurwalk.factorize(L).eigenvectors(k, bool(normalized)), L.diagonal() ** (-0.5 * normalized)
    right = np.linalg.eigvalsh(root * L.toarray() * root[:, None])
    assert found.converged.all() or right[null + k - 1] < 1e-8 * right[-1]
    error = np.abs(found.values - right[null:][:k])[found.converged]
    assert (error <= 1e-6 * right[null + k - 1] + 1e-14 * right[-1]).all()
