"""Lists of points on a raster, each perhaps with an id or a value."""

import os
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_table
from ..formats.values.numbers import NumberTable, read_numbers
from ..model.grid import Grid
from ..model.vertices import Vertices
from ..options import TextOptions, local_path
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .coordinates import usual_name

Title = Literal["id", "value"]
_INDICES = ["plane", "row", "column"]
_ROW_AND_COLUMN = _INDICES[1:]
# The prefix or suffix that tells the two ends of a pair apart in a column's title, as in from_x or x2.
_END = re.compile(r"^(from|to|source|target|start|end)|(from|to|source|target|start|end|[012ab])$")


class Points(NamedTuple):
    """The graph's row for each point of a list. `values` has one column with the points' ids or values, or none."""

    rows: Array
    values: Array


def _coordinates(grid: Grid) -> list[str]:
    """The titles of a point's coordinates."""
    return ["x", "y"] if grid.transform else _INDICES[-len(grid.shape) :]


def read_points(
    path: str, grid: Grid, text: TextOptions, arena: Arena, title: Title, optional: bool = False
) -> NumberTable:
    """Read a list of points as a table whose columns are the id or value, as `title` says, and then the coordinates.

    If the first column is `optional` and the file lacks it, so does the table. The file must have its columns in that
    order too, unless a header names them. On a georeferenced map, a header may name row and column in place of x and y.
    The table then has the x and y of those cells' centres.
    """
    dimensions = len(grid.shape)
    names = _coordinates(grid)
    by_index = False

    def pick(titles: list[str], numeric: list[bool]) -> list[int] | None:
        nonlocal by_index
        header = list(map(usual_name, titles))
        by_index = bool(grid.transform) and not _has_all(header, names) and _has_all(header, _ROW_AND_COLUMN)
        coordinates = _ROW_AND_COLUMN if by_index else names
        if not _has_all(header, coordinates):
            return None
        return _value_columns(header, numeric, title, coordinates) + [header.index(name) for name in coordinates]

    widths = (dimensions + 1, dimensions) if optional else (dimensions + 1,)
    form = f"{', '.join([title, *names])}. Beside other columns, a header must name those."
    table = read_numbers(path, text, arena, widths, form, pick=pick)
    if by_index:
        table.values[:, -2:] = grid.centres(table.values[:, -2:])
    return table


def _has_all(header: list[str], names: list[str]) -> bool:
    return set(names) <= set(header)


def _value_columns(header: list[str], numeric: list[bool], title: Title, coordinates: list[str]) -> list[int]:
    """The index of the column called `title`, or else those of all numeric columns that are not coordinates."""
    if title in header:
        return [header.index(title)]
    candidates = [at for at, name in enumerate(header) if name not in coordinates and at < len(numeric) and numeric[at]]
    # A column of ids, or one without a title, counts only if there is no other.
    return [at for at in candidates if header[at] not in ("id", "")] or candidates


def read_point_pairs(path: str, grid: Grid, text: TextOptions, arena: Arena) -> NumberTable:
    """Read a table with two points on each line. A header such as x1, x2, y1, y2 gives the coordinates' order."""
    names = _coordinates(grid)

    def pick(titles: list[str], _: list[bool]) -> list[int] | None:
        header = [usual_name(_END.sub("", title)) for title in titles]
        first_point = []
        second_point = []
        for name in names:
            columns = [at for at, title in enumerate(header) if title == name]
            if len(columns) != 2:
                return None
            first_point.append(columns[0])
            second_point.append(columns[1])
        return first_point + second_point

    return read_numbers(path, text, arena, (2 * len(names),), "two points", pick=pick)


def rows_at(points: Any, vertices: Vertices, place: Callable[[int], str]) -> Array:
    """The graph's rows at some points. One on a barrier is an error, in which `place` says where it was given."""
    grid = vertices.ids.grid
    assert grid is not None
    return vertices.rows(grid.cells_at(np.asarray(points, np.float64), place), place)


def listed_points(given: Any, vertices: Vertices, text: TextOptions, title: Title) -> Points | None:
    """The points in a file, or None if `given` is a table of vertices or anything else.

    `title` says what each point has beside its coordinates. An id may be left out, but a value may not.
    """
    grid = vertices.ids.grid
    if grid is None or not isinstance(given, str | os.PathLike):
        return None
    path = local_path(given)
    if is_array(path, text):
        return None
    dimensions = len(grid.shape)
    optional = title == "id"
    least_width = dimensions if optional else dimensions + 1

    table = open_table(path, text, vertices.arena, 1, lambda _: False)
    header = [usual_name(name) for name in table.header or []]
    if table.width < least_width:
        return None
    if header[:1] == ["vertex"] and (table.width == least_width or not _has_all(header, _coordinates(grid))):
        return None

    found = read_points(path, grid, text, vertices.arena, title, optional)
    if not len(found.values):
        raise InputError(f"{path} lists no points")
    rows = rows_at(found.values[:, -dimensions:], vertices, found.place)
    return Points(rows, found.values[:, :-dimensions])
