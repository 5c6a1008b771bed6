"""Right-hand sides, wherever they are, read a block of columns at a time.

`open_columns` recognises what users give: an array in memory or in a file, a sparse matrix, a table, or rasters. It
checks the values, and returns `Columns`, from which a solve takes a `Source` for each block.
"""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.files import is_array, open_array, open_stored_array
from ..formats.fingerprints import Sighting, fingerprint_in_pieces
from ..formats.graphs.frames import FrameTable, computed
from ..formats.graphs.objects import check_real, real_array
from ..formats.packed import RealParts, is_zarr, unpacked
from ..formats.paths import fingerprint
from ..formats.recognition import Format, recognise
from ..formats.values.keyed import keyed_frame, keyed_values
from ..formats.values.long_tables import long_values
from ..ingest.labelled import doubt_first_column, labelled, rows_by_coordinate, rows_by_label, value_columns
from ..model.vertices import Ids, Vertices
from ..options import TextOptions, local_path
from ..rasters.cells import rasters_of, summed_by_row
from ..rasters.files import only_image_in
from ..rasters.points import listed_points
from ..rasters.stranded import is_not_zero
from ..rasters.terminals import rows_given
from ..runtime.arena import Arena
from ..runtime.runner import Runner
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, checksum
from ..store.store import Store
from ..store.workspace import Workspace
from . import sparse
from .streams import Source
from .tiles import column_count, copy_into_block, first_non_finite, rows_of_a_chunk, tiles_of

# Filling a slab searches all the lines of a table, so a slab should have at least this many rows.
_KEYED_GRANULE = 1 << 22
# A file's values are checked in runs of about so many rows.
_CHECKED_ROWS = 1 << 20
# A table of more values than this does not count as sparse.
_FEW_VALUES = 1 << 22


@dataclass(frozen=True)
class Columns:
    """Checked right-hand sides, and what is known of the form in which they were given."""

    # How many real columns there are to solve.
    count: int
    # Whether they were given as one column without a second axis.
    single: bool
    # Gives the source of a span of the columns.
    reader: Callable[[range], Source]
    fingerprint: Callable[[], str]
    names: list[str] | None = None
    # Whether they were listed by vertex id, and so do not depend on the order of the graph's rows.
    by_id: bool = False
    # Whether they came on a raster's cells.
    image: bool = False
    # Whether each column that was given counts as two, its real and its imaginary part.
    complex: bool = False
    # If they came as a list of entries, a function that returns them all as a CSC array (see `sparse.py`).
    sparse: Callable[[], Any] | None = None

    @property
    def given(self) -> int:
        """How many columns there were before complex ones were split."""
        return self.count // 2 if self.complex else self.count

    def shaped(self, values: Array) -> Array:
        """Give `values`, which have a column for each real column, the form of the input: complex or 1-D if it was."""
        values = np.ascontiguousarray(values).view(complex) if self.complex else values
        return values[:, 0] if self.single else values

    def titles(self, stem: str, beside: tuple[str, ...] = ("vertex",)) -> list[str]:
        """The titles of these columns in a table whose other columns have the titles `beside`.

        The columns keep their own names if all titles are then distinct. Otherwise the titles are made from `stem`.
        """
        if self.names and len({*beside, *self.names}) == len(beside) + self.count:
            return self.names
        names = [stem] if self.given == 1 else [f"{stem}{column}" for column in range(self.given)]
        return [f"{name}_{part}" for name in names for part in ("real", "imag")] if self.complex else names


def zero_columns(count: int, single: bool) -> Columns:
    """Right-hand sides that are `count` columns of zeros."""

    def reader(span: range) -> Source:
        return Source.portable(partial(_fill_keyed, [], span))

    return Columns(count, single, reader, fingerprint=lambda: "zero")


def sparse_columns(matrix: Any, single: bool = False, parts: bool = False) -> Columns:
    """The columns of a matrix from `sparse.py`. With `parts`, they are real and imaginary parts in turn."""
    return Columns(
        matrix.shape[1],
        single,
        partial(sparse.source_of_columns, matrix),
        partial(sparse.fingerprint, matrix, parts),
        complex=parts,
        sparse=lambda: matrix,
    )


def columns_in_file(path: str) -> Columns:
    """The columns of a .npy or Zarr array of float64 that schurwalk has written. Its values are not checked."""
    array = open_stored_array(path)

    def reader(span: range) -> Source:
        return Source(partial(_fill_from_file, path, False, span), rows_of_a_chunk(array))

    return Columns(column_count(array), array.ndim == 1, reader, partial(fingerprint, path))


def open_columns(
    given: Any,
    vertices: Vertices,
    workspace: Workspace,
    text: TextOptions,
    role: str = "the right-hand side",
    parts: bool = False,
    *,
    are_potentials: bool = False,
) -> Columns:
    """The columns of whatever users have `given`, with a row for each of the `vertices`.

    Every value is checked now, so that a bad one stops the run before the work and not after it.

    `role` is what messages call them, unless they come from a file. With `parts`, a real array counts as complex too.
    `are_potentials` says that the values are volts, and not currents.
    """
    what = role
    given = computed(given)
    if isinstance(given, str | os.PathLike):
        given = local_path(given)
        what = given
    if isinstance(given, str) and recognise(given, text.encoding) in (Format.MATRIX_MARKET, Format.NPZ):
        given = open_array(given, text, vertices.arena)
    if long_table := _from_long_table(given, vertices, text, what):
        return long_table
    on_raster = _on_raster(given, vertices, text, what, are_potentials)
    if on_raster is not None:
        by_row = Vertices(Ids(0), vertices.count, vertices.arena)
        columns = open_columns(on_raster, by_row, workspace, text, role, parts, are_potentials=are_potentials)
        return replace(columns, image=True)
    if is_zarr(given) and workspace.runner.remote and type(given.store).__name__ == "LocalStore":
        # Workers can then read their own rows.
        given = os.path.abspath(given.store.root / given.path)
    if isinstance(given, str):
        return _from_path(only_image_in(given) or given, vertices, workspace, text, parts)
    if table := keyed_frame(given, what, vertices.count):
        return _keyed(table, vertices, workspace.working(stored=False).store, text)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(given):
        return _from_scipy(given, vertices, what, parts)
    given = value_columns(given, what)
    doubt_first_column(given, vertices, what)
    found = labelled(given)
    rows = None
    if isinstance(given, Mapping):
        rows = rows_given(list(given), vertices, what)
        given = list(given.values())
    elif found and (not found.default or len(found.labels) == vertices.count):
        rows = rows_by_label(found, vertices, what)
    array = _as_array(found.values if found else given, workspace.arena, what)
    return _in_memory(array, rows, vertices, what, parts)


def _from_path(path: str, vertices: Vertices, workspace: Workspace, text: TextOptions, parts: bool) -> Columns:
    """The columns in a file: a table keyed by vertex, an array that lists its vertices, or one in the graph's order."""
    if not is_array(path, text):
        return _keyed(path, vertices, workspace.working(stored=False).store, text)
    rows = rows_by_coordinate(path, vertices)
    if rows is not None:
        return _in_memory(open_stored_array(path), rows, vertices, path, parts)
    return _in_file(path, vertices, workspace.runner, parts)


def _from_scipy(given: Any, vertices: Vertices, what: str, parts: bool) -> Columns:
    """The columns of a SciPy sparse matrix or vector, which stay sparse."""
    _check_shape(given, what, vertices)
    parts |= given.dtype.kind == "c"
    single = given.ndim == 1
    matrix = sparse.canonical(given.tocoo().reshape((vertices.count, 1)) if single else given, parts)
    sparse.refuse_non_finite(matrix, what)
    return sparse_columns(matrix, single, parts)


def _from_long_table(given: Any, vertices: Vertices, text: TextOptions, what: str) -> Columns | None:
    """The columns of a table whose lines are a column, a vertex and a value. None if `given` is no such table."""
    table = given if isinstance(given, str) else keyed_frame(given, what, vertices.count)
    if table is None:
        return None
    listed = long_values(table, vertices, text)
    if listed is None:
        return None
    matrix = sparse.from_entries(listed.row, listed.column, listed.value, (vertices.count, len(listed.names)))
    sparse.refuse_non_finite(matrix, what)
    return replace(sparse_columns(matrix), names=listed.names, by_id=True)


def _in_file(path: str, vertices: Vertices, runner: Runner, parts: bool) -> Columns:
    """The columns of a .npy or Zarr array that has a row for each vertex, in the graph's order.

    Workers that can see the file check and read their own rows.
    """
    stored = open_stored_array(path)
    _check_shape(stored, path, vertices)
    parts |= stored.dtype.kind == "c"
    array = RealParts(stored) if parts else stored
    sighting = Sighting.of(path)
    granule = rows_of_a_chunk(array)
    chunk_rows = max(granule, 1)
    chunks_in_run = max(_CHECKED_ROWS // chunk_rows, 1)
    runs = list(slices(vertices.count, chunks_in_run * chunk_rows))
    if len(runs) <= 1:
        _check_finite(array, path)
    else:
        check = partial(_fault_in_file, sighting.path, parts)
        faults = runner.each("check", check, runs, here=not runner.holds_everywhere(sighting.is_at_hand))
        _refuse(path, next(filter(None, faults), None))

    def reader(span: range) -> Source:
        return Source(partial(_fill_from_file, sighting.path, parts, span), granule, sighting.is_at_hand)

    return Columns(
        column_count(array), stored.ndim == 1, reader, partial(fingerprint_in_pieces, path, runner), complex=parts
    )


def _in_memory(array: Any, rows: Array | None, vertices: Vertices, what: str, parts: bool) -> Columns:
    """The columns of an array that this process reads.

    Row i of the array belongs to the graph's row `rows[i]`. If `rows` is None, the array has all rows in order.
    """
    if rows is None or array.ndim > 2:
        _check_shape(array, what, vertices)
    single = array.ndim == 1
    parts = parts or array.dtype.kind == "c"
    if parts:
        array = RealParts(array)
    if rows is None:
        _check_finite(array, what)
    else:
        array = _aligned(array, rows, vertices, what)

    def reader(span: range) -> Source:
        if isinstance(array, np.ndarray) and array.ndim == 2:
            return Source(partial(copy_into_block, array[:, span.start : span.stop], range(len(span))))
        return Source(partial(copy_into_block, array, span), rows_of_a_chunk(array))

    def hashed() -> str:
        of_tiles = [checksum(np.ascontiguousarray(tile.values).ravel()).encode() for tile in tiles_of(array)]
        return checksum(bytes(parts), *of_tiles)

    return Columns(column_count(array), single, reader, hashed, by_id=rows is not None, complex=parts)


def _on_raster(given: Any, vertices: Vertices, text: TextOptions, what: str, potentials: bool) -> Array | None:
    """Convert rasters or a list of points to an array with a row for each vertex. None for any other input.

    Currents that fall on the same vertex are added. If the values are `potentials`, they are not.
    """
    if found := rasters_of(given, vertices, text, what, None if potentials else is_not_zero):
        columns = summed_by_row(found.layers, vertices, potentials)
        return columns[:, 0] if found.single else columns
    points = listed_points(given, vertices, text, "value")
    if not points:
        return None
    column = vertices.arena.zeros(vertices.count, np.float64)
    values = points.values[:, 0]
    if not potentials:
        np.add.at(column, points.rows, values)
        return column
    column[points.rows] = values
    conflicting = points.rows[column[points.rows] != values]
    if len(conflicting):
        raise InputError(f"{what} has two points with different values at vertex {vertices.label(conflicting[0])}")
    return column


def _aligned(array: Any, rows: Array, vertices: Vertices, what: str) -> Array:
    """A copy of `array` with a row for each vertex, in which row i has moved to `rows[i]`.

    Vertices that are not listed get 0, as in a table. A value that is not finite is refused.
    """
    aligned = vertices.arena.zeros((column_count(array), vertices.count), np.float64).T
    for span, columns, tile in tiles_of(array):
        finite = np.isfinite(tile)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            raise InputError(
                f"{what}: the value at vertex {vertices.label(rows[span][row])} is {tile[row, column]}; "
                "values must be finite, not NaN or infinite"
            )
        aligned[rows[span], columns] = tile
    return aligned[:, 0] if array.ndim == 1 else aligned


def _as_array(given: Any, arena: Arena, what: str) -> Any:
    """Something that `tiles_of` can read: an array in chunks as it is, and anything else as a NumPy array."""
    if hasattr(given, "dask"):
        return _computed_copy(given, arena, what)
    given = unpacked(given, what)
    if hasattr(given, "chunks") and hasattr(given, "ndim"):
        return given
    return real_array(given, what, True)


def _computed_copy(lazy: Any, arena: Arena, what: str) -> Array:
    """A Dask array in the arena. It is computed once, since every block and check would otherwise compute it again."""
    if np.isnan(lazy.size):
        lazy = lazy.compute_chunk_sizes()
    check_real(lazy.dtype, what, True)
    copy = arena.allocate(lazy.shape[::-1], complex if lazy.dtype.kind == "c" else np.float64).T
    for index in np.ndindex(lazy.numblocks):
        where = [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for sizes, i in zip(lazy.chunks, index, strict=True)]
        copy[tuple(where)] = lazy.blocks[index].compute()
    return copy


def _check_shape(array: Any, name: str, vertices: Vertices) -> None:
    """Refuse anything but a 1-D or 2-D array of numbers with a row for each vertex."""
    check_real(array.dtype, name, True)
    if array.ndim not in (1, 2) or array.shape[0] != vertices.count:
        hint = "; it may need transposing" if array.ndim == 2 and array.shape[1] == vertices.count else ""
        raise InputError(
            f"{name} has the shape {array.shape}, but the graph has {vertices.count} vertices, "
            f"so it should be ({vertices.count},) or ({vertices.count}, k){hint}"
        )


def _check_finite(array: Any, name: str) -> None:
    _refuse(name, first_non_finite(array, slice(None)))


def _refuse(name: str, fault: str | None) -> None:
    """Raise an error if there is a `fault`, which is a result of `first_non_finite`."""
    if fault:
        raise InputError(f"{name}: {fault}; values must be finite, not NaN or infinite")


def _fault_in_file(path: str, parts: bool, among: slice) -> str | None:
    """Open an array, perhaps on a worker, and describe its first value in the rows `among` that is not finite."""
    array = open_stored_array(path)
    return first_non_finite(RealParts(array) if parts else array, among)


def _fill_from_file(path: str, parts: bool, span: range, rows: slice, block: Array) -> None:
    array = open_stored_array(path)
    copy_into_block(RealParts(array) if parts else array, span, rows, block)


def _keyed(path: str | FrameTable, vertices: Vertices, store: Store, text: TextOptions) -> Columns:
    """The columns of a table whose lines are a vertex and its values. The lines are kept in `store`, in batches."""
    listed = keyed_values(path, vertices, text)
    batches = []
    for rows, values in listed.batches:
        batches.append(store.save_temporary(store.arena.adopt({"row": rows, "value": values})))
    if not batches:
        raise InputError(f"{getattr(path, 'name', path)} lists no vertex")

    def hashed() -> str:
        arrays = [array.ravel() for batch in batches for array in batch.load().values()]
        return checksum(repr(listed.names).encode(), *arrays)

    def reader(span: range) -> Source:
        return Source.portable(partial(_fill_keyed, batches, span), _KEYED_GRANULE)

    def as_matrix() -> Any:
        rows = np.concatenate([batch.read("row") for batch in batches])
        values = np.concatenate([batch.read("value") for batch in batches])
        line, column = np.nonzero(values)
        return sparse.from_entries(rows[line], column, values[line, column], (vertices.count, listed.columns))

    is_short = listed.columns * sum(batch.length("row") for batch in batches) <= _FEW_VALUES
    columns = Columns(listed.columns, False, reader, hashed, listed.names, by_id=True)
    return replace(columns, sparse=as_matrix) if is_short else columns


def _fill_keyed(batches: list[ArraySet], span: range, rows: slice, block: Array) -> None:
    """Write some `rows` of a `span` of a table's columns into a block. Rows that no line lists are zero."""
    block[:] = 0
    for batch in batches:
        row = batch.read("row")
        lines = np.flatnonzero((row >= rows.start) & (row < rows.stop))
        if len(lines):
            block[row[lines] - rows.start] = batch.read("value")[lines, span.start : span.stop]
