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

    values: Array
    places: list[tuple[int, Callable[[int], str]]]

    def place(self, row: int) -> str:
        first, place = next(found for found in reversed(self.places) if found[0] <= row)
        return place(row - first)


def read_numbers(
    path: str,
    text: TextOptions,
    arena: Arena,
    widths: tuple[int, ...] | None,
    form: str,
    titles: int = 0,
    pick: Callable[[list[str], list[bool]], list[int] | None] = lambda *_: None,
) -> NumberTable:
    """Lines of one of the `widths`, or of any one, as the `form` describes them. They follow the `titles`.

    From a header, and which columns hold numbers, `pick` may choose the columns to read and their order.
    """
    table = open_table(path, text, arena, 1, lambda fields: not any(map(is_number, fields)), titles=titles)
    columns = (table.header and pick(list(map(heading, table.header)), table.numeric)) or list(range(table.width))
    blocks, places = list[Array](), list[tuple[int, Callable[[int], str]]]()
    for rows in table.rows(columns, False):
        if widths and len(columns) not in widths:
            raise InputError(f"{rows.place(0)} has {plural(table.width, 'field')}, but should be {form}")
        places.append((sum(map(len, blocks)), rows.place))
        blocks.append(np.column_stack([rows.numbers(column) for column in columns]))
    values = np.concatenate(blocks) if blocks else np.empty((0, widths[0] if widths else 0))
    found = NumberTable(values, places)
    if np.isnan(values).any():
        raise InputError(f"{found.place(int(np.isnan(values).any(axis=1).argmax()))}: a value is NaN")
    return found
