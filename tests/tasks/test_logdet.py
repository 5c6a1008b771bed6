"""Log-determinants against closed forms and dense ones."""

import json
import math

import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, laplacian, random_graph
from large import shrink_arena
from scipy.sparse.csgraph import connected_components
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization import early_stop
from schurwalk.tasks import logdet

GRAPHS = {
    "with exact levels": lambda: (gallery.grid((25, 26), "random", contrast=1e4), {}),
    "in partitions": lambda: (1e-30 * gallery.grid((8, 9, 10)), {"partition_edges": 500}),
    "wide": lambda: (random_graph(600, 2000, 1), {"partition_edges": 400}),
    "apart": lambda: (
        sp.block_diag([gallery.grid((20, 20)), [[0]], [[3]], random_graph(300, 280, 0, connected=False)]),
        {},
    ),
    "grounded": lambda: (gallery.grid((8, 9, 10)) + 0.01 * sp.eye_array(720), {}),
    "signed": lambda: (gallery.grid((25, 26)) + laplacian(650, [0, 50], [27, 77], [-0.3, -0.2]), {}),
    "by the paper": lambda: (gallery.grid((15, 16)), {"preset": "paper", "copies": 8}),
}


@pytest.fixture
def by_probes(monkeypatch):
    """Small graphs would all be eliminated exactly."""
    monkeypatch.setattr(logdet, "_MOST_EXACT_VERTICES", 0)


def dense_logdet(A):
    A = A.toarray()
    count, component = connected_components(A != 0)
    grounded = component[np.abs(A.sum(axis=1)) > 1e-9 * A.diagonal()]
    roots = [np.flatnonzero(component == one)[-1] for one in set(range(count)) - set(grounded)]
    kept = np.setdiff1d(np.arange(len(A)), roots)
    return np.linalg.slogdet(A[np.ix_(kept, kept)])[1]


def check_coverage(chain, right, seeds=30):
    values, errors = np.transpose([chain.logdet(seed=seed) for seed in range(seeds)])
    assert np.count_nonzero(np.abs(values - right) <= 2 * errors) >= 0.83 * seeds
    assert abs(values.mean() - right) < 4 * errors.mean() / math.sqrt(seeds)
    assert errors.mean() < 1.8 * values.std()


def test_counts_of_spanning_trees():
    complete = laplacian(30, *np.triu_indices(30, 1))
    cycle = laplacian(500, np.arange(500), np.roll(np.arange(500), 1))
    for L, trees in ((complete, 30**28), (cycle, 500), (gallery.grid((4, 4)), 100_352), (sp.csr_array((3, 3)), 1)):
        value, error = schurwalk.factorize(L).logdet()
        assert value == pytest.approx(math.log(trees), abs=1e-11) and error < 1e-11


@pytest.mark.parametrize("name", GRAPHS)
def test_small_graphs_are_exact(name):
    A, options = GRAPHS[name]()
    value, error = schurwalk.factorize(A, **options).logdet()
    assert value == pytest.approx(dense_logdet(A), rel=1e-11) and error < 1e-9


@pytest.mark.parametrize("name", GRAPHS)
def test_standard_errors_cover(name, by_probes):
    A, options = GRAPHS[name]()
    check_coverage(schurwalk.factorize(A, **options), dense_logdet(A), seeds=12 if name == "by the paper" else 30)


def test_a_chain_that_is_a_diagonal_or_was_kept(by_probes, monkeypatch):
    monkeypatch.setattr(early_stop, "_SMALLEST", 0)
    A = sp.block_diag([random_graph(900, 6000, 1, 1), [[0]], gallery.grid((2,)), [[2]]])
    chain = schurwalk.factorize(A, partition_edges=2000)
    assert chain.factor_entries == 0
    check_coverage(chain, dense_logdet(A))
    later = 7 * gallery.grid((8, 9, 10), "random", contrast=3)
    check_coverage(schurwalk.factorize(gallery.grid((8, 9, 10))).update(later), dense_logdet(later))


@pytest.mark.parametrize("most_exact", [0, 2000])
def test_a_tree_has_the_product_of_its_weights_at_any_contrast(most_exact, monkeypatch):
    monkeypatch.setattr(logdet, "_MOST_EXACT_VERTICES", most_exact)
    random = np.random.default_rng(0)
    weights = 10 ** random.uniform(-8, 8, 999)
    upper = sp.coo_array((weights, (random.integers(np.arange(1, 1000)), np.arange(1, 1000))), (1000, 1000))
    value, error = schurwalk.factorize(upper + upper.T).logdet()
    assert abs(value - np.log(weights).sum()) <= 3 * error + 1e-9 and error < 0.1


def test_a_value_that_rounding_spoils_is_marked(by_probes):
    upper = sp.triu(-gallery.grid((8, 9, 10)), 1, "csr")
    upper.data = 10 ** np.random.default_rng(0).uniform(-100, 100, upper.nnz)
    with warned("not-converged"):
        assert schurwalk.factorize(upper + upper.T).logdet().error == math.inf


def test_fixed_vertices_and_matrices_as_given():
    L = gallery.grid((9, 10), "random", contrast=100)
    free = np.linalg.slogdet(L.toarray()[2:, 2:])[1]
    assert schurwalk.factorize(L, fixed={0: 1.0, 1: 2.0}).logdet().value == pytest.approx(free)
    A = L + sp.eye_array(90)
    scales = sp.diags_array(np.linspace(1, 50, 90))
    stated = sp.vstack([3 * sp.eye_array(2, 90), A.tocsr()[2:]])
    for given in (-A, scales @ A, scales @ A @ scales, stated):
        assert schurwalk.factorize(given).logdet().value == pytest.approx(np.linalg.slogdet(given.toarray())[1])
    with pytest.raises(InputError, match="it matters which"):
        schurwalk.factorize(scales @ L).logdet()


def test_from_a_store_with_any_budget_and_resumed(by_probes, cli, here, monkeypatch):
    (here / "g.txt").write_text(edge_lines(gallery.grid((25, 26))))
    right = schurwalk.factorize("g.txt", partition_edges=300).logdet(7, seed=5)
    cli("logdet", "g.txt", "--store", "store", "--partition-edges", 300, "--probes", 3, "--seed", 5)
    shrink_arena(monkeypatch, 100_000)
    said = cli("logdet", "store", "--probes", 7, "--seed", 5, "-o", "logdet.json", "--workers", 1)
    assert "resuming after 3 finished probes" in said.stderr and f"{right.value:.12g}" in said.stdout
    assert json.loads((here / "logdet.json").read_text()) == right._asdict()
    assert schurwalk.open_chain("store").logdet(7, seed=6) != right
    assert schurwalk.run({"store": "store", "tasks": ["logdet"]}).converged
