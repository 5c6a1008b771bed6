"""Short tables of numbers, such as lists of points, read whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import InputError, plural
from ...options import TextOptions
from ...runtime.arena import Arena
from ...stages.support.arrays import Array
from ..files import open_table
from ..tables.delimited import heading, is_number


class NumberTable(NamedTuple):
    """The numbers of a table, and where they stand in its file."""

    values: Array
    # For each batch that was read: its first row, and the function that gives the place of one of its own rows.
    places: list[tuple[int, Callable[[int], str]]]

    def place(self, row: int) -> str:
        """The file and the line of a row, for a message."""
        first, place = next((first, place) for first, place in reversed(self.places) if first <= row)
        return place(row - first)


def _has_no_numbers(fields: list[str]) -> bool:
    return not any(map(is_number, fields))


def read_numbers(
    path: str,
    text: TextOptions,
    arena: Arena,
    widths: tuple[int, ...] | None,
    form: str,
    titles: int = 0,
    pick: Callable[[list[str], list[bool]], list[int] | None] = lambda *_: None,
) -> NumberTable:
    """Read a whole table of numbers, none of which may be NaN. The first `titles` lines are skipped.

    If `widths` is given, the number of columns that are read must be one of them, and `form` describes a correct line
    for the error. If there is a header, `pick` is called with its titles and with whether each column holds numbers. It
    returns the columns to read, in order, or None for all.
    """
    table = open_table(path, text, arena, least=1, usual=_has_no_numbers, titles=titles)
    picked = pick(list(map(heading, table.header)), table.numeric) if table.header else None
    columns = picked or list(range(table.width))
    blocks: list[Array] = []
    places: list[tuple[int, Callable[[int], str]]] = []
    for rows in table.rows(columns, names=False):
        if widths and len(columns) not in widths:
            raise InputError(f"{rows.place(0)} has {plural(table.width, 'field')}, but should be {form}")
        places.append((sum(map(len, blocks)), rows.place))
        blocks.append(np.column_stack([rows.numbers(column) for column in columns]))
    values = np.concatenate(blocks) if blocks else np.empty((0, widths[0] if widths else 0))
    found = NumberTable(values, places)
    if np.isnan(values).any():
        row = int(np.isnan(values).any(axis=1).argmax())
        raise InputError(f"{found.place(row)}: a value is NaN")
    return found
