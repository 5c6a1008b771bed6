"""Rasters as graphs, as values on them, and as results."""

import itertools
import math
from pathlib import Path

import dask.array
import numpy as np
import pytest
import rasterio
import zarr
from dense import laplacian
from jobs import CELL, SOUTH, WEST, write_grid
from reading import weights
from warned import warned

import schurwalk
from schurwalk import InputError, gallery, raster
from schurwalk.rasters import layers

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def links(g, neighbours, average):
    """Cell by cell."""
    found, cells = {}, [cell for cell in np.ndindex(g.shape) if g[cell] > 0]
    for a, b in itertools.combinations(cells, 2):
        if (distance := math.dist(a, b)) < (1.5 if neighbours == 8 else 1.1):
            mean = (g[a] + g[b]) / 2 if average == "conductance" else 2 / (1 / g[a] + 1 / g[b])
            found[tuple(int(np.ravel_multi_index(cell, g.shape)) for cell in (a, b))] = mean / distance
    return found


def random_cells(shape):
    random = np.random.default_rng(0)
    return np.where(random.random(shape) < 0.15, np.nan, random.integers(1, 50, shape))


@pytest.mark.parametrize("average", ["conductance", "resistance"])
@pytest.mark.parametrize(("shape", "neighbours"), [((9, 7), 4), ((9, 7), 8), ((1, 9), 8), ((9, 1), 8), ((5, 4, 3), 6)])
@pytest.mark.parametrize("strip", [1, 15, 1 << 18])
def test_links_whatever_the_strips(monkeypatch, shape, neighbours, average, strip):
    monkeypatch.setattr(layers, "STRIP", strip)
    values = random_cells(shape)
    found = weights(raster(values, neighbours, weights="resistance", average=average))
    assert found == pytest.approx(links(1 / values, neighbours, average))


def test_every_container_gives_one_graph(here):
    values = random_cells((9, 7))
    for kind in ("asc", "gz", "tif"):
        write_grid(f"g.{kind}", values, kind)
    np.save("g.npy", np.nan_to_num(values, nan=255).astype(np.uint8))
    zarr.create_array("g.zarr", data=values, chunks=(2, 3))
    for given in (
        "g.asc",
        "g.gz",
        "g.tif",
        raster("g.tif"),
        raster("g.npy", nodata=255),
        raster("g.zarr"),
        raster(dask.array.from_array(values, (4, 4))),
        raster(np.ma.array(np.nan_to_num(values, nan=7), mask=np.isnan(values))),
        raster(np.nan_to_num(values, nan=7).tolist(), mask=~np.isnan(values)),
        raster(np.nan_to_num(values + 100, nan=7), reclass={7: None} | {v + 100: v for v in range(50)}),
    ):
        assert weights(given) == pytest.approx(links(values, 8, "conductance"))


def test_a_tiff_stack_has_its_layers_in_series(cli, here):
    from PIL import Image

    pages = [Image.fromarray(np.full((3, 4), g, np.uint8)) for g in (1, 2, 4, 4)]
    pages[0].save("v.tif", save_all=True, append_images=pages[1:])
    fixed = np.full((4, 3, 4), np.nan)
    fixed[0], fixed[-1] = 0, 1.375
    np.save("fixed.npy", fixed)
    cli("solve", "v.tif", "--format", "raster", "--average", "resistance", "--fixed", "fixed.npy", "-o", "x.tif")
    with rasterio.open("x.tif") as found:
        assert found.read() == pytest.approx(np.multiply.outer([0, 0.75, 1.125, 1.375], np.ones((3, 4))))


def test_solutions_on_cells(cli, here):
    values = random_cells((9, 7))
    edges, b = links(values, 8, "conductance"), np.random.default_rng(1).standard_normal((9, 7, 2))
    ground = np.random.default_rng(2).random((9, 7))
    A = laplacian(63, *np.transpose(list(edges)), list(edges.values())).toarray() + np.diag(ground.ravel())
    right = np.where(np.isnan(values)[..., None], np.nan, np.linalg.solve(A, b.reshape(63, 2)).reshape(b.shape))
    assert schurwalk.solve(raster(values), b, ground=ground).x == pytest.approx(right, nan_ok=True, abs=1e-6)
    for name, grid in (("g", values), ("b", b[..., 0]), ("ground", ground)):
        write_grid(f"{name}.tif", grid, "tif")
    cli("build", "g.tif", "--ground", "ground.tif", "--store", "s")
    for out in ("x.tif", "x.asc", "x.npy", "x.zarr"):
        cli("solve", "s", "b.tif", "-o", out)
    for out in ("x.tif", "x.asc"):
        with rasterio.open(out) as found:
            assert found.read(1, masked=True).filled(np.nan) == pytest.approx(right[..., 0], nan_ok=True, abs=1e-6)
            assert found.crs.to_epsg() == 32618 and found.transform[:6] == (CELL, 0, WEST, 0, -CELL, SOUTH + 9 * CELL)
    for found in (np.load("x.npy"), zarr.open_array("x.zarr")[:]):
        assert found == pytest.approx(right[..., 0], nan_ok=True, abs=1e-6)
    assert "up to date" in cli("solve", "s", "b.tif", "-o", "x.asc").stderr
    assert "intact" in cli("verify", "s").stdout


def test_points_by_their_coordinates(cli, here):
    write_grid("g.asc", np.array([[1.0, 1, 1, 1]]))
    x, y = WEST + CELL * np.array([0.5, 2.5, 3.5]), SOUTH + 1
    Path("t.csv").write_text(f"id,y,x\n7,{y},{x[0]}\n3,{y},{x[2]}\n")
    Path("p.csv").write_text(f"{x[0]},{y},{x[1]},{y}\n")
    Path("b.txt").write_text(f"2 {x[0]} {y}\n-2 {x[1]} {y}\n")
    cli("resistances", "g.asc", "--among", "t.csv", "-o", "r.csv")
    assert np.loadtxt("r.csv", delimiter=",", skiprows=1) == pytest.approx([3, 7, 3])
    cli("currents", "g.asc", "--pairs", "p.csv", "-o", "c.npy")
    assert np.load("c.npy") == pytest.approx(np.array([[1, 1, 1, 0]]))
    cli("solve", "g.asc", "b.txt", "-o", "x.npy")
    assert np.diff(np.load("x.npy")[0]) == pytest.approx([-2, -2, 0])
    assert schurwalk.factorize("g.asc").resistances([((x[0], y), (x[2], y))]) == pytest.approx([3])


@pytest.mark.parametrize("header", ["x,y,id", "name,y,x,id", "fid,ID,name,X,Y"])
def test_a_header_names_the_columns_of_points(cli, here, header):
    write_grid("g.asc", np.array([[1.0, 2, 2, 1]]))
    points = [{"id": 7, "x": WEST + 1, "fid": 1}, {"id": 3, "x": WEST + 2 * CELL + 1, "fid": 2}]
    lines = (
        ",".join(str((point | {"y": SOUTH + 1, "name": "Elk Wood"})[key]) for key in header.lower().split(","))
        for point in points
    )
    Path("t.csv").write_text("\n".join([header, *lines]))
    Path("job.ini").write_text(
        "habitat_file = g.asc\npoint_file = t.csv\noutput_file = r.out\nhabitat_map_is_resistances = False"
    )
    cli("resistances", "g.asc", "--among", "t.csv", "-o", "r.csv")
    cli("circuitscape", "job.ini")
    right = pytest.approx([3, 7, 1 / 1.5 + 1 / 2])
    assert np.loadtxt("r.csv", delimiter=",", skiprows=1) == right
    assert np.loadtxt("r_resistances_3columns.out") == right


def test_values_at_points_are_not_their_ids(here):
    write_grid("g.asc", np.ones((1, 3)))
    chain, y = schurwalk.factorize("g.asc"), SOUTH + 1
    Path("b.csv").write_text(f"id,x,y,amperes\n1,{WEST + 1},{y},2\n2,{WEST + CELL + 1},{y},-2\n")
    assert np.diff(chain.solve("b.csv").x[0]) == pytest.approx([-2, 0])
    Path("b.csv").write_text(f"area,x,y,amperes\n1,{WEST + 1},{y},2\n")
    with pytest.raises(schurwalk.InputError, match="line 2 has 4 fields, but should be value, x, y"):
        chain.solve("b.csv")


def test_polygons_are_one_vertex():
    chain = schurwalk.factorize(raster(np.ones((2, 4)), 4, polygons=[[1, 0, 0, 2], [1, 0, 0, 2]]))
    assert chain.resistances([((1, 0), (1, 3))]) == pytest.approx([1.5])
    assert chain.currents(among=np.array([[1, 0, 0, 2], [1, 0, 0, 2]])) == pytest.approx(
        np.tile([1, 0.5, 0.5, 1], (2, 1))
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: schurwalk.factorize(raster(np.ones(4))), "two or three dimensions"),
        (lambda: schurwalk.factorize(raster(np.ones((2, 2, 2)), 8)), "cannot have 8 neighbours"),
        (lambda: raster(np.ones((2, 2)), 5), "neighbours: 5 should be 4 or 8"),
        (lambda: schurwalk.factorize(raster([[1, np.inf]])), "row 0, column 1"),
        (lambda: schurwalk.factorize(raster([[1, 1]], mask=np.ones((2, 1)))), r"shape \(2, 1\)"),
        (lambda: schurwalk.factorize(np.ones((2, 2)), neighbours=4), "set format: raster"),
        (lambda: schurwalk.factorize(raster([[1, 0, 1]])).currents([(0, 0), (0, 1)]), "column 1 .* is a barrier"),
        (lambda: schurwalk.factorize(raster([[1, 1, 1]])).currents([(0, 0), (0, 3)]), "off the map"),
        (lambda: schurwalk.factorize(raster([[1, 1, 1]])).currents(np.array([[1, 1, 2]])), "several cells"),
        (lambda: schurwalk.solve(raster([[1, 1, 1]]), np.ones((3, 3, 3))), "shape"),
        (lambda: schurwalk.solve(gallery.grid((2,)), [1, -1], out="x.tif"), "no raster"),
    ],
)
def test_refusals(here, call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_store_notices_another_raster(here):
    schurwalk.factorize(raster(np.ones((3, 3)), mask=np.ones((3, 3))), "s")
    for changed in (raster(np.eye(3) + 1, mask=np.ones((3, 3))), raster(np.ones((3, 3)), mask=np.eye(3))):
        with pytest.raises(InputError, match="another"):
            schurwalk.factorize(changed, "s")


def test_a_raster_opens_no_other_file(cli, here):
    write_grid("other.tif", np.ones((2, 2)), "tif")
    Path("virtual.tif").write_text(
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand dataType="Float64" band="1"><SimpleSource>'
        "<SourceFilename>other.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match="is no raster"):
        schurwalk.factorize(raster("virtual.tif"))
    # GDAL itself would follow both of these.
    write_grid("g.tif", np.ones((2, 2)), "tif")
    Path("g.tif.ovr").write_text(Path("virtual.tif").read_text())
    overview = '<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">virtual.tif</MDI></Metadata>'
    Path("g.tif.aux.xml").write_text(f"<PAMDataset>{overview}</PAMDataset>")
    assert len(weights("g.tif")) == 6
    Path("virtual.tif").rename("g.tif.msk")
    with pytest.raises(InputError, match="g.tif.msk cannot be read as a GeoTIFF"):
        weights("g.tif")
    write_grid("g.asc", np.ones((1, 2)))
    Path("wkt").write_text(rasterio.CRS.from_epsg(32618).to_wkt())
    Path("g.prj").write_text("wkt")
    with warned("projection"):
        schurwalk.solve("g.asc", np.array([[1, -1]]), out="x.tif")
    with rasterio.open("x.tif") as found:
        assert found.crs is None
