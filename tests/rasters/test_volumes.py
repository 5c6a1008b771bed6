"""3D images as microscopes and tomographs save them."""

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from rocks import blobs, direct_conductivity
from warned import recorded, warned

import schurwalk
from schurwalk import InputError

ROCK = (255 * blobs((12, 9, 7), 0.65, seed=1)).astype(np.uint8)
SIDES = 3, 1, 1.5


def assert_is_the_rock(path, sides=(1, 1, 1), **options):
    right = [direct_conductivity(ROCK > 0, axis, sides) for axis in range(3)]
    np.testing.assert_allclose(schurwalk.conductivity(path, "all", **options).conductivity, right, rtol=1e-9)


def save_slices(folder, name, save=tifffile.imwrite):
    folder.mkdir()
    for index, plane in enumerate(ROCK):
        save(folder / name.format(index), plane)


def inverted_palette(path, plane):
    picture = Image.fromarray((plane == 0).astype(np.uint8))
    picture.putpalette([255, 255, 255, 0, 0, 0])
    picture.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("slice{}.tif", tifffile.imwrite),
        ("scan 2 {:04d}.TIFF", lambda path, plane: tifffile.imwrite(path, plane > 0)),
        ("{}.npy", np.save),
        ("{}.png", lambda path, plane: Image.fromarray(plane).save(path)),
        ("{}.png", lambda path, plane: Image.fromarray(plane).convert("RGBA").save(path)),
        ("{}.png", inverted_palette),
        ("{}.bmp", lambda path, plane: Image.fromarray(plane).save(path)),
        ("{}.bmp", lambda path, plane: Image.fromarray(plane > 0).save(path)),
    ],
)
def test_a_folder_of_slices_in_the_order_of_their_numbers(here, name, save):
    save_slices(here / "scan", name, save)
    (here / "scan/Thumbs.db").write_bytes(b"\0")
    assert_is_the_rock("scan")
    assert np.array_equal(schurwalk.factorize("scan").vertices, np.flatnonzero(ROCK))


def test_what_is_wrong_with_a_folder_is_named(here):
    save_slices(here / "scan", "s{}.tif")
    (here / "scan/scan.log").write_text("80 kV")
    with warned("slices", "scan.log"):
        assert_is_the_rock("scan")
    (here / "scan/scan.log").unlink()
    (here / "scan/s11.tif").rename(here / "scan/s13.tif")
    with warned("slices", "between s10.tif and s13.tif"):
        assert_is_the_rock("scan")
    for name, image, message in (
        ("s11.tif", ROCK[0, :5], r"differ in size.*\(9, 7\), but scan/s11.tif has \(5, 7\)"),
        ("s11.tif", ROCK[:5], "a slice has two dimensions"),
        ("preview.tif", ROCK[0], "not one series.*preview.tif"),
    ):
        tifffile.imwrite(here / "scan" / name, image, photometric="minisblack")
        with pytest.raises(InputError, match=message):
            schurwalk.conductivity("scan")
        (here / "scan" / name).unlink()
    (here / "empty").mkdir()
    with pytest.raises(InputError, match="holds no slices"):
        schurwalk.conductivity("empty")
    save_slices(here / "colours", "{}.png", lambda path, plane: Image.new("RGB", (3, 3), "red").save(path))
    with pytest.raises(InputError, match="0.png is in colour"):
        schurwalk.conductivity("colours")


def save_ome(path, array, axes, version, scale):
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    group.create_array("full", data=array, chunks=tuple(min(side, 5) for side in array.shape))
    group.create_array("0", data=array[..., ::2, ::2])
    levels = [{"path": name} for name in ("full", "0")]
    image = {"version": version, "datasets": levels}
    if version >= "0.4":
        kinds = {"t": "time", "c": "channel"}
        image["axes"] = [{"name": name, "type": kinds.get(name, "space"), "unit": "micrometer"} for name in axes]
        levels[0]["coordinateTransformations"] = [{"type": "scale", "scale": scale}]
    elif version == "0.3":
        image["axes"] = list(axes)
    group.attrs.update({"ome": {"multiscales": [image]}} if version == "0.5" else {"multiscales": [image]})


@pytest.mark.parametrize(("version", "axes"), [("0.1", "tczyx"), ("0.3", "czyx"), ("0.4", "tczyx"), ("0.5", "zyx")])
def test_ome_zarr_at_its_full_resolution_and_with_its_sides(here, version, axes):
    others = len(axes) - 3
    save_ome("rock.ome.zarr", ROCK.reshape((1,) * others + ROCK.shape), axes, version, [1] * others + [*SIDES])
    assert_is_the_rock("rock.ome.zarr", SIDES if version >= "0.4" else (1, 1, 1))
    assert_is_the_rock("rock.ome.zarr", (1, 2, 1), spacing=(1, 2, 1))


def test_ome_zarr_that_is_flat_converted_or_of_several_channels(here):
    zarr.open_group("converted.zarr", mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    save_ome("converted.zarr/0", np.full((1, 1, 1, 4, 6), 3.0), "tczyx", "0.4", [1] * 5)
    assert schurwalk.conductivity("converted.zarr", "all").conductivity == pytest.approx([3, 3])
    save_ome("two.zarr", np.stack([ROCK, ROCK]), "czyx", "0.5", [1] * 4)
    with pytest.raises(InputError, match="2 images along its axis c"):
        schurwalk.conductivity("two.zarr")


def test_stacks_and_arrays_and_the_sides_that_a_tiff_states(here):
    tifffile.imwrite("plain.tif", ROCK)
    zarr.create_array("rock.zarr", data=ROCK, chunks=(5, 5, 5))
    np.save("fortran.npy", np.asfortranarray(ROCK))
    for path in ("plain.tif", "rock.zarr", "fortran.npy"):
        assert_is_the_rock(path)
    stated = {"axes": "ZYX", "spacing": 6, "unit": "um"}
    tifffile.imwrite("imagej.tif", ROCK, imagej=True, resolution=(1 / 3, 1 / 2), metadata=stated)
    stated = {"axes": "ZYX", "PhysicalSizeZ": 3e3, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 1, "PhysicalSizeX": 1.5}
    tifffile.imwrite("rock.ome.tif", ROCK, metadata=stated)
    for path in ("imagej.tif", "rock.ome.tif"):
        right = direct_conductivity(ROCK > 0, 0, SIDES)
        assert schurwalk.conductivity(path).conductivity == pytest.approx(right, rel=1e-6)


def test_spacing_is_a_key_of_every_raster():
    chain = schurwalk.factorize(schurwalk.raster(np.ones((2, 2)), spacing=(2, 1)))
    np.testing.assert_allclose(chain.edge_list()[2], [2, 0.5, 0.4 * 2**0.5, 0.4 * 2**0.5, 0.5, 2])
    with pytest.raises(InputError, match="spacing is a key for rasters"):
        schurwalk.factorize(schurwalk.gallery.grid((2, 2)), spacing=(2, 1))


def test_the_colours_of_a_flat_tiff_are_no_planes(here):
    def in_colour(path, plane):
        Image.fromarray(plane).convert("RGB").save(path)

    in_colour("flat.tif", np.array([[1, 1], [3, 3]], np.uint8))
    with warned("bands", "flat.tif"):
        assert schurwalk.conductivity("flat.tif", "all").conductivity == pytest.approx([1.5, 2])
    save_slices(here / "scan", "{}.tif", in_colour)
    with recorded() as warnings:
        assert_is_the_rock("scan")
    assert [warning.code for warning in warnings] == ["bands"]
