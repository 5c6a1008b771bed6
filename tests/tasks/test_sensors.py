"""Sparse right-hand sides, and solutions at some vertices only."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from dense import FAMILIES, edge_lines, laplacian, pinv, random_graph
from stopping import solved_columns, stopped_after_blocks
from warned import recorded, warned

import schurwalk
from schurwalk import InputError, gallery

SMALL = {"partition_edges": 200, "last_level": 10}
L = gallery.grid((15, 12), "random")
N = L.shape[0]
SENSORS = [17, 3, 179, 3, 90]


def dipoles(count, size=N, seed=0):
    random = np.random.default_rng(seed)
    pairs = np.array([random.choice(size, 2, replace=False) for _ in range(count)])
    B = sp.csc_array((np.tile([1.0, -1.0], count), (pairs.ravel(), np.repeat(range(count), 2))), (size, count))
    return pairs, B


def assert_right(found, whole, rows):
    assert found.shape == whole[rows].shape
    assert (np.abs(found - whole[rows]) <= 1e-6 * np.abs(whole).max(axis=0)).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("sources", "solves"), [(3, 3), (4, 4), (40, 4)])
def test_the_fewer_of_sources_and_sensors_are_solved(family, sources, solves, monkeypatch):
    A = FAMILIES[family]()
    _, B = dipoles(sources, A.shape[0])
    rows = [17, 3, 160, 3, 90]
    with solved_columns(monkeypatch) as solved:
        result = schurwalk.factorize(A, **SMALL).solve(B, at=rows)
    assert_right(result.x, pinv(A) @ B, rows)
    assert len(solved) == solves or family == "barbell"
    assert result.converged.tolist() == [True] * sources and result.max_error.max() <= 1e-6


def test_dense_single_and_complex_right_hand_sides():
    chain = schurwalk.factorize(L, **SMALL)
    _, B = dipoles(30)
    whole = pinv(L) @ B
    assert np.array_equal(chain.solve(B.toarray(), at=SENSORS).x, chain.solve(B).x[SENSORS])
    assert_right(chain.solve(sp.coo_array(B.toarray()[:, 0]), at=SENSORS).x, whole[:, 0], SENSORS)
    assert_right(chain.solve(B * (2 - 1j), at=SENSORS).x, whole * (2 - 1j), SENSORS)
    assert_right(chain.solve(B * (2 - 1j)).x, whole * (2 - 1j), slice(None))
    assert chain.solve(sp.csr_array((N, 20)), at=SENSORS).x.tolist() == [[0] * 20] * 5


@pytest.mark.parametrize("values", [(0.0, 0.0), (2.0, -1.0)])
def test_with_fixed_vertices_among_the_sources_and_the_sensors(values, monkeypatch):
    _, B = dipoles(30)
    B = B + sp.csc_array(([5.0], ([3], [0])), B.shape)
    chain = schurwalk.factorize(L, fixed=([3, 100], values), ground={50: 0.5}, **SMALL)
    with solved_columns(monkeypatch) as solved:
        result = chain.solve(B, at=SENSORS)
    assert_right(result.x, chain.solve(B.toarray(), rtol=1e-12).x, SENSORS)
    assert len(solved) == 4 + any(values) and result.converged.all()
    each_its_own = np.random.default_rng(0).random((2, 30))
    whole = chain.solve(B, fixed=([3, 100], each_its_own))
    result = chain.solve(B, fixed=([3, 100], each_its_own), at=SENSORS)
    assert np.array_equal(result.x, whole.x[SENSORS])
    assert np.array_equal(result.boundary_currents, whole.boundary_currents)


def test_unbalanced_sources_on_several_components_are_projected_with_a_warning():
    A = sp.block_diag([L, gallery.grid((6, 6)), [[0]]]).tocsr()
    _, B = dipoles(50, A.shape[0])
    rows = [0, 185, 216, 100]
    chain = schurwalk.factorize(A, **SMALL)
    with recorded() as of_whole:
        chain.solve(B)
    with recorded() as of_sensors:
        result = chain.solve(B, at=rows)
    assert_right(result.x, pinv(A) @ B, rows)
    assert [str(warning) for warning in of_sensors] == [str(warning) for warning in of_whole] != []


def test_matrices_that_are_not_a_graphs_own_are_solved_source_by_source():
    scale = sp.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, N))
    _, B = dipoles(20)
    for A in (scale @ (L + sp.eye_array(N)), -L):
        assert_right(schurwalk.solve(A, B, at=SENSORS).x, np.linalg.pinv(A.toarray()) @ B, SENSORS)


@pytest.mark.parametrize("bridge", [1e-4, 1e-9, 1e-14])
def test_small_answers_do_not_drown_in_the_large_potentials_of_a_sensor(bridge):
    """A sensor's ampere spreads over both halves, and so crosses the bridge. No dipole's does."""
    half = sp.triu(gallery.grid((8, 8)), 1, "coo")
    u, v = np.r_[half.row, half.row + 64, 0], np.r_[half.col, half.col + 64, 64]
    A = laplacian(128, u, v, np.r_[np.ones(2 * half.nnz), bridge])
    _, near = dipoles(40, 64)
    result = schurwalk.factorize(A, kind="laplacian", last_level=10).solve(
        sp.vstack([near, sp.csc_array((64, 40))]), at=[5, 70]
    )
    x = pinv(gallery.grid((8, 8))) @ near
    whole = np.vstack([x, np.tile(x[0], (64, 1))])
    assert_right(result.x, whole - whole.mean(axis=0), [5, 70])
    assert result.converged.all()


@pytest.mark.parametrize("seed", range(10))
def test_the_stated_error_bounds_the_true_one(seed):
    A = random_graph(120, 100, seed, decades=seed)
    _, B = dipoles(25, 120, seed)
    chain = schurwalk.factorize(A, **SMALL)
    result = chain.solve(B, rtol=1e-4, at=[1, 2, 3])
    with recorded():
        whole = chain.solve(B, rtol=1e-13).x
    error = np.abs(result.x - whole[1:4]).max(axis=0) / np.abs(whole).max(axis=0)
    assert result.converged.all() and (error <= 2 * result.max_error + 1e-10).all()


def test_no_column_is_made_dense():
    size = 250_000
    chain = schurwalk.factorize(gallery.grid((500, 500)))
    _, B = dipoles(20_000, size)
    chain.solve(B[:, :9], at=[0, 1])
    tracemalloc.start()
    result = chain.solve(B, at=[0, size - 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 and result.converged.all()
    assert_right(result.x[:, -3:], chain.solve(B[:, -3:]).x, [0, size - 1])


@pytest.fixture
def survey(here):
    (here / "g.txt").write_text(edge_lines(L))
    (here / "at.txt").write_text("".join(f"{vertex}\n" for vertex in SENSORS))
    pairs, B = dipoles(40)
    np.savetxt("pairs.csv", pairs, "%d", ",")
    return B, pinv(L) @ B


def test_every_sparse_form_gives_the_same(cli, survey):
    B, whole = survey
    sp.save_npz("b.npz", B.tocsr())
    scipy.io.mmwrite("b.mtx", B)
    entries = B.tocoo()
    long = pd.DataFrame({"column": entries.col, "vertex": entries.row, "value": entries.data}).sample(frac=1)
    long.to_csv("long.csv", index=False)
    long.assign(column=long.column + 1)[["value", "vertex", "column"]].to_csv("from-one.csv")
    long.to_parquet("long.parquet")
    listed = np.unique(entries.row)
    pd.DataFrame(B.toarray()[listed], pd.Index(listed, name="vertex")).add_prefix("b").to_csv("wide.csv")
    forms = "b.npz", "b.mtx", "long.csv", "from-one.csv", "long.parquet", "wide.csv", "--pairs=pairs.csv"
    for index, form in enumerate(forms):
        assert "from 4 solves" in cli("solve", "g.txt", form, "--at", "at.txt", "-o", f"x{index}.npy").stdout
        assert np.array_equal(np.load(f"x{index}.npy"), np.load("x0.npy"))
    assert_right(np.load("x0.npy"), whole, SENSORS)
    assert np.array_equal(schurwalk.solve("g.txt", long, at="at.txt").x, np.load("x0.npy"))
    assert_right(schurwalk.solve("g.txt", "long.csv").x, whole, slice(None))


def test_a_long_table_with_names_repeats_gaps_and_faults(cli, here):
    (here / "g.csv").write_text("from,to\nann,bo\nbo,cy\n")
    (here / "b.csv").write_text("Column,Vertex,Value\nz,ann,1\na,bo,1\nz,cy,-2\nz,ann,1\na,cy,-1\n")
    cli("solve", "g.csv", "b.csv", "-o", "x.csv")
    x = pd.read_csv("x.csv", index_col=0)
    assert list(x) == ["z", "a"]
    np.testing.assert_allclose(x.loc["ann"] - x.loc["cy"], [4, 1])
    (here / "b.csv").write_text("column,vertex,value\n10,ann,1\n10,bo,-1\n9,cy,0\n")
    with warned("columns", "do not count up"):
        np.testing.assert_allclose(schurwalk.solve("g.csv", "b.csv", at=["ann"]).x, [[0, 2 / 3]])
    for line, fault in (("0,di,1", "no vertex 'di'"), ("0,bo,nan", "not a finite number"), (",bo,1", "is empty")):
        (here / "b.csv").write_text(f"column,vertex,value\n0,ann,1\n{line}\n0,cy,1\n")
        assert "b.csv, line 3" in (message := cli("solve", "g.csv", "b.csv", "-o", "x.npy", status=2).stderr)
        assert fault in message


def test_the_formats_of_the_result_and_its_report(cli, here, survey):
    _, whole = survey
    for out in ("x.zarr", "x.csv", "x.csv"):
        done = cli("solve", "g.txt", "--pairs", "pairs.csv", "--at", "at.txt", "-o", out)
    assert "up to date" in done.stderr
    table = pd.read_csv("x.csv", index_col="vertex", engine="pyarrow")
    assert table.index.tolist() == SENSORS and np.array_equal(table, zarr.open_array("x.zarr")[:])
    assert_right(table.to_numpy(), whole, SENSORS)
    assert json.loads((here / "x.csv.report.json").read_text())["converged"] == [True] * 40
    (here / "at.txt").write_text("5\n")
    cli("solve", "g.txt", "--pairs", "pairs.csv", "--at", "at.txt", "-o", "x.csv")
    assert_right(pd.read_csv("x.csv", index_col="vertex").to_numpy(), whole, [5])


@pytest.mark.parametrize("sensors", [35, 60])
def test_a_survey_resumes(cli, here, survey, monkeypatch, sensors):
    (here / "at.txt").write_text(" ".join(map(str, range(sensors))))
    words = "solve", "g.txt", "--pairs", "pairs.csv", "--at", "at.txt", "--workers", 1
    cli(*words, "-o", "unbroken.npy")
    with stopped_after_blocks(monkeypatch, 1) as first:
        cli(*words, "-o", "x.npy", status=130)
    assert f"solved  {len(first)} columns" in cli("info", "x.npy").stdout
    with solved_columns(monkeypatch) as rest:
        cli(*words, "-o", "x.npy")
    assert sorted(first + rest) == list(range(min(sensors, 40)))
    assert np.array_equal(np.load("x.npy"), np.load("unbroken.npy"))


def test_sensors_and_dipoles_on_a_raster(cli, here):
    image = 1 + np.random.default_rng(0).random((6, 7))
    image[2, 2] = 0
    np.save("image.npy", image)
    chain = schurwalk.factorize(schurwalk.raster(image))
    maps = chain.solve(pairs=[((0, 0), (5, 6)), ((1, 1), (4, 0))]).x
    assert maps.shape == (6, 7, 2) and np.isnan(maps[2, 2]).all()
    (here / "pairs.csv").write_text("0,0,5,6\n1,1,4,0\n")
    (here / "at.csv").write_text("id,row,column\n7,3,3\n2,0,6\n")
    cli("solve", "image.npy", "--format", "raster", "--pairs", "pairs.csv", "--at", "at.csv", "-o", "x.csv")
    table = pd.read_csv("x.csv", index_col="id")
    assert table.index.tolist() == [7, 2]
    np.testing.assert_allclose(table, maps[[3, 0], [3, 6]], atol=1e-7)
    with pytest.raises(InputError, match="row 2, column 2.* is a barrier"):
        chain.solve(pairs=[((0, 0), (5, 6))], at=[(2, 2)])


def test_bad_input_is_refused_before_the_chain_is_built(cli, here, survey):
    (here / "stranger.txt").write_text("3\n180\n")
    sp.save_npz("nan.npz", sp.csc_array(([np.nan], ([4], [1])), (N, 2)))
    for words, message in (
        (["--pairs=pairs.csv", "--at=stranger.txt"], "stranger.txt, line 2: the graph has no vertex 180"),
        (["nan.npz"], "row 4, column 1 is nan"),
        (["nan.npz", "--pairs=pairs.csv"], "only one of the two"),
    ):
        failed = cli("solve", "g.txt", *words, "-o", "x.npy", status=2)
        assert message in failed.stderr and "assembled" not in failed.stderr
    with pytest.raises(InputError, match="at lists no vertices"):
        schurwalk.solve(L, survey[0], at=[])


def test_on_a_cluster_the_bytes_are_those_of_threads(client, survey):
    B, _ = survey
    on_threads = schurwalk.factorize(L, scheduler="threads", **SMALL)
    chain = schurwalk.factorize(L, **SMALL)
    for rows in (SENSORS, range(50)):
        chain.solve(B, at=rows, out="x.npy")
        assert np.array_equal(np.load("x.npy"), on_threads.solve(B, at=rows).x)
        assert np.array_equal(np.load("x.npy"), chain.solve(B, at=rows).x)
    chain.close()


def test_the_titles_that_people_give_to_sensors_and_dipoles(here):
    (here / "g.csv").write_text("source,target\na,b\nb,c\n")
    (here / "sensors.csv").write_text("Sensor\nc\n")
    (here / "wells.csv").write_text("well\nc\n")
    (here / "dipoles.csv").write_text("A,B\na,c\n")
    chain = schurwalk.factorize("g.csv")
    assert chain.solve(pairs=[("a", "c")], at="sensors.csv").x.ravel() == pytest.approx([-1])
    with pytest.raises(schurwalk.InputError, match="no vertex 'well'.* header, write it as vertex"):
        chain.solve(pairs=[("a", "c")], at="wells.csv")
    with pytest.raises(schurwalk.InputError, match="no vertex 'A'.* header, write it as source and target"):
        chain.solve(pairs="dipoles.csv")


def test_a_bare_point_is_not_taken_for_two_ids():
    chain = schurwalk.factorize(schurwalk.raster(np.ones((2, 4))))
    with pytest.raises(schurwalk.InputError, match="one point or several ids"):
        chain.solve(pairs=[(0, 7)], at=(1, 2))
    points = chain.solve(pairs=[(0, 7)], at=((1, 2), (0, 1))).x
    assert np.array_equal(points, chain.solve(pairs=[(0, 7)], at=[6, 1]).x)
    with pytest.raises(schurwalk.InputError, match="at is not an array of numbers"):
        chain.solve(pairs=[(0, 7)], at=((1, 2), 3))


def test_the_summary_names_every_file(cli, here):
    (here / "g.txt").write_text("0 1\n1 2\n")
    (here / "pairs.txt").write_text("0 2\n")
    said = cli("solve", "g.txt", "--pairs", "pairs.txt", "-o", "x.csv", "--flux", "flux.csv").stdout
    assert "written to x.csv, flux.csv" in said
