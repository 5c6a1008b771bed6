"""Reading a job's focal nodes, the pairs of them that are to be solved, and their strengths as sources."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import InputError, plural, some_of
from ..formats.tables.delimited import is_number
from ..formats.text.chunks import TextFile
from ..formats.values.numbers import NumberTable, read_numbers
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

# Ids are read as float64, which tells whole numbers apart only below this.
_ID_LIMIT = 2.0**53
# A word in a file of pairs. A comma separates words, unless it is the decimal mark of a line's last number.
_WORD = re.compile(r"[-+]?\d+,\d+$|[^\s,;\"]+")


class Focal(NamedTuple):
    """The focal nodes of a job, between which current flows. All fields are in the order of the rising `ids`."""

    ids: Array
    # For each id its cells, or in a network the id itself.
    cells: list[Array]
    # A symmetric table that says which pairs are to be solved.
    wanted: Array
    # The amperes of each id as a source.
    strength: Array


class _Pairs(NamedTuple):
    """A table of the pairs that are `wanted` among all ids, and the indices of the ids that are `kept` in the job."""

    wanted: Array
    kept: Array


class _Line(NamedTuple):
    """A line of a file of pairs: its number from 1, and its words in lower case."""

    number: int
    words: list[str]


def values_at_places(
    path: str, grid: Grid | None, arena: Arena, has_effect: Callable[[Array], Array], title: Title = "value"
) -> tuple[Array, Array]:
    """Read the places that a file lists, and the value at each. A place is a cell of `grid`, or an id of a network.

    The file is a list or a raster. From a raster, only the cells that `has_effect` marks are taken. `title`
    says whether the file holds ids or values, and is the name of their column in a list of points.
    """
    if grid and is_raster_file(path):
        layer = doubting_marks(open_layer(path, path, arena), signed=title == "value")
        return matched(layer, grid, "the habitat", has_effect).listed(has_effect)
    if grid:
        table = read_points(path, grid, TextOptions(), arena, title)
        given = table.values[:, 0] != NODATA
        return grid.cells_at(table.values[:, 1:], table.place)[given], table.values[given, 0]
    table = read_numbers(path, TextOptions(), arena, (2,), "an id and a value")
    return _whole(table, table.values[:, 0]), table.values[:, 1]


def _whole(table: NumberTable, values: Array) -> Array:
    """Convert some `values` from `table` to ids in int64, and refuse any that is not a whole number.

    Their first axis must run along the table's rows, so that the error can name the line.
    """
    bad = ~(np.abs(values) < _ID_LIMIT) | (values != np.floor(values))
    if bad.any():
        at = np.argwhere(bad)[0]
        raise InputError(f"{table.place(int(at[0]))}: {values[tuple(at)]:g} is not a whole number, as an id must be")
    return values.astype(np.int64)


def read_focal(settings: Settings, grid: Grid | None, arena: Arena) -> Focal:
    """Read a job's point file, and its files of pairs and of strengths if it has any. `grid` is None for a network."""
    path = settings.input("point_file")
    ids, cells = _read_ids(path, grid, arena)

    pairs_path = settings.optional("use_included_pairs", "included_pairs_file")
    if pairs_path:
        wanted, kept = _read_pairs(pairs_path, ids, arena)
    else:
        wanted = ~np.eye(len(ids), dtype=bool)
        kept = np.arange(len(ids))
    if len(kept) < 2:
        which = " that the pairs list" if pairs_path else ""
        raise InputError(f"{path} has {plural(len(kept), 'focal id')}{which}, but two are needed")

    strength = _read_strengths(settings, ids, arena)
    return Focal(ids[kept], [cells[at] for at in kept], wanted[np.ix_(kept, kept)], strength[kept])


def _read_ids(path: str, grid: Grid | None, arena: Arena) -> tuple[Array, list[Array]]:
    """The sorted ids in a point file, and for each id an array of its cells. In a network, that array holds the id."""
    if grid is None:
        table = read_numbers(path, TextOptions(), arena, None, "ids")
        labels = _whole(table, table.values).ravel()
        places = labels
    else:
        # Most cells of a raster may hold 0, and must not be listed.
        places, labels = values_at_places(path, grid, arena, is_positive, "id")
        is_id = (labels > 0) & (labels < _ID_LIMIT) & (labels == np.floor(labels))
        if not is_id.all():
            ignored = some_of([f"{value:g}" for value in np.unique(labels[~is_id])])
            warn("unused", f"{path}: a focal id is a whole number above 0, so these are ignored: {ignored}")
        places = places[is_id]
        labels = labels[is_id]
    labels, places = np.unique([labels.astype(np.int64), places], axis=1)
    ids, first = np.unique(labels, return_index=True)
    return ids, np.split(places, first[1:])


def _read_strengths(settings: Settings, ids: Array, arena: Arena) -> Array:
    """The amperes that each id injects: 1, unless a file of strengths lists it. Pairwise mode ignores that file."""
    strength = np.ones(len(ids))
    if settings.scenario == "pairwise":
        return strength
    path = settings.optional("use_variable_source_strengths", "variable_source_file")
    if path:
        listed, amperes = values_at_places(path, None, arena, is_given)
        _warn_of_strangers(path, listed, ids)
        check_finite(path, amperes)
        at = places_in(ids, listed)
        strength[at[at >= 0]] = amperes[at >= 0]
    return strength


def _warn_of_strangers(path: str, listed: Array, ids: Array) -> None:
    """Warn of the `listed` ids that no focal node has. The id 0 is passed over, as lists of pairs use it for none."""
    unknown = np.setdiff1d(listed, np.append(ids, 0))
    if len(unknown):
        warn("unused", f"{path} lists ids that no focal node has, without effect: {some_of(unknown.tolist())}")


def check_finite(path: str, amperes: Array) -> None:
    """Refuse an infinite current among those that were read from `path`."""
    if np.isinf(amperes).any():
        raise InputError(f"{path}: a current is infinite")


def _read_pairs(path: str, ids: Array, arena: Arena) -> _Pairs:
    """Read a file of pairs, which is a list under the line "mode include" or "mode exclude", or else a matrix.

    The readers of both forms give an unknown id the index −1. Their tables have a spare last row and column for that
    index, which are cut off here.
    """
    lines = _first_lines(path)[:2]
    words = [word for line in lines for word in line.words]
    if words[:2] in (["mode", "include"], ["mode", "exclude"]):
        table = read_numbers(path, TextOptions(), arena, (2,), "two ids", lines[0].number)
        wanted, kept = _pairs_in_list(path, table, ids, include=words[1] == "include")
    elif len(words) == 4 and words[::2] == ["min", "max"] and all(map(is_number, words[1::2])):
        table = read_numbers(path, TextOptions(), arena, None, "a row of the matrix", lines[1].number)
        low, high = (float(word.replace(",", ".")) for word in words[1::2])
        wanted, kept = _pairs_in_matrix(path, table, ids, low, high)
    else:
        raise InputError(f"{path} should begin with 'mode include', 'mode exclude', or the lines 'min A' and 'max B'")
    return _Pairs(wanted[:-1, :-1] & ~np.eye(len(ids), dtype=bool), np.unique(kept[kept >= 0]))


def _first_lines(path: str) -> list[_Line]:
    """The lines at the start of a file of pairs that are neither blank nor comments."""
    lines = []
    head, _ = TextFile(path, None).head()
    for number, line in enumerate(head, 1):
        words = _WORD.findall(line.lower().strip())
        if words and not words[0].startswith("#"):
            lines.append(_Line(number, words))
    return lines


def _pairs_in_list(path: str, table: NumberTable, ids: Array, include: bool) -> _Pairs:
    """Interpret a list of pairs.

    With `include`, only the listed pairs are wanted, and only their ids stay in the job. Otherwise all ids stay, and
    all pairs but the listed ones are wanted.
    """
    listed_ids = _whole(table, table.values)
    _warn_of_strangers(path, listed_ids, ids)
    ends = places_in(ids, listed_ids)
    is_listed = np.zeros((len(ids) + 1, len(ids) + 1), bool)
    is_listed[ends[:, 0], ends[:, 1]] = True
    is_listed[ends[:, 1], ends[:, 0]] = True
    if include:
        return _Pairs(is_listed, ends)
    return _Pairs(~is_listed, np.arange(len(ids)))


def _pairs_in_matrix(path: str, table: NumberTable, ids: Array, low: float, high: float) -> _Pairs:
    """Interpret a matrix of pairs, which has ids in its first row and column. Only those ids stay in the job.

    A pair is wanted if either of its two entries lies between `low` and `high`, both included.
    """
    matrix = table.values
    if not matrix.size:
        raise InputError(f"{path} has no matrix of pairs under its lines 'min' and 'max'")
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{path}: the matrix of pairs has the shape {matrix.shape}, but should be square")
    row_ids = _whole(table, matrix[:, 0])[1:]
    column_ids = _whole(table, matrix[:1])[0, 1:]
    _warn_of_strangers(path, np.append(row_ids, column_ids), ids)
    rows = places_in(ids, row_ids)
    columns = places_in(ids, column_ids)
    entries = matrix[1:, 1:]
    wanted = np.zeros((len(ids) + 1, len(ids) + 1), bool)
    wanted[rows[:, None], columns] = (entries >= low) & (entries <= high)
    return _Pairs(wanted | wanted.T, np.append(rows, columns))
