"""Right-hand sides, wherever they are, read a block of columns at a time."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.columnar import readable
from ..formats.files import is_array, open_array, open_stored_array
from ..formats.fingerprints import Sighting, fingerprint_in_pieces
from ..formats.frames import FrameTable, computed
from ..formats.keyed import keyed_frame, keyed_values
from ..formats.long_tables import long_values
from ..formats.objects import check_real, real_array
from ..formats.packed import RealParts, is_zarr, unpacked
from ..formats.paths import fingerprint
from ..formats.recognition import Format, recognise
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

_TILE = 1 << 19
# Each slab searches all the lines of a table.
_KEYED_GRANULE = 1 << 22
# A file's values are checked in runs of about so many rows.
_CHECKED_ROWS = 1 << 20
# A table of more values than this does not count as sparse.
_FEW_VALUES = 1 << 22


@dataclass(frozen=True)
class Columns:
    """`reader(span)` gives those columns. A `single` one is 1-D.

    Those given `by_id` owe nothing to the order of the graph's rows. An `image` came on a raster's cells. Each
    `complex` one that is `given` counts as two, its real and its imaginary part. If they came as a list of entries,
    `sparse()` gives them all as one of the matrices of `sparse.py`.
    """

    count: int
    single: bool
    reader: Callable[[range], Source]
    fingerprint: Callable[[], str]
    names: list[str] | None = None
    by_id: bool = False
    image: bool = False
    complex: bool = False
    sparse: Callable[[], Any] | None = None

    @property
    def given(self) -> int:
        return self.count // 2 if self.complex else self.count

    def shaped(self, values: Array) -> Array:
        """Rows of values for these columns, as their users had them: complex, or without a second axis."""
        values = np.ascontiguousarray(values).view(complex) if self.complex else values
        return values[:, 0] if self.single else values

    def titles(self, stem: str, beside: tuple[str, ...] = ("vertex",)) -> list[str]:
        """For a table with a column for each of these, and some others `beside` them. Their own names come first."""
        if self.names and len({*beside, *self.names}) == len(beside) + self.count:
            return self.names
        names = [stem] if self.given == 1 else [f"{stem}{column}" for column in range(self.given)]
        return [f"{name}_{part}" for name in names for part in ("real", "imag")] if self.complex else names


def zero_columns(count: int, single: bool) -> Columns:
    return Columns(count, single, lambda _: Source.portable(partial(_fill_keyed, [], range(0))), lambda: "zero")


def sparse_columns(matrix: Any, single: bool = False, parts: bool = False) -> Columns:
    """Of a matrix from `sparse.py`. With `parts`, its columns are the real and imaginary parts of those given."""
    return Columns(
        matrix.shape[1],
        single,
        partial(sparse.source_of_columns, matrix),
        partial(sparse.fingerprint, matrix, parts),
        complex=parts,
        sparse=lambda: matrix,
    )


def columns_in_file(path: str) -> Columns:
    """Of a .npy or Zarr array of float64 that we have written, and so need not check."""
    array = open_stored_array(path)

    def reader(span: range) -> Source:
        return Source(partial(_fill_from_file, path, False, span), _granule(array))

    return Columns(_width(array), array.ndim == 1, reader, partial(fingerprint, path))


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
    """Check every value now, so that a bad one stops the run before the work and not after it.

    `role` is what messages call them, unless they come from a file. With `parts`, a real array counts as complex too.
    `are_potentials` says that the values are volts, and not currents.
    """
    what = role
    given = computed(given)
    if isinstance(given, str | os.PathLike):
        given = what = local_path(given)
    if isinstance(given, str) and recognise(given, text.encoding) in (Format.MATRIX_MARKET, Format.NPZ):
        given = open_array(given, text, vertices.arena)
    if long_table := _from_long_table(given, vertices, text, what):
        return long_table
    if (on_raster := _on_raster(given, vertices, text, what, are_potentials)) is not None:
        by_row = Vertices(Ids(0), vertices.count, vertices.arena)
        columns = open_columns(on_raster, by_row, workspace, text, role, parts, are_potentials=are_potentials)
        return replace(columns, image=True)
    if is_zarr(given) and workspace.runner.remote and type(given.store).__name__ == "LocalStore":
        # Workers can then read their own rows.
        given = os.path.abspath(given.store.root / given.path)
    if isinstance(given, str):
        path = only_image_in(given) or given
        if not is_array(path, text):
            return _keyed(path, vertices, workspace.working(stored=False).store, text)
        if (by_id := rows_by_coordinate(path, vertices)) is not None:
            return _in_memory(open_stored_array(path), by_id, vertices, path, parts)
        return _in_file(path, vertices, workspace.runner, parts)
    if table := keyed_frame(given, what, vertices.count):
        return _keyed(table, vertices, workspace.working(stored=False).store, text)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(given):
        return _from_scipy(given, vertices, what, parts)
    given = value_columns(given, what)
    doubt_first_column(given, vertices, what)
    found, rows = labelled(given), None
    if isinstance(given, Mapping):
        rows, given = rows_given(list(given), vertices, what), list(given.values())
    elif found and not (found.default and len(found.labels) != vertices.count):
        rows = rows_by_label(found, vertices, what)
    array = _as_array(found.values if found else given, workspace.arena, what)
    return _in_memory(array, rows, vertices, what, parts)


def _from_scipy(given: Any, vertices: Vertices, what: str, parts: bool) -> Columns:
    _shaped(given, what, vertices)
    parts |= given.dtype.kind == "c"
    single = given.ndim == 1
    matrix = sparse.canonical(given.tocoo().reshape((vertices.count, 1)) if single else given, parts)
    sparse.refuse_non_finite(matrix, what)
    return sparse_columns(matrix, single, parts)


def _from_long_table(given: Any, vertices: Vertices, text: TextOptions, what: str) -> Columns | None:
    table = given if isinstance(given, str) else keyed_frame(given, what, vertices.count)
    if table is None or (listed := long_values(table, vertices, text)) is None:
        return None
    matrix = sparse.from_entries(listed.row, listed.column, listed.value, (vertices.count, len(listed.names)))
    sparse.refuse_non_finite(matrix, what)
    return replace(sparse_columns(matrix), names=listed.names, by_id=True)


def _in_file(path: str, vertices: Vertices, runner: Runner, parts: bool) -> Columns:
    """A .npy or Zarr array with the graph's rows. Workers check and read their own rows, if they see the file."""
    stored = _shaped(open_stored_array(path), path, vertices)
    parts |= stored.dtype.kind == "c"
    array = RealParts(stored) if parts else stored
    sighting = Sighting.of(path)
    granule = _granule(array)
    runs = list(slices(vertices.count, max(_CHECKED_ROWS, granule) // max(granule, 1) * max(granule, 1)))
    if len(runs) <= 1:
        _checked(array, path)
    else:
        check = partial(_fault_in_file, sighting.path, parts)
        faults = runner.each("check", check, runs, here=not runner.holds_everywhere(sighting.is_at_hand))
        _refuse(path, next(filter(None, faults), None))

    def reader(span: range) -> Source:
        return Source(partial(_fill_from_file, sighting.path, parts, span), granule, sighting.is_at_hand)

    return Columns(_width(array), stored.ndim == 1, reader, partial(fingerprint_in_pieces, path, runner), complex=parts)


def _in_memory(array: Any, rows: Array | None, vertices: Vertices, what: str, parts: bool) -> Columns:
    """An array whose rows are the graph's, or else its `rows`."""
    if rows is None or array.ndim > 2:
        _shaped(array, what, vertices)
    single, parts = array.ndim == 1, parts or array.dtype.kind == "c"
    array = RealParts(array) if parts else array
    array = _checked(array, what) if rows is None else _aligned(array, rows, vertices, what)

    def part(span: range) -> Source:
        if isinstance(array, np.ndarray) and array.ndim == 2:
            return Source(partial(_fill, array[:, span.start : span.stop], range(len(span))))
        return Source(partial(_fill, array, span), _granule(array))

    def hashed() -> str:
        return checksum(
            bytes(parts), *(checksum(np.ascontiguousarray(tile).ravel()).encode() for _, _, tile in _tiles(array))
        )

    return Columns(_width(array), single, part, hashed, by_id=rows is not None, complex=parts)


def _on_raster(given: Any, vertices: Vertices, text: TextOptions, what: str, potentials: bool) -> Array | None:
    """By row, if they come as rasters or as a list of points. Currents at one vertex add up; `potentials` do not."""
    if found := rasters_of(given, vertices, text, what, None if potentials else is_not_zero):
        columns = summed_by_row(found.layers, vertices, potentials)
        return columns[:, 0] if found.single else columns
    if not (points := listed_points(given, vertices, text, "value")):
        return None
    column = vertices.arena.zeros(vertices.count, np.float64)
    np.add.at(column, points.rows, points.values[:, 0])
    return column


def _aligned(array: Any, rows: Array, vertices: Vertices, what: str) -> Array:
    """Row i of `array` moved to `rows[i]`. Unlisted vertices are 0, as in a table."""
    aligned = vertices.arena.zeros((_width(array), vertices.count), np.float64).T
    for span, columns, tile in _tiles(array):
        if not (finite := np.isfinite(tile)).all():
            row, column = np.argwhere(~finite)[0]
            raise InputError(
                f"{what}: the value at vertex {vertices.label(rows[span][row])} is {tile[row, column]}; "
                "values must be finite, not NaN or infinite"
            )
        aligned[rows[span], columns] = tile
    return aligned[:, 0] if array.ndim == 1 else aligned


def _as_array(given: Any, arena: Arena, what: str) -> Any:
    if hasattr(given, "dask"):
        # Computed once, since every block and check would otherwise compute it again.
        given = given.compute_chunk_sizes() if np.isnan(given.size) else given
        check_real(given.dtype, what, True)
        copy = arena.allocate(given.shape[::-1], complex if given.dtype.kind == "c" else np.float64).T
        for index in np.ndindex(given.numblocks):
            where = (slice(sum(sizes[:i]), sum(sizes[: i + 1])) for sizes, i in zip(given.chunks, index, strict=True))
            copy[tuple(where)] = given.blocks[index].compute()
        return copy
    given = unpacked(given, what)
    return given if hasattr(given, "chunks") and hasattr(given, "ndim") else real_array(given, what, True)


def _width(array: Any) -> int:
    return 1 if array.ndim == 1 else array.shape[1]


def _tiles(array: Any, span: range | None = None, among: slice | None = None) -> Iterator[tuple[slice, slice, Array]]:
    """2-D tiles of some columns, following the array's own layout."""
    span = range(_width(array)) if span is None else span
    (first, last, _), chunks = (among or slice(None)).indices(array.shape[0]), getattr(array, "chunks", None)
    if chunks:
        height, width = chunks[0], (*chunks, 1)[1]
    else:
        by_rows = isinstance(array, np.ndarray) and not array.flags.f_contiguous
        height, width = 1, max(16, len(span) * by_rows)
    height *= max(1, _TILE // (height * min(width, _width(array) or 1)))
    for left in range(span.start - span.start % width if chunks else span.start, span.stop, width):
        columns = slice(max(left, span.start), min(left + width, span.stop))
        for top in range(first - first % height if chunks else first, last, height):
            rows = slice(max(top, first), min(top + height, last))
            with readable("the right-hand side", "an array"):
                tile = array[rows][:, None] if array.ndim == 1 else array[rows, columns]
            yield rows, columns, tile


def _shaped(array: Any, name: str, vertices: Vertices) -> Any:
    check_real(array.dtype, name, True)
    if array.ndim not in (1, 2) or array.shape[0] != vertices.count:
        hint = "; it may need transposing" if array.ndim == 2 and array.shape[1] == vertices.count else ""
        raise InputError(
            f"{name} has the shape {array.shape}, but the graph has {vertices.count} vertices, "
            f"so it should be ({vertices.count},) or ({vertices.count}, k){hint}"
        )
    return array


def _checked(array: Any, name: str) -> Any:
    _refuse(name, _first_fault(array, slice(None)))
    return array


def _refuse(name: str, fault: str | None) -> None:
    if fault:
        raise InputError(f"{name}: {fault}; values must be finite, not NaN or infinite")


def _first_fault(array: Any, among: slice) -> str | None:
    """Where some rows have a value that is not finite, and which."""
    for rows, columns, tile in _tiles(array, among=among):
        with np.errstate(all="ignore"):
            # A sum is the fastest look at every value.
            doubtful = not np.isfinite(np.einsum("ij->", tile))
        if doubtful and not (finite := np.isfinite(tile)).all():
            row, column = np.argwhere(~finite)[0]
            return f"row {rows.start + row}, column {columns.start + column} is {tile[row, column]}"
    return None


def _fault_in_file(path: str, parts: bool, among: slice) -> str | None:
    array = open_stored_array(path)
    return _first_fault(RealParts(array) if parts else array, among)


def _granule(array: Any) -> int:
    """A chunk is decoded whole."""
    return (getattr(array, "chunks", None) or (0,))[0]


def _fill(array: Any, span: range, among: slice, block: Array) -> None:
    for rows, columns, tile in _tiles(array, span, among):
        top, left = rows.start - among.start, columns.start - span.start
        block[top : top + tile.shape[0], left : left + tile.shape[1]] = tile


def _fill_from_file(path: str, parts: bool, span: range, rows: slice, block: Array) -> None:
    array = open_stored_array(path)
    _fill(RealParts(array) if parts else array, span, rows, block)


def _keyed(path: str | FrameTable, vertices: Vertices, store: Store, text: TextOptions) -> Columns:
    listed, batches = keyed_values(path, vertices, text), []
    for rows, values in listed.batches:
        batches.append(store.save_temporary(store.arena.adopt({"row": rows, "value": values})))
    if not batches:
        raise InputError(f"{getattr(path, 'name', path)} lists no vertex")

    def hashed() -> str:
        return checksum(
            repr(listed.names).encode(),
            *(array.ravel() for batch in batches for array in batch.load().values()),
        )

    def reader(span: range) -> Source:
        return Source.portable(partial(_fill_keyed, batches, span), _KEYED_GRANULE)

    def as_matrix() -> Any:
        rows, values = (np.concatenate([batch.read(name) for batch in batches]) for name in ("row", "value"))
        line, column = np.nonzero(values)
        return sparse.from_entries(rows[line], column, values[line, column], (vertices.count, listed.columns))

    is_short = listed.columns * sum(batch.length("row") for batch in batches) <= _FEW_VALUES
    columns = Columns(listed.columns, False, reader, hashed, listed.names, by_id=True)
    return replace(columns, sparse=as_matrix) if is_short else columns


def _fill_keyed(batches: list[ArraySet], span: range, rows: slice, block: Array) -> None:
    block[:] = 0
    for batch in batches:
        row = batch.read("row")
        if len(mine := np.flatnonzero((row >= rows.start) & (row < rows.stop))):
            block[row[mine] - rows.start] = batch.read("value")[mine, span.start : span.stop]
