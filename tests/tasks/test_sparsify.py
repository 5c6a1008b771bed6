"""Sparsifiers against dense eigenvalues."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from dense import barbell, edge_lines, laplacian, relative_spectrum

import schurwalk
from schurwalk.tasks import sparsify


def kernel(n, sharpness=1.0):
    points = np.random.default_rng(0).standard_normal((n, 3))
    W = np.exp(-sharpness * ((points[:, None] - points) ** 2).sum(axis=2)) - np.eye(n)
    return sp.csr_array(np.diag(W.sum(axis=1)) - W)


@pytest.mark.parametrize("epsilon", [0.5, 0.25])
@pytest.mark.parametrize("make", [lambda: kernel(600, 0.3), lambda: barbell(500, 5)], ids=["kernel", "barbell"])
def test_within_epsilon_as_reported(make, epsilon):
    L = make()
    S = schurwalk.sparsify(L, epsilon, partition_edges=40_000)
    low, high = relative_spectrum(S.toarray(), L.toarray())[[0, -1]]
    assert max(-np.log(low), high - 1) <= epsilon and S.epsilon == pytest.approx(max(-np.log(low), high - 1), 0.05)
    assert S.nnz < 0.85 * L.nnz and (S != S.T).nnz == 0 and np.abs(S.sum(axis=1)).max() < 1e-10


def test_grounds_components_and_bridges_stay(monkeypatch):
    # The first samples are then far too thin.
    monkeypatch.setattr(sparsify, "_rate", lambda *_: 0.3)
    L = sp.block_diag([kernel(150), kernel(120), np.zeros((1, 1)), kernel(100)]) + laplacian(371, [0], [200], [1e-9])
    M = sp.csr_array(L + sp.diags_array(1.0 * (np.arange(371) == 300)))
    S, inner = schurwalk.sparsify(M, 0.9), np.delete(np.arange(371), [0, 270])
    values = scipy.linalg.eigvalsh(*(A.toarray()[np.ix_(inner, inner)] for A in (S, M)))
    assert np.exp(-0.9) <= values[0] and values[-1] <= 1.9 and S.nnz < M.nnz / 2
    assert S.sum(axis=1) == pytest.approx(M.sum(axis=1), abs=1e-10)


def test_a_tree_is_kept_whole():
    L = laplacian(50, np.arange(1, 50), np.arange(49) // 2, np.arange(1.0, 50))
    assert abs((S := schurwalk.sparsify(L)) - L).max() < 1e-12 and S.epsilon == 0


def test_files(cli, here):
    (here / "g.txt").write_text(edge_lines(kernel(300, 0.2)))
    assert "epsilon is about 0." in cli("sparsify", "g.txt", "-o", "s.mtx", "--workers", 1).stdout
    cli("sparsify", "g.txt", "-o", "s.csv", "--workers", 2)
    u, v, weight = np.loadtxt("s.csv", delimiter=",", skiprows=1).T
    for found in (scipy.io.mmread("s.mtx"), laplacian(300, u.astype(int), v.astype(int), weight)):
        assert abs(found - schurwalk.sparsify("g.txt")).max() < 1e-10


def test_the_least_epsilon_keeps_every_edge():
    L = schurwalk.gallery.grid((6, 6), "random")
    assert schurwalk.sparsify(L, 1e-300).toarray() == pytest.approx(L.toarray())
