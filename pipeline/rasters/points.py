"""Lists of points on a raster, each perhaps with an id or a value."""

import os
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_table
from ..formats.numbers import NumberTable, read_numbers
from ..model.grid import Grid
from ..model.vertices import Vertices
from ..options import TextOptions, local_path
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .coordinates import usual_name

Title = Literal["id", "value"]
_INDICES = ["plane", "row", "column"]
# What tells the two ends of a pair apart in a title.
_END = re.compile(r"^(from|to|source|target|start|end)|(from|to|source|target|start|end|[012ab])$")


class Points(NamedTuple):
    """The rows at a list's points, and its ids or values as one column or none."""

    rows: Array
    values: Array


def _coordinates(grid: Grid) -> list[str]:
    """The titles of a point's coordinates."""
    return ["x", "y"] if grid.transform else _INDICES[-len(grid.shape) :]


def read_points(
    path: str, grid: Grid, text: TextOptions, arena: Arena, title: Title, optional: bool = False
) -> NumberTable:
    """The column `title`, and then the coordinates. That is the file's order too, unless a header names them."""
    size = len(grid.shape)
    names = _coordinates(grid)
    by_index = False

    def pick(titles: list[str], numeric: list[bool]) -> list[int] | None:
        nonlocal by_index
        header = list(map(usual_name, titles))
        by_index = bool(grid.transform) and not set(names) <= set(header) and set(_INDICES[1:]) <= set(header)
        named = _INDICES[1:] if by_index else names
        if not set(named) <= set(header):
            return None
        others = [at for at, name in enumerate(header) if name not in named and any(numeric[at : at + 1])]
        others = [at for at in others if header[at] not in ("id", "")] or others
        return [*([header.index(title)] if title in header else others), *map(header.index, named)]

    form = f"{', '.join([title, *names])}. Beside other columns, a header must name those."
    found = read_numbers(path, text, arena, (size + 1, size)[: 1 + optional], form, pick=pick)
    if by_index:
        found.values[:, -2:] = grid.centres(found.values[:, -2:])
    return found


def read_point_pairs(path: str, grid: Grid, text: TextOptions, arena: Arena) -> NumberTable:
    """Two points on each line. A header such as x1, x2, y1, y2 gives the order of their coordinates."""
    names = _coordinates(grid)

    def pick(titles: list[str], _: list[bool]) -> list[int] | None:
        header = [usual_name(_END.sub("", title)) for title in titles]
        places = [[at for at, title in enumerate(header) if title == name] for name in names]
        if any(len(found) != 2 for found in places):
            return None
        return [found[end] for end in (0, 1) for found in places]

    return read_numbers(path, text, arena, (2 * len(names),), "two points", pick=pick)


def rows_at(points: Any, vertices: Vertices, place: Callable[[int], str]) -> Array:
    """The rows at some coordinates. A barrier is an error."""
    grid = vertices.ids.grid
    assert grid is not None
    return vertices.rows(grid.cells_at(np.asarray(points, np.float64), place), place)


def listed_points(given: Any, vertices: Vertices, text: TextOptions, title: Title) -> Points | None:
    """None if `given` is a table of vertices, or anything else. Points need no ids."""
    grid = vertices.ids.grid
    if grid is None or not isinstance(given, str | os.PathLike) or is_array(local_path(given), text):
        return None
    path, size, optional = local_path(given), len(grid.shape), title == "id"
    table, least = open_table(path, text, vertices.arena, 1, lambda _: False), size + (not optional)
    titles = [usual_name(title) for title in table.header or []]
    by_vertex = titles[:1] == ["vertex"] and (table.width == least or not set(_coordinates(grid)) <= set(titles))
    if table.width < least or by_vertex:
        return None
    found = read_points(path, grid, text, vertices.arena, title, optional)
    if not len(found.values):
        raise InputError(f"{path} lists no points")
    return Points(rows_at(found.values[:, -size:], vertices, found.place), found.values[:, :-size])
