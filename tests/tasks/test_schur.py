import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from dense import FAMILIES, edge_lines, random_graph, schur, spectral_distance
from stopping import stopped_after_blocks
from warned import recorded, warned

import schurwalk
from schurwalk import InputError, gallery


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("epsilon", [0.3, 0.1])
@pytest.mark.parametrize("walks", ["coupled", "independent"])
def test_within_epsilon(family, epsilon, walks):
    """Theorem 7.1."""
    L, within = FAMILIES[family](), 0
    for seed in range(20):
        terminals = np.random.default_rng(seed).permutation(L.shape[0])[: 2 + 3 * seed]
        S = schurwalk.schur_complement(L, terminals, epsilon, seed=seed, walks=walks).toarray()
        np.testing.assert_allclose(S.sum(axis=1), 0, atol=1e-12 * S.max())
        within += spectral_distance(S, schur(L, terminals)) <= epsilon
    assert within >= 19


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"preset": "strong"}, {"partition_edges": 2000}])
def test_other_presets_and_partitions(options):
    L, terminals = FAMILIES["weighted"](), np.arange(170, 0, -17)
    S = schurwalk.schur_complement(L, terminals, 0.2, **options).toarray()
    assert spectral_distance(S, schur(L, terminals)) <= 0.2


def test_components_with_one_terminal_or_none():
    L = sp.block_diag([gallery.grid((11,)), gallery.grid((5, 5)), gallery.grid((4, 4)), gallery.grid((1,))])
    S = schurwalk.schur_complement(L, [10, 20, 0, 52]).toarray()
    np.testing.assert_allclose(S, np.outer([1, 0, -1, 0], [1, 0, -1, 0]) / 10, atol=1e-6)


def test_a_ground_stays_on_the_diagonal():
    L, terminals = gallery.grid((12, 12)) + 0.05 * sp.eye_array(144), [3, 140, 70]
    S = schurwalk.schur_complement(L, terminals, 0.1).toarray()
    assert np.abs(np.log(scipy.linalg.eigvalsh(S, schur(L, terminals)))).max() <= 0.1


def test_all_vertices_as_terminals():
    L = gallery.grid((3, 3))
    np.testing.assert_allclose(schurwalk.schur_complement(L, range(9)).toarray(), L.toarray())


def test_repeated_unknown_and_no_terminals():
    L = gallery.grid((5,))
    with warned("repeats", "vertex 4"):
        assert schurwalk.schur_complement(L, [4, 0, 4]).shape == (2, 2)
    for terminals, message in (
        ([0, 5], "no vertex 5"),
        ([-1], "no vertex -1"),
        ([0.5], "0.5"),
        ([], "no vertices"),
    ):
        with pytest.raises(InputError, match=message):
            schurwalk.schur_complement(L, terminals)


def test_command_writes_the_ids(cli, here):
    (here / "g.csv").write_text("from,to,weight\nann,bo,2\nbo,cy,2\ncy,di,1\n")
    (here / "t.txt").write_text("di\nann\n")
    cli("schur", "g.csv", "t.txt", "-o", "s.mtx", "--store", "s.zarr")
    np.testing.assert_allclose(scipy.io.mmread("s.mtx").toarray(), [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-6)
    assert "% row 1 is vertex di\n% row 2 is vertex ann\n" in (here / "s.mtx").read_text()
    cli("schur", "g.csv", "t.txt", "-o", "s.csv")
    assert (here / "s.csv").read_text() == "source,target,weight\ndi,ann,0.5\n"


def test_from_a_finished_store(cli, here):
    L = FAMILIES["grid"]()
    (here / "g.txt").write_text(edge_lines(L))
    (here / "t.txt").write_text("5 100 190\n")
    cli("build", "g.txt", "--store", "s.zarr")
    cli("schur", "s.zarr", "t.txt", "-o", "s.mtx", "--epsilon", "0.1")
    assert spectral_distance(scipy.io.mmread("s.mtx").toarray(), schur(L, [5, 100, 190])) <= 0.1


def scaled_error(S, exact):
    """The largest error of an entry, as a share of its two diagonal entries."""
    root = np.sqrt(np.where(exact.diagonal() > 0, exact.diagonal(), 1))
    return np.abs((S.toarray() - exact) / np.outer(root, root)).max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"partition_edges": 150, "last_level": 10}])
def test_the_exact_complement(family, options):
    L = FAMILIES[family]()
    for count in (2, 40):
        terminals = np.random.default_rng(count).permutation(L.shape[0])[:count]
        S = schurwalk.schur_complement(L, terminals, epsilon=0, **options)
        assert scaled_error(S, schur(L, terminals)) <= 1e-8
        assert (S != S.T).nnz == 0 and np.abs(S.sum(axis=1)).max() <= 1e-14 * S.max()


def test_the_exact_complement_with_grounds_fixed_vertices_and_islands():
    L = sp.block_diag([gallery.grid((9, 9), "random"), gallery.grid((4,)), gallery.grid((3, 3)), [[0]]]).toarray()
    ground = np.zeros(len(L))
    ground[[5, 40, 88]] = 0.3, 2, 1
    terminals = [40, 0, 1, 84, 70, 94, 81]
    S = schurwalk.schur_complement(L, terminals, 0, ground=ground, fixed={2: 5.0, 60: -1.0}, accept="floating")
    free = np.setdiff1d(np.arange(len(L)), [2, 60])
    exact = schur((L + np.diag(ground))[np.ix_(free, free)], np.searchsorted(free, terminals))
    assert scaled_error(S, np.where(np.abs(exact) < 1e-14, 0, exact)) <= 1e-8


def test_the_exact_complement_keeps_zeros_and_needs_no_solve_for_a_whole_graph():
    S = schurwalk.schur_complement(gallery.grid((7,)), [0, 2, 6], epsilon=0)
    assert S.nnz == 7
    np.testing.assert_allclose(S.toarray(), [[0.5, -0.5, 0], [-0.5, 0.75, -0.25], [0, -0.25, 0.25]])
    L = gallery.grid((3, 3), "random")
    np.testing.assert_allclose(schurwalk.schur_complement(L, range(9), epsilon=0).toarray(), L.toarray())


def eliminated_without_subtraction(L, terminals):
    """Star-mesh steps, which lose no digit whatever the weights."""
    W = -L.toarray()
    for vertex in np.setdiff1d(np.arange(len(W)), terminals):
        np.fill_diagonal(W, 0)
        star = W[vertex].copy()
        W += np.outer(star, star / star.sum())
        W[vertex] = W[:, vertex] = 0
    W = W[np.ix_(terminals, terminals)]
    np.fill_diagonal(W, 0)
    return np.diag(W.sum(axis=1)) - W


@pytest.mark.parametrize("decades", [6, 12, 40])
def test_the_exact_complement_is_right_or_warns_whatever_the_weights(decades):
    silent = 0
    for seed in range(8):
        L = random_graph(150, 150, seed, decades)
        terminals = np.random.default_rng(seed).permutation(150)[:12]
        with recorded() as warnings:
            S = schurwalk.schur_complement(L, terminals, 0, last_level=10, kind="laplacian")
        if not warnings:
            silent += 1
            assert scaled_error(S, eliminated_without_subtraction(L, terminals)) <= 1e-6
    assert silent == 8 or decades > 12


def test_an_exact_complement_beyond_the_budget_is_refused_before_the_work(cli, here):
    cli("generate", "grid", 100, 100, "-o", "g.mtx")
    (here / "t.txt").write_text("".join(f"{vertex}\n" for vertex in range(1, 9000)))
    failed = cli("schur", "g.mtx", "t.txt", "--epsilon", 0, "-o", "s.mtx", "--memory", "500MB", status=2)
    assert "8,999 terminals" in failed.stderr and "500 MB" in failed.stderr and "level" not in failed.stderr


@pytest.mark.parametrize("store", [[], ["--store", "s.zarr"]])
def test_the_exact_complement_resumes(cli, here, monkeypatch, store):
    L = FAMILIES["weighted"]()
    (here / "g.txt").write_text(edge_lines(L))
    (here / "t.txt").write_text(" ".join(map(str, range(0, 150, 3))))
    words = "schur", "g.txt", "t.txt", "--epsilon", 0, "-o", "s.mtx", "--workers", 1, *store
    with stopped_after_blocks(monkeypatch, 1):
        cli(*words, status=130)
    assert "resuming after" in cli(*words).stderr
    assert scaled_error(scipy.io.mmread("s.mtx"), schur(L, np.arange(0, 150, 3))) <= 1e-8
    assert not list(here.glob("*.partial")) and not list(here.glob("s.zarr/schur*"))
