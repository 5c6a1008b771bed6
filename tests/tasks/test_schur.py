import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from dense import FAMILIES, edge_lines, schur, spectral_distance
from warned import warned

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
