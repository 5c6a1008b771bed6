"""A folder of 2D images as the planes of one 3D raster, as tomographs save them."""

import contextlib
import itertools
import posixpath
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..doubts import Doubt, if_meant, keeping, warn
from ..errors import InputError, plural, some_of
from ..formats.paths import inside, names_in, opened
from ..formats.recognition import SLICE_SUFFIXES
from ..formats.tables.columnar import readable
from ..stages.support.arrays import Array
from .geotiff import gdal
from .layers import Layer, checked_grid, with_nulls

_DRIVERS = {".png": "PNG", ".bmp": "BMP"}
# The side files that a TIFF's own reader takes into account.
_SIDE_FILE = re.compile(r".*\.(aux\.xml|ovr|msk|tfw|tifw|wld|prj)", re.IGNORECASE)


def stack_of_slices(folder: str, open_slice: Callable[[str], Layer], nodata: float | None) -> Layer:
    """The images in `folder` as the planes of one raster. They are sorted by name, with slice9 before slice10.

    `open_slice` opens a TIFF or a .npy file. Every image's shape is checked before any cells are read.
    """
    paths = [inside(folder, name) for name in _names_in_order(folder)]
    doubts: list[Doubt] = []
    with keeping(doubts):
        planes = [_picture(path, nodata) if _suffix(path) in _DRIVERS else open_slice(path) for path in paths]
    # The slices mostly give the same warnings, so only the first with each code is shown.
    first_of_code = {doubt.code: doubt for doubt in reversed(doubts)}
    for doubt in first_of_code.values():
        warn(*doubt)
    shape = planes[0].grid.shape
    for path, plane in zip(paths, planes, strict=True):
        if len(plane.grid.shape) != 2:
            raise InputError(f"{path} has the shape {tuple(plane.grid.shape)}, but a slice has two dimensions")
        if plane.grid.shape != shape:
            raise InputError(
                f"{folder}: its slices differ in size. {paths[0]} has the shape {tuple(shape)}, "
                f"but {path} has {tuple(plane.grid.shape)}."
            )

    def pieces() -> Iterator[Array]:
        return itertools.chain.from_iterable(plane.pieces() for plane in planes)

    return Layer(folder, checked_grid(folder, (len(planes), *shape)), pieces)


def _suffix(name: str) -> str:
    return posixpath.splitext(name)[1].lower()


def _names_in_order(folder: str) -> list[str]:
    """The sorted names of a folder's slices, which must be one series. Warns of other files, and of gaps."""
    names = names_in(folder)
    slices = sorted((name for name in names if _suffix(name) in SLICE_SUFFIXES), key=_words_and_numbers)
    if not slices:
        raise InputError(f"{folder} holds no slices: no name in it ends in one of {', '.join(SLICE_SUFFIXES)}")
    # A name's pattern has 0 for every number. Each pattern is kept with the first name that has it.
    patterns = {re.sub(r"\d+", "0", name): name for name in reversed(slices)}
    formats = {_suffix(name).replace(".tiff", ".tif") for name in slices}
    if len(formats) > 1 or _has_stray(slices, patterns):
        raise InputError(
            f"{folder}: its images are not one series, as there are {some_of(sorted(patterns.values()))}. "
            "Give the slices a folder of their own."
        )
    others = [name for name in names if _suffix(name) not in SLICE_SUFFIXES and not _SIDE_FILE.fullmatch(name)]
    if others:
        warn("slices", f"{folder}: no slices, and so left out, are {some_of(others)}. {if_meant('slices')}")
    _doubt_gaps(folder, slices)
    return slices


def _words_and_numbers(name: str) -> list[str | int]:
    """A key for sorting names, by which slice9 comes before slice10."""
    # Words and numbers take turns, and a word, perhaps an empty one, comes first.
    pieces = re.split(r"(\d+)", name)
    return [int(piece) if at % 2 else piece.casefold() for at, piece in enumerate(pieces)]


def _has_stray(slices: list[str], patterns: dict[str, str]) -> bool:
    """Whether a folder has both a numbered series and an image that is named otherwise, such as a preview."""
    stems = {posixpath.splitext(pattern)[0].casefold() for pattern in patterns}
    return len(stems) > 1 and len(patterns) < len(slices)


def _doubt_gaps(folder: str, slices: list[str]) -> None:
    """Warn unless the number in the names rises by the same step throughout."""
    numbers = [_numbers_in(name) for name in slices]
    if len(set(map(len, numbers))) > 1:
        return
    varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(varying) != 1:
        return
    steps = np.diff(varying[0])
    if len(set(steps.tolist())) > 1:
        gaps = np.flatnonzero(steps > steps.min())
        warn(
            "slices",
            f"{folder}: the numbers of its slices have {plural(len(gaps), 'gap')}, as between {slices[gaps[0]]} and "
            f"{slices[gaps[0] + 1]}. They are stacked without any. {if_meant('slices')}",
        )


def _numbers_in(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,18}", name)]


def _picture(path: str, nodata: float | None) -> Layer:
    """A PNG or BMP file as a raster. Such a file is small, so it is read whole, and GDAL gets its bytes but no path."""
    with _opened_picture(path) as source:
        shape = source.shape
    return Layer(path, checked_grid(path, shape), partial(_pieces_of_picture, path, nodata))


def _pieces_of_picture(path: str, nodata: float | None) -> Iterator[Array]:
    yield with_nulls(_grey_values(path), [nodata])


@contextlib.contextmanager
def _opened_picture(path: str) -> Iterator[Any]:
    """Open a picture as a data set of rasterio. A failure to read it becomes an error that names the file."""
    driver = _DRIVERS[_suffix(path)]
    with (
        opened(path) as file,
        gdal(path) as rasterio,
        readable(path, f"a {driver} image"),
        rasterio.MemoryFile(file.read()) as memory,
        memory.open(driver=driver) as source,
    ):
        yield source


def _grey_values(path: str) -> Array:
    """The values of a picture, which must be grey. They are masked where an alpha band is 0."""
    with _opened_picture(path) as source:
        kinds = [kind.name for kind in source.colorinterp]
        colours = source.read([band for band in source.indexes if kinds[band - 1] != "alpha"])
        if kinds[0] == "palette":
            palette = source.colormap(1)
            red_green_blue = np.array([palette[index][:3] for index in range(len(palette))]).T
            colours = red_green_blue[:, colours[0]]
        hidden = source.read(kinds.index("alpha") + 1) == 0 if "alpha" in kinds else False
    if (colours != colours[0]).any():
        raise InputError(f"{path} is in colour, but a slice has one value for each cell. Save it in grey.")
    return np.ma.array(colours[0], mask=hidden)
