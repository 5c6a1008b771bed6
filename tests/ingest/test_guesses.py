"""Each guess is said, an option settles it, and plain inputs get no warning (in these tests, one is an error)."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from reading import weights, written
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.ingest import doubts
from schurwalk.runtime.slicing import slices

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("partition_edges", [None, 2])
@pytest.mark.parametrize(
    ("content", "larger", "added"),
    [("1 2 5\n3 4 2\n4 3 2\n", 2, 4), ("1 2 5\n2 1 5\n3 4 2\n4 3 7\n", 7, 9), ("p tw 4 3\n3 4\n4 3\n1 2\n", 1, 2)],
)
def test_pairs_both_ways_in_a_list_that_is_not_mirrored(content, larger, added, partition_edges):
    with warned("directions", r"(3 and 4|1 and 2).*symmetrize"):
        assert weights(written(content), partition_edges=partition_edges)[3, 4] == larger
    assert weights("g", symmetrize="max")[3, 4] == larger
    assert weights("g", symmetrize="sum")[3, 4] == added


@pytest.mark.parametrize("symmetrize", [None, "sum", "mean"])
def test_a_symmetric_file_with_two_weights_for_a_pair(symmetrize):
    header = "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n3 2 1\n"
    with warned("directions", r"entry \(1, 2\) is 7.0, but \(2, 1\) is 5.0, though its header"):
        assert weights(written(header + "2 1 5\n1 2 7\n"), symmetrize=symmetrize) == {(1, 2): 7, (2, 3): 1}
    assert weights("g", symmetrize="max") == {(1, 2): 7, (2, 3): 1}
    assert weights(written(header + "2 1 5\n1 2 5\n"), symmetrize=symmetrize) == {(1, 2): 5, (2, 3): 1}


def test_edges_of_weight_zero_are_told_of(cli):
    said = cli("build", written("1 2 0\n2 3 5\n3 4 0\n4 4 0\n"), "--store", "s").output
    assert "dropped 2 lines of weight 0" in said and "dropped 1 loop" in said


def test_lists_of_one_kind_need_no_guess():
    assert weights(written("1 2 5\n2 1 5\n2 3 1\n3 2 1\n3 3 1\n")) == {(1, 2): 5, (2, 3): 1}
    assert weights(written("1 2 5\n3 2 1\n3 2 1\n")) == {(1, 2): 5, (2, 3): 2}
    assert weights(nx.path_graph(3).to_directed()) == {(0, 1): 1, (1, 2): 1}
    with warned("directions", "'b' and 'c'"):
        weights(nx.DiGraph(["ab", "bc", "cb"]))


@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_positive_matrix_with_a_dominant_diagonal(shift):
    A = sp.csr_array([[2 + shift, 2, 0], [2, 5 + shift, 3], [0, 3, 3 + shift]])
    sp.save_npz("a.npz", A)
    scipy.io.mmwrite("a.mtx", A)
    for given in (A, A.toarray(), "a.npz", "a.mtx"):
        with warned("diagonal", "kind: adjacency"):
            assert list(weights(given, partition_edges=3).values()) == [2, 3]
        assert list(weights(given, kind="adjacency").values()) == [2, 3]


def test_a_mass_matrix_in_three_dimensions_is_warned_of():
    line = sp.diags_array([[1.0] * 3, [2.0, 4, 4, 2], [1.0] * 3], offsets=[-1, 0, 1])
    mass, b = sp.kron(sp.kron(line, line), line).toarray(), np.arange(64.0)
    with warned("diagonal", "kind: sddm"):
        weights(mass)
    np.testing.assert_allclose(schurwalk.solve(mass, b, kind="sddm").x, np.linalg.solve(mass, b), atol=1e-5)


def test_other_diagonals_are_loops():
    points = np.array([0, 0.1, 0.2, 5])
    assert len(weights(np.exp(-(np.subtract.outer(points, points) ** 2)), partition_edges=4)) == 6
    assert weights(written("1 1 9\n2 2 9\n1 2 1\n")) == {(1, 2): 1}
    assert weights(np.zeros((2, 2))) == {}


def test_dimacs_lengths(cli):
    written("p sp 3 4\na 1 2 4\na 2 1 4\na 2 3 1\na 3 2 1\n")
    with warned("weights", "lengths"):
        assert weights("g", store="s")[1, 2] == 4
    assert weights("g", weights="resistance")[1, 2] == 0.25
    assert "warning: g: the lengths" in cli("build", "g", "--store", "s", "-q").stderr
    assert cli("build", "g", "--store", "s", "-q", "--weights", "conductance").stderr == ""
    for content in ("p tw 2 1\n1 2\n", "p edge 2 1\ne 1 2\n", "p sp 2 1\na 1 2 1\n"):
        assert weights(written(content)) == {(1, 2): 1}


@pytest.mark.parametrize(("one", "other"), [("Gent", "GENT"), ("mRNA", "Mrna"), ("éva", "Éva"), ("οδος", "ΟΔΟΣ")])
def test_names_that_differ_only_in_case(one, other, monkeypatch):
    monkeypatch.setattr(doubts, "slices", lambda length: slices(length, 2))
    written(f"from,to\nx,{one}\nx,y\ny,z\nz,{other}\n")
    with warned("spellings", f"'{one}' and '{other}'"):
        assert len(schurwalk.factorize("g").vertices) == 5
    assert len(schurwalk.factorize("g", accept="spellings").vertices) == 5


def test_integer_nodes_out_of_order():
    graph, b, x = nx.path_graph([1, 2, 0]), [1, -1, 0], [1, -1, 0]
    chain = schurwalk.factorize(graph)
    assert chain.resistances([(0, 1)]) == pytest.approx([2])
    assert chain.solve(pd.Series({1: -1, 0: 1})).x == pytest.approx(x)
    schurwalk.solve(graph, fixed={0: 1}, out="x.csv")
    for by_position in (
        lambda **accept: schurwalk.solve(graph, b, **accept),
        lambda **accept: schurwalk.solve(graph, pd.Series(b), **accept),
        lambda **accept: schurwalk.solve(graph, fixed={0: 1}, **accept),
        lambda **accept: schurwalk.factorize(graph, ground=[1, 0, 0], **accept),
        lambda **accept: schurwalk.factorize(graph, **accept).aspreconditioner(),
    ):
        with warned("order", "row 0 is node 0, not 1"):
            by_position()
        by_position(accept="order")
    assert schurwalk.solve(graph, b, accept="order").x == pytest.approx(x)
    assert schurwalk.solve(nx.path_graph([3, 8, 9]), [1, 0, -1]).x == pytest.approx([1, 0, -1])


def test_components_that_no_fixed_vertex_reaches(cli):
    written("a b\nb c\nx y\nlone lone\n"), written("a 2\n", "fixed")
    with warned("floating", "2 components.*'x'"):
        assert schurwalk.solve("g", fixed="fixed", store="s").x == pytest.approx([2, 2, 2, 0, 0, 0])
    assert "no fixed vertex" in cli("solve", "s", "-o", "x.npy").stderr
    # The store need not be built again for that.
    for graph in (("s",), ("g", "--fixed", "fixed", "--store", "s")):
        assert cli("solve", *graph, "-o", "x.npy", "-q", "--accept", "floating,order").stderr == ""
    assert schurwalk.solve("g", fixed={"a": 2, "lone": 1}, ground={"y": 1}).x == pytest.approx([2, 2, 2, 0, 0, 1])
    assert schurwalk.solve(gallery.grid((3,)), fixed={1: 4}).x == pytest.approx([4, 4, 4])
    with pytest.raises(InputError, match="did you mean floating"):
        schurwalk.factorize("g", accept=["flaoting"])


def test_weight_attributes():
    graph = nx.Graph([(0, 1, {"ohms": 4}), (1, 2, {"ohms": 2})])
    assert weights(graph, weight_column="ohms") == {(0, 1): 4, (1, 2): 2}
    assert weights(graph) == weights(graph, weight_column="ohm", weights="none") == {(0, 1): 1, (1, 2): 1}
    for kind in (nx.Graph, nx.MultiDiGraph):
        with pytest.raises(InputError, match="'ohm', but no edge has.*did you mean ohms"):
            weights(kind(graph), weight_column="ohm")
    with warned("weight-column", "2 edges .* 'weight'"):
        weights(graph, weights="resistance")
    graph.add_edge(2, 3)
    with warned("weight-column", r"1 edge .* 'ohms'.*\(2, 3\)"):
        assert weights(graph, weight_column="ohms")[2, 3] == 1
