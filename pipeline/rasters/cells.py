"""Converting between a raster's cells and the rows of its graph, for the values that are read and for results."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_array
from ..formats.graphs.frames import is_pandas
from ..formats.packed import unpacked
from ..model.vertices import Vertices
from ..options import TextOptions, local_path
from ..outputs.names import TABLES, suffix_of
from ..outputs.writers import write_array, write_table
from ..runtime.slicing import row_slices
from ..stages.support.arrays import Array
from .coordinates import has_map_axes, placed
from .files import first_band, is_raster_file, only_image_in, open_bands, write_raster
from .layers import Layer, array_layer, part_within, read_cells, strip_spans
from .marks import doubting_marks
from .matching import matched
from .points import listed_points
from .stranded import Stranded, is_not_zero

# The ids of several strips are read at once, because each read decodes a whole stored chunk.
_STRIPS_A_READ = 4


def cell_rows(vertices: Vertices) -> Iterator[tuple[slice, Array]]:
    """Yield each strip's range of cells, and the graph's row for each of those cells, which is −1 for a barrier."""
    ids = vertices.ids
    assert ids.grid is not None
    nothing = np.empty(0, np.int64)
    merged = ids.merged.load() if ids.merged else {"id": nothing, "row": nothing}
    # `done` counts the rows in earlier strips. `waiting` holds the ids that have been read ahead, for the next rows.
    done = 0
    waiting = nothing
    for span in strip_spans(ids.grid):
        size = span.stop - span.start
        if len(waiting) < size:
            end = min(done + _STRIPS_A_READ * size, vertices.count)
            waiting = np.concatenate([waiting, _ids_of_rows(vertices, done + len(waiting), end)])
        count = int(np.searchsorted(waiting, span.stop))
        rows = np.full(size, -1)
        rows[waiting[:count] - span.start] = np.arange(done, done + count)
        mine = part_within(merged["id"], span)
        rows[merged["id"][mine] - span.start] = merged["row"][mine]
        done += count
        waiting = waiting[count:]
        yield span, rows


def _ids_of_rows(vertices: Vertices, begin: int, end: int) -> Array:
    """The ids of the rows from `begin` to `end`. On a raster, a vertex's id is the number of its first cell."""
    ids = vertices.ids
    if ids.numbers:
        return ids.numbers.read("id", begin, end)
    return np.arange(begin, end) + (ids.first or 0)


def on_cells(vertices: Vertices, values: Array, barrier: float = np.nan) -> Layer:
    """A raster in which each cell has its vertex's entry of `values`. Cells without a vertex get `barrier`."""
    assert vertices.ids.grid is not None

    def pieces() -> Iterator[Array]:
        for _, rows in cell_rows(vertices):
            yield np.where(rows >= 0, values[rows], barrier)

    return Layer("the result", vertices.ids.grid, pieces)


def as_image(vertices: Vertices, values: Array) -> Array:
    """`values`, which have a row for each vertex, as an array of the raster's shape with NaN at barriers.

    Any further axes of `values` follow those of the raster.
    """
    assert vertices.ids.grid is not None
    image = np.empty((vertices.ids.grid.cells, *values.shape[1:]))
    for span, rows in cell_rows(vertices):
        # An image without any vertex has no value to stand in for its barriers.
        image[span] = values[rows] if len(values) else np.nan
        image[span][rows < 0] = np.nan
    return image.reshape(*vertices.ids.grid.shape, *values.shape[1:])


class Rasters(NamedTuple):
    """Values on the cells of the graph, with a layer for each column of values.

    `single` says that the input was one raster, without an axis for the columns.
    """

    layers: list[Layer]
    single: bool


def rasters_of(
    given: Any,
    vertices: Vertices,
    text: TextOptions,
    what: str,
    has_effect: Callable[[Array], Array] | None,
    several: bool = True,
) -> Rasters | None:
    """Lay `given`, a file or an array of one raster or several, over the graph's cells. Messages call it `what`.

    Returns None if the graph is not a raster, or if `given` is something else, such as a table of vertices.

    `has_effect` marks those of some values that matter. A warning names any such value that lies outside the
    graph's raster. If `several` is false, only the first band of a file is read.
    """
    grid = vertices.ids.grid
    if grid is None:
        return None
    if not isinstance(given, str | os.PathLike):
        return _rasters_in_array(given, vertices, what, has_effect)
    path = local_path(given)
    if is_raster_file(path, text.encoding):
        bands = open_bands(path, path, vertices.arena, stack=len(grid.shape) > 2)
        if not several:
            bands = [first_band(bands)]
        layers = [matched(doubting_marks(band, signed=True), grid, "the graph", has_effect) for band in bands]
        return Rasters(layers, single=len(layers) == 1)
    array_path = only_image_in(path) or path
    if not is_array(array_path, text):
        return None
    return _rasters_in_array(open_array(array_path, text, vertices.arena), vertices, path, has_effect)


def _rasters_in_array(
    given: Any, vertices: Vertices, what: str, has_effect: Callable[[Array], Array] | None
) -> Rasters | None:
    """`rasters_of` for an array. It must have the shape of the graph's raster, or say where on the map it lies."""
    grid = vertices.ids.grid
    assert grid is not None
    shape = [] if is_pandas(given) else list(getattr(given, "shape", ()))
    if hasattr(given, "toarray"):
        # A sparse matrix with a row for each vertex holds columns of values.
        if shape != grid.shape or shape[0] == vertices.count:
            return None
        if has_effect is not None and has_effect(np.zeros(1)).any():
            raise InputError(f"{what} is a sparse matrix, which cannot tell a value of 0 from a cell without a value")
        arrays = [given.tocsr()]
    elif hasattr(given, "dims") and len(shape) == 2 and (shape == grid.shape or has_map_axes(given)):
        layer = doubting_marks(placed(array_layer(given, what), given), signed=True)
        return Rasters([matched(layer, grid, "the graph", has_effect)], single=True)
    elif shape == grid.shape:
        arrays = [given]
    elif shape[:-1] == grid.shape:
        arrays = [_Band(unpacked(given, what), band) for band in range(shape[-1])]
    else:
        return None
    layers = [doubting_marks(array_layer(array, what), signed=True) for array in arrays]
    return Rasters(layers, single=shape == grid.shape)


class _Band:
    """A view of an array at one index of its last axis, which reads nothing until it is sliced."""

    def __init__(self, array: Any, band: int) -> None:
        self._array = array
        self._band = band
        self.shape = array.shape[:-1]
        self.dtype = array.dtype

    def __getitem__(self, rows: slice) -> Any:
        return read_cells(self._array, (rows, ..., self._band))


def summed_by_row(layers: list[Layer], vertices: Vertices, potentials: bool) -> Array:
    """The values of `layers` as an array with a row for each vertex and a column for each layer.

    Where a vertex has several cells, their values are added up, as currents are. If the values are `potentials`, the
    last cell with data is taken instead. A vertex without any data gets 0.
    """
    columns = vertices.arena.zeros((len(layers), vertices.count), np.float64)
    # A guessed potential on a barrier can be dropped without harm, but a current there would be lost.
    should_warn = not potentials
    for layer, column in zip(layers, columns, strict=True):
        stranded = Stranded(layer.name, layer.grid)
        for (span, values), (_, rows) in zip(layer.strips(), cell_rows(vertices), strict=True):
            stranded.look_at(span, values, is_not_zero(values), rows < 0)
            used = (rows >= 0) & ~np.isnan(values)
            infinite = used & np.isinf(values)
            if infinite.any():
                cell = layer.grid.describe(span.start + infinite.argmax())
                raise InputError(f"{layer.name}: the cell at {cell} is infinite")
            if potentials:
                np.put(column, rows[used], values[used])
            else:
                np.add.at(column, rows[used], values[used])
        if should_warn and stranded.warn("on barriers"):
            # One warning is enough for a thousand columns.
            should_warn = False
    return columns.T


def values_on_cells(
    given: Any, vertices: Vertices, text: TextOptions, what: str, has_effect: Callable[[Array], Array], several: bool
) -> tuple[Array, Array] | None:
    """The values that a raster or a list of points gives to vertices, or None if `given` is neither.

    Returns two arrays: rows of the graph, which may repeat, and a 2D array with the values for each of those rows. See
    `rasters_of` for `has_effect` and `several`.
    """
    found = rasters_of(given, vertices, text, what, has_effect, several)
    if found is None:
        points = listed_points(given, vertices, text, "value")
        return None if points is None else (points.rows, points.values)
    rows = []
    values = []
    stranded = Stranded(found.layers[0].name, found.layers[0].grid)
    readers = [layer.strips() for layer in found.layers]
    for (span, row), *strips in zip(cell_rows(vertices), *readers, strict=True):
        table = np.column_stack([cells for _, cells in strips])
        stranded.look_at(span, table[:, 0], np.count_nonzero(has_effect(table), axis=1) > 0, row < 0)
        given_here = (row >= 0) & ~np.isnan(table).all(axis=1)
        rows.append(row[given_here])
        values.append(table[given_here])
    stranded.warn("on barriers")
    return np.concatenate(rows), np.concatenate(values)


def write_by_vertex(path: str, vertices: Vertices, titles: list[str], values: Array) -> None:
    """Write `values`, which are a vector or have a column for each of the `titles`.

    If `path` names a table, its first column gets the vertices' ids. Any other file gets the values on the cells of the
    graph's raster, or, if the graph is not a raster, as an array with a row for each vertex.
    """
    columns = values.reshape(len(values), len(titles))
    spans = row_slices(len(values), len(titles))
    if suffix_of(path) in TABLES:
        batches = ([vertices.labels(np.arange(span.start, span.stop)), *columns[span].T] for span in spans)
        write_table(path, ["vertex", *titles], batches)
    elif vertices.ids.grid:
        write_raster(path, [on_cells(vertices, column) for column in columns.T], single=values.ndim == 1)
    else:
        write_array(path, values.shape, (values[span] for span in spans))
