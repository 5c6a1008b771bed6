"""GeoTIFF and TIFF stacks, through rasterio. GDAL gets the one file, and its one driver."""

import contextlib
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..doubts import warn
from ..errors import InputError, SchurwalkError, writing
from ..formats.columnar import readable
from ..formats.objects import check_real
from ..formats.paths import read_start
from ..formats.text import decompressed
from ..model.grid import Grid
from ..runtime.forks import only_here
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.folders import is_url
from .beside import Beside
from .layers import NODATA, STRIP, Layer, checked_grid, with_nulls
from .stacks import PLANES_TAG, bands_are_planes, check_stack, sides_in_tiff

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
        raise InputError(f"{path}: images need rasterio: pip install 'schurwalk[raster]'") from None
    return rasterio


@contextlib.contextmanager
def gdal(path: str) -> Iterator[Any]:
    rasterio = need_rasterio(path)
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


class _Plane(NamedTuple):
    """A band of a page, under the name by which GDAL opens that page."""

    page: str
    band: int


class Tiff:
    """A TIFF file with its side files. It has a raster for each band, whose planes are the pages if there are several.

    In a `stack` of one page, and in a file that says so, the bands are the planes of a single raster.
    """

    def __init__(self, path: str, beside: Beside, stack: bool = False) -> None:
        self._path = path
        self._beside = beside
        name = self._local_name()
        with gdal(path) as rasterio, readable(path, "a GeoTIFF"), rasterio.open(name, driver="GTiff") as source:
            check_real(source.dtypes[0].partition("_")[0], path)
            self._shape = source.shape
            # Smaller copies and masks stand between the pages, and have numbers too.
            numbers = re.findall(r"GTIFF_DIR:(\d+):", " ".join(source.tags(ns="SUBDATASETS").values()))
            pages = [f"GTIFF_DIR:{number}:{name}" for number in sorted(numbers, key=int)] or [name]
            check_stack(path, source.tags(), len(pages), source.count, source.shape)
            self._by_bands = len(pages) == 1 and (stack or bands_are_planes(source.tags(), source.count, source.shape))
            if self._by_bands:
                self._rasters = [[_Plane(name, band) for band in source.indexes]]
            else:
                # An alpha band only says where the others have data.
                bands = [band for band in source.indexes if band == 1 or source.colorinterp[band - 1].name != "alpha"]
                self._rasters = [[_Plane(page, band) for page in pages] for band in bands]
            own = None if source.transform.is_identity else list(source.transform[:6])
            tags = source.tags()
            crs = beside.crs or (source.crs and source.crs.to_wkt())
        planes = len(self._rasters[0])
        if planes > 1:
            self.grid = checked_grid(path, (planes, *self._shape))
        else:
            self.grid = checked_grid(path, self._shape, beside.transform or own or beside.world, crs)
        self.sides = sides_in_tiff(tags, len(self.grid.shape))
        # Whether side files place it elsewhere than it says itself.
        self.moved = planes == 1 and self.grid.transform != own

    def layers(self, nodata: float | None) -> list[Layer]:
        """Each band's raster. `nodata` is one more value that marks a cell without data."""
        return [Layer(self._path, self.grid, partial(self._pieces, planes, nodata)) for planes in self._rasters]

    def _local_name(self) -> str:
        """GDAL is kept off the network, and unpacks only gzip. Anything else it gets as a copy."""
        start = b"" if is_url(self._path) else read_start(self._path, 2)
        if start in (b"II", b"MM"):
            return os.path.abspath(self._path)
        if start == b"\x1f\x8b":
            return f"/vsigzip/{os.path.abspath(self._path)}"
        with writing("a temporary copy"):
            folder = tempfile.mkdtemp(prefix="schurwalk-")
            weakref.finalize(self, only_here(partial(shutil.rmtree, folder, ignore_errors=True)))
            name = os.path.join(folder, "copy.tif")
            with decompressed(self._path) as file, open(name, "wb") as copy:
                shutil.copyfileobj(file, copy)
        return name

    def _pieces(self, planes: list[_Plane], nodata: float | None) -> Iterator[Array]:
        for page, band in planes:
            with gdal(self._path) as rasterio, readable(self._path, "a GeoTIFF"):
                source = rasterio.open(page, driver="GTiff")
            with source:
                if source.shape != self._shape:
                    raise InputError(f"{self._path}: its pages differ in shape, {self._shape} and {source.shape}")
                yield from self._band(source, band, nodata)

    def _band(self, source: Any, band: int, nodata: float | None) -> Iterator[Array]:
        rows, columns = source.shape
        strip = max(1, STRIP // columns)
        # Whole blocks, so that none is decoded twice, unless the image is one block.
        block = source.block_shapes[band - 1][0]
        height = block * max(1, strip // block) if block <= 32 * strip else 32 * strip
        marks = [nodata, NODATA, self._beside.nodata.get(band, source.nodatavals[band - 1])]
        scale = self._beside.scale.get(band, source.scales[band - 1])
        offset = self._beside.offset.get(band, source.offsets[band - 1])
        flags = {flag.name for flag in source.mask_flag_enums[band - 1]}
        outranked = "nodata" in flags and band in self._beside.nodata
        masked = not (outranked or ("alpha" in flags and self._by_bands))
        for span in slices(rows, height):
            with gdal(self._path), readable(self._path, "a GeoTIFF"):
                values = source.read(band, window=((span.start, span.stop), (0, columns)), masked=masked)
            for part in slices(len(values), strip):
                yield with_nulls(values[part], marks) * scale + offset


def write_tiff(path: str, bands: list[Layer], dtype: Any) -> None:
    """A 3D raster has a band for each plane."""
    grid = bands[0].grid
    rows, columns = grid.shape[-2:]
    path = os.path.abspath(path)
    written = xxhash.xxh3_64()
    with gdal(path) as rasterio:
        profile = {"driver": "GTiff", "compress": "lzw", "interleave": "band", "bigtiff": "if_safer", "nodata": NODATA}
        profile |= {"height": rows, "width": columns, "count": len(bands) * grid.cells // (rows * columns)}
        profile |= {"transform": grid.transform and rasterio.Affine(*grid.transform), "crs": _crs(rasterio, grid, path)}
        try:
            with rasterio.open(path, "w", dtype=np.dtype(dtype).name, **profile) as target:
                if len(grid.shape) > 2:
                    target.update_tags(**dict([PLANES_TAG]))
                for index, layer in enumerate(bands):
                    for span, values in layer.strips():
                        plane, top = divmod((index * grid.cells + span.start) // columns, rows)
                        values = np.where(np.isnan(values), NODATA, values).astype(dtype)
                        written.update(values.data)
                        values = values.reshape(-1, min(rows, len(values) // columns), columns)
                        window = (top, top + values.shape[1]), (0, columns)
                        target.write(values, list(range(plane + 1, plane + 1 + len(values))), window=window)
            # GDAL writes its last blocks when it closes a file, and only logs a failure there.
            whole = _checksum_of_cells(rasterio, path) == written.digest()
        except rasterio.errors.RasterioError:
            whole = False
    if not whole:
        raise SchurwalkError(
            f"cannot write {os.path.basename(path)}: it does not read back whole, most likely as there is no room on "
            "the disk. Free some space and repeat the command: stored work is kept."
        )


def _checksum_of_cells(rasterio: Any, path: str) -> bytes:
    found = xxhash.xxh3_64()
    with rasterio.open(path, driver="GTiff") as source:
        for band in source.indexes:
            for span in slices(source.height, max(1, STRIP // source.width)):
                found.update(source.read(band, window=((span.start, span.stop), (0, source.width))).data)
    return found.digest()


def _crs(rasterio: Any, grid: Grid, path: str) -> Any:
    crs = grid.crs and parsed_crs(grid.crs)
    if grid.crs and not crs:
        warn("projection", f"{os.path.basename(path)} has no projection, as that of the input is not valid WKT")
    return crs or None


def parsed_crs(text: str) -> Any:
    """A projection as rasterio has it, or None. Only WKT and EPSG codes count: other forms can name files."""
    try:
        import rasterio
    except ImportError:
        return None
    with rasterio.Env(**_SETTINGS), contextlib.suppress(rasterio.errors.CRSError):
        if code := re.fullmatch(r"EPSG:(\d{1,9})", text, re.IGNORECASE):
            return rasterio.crs.CRS.from_epsg(int(code[1]))
        return rasterio.crs.CRS.from_wkt(text)
    return None
