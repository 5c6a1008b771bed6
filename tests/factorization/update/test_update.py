"""A chain for new weights, from an earlier one: its answers, what it keeps, and that the earlier one stays."""

import gc
import pickle
import shutil

import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, laplacian, pinv, random_graph, residuals, sides, snapshot
from extreme import TOLERANCE, trial
from large import count_as_large
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization import builder

KEPT = "kept the earlier chain"
ANEW = "sampled anew"
GRAPHS = {
    "with exact levels": lambda: (gallery.grid((30, 32), "random", contrast=100), {}),
    "in partitions": lambda: (gallery.grid((30, 32), "random", contrast=100), {"partition_edges": 400}),
    "ordered": lambda: (gallery.grid((30, 32), shuffle=True), {"partition_edges": 400}),
    "3D": lambda: (gallery.grid((10, 10, 10)), {}),
    "wide": lambda: (random_graph(700, 2500, 1), {"partition_edges": 500}),
}


def moved(L, spread, seed=0):
    """Each weight times a factor between 1/spread and spread."""
    upper = sp.triu(-L, 1, "coo")
    factors = spread ** np.random.default_rng(seed).uniform(-1, 1, upper.nnz)
    return laplacian(L.shape[0], *upper.coords, upper.data * factors)


def check_solves(chain, L):
    B = np.random.default_rng(0).standard_normal((L.shape[0], 4))
    exact = pinv(L) @ B
    found = chain.solve(L @ exact)
    error = np.abs(found.x - exact).max(axis=0) / np.abs(exact).max(axis=0)
    assert found.converged.all() and error.max() < 1e-6
    assert (error <= 10 * found.max_error + 1e-11).all()
    return found.iterations.max()


@pytest.mark.parametrize("name", GRAPHS)
def test_a_chain_is_kept_for_near_weights_and_sampled_anew_for_far_ones(name):
    L, options = GRAPHS[name]()
    chain = schurwalk.factorize(L, **options)
    before = chain.solve(sides(L, 4))
    for later_L, how in ((moved(L, 1.2), KEPT), (1e40 * moved(L, 2), KEPT), (moved(L, 100), ANEW)):
        later = chain.update(later_L)
        assert how in str(later)
        assert check_solves(later, later_L) <= 2.5 * before.iterations.max()
        assert later.edge_list()[2] == pytest.approx(-sp.triu(later_L, 1, "csr").data)
    assert np.array_equal(chain.solve(sides(L, 4)).x, before.x)


def test_a_kept_chain_on_a_large_graph(monkeypatch):
    count_as_large(monkeypatch)
    L = gallery.grid((30, 32))
    later = schurwalk.factorize(L, partition_edges=400).update(later_L := moved(L, 2))
    assert KEPT in str(later)
    check_solves(later, later_L)


def test_drift_is_measured_from_the_weights_that_were_sampled():
    L = gallery.grid((9, 10, 11))
    chain = schurwalk.factorize(L)
    first = check_solves(chain, L)
    ways = set()
    for step in range(14):
        L = moved(L, 1.15)
        chain = chain.update(L)
        ways.add(KEPT in str(chain))
        assert chain.solve(sides(L, 1, step)).iterations <= 2 * first
    assert ways == {True, False}
    gc.collect()
    check_solves(chain, L)


@pytest.mark.parametrize("name", GRAPHS)
def test_edges_and_grounds_that_come_and_go(name):
    L, options = GRAPHS[name]()
    n = L.shape[0]
    chain = schurwalk.factorize(L, **options)
    bridged = L + laplacian(n, [0, 5], [n - 1, n // 2], [1.0, 3.0])
    check_solves(chain.update(bridged), bridged)
    check_solves(schurwalk.factorize(bridged, **options).update(L), L)
    ground = sp.diags_array(1.0 * (np.arange(n) % 97 == 0))
    grounded = chain.update(L + ground)
    check_solves(grounded, L + ground)
    assert KEPT in str(stiffer := grounded.update(L + 2 * ground))
    check_solves(stiffer, L + 2 * ground)
    check_solves(stiffer.update(L), L)
    upper = sp.triu(-L, 1, "coo")
    stays = (upper.row < n // 2) == (upper.col < n // 2)
    cut = laplacian(n, upper.row[stays], upper.col[stays], upper.data[stays])
    check_solves(chain.update(cut), cut)


def test_a_few_new_edges_keep_the_chain():
    L = gallery.grid((10, 10, 10))
    bridged = L + laplacian(1000, [0, 5], [999, 500], [1.0, 3.0])
    assert KEPT in str(schurwalk.factorize(L).update(bridged))


def test_an_edge_that_fades_is_not_trusted_to_the_old_chain():
    """The old chain would see no error across the bridge."""
    halves = sp.block_diag([gallery.grid((8, 8, 8))] * 2)
    weights = sp.diags_array(halves.diagonal()) - halves
    bridge = sp.coo_array(([1.0, 1.0], ([0, 512], [512, 0])), (1024, 1024))
    later = schurwalk.factorize(weights + bridge).update(weights + 1e-12 * bridge)
    assert later.resistances([(0, 512)]) == pytest.approx([1e12], rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_nothing_wrong_is_marked_converged(seed):
    verdicts = trial(6, seed, through_update=True)
    assert all(verdict.converged and verdict.error <= TOLERANCE for verdict in verdicts)


def test_fixed_vertices_and_rasters():
    land = np.random.default_rng(0).uniform(1, 9, (30, 31))
    land[4:9, 5] = 0
    fixed = {(0, 0): 1.0, (29, 30): 0.0}
    chain = schurwalk.factorize(schurwalk.raster(land), fixed=fixed)
    wetter = schurwalk.raster(land * np.linspace(1, 2, 31))
    later = chain.update(wetter, fixed=fixed)
    assert KEPT in str(later)
    assert later.solve().x == pytest.approx(schurwalk.solve(wetter, fixed=fixed).x, abs=1e-6, nan_ok=True)
    with warned("unused", "built with fixed"):
        chain.update(wetter)
    chain.update(wetter, fixed=None)
    land[7, 7] = 0
    with pytest.raises(InputError, match=r"other vertices.*row 7, column 7 .* is missing"):
        chain.update(schurwalk.raster(land), fixed=fixed)


def test_other_vertices_are_refused(here):
    with pytest.raises(InputError, match="it has 7 vertices, not 6"):
        schurwalk.factorize(gallery.grid((6,))).update(gallery.grid((7,)))
    (here / "old.csv").write_text("source,target,weight\nelm,oak,1\noak,ash,1\n")
    (here / "other.csv").write_text("source,target,weight\nelm,oak,1\noak,fir,1\n")
    (here / "turned.csv").write_text("source,target,weight\nash,oak,4\noak,elm,1\n")
    chain = schurwalk.factorize("old.csv")
    with pytest.raises(InputError, match="'fir' is new"):
        chain.update("other.csv")
    with warned("order", "another order"):
        turned = chain.update("turned.csv")
    assert turned.vertices.tolist() == ["ash", "oak", "elm"]
    assert turned.resistances([("ash", "oak")]) == pytest.approx([0.25])


@pytest.mark.parametrize(("spread", "how"), [(1.2, KEPT), (100, "in the earlier order")])
def test_like_for_stores(spread, how, cli, here):
    L = gallery.grid((30, 32), shuffle=True)
    (here / "old.txt").write_text(edge_lines(L))
    (here / "new.txt").write_text(edge_lines(later_L := moved(L, spread)))
    np.save("b.npy", B := sides(later_L, 3))
    cli("build", "old.txt", "--store", "old", "--partition-edges", 400)
    before = snapshot(here / "old")
    words = "solve", "new.txt", "b.npy", "--like", "old", "--partition-edges", 400
    assert how in cli(*words, "-o", "x.npy").stdout
    assert how in cli(*words, "-o", "y.npy", "--store", "new").stdout
    assert residuals(later_L, np.load("x.npy"), B).max() <= 1e-8
    assert np.array_equal(np.load("x.npy"), np.load("y.npy"))
    assert "stays as it is" in cli(*words, "-o", "z.npy", "--store", "old", "--fresh", status=2).stderr
    cli(*words, "-o", "old/x.npy", status=2)
    assert snapshot(here / "old") == before

    shutil.rmtree("old")
    cli("verify", "new")
    reopened = pickle.loads(pickle.dumps(schurwalk.open_chain("new")))
    assert np.array_equal(reopened.solve(B).x, np.load("x.npy"))
    check_solves(reopened.update(again := moved(later_L, 1.1, seed=1)), again)


def test_an_update_that_is_stopped_resumes(here, monkeypatch):
    L = gallery.grid((30, 32), shuffle=True)
    later_L = moved(L, 100)
    chain = schurwalk.factorize(L, "old", partition_edges=400)

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(builder, "assemble", stop)
        chain.update(later_L, "new", partition_edges=400)
    with pytest.raises(InputError, match="not finished"):
        schurwalk.factorize(L, like="new")
    resumed = schurwalk.factorize(later_L, "new", like="old", partition_edges=400)
    B = sides(later_L, 2)
    assert np.array_equal(resumed.solve(B).x, chain.update(later_L, partition_edges=400).solve(B).x)


@pytest.mark.parametrize("spread", [1.2, 100])
def test_on_a_cluster(spread, client):
    L = gallery.grid((30, 32), shuffle=True)
    later_L = moved(L, spread)
    B = sides(later_L, 1)
    on_threads = schurwalk.factorize(L, partition_edges=400).update(later_L).solve(B).x
    chain = schurwalk.factorize(L, partition_edges=400, scheduler=client.scheduler.address)
    before = chain.solve(B).x
    assert np.array_equal(chain.update(later_L).solve(B).x, on_threads)
    assert np.array_equal(chain.solve(B).x, before)
    chain.close()
