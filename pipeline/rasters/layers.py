"""A raster as a stream of its cells' values."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.columnar import readable
from ..formats.objects import check_real, real_array
from ..formats.packed import PackedArray, unpacked
from ..model.graph import MAX_VERTICES
from ..model.grid import Grid
from ..runtime.arena import Arena
from ..runtime.runner import checkpoint
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import SpilledArrays, checksum, in_turn
from ..store.store import Store

# So many cells make a strip.
STRIP = 1 << 18
# In a file this is no data, whatever the file declares.
NODATA = -9999
_HUGE = 1e30


class Layer(NamedTuple):
    """`pieces()` gives the cells in C order, in runs of any length: float64, and NaN where there are no data."""

    name: str
    grid: Grid
    pieces: Callable[[], Iterator[Array]]

    def strips(self) -> Iterator[tuple[slice, Array]]:
        return strips_of(self.grid, self.pieces())

    def mapped(self, change: Callable[[slice, Array], Array]) -> "Layer":
        return self._replace(pieces=lambda: (change(span, values) for span, values in self.strips()))

    def held(self, arena: Arena) -> "Layer":
        """Read once, into memory or the scratch file."""
        # It stays through the solves, which need most of the memory.
        small = 8 * self.grid.cells < arena.limit // 16
        save = Store(arena).save_temporary if small else partial(SpilledArrays.of, arena=arena)
        sets = [save(arena.adopt({"value": values})) for _, values in self.strips()]
        return self._replace(pieces=lambda: (arrays.read("value") for arrays in in_turn(sets)))

    def listed(self, wanted: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The rising cells whose values are `wanted`, and those values."""
        found = [(span.start + (at := np.flatnonzero(wanted(values))), values[at]) for span, values in self.strips()]
        return np.concatenate([cells for cells, _ in found]), np.concatenate([values for _, values in found])

    def at(self, cells: Array) -> Array:
        """The values of some rising cells."""
        found = []
        for span, values in self.strips():
            found.append(values[cells[slice(*np.searchsorted(cells, [span.start, span.stop]))] - span.start])
        return np.concatenate(found)

    def digest(self) -> str:
        return checksum(repr(self.grid).encode(), *(checksum(values).encode() for _, values in self.strips()))


def strip_spans(grid: Grid) -> Iterator[slice]:
    """Whole rows, or in 3D whole planes."""
    row = math.prod(grid.shape[1:])
    return slices(grid.cells, row * max(1, STRIP // row))


def strips_of(grid: Grid, pieces: Iterable[Array]) -> Iterator[tuple[slice, Array]]:
    spans, waiting, count = strip_spans(grid), [], 0
    span = next(spans)
    for piece in pieces:
        waiting.append(piece)
        count += len(piece)
        while count >= (size := span.stop - span.start) > 0:
            checkpoint()
            joined = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
            yield span, joined[:size]
            waiting, count, span = [joined[size:]] * (count > size), count - size, next(spans, slice(0, 0))


def checked_grid(name: str, shape: Iterable[int], transform: Any = None, crs: str | None = None) -> Grid:
    grid = Grid([int(side) for side in shape], transform and [float(value) for value in transform], crs or None)
    if len(grid.shape) not in (2, 3) or min(grid.shape) < 1:
        raise InputError(f"{name} has the shape {tuple(grid.shape)}, but a raster has cells in two or three dimensions")
    if grid.cells > MAX_VERTICES:
        raise InputError(f"{name} claims {grid.cells:,} cells, which is more than the limit, {MAX_VERTICES:,}")
    return grid


def with_nulls(values: Any, marks: Iterable[float | None]) -> Array:
    """Flat, in float64, with NaN for masked values and for marks. A mark is rounded as the values were."""
    plain = np.ma.getdata(values)
    result = np.array(plain, np.float64, order="C")
    for mark in marks:
        if mark is None:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            if _HUGE < abs(mark) < math.inf:
                # Tools print the largest float32 with as few as six digits.
                result[np.abs(result - mark) <= 1e-5 * abs(mark)] = np.nan
            else:
                result[result == (plain.dtype.type(mark) if plain.dtype.kind == "f" else mark)] = np.nan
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
    """Of a NumPy, SciPy, Zarr, Dask or xarray array. Its attributes may mark cells without data."""
    array = unpacked(given, name) if hasattr(given, "shape") and hasattr(given, "dtype") else real_array(given, name)
    check_real(array.dtype, name)
    grid, chunks = checked_grid(name, array.shape), getattr(array, "chunks", None)
    # Whole chunks, so that none is decoded twice.
    height = int(np.max(chunks[0])) if chunks else 1
    height *= max(1, STRIP // (height * math.prod(grid.shape[1:])))

    def pieces() -> Iterator[Array]:
        for span in slices(grid.shape[0], height):
            with readable(name, "an array"):
                rows = read_cells(array, span)
            for part in slices(len(rows), max(1, STRIP // rows[0].size)):
                yield with_nulls(rows[part], [nodata])

    return Layer(name, grid, pieces)


def masked(layer: Layer, mask: Layer) -> Layer:
    """Without data where the mask has none, or is not above 0."""

    def pieces() -> Iterator[Array]:
        for (_, values), (_, wanted) in zip(layer.strips(), mask.strips(), strict=True):
            yield np.where(wanted > 0, values, np.nan)

    return layer._replace(pieces=pieces)
