"""What a file says of itself is obeyed: headers, KONECT's comments, Zarr's attributes and Parquet's index."""

import base64
import struct

import numpy as np
import pandas as pd
import pytest
import zarr
from reading import weights, written
from warned import warned

import schurwalk
from schurwalk import InputError, gallery

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        ("% sym positive\n5 6\n6 5\n", 2),
        ("%SYM\tMultiPosWeighted\n% 3 6 6\n5 6 1.5 900\n6 5 2 901\n5 6 4 902\n", 7.5),
        ("% sym\n5 6 2\n6 5 2\n", 4),
        ("% sym unweighted\n5 6 1 900\n", 1),
        ("% asym positive\n5 6\n6 5\n", 1),
        ("% sym links between hosts\n5 6\n6 5\n", 1),
    ],
)
def test_konect_headers(content, weight):
    assert weights(written(content)) == {(5, 6): weight}


@pytest.mark.parametrize(
    ("content", "code", "weight", "option", "settled"),
    [
        ("% sym posweighted\n1 2 3\n2 1 4\n", "directions", 7, {"symmetrize": "max"}, 4),
        ("% sym unweighted\n1 2 1999\n", "weight-column", 1, {"weight_column": 3}, 1999),
        ("% asym weighted\n1 2 5\n", "weights", 5, {"weights": "conductance"}, 5),
    ],
)
def test_konect_types_of_weight(content, code, weight, option, settled):
    with warned(code):
        assert weights(written(content)) == {(1, 2): weight}
    assert weights("g", **option) == {(1, 2): settled}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("% sym dynamic\n1 2 +1 10\n1 2 -1 11\n", "line 3 removes an edge"),
        ("% bip unweighted\n% 2 1 1\n1 1\n2 1\n", "line 4.*first side ends at 1"),
        ("source,weight\n1,2\n", "lacks the target"),
        ("Conductance\tTo\n1\t2\n", "lacks the source"),
        ("from,date\n1,2\n", "lacks the target"),
        ("target,weight,year\n1,2,3\n", "lacks the source"),
        ("x,y,target\n1,2,3\n", "lacks the source"),
        ("node,weight\n1,2\n", "which of node, weight are the ends"),
    ],
)
def test_headers_that_rule_out_the_reading(content, message):
    with pytest.raises(InputError, match=message):
        weights(written(content))


def test_headers_that_name_one_end_or_none():
    with warned("columns", "friend"):
        assert weights(written("source,friend,weight\n1,2,3\n")) == {(1, 2): 3}
    assert weights("g", target_column="friend") == {(1, 2): 3}
    assert weights(written("x,weight,target\n1,3,2\n"), source_column="x") == {(1, 2): 3}
    for header in ("v,w", "key,value", "left,right"):
        assert weights(written(f"{header}\n1,2\n")) == {(1, 2): 1}


def packed(path, stored, version=3, fill_value=None, **attributes):
    data = np.asarray(stored)
    options = {"zarr_format": version, "fill_value": fill_value, "config": {"write_empty_chunks": True}}
    return zarr.create_array(path, data=data, chunks=(2,) * data.ndim, attributes=attributes, overwrite=True, **options)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_arrays(version):
    zarr.open_group("g.zarr", mode="w", zarr_format=version)
    packed("g.zarr/source", np.int8([0, 1]), version, add_offset=1000)
    packed("g.zarr/target", [1001, 1002], version, _FillValue=-1)
    packed("g.zarr/weight", np.int8([-2, 4]), version, scale_factor=0.25, add_offset=1, _FillValue=-128)
    assert weights("g.zarr") == {(1000, 1001): 0.5, (1001, 1002): 2}
    L = gallery.grid((3,))
    b = packed("b.zarr", np.uint8([[4, 6], [2, 2], [0, 0]])[:, :1], version, scale_factor=0.5, add_offset=-1)
    ground = packed("ground.zarr", np.int8([0, 0, -56]), version, scale_factor=[0.01], _Unsigned="true")
    for given in (b, "b.zarr"):
        assert schurwalk.solve(L, given).x.ravel() == pytest.approx([1, 0, -1])
    for given in (ground, "ground.zarr"):
        assert schurwalk.solve(L, [1, 0, 0], ground=given).x == pytest.approx([2.5, 1.5, 0.5])
    assert schurwalk.solve(L, fixed=([0, 2], packed("v.zarr", [1, 3], scale_factor=2))).x == pytest.approx([2, 4, 6])


def test_the_coordinate_of_a_dimension_is_no_weight():
    zarr.open_group("g.zarr", mode="w")
    for name, stored in {"source": [0], "target": [1], "link": [7]}.items():
        packed(f"g.zarr/{name}", stored, _ARRAY_DIMENSIONS=["link"])
    assert weights("g.zarr") == {(0, 1): 1}


def test_a_store_knows_the_packing():
    schurwalk.factorize(gallery.grid((2,)), "s", ground=packed("a", [1, 2], scale_factor=2))
    with pytest.raises(InputError, match="another ground"):
        schurwalk.factorize(gallery.grid((2,)), "s", ground=packed("a", [1, 2], scale_factor=3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"_FillValue": 99, "scale_factor": 2}, "row 2: 99 is the mark of a missing value"),
        ({"missing_value": [98, 99]}, "row 2: 99"),
        ({"_FillValue": base64.b64encode(struct.pack("<d", 99)).decode()}, "row 2: 99"),
        ({"version": 2, "fill_value": 99, "_ARRAY_DIMENSIONS": ["n"]}, "row 2: 99"),
        ({"scale_factor": "half"}, "scale_factor is 'half'"),
    ],
)
def test_missing_values_and_bad_packing(options, message):
    array = packed("a.zarr", [1.0, 2, 99], **options)
    for given in ({"B": array}, {"B": "a.zarr"}, {"ground": array}, {"ground": "a.zarr"}):
        with pytest.raises(InputError, match=message):
            schurwalk.solve(gallery.grid((3,)), **given)


@pytest.mark.parametrize("name", [None, "__null_dask_index__", "serial"])
@pytest.mark.parametrize("labels", [[7, 3, 4], range(3), range(5, 8)], ids=str)
def test_an_index_in_parquet_is_no_data(name, labels):
    index = pd.Index(labels, name=name)
    for ends in (["source", "target"], ["left", "right"]):
        pd.DataFrame([[0, 1], [1, 2], [2, 3]], index, ends).to_parquet("g.parquet")
        assert weights("g.parquet") == {(0, 1): 1, (1, 2): 1, (2, 3): 1}
    pd.DataFrame({"vertex": [3, 0, 1], "amps": [-1, 1, 0]}, index).to_parquet("b.parquet")
    np.testing.assert_allclose(schurwalk.solve("g.parquet", "b.parquet").x, [[1.5], [0.5], [-0.5], [-1.5]])


@pytest.mark.parametrize(
    ("columns", "index"),
    [("source target weight", "source"), ("source target weight", "source target"), ("p q weight", "p q")],
)
def test_an_index_in_parquet_may_hold_the_ends(columns, index):
    pd.DataFrame([[1, 5, 2], [2, 9, 3]], columns=columns.split()).set_index(index.split()).to_parquet("g.parquet")
    assert weights("g.parquet") == {(1, 5): 2, (2, 9): 3}


@pytest.mark.parametrize("name", [None, "bus"])
@pytest.mark.parametrize("labels", [["3", "1", "2"], [3, 1, 2], range(3, 0, -1)], ids=str)
@pytest.mark.parametrize("width", [1, 2])
def test_an_index_in_parquet_may_hold_the_ids(name, labels, width):
    b = np.array([{1: 1.0, 2: 0.0, 3: -1.0}[int(label)] for label in labels])
    pd.DataFrame(dict.fromkeys("ab"[:width], b), pd.Index(labels, name=name)).to_parquet("b.parquet")
    x = schurwalk.solve(written("1 2\n2 3\n"), "b.parquet").x
    np.testing.assert_allclose(x, [[1] * width, [0] * width, [-1] * width], atol=1e-7)


def test_an_unnamed_index_beside_a_column_that_could_be_the_ids():
    pd.DataFrame({"bus": [1.0, 3.0, 2.0], "amps": [1, -1, 0]}, [3, 1, 2]).to_parquet("b.parquet")
    with warned("columns", "bus"):
        assert schurwalk.solve(written("1 2\n2 3\n"), "b.parquet").x.ravel() == pytest.approx([1, 0, -1])
