"""Reading and writing GeoTIFFs and TIFF stacks with rasterio. GDAL may open only the named file, and only as a TIFF."""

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
from ..formats.graphs.objects import check_real
from ..formats.paths import read_start
from ..formats.tables.columnar import readable
from ..formats.text.chunks import decompressed
from ..model.grid import Grid
from ..runtime.forks import only_here
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.folders import is_url
from .beside import Beside
from .layers import NODATA, STRIP, Layer, checked_grid, with_nulls
from .stacks import PLANES_TAG, bands_are_planes, check_stack, sides_in_tiff

# These keep GDAL from side files and from the network, and keep its cache small enough to fit beside the arena.
_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    "PROJ_NETWORK": "OFF",
    "GDAL_CACHEMAX": 32 << 20,
}
# A read takes at most so many strips, even if the file's blocks are higher.
_MOST_STRIPS_A_READ = 32


def need_rasterio(path: str) -> Any:
    """The module `rasterio`. If it is missing, the error says that the file at `path` needs it."""
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{path}: images need rasterio: pip install 'schurwalk[raster]'") from None
    return rasterio


@contextlib.contextmanager
def gdal(path: str) -> Iterator[Any]:
    """Give the module `rasterio`, with our settings of GDAL in force, for work on the file at `path`."""
    rasterio = need_rasterio(path)
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


class _Plane(NamedTuple):
    """One plane of a raster: the name by which GDAL opens its `page`, and the number of its `band` on that page."""

    page: str
    band: int


class Tiff:
    """A TIFF file with its side files, from which `layers` gives one or more rasters.

    Normally each band is a raster, which is 3D if the file has several pages: each page is then a plane. But a file of
    one page is a single raster with its bands as the planes, if `stack` is true or the file's tags say so.

    `sides` are the side lengths of a cell, if the file's description states them.
    """

    def __init__(self, path: str, beside: Beside, stack: bool = False) -> None:
        self._path = path
        self._beside = beside
        name = self._local_name()
        with gdal(path) as rasterio, readable(path, "a GeoTIFF"), rasterio.open(name, driver="GTiff") as source:
            check_real(source.dtypes[0].partition("_")[0], path)
            self._shape = source.shape
            pages = _page_names(source, name)
            tags = source.tags()
            check_stack(path, tags, len(pages), source.count, source.shape)
            self._by_bands = len(pages) == 1 and (stack or bands_are_planes(tags, source.count, source.shape))
            # The planes of each raster.
            self._rasters: list[list[_Plane]] = []
            if self._by_bands:
                self._rasters.append([_Plane(name, band) for band in source.indexes])
            else:
                for band in _bands_with_values(source):
                    self._rasters.append([_Plane(page, band) for page in pages])
            own_transform = None if source.transform.is_identity else list(source.transform[:6])
            crs = beside.crs
            if not crs and source.crs:
                crs = source.crs.to_wkt()
        planes = len(self._rasters[0])
        if planes > 1:
            self.grid = checked_grid(path, (planes, *self._shape))
        else:
            self.grid = checked_grid(path, self._shape, beside.transform or own_transform or beside.world, crs)
        self.sides = sides_in_tiff(tags, len(self.grid.shape))
        # Whether the side files give the raster another transform than the TIFF itself has.
        self.moved = planes == 1 and self.grid.transform != own_transform

    def layers(self, nodata: float | None) -> list[Layer]:
        """Each band's raster. `nodata` is one more value that marks a cell without data."""
        return [Layer(self._path, self.grid, partial(self._pieces, planes, nodata)) for planes in self._rasters]

    def _local_name(self) -> str:
        """The name under which GDAL can open the file.

        GDAL is kept off the network, and decompresses only gzip. A file at a URL or with another compression is
        therefore copied to a temporary file, which lasts as long as this object.
        """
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
        """The cells of one raster, plane by plane."""
        for page, band in planes:
            with gdal(self._path) as rasterio, readable(self._path, "a GeoTIFF"):
                source = rasterio.open(page, driver="GTiff")
            with source:
                if source.shape != self._shape:
                    raise InputError(f"{self._path}: its pages differ in shape, {self._shape} and {source.shape}")
                yield from self._band(source, band, nodata)

    def _band(self, source: Any, band: int, nodata: float | None) -> Iterator[Array]:
        """The cells of one band of an open page, scaled, and with NaN where there are no data."""
        rows, columns = source.shape
        strip_height = max(1, STRIP // columns)
        read_height = _read_height(source.block_shapes[band - 1][0], strip_height)
        marks = [nodata, NODATA, self._beside.nodata.get(band, source.nodatavals[band - 1])]
        scale = self._beside.scale.get(band, source.scales[band - 1])
        offset = self._beside.offset.get(band, source.offsets[band - 1])
        masked = self._obeys_mask(source, band)
        for span in slices(rows, read_height):
            with gdal(self._path), readable(self._path, "a GeoTIFF"):
                values = source.read(band, window=((span.start, span.stop), (0, columns)), masked=masked)
            for part in slices(len(values), strip_height):
                yield with_nulls(values[part], marks) * scale + offset

    def _obeys_mask(self, source: Any, band: int) -> bool:
        """Whether the mask that GDAL has for a band tells which of its cells have no data."""
        flags = {flag.name for flag in source.mask_flag_enums[band - 1]}
        mark_is_outranked = "nodata" in flags and band in self._beside.nodata
        alpha_is_a_plane = "alpha" in flags and self._by_bands
        return not (mark_is_outranked or alpha_is_a_plane)


def _page_names(source: Any, name: str) -> list[str]:
    """The names by which GDAL opens the pages of `source`, which it has opened as `name`."""
    # Overviews and masks are numbered along with the pages, so the pages' numbers may have gaps.
    numbers = re.findall(r"GTIFF_DIR:(\d+):", " ".join(source.tags(ns="SUBDATASETS").values()))
    return [f"GTIFF_DIR:{number}:{name}" for number in sorted(numbers, key=int)] or [name]


def _bands_with_values(source: Any) -> list[int]:
    """The numbers of the bands, less any alpha band, which only says where the others have data."""
    return [band for band in source.indexes if band == 1 or source.colorinterp[band - 1].name != "alpha"]


def _read_height(block_height: int, strip_height: int) -> int:
    """How many rows to read at once: whole blocks, so that none is decoded twice, unless a block is very high."""
    most = _MOST_STRIPS_A_READ * strip_height
    if block_height > most:
        return most
    return block_height * max(1, strip_height // block_height)


def write_tiff(path: str, bands: list[Layer], dtype: Any) -> None:
    """Write a GeoTIFF, and check that it reads back. A 3D raster gets a band for each plane."""
    path = os.path.abspath(path)
    with gdal(path) as rasterio:
        profile = _profile(rasterio, path, bands)
        try:
            with rasterio.open(path, "w", dtype=np.dtype(dtype).name, **profile) as target:
                if len(bands[0].grid.shape) > 2:
                    target.update_tags(**dict([PLANES_TAG]))
                written = _write_cells(target, bands, dtype)
            # GDAL writes its last blocks when it closes a file, and only logs a failure there.
            whole = _checksum_of_cells(rasterio, path) == written
        except rasterio.errors.RasterioError:
            whole = False
    if not whole:
        raise SchurwalkError(
            f"cannot write {os.path.basename(path)}: it does not read back whole, most likely as there is no room on "
            "the disk. Free some space and repeat the command: stored work is kept."
        )


def _profile(rasterio: Any, path: str, bands: list[Layer]) -> dict[str, Any]:
    """The keywords with which rasterio creates a file for `bands`."""
    grid = bands[0].grid
    rows, columns = grid.shape[-2:]
    planes = grid.cells // (rows * columns)
    return {
        "driver": "GTiff",
        "compress": "lzw",
        "interleave": "band",
        "bigtiff": "if_safer",
        "nodata": NODATA,
        "height": rows,
        "width": columns,
        "count": len(bands) * planes,
        "transform": rasterio.Affine(*grid.transform) if grid.transform else None,
        "crs": _crs(grid, path),
    }


def _write_cells(target: Any, bands: list[Layer], dtype: Any) -> bytes:
    """Write all cells to an open file. Returns their checksum, as `_checksum_of_cells` should find it."""
    grid = bands[0].grid
    rows, columns = grid.shape[-2:]
    written = xxhash.xxh3_64()
    for index, layer in enumerate(bands):
        for span, values in layer.strips():
            plane, top = divmod((index * grid.cells + span.start) // columns, rows)
            values = np.where(np.isnan(values), NODATA, values).astype(dtype)
            written.update(values.data)
            # A strip is some rows of one plane, or some whole planes.
            height = min(rows, len(values) // columns)
            values = values.reshape(-1, height, columns)
            band_numbers = list(range(plane + 1, plane + 1 + len(values)))
            target.write(values, band_numbers, window=((top, top + height), (0, columns)))
    return written.digest()


def _checksum_of_cells(rasterio: Any, path: str) -> bytes:
    """Read a file back, band by band, and hash its cells."""
    found = xxhash.xxh3_64()
    with rasterio.open(path, driver="GTiff") as source:
        for band in source.indexes:
            for span in slices(source.height, max(1, STRIP // source.width)):
                found.update(source.read(band, window=((span.start, span.stop), (0, source.width))).data)
    return found.digest()


def _crs(grid: Grid, path: str) -> Any:
    """The projection for the file at `path`, or None. One that cannot be parsed is left out, with a warning."""
    if not grid.crs:
        return None
    crs = parsed_crs(grid.crs)
    if not crs:
        warn("projection", f"{os.path.basename(path)} has no projection, as that of the input is not valid WKT")
        return None
    return crs


def parsed_crs(text: str) -> Any:
    """Parse a projection into rasterio's `CRS`. Returns None if that fails, or if rasterio is not installed.

    Only WKT and EPSG codes are accepted, because the other forms can make GDAL open a file.
    """
    try:
        import rasterio
    except ImportError:
        return None
    with rasterio.Env(**_SETTINGS), contextlib.suppress(rasterio.errors.CRSError):
        if code := re.fullmatch(r"EPSG:(\d{1,9})", text, re.IGNORECASE):
            return rasterio.crs.CRS.from_epsg(int(code[1]))
        return rasterio.crs.CRS.from_wkt(text)
    return None
