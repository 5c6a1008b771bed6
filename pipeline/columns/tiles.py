"""Reading a user's array of one or two axes in tiles, so that it need not fit in memory.

The array may be NumPy's, a memory map or one in chunks. The tiles follow its layout, so that each byte is read once.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..formats.tables.columnar import readable
from ..stages.support.arrays import Array

# An array is read in tiles of about so many values.
_TILE = 1 << 19
# A tile of an array without chunks has this many columns, or all the wanted ones if it is stored row by row.
_TILE_COLUMNS = 16


def column_count(array: Any) -> int:
    return 1 if array.ndim == 1 else array.shape[1]


class Tile(NamedTuple):
    """Some `rows` and `columns` of an array, and their 2-D `values`."""

    rows: slice
    columns: slice
    values: Array


def tiles_of(array: Any, span: range | None = None, among: slice = slice(None)) -> Iterator[Tile]:
    """Read the rows `among` of a `span` of columns, or of all, in tiles that follow the array's own layout."""
    if span is None:
        span = range(column_count(array))
    first, last, _ = among.indices(array.shape[0])
    height, width = _tile_shape(array, len(span))
    topmost = first
    leftmost = span.start
    if getattr(array, "chunks", None):
        # Tiles then begin where chunks do, so that no chunk is decoded twice.
        topmost -= first % height
        leftmost -= span.start % width
    for left in range(leftmost, span.stop, width):
        columns = slice(max(left, span.start), min(left + width, span.stop))
        for top in range(topmost, last, height):
            rows = slice(max(top, first), min(top + height, last))
            with readable("the right-hand side", "an array"):
                values = array[rows][:, None] if array.ndim == 1 else array[rows, columns]
            yield Tile(rows, columns, values)


def _tile_shape(array: Any, columns: int) -> tuple[int, int]:
    """The height and the width of the tiles in which to read an array, of which `columns` columns are wanted."""
    chunks = getattr(array, "chunks", None)
    if chunks:
        height = chunks[0]
        width = chunks[1] if len(chunks) > 1 else 1
    else:
        is_by_rows = isinstance(array, np.ndarray) and not array.flags.f_contiguous
        height = 1
        width = max(_TILE_COLUMNS, columns) if is_by_rows else _TILE_COLUMNS
    least_values = height * min(width, column_count(array) or 1)
    return height * max(1, _TILE // least_values), width


def first_non_finite(array: Any, among: slice) -> str | None:
    """Find a value in the rows `among` that is not finite, and describe it for an error message. None if all are."""
    for rows, columns, tile in tiles_of(array, among=among):
        with np.errstate(all="ignore"):
            # Summing is the fastest way to notice a NaN or an infinity.
            doubtful = not np.isfinite(np.einsum("ij->", tile))
        if not doubtful:
            continue
        # The sum may only have overflowed.
        finite = np.isfinite(tile)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            return f"row {rows.start + row}, column {columns.start + column} is {tile[row, column]}"
    return None


def rows_of_a_chunk(array: Any) -> int:
    """The number of rows in each of an array's chunks, or 0 if it has none. A chunk can only be decoded whole."""
    chunks = getattr(array, "chunks", None)
    return chunks[0] if chunks else 0


def copy_into_block(array: Any, span: range, among: slice, block: Array) -> None:
    """Copy the rows `among` of a `span` of an array's columns into a block."""
    for rows, columns, tile in tiles_of(array, span, among):
        top = rows.start - among.start
        left = columns.start - span.start
        block[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
