"""Variances against the diagonal of the dense pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, pinv, random_graph
from large import count_as_large, shrink_arena

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization import early_stop
from schurwalk.solver import moments, snapshots

GRAPHS = {
    "with exact levels": lambda: (1e20 * gallery.grid((25, 26), "random", contrast=1e4), {}),
    "in partitions": lambda: (gallery.grid((8, 9, 10), shuffle=True), {"partition_edges": 800}),
    "wide": lambda: (random_graph(500, 1500, 1), {"partition_edges": 800}),
    "apart": lambda: (
        sp.block_diag([gallery.grid((20, 20)), [[0]], [[3]], random_graph(300, 280, 0, connected=False)]),
        {},
    ),
    "grounded": lambda: (gallery.grid((25, 26)) + 0.05 * sp.eye_array(650), {}),
}


def check(chain, right, seeds=3, samples=64):
    """Errors are as large as they are said to be. Those of one run go together, so the bounds are loose."""
    values, errors = np.swapaxes([chain.variances(samples, seed=seed) for seed in range(seeds)], 0, 1)
    missed = np.abs(values - right)
    is_sampled = errors > 1e-9 * right
    assert (missed <= 6 * errors + 1e-9 * right).all()
    assert 0.35 < np.median(missed[is_sampled] / errors[is_sampled]) < 1.2
    # Mean squares would be off by 12%.
    assert np.median(missed[is_sampled] / np.broadcast_to(right, missed.shape)[is_sampled]) < 0.05


@pytest.mark.parametrize("name", GRAPHS)
def test_against_the_pseudoinverse(name):
    A, options = GRAPHS[name]()
    check(schurwalk.factorize(A, **options), pinv(A).diagonal())


def test_a_diagonal_chain_and_a_large_graph(monkeypatch):
    monkeypatch.setattr(early_stop, "_SMALLEST", 0)
    A = random_graph(900, 6000, 1, 1)
    chain = schurwalk.factorize(A)
    assert chain.factor_entries == 0
    check(chain, pinv(A).diagonal())
    count_as_large(monkeypatch)
    A = gallery.grid((25, 26))
    check(schurwalk.factorize(A), pinv(A).diagonal())


def test_small_graphs_are_exact():
    A = sp.block_diag([random_graph(30, 40, 0, 6), [[0]], gallery.grid((3, 4)) + sp.eye_array(12)])
    values, errors = schurwalk.factorize(A).variances()
    assert values == pytest.approx(pinv(A).diagonal(), rel=1e-6) and (errors <= 1e-5 * values).all()


@pytest.mark.parametrize("samples", [64, 512])
def test_fixed_and_joined_vertices(samples, here):
    L = gallery.grid((15, 16))
    right = np.append(0, np.linalg.inv(L.toarray()[1:, 1:]).diagonal())
    values, errors = schurwalk.factorize(L, fixed={0: 1.0}).variances(samples)
    assert (np.abs(values - right) <= 6 * errors + 1e-9).all() and values[0] == errors[0] == 0
    shorts = [(vertex, vertex + 16) for vertex in range(0, 200, 3)]
    lines = [line for line in edge_lines(L).splitlines() if tuple(map(int, line.split()[:2])) not in shorts]
    (here / "g.txt").write_text("\n".join(lines + [f"{u} {v} 0" for u, v in shorts]))
    stiff = L.tolil()
    for u, v in shorts:
        stiff[np.ix_([u, v], [u, v])] += 1e8 * np.array([[1, -1], [-1, 1]])
    values, errors = schurwalk.factorize("g.txt", weights="resistance").variances(samples)
    right = np.linalg.inv(stiff.toarray() + 1 / 240).diagonal() - 1 / 240
    assert (np.abs(values - right) <= 6 * errors + 1e-5).all()


def test_files_budgets_and_resuming(cli, here, monkeypatch):
    np.save("land.npy", np.random.default_rng(0).uniform(1, 9, (18, 19)))
    graph = "land.npy", "--format", "raster", "--ground", 0.5, "--partition-edges", 400, "--store", "store"
    cli("variances", *graph, "--samples", 20, "--seed", 2, "-o", "v.npy", "--errors", "e.npy")
    right = schurwalk.open_chain("store").variances(20, seed=2)
    assert np.array_equal([np.load("v.npy"), np.load("e.npy")], right) and right.values.shape == (18, 19)

    solve_block = moments.solve_block

    def stop_at_the_second(operators, layout, goal, block, *rest):
        if block.start:
            raise KeyboardInterrupt
        return solve_block(operators, layout, goal, block, *rest)

    words = "variances", "store", "--samples", 20, "--seed", 2, "-o", "v.csv"
    monkeypatch.setattr(snapshots, "_LEAST_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(moments, "solve_block", stop_at_the_second)
        cli(*words, status=130)
    shrink_arena(monkeypatch, 100_000)
    assert "resuming after 12 of 20 samples" in cli(*words, "--workers", 1).stderr
    assert np.array_equal(np.loadtxt("v.csv", delimiter=",", skiprows=1)[:, 1:].T, np.reshape(right, (2, -1)))
    assert not (here / "v.csv.partial").exists()


def test_too_few_samples_are_refused():
    with pytest.raises(InputError, match="samples"):
        schurwalk.factorize(gallery.grid((5, 6))).variances(1)
