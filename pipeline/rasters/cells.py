"""Between a raster's cells and the rows of its graph: values and points that come in, and results that go out."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_array
from ..formats.frames import is_pandas
from ..formats.writers import TABLES, suffix_of, write_array, write_table
from ..model.vertices import Vertices
from ..options import TextOptions, local_path
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .files import is_raster_file, open_layer, write_raster
from .layers import Layer, array_layer, check_matching, strip_spans
from .points import listed_points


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
        image[span] = values[rows]
        image[span][rows < 0] = np.nan
    return image.reshape(*vertices.ids.grid.shape, *values.shape[1:])


def layers_of(given: Any, vertices: Vertices, what: str) -> tuple[list[Layer], bool] | None:
    """`given` as rasters, if it is one of the graph's shape or an array of several, and whether it is a single one."""
    grid, arena = vertices.ids.grid, vertices.arena
    if grid is None:
        return None
    if isinstance(given, str | os.PathLike):
        path = local_path(given)
        if is_raster_file(path):
            return [check_matching(open_layer(path, what, arena, None, len(grid.shape) > 2), grid, "the graph")], True
        given, what = open_array(path) if is_array(path) else None, path
    shape = [] if is_pandas(given) or hasattr(given, "toarray") else list(getattr(given, "shape", ()))
    if shape == grid.shape:
        return [array_layer(given, what)], True
    if shape[:-1] == grid.shape:
        return [array_layer(_Band(given, band), what) for band in range(shape[-1])], False
    return None


class _Band:
    """An array at one index of its last axis, read only when it is asked for."""

    def __init__(self, array: Any, band: int) -> None:
        self._array, self._band, self.shape, self.dtype = array, band, array.shape[:-1], array.dtype

    def __getitem__(self, rows: slice) -> Any:
        return self._array[rows, ..., self._band]


def summed_by_row(layers: list[Layer], vertices: Vertices, potentials: bool) -> Array:
    """A column for each layer. Cells of one vertex add up, unless they are `potentials`. Those without data are 0."""
    columns = vertices.arena.zeros((len(layers), vertices.count), np.float64)
    for layer, column in zip(layers, columns, strict=True):
        for (span, values), (_, rows) in zip(layer.strips(), cell_rows(vertices), strict=True):
            counts = (rows >= 0) & ~np.isnan(values)
            if (bad := counts & np.isinf(values)).any():
                raise InputError(
                    f"{layer.name}: the cell at {layer.grid.describe(span.start + bad.argmax())} is infinite"
                )
            (np.put if potentials else np.add.at)(column, rows[counts], values[counts])
    return columns.T


def values_on_cells(given: Any, vertices: Vertices, text: TextOptions, what: str) -> tuple[Array, Array] | None:
    """Rows, which may repeat, and their (rows, columns) values: from a raster's data, or a list of points."""
    if found := layers_of(given, vertices, what):
        rows, values = [], []
        for (_, row), *strips in zip(cell_rows(vertices), *(layer.strips() for layer in found[0]), strict=True):
            table = np.column_stack([cells for _, cells in strips])
            given_here = (row >= 0) & ~np.isnan(table).all(axis=1)
            rows.append(row[given_here])
            values.append(table[given_here])
        return np.concatenate(rows), np.concatenate(values)
    points = listed_points(given, vertices, text, "value")
    return points and (points.rows, points.values)


def write_by_vertex(path: str, vertices: Vertices, titles: list[str], values: Array) -> None:
    """A vector or some columns: as a table with ids, or else on the cells of a raster, or else as they are."""
    columns = values.reshape(len(values), len(titles))
    spans = list(slices(len(values), max(1, (1 << 18) // len(titles)))) or [slice(0, 0)]
    if suffix_of(path) in TABLES:
        batches = ([vertices.labels(np.arange(span.start, span.stop)), *columns[span].T] for span in spans)
        write_table(path, ["vertex", *titles], batches)
    elif vertices.ids.grid:
        write_raster(path, [on_cells(vertices, column) for column in columns.T], single=values.ndim == 1)
    else:
        write_array(path, values.shape, (values[span] for span in spans))
