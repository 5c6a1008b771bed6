import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, random_graph, resistance_matrix

import schurwalk
from schurwalk import InputError, gallery


def table(path):
    assert path.read_text().startswith("source,target,resistance\n")
    u, v, resistance = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T
    return u.astype(int), v.astype(int), resistance


@pytest.mark.parametrize("among", [12, 300])
def test_pairs_match_the_dense_pseudoinverse(among):
    """Few distinct ends get a solve for each end, and many a solve for each pair."""
    L = random_graph(300, 500, 0, decades=4)
    pairs = np.random.default_rng(0).integers(among, size=(60, 2))
    np.testing.assert_allclose(
        schurwalk.factorize(L).resistances(pairs), resistance_matrix(L)[tuple(pairs.T)], 1e-6, 1e-12
    )


def test_disconnected_equal_and_grounded_pairs():
    chain = schurwalk.factorize(sp.block_diag([gallery.grid((3,)), gallery.grid((2,)), [[2.0]], [[4.0]]]))
    found = chain.resistances([(0, 2), (0, 3), (1, 1), (5, 6), (4, 5), (2, 0)])
    np.testing.assert_allclose(found, [2, np.inf, 0, 0.75, np.inf, 2])
    assert chain.resistances([]).shape == (0,)
    with pytest.raises(InputError, match="no vertex 7"):
        chain.resistances([(0, 7)])


def test_among_gives_each_pair_once_from_one_solve_a_terminal(cli, here):
    L, terminals = gallery.grid((100, 100)), np.arange(0, 10000, 25)
    (here / "g.txt").write_text(edge_lines(L))
    np.savetxt("t.txt", terminals)
    assert (
        "exact to rtol 1e-08, from 399 solves" in cli("resistances", "g.txt", "--among", "t.txt", "-o", "r.csv").stdout
    )
    u, v, resistance = table(here / "r.csv")
    assert len({frozenset(pair) for pair in zip(u, v, strict=True)}) == len(u) == 79800
    # The grid's eigenvectors are products of cosines.
    k = np.arange(100)
    modes = np.cos(np.outer(k + 0.5, k) * np.pi / 100) * np.where(k, 0.02, 0.01) ** 0.5
    values = np.add.outer(*[2 - 2 * np.cos(k * np.pi / 100)] * 2).ravel()[1:]
    for at in range(0, 79800, 997):
        drop = np.outer(modes[u[at] // 100], modes[u[at] % 100]) - np.outer(modes[v[at] // 100], modes[v[at] % 100])
        assert resistance[at] == pytest.approx(np.sum(drop.ravel()[1:] ** 2 / values), rel=1e-6)


@pytest.mark.parametrize("n", [40, 700])
def test_leverage_scores(n):
    L = sp.block_diag([random_graph(n, 2 * n, 1), random_graph(20, 5, 2), gallery.grid((1,))]).tocsr()
    chain = schurwalk.factorize(L, partition_edges=300)
    (u, v, weight), scores = chain.edge_list(), chain.leverage_scores()
    np.testing.assert_array_equal(-L[u, v], weight)
    assert scores.sum() == pytest.approx(L.shape[0] - 3, rel=0.02) and scores.max() <= 1 + 1e-6
    spread = np.sqrt(np.mean((scores / (weight * resistance_matrix(L)[u, v]) - 1) ** 2))
    assert spread < (1e-6 if n == 40 else 0.13)


def test_summary_tells_estimates_from_exact_values(cli, here):
    L = gallery.grid((30, 30))
    (here / "g.txt").write_text(edge_lines(L))
    assert "estimates from 128 projections" in cli("resistances", "g.txt", "--edges", "-o", "r.csv").stdout
    assert table(here / "r.csv")[2].sum() == pytest.approx(899, rel=0.02)
    (here / "p.csv").write_text("Target,Source\n0,899\n")
    assert "exact to rtol" in cli("resistances", "g.txt", "--pairs", "p.csv", "-o", "r.csv").stdout
    assert np.ravel(table(here / "r.csv")) == pytest.approx([899, 0, resistance_matrix(L)[0, 899]])
