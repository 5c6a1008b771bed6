"""`converged` means that x is right, however the problem is scaled. benchmarks/accuracy.py has the full counts."""

import dataclasses
import json
import math

import gmpy2
import numpy as np
import pytest
import scipy.sparse as sp
from dense import laplacian, random_graph
from extreme import TOLERANCE, exact_solutions, trial
from scipy.sparse.linalg import spsolve
from warned import warned

import schurwalk
from schurwalk import gallery
from schurwalk.runtime.budget import Budget


def adjacency(L):
    W = sp.csr_array(sp.diags_array(L.diagonal()) - L)
    W.eliminate_zeros()
    return W


def exactly(W, b, ground=None, fixed=None):
    with gmpy2.context(precision=5000):
        return exact_solutions(W, np.zeros(len(b)) if ground is None else ground, [b], fixed)[0].astype(float)


def error(x, exact):
    return np.abs(x - exact).max() / np.abs(exact).max()


def landscape(faintness):
    """A field with lone faint cells, and an island behind a ring of them."""
    faint = np.random.default_rng(0).random((24, 24)) < 0.03
    faint[3:9, 3:9] = True
    faint[4:8, 4:8] = faint[12, 12] = faint[20, 3] = faint[23, 23] = False
    upper = sp.triu(gallery.grid((24, 24)), 1, "coo")
    weight = np.where(faint.ravel()[upper.row] | faint.ravel()[upper.col], faintness, 1.0)
    return adjacency(laplacian(576, upper.row, upper.col, weight)), [300, 483, 575]


@pytest.mark.parametrize(("decades", "share"), [(12, 1.0), (30, 0.95), (200, 0.5)])
def test_random_problems_against_extended_precision(decades, share):
    verdicts = [verdict for seed in range(18) for verdict in trial(decades, seed, workers=1)]
    assert max(verdict.error for verdict in verdicts if verdict.converged) <= TOLERANCE
    assert np.mean([verdict.converged for verdict in verdicts]) >= share


@pytest.mark.parametrize("options", [{"preset": "strong"}, {"preset": "paper"}, {"jacobi_steps": 3}])
def test_other_presets(options):
    verdicts = [verdict for seed in (3, 4, 6) for verdict in trial(12, seed, workers=1, **options)]
    assert all(verdict.converged and verdict.error <= TOLERANCE for verdict in verdicts)


@pytest.mark.parametrize("penalty", [1e10, 1e16, 1e30])
def test_a_penalty_on_the_boundary(here, penalty):
    L = gallery.grid((50, 50))
    rim = L.diagonal() < 4
    A, b = sp.csc_array(L + sp.diags_array(penalty * rim)), np.where(rim, penalty * np.arange(2500), 3.0)
    result = schurwalk.solve(A, b)
    assert result.converged and error(result.x, spsolve(A, b)) <= 2 * result.max_error <= 2e-6
    assert schurwalk.solve(A, b, store="s.zarr", out="x.npy").converged and np.array_equal(np.load("x.npy"), result.x)
    assert json.loads((here / "x.npy.report.json").read_text())["max_error"] == [result.max_error]
    assert schurwalk.solve(A, b, rtol=1e-4).iterations < result.iterations


def test_the_diagonal_chain_sees_a_bottleneck():
    halves = sp.block_diag([gallery.power_law(10000, 20, seed=seed) for seed in range(2)])
    L, g = halves + laplacian(20000, [0], [10000], [1.0]), np.repeat([0.5, -0.5], 10000)
    g += 20 * np.random.default_rng(0).standard_normal(20000)
    chain = schurwalk.factorize(L)
    result = chain.solve(L @ g, rtol=1e-5)
    assert len(chain.levels) == 1 and result.converged and error(result.x, g - g.mean()) <= 1e-3


@pytest.mark.parametrize("faintness", [1e-20, 1e-46, 1e-120, 1e-250])
def test_faint_cells_leave_the_rest_alone(faintness):
    W, (a, b, c) = landscape(faintness)
    chain, dipole = schurwalk.factorize(W), np.eye(576)[a] - np.eye(576)[b]
    x = exactly(W, dipole)
    assert chain.resistances([(a, b), (b, c), (a, c), (b, a)])[[0, 3]] == pytest.approx([x[a] - x[b]] * 2, rel=1e-6)
    # These sum to 5e-17, which must not be spread over the faint cells.
    sources = np.bincount([a, b, c], [0.1, 0.2, -0.3], 576)
    x = exactly(W, np.bincount([a, b, c], [1, 2, -3], 576)) / 10
    assert error(chain.solve(sources).x, x - x.mean()) <= 1e-6


def test_a_small_resistance_beside_large_ones():
    L = laplacian(5, range(4), range(1, 5), [1e-12, 1e6, 1e6, 1e6])
    pairs = [(u, v) for u in range(5) for v in range(u)]
    expected = [(1e12 if v == 0 else 0) + (u - max(v, 1)) * 1e-6 for u, v in pairs]
    assert schurwalk.factorize(adjacency(L)).resistances(pairs) == pytest.approx(expected, rel=1e-6)


def test_a_resistance_that_fails_is_no_number(cli, here):
    (here / "g.txt").write_text("0 1 1e-308\n1 2 1e-308\n2 3 1e-308\n")
    (here / "p.txt").write_text("0 3\n")
    assert "given as nan" in cli("resistances", "g.txt", "--pairs", "p.txt", "-o", "r.csv", status=3).stderr
    assert (here / "r.csv").read_text().endswith("0,3,nan\n")


@pytest.mark.parametrize("unit", [1e-315, 1e-300, 1e304])
def test_weights_at_the_ends_of_float64(unit):
    W = adjacency(gallery.grid((20, 20))) * unit
    b = (np.eye(400)[0] - np.eye(400)[399]) * unit
    x = exactly(W, b)
    assert error(schurwalk.solve(W, b).x, x - x.mean()) <= 1e-6


def test_an_answer_outside_float64_is_marked():
    with warned("not-converged", "out of reach"):
        assert not schurwalk.solve([[0, 1e300], [1e300, 0]], [1e-300, -1e-300]).converged


@pytest.mark.parametrize("sharpness", [1, 30])
def test_fixed_values_bound_the_solution(sharpness):
    points = np.random.default_rng(1).standard_t(3, (120, 4))
    W = np.exp(-np.minimum(sharpness * ((points[:, None] - points) ** 2).sum(axis=2), 500)) * (1 - np.eye(120))
    fixed = {v: float(points[v, 0] > 0) for v in range(0, 120, 10)}
    result = schurwalk.solve(W, fixed=fixed, last_level=20)
    assert result.converged and 0 <= result.x.min() <= result.x.max() <= 1
    assert error(result.x, exactly(sp.csr_array(W), np.zeros(120), fixed=fixed)) <= 1e-6


def test_a_miss_names_the_range_of_the_weights():
    halves = sp.block_diag([random_graph(30, 60, seed) for seed in range(2)])
    W = adjacency(halves) + adjacency(laplacian(60, [0], [59], [1e-150]))
    B = np.column_stack([np.eye(60)[3] - np.eye(60)[9], np.eye(60)[40] - np.eye(60)[50]])
    with warned("not-converged", "out of reach, as the weights span 15. decades"):
        assert not schurwalk.solve(W, B).converged.all()


def test_a_large_mean_is_projected_away_cleanly():
    L, b = gallery.grid((100, 100)), np.random.default_rng(0).integers(-9, 9, 10000) / 8
    with warned("unbalanced"):
        result = schurwalk.solve(L, b + 1e12, rtol=1e-10)
    assert result.converged and np.linalg.norm(L @ result.x - (b - b.mean())) <= 1e-10 * np.linalg.norm(b)


@pytest.mark.parametrize("faintness", [1e-6, 1e-10, 1e-25])
def test_an_expander_with_a_pair_that_hangs_by_a_thread(faintness):
    W = adjacency(sp.block_diag([gallery.power_law(6000), gallery.grid((2,))]))
    W, g = W + adjacency(laplacian(6002, [7], [6000], [faintness])), np.random.default_rng(0).integers(9, size=6002)
    result = schurwalk.solve(W, fixed={v: g[v] + 1.0 for v in (0, 7, 100)})
    assert result.converged and result.x[6000:] == pytest.approx([g[7] + 1] * 2, abs=1e-5)


def test_hard_columns_have_the_same_bytes_alone_together_and_on_disk(monkeypatch):
    W, ends = landscape(1e-46)
    B = np.column_stack([np.bincount(ends, values, 576) for values in ([1, -1, 0], [0, 0, 0], [0.1, 0.2, -0.3])])
    together = schurwalk.solve(W, B, partition_edges=300, workers=1).x
    roomy = Budget.of
    monkeypatch.setattr(Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=10_000))
    assert np.array_equal(schurwalk.solve(W, B, partition_edges=300, workers=2).x, together)


@pytest.mark.parametrize("bridge", [1e-18, 1e-24])
def test_a_sum_that_is_only_rounding_is_projected_away_where_it_matters(bridge):
    """Half of the sum crosses the bridge in the middle of the path."""
    weights = np.array([1, 1, bridge, 1, 1])
    b = [0.1, 0.2, -0.3, 0, 0, 0]
    with warned("rounding", "summed to zero only within rounding"):
        result = schurwalk.solve(sp.diags_array([weights, weights], offsets=[1, -1]), np.array(b))
    assert result.converged
    assert result.x[2] - result.x[3] == pytest.approx(math.fsum(b) / 2 / bridge, rel=1e-5)


def test_a_column_that_runs_out_of_iterations_keeps_its_x_even_if_its_sum_is_rounding():
    W, vertices = landscape(1e-20)
    b = np.zeros(W.shape[0])
    b[vertices] = 0.1, 0.2, -0.3
    chain = schurwalk.factorize(W, last_level=20)
    whole = chain.solve(b)
    with warned("not-converged"):
        cut_short = chain.solve(b, maxiter=int(whole.iterations) - 3)
    assert whole.converged and not cut_short.converged
    assert cut_short.residual < 1e-4
    assert np.ptp(cut_short.x[vertices]) == pytest.approx(np.ptp(whole.x[vertices]), rel=1e-4)
