"""The theorems, from the outside: the `paper` and `strong` presets, and the chain's quality."""

import itertools

import numpy as np
import pytest
from dense import FAMILIES, energy_error, pinv, random_graph, residuals, sides

import schurwalk
from schurwalk import gallery


def spectrum_of(chain, L):
    return np.sort(np.linalg.eigvals(chain.aspreconditioner() @ L.toarray()).real)[1:]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("split", ["uniform", "leverage"])
def test_paper_meets_epsilon_in_every_seed(family, split):
    """Theorems 1.1 and 1.2, and for some of the seeds Theorem 3.10."""
    L = FAMILIES[family]()
    green = pinv(L)
    for seed in range(20):
        chain = schurwalk.factorize(L, preset="paper", split=split, seed=seed)
        b = np.random.default_rng(seed).standard_normal(L.shape[0])
        b -= b.mean()
        for epsilon in (1e-2, 1e-6):
            result = chain.solve(b, epsilon=epsilon)
            assert result.converged and energy_error(L, result.x, green @ b) <= epsilon
        if seed < 3:
            assert len(chain.levels) > 8 and np.abs(np.log(spectrum_of(chain, L))).max() <= 1


def test_richardson_takes_the_steps_of_algorithm_5():
    L = FAMILIES["grid"]()
    chain, b = schurwalk.factorize(L, preset="paper"), sides(L, 1)[:, 0]
    W, delta = chain.aspreconditioner(), 1.1 * chain.quality().delta
    step, x = 2 / (np.exp(-delta) + np.exp(delta)), W @ b
    for _ in range(int(np.ceil(np.exp(2 * delta) * np.log(1 / 0.1)))):
        x = x - step * (W @ (L @ x)) + step * (W @ b)
    np.testing.assert_allclose(chain.solve(b, epsilon=0.1).x, x, atol=1e-12)
    assert residuals(L, chain.solve(b, rtol=1e-9).x, b) <= 1e-9


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_quality_matches_the_dense_spectrum(family, preset):
    L = FAMILIES[family]()
    chain = schurwalk.factorize(L, preset=preset, last_level=20)
    np.testing.assert_allclose(chain.quality(), spectrum_of(chain, L)[[0, -1]], rtol=0.03)


def test_options_mix_freely():
    L = random_graph(130, 300, 4)
    b = sides(L, 1)
    choices = {
        "split": ["uniform", "leverage"],
        "select": ["greedy", "random"],
        "walks": ["coupled", "independent"],
        "keep_copies": [12, "all"],
        "jacobi_steps": [1, "paper"],
        "iteration": ["cg", "richardson"],
    }
    for values in itertools.product(*choices.values()):
        result = schurwalk.solve(L, b, copies=24, last_level=60, **dict(zip(choices, values, strict=True)))
        assert residuals(L, result.x, b) <= 1e-8


def test_strong_on_the_star():
    L = gallery.star(160)
    chain = schurwalk.factorize(L, preset="strong")
    assert chain.levels[0].multi_edges <= 1.1 * chain.levels[0].edges
    assert chain.solve(sides(L, 1)).iterations[0] <= 15


def test_subsampled_leverage_splitting_on_a_dense_graph():
    L = random_graph(300, 30000, 0, decades=1)
    uniform, leverage = (schurwalk.factorize(L, copies=32, split=s, subsample=4) for s in ("uniform", "leverage"))
    assert 5 * leverage.levels[0].multi_edges < uniform.levels[0].multi_edges
    assert leverage.quality().condition < 3


def test_subsampling_that_disconnects_the_graph_is_safe():
    L = gallery.grid((20, 20))
    chain = schurwalk.factorize(L, preset="strong", subsample=6, last_level=10)
    assert chain.levels[0].multi_edges > 15 * chain.levels[0].edges and chain.quality().condition < 2
