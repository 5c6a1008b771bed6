"""Files as their publishers saved them, and Circuitscape's published answers."""

import csv
import gzip
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from dense import laplacian, residuals, sides
from locations import PUBLIC_DATA

import schurwalk

SOURCES = PUBLIC_DATA / "SOURCES.tsv"
LISTED = list(csv.DictReader(SOURCES.read_text().splitlines(), delimiter="\t")) if SOURCES.exists() else []
GRAPHS = {row["file"]: row for row in LISTED if row["n_vertices"] and "bcsstk13" not in row["file"]}
# Directed lists and road lengths. Every other file must be read without a warning.
SETTLED = {
    "snap/soc-Slashdot0902.txt.gz": {"symmetrize": "max"},
    "konect/out.opsahl-ucsocial": {"symmetrize": "max"},
    "netrepo/email-dnc.edges": {"symmetrize": "max", "weights": "none"},
    "gr/rome99.gr": {"symmetrize": "max", "weights": "conductance"},
}


def matrix_by_scipy(path):
    if path.name.endswith(".txt.gz"):
        with gzip.open(path) as file:
            ids, ends = np.unique(np.loadtxt(file, int), return_inverse=True)
        u, v = np.unique(np.sort(ends.reshape(-1, 2), axis=1), axis=0).T
        return laplacian(len(ids), u, v)
    A = sp.csr_array(scipy.io.mmread(path))
    return A if A.min() < 0 else sp.diags_array(A.sum(axis=1)) - A


@pytest.mark.parametrize("name", GRAPHS)
def test_counts_and_solve(public, name):
    chain = schurwalk.factorize(public / name, **SETTLED.get(name, {}))
    expected = [int(GRAPHS[name][key]) for key in ("n_vertices", "undirected_edges_no_loops", "components")]
    assert [len(chain.vertices), chain.levels[0].edges, chain.components] == expected
    if name.startswith("mtx/"):
        L = matrix_by_scipy(public / name)
    else:
        *ends, weight = chain.edge_list()
        row = {vertex: i for i, vertex in enumerate(chain.vertices.tolist())}
        L = laplacian(expected[0], *([row[vertex] for vertex in end.tolist()] for end in ends), weight)
    b = sides(L, 1)
    assert residuals(L, chain.solve(b).x, b) <= 1e-8


@pytest.mark.parametrize(
    "name",
    [
        "snap/soc-Slashdot0902.txt.gz",
        "snap/ca-AstroPh.txt.gz",
        "mtx/road-usroads.mtx",
        "mtx/jnlbrng1.mtx",
        "mtx/nos7.mtx",
    ],
)
def test_a_batch_from_disk_to_disk(public, cli, here, name):
    L = matrix_by_scipy(public / name)
    B = sides(L, 32)
    np.save("b.npy", B)
    cli("solve", public / name, "b.npy", "-o", "x.zarr", "--store", "s.zarr")
    assert residuals(L, zarr.open_array("x.zarr")[:], B).max() <= 1e-8
    assert json.loads(cli("info", "s.zarr", "--json").stdout)["vertices"] == L.shape[0]


def test_a_stiffness_matrix_is_solved_as_given(public):
    A = scipy.io.mmread(public / "mtx/bcsstk13.mtx")
    x = np.random.default_rng(0).random(A.shape[0])
    assert schurwalk.solve(public / "mtx/bcsstk13.mtx", A @ x).x == pytest.approx(x, abs=1e-6)


def test_leverage_splitting_pays_on_a_dense_graph(public):
    chain = schurwalk.factorize(public / "mtx/1500-1500-000-lap.mtx.gz", preset="strong", subsample=4)
    assert 5 * chain.levels[0].multi_edges <= 16 * chain.levels[0].edges


@pytest.mark.parametrize(("case", "weights"), [(1, "conductance"), (3, "resistance")])
def test_circuitscape_resistances(public, cli, case, weights):
    stem = public / "circuitscape" / f"sgNetworkVerify{case}"
    cli(
        "resistances",
        f"{stem}_graph_{weights}s.txt",
        "--weights",
        weights,
        "--among",
        f"{stem}_focal_nodes.txt",
        "-o",
        "r.csv",
    )
    published, ours = np.loadtxt(f"{stem}_resistances.out"), np.loadtxt("r.csv", delimiter=",", skiprows=1)
    index = {vertex: i for i, vertex in enumerate(published[0, 1:], 1)}
    expected = np.array([published[index[u], index[v]] for u, v, _ in ours])
    assert len(ours) == len(index) * (len(index) - 1) // 2
    np.testing.assert_allclose(ours[:, 2], np.where(expected == -1, np.inf, expected), rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", [1, 2])
def test_circuitscape_voltages(public, cli, case):
    stem = public / "circuitscape" / f"mgNetworkVerify{case}"
    grounds = "--ground", f"{stem}_grounds_resistances.txt", "--ground-weights", "resistance"
    cli(
        "solve",
        f"{stem}_graph_resistances.txt",
        f"{stem}_sources.txt",
        "--weights",
        "resistance",
        *grounds,
        "-o",
        "v.csv",
    )
    ours = np.loadtxt("v.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(ours, np.loadtxt(f"{stem}_voltages.txt"), rtol=0, atol=1e-6)
