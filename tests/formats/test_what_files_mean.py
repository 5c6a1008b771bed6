"""A file means what its own tools say it means, and no part of it is dropped in silence."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.io
import scipy.sparse as sp
import xarray
from deltalake import DeltaTable, write_deltalake
from reading import weights, written
from warned import warned

import schurwalk
from schurwalk import InputError, gallery

pytestmark = pytest.mark.usefixtures("here")

EDGES = pa.table({"source": [0, 1, 2], "target": [1, 2, 3], "weight": [5, 0.5, 7], "year": [2020, 2021, 2021]})
WEIGHTS = {(0, 1): 5, (1, 2): 0.5, (2, 3): 7}
PATH = "source,target\nash,elm\nelm,oak\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array], ids=["array", "coordinate"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_right_hand_sides(layout, symmetry):
    random = np.random.default_rng(0)
    B = random.integers(-2, 3, (4, 4)) + (1j * random.random((4, 4)) if symmetry == "hermitian" else 0)
    B = {"general": B[:, :3], "symmetric": B + B.T, "skew-symmetric": B - B.T, "hermitian": B + B.conj().T}[symmetry]
    scipy.io.mmwrite("b.mtx", layout(B), symmetry=symmetry)
    A = gallery.grid((4,)) + sp.eye_array(4)
    assert schurwalk.solve(A, "b.mtx").x == pytest.approx(np.linalg.solve(A.toarray(), B), abs=1e-7)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_right_hand_sides_in_every_layout(layout):
    sp.save_npz("b.npz", sp.coo_array([[1.0, 0], [0, 2], [-1, -2]]).asformat(layout))
    assert np.diff(schurwalk.solve(gallery.grid((3,)), "b.npz").x.T) == pytest.approx(np.array([[-1, -1], [0, -2]]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BANNER + "3 1 2\n1 1 1\n", "cut off"),
        (BANNER + "3 1 1\n4 1 1\n", r"line 3: the entry \(4, 1\) is outside"),
        (BANNER + "3 1 1\n0 1 1\n", "line 3.*count from 1"),
        (BANNER + "3 1 1\n2 1 nan\n", "row 1, column 0 is nan"),
        (BANNER + "1 3 1\n1 1 1\n", "transposing"),
        (BANNER + "3 1000000000000 1\n1 1 1\n", "line 2.*limit"),
        (BANNER.replace("coordinate", "array") + "3 1000000000000\n1\n", "line 2.*cannot hold"),
        (BANNER.replace("general", "symmetric") + "3 2 1\n1 1 1\n", "must be square"),
        ("3 1 2\n1 1 1\n2 1 -1\n", "lacks the banner"),
        ("# Created by Octave\n# name: b\n# type: sparse matrix\n# nnz: 2\n1 1 1\n2 1 -1\n", "Octave"),
    ],
)
def test_bad_matrices_of_values(content, cause):
    with pytest.raises(InputError, match=cause):
        schurwalk.solve(gallery.grid((3,)), written(content, "b.mtx"))


def test_format_does_not_make_plain_text_of_a_file_that_announces_its_own():
    written(BANNER.replace("general", "symmetric") + "3 3 1\n2 1 4\n")
    with warned("format", "Matrix Market"):
        assert schurwalk.factorize("g", format="edges").vertices.tolist() == [1, 2, 3]
    written("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 1\n")
    with pytest.raises(InputError, match="g is a raster"):
        weights("g", format="edges")


def hive(table, columns, format="parquet"):
    pyarrow.dataset.write_dataset(table, "edges", format=format, partitioning=columns, partitioning_flavor="hive")


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize("columns", [["weight"], ["year"], ["year", "source"], ["target", "weight"]], ids=str)
def test_columns_in_folder_names(columns, format):
    hive(EDGES, columns, format)
    assert weights("edges", workers=1) == weights("edges", workers=2) == WEIGHTS


def test_names_unknown_titles_and_gaps_in_folder_names():
    hive(pa.table({"source": ["a/b", "c d"], "target": ["c d", "e"], "strength": [2, 3]}), ["source", "strength"])
    with warned("weight-column", "strength"):
        assert weights("edges") == {("a/b", "c d"): 1, ("c d", "e"): 1}
    assert weights("edges", weight_column="strength") == {("a/b", "c d"): 2, ("c d", "e"): 3}
    Path("edges/source=c%20d/strength=3").rename("edges/source=c%20d/strength=__HIVE_DEFAULT_PARTITION__")
    with pytest.raises(InputError, match="no value for strength"):
        weights("edges", weight_column="strength")


def test_parts_without_a_header_beside_a_weight_in_their_folder_names():
    for weight, line in ((5, "0,1\n"), (0.5, "1,2\n"), (7, "2,3\n")):
        Path(f"edges/weight={weight}").mkdir(parents=True)
        written(line, f"edges/weight={weight}/part-0.csv")
    assert weights("edges") == WEIGHTS


@pytest.mark.posix
def test_parts_behind_links():
    hive(EDGES, ["year"])
    Path("edges/year=2020").rename("elsewhere")
    Path("edges/year=2020").symlink_to("../elsewhere")
    assert weights("edges") == WEIGHTS
    Path("elsewhere").rename("gone")
    with pytest.raises(InputError, match="year=2020 is a link to a file that is not there"):
        weights("edges")


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_delta_table_is_its_latest_version(checkpoint):
    write_deltalake("edges", EDGES, partition_by=["weight"])
    write_deltalake("edges", EDGES.slice(0, 1), mode="append")
    if checkpoint:
        DeltaTable("edges").create_checkpoint()
        Path("edges/_delta_log", f"{0:020}.json").unlink()
    DeltaTable("edges").delete("source = 1")
    assert weights("edges") == {(0, 1): 10, (2, 3): 7}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (f"_delta_log/{1:020}.json", {"protocol": {"readerFeatures": ["typeWidening"]}}, "Delta.*typeWidening"),
        (f"_delta_log/{1:020}.json", {"add": {"path": "a", "deletionVector": {"size": 1}}}, "Delta.*deletionVectors"),
        (f"_delta_log/{1:020}.json", {"add": {"path": "../other.parquet"}}, "Delta.*not in it"),
        (f"_delta_log/{2:020}.json", {}, "Delta.*not whole"),
        (".hoodie/hoodie.properties", {}, "Hudi"),
        ("metadata/v1.metadata.json", {}, "Iceberg"),
    ],
)
def test_versioned_tables_that_cannot_be_read_are_refused_by_name(name, content, cause):
    write_deltalake("edges", EDGES)
    Path("edges", name).parent.mkdir(exist_ok=True)
    written(json.dumps(content), f"edges/{name}")
    with pytest.raises(InputError, match=cause):
        weights("edges")


@pytest.mark.parametrize(
    "strength",
    [pd.Categorical([2, 0.5]), np.array([2, 0.5], object), [Decimal(2), Decimal("0.5")], ["2", "0.5"]],
    ids=["categories", "objects", "decimals", "text"],
)
def test_weights_of_any_type_under_an_unknown_title(strength):
    frame = pd.DataFrame({"source": [0, 1], "target": [1, 2], "strength": strength, "road": ["A1", "A2"]})
    frame.to_parquet("g.parquet")
    for given in (frame, pa.table(frame), "g.parquet"):
        with warned("weight-column", "strength"):
            assert weights(given) == {(0, 1): 2, (1, 2): 0.5}


@pytest.mark.parametrize(
    "content",
    [
        ",1,2,3\n,2,3,4\n",
        "Roads\n;;from;to;weight\n# main roads\n;;1;2;3\n;;2;3;4\n",
        "\tfrom\tto\tweight\n\t1\t2\t3\n\t2\t3\t4\n",
    ],
)
def test_empty_first_columns(content):
    assert weights(written(content)) == {(1, 2): 3, (2, 3): 4}


def test_columns_are_numbered_as_in_the_file_and_nothing_hides_in_an_empty_one():
    assert weights(written(",9,1,2\n,8,2,3\n"), source_column=3, target_column=4) == {(1, 2): 9, (2, 3): 8}
    with pytest.raises(InputError, match="line 301: field 1 is '7'"):
        weights(written(",1,2\n" * 300 + "7,2,3\n"))


def potentials(rhs):
    return schurwalk.solve(written(PATH), rhs).x.ravel()


@pytest.mark.parametrize(
    "content",
    [
        "vertex,load,note\nash,1,the pump\noak,-1,\n",
        'Comment;node;kW\n"in; 3 kW";ash;1\n12 of them;oak;-1\n',
        "vertex,load\nash,1\n#elm,5\noak,-1\n",
        ",vertex,load\n,ash,1\n,oak,-1\n",
    ],
)
def test_notes_and_comments_beside_right_hand_sides(content):
    assert potentials(written(content, "b.csv")) == pytest.approx([1, 0, -1])


def test_other_words_beside_right_hand_sides_are_left_out_aloud():
    frame = pd.DataFrame({"vertex": ["ash", "oak"], "load": [1, -1], "owner": ["town", "farm"]})
    frame.to_csv("b.csv", index=False)
    frame.to_parquet("b.parquet")
    for given in (frame, pl.from_pandas(frame), frame.set_index("vertex"), "b.csv", "b.parquet"):
        with warned("notes", "owner"):
            assert potentials(given) == pytest.approx([1, 0, -1])
    with pytest.raises(InputError, match="line 3: 'l' is not a number"):
        potentials(written("vertex,day,night\nash,1,1\noak,-1,l\n", "b.csv"))


def test_an_edge_that_may_be_commented_out():
    with warned("comment", "line 4: '#ash'"):
        assert len(weights(written(PATH + "#ash,oak\n"))) == 3
    assert len(weights(written(PATH + "# ash,oak\n"))) == 2
    assert ("oak", "#ash") in weights(written(PATH + '"#ash",oak\n'))


NAMES = ["#elm", "%d", "@oak", "'@oak", "=1+1", "-5", "''-", "a b", 'say "hi"', "x,y;z|w", "7", "source", "Zoë"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "parquet", "csv.gz"])
def test_whatever_we_write_we_read_back(cli, suffix):
    ring = pd.DataFrame({"source": NAMES, "target": np.roll(NAMES, 1), "weight": np.arange(1.0, len(NAMES) + 1)})
    ring.to_parquet("g.parquet")
    right = {frozenset(ends): weight for ends, weight in weights(ring).items()}
    cli("sparsify", "g.parquet", "-o", f"thin.{suffix}")
    assert {frozenset(ends): weight for ends, weight in weights(f"thin.{suffix}").items()} == right
    chain = schurwalk.factorize("g.parquet")
    loads = pd.DataFrame({"vertex": ["#elm", "@oak"], "=day": [1, -1]})
    chain.solve(loads, out=f"x.{suffix}")
    assert chain.solve(loads, x0=f"x.{suffix}").iterations == [0]
    cli("resistances", "g.parquet", "--edges", "-o", f"r.{suffix}")
    ends = np.column_stack(chain.edge_list()[:2])
    assert chain.resistances(f"r.{suffix}") == pytest.approx(chain.resistances(ends))
    assert chain.currents(among=f"x.{suffix}") == pytest.approx(chain.currents(among=NAMES))


def test_names_that_all_hold_commas_come_back_from_text_with_blanks(cli):
    path = pd.DataFrame({"source": ["Ash, A", "Oak, B"], "target": ["Oak, B", "Elm, C"], "weight": [2.0, 3]})
    path.to_csv("g.csv", index=False)
    cli("sparsify", "g.csv", "-o", "thin.txt")
    assert {frozenset(ends): weight for ends, weight in weights("thin.txt").items()} == {
        frozenset(["Ash, A", "Oak, B"]): 2,
        frozenset(["Oak, B", "Elm, C"]): 3,
    }


@pytest.mark.parametrize("word", ["#N/A", "#DIV/0!", "#REF!", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(word):
    for graph, loads in ((PATH, "ash,1\noak,-1\n"), ("1,2\n2,3\n", "1,1\n3,-1\n")):
        Path("b.csv").write_text(f"vertex,value\n#NOTE! in amperes\n{word},5\n{loads}")
        with pytest.raises(InputError, match="line 3"):
            schurwalk.solve(written(graph), "b.csv")
    with pytest.raises(InputError, match="line 4"):
        weights(written(f"1,2\n2,3\n3,4\n{word},4\n4,5\n"))


def test_numbers_after_a_comma_and_a_blank():
    Path("b.csv").write_text("vertex, day, night\n0, 1.5, 0\n1, -1.5, 0\n")
    assert schurwalk.solve(gallery.grid((2,)), "b.csv").x == pytest.approx(np.array([[0.75, 0], [-0.75, 0]]))


@pytest.mark.parametrize(("ours", "theirs"), [("Zo\xeb", "Zoe\u0308"), ("Zoe\u0308", "Zo\xeb")])
def test_a_name_is_found_however_its_accents_were_saved(ours, theirs):
    Path("pairs.csv").write_text(f"source,target\nash,{theirs}\n", encoding="utf-8")
    chain = schurwalk.factorize(pd.DataFrame({"source": ["ash", "elm"], "target": ["elm", ours]}))
    assert chain.resistances("pairs.csv") == pytest.approx([2])


def test_a_missing_value_in_xarray_is_no_number():
    b = xarray.DataArray([1.0, -9, -1], dims="vertex", attrs={"_FillValue": -9})
    for given in (b, b.assign_coords(vertex=[0, 1, 2])):
        with pytest.raises(InputError, match="row 1: -9"):
            schurwalk.solve(gallery.grid((3,)), given)


def test_an_empty_fixed_is_not_a_missing_one():
    for graph, fixed in ((gallery.grid((3,)), {}), (schurwalk.raster(np.ones((1, 3))), np.full((1, 3), np.nan))):
        with warned("empty"), pytest.raises(InputError, match="fixed was given, but is empty"):
            schurwalk.solve(graph, fixed=fixed, ground=1.0)
    with pytest.raises(InputError, match="fixed was given, but is empty"):
        schurwalk.factorize(gallery.grid((3,)), fixed={0: 1}).solve(fixed={})


@pytest.mark.parametrize(("opening", "line"), [("ash,elm,\n", 1), ("one,other,weight\nash,elm,\n", 2)])
def test_a_first_edge_without_its_weight_does_not_pass_for_a_title_in_silence(opening, line):
    written(opening + "elm,oak,2\noak,fir,3\nfir,yew,4\n")
    with warned("header", f"line {line}"):
        assert weights("g") == {("elm", "oak"): 2, ("oak", "fir"): 3, ("fir", "yew"): 4}


@pytest.mark.parametrize("title", ["Trees,,\n", "# ash,elm,\n", "Trees, surveyed\nsource,target,weight\n"])
def test_a_plain_title_gets_no_warning(title):
    written(title + "elm,oak,2\noak,fir,3\n")
    assert weights("g") == {("elm", "oak"): 2, ("oak", "fir"): 3}


@pytest.mark.parametrize("key", ["b", "ground", "fixed"])
@pytest.mark.parametrize(
    ("values", "line"),
    [
        ("ash,\nelm,1\noak,2\n", 1),
        ("tree,volts\nash,\nelm,1\noak,2\n", 2),
        ("vertex,value\nash,\nelm,1\n", 2),
        ("vertex,value\nelm,1\nash,\n", 3),
    ],
)
def test_a_vertex_with_an_empty_cell_is_refused_by_its_line(key, values, line):
    given = {"b": {"ash": 1, "oak": -1}, key: written(values, "values.csv")}
    with pytest.raises(InputError, match=f"values.csv, line {line}: .*'ash'"):
        schurwalk.solve(written(PATH), given.pop("b"), **given)


def test_a_source_on_an_island_is_named():
    written(PATH + "fir,yew\n")
    with warned("unbalanced", "vertex 'yew'"):
        schurwalk.solve("g", {"ash": 1, "yew": 1}, ground={"oak": 1})
    with warned("island", "vertex 'ash' and vertex 'yew'"):
        schurwalk.factorize("g").currents(pairs=[("ash", "oak"), ("ash", "yew")])


@pytest.mark.parametrize(("dtype", "shift"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_the_rounding_in_a_kernel_is_no_asymmetry(dtype, shift):
    distances = np.full((3, 3), 40.0)
    distances[0, 1] += shift
    assert len(weights((np.exp(-distances) * (1 - np.eye(3))).astype(dtype))) == 3
    distances[0, 1] += 0.01
    with warned("directions"):
        weights((np.exp(-distances) * (1 - np.eye(3))).astype(dtype))
