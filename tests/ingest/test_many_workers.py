"""Many workers share the numbering of the vertices and the search for components. The graph is the same."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import schurwalk
from schurwalk import gallery
from schurwalk.formats import fingerprints
from schurwalk.ingest import components, counting
from schurwalk.runtime.progress import Progress
from schurwalk.runtime.runner import Runner
from schurwalk.store import chunks

OPTIONS = {"partition_edges": 500, "stop_early": False}
RANDOM = np.random.default_rng(0)


def random_graph(vertices, edges):
    ends = RANDOM.integers(vertices, size=(2, edges))
    upper = sp.triu(sp.coo_array((np.ones(edges), ends), (vertices, vertices)), 1)
    return (upper + upper.T).tocsr()


def shuffled(A):
    order = RANDOM.permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def adjacency(L):
    return sp.csr_array(sp.diags_array(L.diagonal()) - L)


def star_around_last(vertices):
    spokes = sp.coo_array((np.ones(vertices - 1), (np.arange(vertices - 1), np.full(vertices - 1, vertices - 1))))
    spokes.resize((vertices, vertices))
    return (spokes + spokes.T).tocsr()


GRAPHS = {
    "a grid": adjacency(gallery.grid((50, 50))),
    "a shuffled path": shuffled(adjacency(gallery.grid((3000,)))),
    "near percolation": random_graph(6000, 3300),
    "shuffled islands": shuffled(sp.block_diag([adjacency(gallery.grid((side, 9))) for side in range(1, 25)])),
    "a star around the last vertex": star_around_last(2000),
}


def graph_of(source, **options):
    """Only ingest is run."""
    found = []

    def stop(workspace, graph, *_):
        found.append(graph)
        raise StopIteration

    with pytest.MonkeyPatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr("schurwalk.session.build", stop)
        schurwalk.factorize(source, **OPTIONS | options)
    return found[0]


def calls_of(monkeypatch, module, name):
    calls = []
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or function(*arguments))
    return calls


@pytest.mark.parametrize("name", GRAPHS)
def test_components_against_scipy(monkeypatch, name):
    hooks = calls_of(monkeypatch, components, "_hook")
    graph = graph_of(GRAPHS[name], workers=6)
    count, component = connected_components(GRAPHS[name])
    assert len(hooks) > 1
    assert graph.components == count and np.array_equal(graph.component, component)
    assert np.array_equal(graph.share, 1 / np.bincount(component))


IDS = {
    "from 0": lambda rows: rows,
    "from 1": lambda rows: rows + 1,
    "with gaps": lambda rows: 3 * rows + rows % 2 + 70,
    "far apart, some negative": lambda rows: (rows - 1000) * 2**40 + rows % 7,
}


def write_parts(folder, u, v):
    folder.mkdir()
    for index, rows in enumerate(np.array_split(np.arange(len(u)), 9)):
        pd.DataFrame({"source": u[rows], "target": v[rows]}).to_parquet(folder / f"part-{index}.parquet")


def same_graphs(first, second):
    def contents(graph):
        ids = graph.ids.numbers and graph.ids.numbers.digest()
        return graph.bounds, graph.ids.first, ids, [part.digest() for part in graph.parts], graph.per_vertex.digest()

    return contents(first) == contents(second)


@pytest.mark.parametrize("in_order", [True, False], ids=["in order", "in no order"])
@pytest.mark.parametrize("kind", IDS)
def test_ids_get_the_rows_that_one_worker_gives_them(here, monkeypatch, kind, in_order):
    edges = sp.triu(GRAPHS["a grid"]).tocoo()
    lines = np.arange(edges.nnz) if in_order else np.random.default_rng(1).permutation(edges.nnz)
    u, v = (IDS[kind](ends[lines].astype(np.int64)) for ends in edges.coords)
    write_parts(here / "g", u, v)
    merges = calls_of(monkeypatch, counting, "_merge")
    monkeypatch.setattr(counting, "_SAMPLES", 7)
    graph = graph_of("g", workers=6)
    assert len(merges) > 2 and same_graphs(graph, graph_of("g", workers=1))
    if graph.ids.numbers:
        assert np.array_equal(graph.ids.numbers["id"], np.union1d(u, v))


def test_declared_vertices_without_lines_keep_their_rows(here, monkeypatch):
    A = sp.block_diag([sp.csr_array((700, 700)), GRAPHS["near percolation"], sp.csr_array((900, 900))])
    scipy.io.mmwrite("g.mtx", A)
    monkeypatch.setattr("schurwalk.formats.edges.PIECE_BYTES", 4000)
    merges = calls_of(monkeypatch, counting, "_merge")
    graph = graph_of("g.mtx", workers=6)
    assert len(merges) > 2 and graph.vertices == A.shape[0] and same_graphs(graph, graph_of("g.mtx", workers=1))


@pytest.mark.parametrize("store", [None, "s.zarr"])
def test_workers_of_a_cluster_each_save_some_chunks(client, cli, here, monkeypatch, store):
    monkeypatch.setattr(chunks, "_CHUNK_ITEMS", 500)
    monkeypatch.setattr(Runner, "has_many_workers", True)
    edges = sp.triu(shuffled(sp.block_diag([adjacency(gallery.grid((side, 30))) for side in (1, 20, 30)]))).tocoo()
    write_parts(here / "g", *(IDS["with gaps"](ends.astype(np.int64)) for ends in edges.coords))
    b = np.random.default_rng(2).standard_normal(edges.shape[0])
    options = OPTIONS | {"partition_edges": 800, "ground": None}
    with pytest.warns(schurwalk.SchurwalkWarning, match="did not sum to zero"):
        x = schurwalk.factorize("g", store, **options).solve(b).x
        assert np.array_equal(x, schurwalk.solve("g", b, scheduler="threads", workers=1, **options).x)
    if store:
        assert len(list((here / store / "input/vertices/component").glob("c.*"))) == 4
        assert "complete, and intact" in cli("verify", store).stdout


def test_a_fingerprint_in_pieces_sees_every_byte_and_not_the_workers(here, monkeypatch):
    def fingerprint(workers):
        return fingerprints.fingerprint_in_pieces("data", Runner("threads", workers, Progress()))

    monkeypatch.setattr(fingerprints, "_PIECE_BYTES", 4)
    (here / "data").write_bytes(bytes(10))
    assert fingerprint(1) == fingerprint(3)
    found = {fingerprint(2)}
    for at in range(11):
        (here / "data").write_bytes(bytes(at) + b"x" + bytes(max(9 - at, 0)))
        found.add(fingerprint(2))
    assert len(found) == 12
