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
from spectra import clusters
from warned import recorded, warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.runtime.budget import Budget
from schurwalk.tasks import eigenvectors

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


@pytest.fixture(params=["lobpcg", "dense"])
def method(request, monkeypatch):
    """Small graphs would all go to the dense method."""
    monkeypatch.setattr(eigenvectors, "_DENSE_VERTICES_A_COLUMN", 0 if request.param == "lobpcg" else 10**6)


def nullity(A):
    """The components whose rows all balance. Dense eigenvalues cannot tell a rounded 0 from a faint value."""
    count, component = sp.csgraph.connected_components(A != 0)
    grounded = np.abs(A.sum(axis=1)) > 1e-9 * A.diagonal()
    return count - len(np.unique(component[grounded]))


def check(A, found, null=None):
    values, vectors = found
    right = np.linalg.eigvalsh(A.toarray())[nullity(A) if null is None else null :][: len(values)]
    assert values == pytest.approx(right, rel=1e-7, abs=1e-13 * abs(A).max())
    assert vectors.T @ vectors == pytest.approx(np.eye(len(values)), abs=1e-9)
    residual = np.linalg.norm(A @ vectors - vectors * values, axis=0) / values[-1]
    assert found.converged.all() and residual.max() <= 1e-6 and found.residual == pytest.approx(residual, 0.01, 1e-9)


@pytest.mark.parametrize("partition_edges", [None, 150])
@pytest.mark.parametrize("name", GRAPHS)
def test_plain_and_normalized(name, partition_edges, method):
    L = sp.csr_array(GRAPHS[name]())
    chain = schurwalk.factorize(L, partition_edges=partition_edges, accept="components" if name == "apart" else None)
    root = sp.diags_array(L.diagonal().clip(1e-99) ** -0.5)
    check(L, chain.eigenvectors(8))
    check(root @ L @ root, chain.eigenvectors(8, normalized=True), nullity(L))


@pytest.mark.parametrize("k", [1, 19, 79])
def test_any_number(k, method):
    check(L := gallery.grid((8, 10)), pickle.loads(pickle.dumps(schurwalk.factorize(L).eigenvectors(k))))


def test_clusters_behind_faint_bridges(method):
    blocks = sp.block_diag([random_graph(80, 400, seed, 1) for seed in range(4)])
    L = blocks + laplacian(320, [0, 100, 200], [90, 170, 300], [1e-9, 1e-6, 1e-3])
    check(L, schurwalk.factorize(L).eigenvectors(6))


def faint_clusters(bridges, seed=0):
    blocks = [gallery.grid((5, 6 + at)) if at % 2 else random_graph(40, 90, at, 1) for at in range(len(bridges) + 1)]
    return clusters(blocks, bridges, seed)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("bridges", "k"),
    [([1e-8], 1), ([1e-16], 3), ([1e-40], 1), ([1e-120], 3), ([1e-22, 1e-10, 1e-16], 5), ([1e-18] * 9, 2)],
    ids=str,
)
def test_faint_values_have_relative_accuracy(bridges, k, normalized, method):
    graph = faint_clusters(bridges)
    found = schurwalk.factorize(graph.weights).eigenvectors(k, normalized)
    assert found.converged.all()
    assert all(graph.is_value(at, value, 1e-6, normalized) for at, value in enumerate(found.values[: len(bridges)]))
    assert found.vectors.T @ found.vectors == pytest.approx(np.eye(k), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_value_that_is_out_of_reach_is_marked_and_moves_no_other(seed, method):
    graph = faint_clusters(10 ** -np.random.default_rng(seed).uniform([90, 60, 30, 9], [100, 70, 40, 12]), seed)
    with recorded() as said:
        found = schurwalk.factorize(graph.weights).eigenvectors(6)
    assert [warning.code for warning in said] == ([] if found.converged.all() else ["not-converged"])
    assert found.values[0] >= 0 and (np.diff(found.values) >= 0).all() and found.converged[[0, 4, 5]].all()
    assert all(graph.is_value(at, found.values[at], 1e-4) for at in np.flatnonzero(found.converged[:4]))
    dense = np.linalg.eigvalsh(graph_laplacian(graph.weights).toarray())
    assert found.values[4:] == pytest.approx(dense[5:7], rel=1e-6)


def test_a_tolerance_that_is_given_does_not_yield_to_rounding():
    chain = schurwalk.factorize(faint_clusters([1e-20]).weights)
    with warned("not-converged"):
        assert not chain.eigenvectors(1, rtol=1e-6).converged.any()


def test_several_components_get_a_warning():
    chain = schurwalk.factorize(sp.block_diag([gallery.grid((2,)), gallery.grid((3,))]))
    with warned("components", "2 components"):
        assert chain.eigenvectors(3).values == pytest.approx([1, 2, 3])


def test_matrices_as_given_and_fixed_vertices(method):
    L = gallery.grid((15, 16), "random", contrast=100)
    N = sp.csr_array(graph_laplacian(sp.diags_array(L.diagonal()) - L, normed=True))
    signed = gallery.grid((15, 16)) + laplacian(240, [0, 50], [17, 67], [-0.3, -0.2])
    for given, A in ((-L, L), (N, N), (signed, signed)):
        check(A, schurwalk.factorize(given).eigenvectors(4), null=1)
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
    with warned("not-converged", "maxiter"):
        assert not schurwalk.factorize(L).eigenvectors(3, maxiter=2).converged.any()


@pytest.mark.filterwarnings("ignore::schurwalk.SchurwalkWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SCHURWALK_FUZZ", 20))))
def test_what_is_marked_converged_is_right(seed, method):
    random = np.random.default_rng(seed)
    blocks = [gallery.chimera(int(random.integers(5, 120)), seed + 7 * at) for at in range(random.integers(1, 5))]
    n = sum(block.shape[0] for block in blocks)
    L = sp.block_diag(blocks) + laplacian(n, *random.integers(n, size=(2, 3)), 10 ** -random.uniform(0, 11, 3))
    null, k, normalized = sp.csgraph.connected_components(L)[0], int(random.integers(1, min(14, n - 4) + 1)), seed % 2
    found, root = schurwalk.factorize(L).eigenvectors(k, bool(normalized)), L.diagonal() ** (-0.5 * normalized)
    right = np.linalg.eigvalsh(root * L.toarray() * root[:, None])
    assert found.converged.all()
    error = np.abs(found.values - right[null:][:k])[found.converged]
    assert (error <= 1e-6 * right[null + k - 1] + 1e-13 * right[-1]).all()
