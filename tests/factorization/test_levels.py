"""The paper's lemmas, checked on stored levels with dense linear algebra."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense import FAMILIES, random_graph, resistance_matrix, schur, sides, spectral_distance
from stored import build_keeping_levels, levels, read_level

import schurwalk
from schurwalk import gallery
from schurwalk.stages import apply_cholesky
from schurwalk.stages.assemble import factor_rows
from schurwalk.stages.support.arrays import EliminatedRows

each_family = pytest.mark.parametrize("family", FAMILIES)


def assert_five_dd(level):
    weight = level.weight[level.taken]
    assert np.all(5 * weight[:, :-1][:, level.taken].sum(axis=1) <= weight.sum(axis=1) * (1 + 1e-12))


def leverage(level, resistance):
    """Of each copy."""
    return level.weight[:, :-1] / np.maximum(level.copies[:, :-1], 1) * resistance


@each_family
@pytest.mark.parametrize("partition_edges", [None, 100])
def test_every_greedy_set_is_five_dd_and_every_level_symmetric(tmp_path, family, partition_edges):
    L = FAMILIES[family]()
    L = L + sp.diags_array(1.0 * (np.arange(L.shape[0]) % 20 == 0))
    *steps, last = levels(L, tmp_path, last_level=4, copies=2, partition_edges=partition_edges)
    assert len(steps) > 4 and len(last.weight) <= 4
    for level in steps:
        assert_five_dd(level)
        assert np.array_equal(level.weight[:, :-1], level.weight[:, :-1].T) and level.copies.max() <= 2


@each_family
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("split", ["uniform", "leverage"])
def test_the_algorithm_as_printed(tmp_path, family, seed, split):
    L = FAMILIES[family]().toarray()
    found = levels(L, tmp_path, preset="paper", split=split, seed=seed)
    resistance, alive = resistance_matrix(L), np.arange(len(L))
    alpha = leverage(found[0], resistance).max()
    # Lemmas 3.2 and 3.3. Estimated scores give α only within a constant factor.
    assert alpha <= (1.001 if split == "uniform" else 6) / np.ceil(np.log(len(L)) ** 2)
    assert len(found[-1].weight) <= 100 and len(found) - 1 <= np.log(len(L) / 100) / -np.log(39 / 40) + 1
    total = np.zeros_like(L)
    for level, following in itertools.pairwise(found):
        # Lemma 3.4.
        assert_five_dd(level)
        assert len(alive) / 40 < level.taken.sum() <= len(alive) / 20
        # The part of the factorization that this level's F contributes.
        column = level.matrix[:, level.taken]
        total[np.ix_(alive, alive)] += column @ np.linalg.solve(column[level.taken], column.T)
        alive = alive[~level.taken]
        # Lemma 5.4, and Lemma 5.2: resistances are those of the first graph.
        assert following.multi_edges == following.copies.sum() // 2 <= level.multi_edges
        assert leverage(following, resistance[np.ix_(alive, alive)]).max() <= alpha * 1.001
    # Theorem 3.9.
    total[np.ix_(alive, alive)] += found[-1].matrix
    assert 0 < spectral_distance(total, L) <= 0.5


@pytest.mark.parametrize("walks", ["coupled", "independent"])
@pytest.mark.parametrize("partition_edges", [None, 25])
@pytest.mark.parametrize(
    "graph", [lambda: random_graph(30, 200, 0, decades=1), lambda: FAMILIES["barbell"]()[:40, :40]]
)
def test_the_mean_of_sampled_levels_is_the_schur_complement(tmp_path, graph, walks, partition_edges):
    """Lemma 5.1. In dense graphs a wide round's F has many inner edges, and with tiny partitions walks cross."""
    L, samples = graph(), []
    options = {"walks": walks, "partition_edges": partition_edges, "last_level": L.shape[0] - 1}
    for seed, copies in enumerate([20] * 4 + [5000] * 4):
        chain = build_keeping_levels(L, tmp_path, seed=seed, copies=copies, **options)
        assert len(chain.levels) == 2
        samples.append(read_level(chain, tmp_path, 1).matrix)
    first = read_level(chain, tmp_path, 0)
    local = walks == "coupled" and not partition_edges
    assert first.weight[:, :-1][np.ix_(first.taken, first.taken)].any() != local
    exact = schur(L, np.flatnonzero(~first.taken))
    fill = np.linalg.norm(exact - L.toarray()[np.ix_(~first.taken, ~first.taken)])
    few, many = (np.linalg.norm(np.mean(group, axis=0) - exact) / fill for group in (samples[:4], samples[4:]))
    # 250 times the copies leave a sixteenth of the error, unless there is a bias.
    assert many < few / 9 and many < 0.015


@pytest.fixture(scope="module", params=FAMILIES)
def third_level(request, tmp_path_factory):
    store = tmp_path_factory.mktemp("levels")
    chain = build_keeping_levels(FAMILIES[request.param](), store, last_level=20, walks="independent", copies=20)
    return read_level(chain, store, 2)


@pytest.mark.parametrize("steps", [1, 3, 7])
def test_jacobi_bounds(third_level, steps):
    """Lemma 3.5: M ≼ Z⁻¹ ≼ M + εY for M = L_FF = X + Y, where ε = 3/2^l."""
    level = third_level
    F, C = np.flatnonzero(level.taken), np.flatnonzero(~level.taken)
    by_label = sp.csr_array(level.weight[F][:, np.r_[C, -1, F]])
    eliminated = EliminatedRows(by_label.indptr.astype("u4"), by_label.indices.astype("u4"), by_label.data.astype("f4"))
    later = np.arange(len(F), len(level.weight), dtype="u4")
    _, inner, pivot = factor_rows(eliminated, np.arange(len(F), dtype="u4"), later, 0, "f4", False, np.empty)
    Z = np.empty((len(F), len(F)))
    for column, b in enumerate(np.eye(len(F))[:, :, None]):
        current = b
        for _ in range(steps):
            previous, current = current, np.empty_like(b)
            apply_cholesky.jacobi_currents(inner, 0, 0, pivot, b, previous, current, (0,))
        Z[:, column] = current[:, 0] / pivot
    M = level.matrix[np.ix_(F, F)]
    Y = M - np.diag(M.sum(axis=1))
    assert np.abs(Y).max() > 1e-3
    assert scipy.linalg.eigvalsh(np.linalg.inv(Z), M).min() >= 1 - 1e-9
    assert scipy.linalg.eigvalsh(np.linalg.inv(Z), M + 3 / 2**steps * Y).max() <= 1 + 1e-9


def test_leverage_splitting_gives_bridges_the_most_copies(tmp_path):
    (level,) = levels(gallery.star(40), tmp_path, 1, preset="strong")
    assert set(level.copies[0][level.copies[0] > 0]) == {16}
    assert level.copies[1:, 1:].max() <= 3


@pytest.mark.parametrize("partition_edges", [None, 300])
@pytest.mark.parametrize(
    "graph", [lambda: gallery.grid((24, 24), "random"), lambda: random_graph(600, 60, 1, decades=3)]
)
def test_the_first_levels_of_a_sparse_graph_are_exact(tmp_path, graph, partition_edges):
    L = graph()
    L = L + sp.diags_array(1.0 * (np.arange(L.shape[0]) % 20 == 0))
    first, second = levels(L, tmp_path, 2, last_level=10, partition_edges=partition_edges)
    assert first.taken.mean() > 0.15
    np.testing.assert_allclose(second.matrix, schur(L, np.flatnonzero(~first.taken)), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("graph", [lambda: gallery.grid((9, 9, 9), shuffle=True), lambda: random_graph(150, 6000, 0)])
def test_keeping_the_levels_changes_no_byte(tmp_path, graph):
    """With so many copies, the dense graph outgrows its pool and is merged on the way."""
    L, options = graph(), {"copies": 40, "last_level": 100, "partition_edges": 20_000}
    kept, plain = schurwalk.factorize(L, tmp_path, keep_levels="all", **options), schurwalk.factorize(L, **options)
    assert kept.levels == plain.levels and np.array_equal(kept.solve(sides(L, 1)).x, plain.solve(sides(L, 1)).x)
