"""Terminals and pairs, as files and Python objects give them: by id, and on a raster also as cells or points."""

import os
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.files import open_table
from ..formats.graphs.frames import FrameTable, is_frame
from ..formats.graphs.objects import real_array
from ..formats.values.keyed import read_pairs, read_terminals
from ..model.vertices import Vertices, distinct_terminals
from ..options import TextOptions, local_path
from ..stages.support.arrays import Array
from .cells import rasters_of
from .files import first_band
from .points import listed_points, read_point_pairs, rows_at
from .stranded import is_positive


class Terminals(NamedTuple):
    """The distinct `rows` of some terminals. `numbers` are the user's labels, or None if those are the graph's ids."""

    rows: Array
    numbers: Array | None = None

    def labels(self, vertices: Vertices, rows: Array) -> Any:
        """What the user calls the terminals at some `rows`."""
        if self.numbers is None:
            return vertices.labels(rows)
        order = np.argsort(self.rows)
        return self.numbers[order[np.searchsorted(self.rows, rows, sorter=order)]]


class Sensors(NamedTuple):
    """The `rows` of some vertices in the user's order, which may repeat. `numbers` is as in `Terminals`."""

    rows: Array
    numbers: Array | None = None

    def labels(self, vertices: Vertices, span: slice) -> Any:
        """What the user calls the sensors in a `span` of the list."""
        return vertices.labels(self.rows[span]) if self.numbers is None else self.numbers[span]


def terminals_of(given: Any, vertices: Vertices, text: TextOptions, what: str) -> Terminals:
    """The terminals that a file or an object lists. Messages call a file by its path, and an object `what`."""
    what = local_path(given) if isinstance(given, str | os.PathLike) else what
    rows, numbers = _listed(given, vertices, text, what)
    if numbers is None:
        return Terminals(distinct_terminals(rows, vertices, what))
    return _numbered(rows, numbers, what)


def sensors_of(given: Any, vertices: Vertices, text: TextOptions) -> Sensors:
    """The vertices of the key `at`, which takes the forms that terminals do. At least one must be listed."""
    what = local_path(given) if isinstance(given, str | os.PathLike) else "at"
    grid = vertices.ids.grid
    is_flat_tuple = isinstance(given, tuple) and all(map(np.isscalar, given))
    if grid and is_flat_tuple and len(given) == len(grid.shape):
        raise InputError(f"at={given} could be one point or several ids. Write [{given}] or {list(given)}.")
    sensors = _listed(given, vertices, text, what)
    if not len(sensors.rows):
        raise InputError(f"{what} lists no vertices")
    return sensors


def _listed(given: Any, vertices: Vertices, text: TextOptions, what: str) -> Sensors:
    """The vertices that `given` lists, with any repeats.

    `given` is a data frame, a raster whose positive cells hold the terminals' numbers, a file of points or of ids, or a
    sequence of points or of ids. The vertices of a raster are sorted by their numbers.
    """
    if is_frame(given):
        return Sensors(read_terminals(FrameTable(given, what), vertices, text))
    if hasattr(given, "to_pylist"):
        given = given.to_pylist()
    if isinstance(given, str | os.PathLike):
        given = local_path(given)
    elif not hasattr(given, "__iter__"):
        raise InputError(f"{what} should be a sequence of ids, not {given!r:.60}")
    if found := rasters_of(given, vertices, text, what, is_positive, several=False):
        cells, numbers = first_band(found.layers).listed(is_positive)
        order = np.argsort(numbers, kind="stable")
        return Sensors(vertices.rows(cells[order], lambda _: what), numbers[order])
    if points := listed_points(given, vertices, text, "id"):
        return Sensors(points.rows, points.values[:, 0] if points.values.size else None)
    if isinstance(given, str):
        return Sensors(read_terminals(given, vertices, text))
    return Sensors(rows_given(list(given), vertices, what))


def _numbered(rows: Array, numbers: Array, what: str) -> Terminals:
    """Terminals in the order of their `numbers`. Each number must have one vertex, and each vertex one number."""
    if not len(rows) or (numbers % 1 != 0).any():
        raise InputError(f"{what} should number its terminals with whole numbers above 0")
    numbers, rows = np.unique([numbers.astype(np.int64), rows], axis=1)
    repeated_numbers = _repeats(numbers)
    if len(repeated_numbers):
        raise InputError(
            f"{what}: terminal {repeated_numbers[0]} has several cells. Give it as polygons too, which makes them one "
            "vertex throughout, or use schurwalk circuitscape, which joins a region only for its own pairs."
        )
    repeated_rows = _repeats(np.sort(rows))
    if len(repeated_rows):
        shared = numbers[rows == repeated_rows[0]]
        raise InputError(f"{what}: the terminals {shared[0]} and {shared[1]} are one vertex")
    return Terminals(rows, numbers)


def _repeats(rising: Array) -> Array:
    """The entries of a sorted array that equal the one before."""
    return rising[1:][np.diff(rising) == 0]


def rows_given(items: Any, vertices: Vertices, what: str) -> Array:
    """The graph's rows for some ids. On a raster, the `items` are taken as points if the first is a sequence."""
    grid = vertices.ids.grid
    if not (grid and len(items) and np.ndim(next(iter(items)))):
        return vertices.rows_of_objects(items, what)
    points = real_array(items, what)
    if points.shape[1:] != (len(grid.shape),):
        raise InputError(
            f"{what}: a point should have {len(grid.shape)} coordinates, as {points[0].tolist()!r:.60} has not"
        )
    return rows_at(points, vertices, lambda _: what)


def pairs_given(given: Any, vertices: Vertices, text: TextOptions) -> Array:
    """The rows of both ends of each pair, as an array of two columns.

    `given` is a data frame, a sequence of pairs or a file. On a raster, the last two may give the ends as points.
    """
    if is_frame(given):
        return read_pairs(FrameTable(given, "pairs"), vertices, text)
    if not isinstance(given, str | os.PathLike):
        try:
            ends = [end for u, v in given for end in (u, v)]
        except (TypeError, ValueError):
            raise InputError("pairs should be a sequence of (source, target), such as [(0, 1)]") from None
        return rows_given(ends, vertices, "pairs").reshape(-1, 2)
    path = local_path(given)
    grid = vertices.ids.grid
    if grid is None:
        return read_pairs(path, vertices, text)
    dimensions = len(grid.shape)
    fields = open_table(path, text, vertices.arena, 2, lambda _: False).width
    if fields != 2 * dimensions:
        return read_pairs(path, vertices, text)
    table = read_point_pairs(path, grid, text, vertices.arena)
    points = table.values.reshape(-1, dimensions)
    return rows_at(points, vertices, lambda at: table.place(at // 2)).reshape(-1, 2)
