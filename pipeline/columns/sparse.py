"""Right-hand sides that stay sparse. They are SciPy CSC arrays of float64, with sorted rows and without repeats."""

from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from .streams import Source

# A block with more entries than this is too large to travel with its job.
_PORTABLE_ENTRIES = 1 << 18


def from_entries(row: Array, column: Array, value: Array, shape: tuple[int, int]) -> Any:
    """A matrix from lists of its entries, in which repeats add up."""
    import scipy.sparse

    return canonical(scipy.sparse.coo_array((value, (row, column)), shape))


def canonical(matrix: Any, parts: bool = False) -> Any:
    """Copy any 2-D SciPy sparse matrix into this module's form, with repeats summed and zeros dropped.

    With `parts`, each column becomes two: its real and its imaginary part.
    """
    import scipy.sparse

    entries = matrix.tocoo()
    row = entries.row
    column = entries.col.astype(np.int64)
    value = entries.data
    rows, columns = matrix.shape
    if parts:
        row = np.tile(row, 2)
        column = np.concatenate([2 * column, 2 * column + 1])
        value = np.concatenate([value.real, value.imag])
        columns *= 2
    found = scipy.sparse.csc_array((value.astype(np.float64), (row, column)), (rows, columns))
    found.sum_duplicates()
    found.eliminate_zeros()
    return found


def dipoles(pairs: Array, rows: int) -> Any:
    """A column for each pair, in which one ampere enters at the first row and leaves at the second."""
    count = len(pairs)
    return from_entries(pairs.ravel(), np.repeat(np.arange(count), 2), np.tile([1.0, -1.0], count), (rows, count))


def on_rows(matrix: Any, rows: Array) -> Any:
    """The submatrix of the sorted `rows`, which must include every row that has an entry."""
    import scipy.sparse

    place = np.searchsorted(rows, matrix.indices)
    return scipy.sparse.csc_array((matrix.data, place, matrix.indptr), (len(rows), matrix.shape[1]))


def refuse_non_finite(matrix: Any, name: str) -> None:
    """Raise an error that names the first entry that is NaN or infinite, if there is one."""
    bad = ~np.isfinite(matrix.data)
    if bad.any():
        entry = int(bad.argmax())
        column = np.searchsorted(matrix.indptr, entry, "right") - 1
        raise InputError(
            f"{name}: row {matrix.indices[entry]}, column {column} is {matrix.data[entry]}; "
            "values must be finite, not NaN or infinite"
        )


def fingerprint(matrix: Any, parts: bool) -> str:
    """A hash of a matrix, and of whether its columns are the `parts` of complex ones."""
    starts = matrix.indptr.astype(np.int64)
    rows = matrix.indices.astype(np.int64)
    return checksum(b"sparse", bytes(parts), starts, rows, matrix.data)


def source_of_columns(matrix: Any, columns: range) -> Source:
    """A source of some columns, which can be sent to a worker if they have few entries."""
    block = matrix[:, columns.start : columns.stop]
    fill = partial(_fill, block.indptr, block.indices, block.data)
    return Source.portable(fill) if block.nnz <= _PORTABLE_ENTRIES else Source(fill)


def _fill(start: Array, row: Array, value: Array, rows: slice, block: Array) -> None:
    """Write some `rows` of a CSC matrix, given by its three arrays, into a dense block."""
    block[:] = 0
    ends = np.array([rows.start, rows.stop], row.dtype)
    for column in range(len(start) - 1):
        entries = slice(start[column], start[column + 1])
        inside = slice(*np.searchsorted(row[entries], ends))
        block[row[entries][inside] - rows.start, column] = value[entries][inside]
