"""A job's focal ids, the pairs of them that it wants, and their strengths."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import InputError, plural, some_of
from ..formats.numbers import NumberTable, read_numbers
from ..formats.tables import is_number
from ..formats.text import TextFile
from ..model.grid import Grid
from ..model.vertices import places_in
from ..options import TextOptions
from ..rasters.files import is_raster_file, open_layer
from ..rasters.layers import NODATA
from ..rasters.marks import doubting_marks
from ..rasters.matching import matched
from ..rasters.points import Title, read_points
from ..rasters.stranded import is_given, is_positive
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .settings import Settings


class Focal(NamedTuple):
    """Rising `ids`, and for each its cells, or in a network itself. `wanted` is a symmetric table of the pairs."""

    ids: Array
    cells: list[Array]
    wanted: Array
    strength: Array


def values_at_places(
    path: str, grid: Grid | None, arena: Arena, counts: Callable[[Array], Array], title: Title = "value"
) -> tuple[Array, Array]:
    """Cells, or the ids of a network, and their values: from a list, or those of a raster whose value `counts`."""
    if grid and is_raster_file(path):
        layer = doubting_marks(open_layer(path, path, arena), signed=title == "value")
        return matched(layer, grid, "the habitat", counts).listed(counts)
    if grid:
        table = read_points(path, grid, TextOptions(), arena, title)
        given = table.values[:, 0] != NODATA
        return grid.cells_at(table.values[:, 1:], table.place)[given], table.values[given, 0]
    table = read_numbers(path, TextOptions(), arena, (2,), "an id and a value")
    return _whole(table, table.values[:, 0]), table.values[:, 1]


def _whole(table: NumberTable, values: Array) -> Array:
    if (bad := ~(np.abs(values) < 2.0**53) | (values != np.floor(values))).any():
        at = np.argwhere(bad)[0]
        raise InputError(f"{table.place(int(at[0]))}: {values[tuple(at)]:g} is not a whole number, as an id must be")
    return values.astype(np.int64)


def read_focal(settings: Settings, grid: Grid | None, arena: Arena) -> Focal:
    path = settings.input("point_file")
    if grid is None:
        table = read_numbers(path, TextOptions(), arena, None, "ids")
        places = labels = _whole(table, table.values).ravel()
    else:
        # Most cells of a raster may hold 0, and must not be listed.
        places, labels = values_at_places(path, grid, arena, is_positive, "id")
        if len(odd := np.unique(labels[~_is_id(labels)])):
            values = some_of([f"{value:g}" for value in odd])
            warn("unused", f"{path}: a focal id is a whole number above 0, so these are ignored: {values}")
        places, labels = places[_is_id(labels)], labels[_is_id(labels)]
    labels, places = np.unique([labels.astype(np.int64), places], axis=1)
    ids, first = np.unique(labels, return_index=True)
    cells, wanted, kept = np.split(places, first[1:]), ~np.eye(len(ids), dtype=bool), np.arange(len(ids))
    if pairs := settings.optional("use_included_pairs", "included_pairs_file"):
        wanted, kept = _wanted_pairs(pairs, ids, arena)
    if len(kept) < 2:
        raise InputError(
            f"{path} has {plural(len(kept), 'focal id')}{' that the pairs list' * bool(pairs)}, but two are needed"
        )
    strength = np.ones(len(ids))
    if settings.scenario != "pairwise" and (
        named := settings.optional("use_variable_source_strengths", "variable_source_file")
    ):
        listed, amperes = values_at_places(named, None, arena, is_given)
        _warn_of_strangers(named, listed, ids)
        at = places_in(ids, listed)
        strength[at[at >= 0]] = finite(named, amperes)[at >= 0]
    return Focal(ids[kept], [cells[at] for at in kept], wanted[np.ix_(kept, kept)], strength[kept])


def _warn_of_strangers(path: str, listed: Array, ids: Array) -> None:
    """Name the `listed` ids that no focal node has. In a list of pairs, 0 stands for none."""
    if len(unknown := np.setdiff1d(listed, np.append(ids, 0))):
        warn("unused", f"{path} lists ids that no focal node has, without effect: {some_of(unknown.tolist())}")


def finite(path: str, amperes: Array) -> Array:
    if np.isinf(amperes).any():
        raise InputError(f"{path}: a current is infinite")
    return amperes


def _is_id(values: Array) -> Array:
    return (values > 0) & (values < 2.0**53) & (values == np.floor(values))


def _wanted_pairs(path: str, ids: Array, arena: Arena) -> tuple[Array, Array]:
    """The table of pairs, and the indices of the ids that stay."""
    lines = [
        (number, words)
        for number, line in enumerate(TextFile(path, None).head()[0], 1)
        if (words := re.findall(r"[-+]?\d+,\d+$|[^\s,;\"]+", line.lower().strip())) and not words[0].startswith("#")
    ]
    words = [word for _, line in lines[:2] for word in line]
    wanted = np.zeros((len(ids) + 1, len(ids) + 1), bool)
    if words[:1] == ["mode"] and words[1:2] in (["include"], ["exclude"]):
        table = read_numbers(path, TextOptions(), arena, (2,), "two ids", lines[0][0])
        _warn_of_strangers(path, _whole(table, table.values), ids)
        at = places_in(ids, _whole(table, table.values))
        wanted[at[:, 0], at[:, 1]] = wanted[at[:, 1], at[:, 0]] = True
        wanted, kept = (wanted, at) if words[1] == "include" else (~wanted, np.arange(len(ids)))
    elif len(words) == 4 and words[::2] == ["min", "max"] and all(map(is_number, words[1::2])):
        table = read_numbers(path, TextOptions(), arena, None, "a row of the matrix", lines[1][0])
        low, high = (float(word.replace(",", ".")) for word in words[1::2])
        if table.values.shape[0] != table.values.shape[1]:
            raise InputError(f"{path}: the matrix of pairs has the shape {table.values.shape}, but should be square")
        _warn_of_strangers(path, np.append(table.values[1:, 0], table.values[0, 1:]).astype(np.int64), ids)
        rows, columns = (
            places_in(ids, _whole(table, edge))[1:] for edge in (table.values[:, 0], table.values[0][None].T)
        )
        wanted[rows[:, None], columns.T] = (table.values[1:, 1:] >= low) & (table.values[1:, 1:] <= high)
        wanted, kept = wanted | wanted.T, np.append(rows, columns)
    else:
        raise InputError(f"{path} should begin with 'mode include', 'mode exclude', or the lines 'min A' and 'max B'")
    return wanted[:-1, :-1] & ~np.eye(len(ids), dtype=bool), np.unique(kept[kept >= 0])
