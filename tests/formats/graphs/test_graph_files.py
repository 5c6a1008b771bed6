"""One graph in every format, saved in every way, and files that must be refused."""

import gzip

import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from samples import NAMED, SAVED
from warned import warned

import schurwalk
from schurwalk import InputError
from schurwalk.formats.text import chunks

EDGES = [(1, 2, 1.5), (1, 3, 2.0), (2, 3, 0.25), (3, 4, 4.0)]
NAMES = {1: "Zoë", 2: "van Dijk, Éva", 3: "Müller", 4: "O'Neil"}
SAMPLES = {
    "g.txt": "# a comment\n1 2 1.5\n1 3 2\n2 3 .25\n3 4 4\n",
    "g.tsv": "from\tto\tweight\n1\t2\t1.5\n1\t3\t2\n2\t3\t2.5e-1\n3\t4\t4\n",
    "g.csv": "id,Weight,Type,Target,Source\n0,1.5,x,2,1\n1,2,x,3,1\n2,0.25,x,3,2\n3,4,x,4,3\n",
    "floats.txt": "1.0e+00 2.000 1.5\n1 3.0 2\n20e-1 3 0.25\n3. 4 4\n",
    "out.konect": (
        "% sym posweighted\n% 4 4 4\n1 2 1.5 1082008561\n1 3 2 1082008562\n2 3 0.25 1082008563\n3 4 4 1082008564\n"
    ),
    "g.mtx": "%MatrixMarket matrix coordinate real symmetric \n% note\n4 4 4\n2 1 1.5\n3 1 2\n3 2 .25\n4 3 4\n",
    "laplacian.mtx": "%%MatrixMarket matrix array real symmetric\n4 4\n3.5\n-1.5\n-2\n0\n1.75\n-.25\n0\n6.25\n-4\n4\n",
    "g.graph": "% metis\n4 4 011\n7 2 1.5 3 2\n7 1 1.5 3 .25\n7 1 2 2 .25 4 4\n7 3 4\n",
    "g.gr": "c roads\np sp 4 5\na 1 2 1.5\na 2 1 1.5\nc more\na 1 3 2\na 2 3 0.25\na 3 4 4\n",
}


@pytest.fixture
def read(tmp_path):
    def edges_of(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return edges(tmp_path / name, **options)

    return edges_of


def edges(graph, **options):
    return list(zip(*(column.tolist() for column in schurwalk.factorize(graph, **options).edge_list()), strict=True))


def named(edge_list):
    return [(NAMES[u], NAMES[v], weight) for u, v, weight in edge_list]


@pytest.mark.parametrize("name", SAMPLES)
def test_every_text_format_saved_in_every_way(read, name, monkeypatch):
    options = {"weights": "conductance", "symmetrize": "max"} if name == "g.gr" else {}
    for chunk in (chunks.CHUNK, 8):
        monkeypatch.setattr(chunks, "CHUNK", chunk)
        for way, save in SAVED.items():
            assert read(name, save(SAMPLES[name]), **options) == EDGES, way
        assert read(name, SAMPLES[name].upper(), **options) == EDGES


def test_names_saved_in_every_way(read, monkeypatch):
    for chunk in (chunks.CHUNK, 8):
        monkeypatch.setattr(chunks, "CHUNK", chunk)
        for way, save in SAVED.items():
            assert read("g.csv", save(NAMED)) == named(EDGES), way


def test_a_code_page_is_guessed_aloud_or_given(read):
    with warned("encoding", "line 2.*Windows-1252"):
        assert read("g.csv", NAMED.encode("cp1252")) == named(EDGES)
    assert read("g.csv", "Омск,Тверь\n".encode("cp1251"), encoding="cp1251") == [("Омск", "Тверь", 1)]


@pytest.mark.parametrize(
    "content",
    [
        "source;target;weight\n1;2;1,5\n1;3;2\n2;3;0,25\n3;4;4\n",
        "1\t2\t1,5\n1\t3\t2\n2\t3\t0,25\n3\t4\t4\n",
        "1 2 1,5\n1 3 2,0\n2 3 0,25\n3 4 4,0\n",
        'Export of 2024, "final\n\nFrom Node,To Node,WEIGHT\n1,2,1.5\n\n1,3,2\n,,\n2,3,0.25\n3,4,4\n',
        "sep=;\nfrom;to;w;;\n1;2;1.5;;\n1;3;2;;\n2;3;0.25;;\n3;4;4;;\n",
        "My graph\n1 2 1.5\n1 3 2\n2 3 .25\n3 4 4\n",
        '"","a","b","weight"\n"0","1","2","1.5"\n"1","1","3","2"\n"2","2","3","0.25"\n"3","3","4","4"\n',
        "1, 2, 1.5\n1, 3, 2\n 2 , 3 , +0.25 \n3, 4, 4D0\n",
        "1 2 1.5 # first\n1\t3   2\n% gap\n2 3 .25\n3 4 4\n",
    ],
)
def test_lists_as_people_write_them(read, content):
    assert read("g.txt", content) == EDGES


def test_repeats_add_up_and_loops_and_zeros_vanish(read):
    assert read("g.txt", "1 2 1\n1 2 0.5\n2 1 1.25\n3 1 2\n2 3 .25\n3 4 4\n4 4 9\n1 4 0\n", symmetrize="max") == EDGES


def test_options_for_columns_directions_and_weights(read):
    assert read("g", "7 8 3\n8 7 1\n7 8 1\n", symmetrize="sum") == [(7, 8, 5)]
    assert read("g", "7 8 3\n8 7 1\n7 8 1\n", symmetrize="mean") == [(7, 8, 2.5)]
    assert read("g", "7 8 4\n7 8 4\n", weights="resistance") == [(7, 8, 0.5)]
    assert read("g", "7,8,2024-01-01\n", weights="none") == [(7, 8, 1)]
    assert read("g", "a,b,c,d\n1,7,8,2\n", source_column="B", target_column=3, weight_column="d") == [(7, 8, 2)]
    assert read("g", "u,v,time\n7,8,1463507482\n") == [(7, 8, 1)]
    assert read("g.graph", "7 8\n", format="edges") == [(7, 8, 1)]
    assert read("g", "9 8\n", ids="names") == [("9", "8", 1)]


@pytest.mark.parametrize(
    ("content", "vertices"),
    [
        ("9007199254740993 5\n5 -3\n9223372036854775807 5\n", [-3, 5, 9007199254740993, 9223372036854775807]),
        ("70 3\n10 10\n", [3, 10, 70]),
        ("010 002\n18446744073709551615 002\n", ["002", "010", "18446744073709551615"]),
        ("東京 b\nb a\nc 東京\n", ["東京", "b", "a", "c"]),
        ("source,target\n#ai,#ml\n#ml,nan\n", ["#ai", "#ml", "nan"]),
        ('a,"say ""hi"""\nsource, a \n', ["a", 'say "hi"', "source"]),
        ("5 2\n2\n1\n\n5\n4\n", [1, 2, 3, 4, 5]),
        ("p tw 3 1\n1 3\n", [1, 2, 3]),
    ],
)
def test_ids_and_their_order(tmp_path, content, vertices):
    (tmp_path / "g").write_text(content, encoding="utf-8")
    assert schurwalk.factorize(tmp_path / "g").vertices.tolist() == vertices


def test_many_sparse_ids_and_names_across_batches(read, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 4096)
    ids = np.random.default_rng(0).integers(2**62, size=5000).tolist()
    for label in (int, "v{}".format):
        path = [(label(u), label(v)) for u, v in zip(ids, ids[1:], strict=False)]
        found = read("g", "".join(f"{u} {v}\n" for u, v in path), partition_edges=1000)
        assert {frozenset(edge[:2]) for edge in found} == set(map(frozenset, path))


@pytest.mark.parametrize(
    ("content", "code", "naming"),
    [
        ("1 2\n2 3\n3 4\n4 x\n", "names", "'x'"),
        ("1 2 1463507482\n2 3 1463507483\n", "weight-column", "line 1"),
        ("from,to,length\n1,2,5\n", "weight-column", "length"),
        ("6 5\n1 2\n2 3\n3 4\n4 5\n5 6\n", "header", "line 1"),
        ("hero,comic\nThor,A1\nLoki,A1\n", "header", "'hero' and 'comic'"),
        ("Zo\u00eb,a\na,Zoe\u0308\n", "spellings", "Zo"),
        ("% bip unweighted\n1 1\n2 1\n", "bipartite", "the id 2"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n2 1 3\n", "directions", r"entry \(1, 2\)"),
    ],
)
def test_doubtful_readings_warn_unless_their_code_is_accepted(read, content, code, naming):
    options = {"symmetrize": "max"} if content.startswith("6 5") else {}
    with warned(code, naming):
        doubted = read("g", content, **options)
    assert read("g", content, accept=code, **options) == doubted


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "no edges"),
        ("1 2 1\n2 3 nan\n", "line 2.*nan"),
        ("1 2 1\r\n\r\n2 3 1e999\r\n", "line 3.*inf"),
        ("1 2 1\n2 3 -2\n", "line 2.*-2"),
        ("1 2 1\n2 3 1\n3 4 1\n4 5 heavy\n", "line 4.*'heavy'"),
        ("1 2 1\n2 3 1\n3 4 1\n4 5", "line 4: expected 3 fields"),
        ("1 2\n2 3\n3 4 5\n4 5\n5 6\n", "line 3: expected 2 fields"),
        ("a,b\n,c\n", "line 2.*empty"),
        ('a,b\nc,d\n"e,f\ng,h\n', "line 3.*quote"),
        ("1\t2\t1,234\n", "line 1.*ambiguous"),
        ("1;2;1,5\n2;3;1.200\n", "decimal mark"),
        ("a b 1,5\nb c 2,5\n", "set delimiter"),
        ("from,to,cost,flow\n1,2,3,4\n", "which of cost, flow"),
        ("from,to,resistance\n1,2,3\n", "weights: resistance"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", "line 1: the header counts 3"),
        (BANNER + "3 3 2\n1 2 1\n", "cut off.*line 3.*line 2 declares 2"),
        (BANNER + "3 3 1\n1 2 1\n2 1 1\n", "line 4.*one more"),
        (BANNER + "3 3 1\n1 4 1\n", "line 3: vertex 4 is outside"),
        (BANNER + "3 3 1\n0 1 1\n", "line 3: vertex 0 is outside"),
        (BANNER + "3 4 1\n1 2 1\n", "square"),
        (BANNER + "1000000000000 1000000000000 1\n1 2 1\n", "line 2.*limit"),
        (BANNER + "4000000000 4000000000 1\n1 2 1\n", "line 2.*limit"),
        (BANNER + "2 2 2\n1 2 1\n2 1 -1\n", "indefinite: row 1 has a zero diagonal"),
        (BANNER + "3 3 6\n1 1 1\n1 3 -1\n3 1 -1\n2 1 -1\n2 2 1\n3 3 2\n", "not symmetric"),
        (BANNER + "2 2 4\n1 1 1\n2 1 -1\n1 2 -1\n2 2 0.9\n", "indefinite.*row 1"),
        (BANNER.replace("real", "complex") + "2 2 1\n1 2 1 1\n", "line 1.*complex"),
        ("p sp 3 2\na 1 2 1\n", "cut off"),
        ("p sp 1000000000000 0\n", "limit"),
        (gzip.compress(b"1 2\n" * 10000, mtime=0)[:-12], "cut off"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"PAR1\x15\x04 cut off", "Parquet"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read("g", content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3 2\n2\n1 3\n", "cut off.*line 3"),
        ("3 3\n2\n1 3\n2\n", "line 1 declares 3 edges"),
        ("2 1 1\n2 1\n1\n", "line 3"),
    ],
)
def test_metis_counts_are_held_to(read, content, message):
    with pytest.raises(InputError, match=message):
        read("g.graph", content)


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_LINE", 1 << 22)
    with pytest.raises(InputError, match="line 2: longer than the limit"):
        read("g", gzip.compress(b"1 2\n" + b"7" * (1 << 23)))


def test_binary_files_and_python_objects(here):
    u, v, weight = map(np.array, zip(*EDGES, strict=True))
    upper = sp.coo_array((weight, (u - 1, v - 1)), (4, 4))
    A, from_zero = upper + upper.T, [(u - 1, v - 1, w) for u, v, w in EDGES]
    for layout in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok"):
        assert edges(A.asformat(layout)) == edges(sp.csr_matrix(A).asformat(layout)) == from_zero
        if layout not in ("lil", "dok"):
            sp.save_npz("g.npz", A.asformat(layout))
            assert edges("g.npz") == from_zero
    scipy.io.mmwrite("g.mtx", A.toarray(), symmetry="general")
    assert edges("g.mtx") == EDGES and edges(A.toarray()) == edges(upper, symmetrize="max") == from_zero
    for ends, expected in (
        ((u.astype("u2"), v.astype(float)), EDGES),
        ([[NAMES[i] for i in end] for end in (u, v)], named(EDGES)),
    ):
        columns = {"weight": weight.astype("f4"), "source": ends[0], "target": ends[1]}
        pyarrow.parquet.write_table(pa.table(columns), "g.parquet", row_group_size=3)
        group = zarr.open_group("g.zarr", mode="w")
        for name, column in columns.items():
            group.create_array(name, shape=(4,), dtype=getattr(column, "dtype", str), chunks=(3,))[:] = column
        assert edges("g.parquet") == edges("g.zarr") == expected
    for kind in (nx.Graph, nx.DiGraph, nx.MultiGraph):
        graph = kind()
        graph.add_weighted_edges_from(EDGES[::-1])
        assert edges(graph) == EDGES
    chain = schurwalk.factorize(nx.grid_2d_graph(2, 2))
    assert chain.vertices.tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert chain.resistances([((0, 0), (1, 1))]) == pytest.approx([1])


def test_a_missing_chunk_of_edges_is_not_read_as_zeros_in_silence(here):
    group = zarr.open_group("g.zarr", mode="w")
    for name, first in (("source", 1), ("target", 2)):
        group.create_array(name, data=np.arange(first, first + 6), chunks=(2,))
    (here / "g.zarr/target/c/1").unlink()
    with warned("chunks", "target has 2 of its 3 chunks"):
        edges("g.zarr")


def test_nothing_is_unpickled(here):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.savez("g.npz", format=np.array([Trap()]), shape=[2, 2])
    np.save("b.npy", np.array([Trap(), Trap()]))
    with pytest.raises(InputError, match="Python objects"):
        edges("g.npz")
    with pytest.raises(InputError, match="b.npy"):
        schurwalk.solve([[0, 1], [1, 0]], "b.npy")
    assert not (here / "sprung").exists()


@pytest.mark.parametrize(
    ("header", "vertex_fields", "weight"),
    [("3 2 10", "7 ", ""), ("3 2 010 2", "7 8 ", ""), ("3 2 110", "5 7 ", ""), ("3 2 11", "7 ", " 4")],
)
def test_metis_with_weights_of_vertices_is_known_without_its_suffix(read, header, vertex_fields, weight):
    lines = [vertex_fields + " ".join(f"{neighbour}{weight}" for neighbour in row) for row in ([2], [1, 3], [2])]
    assert read("mesh", "\n".join([header, *lines])) == [(1, 2, float(weight or 1)), (2, 3, float(weight or 1))]
