"""Currents against a dense solve for each pair, and against NetworkX."""

import dataclasses
import itertools
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, pinv, random_graph
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.runtime.budget import Budget
from schurwalk.solver import batch


def dense_currents(L, pairs, ground=0.0, fixed=()):
    """For each pair, the currents at the vertices and on the edges of the upper triangle."""
    n, W = L.shape[0], (sp.diags_array(L.diagonal()) - L).toarray()
    free, green = np.setdiff1d(np.arange(n), fixed), np.zeros((n, n))
    green[np.ix_(free, free)] = pinv(sp.csr_array(L + sp.diags_array(ground * np.ones(n)))[free][:, free])
    at, on = [], []
    for a, b in pairs:
        x = green[a] - green[b]
        flow = np.column_stack([W * (x[:, None] - x), ground * x])
        at.append(np.maximum(flow.clip(0).sum(axis=1), (-flow).clip(0).sum(axis=1)))
        on.append(np.abs(flow[:, :-1])[np.triu(W) > 0])
    return np.array(at), np.array(on)


GRAPHS = {
    "grid": (lambda: gallery.grid((20, 20), "random", contrast=100), {}),
    "in partitions": (lambda: gallery.grid((24, 24), shuffle=True), {"partition_edges": 250}),
    "without locality": (lambda: random_graph(300, 900, 1), {"partition_edges": 300}),
}


@pytest.mark.parametrize("terminals", [2, 9, 40])
@pytest.mark.parametrize("name", GRAPHS)
def test_sums_maxima_and_edges(name, terminals):
    L, among = GRAPHS[name][0](), np.random.default_rng(0).permutation(300)[:terminals]
    chain = schurwalk.factorize(L, **GRAPHS[name][1])
    at, on = dense_currents(L, itertools.combinations(among, 2))
    assert chain.currents(among=among) == pytest.approx(at.sum(axis=0), abs=1e-6 * len(at))
    assert chain.currents(among=among, maximum=True) == pytest.approx(at.max(axis=0), abs=1e-6)
    assert chain.currents(among=among, edges=True) == pytest.approx(on.sum(axis=0), abs=1e-6 * len(at))


def test_pairs_with_repeats_grounds_and_fixed_vertices():
    L, ground = gallery.grid((18, 18)), 0.3 * (np.arange(324) % 50 == 0)
    pairs = [(1, 300), (300, 1), (5, 5), (17, 40), (40, 300), (1, 17), (17, 300), (1, 40), (77, 1)]
    found = schurwalk.factorize(L, ground=ground, fixed={77: 3.0, 200: 0.0}).currents(pairs=pairs)
    assert found == pytest.approx(dense_currents(L, pairs, ground, [77, 200])[0].sum(axis=0), abs=1e-6)


def test_pairs_apart_add_nothing():
    chain = schurwalk.factorize(sp.block_diag([gallery.grid((3,)), gallery.grid((2,))]))
    with warned("island", "2 pairs of 3"):
        assert chain.currents(among=[0, 2, 4]) == pytest.approx([1, 1, 1, 0, 0])
    with pytest.raises(InputError, match="exactly one"):
        chain.currents(among=[0, 1], sample=3)


def test_all_pairs_and_a_sample_give_current_flow_betweenness():
    G = nx.karate_club_graph()
    right = np.array(list(map(nx.current_flow_betweenness_centrality(G, False, "weight").get, G))) + 33
    chain = schurwalk.factorize(G)
    assert chain.currents(among=list(G)) == pytest.approx(right)
    assert chain.currents(sample=20_000) * 561 / 20_000 == pytest.approx(right, rel=0.1)


def test_solves_that_miss_are_told():
    chain = schurwalk.factorize(gallery.grid((30, 30)))
    with (
        mock.patch.object(
            chain._factorized,
            "goal",
            lambda options, goal=chain._factorized.goal: dataclasses.replace(goal(options), maxiter=2),
        ),
        warned("not-converged"),
    ):
        chain.currents(among=[0, 899])


@pytest.fixture
def files(here):
    Path("g.txt").write_text(edge_lines(gallery.grid((40, 40), "random", contrast=100)))
    Path("t.txt").write_text("".join(f"{v}\n" for v in range(7, 1600, 41)))
    return "g.txt", "--among", "t.txt", "--partition-edges", 900


def test_files_have_the_same_bytes_on_any_workers_and_budget(cli, files, monkeypatch):
    def written(*words):
        outputs = {"-o": "c.csv", "--maximum": "m.npy", "--edge-currents": "e.csv"}
        assert "from 38 solves" in cli("currents", *files, *itertools.chain(*outputs.items()), *words).stdout
        return [Path(name).read_bytes() for name in outputs.values()]

    first = written("--workers", 1, "--plot", "c.png")
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    assert written("--workers", 2, "--scheduler", "processes") == first
    roomy = Budget.of
    monkeypatch.setattr(Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=100_000))
    assert written("--workers", 3) == first
    at, on = dense_currents(gallery.grid((40, 40), "random", contrast=100), [(7, 48)])
    Path("p.txt").write_text("7 48\n")
    cli("currents", "g.txt", "--pairs", "p.txt", "-o", "c.csv", "--edge-currents", "e.csv")
    edges = np.loadtxt("e.csv", delimiter=",", skiprows=1)
    assert edges[np.lexsort(edges.T[1::-1]), 2] == pytest.approx(on[0], abs=1e-6)
    assert np.loadtxt("c.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx(at[0], abs=1e-6)


@pytest.mark.parametrize("task", ["currents", "resistances"])
def test_finished_blocks_are_not_solved_again(cli, files, here, task):
    def counted(*arguments):
        spans.append(arguments[3])
        if len(spans) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    cli(task, *files, "-o", "whole.csv")
    spans, solve = [], batch.solve_block
    with mock.patch.object(batch, "solve_block", counted):
        cli(task, *files, "-o", "x.csv", "--workers", 1, status=130)
        assert "resuming after 32 finished columns" in cli(task, *files, "-o", "x.csv", "--workers", 1).stderr
    assert [span.start for span in spans] == [0, 16, 32, 32]
    assert Path("x.csv").read_bytes() == Path("whole.csv").read_bytes() and not list(here.glob("*.partial"))
