"""A raster as a stream of its cells' values, so that it never has to fit in memory.

Every reader in this folder gives a `Layer`. A cell is known by its number in C order. A *strip* is a run of whole rows,
or in 3D of whole planes. Layers of one shape are cut into the same strips, and can therefore be read side by side.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.graphs.objects import check_real, real_array
from ..formats.packed import PackedArray, unpacked
from ..formats.tables.columnar import readable
from ..model.graph import MAX_VERTICES
from ..model.grid import Grid
from ..runtime.arena import Arena
from ..runtime.runner import stop_if_abandoned
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import SpilledArrays, checksum, in_turn
from ..store.store import Store

# A strip has at most so many cells, unless a single row or plane has more.
STRIP = 1 << 18
# This value marks no data in every TIFF and ASCII grid, whatever other mark the file declares.
NODATA = -9999
# A mark for no data that is larger than this need only match roughly.
_HUGE = 1e30


class Listed(NamedTuple):
    """Some cells of a raster, in rising order, and their values."""

    cells: Array
    values: Array


class Layer(NamedTuple):
    """A raster that can be read any number of times. Messages call it by its `name`.

    `pieces()` gives the cells in C order, in runs of any length: float64, and NaN where there are no data.
    """

    name: str
    grid: Grid
    pieces: Callable[[], Iterator[Array]]

    def strips(self) -> Iterator[tuple[slice, Array]]:
        """Read the raster. Yields each strip's range of cells, and their values as a flat array."""
        return strips_of(self.grid, self.pieces())

    def mapped(self, change: Callable[[slice, Array], Array]) -> "Layer":
        """A raster whose strips are `change(span, values)`. They are computed anew whenever it is read."""
        return self._replace(pieces=lambda: (change(span, values) for span, values in self.strips()))

    def held(self, arena: Arena) -> "Layer":
        """Read the raster now, and return a copy that is kept in memory or in the scratch file."""
        # The copy lasts through the solves, which need most of the memory, so only a small one is kept there.
        small = 8 * self.grid.cells < arena.limit // 16
        save = Store(arena).save_temporary if small else partial(SpilledArrays.of, arena=arena)
        sets = [save(arena.adopt({"value": values})) for _, values in self.strips()]
        return self._replace(pieces=lambda: (arrays.read("value") for arrays in in_turn(sets)))

    def listed(self, wanted: Callable[[Array], Array]) -> Listed:
        """List the cells that `wanted` marks when it is given a strip's values, and the values of those cells."""

        def in_strip(span: slice, values: Array) -> Listed:
            at = np.flatnonzero(wanted(values))
            return Listed(span.start + at, values[at])

        parts = [in_strip(span, values) for span, values in self.strips()]
        return Listed(np.concatenate([part.cells for part in parts]), np.concatenate([part.values for part in parts]))

    def at(self, cells: Array) -> Array:
        """The values of some cells, which must be in rising order. This reads the whole raster."""
        found = []
        for span, values in self.strips():
            in_strip = cells[part_within(cells, span)]
            found.append(values[in_strip - span.start])
        return np.concatenate(found)

    def digest(self) -> str:
        """A hash of the grid and of all values."""
        of_strips = [checksum(values).encode() for _, values in self.strips()]
        return checksum(repr(self.grid).encode(), *of_strips)


def strip_spans(grid: Grid) -> Iterator[slice]:
    """The range of cells of each strip: whole rows, or in 3D whole planes."""
    row = math.prod(grid.shape[1:])
    return slices(grid.cells, row * max(1, STRIP // row))


def part_within(cells: Array, span: slice) -> slice:
    """The part of the rising array `cells` that lies within a strip's `span`."""
    begin, end = np.searchsorted(cells, [span.start, span.stop])
    return slice(begin, end)


def strips_of(grid: Grid, pieces: Iterable[Array]) -> Iterator[tuple[slice, Array]]:
    """Join and cut `pieces` of any length into the strips of `grid`. Yields each strip's span and values."""
    spans = strip_spans(grid)
    span = next(spans)
    size = span.stop - span.start
    waiting: list[Array] = []
    waiting_cells = 0
    for piece in pieces:
        waiting.append(piece)
        waiting_cells += len(piece)
        while 0 < size <= waiting_cells:
            stop_if_abandoned()
            joined = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
            yield span, joined[:size]
            waiting_cells -= size
            waiting = [joined[size:]] if waiting_cells else []
            # The pieces are read to their end even after the last strip, as readers make their last checks there.
            span = next(spans, slice(0, 0))
            size = span.stop - span.start


def checked_grid(name: str, shape: Iterable[int], transform: Any = None, crs: str | None = None) -> Grid:
    """The grid of the raster called `name`. It must have two or three dimensions, and not too many cells."""
    if transform:
        transform = [float(value) for value in transform]
    grid = Grid([int(side) for side in shape], transform, crs or None)
    if len(grid.shape) not in (2, 3) or min(grid.shape) < 1:
        raise InputError(f"{name} has the shape {tuple(grid.shape)}, but a raster has cells in two or three dimensions")
    if grid.cells > MAX_VERTICES:
        raise InputError(f"{name} claims {grid.cells:,} cells, which is more than the limit, {MAX_VERTICES:,}")
    return grid


def with_nulls(values: Any, marks: Iterable[float | None]) -> Array:
    """A flat float64 copy of `values`, with NaN where they are masked or equal one of the `marks` for no data."""
    plain = np.ma.getdata(values)
    result = np.array(plain, np.float64, order="C")
    for mark in marks:
        if mark is None:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            if _HUGE < abs(mark) < math.inf:
                # Tools print the largest float32 with as few as six digits.
                result[np.abs(result - mark) <= 1e-5 * abs(mark)] = np.nan
            elif plain.dtype.kind == "f":
                # The mark is rounded as the values were.
                result[result == plain.dtype.type(mark)] = np.nan
            else:
                result[result == mark] = np.nan
    if np.ma.is_masked(values):
        result[np.ma.getmaskarray(values)] = np.nan
    return result.ravel()


def read_cells(array: Any, where: Any) -> Array:
    """Part of any kind of array, as a NumPy array that is masked where the array says that it has no data."""
    if isinstance(array, PackedArray):
        return array.masked(where)
    part = array[where]
    return part.toarray() if hasattr(part, "toarray") else np.asanyarray(part)


def array_layer(given: Any, name: str, nodata: float | None = None) -> Layer:
    """A NumPy, SciPy, Zarr, Dask or xarray array as a raster.

    The array's attributes may name a value that marks cells without data. `nodata` is one more such value.
    """
    is_array = hasattr(given, "shape") and hasattr(given, "dtype")
    array = unpacked(given, name) if is_array else real_array(given, name)
    check_real(array.dtype, name)
    grid = checked_grid(name, array.shape)
    # Whole chunks are read, so that none is decoded twice.
    chunks = getattr(array, "chunks", None)
    chunk_height = int(np.max(chunks[0])) if chunks else 1
    row_cells = math.prod(grid.shape[1:])
    height = chunk_height * max(1, STRIP // (chunk_height * row_cells))

    def pieces() -> Iterator[Array]:
        for span in slices(grid.shape[0], height):
            with readable(name, "an array"):
                rows = read_cells(array, span)
            for part in slices(len(rows), max(1, STRIP // rows[0].size)):
                yield with_nulls(rows[part], [nodata])

    return Layer(name, grid, pieces)


def masked(layer: Layer, mask: Layer) -> Layer:
    """A raster with the values of `layer` where `mask` is above 0, and no data elsewhere."""

    def pieces() -> Iterator[Array]:
        for (_, values), (_, wanted) in zip(layer.strips(), mask.strips(), strict=True):
            yield np.where(wanted > 0, values, np.nan)

    return layer._replace(pieces=pieces)
