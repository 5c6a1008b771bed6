"""Between a raster's cells and the rows of its graph: values and points that come in, and results that go out."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_array
from ..formats.frames import is_pandas
from ..formats.packed import unpacked
from ..model.vertices import Vertices
from ..options import TextOptions, local_path
from ..outputs.names import TABLES, suffix_of
from ..outputs.writers import write_array, write_table
from ..runtime.slicing import row_slices
from ..stages.support.arrays import Array
from .coordinates import has_map_axes, placed
from .files import first_band, is_raster_file, only_image_in, open_bands, write_raster
from .layers import Layer, array_layer, read_cells, strip_spans
from .marks import doubting_marks
from .matching import matched
from .points import listed_points
from .stranded import Stranded, is_not_zero


def cell_rows(vertices: Vertices) -> Iterator[tuple[slice, Array]]:
    """For each strip, its cells' rows. A barrier has −1."""
    ids, done, waiting = vertices.ids, 0, np.empty(0, np.int64)
    assert ids.grid is not None
    merged = ids.merged.load() if ids.merged else {"id": waiting, "row": waiting}
    for span in strip_spans(ids.grid):
        if len(waiting) < span.stop - span.start:
            # Several strips at once, as a stored chunk is decoded whole.
            begin, end = done + len(waiting), min(done + 4 * (span.stop - span.start), vertices.count)
            more = ids.numbers.read("id", begin, end) if ids.numbers else np.arange(begin, end) + (ids.first or 0)
            waiting = np.concatenate([waiting, more])
        count, rows = int(np.searchsorted(waiting, span.stop)), np.full(span.stop - span.start, -1)
        rows[waiting[:count] - span.start] = np.arange(done, done + count)
        mine = slice(*np.searchsorted(merged["id"], [span.start, span.stop]))
        rows[merged["id"][mine] - span.start] = merged["row"][mine]
        done, waiting = done + count, waiting[count:]
        yield span, rows


def on_cells(vertices: Vertices, values: Array, barrier: float = np.nan) -> Layer:
    """Each cell with the value of its vertex."""
    assert vertices.ids.grid is not None
    return Layer(
        "the result",
        vertices.ids.grid,
        lambda: (np.where(rows >= 0, values[rows], barrier) for _, rows in cell_rows(vertices)),
    )


def as_image(vertices: Vertices, values: Array) -> Array:
    """Values by row as an array of the raster's shape, with NaN at barriers. Further axes stay."""
    assert vertices.ids.grid is not None
    image = np.empty((vertices.ids.grid.cells, *values.shape[1:]))
    for span, rows in cell_rows(vertices):
        # An image without any vertex has no value to stand in for its barriers.
        image[span] = values[rows] if len(values) else np.nan
        image[span][rows < 0] = np.nan
    return image.reshape(*vertices.ids.grid.shape, *values.shape[1:])


class Rasters(NamedTuple):
    """Values on the cells of the graph, with a layer for each column. A `single` one came without an axis for them."""

    layers: list[Layer]
    single: bool


def rasters_of(
    given: Any,
    vertices: Vertices,
    text: TextOptions,
    what: str,
    counts: Callable[[Array], Array] | None,
    several: bool = True,
) -> Rasters | None:
    """`given` on the graph's cells, if the graph is a raster and `given` is one too, or an array of several.

    `counts` tells which values have an effect, and must not be lost in silence. Unless `several` columns are of use,
    only the first band of a file is read.
    """
    grid = vertices.ids.grid
    if grid is None:
        return None
    if not isinstance(given, str | os.PathLike):
        return _rasters_in_array(given, vertices, what, counts)
    path = local_path(given)
    if is_raster_file(path, text.encoding):
        bands = open_bands(path, path, vertices.arena, stack=len(grid.shape) > 2)
        if not several:
            bands = [first_band(bands)]
        layers = [matched(doubting_marks(band, signed=True), grid, "the graph", counts) for band in bands]
        return Rasters(layers, single=len(layers) == 1)
    array_path = only_image_in(path) or path
    if not is_array(array_path, text):
        return None
    return _rasters_in_array(open_array(array_path, text, vertices.arena), vertices, path, counts)


def _rasters_in_array(
    given: Any, vertices: Vertices, what: str, counts: Callable[[Array], Array] | None
) -> Rasters | None:
    """The same for an array, if it has the shape of the graph's raster, or says where on the map it lies."""
    grid = vertices.ids.grid
    assert grid is not None
    shape = [] if is_pandas(given) else list(getattr(given, "shape", ()))
    if hasattr(given, "toarray"):
        # A sparse matrix with a row for each vertex holds columns of values.
        if shape != grid.shape or shape[0] == vertices.count:
            return None
        if counts is not None and counts(np.zeros(1)).any():
            raise InputError(f"{what} is a sparse matrix, which cannot tell a value of 0 from a cell without a value")
        arrays = [given.tocsr()]
    elif hasattr(given, "dims") and len(shape) == 2 and (shape == grid.shape or has_map_axes(given)):
        layer = doubting_marks(placed(array_layer(given, what), given), signed=True)
        return Rasters([matched(layer, grid, "the graph", counts)], single=True)
    elif shape == grid.shape:
        arrays = [given]
    elif shape[:-1] == grid.shape:
        arrays = [_Band(unpacked(given, what), band) for band in range(shape[-1])]
    else:
        return None
    layers = [doubting_marks(array_layer(array, what), signed=True) for array in arrays]
    return Rasters(layers, single=shape == grid.shape)


class _Band:
    """An array at one index of its last axis, read only when it is asked for."""

    def __init__(self, array: Any, band: int) -> None:
        self._array = array
        self._band = band
        self.shape = array.shape[:-1]
        self.dtype = array.dtype

    def __getitem__(self, rows: slice) -> Any:
        return read_cells(self._array, (rows, ..., self._band))


def summed_by_row(layers: list[Layer], vertices: Vertices, potentials: bool) -> Array:
    """A column for each layer. Cells of one vertex add up, unless they are `potentials`. Those without data are 0."""
    columns = vertices.arena.zeros((len(layers), vertices.count), np.float64)
    # A guess at the potential of a barrier loses nothing, but a current there would.
    should_warn = not potentials
    for layer, column in zip(layers, columns, strict=True):
        stranded = Stranded(layer.name, layer.grid)
        for (span, values), (_, rows) in zip(layer.strips(), cell_rows(vertices), strict=True):
            stranded.look_at(span, values, is_not_zero(values), rows < 0)
            counts = (rows >= 0) & ~np.isnan(values)
            if (bad := counts & np.isinf(values)).any():
                raise InputError(
                    f"{layer.name}: the cell at {layer.grid.describe(span.start + bad.argmax())} is infinite"
                )
            (np.put if potentials else np.add.at)(column, rows[counts], values[counts])
        if should_warn and stranded.warn("on barriers"):
            # One warning is enough for a thousand columns.
            should_warn = False
    return columns.T


def values_on_cells(
    given: Any, vertices: Vertices, text: TextOptions, what: str, counts: Callable[[Array], Array], several: bool
) -> tuple[Array, Array] | None:
    """Rows, which may repeat, and their (rows, columns) values: from a raster's data, or a list of points.

    See `rasters_of` for `counts` and `several`.
    """
    found = rasters_of(given, vertices, text, what, counts, several)
    if found is None:
        points = listed_points(given, vertices, text, "value")
        return points and (points.rows, points.values)
    rows, values = [], []
    stranded = Stranded(found.layers[0].name, found.layers[0].grid)
    for (span, row), *strips in zip(cell_rows(vertices), *(layer.strips() for layer in found.layers), strict=True):
        table = np.column_stack([cells for _, cells in strips])
        stranded.look_at(span, table[:, 0], np.count_nonzero(counts(table), axis=1) > 0, row < 0)
        given_here = (row >= 0) & ~np.isnan(table).all(axis=1)
        rows.append(row[given_here])
        values.append(table[given_here])
    stranded.warn("on barriers")
    return np.concatenate(rows), np.concatenate(values)


def write_by_vertex(path: str, vertices: Vertices, titles: list[str], values: Array) -> None:
    """A vector or some columns: as a table with ids, or else on the cells of a raster, or else as they are."""
    columns = values.reshape(len(values), len(titles))
    spans = row_slices(len(values), len(titles))
    if suffix_of(path) in TABLES:
        batches = ([vertices.labels(np.arange(span.start, span.stop)), *columns[span].T] for span in spans)
        write_table(path, ["vertex", *titles], batches)
    elif vertices.ids.grid:
        write_raster(path, [on_cells(vertices, column) for column in columns.T], single=values.ndim == 1)
    else:
        write_array(path, values.shape, (values[span] for span in spans))
