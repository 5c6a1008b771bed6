"""Data frames, labelled matrices, mappings and igraph's graphs."""

import igraph
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
import xarray
from reading import weights, written

import schurwalk
from schurwalk import InputError

FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"])


@FRAMES
@pytest.mark.parametrize("ids", [["c", "a", "b"], [5, 7, 2**40]])
def test_edges_pairs_and_values(frame, ids, tmp_path):
    first, middle, last = ids
    edges = frame({"note": ["x", "y"], "weight": [0.5, 0.25], "from": [first, last], "to": [middle, middle]})
    for _ in range(2):
        chain = schurwalk.factorize(edges, tmp_path)
    assert chain.vertices.tolist() == ids
    assert chain.resistances(frame({"source": [first, last], "target": [last, middle]})) == pytest.approx([6, 4])
    assert chain.currents(frame({"node": [first, middle]})) == pytest.approx([1, 1, 0])
    keyed = frame({"amperes": [-1, 1], "vertex": [last, first]})
    for b in (keyed, frame({"b": [1.0, 0, -1]}), {last: -1, first: 1}, {last: [-1], first: [1]}):
        assert np.diff(chain.solve(b).x.ravel()) == pytest.approx([-2, -4])
    assert schurwalk.solve(edges, fixed=keyed).x == pytest.approx([1, 1 / 3, -1])
    assert schurwalk.solve(edges, [1, 0, 0], ground=frame({"id": [last], "g": [2.0]})).x == pytest.approx(
        [6.5, 4.5, 0.5]
    )
    with pytest.raises(InputError, match="another graph"):
        schurwalk.factorize(
            frame({"note": ["x", "y"], "weight": [0.5, 1], "from": [first, last], "to": [middle] * 2}), tmp_path
        )


@FRAMES
def test_three_edges_are_no_matrix_and_a_gap_is_named(frame):
    assert weights(frame({"source": [0, 1, 2], "target": [1, 2, 3], "weight": [4, 5, 6]})) == {
        (0, 1): 4,
        (1, 2): 5,
        (2, 3): 6,
    }
    with pytest.raises(InputError, match="row 1: target has no value"):
        weights(frame({"source": ["a", "b"], "target": ["b", None]}))
    with pytest.raises(InputError, match="no vertex 'z'"):
        schurwalk.solve(frame({"source": ["a"], "target": ["b"]}), {"a": 1, "z": -1})


def test_categories_tuples_and_an_index_of_pairs():
    right = {("a", "b"): 2, ("b", "c"): 3}
    columns = {"source": ["a", "b"], "target": ["b", "c"], "weight": [2, 3]}
    assert weights(pd.DataFrame(columns).astype({"source": "category", "target": "category"})) == right
    assert weights(pl.DataFrame(columns).cast({"source": pl.Categorical})) == right
    assert weights(pd.DataFrame(columns).set_index(["source", "target"])) == right
    assert weights(pd.DataFrame([["a", "b", 2], ["b", "c", 3]])) == right
    cells = schurwalk.factorize(pd.DataFrame({"u": [(0, 0), (0, 1)], "v": [(0, 1), (1, 1)]}))
    assert cells.resistances([((0, 0), (1, 1))]) == pytest.approx([2])


@pytest.mark.parametrize("ids", [["c", "a", "b"], [1, 2, 3], [30, 10, 20]], ids=str)
def test_a_square_frame_names_its_vertices(ids):
    frame = pd.DataFrame([[0, 2, 0], [2, 0, 4], [0, 4, 0]], ids, ids)
    for given in (
        frame,
        frame[ids[::-1]],
        frame.rename(columns=str),
        frame.reset_index(drop=True),
        xarray.DataArray(frame),
    ):
        chain = schurwalk.factorize(given)
        assert chain.vertices.tolist() == ids and chain.resistances([ids[:2]]) == pytest.approx([0.5])
        assert np.diff(chain.solve(pd.Series([-1, 1], ids[::-2])).x) == pytest.approx([-0.5, -0.25])
    assert list(weights(pl.from_pandas(frame.rename(columns=str))).values()) == [2, 4]
    with pytest.raises(InputError, match="same distinct labels"):
        weights(frame.set_axis(["x", "y", "z"], axis=1))


def test_igraph():
    graph = igraph.Graph(4, [(2, 1), (0, 1), (0, 1)], edge_attrs={"weight": [3, 1, 4], "ohms": [0.5, 1, 1]})
    assert weights(graph) == {(0, 1): 5, (1, 2): 3} and len(schurwalk.factorize(graph).vertices) == 4
    graph.vs["name"] = list("dcba")
    assert weights(graph, weight_column="ohms", weights="resistance") == {("d", "c"): 2, ("c", "b"): 2}
    with pytest.raises(InputError, match="did you mean ohms"):
        weights(graph, weight_column="ohm")


def test_unsigned_matrix_market_and_optional_columns(here):
    scipy.io.mmwrite("u.mtx", sp.coo_array(np.array([[0, 3], [3, 0]], np.uint32)), field="unsigned-integer")
    assert "unsigned-integer" in (here / "u.mtx").read_text() and weights("u.mtx") == {(1, 2): 3}
    for lines in ("1 2\n2 3\n1 2 4\n3 4\n", "1 2 4 99\n2 3 1 98\n3 4 1 97\n2 1\n"):
        assert weights(written("% sym positive\n" + lines)) == {(1, 2): 5, (2, 3): 1, (3, 4): 1}


@pytest.mark.parametrize("title", ["weight", "W", "conductance"])
def test_three_weighted_edges_are_no_square_matrix(title):
    chain = schurwalk.factorize(pd.DataFrame({"a": [0, 1, 2], "b": [1, 2, 3], title: [1.0, 2, 4]}))
    assert chain.resistances([(0, 3)]) == pytest.approx([1.75])


def test_a_list_of_edges_is_pointed_to_a_frame():
    with pytest.raises(InputError, match="edges as a data frame"):
        schurwalk.factorize([(0, 1), (1, 2), (2, 3)])


@pytest.mark.parametrize("title", ["", "Unnamed: 0", "__index_level_0__", "__null_dask_index__"])
def test_saved_row_numbers_are_neither_an_end_nor_a_value(title, tmp_path):
    edges = tmp_path / "edges.csv"
    edges.write_text(f"{title},one,other,weight\n0,a,b,2\n1,b,c,4\n")
    assert weights(edges) == {("a", "b"): 2, ("b", "c"): 4}
    sides = tmp_path / "b.csv"
    sides.write_text(f"{title},vertex,amperes\n0,a,1\n1,c,-1\n")
    x = schurwalk.solve(edges, sides).x
    assert x.shape == (3, 1)
    assert np.diff(x[:, 0]) == pytest.approx([-0.5, -0.25])


def test_an_untitled_index_of_pairs_beside_several_columns():
    index = pd.MultiIndex.from_tuples([("a", "b"), ("b", "c")])
    frame = pd.DataFrame({"weight": [2, 3], "label": ["x", "y"], "year": [2001, 2002]}, index)
    assert weights(frame) == {("a", "b"): 2, ("b", "c"): 3}
