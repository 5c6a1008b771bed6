"""GeoTIFF and TIFF stacks, through rasterio. GDAL gets the one file, and its one driver."""

import contextlib
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, warn, writing
from ..formats.columnar import readable
from ..formats.objects import check_real
from ..formats.paths import opened
from ..formats.text import magic
from ..model.grid import Grid
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.folders import UNFINISHED, is_url, sync
from .layers import NODATA, STRIP, Layer, checked_grid, with_nulls

TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
# No side files, no network, and a cache of blocks that fits beside the arena.
_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    "PROJ_NETWORK": "OFF",
    "GDAL_CACHEMAX": 32 << 20,
}


def need_rasterio(path: str) -> Any:
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{path}: TIFF files need rasterio: pip install 'schurwalk[raster]'") from None
    return rasterio


@contextlib.contextmanager
def _gdal(path: str) -> Iterator[Any]:
    rasterio = need_rasterio(path)
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def read_tiff(path: str, nodata: float | None, stack: bool) -> Layer:
    """Band 1. In a `stack`, the pages or else the bands are the planes of a 3D raster."""
    copy = _downloaded(path) if is_url(path) else None
    name = "/vsigzip/" * magic(path).startswith(b"\x1f\x8b") + os.path.abspath(copy.name if copy else path)
    with _gdal(path) as rasterio, readable(path, "a GeoTIFF"), rasterio.open(name, driver="GTiff") as source:
        check_real(source.dtypes[0].partition("_")[0], path)
        pages = [(f"GTIFF_DIR:{page + 1}:{name}", 1) for page in range(len(source.subdatasets))]
        planes = (pages or [(name, band) for band in source.indexes]) if stack else [(name, 1)]
        shape, transform = source.shape, None if source.transform.is_identity else source.transform[:6]
        if len(planes) > 1:
            grid = checked_grid(path, (len(planes), *shape))
        else:
            grid = checked_grid(path, shape, transform, source.crs and source.crs.to_wkt())

    def pieces() -> Iterator[Array]:
        for plane, band in planes:
            with _gdal(path), readable(path, "a GeoTIFF"):
                source = rasterio.open(plane, driver="GTiff")
            with source:
                if source.shape != shape:
                    raise InputError(f"{path}: its pages differ in shape, {shape} and {source.shape}")
                yield from _band(path, source, band, nodata)

    if copy:
        weakref.finalize(pieces, copy.close)
    return Layer(path, grid, pieces)


def _downloaded(url: str) -> Any:
    """GDAL is kept off the network."""
    with writing("a temporary copy"), opened(url) as file:
        copy = tempfile.NamedTemporaryFile(suffix=".tif")  # noqa: SIM115
        shutil.copyfileobj(file, copy)
        copy.flush()
    return copy


def _band(path: str, source: Any, band: int, nodata: float | None) -> Iterator[Array]:
    (rows, columns), height = source.shape, source.block_shapes[band - 1][0]
    strip = max(1, STRIP // columns)
    # Whole blocks, so that none is decoded twice, unless the image is one block.
    height = height * max(1, strip // height) if height <= 32 * strip else 32 * strip
    for span in slices(rows, height):
        with _gdal(path), readable(path, "a GeoTIFF"):
            values = source.read(band, window=((span.start, span.stop), (0, columns)), masked=True)
        for part in slices(len(values), strip):
            yield with_nulls(values[part], [nodata, NODATA]) * source.scales[band - 1] + source.offsets[band - 1]


def write_tiff(path: str, bands: list[Layer], dtype: Any) -> None:
    """A 3D raster has a band for each plane."""
    grid = bands[0].grid
    rows, columns = grid.shape[-2:]
    work = Path(path).with_name(f".{Path(path).name}{UNFINISHED}").absolute()
    with _gdal(path) as rasterio, writing(path), contextlib.ExitStack() as stack:
        work.parent.mkdir(parents=True, exist_ok=True)
        stack.callback(work.unlink, missing_ok=True)
        profile = {"driver": "GTiff", "compress": "lzw", "interleave": "band", "bigtiff": "if_safer", "nodata": NODATA}
        profile |= {"height": rows, "width": columns, "count": len(bands) * grid.cells // (rows * columns)}
        profile |= {"transform": grid.transform and rasterio.Affine(*grid.transform), "crs": _crs(rasterio, grid, path)}
        with rasterio.open(work, "w", dtype=np.dtype(dtype).name, **profile) as target:
            for index, layer in enumerate(bands):
                for span, values in layer.strips():
                    plane, top = divmod((index * grid.cells + span.start) // columns, rows)
                    values = np.where(np.isnan(values), NODATA, values).astype(dtype)
                    values = values.reshape(-1, min(rows, len(values) // columns), columns)
                    window = (top, top + values.shape[1]), (0, columns)
                    target.write(values, list(range(plane + 1, plane + 1 + len(values))), window=window)
        sync(work)
        work.replace(path)


def _crs(rasterio: Any, grid: Grid, path: str) -> Any:
    """Only as WKT: GDAL's other forms can name files and addresses."""
    try:
        return grid.crs and rasterio.crs.CRS.from_wkt(grid.crs)
    except rasterio.errors.CRSError:
        warn(f"{path} has no projection, as that of the input is not valid WKT")
        return None
