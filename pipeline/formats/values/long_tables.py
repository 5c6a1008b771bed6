"""Sparse right-hand sides as a long table, whose lines are a `column`, a `vertex` and a `value`."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...doubts import if_meant, keeping, warn
from ...errors import InputError
from ...model.vertices import Vertices
from ...options import TextOptions
from ...stages.support.arrays import Array
from ..graphs.frames import FrameTable
from ..graphs.roles import is_numeric
from ..tables.delimited import heading, is_number, is_untitled_index
from .keyed import check_values, id_column, keyed_table, pass_on_warnings, rows_in_column, without_notes


class LongValues(NamedTuple):
    """Each line's `row` in the graph, its `column` among those with these `names`, and its `value`."""

    row: Array
    column: Array
    value: Array
    names: list[str]


class _Layout(NamedTuple):
    """The numbers of the table's columns that hold the `column`, the `vertex` and the `value`."""

    column: int
    vertex: int
    value: int


def long_values(given: str | FrameTable, vertices: Vertices, text: TextOptions) -> LongValues | None:
    """Read a long table of right-hand sides, or return None if `given` is not one.

    Its header must name a `column`, a vertex and a `value`, and it must have no other column of numbers. Each distinct
    entry under `column` is one right-hand side. If those entries are all numbers, the right-hand sides come in rising
    order, and otherwise in the order of their first appearance.
    """
    table = None
    # The file may be of another kind, so errors and warnings are left for its own reader to give.
    with contextlib.suppress(InputError), keeping([]):
        table = keyed_table(given, vertices, text, "values")
    layout = _layout_of(table) if table and table.header else None
    if table is None or layout is None:
        return None
    labels: dict[str, int] = {}
    batches = [_read_batch(rows, layout, vertices, labels) for rows in table.rows(list(layout), vertices.named)]
    if not batches:
        raise InputError(f"{table.name} lists no vertex")
    pass_on_warnings(table)
    row, column, value = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
    if not all(map(is_number, labels)):
        return LongValues(row, column, value, list(labels))
    numbers, rank = np.unique([_number(label) for label in labels], return_inverse=True)
    if numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any():
        warn(
            "columns",
            f"{table.name}: the numbers under column do not count up from 0 or 1. Each that occurs is one right-hand "
            f"side, in rising order, which makes {len(numbers):,}. {if_meant('columns')}",
        )
    return LongValues(row, rank[column], value, [f"x{number:.15g}" for number in numbers])


def _layout_of(table: Any) -> _Layout | None:
    """The three columns, or None if the header lacks one, or if another column holds values too."""
    titles = list(map(heading, table.header))
    vertex = id_column(table.header)
    if vertex is None or titles.count("column") != 1 or titles.count("value") != 1:
        return None
    layout = _Layout(titles.index("column"), vertex, titles.index("value"))
    unused = [at for at, title in enumerate(table.header) if at not in layout and not is_untitled_index(title)]
    others = [at for at in unused if at not in table.index]
    if any(is_numeric(table, at) for at in others):
        return None
    with_values = without_notes(table, [layout.value, *others])
    return layout if set(with_values).isdisjoint(others) else None


def _read_batch(rows: Any, layout: _Layout, vertices: Vertices, labels: dict[str, int]) -> tuple[Array, Array, Array]:
    """For each line of a batch: its row in the graph, the number of its entry under `column`, and its value.

    New entries are added to `labels`, which numbers them.
    """
    encoded = rows.names(layout.column).dictionary_encode()
    numbers = [labels.setdefault(label, len(labels)) for label in encoded.dictionary.to_pylist()]
    values = np.array(rows.numbers(layout.value))
    check_values(rows, values)
    return rows_in_column(rows, layout.vertex, vertices), np.take(numbers, encoded.indices.to_numpy()), values


def _number(label: str) -> float:
    """The value of a label for which `is_number` holds."""
    return float(label.lower().replace(",", ".").replace("\u2212", "-").replace("d", "e"))
