"""Rasters are read as GDAL, tifffile and xarray read them, and what lies off the map is named."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray
from reading import weights
from warned import warned

import schurwalk
from schurwalk import InputError, raster
from schurwalk.rasters import layers

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

CELLS = np.array([[1, 200, 3], [4, 5, 6]], np.uint8)


def geotiff(path, cells, west=0, north=20, crs="EPSG:32633", **profile):
    bands = np.reshape(cells, (-1, *np.shape(cells)[-2:]))
    count, rows, columns = bands.shape
    transform = None if west is None else rasterio.Affine(10, 0, west, 0, -10, north)
    with rasterio.open(path, "w", "GTiff", columns, rows, count, crs, transform, bands.dtype, **profile) as file:
        file.write(bands)
    return path


def auxiliary(path, band="", dataset=""):
    text = f'<PAMDataset>{dataset}<PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    Path(f"{path}.aux.xml").write_text(text)


def mask_file(path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(path, "r+") as file:
        file.write_mask(CELLS != 5)


SIDE_FILES = {
    "no data": lambda: auxiliary(geotiff("g.tif", CELLS), "<NoDataValue>2.0E+02</NoDataValue>"),
    "no data over the tag": lambda: auxiliary(geotiff("g.tif", CELLS, nodata=4), "<NoDataValue>200</NoDataValue>"),
    "scale": lambda: auxiliary(geotiff("g.tif", CELLS), "<Offset>1</Offset><Scale>0.5</Scale>"),
    "transform": lambda: auxiliary(geotiff("g.tif", CELLS), dataset="<GeoTransform>7, 2, 0, 9, 0, -3</GeoTransform>"),
    "mask": lambda: mask_file(geotiff("g.tif", CELLS)),
    "world": lambda: (geotiff("g.tif", CELLS, None, crs=None), Path("g.tfw").write_text("2\n0.5\n0.25\n-3\n7\n9\n")),
    "world under the tags": lambda: (geotiff("g.tif", CELLS), Path("g.tfw").write_text("2\n0\n0\n-3\n7\n9\n")),
}


@pytest.mark.parametrize("name", SIDE_FILES)
def test_side_files_mean_what_they_do_to_gdal(name):
    SIDE_FILES[name]()
    with rasterio.open("g.tif") as file:
        cells = file.read(1, masked=True) * file.scales[0] + file.offsets[0]
        transform = file.transform
    assert weights("g.tif") == pytest.approx(weights(raster(cells)))
    schurwalk.solve("g.tif", fixed={0: 1}, out="x.tif")
    with rasterio.open("x.tif") as file:
        assert file.transform == transform


def test_a_store_notices_side_files_that_change_the_raster_and_no_others():
    schurwalk.factorize(geotiff("g.tif", CELLS), "s")
    auxiliary("g.tif", '<Metadata><MDI key="STATISTICS_MEAN">36.5</MDI></Metadata>')
    schurwalk.factorize("g.tif", "s")
    auxiliary("g.tif", "<NoDataValue>200</NoDataValue>")
    with pytest.raises(InputError, match="another graph"):
        schurwalk.factorize("g.tif", "s")
    Path("g.tif.aux.xml").write_text("<PAMDataset>")
    with warned("format", "g.tif.aux.xml"):
        assert len(schurwalk.factorize("g.tif").vertices) == 6


@pytest.mark.parametrize(
    ("planes", "options"),
    [
        (7, {}),
        (2, {"imagej": True}),
        (5, {"ome": True}),
        (3, {"photometric": "rgb", "planarconfig": "separate"}),
        (4, {"photometric": "rgb", "planarconfig": "separate"}),
    ],
    ids=str,
)
def test_all_the_planes_of_a_stack(planes, options):
    image = np.random.default_rng(0).integers(0, 5, (planes, 5, 6), np.uint8)
    tifffile.imwrite("rock.tif", image, **options)
    assert weights("rock.tif") == weights(raster("rock.tif")) == weights(raster(image))


def test_smaller_copies_between_the_pages_are_no_planes():
    image = np.arange(1, 61, dtype=np.uint8).reshape(2, 6, 5)
    with tifffile.TiffWriter("rock.tif") as file:
        for plane in image:
            file.write(plane, metadata=None)
            file.write(plane[::2, ::2], subfiletype=1, metadata=None)
    assert weights("rock.tif") == weights(raster(image))


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((3, 2, 5, 6), {"imagej": True}, "more than three dimensions"),
        ((7, 5, 6), {"imagej": True, "truncate": True}, "describes 7 images"),
    ],
)
def test_stacks_that_are_not_one_whole_image(shape, options, cause):
    tifffile.imwrite("rock.tif", np.ones(shape, np.uint8), **options)
    with pytest.raises(InputError, match=cause):
        weights("rock.tif")


def test_further_bands_are_columns_or_are_left_out_aloud():
    with warned("bands", "2 bands"):
        assert weights(geotiff("g.tif", [CELLS, CELLS + 1])) == weights(raster(CELLS))
    chain = schurwalk.factorize(geotiff("line.tif", np.ones((1, 3))))
    loads = np.array([[[1.0, 0, -1]], [[0, 3, -3]]])
    assert chain.solve(geotiff("b.tif", loads)).x == pytest.approx(np.array([[[1, 1], [0, 1], [-1, -2]]]))


@pytest.mark.parametrize(
    ("shape", "columns", "suffix"),
    [((4, 5), 3, "tif"), ((4, 5), 3, "csv"), ((4, 5), 3, "zarr"), ((4, 5), 1, "asc.gz"), ((2, 4, 5), 1, "tif")],
)
def test_our_own_results_are_read_back(shape, columns, suffix):
    cells = np.arange(np.prod(shape)).reshape(shape) % 7
    chain = schurwalk.factorize(raster(cells), ground=1.0)
    loads = np.random.default_rng(0).random((*shape, columns))
    chain.solve(loads, out=f"x.{suffix}")
    assert not np.any(chain.solve(loads, 1e-6, x0=f"x.{suffix}").iterations)
    if len(shape) > 2:
        assert len(schurwalk.factorize("x.tif").vertices) == np.count_nonzero(cells)


@pytest.mark.parametrize("attributes", [{"_FillValue": 200}, {"missing_value": 200}, {"nodata": 200}], ids=str)
def test_the_missing_cells_of_xarray(attributes):
    right = weights(raster(CELLS, nodata=200))
    land = xarray.DataArray(CELLS, {"y": [1, 0], "x": [0, 1, 2]}, name="land", attrs=attributes)
    assert weights(raster(land)) == weights(raster(land.chunk(1))) == right
    assert weights(raster(CELLS, mask=land), store="s") == right
    for version in (2, 3):
        land.to_zarr(f"{version}.zarr", zarr_format=version, consolidated=False)
        assert weights(raster(f"{version}.zarr")) == weights(raster(f"{version}.zarr/land")) == right


@pytest.mark.parametrize(
    ("mark", "dtype"),
    [(np.finfo("f4").max, "f4"), (3.40282e38, "f8"), (9.96921e36, "f4"), (65535, "u2"), (32767, "i2"), (255, "u1")],
)
def test_the_usual_marks_of_no_data_get_a_warning(mark, dtype):
    geotiff("g.tif", np.array([[1, mark, 3], [4, 5, 6]], dtype))
    with warned("nodata", "g.tif"):
        assert len(schurwalk.factorize("g.tif").vertices) == 6
    assert len(schurwalk.factorize("g.tif", nodata=mark).vertices) == 5
    assert len(schurwalk.factorize("g.tif", accept="nodata").vertices) == 6


def test_marks_among_sources_but_not_pores_or_bright_greys():
    for cells in ([[0, 255, 255]], [[1, 254, 255]], [[0, 128, 255]], [[1, -32768, 2]]):
        schurwalk.factorize(raster(cells))
    schurwalk.factorize(raster([[1, 2, 255]], reclass={255: 3}))
    with warned("nodata", "-32768"):
        schurwalk.solve(raster([[1, 1, 1]]), np.array([[1, -32768, 0]]), ground=1.0)


@pytest.mark.parametrize("strip", [1, 1 << 18])
@pytest.mark.parametrize(("rows", "columns"), [((0, 8), (0, 9)), ((3, 5), (3, 5)), ((0, 4), (3, 9)), ((4, 8), (0, 4))])
def test_aligned_rasters_of_other_extents(monkeypatch, rows, columns, strip):
    """The land is rows 2 to 6 and columns 2 to 7 of a larger map, and the mask another part of it."""
    monkeypatch.setattr(layers, "STRIP", strip)
    whole = np.random.default_rng(0).random((8, 9)) - 0.1
    part = slice(*rows), slice(*columns)
    geotiff("mask.tif", whole[part], west=10 * columns[0], north=-10 * rows[0])
    geotiff("land.tif", np.ones((4, 5)), west=20, north=-20)
    covered = np.zeros(whole.shape)
    covered[part] = whole[part]
    assert weights("land.tif", mask="mask.tif") == weights(raster(np.ones((4, 5)), mask=covered[2:6, 2:7]))


def test_rasters_that_lie_elsewhere():
    chain = schurwalk.factorize(geotiff("land.tif", np.ones((1, 3))), ground=1.0)
    right = chain.solve(np.array([[0, 8.0, 0]])).x
    with warned("alignment", "row 0, column 1"):
        assert chain.solve(geotiff("b.tif", [[8.0, 0, 0]], west=10)).x == pytest.approx(right)
    with warned("alignment", "by row and column"):
        assert chain.solve(geotiff("b.tif", [[0, 8.0, 0]], west=5)).x == pytest.approx(right)
    with warned("projection", "32632"):
        chain.solve(geotiff("b.tif", [[0, 8.0, 0]], crs="EPSG:32632"))
    with warned("barrier", "7 at row 0, column 3"):
        assert chain.solve(geotiff("b.tif", [[0, 8.0, 0, 7]])).x == pytest.approx(right)
    with pytest.raises(InputError, match="do not line up"):
        chain.solve(geotiff("b.tif", [[0, 8.0]], west=5))


@pytest.mark.parametrize("key", ["B", "ground", "fixed"])
def test_a_value_on_a_barrier_is_named(key):
    inputs = {"B": np.array([[1.0, 0, 0]]), "ground": 1.0} | {key: np.array([[1, np.nan, 7.5]])}
    with warned("barrier", "7.5 at row 0, column 2"):
        schurwalk.solve(raster([[1, 1, 0]]), **inputs)


@pytest.mark.parametrize(("average", "resistance"), [("resistance", 1 + 3 + 2), ("conductance", 1 + 8 / 3 + 2)])
def test_zeros_under_a_polygon_are_a_short_circuit(average, resistance):
    options = {"weights": "resistance", "average": average}
    chain = schurwalk.factorize(raster([[0, 0, 2, 4, 0]], polygons=[[1, 1, 0, 0, 2]], **options))
    assert chain.resistances([(0, 4)]) == pytest.approx([resistance])
    with pytest.raises(InputError, match="column 4 .* resistance of 0"):
        weights(raster([[0, 0, 2, 4, 0]], polygons=[[1, 1, 0, 0, 0]], **options))
    with pytest.raises(InputError, match="Give the two one id"):
        weights(raster([[0, 0, 2]], polygons=[[1, 2, 0]], **options))


def test_a_geotiff_at_a_url_with_its_side_file():
    import fsspec

    auxiliary(geotiff("g.tif", CELLS), "<NoDataValue>200</NoDataValue>")
    for name in ("g.tif", "g.tif.aux.xml"):
        with open(name, "rb") as file, fsspec.open(f"memory://maps/{name}", "wb") as copy:
            shutil.copyfileobj(file, copy)
    assert weights("memory://maps/g.tif") == weights(raster(CELLS, nodata=200))


def test_points_under_a_title_and_lists_without_any_line():
    chain = schurwalk.factorize(raster([[1, 1, 1]]))
    Path("b.csv").write_text("Wells,,\n,,\nrow,column,value\n0,0,1\n0,2,-1\n")
    assert chain.solve("b.csv").x.ravel() == pytest.approx([1, 0, -1])
    Path("b.csv").write_text("row,column,value\n")
    with pytest.raises(InputError, match="lists no points"):
        chain.solve("b.csv")
    Path("classes.txt").write_text("")
    with warned("empty", "classes.txt"):
        schurwalk.factorize(raster([[1, 1, 1]], reclass="classes.txt"))
