"""Ids and coordinates are found where their own tools put them, or a warning says what was taken."""

from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rasterio
import xarray
from warned import warned

import schurwalk
from schurwalk import gallery, raster

pytestmark = pytest.mark.usefixtures("here")

PATH = gallery.grid((5,))
# One ampere from vertex 4 to vertex 2.
LOADS = pd.Series([1.0, -1, 0, 0, 0], [4, 2, 3, 0, 1])
POTENTIALS = np.array([0, 0, 0, 1, 2]) - 0.6
CELLS = np.arange(1.0, 17).reshape(4, 4)


def saved(text):
    Path("given.csv").write_text(text)
    return "given.csv"


def test_terminals_beside_row_numbers():
    chain = schurwalk.factorize(PATH)
    assert chain.currents(among=saved("id,node\n0,4\n1,2\n")) == pytest.approx([0, 0, 1, 1, 1])
    with warned("columns", "site"):
        assert chain.currents(among=saved(",site\n0,4\n1,2\n")) == pytest.approx([0, 0, 1, 1, 1])


def test_pairs_that_may_begin_in_the_second_column():
    chain = schurwalk.factorize(PATH)
    for header in ("pair,site1,site2\n", ""):
        with warned("columns", "the third"):
            chain.resistances(saved(header + "1,4,2\n2,0,3\n"))
    assert chain.resistances(saved("1,4,0.5\n2,0,3\n")) == pytest.approx([3, 2])


def test_ids_under_an_unknown_title_or_as_two_items():
    with warned("position", "bus"):
        schurwalk.solve(PATH, fixed=pd.DataFrame({"bus": [2, 4], "volts": [1, 0]}))
    with warned("columns", "dict"):
        schurwalk.solve(PATH, fixed=[(0, 1), (4, 0)])


def as_zarr(series):
    xarray.DataArray(series.to_numpy(), {"vertex": series.index}, name="b").to_zarr("b.zarr", consolidated=False)
    return "b.zarr/b"


@pytest.mark.parametrize(
    "form",
    [
        as_zarr,
        lambda series: saved(series.to_csv()),
        lambda series: pa.Table.from_pandas(series.to_frame("value")),
        lambda series: dask.dataframe.from_pandas(series, 2),
        lambda series: dask.dataframe.from_pandas(series.to_frame("value"), 2),
    ],
)
@pytest.mark.parametrize("key", ["B", "ground"])
def test_an_index_keeps_its_meaning(form, key):
    if key == "B":
        assert schurwalk.solve(PATH, form(LOADS)).x.ravel() == pytest.approx(POTENTIALS, abs=1e-7)
    else:
        found = schurwalk.solve(PATH, np.eye(5)[0], ground=form(LOADS.clip(0)), store="s").x
        assert found == pytest.approx([5, 4, 3, 2, 1])


@pytest.fixture
def mapped():
    with rasterio.open("g.tif", "w", "GTiff", 4, 4, 1, None, rasterio.Affine(1, 0, 0, 0, -1, 4), "float64") as file:
        file.write(CELLS, 1)
    return schurwalk.factorize("g.tif", ground=1.0)


@pytest.mark.parametrize(
    "text",
    ["lat,lon\n2.5,0.5\n0.5,2.5\n", "id,POINT_Y,POINT_X\n1,2.5,0.5\n2,0.5,2.5\n", "id,row,col\n1,1,0\n2,3,2\n"],
)
def test_points_by_their_titles(mapped, text):
    assert mapped.currents(among=saved(text)) == pytest.approx(mapped.currents(among=[4, 14]))


@pytest.mark.parametrize("text", ["y1,x1,y2,x2\n2.5,0.5,0.5,2.5\n", "x1,x2,y1,y2\n0.5,2.5,2.5,0.5\n"])
def test_pairs_of_points_by_their_titles(mapped, text):
    assert mapped.resistances(saved(text)) == pytest.approx(mapped.resistances([(4, 14)]))


def test_the_coordinates_of_an_xarray_raster(mapped):
    cells = xarray.DataArray(CELLS, {"y": [3.5, 2.5, 1.5, 0.5], "x": [0.5, 1.5, 2.5, 3.5]})
    assert mapped.solve(cells).x == pytest.approx(mapped.solve(CELLS).x)
    assert mapped.solve(cells[2:]).x == pytest.approx(mapped.solve(CELLS * (CELLS > 8)).x)
    for other in (cells.sortby("y"), cells.T):
        with warned("alignment"):
            mapped.solve(other)
        with warned("alignment"):
            schurwalk.factorize(raster(cells, mask=other))


def test_float32_classes_and_an_array_of_one_band():
    assert schurwalk.factorize(raster(np.full((1, 2), 0.1, np.float32), reclass={0.1: 5})).edge_list()[2] == [5]
    with warned("bands", "one plane"):
        schurwalk.factorize(raster(CELLS[None]))


def test_plan_refuses_a_folder_that_is_no_store(cli):
    Path("mine").mkdir()
    Path("mine/thesis.tex").touch()
    Path("w.yaml").write_text("{graph: {generate: {family: grid, shape: [3]}}, store: mine}")
    assert "thesis.tex" in cli("plan", "w.yaml", status=2).stderr
