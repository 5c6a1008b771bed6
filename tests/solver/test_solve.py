import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import xarray
import zarr
from dense import energy_error, laplacian, pinv, random_graph, residuals, sides
from warned import warned

import schurwalk
from schurwalk import InputError, gallery


@pytest.mark.parametrize("seed", range(24))
def test_matches_the_dense_pseudoinverse(seed):
    """From scattered edges in many components to dense graphs, with and without grounds."""
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 350))
    L = random_graph(n, int(n * 10 ** random.uniform(-0.6, 1)), seed, decades=3, connected=False)
    if seed % 3 == 0:
        L = L + sp.diags_array(random.random(n) * (random.random(n) < 0.05))
    options = {"last_level": int(random.integers(1, 40)), "partition_edges": [None, 40][seed % 2]}
    B = sides(L, int(random.integers(1, 20)), seed)
    result = schurwalk.solve(L, B, rtol=1e-12, seed=seed, **options)
    assert result.converged.all()
    np.testing.assert_allclose(result.x, pinv(L) @ B, atol=1e-7)
    np.testing.assert_allclose(result.residual, residuals(L, result.x, B), atol=2e-15)


@pytest.mark.parametrize("preset", ["fast", "strong", "paper"])
@pytest.mark.parametrize("n", [0, 1, 2, 500])
def test_graphs_without_edges(n, preset):
    result = schurwalk.solve(sp.csr_array((n, n)), np.zeros((n, 3)), preset=preset)
    assert result.x.shape == (n, 3) and not result.x.any() and result.converged.all()


def test_closed_forms():
    np.testing.assert_allclose(schurwalk.solve([[0, 4], [4, 0]], [1, -1]).x, [0.125, -0.125])
    assert schurwalk.solve([[2.0]], [3.0]).x == pytest.approx([1.5])
    b = np.zeros(5000)
    b[[0, -1]] = 1, -1
    np.testing.assert_allclose(schurwalk.solve(gallery.grid((5000,)), b).x, 2499.5 - np.arange(5000), atol=1e-3)


@pytest.mark.parametrize("L, most", [(gallery.grid((10, 10)), 1), (gallery.star(110), 6)], ids=["tiny", "dense"])
def test_rounding_adds_no_iterations_where_few_are_needed(L, most):
    B = sides(L, 2, 0)
    result = schurwalk.solve(L, B, rtol=1e-8)
    assert result.iterations.max() <= most and residuals(L, result.x, B).max() <= 1e-8


def test_no_columns():
    assert schurwalk.solve(gallery.grid((4,)), np.zeros((4, 0))).x.shape == (4, 0)


def test_a_vector_gives_scalars():
    result = schurwalk.solve(gallery.grid((3,)), [1, 0, -1])
    assert result.x.shape == (3,) and result.converged is True and isinstance(result.iterations, int)


def test_projection_warns_and_says_how_much():
    L = sp.block_diag([gallery.grid((3,)), gallery.grid((1,))])
    with warned("unbalanced", "0.6 of their norm"):
        x = schurwalk.solve(L, np.array([8**0.5, 0, -(8**0.5), 3])).x
    np.testing.assert_allclose(x, [8**0.5, 0, -(8**0.5), 0], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"partition_edges": 60}, {"jacobi_steps": 3}, {"preset": "paper"}])
def test_preconditioner_is_symmetric_and_positive_on_the_range(options):
    L = sp.block_diag([random_graph(150, 300, 0), gallery.grid((9, 9)), gallery.grid((1,))])
    W = schurwalk.factorize(L, last_level=10, **options).aspreconditioner() @ np.eye(L.shape[0])
    np.testing.assert_allclose(W, W.T, atol=1e-11 * np.abs(W).max())
    spectrum = np.sort(np.linalg.eigvals(W @ L.toarray()).real)
    np.testing.assert_allclose(spectrum[:3], 0, atol=1e-9)
    assert spectrum[3] > 0.2 and spectrum[-1] < 6


def test_preconditioner_serves_scipy():
    L = gallery.grid((60, 60), "random")
    b, steps = sides(L, 1)[:, 0], []
    M = schurwalk.factorize(L).aspreconditioner()
    x, failed = scipy.sparse.linalg.cg(L, b, rtol=1e-8, M=M, callback=steps.append)
    assert not failed and len(steps) < 30 and residuals(L, x, b) < 1e-7


@pytest.mark.parametrize("options", [{}, {"preset": "strong"}, {"walks": "independent", "copies": 8}])
def test_bytes_do_not_depend_on_workers(options):
    L = gallery.grid((40, 40), "random", shuffle=True)
    B = sides(L, 10)
    runs = [schurwalk.solve(L, B, workers=w, partition_edges=400, seed=5, **options).x for w in (1, 2, 3, 11)]
    assert len({x.tobytes() for x in runs}) == 1
    assert schurwalk.solve(L, B, partition_edges=400, seed=6, **options).x.tobytes() != runs[0].tobytes()


def test_a_column_does_not_depend_on_its_neighbours():
    L = gallery.grid((30, 30))
    chain, B = schurwalk.factorize(L), sides(L, 7) * 10.0 ** np.arange(-150, 200, 50)
    together = chain.solve(B).x
    with ThreadPoolExecutor(3) as pool:
        alone = list(pool.map(lambda b: chain.solve(b).x, B.T))
    assert np.array_equal(together, np.column_stack(alone))


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        (lambda: gallery.grid((150, 150)), 22),
        (lambda: gallery.grid((28, 28, 28)), 19),
        (lambda: gallery.grid((28, 28, 28), "checkerboard"), 27),
        (lambda: gallery.grid((28, 28, 28), "anisotropic"), 15),
        (lambda: gallery.grid((150, 150), "random", contrast=1e12), 25),
        (lambda: gallery.star(60), 36),
        (lambda: gallery.power_law(10000), 20),
        (lambda: gallery.nearest_neighbour(10000), 20),
        *((lambda seed=seed: gallery.chimera(10000, seed), 40) for seed in range(12)),
    ],
)
def test_convergence_rate_of_the_complete_chain(graph, most):
    L = graph()
    B = sides(L, 2)
    result = schurwalk.solve(L, B, stop_early=False)
    assert result.iterations.max() <= most and residuals(L, result.x, B).max() <= 1e-8


def test_only_a_well_conditioned_graph_ends_early():
    easy = gallery.power_law(20000)
    chain, B = schurwalk.factorize(easy), sides(easy, 2)
    assert len(chain.levels) == 1 and residuals(easy, chain.solve(B).x, B).max() <= 1e-8
    # The same edges, with weights that make it hard.
    upper = sp.triu(easy, 1, "coo")
    hard = laplacian(20000, upper.row, upper.col, 10 ** np.random.default_rng(0).uniform(-8, 8, upper.nnz))
    assert len(schurwalk.factorize(hard).levels) > 5
    assert len(schurwalk.factorize(gallery.grid((20, 20, 20))).levels) > 5


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_weights_far_outside_float32(unit):
    L = gallery.grid((25, 25), "random") * unit
    B = sides(L, 2)
    result = schurwalk.solve(L, B)
    assert result.iterations.max() < 25 and residuals(L, result.x, B).max() <= 1e-8


def test_high_contrast_with_a_general_right_hand_side():
    """Potentials of 1e7 beside drops of 1e-7 defeat float32, so this needs the float64 pass."""
    weight = np.where(np.arange(599) % 100 == 50, 1e-7, 1.0)
    L, b = laplacian(600, np.arange(599), np.arange(1, 600), weight), np.zeros(600)
    b[[0, -1]] = 1, -1
    result = schurwalk.solve(L, b, rtol=1e-6, last_level=5)
    assert result.x[0] - result.x[-1] == pytest.approx(np.sum(1 / weight), rel=1e-7)


def test_an_unreachable_tolerance_stops_soon_with_the_best_answer():
    L = gallery.grid((40, 40), "random")
    b = sides(L, 1)
    with warned("not-converged", "rounding in float64"):
        result = schurwalk.solve(L, b, rtol=1e-25)
    assert not result.converged[0] and result.iterations[0] < 200 and residuals(L, result.x, b) < 1e-14


def test_error_estimate_is_near_the_true_error():
    L = random_graph(400, 600, 3)
    B = sides(L, 8)
    result = schurwalk.solve(L, B, rtol=1e-4, last_level=10)
    ratio = result.error / energy_error(L, result.x, pinv(L) @ B)
    assert ratio.min() > 0.7 and ratio.max() < 3


def test_right_hand_sides_in_every_container(here):
    L = gallery.grid((9, 9))
    chain, B = schurwalk.factorize(L), sides(L, 37)
    expected = chain.solve(B).x
    np.save("c.npy", B)
    np.save("f.npy", np.asfortranarray(B).astype(">f8"))
    stored = zarr.create_array("b.zarr", data=B, chunks=(20, 5))
    for given in (
        "c.npy",
        here / "f.npy",
        "b.zarr",
        stored,
        dask.array.from_array(B, (30, 7)),
        sp.csr_array(B),
        B.tolist(),
    ):
        assert np.array_equal(chain.solve(given).x, expected)
    assert chain.solve("b.zarr", out="x.zarr").x is None
    assert np.array_equal(zarr.open_array("x.zarr")[:], expected)
    assert np.array_equal(xarray.open_dataarray("x.zarr").isel(column=5), expected[:, 5])
    chain.solve(B[:, 3], out="x.zarr")
    chain.solve(B[:, 3], out="x.npy")
    assert np.array_equal(zarr.open_array("x.zarr")[:], expected[:, 3])
    assert np.array_equal(np.load("x.npy"), expected[:, 3])


@pytest.mark.parametrize(
    ("B", "message"),
    [
        (np.zeros(5), r"\(5,\).*4 vertices"),
        (np.zeros((2, 4)), "transposing"),
        ([0, np.nan, 0, 0], "row 1, column 0 is nan"),
        (np.array(list("abcd")), "real numbers"),
        (["a"] * 4, "real numbers"),
        (None, "missing"),
    ],
)
def test_bad_right_hand_sides(B, message):
    with pytest.raises(InputError, match=message):
        schurwalk.solve(gallery.grid((4,)), B)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sead": 1}, "did you mean seed"),
        ({"preset": "fats"}, "did you mean fast"),
        ({"copies": 0}, "copies: 0"),
        ({"jacobi_steps": 2}, "odd"),
        ({"memory": "lots"}, "size such as"),
        ({"memory": "10MB"}, r"least that would is \d+MB"),
        ({"rtol": float("nan")}, "rtol"),
        ({"workers": True}, "number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        schurwalk.solve(gallery.grid((4,)), np.zeros(4), **options)


@pytest.mark.parametrize("seed", range(3, 9))
def test_a_chain_cut_by_sampling_is_repaired_and_reported(seed):
    L = gallery.grid((60, 4))
    with warned("repaired"):
        chain = schurwalk.factorize(L, walks="independent", copies=1, last_level=2, seed=seed)
    B = sides(L, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(chain.solve(B, rtol=1e-11).x, pinv(L) @ B, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"jacobi_steps": 3}])
def test_threads_that_share_one_column_change_no_byte(options):
    L = gallery.grid((25, 25, 25), shuffle=True)
    b = sides(L, 1)
    alone, shared = (schurwalk.solve(L, b, workers=w, partition_edges=3000, **options).x for w in (1, 3))
    assert np.array_equal(alone, shared)
