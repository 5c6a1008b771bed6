"""pandas objects name vertices by their index."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from warned import warned

import schurwalk
from schurwalk import InputError, gallery

IDS = [["r", "p", "q"], [0, 1, 2], [1, 2, 3], [-4, 10, 2**60], [(0, 1), (0, 0), (1, 1)]]


@pytest.mark.parametrize("ids", IDS, ids=str)
def test_values_go_by_label(ids):
    graph, (first, middle, last) = nx.path_graph(ids), ids
    chain = schurwalk.factorize(graph)
    for b in (pd.Series({last: -1, first: 1, middle: 0}), pd.Series({last: -1, first: 1}, dtype="Int64")):
        assert chain.solve(b).x == pytest.approx([1, 0, -1])
        both = pd.DataFrame({"one": b, "two": 2.0 * b})
        np.testing.assert_allclose(chain.solve(both).x, [[1, 2], [0, 0], [-1, -2]], atol=1e-7)
    for ground in (pd.Series({last: 2, first: 0, middle: 0}), pd.Series({last: 2}).to_frame()):
        assert schurwalk.solve(graph, [1, 0, 0], ground=ground).x == pytest.approx([2.5, 1.5, 0.5])
    values = pd.Series({last: 1.0, first: 5.0})
    for fixed in (values, ([first, last], values)):
        held = schurwalk.factorize(graph, fixed=fixed)
        assert held.solve().x == pytest.approx([5, 3, 1])
    np.testing.assert_allclose(held.solve(fixed=pd.concat([values, -values], axis=1)).x, [[5, -5], [3, -3], [1, -1]])


@pytest.mark.parametrize("ids", IDS, ids=str)
def test_a_default_index_counts_by_position(ids):
    graph = nx.path_graph(ids)
    for b in (pd.Series([1, 0, -1]), pd.Series([1, 0, -1], index=np.array([0, 1, 2]))):
        assert schurwalk.solve(graph, b).x == pytest.approx([1, 0, -1])
    assert schurwalk.solve(graph, [1, 0, 0], ground=pd.Series([0, 0, 2])).x == pytest.approx([2.5, 1.5, 0.5])
    with pytest.raises(InputError, match="shape"):
        schurwalk.solve(graph, pd.Series([1, -1]))


@pytest.mark.parametrize("index", [["c", "a", "b"], [1, 2, 3], [70, 30, 50]])
def test_another_numbering_counts_by_position_aloud(index):
    with warned("position", "to_numpy"):
        assert schurwalk.solve(gallery.grid((3,)), pd.Series([1, 0, -1], index)).x == pytest.approx([1, 0, -1])


def test_two_columns_of_a_frame_stay_together():
    frame = pd.DataFrame({"node": [0, 2], "volts": [5.0, 1.0]}, index=[2, 0])
    assert schurwalk.solve(gallery.grid((3,)), fixed=(frame.node, frame.volts)).x == pytest.approx([5, 3, 1])


@pytest.mark.parametrize(
    ("index", "values", "message"),
    [
        ("abx", [1, 0, -1], "no vertex 'x'"),
        ("aba", [1, 0, -1], "vertex 'a' is listed twice"),
        ("cab", pd.array([1, None, -1]), "vertex 'a' is nan"),
        ("cab", ["1", "0", "-1"], "real numbers"),
    ],
)
def test_bad_labels_and_values(index, values, message):
    series = pd.Series(values, list(index))
    for key in ("B", "ground", "fixed"):
        with pytest.raises(InputError, match=message):
            schurwalk.solve(nx.path_graph("abc"), **{key: series})


def test_a_store_knows_the_labels(tmp_path):
    graph = nx.path_graph("abc")
    for _ in range(2):
        schurwalk.factorize(graph, tmp_path, ground=pd.Series([1, 0, 0], list("abc")))
    with pytest.raises(InputError, match="another ground"):
        schurwalk.factorize(graph, tmp_path, ground=pd.Series([1, 0, 0], list("cba")))


def test_xarray():
    b = pytest.importorskip("xarray").DataArray([-1.0, 1.0, 0.0], {"node": list("cab")})
    for given in (b, b.chunk(2)):
        assert schurwalk.solve(nx.path_graph("abc"), given).x == pytest.approx([1, 0, -1])


def test_pandas_is_not_needed(spawn):
    program = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import schurwalk
print(schurwalk.solve([[0, 1], [1, 0]], [1, 0], fixed={1: 2}).x.round(6))
"""
    assert spawn("-c", program).communicate() == ("[3. 2.]\n", "")
