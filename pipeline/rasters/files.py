"""Opening rasters, with all that their side files state, and writing them in any format."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..doubts import if_meant, keeping, warn
from ..errors import InputError
from ..formats.files import open_array
from ..formats.paths import fingerprint, inside, is_folder
from ..formats.recognition import ARRAY_FORMATS, RASTER_FORMATS, Format, recognise
from ..formats.tables.columnar import readable
from ..formats.text.chunks import TextFile
from ..model.grid import Grid
from ..options import TextOptions, local_path
from ..outputs.names import RASTERS, suffix_of
from ..outputs.writers import write_array
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from ..store.manifests import digest
from .ascii_grid import check_ascii_grid, read_ascii_grid, write_ascii_grid
from .beside import Beside, read_beside
from .geotiff import Tiff, need_rasterio, write_tiff
from .layers import Layer, array_layer, masked
from .ome_zarr import OmeImage
from .slices import stack_of_slices


def is_raster_file(path: str, encoding: str | None = None) -> bool:
    """Whether `path` is, by its content, a TIFF, an ASCII grid, an OME-Zarr image or a folder of slices."""
    return recognise(path, encoding) in RASTER_FORMATS


def open_bands(given: Any, what: str, arena: Arena, nodata: float | None = None, stack: bool = False) -> list[Layer]:
    """The rasters in a file or an array, which `what` names in messages. Only a TIFF can have several.

    `nodata` is one more value that marks a cell without data. See `Tiff` for `stack`.
    """
    if not isinstance(given, str | os.PathLike):
        return [array_layer(given, what, nodata)]
    path = local_path(given)
    path = only_image_in(path) or path
    found = recognise(path)
    if found in ARRAY_FORMATS:
        array = open_array(path, TextOptions(), arena)
        return [array_layer(array.tocsr() if hasattr(array, "tocsr") else array, path, nodata)]
    if found is Format.OME_ZARR:
        return [array_layer(OmeImage(path), path, nodata)]
    if found is Format.SLICES or (found is Format.PARTS and stack):
        return [stack_of_slices(path, partial(open_layer, what=what, arena=arena, nodata=nodata), nodata)]
    if found not in RASTER_FORMATS:
        raise InputError(f"{path} is no raster, but {found.value}. A raster is a TIFF, an ASCII grid or an array.")
    beside = read_beside(path)
    if found is Format.TIFF:
        bands = Tiff(path, beside, stack).layers(nodata)
    else:
        bands = [read_ascii_grid(TextFile(path, None), arena, nodata, beside)]
    return _with_mask_file(bands, beside.mask) if beside.mask else bands


def open_layer(given: Any, what: str, arena: Arena, nodata: float | None = None, stack: bool = False) -> Layer:
    """Open an input that should be one raster. This is `open_bands`, but returns only the first band."""
    return first_band(open_bands(given, what, arena, nodata, stack))


def first_band(bands: list[Layer]) -> Layer:
    """The first of a file's rasters, with a warning if there are more."""
    if len(bands) > 1:
        warn(
            "bands",
            f"{bands[0].name} has {len(bands):,} bands, and only the first is read. If the bands of a graph are the "
            f"planes of a 3D image, set format: raster. {if_meant('bands')}",
        )
    return bands[0]


def _with_mask_file(bands: list[Layer], path: str) -> list[Layer]:
    """Mark as no data the cells that the .msk file at `path` hides. It has one mask for all `bands`, or one each."""
    shape = bands[0].grid.shape
    masks = Tiff(path, Beside(), stack=len(shape) > 2).layers(None)
    if len(masks) not in (1, len(bands)) or masks[0].grid.shape != shape:
        raise InputError(f"{path} has the shape {tuple(masks[0].grid.shape)}, but {bands[0].name} has {tuple(shape)}")
    return [masked(band, masks[index % len(masks)]) for index, band in enumerate(bands)]


def only_image_in(path: str) -> str | None:
    """The path of the one array of two or more dimensions in a Zarr group, which is how xarray saves a raster.

    Returns None if `path` is not a Zarr group, or has no such array. A group with several is refused.
    """
    if not is_folder(path) or recognise(path) is not Format.ZARR_GROUP:
        return None
    import zarr

    with readable(path, "a Zarr group"):
        names = sorted(name for name, array in zarr.open_group(path, mode="r").arrays() if array.ndim > 1)
    if len(names) > 1:
        raise InputError(f"{path} is a Zarr group of {', '.join(names)}; name one of them, as in {path}/{names[0]}")
    return inside(path, names[0]) if names else None


def stated_sides(path: str, stack: bool) -> list[float] | None:
    """The sides of a cell, if an OME-Zarr image or the description of a TIFF has them. See `Tiff` for `stack`."""
    found = recognise(path)
    if found is Format.TIFF:
        return Tiff(path, Beside(), stack).sides
    return OmeImage(path).sides if found is Format.OME_ZARR else None


def input_fingerprint(path: str, stack: bool = False, leavings: bool = False) -> str:
    """A hash of any input file, by which saved work recognises the input that it was made from.

    For a raster, the hash also covers what its side files state about its values and, for a TIFF, its georeferencing.
    Other contents of side files, such as the statistics that a GIS saves, do not change it.

    A 3D TIFF that is not read as a `stack` gets a different hash than in stores of formats 1 and 2, because those hold
    only its first plane. See `files_in` for `leavings`.
    """
    contents = fingerprint(path, leavings)
    try:
        found = recognise(path)
    except InputError:
        # The file may need an encoding that only its reader is given. Any real fault is reported there.
        return contents
    if found not in (Format.TIFF, Format.ASCII_GRID):
        return contents
    with keeping([]):
        beside = read_beside(path)
    # The text of this list is hashed, so each None and False in it must stay as it is for stores to match.
    mask = fingerprint(beside.mask) if beside.mask else None
    stated: list[Any] = [beside.nodata, beside.scale, beside.offset, mask]
    if found is Format.TIFF:
        tiff = Tiff(path, beside)
        new_place = tiff.grid.transform if tiff.moved else False
        pages_are_planes = len(tiff.grid.shape) > 2 and not stack
        stated += [new_place, pages_are_planes]
    return digest([contents, repr(stated)]) if any(stated) else contents


def check_raster_output(path: str, grid: Grid | None, bands: int = 1) -> None:
    """If `path` names a raster format, check that this format can hold a result with `bands` bands on `grid`."""
    suffix = suffix_of(path)
    if suffix not in RASTERS:
        return
    if grid is None:
        raise InputError(f"{path}: this graph is no raster, so its results cannot be one")
    if bands > 1 and (suffix == ".asc" or len(grid.shape) > 2):
        raise InputError(f"{path} cannot hold {bands:,} rasters; write a .npy or .zarr array")
    if suffix == ".asc":
        check_ascii_grid(path, grid)
    else:
        need_rasterio(path)


def write_raster(path: str, bands: list[Layer], dtype: Any = np.float64, single: bool = True) -> None:
    """Write rasters in the format that the ending of `path` names: an ASCII grid, a TIFF, or an array.

    An array has a last axis for the bands, unless there is a `single` one.
    """
    suffix = suffix_of(path)
    if suffix == ".asc":
        write_ascii_grid(path, bands[0], dtype)
    elif suffix in RASTERS:
        write_tiff(path, bands, dtype)
    else:
        shape = tuple(bands[0].grid.shape)
        if not single:
            shape += (len(bands),)
        write_array(path, shape, _slabs(bands, shape), image=True)


def _slabs(bands: list[Layer], shape: tuple[int, ...]) -> Iterator[Array]:
    """The strips of all bands side by side, as successive parts of an array of that `shape`."""
    readers = [layer.strips() for layer in bands]
    for strips in zip(*readers, strict=True):
        yield np.column_stack([values for _, values in strips]).reshape(-1, *shape[1:])
