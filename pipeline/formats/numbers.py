"""Short tables of numbers, such as lists of points, read whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError, plural
from ..options import TextOptions
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .files import open_table
from .tables import heading, is_number


class NumberTable(NamedTuple):
    """`places` says where each row stands."""

    header: list[str] | None
    values: Array
    places: list[tuple[int, Callable[[int], str]]]

    def place(self, row: int) -> str:
        first, place = next(found for found in reversed(self.places) if found[0] <= row)
        return place(row - first)


def read_numbers(
    path: str, text: TextOptions, arena: Arena, widths: tuple[int, ...] | None, form: str, titles: int = 0
) -> NumberTable:
    """Lines of one of the `widths`, or of any one, as the `form` describes them. They follow the `titles`."""
    table = open_table(path, text, arena, 1, lambda fields: not any(map(is_number, fields)), titles=titles)
    batches = table.rows(list(range(table.width)), False)
    blocks, places = list[Array](), list[tuple[int, Callable[[int], str]]]()
    for rows in batches:
        if widths and table.width not in widths:
            raise InputError(f"{rows.place(0)} has {plural(table.width, 'field')}, but should be {form}")
        places.append((sum(map(len, blocks)), rows.place))
        blocks.append(np.column_stack([rows.numbers(column) for column in range(table.width)]))
    values = np.concatenate(blocks) if blocks else np.empty((0, widths[0] if widths else 0))
    found = NumberTable(table.header and list(map(heading, table.header)), values, places)
    if np.isnan(values).any():
        raise InputError(f"{found.place(int(np.isnan(values).any(axis=1).argmax()))}: a value is NaN")
    return found
