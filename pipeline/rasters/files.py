"""Telling rasters from other inputs, and writing them in any format."""

import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.files import binary_format, open_array
from ..formats.paths import check_file
from ..formats.text import TextFile, decompressed
from ..formats.writers import suffix_of, write_array
from ..model.grid import Grid
from ..options import local_path
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .ascii_grid import check_ascii_grid, is_ascii_grid, read_ascii_grid, write_ascii_grid
from .geotiff import TIFF_MARKS, need_rasterio, read_tiff, write_tiff
from .layers import Layer, array_layer

RASTERS = ".tif", ".tiff", ".asc"
ARRAYS = ".npy", ".zarr"


def _is_tiff(path: str) -> bool:
    try:
        with decompressed(path) as file:
            return file.read(4) in TIFF_MARKS
    except (EOFError, OSError, zlib.error, lzma.LZMAError):
        return False


def is_raster_file(path: str) -> bool:
    """By its content, a GeoTIFF or an ASCII grid."""
    check_file(path, folder_too=True)
    return not binary_format(path) and (_is_tiff(path) or is_ascii_grid(TextFile(path, None).head(1 << 10)[0]))


def open_layer(given: Any, what: str, arena: Arena, nodata: float | None = None, stack: bool = False) -> Layer:
    """A file or an array. See `read_tiff` for `stack`."""
    if isinstance(given, Layer):
        return given
    if not isinstance(given, str | os.PathLike):
        return array_layer(given, what, nodata)
    path = local_path(given)
    check_file(path, folder_too=True)
    if binary_format(path) in ("npy", "zarr"):
        return array_layer(open_array(path), path, nodata)
    if not is_raster_file(path):
        raise InputError(f"{path} is no raster: neither a TIFF, nor an ASCII grid, nor a .npy or Zarr array")
    return read_tiff(path, nodata, stack) if _is_tiff(path) else read_ascii_grid(TextFile(path, None), arena, nodata)


def check_raster_output(path: str, grid: Grid | None, bands: int = 1) -> None:
    suffix = suffix_of(path)
    if suffix not in RASTERS:
        return
    if grid is None:
        raise InputError(f"{path}: this graph is no raster, so its results cannot be one")
    if bands > 1 and (suffix == ".asc" or len(grid.shape) > 2):
        raise InputError(f"{path} cannot hold {bands:,} rasters; write a .npy or .zarr array")
    check_ascii_grid(path, grid) if suffix == ".asc" else need_rasterio(path)


def write_raster(path: str, bands: list[Layer], dtype: Any = np.float64, single: bool = True) -> None:
    """As an array, the bands are its last axis, unless there is a `single` one."""
    suffix = suffix_of(path)
    if suffix == ".asc":
        write_ascii_grid(path, bands[0], dtype)
    elif suffix in RASTERS:
        write_tiff(path, bands, dtype)
    else:
        write_array(path, (*bands[0].grid.shape, *[len(bands)] * (not single)), _slabs(bands, single), image=True)


def _slabs(bands: list[Layer], single: bool) -> Iterator[Array]:
    shape = (-1, *bands[0].grid.shape[1:], *[len(bands)] * (not single))
    for strips in zip(*(layer.strips() for layer in bands), strict=True):
        yield np.column_stack([values for _, values in strips]).reshape(shape)
