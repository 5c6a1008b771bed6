"""Parquet files and Zarr groups, read as tables with the interface of delimited text."""

import contextlib
import json
import os
import re
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from ...doubts import Doubt
from ...errors import InputError
from ...runtime.slicing import slices
from ...stages.support.arrays import Array
from ...store.folders import is_url
from .. import edges
from ..edges import BATCH, NotIntegers, Piece
from ..packed import unpacked
from ..paths import files_in, inside, is_file, is_folder, opened
from .delimited import SAMPLE

# The names that pandas and Dask give to an index that has none.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@contextlib.contextmanager
def readable(path: str, kind: str) -> Iterator[None]:
    """Turn any error into an `InputError` that says that `path` cannot be read as this `kind` of input.

    Libraries report a damaged file in many ways.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {kind}: {str(error) or type(error).__name__}") from None


def _most_pieces(rows: int) -> int:
    """The most pieces in which a table with this many rows is worth reading. A row counts as 8 bytes of text."""
    return 8 * rows // edges.PIECE_BYTES


def holds_numbers(kind: Any) -> bool:
    """Whether an Arrow type is one of numbers, or of categories that are numbers."""
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


class ArrayRows:
    """A batch of Arrow columns, by their numbers in the `header`. It begins at row `first` of the table `name`."""

    def __init__(self, name: str, header: list[str], columns: dict[int, Any], first: int) -> None:
        self.name = name
        self.header = header
        self.columns = columns
        self.first = first
        for column, values in columns.items():
            if values.null_count:
                row = int(values.is_null().to_numpy(zero_copy_only=False).argmax())
                raise InputError(f"{self.place(row)}: {header[column]} has no value")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.first + row}"

    def integers(self, column: int, or_names: bool = False) -> Array:
        """A column of ids, as int64. With `or_names`, a column that may hold names raises `NotIntegers`."""
        import pyarrow as pa

        values = self.columns[column]
        if pa.types.is_floating(values.type):
            array = values.to_numpy()
            bad = ~(np.abs(array) < 2.0**63) | (array != np.floor(array))
            if bad.any():
                row = int(bad.argmax())
                raise InputError(f"{self.place(row)}: {array[row]} is not the integer id of a vertex")
            return array.astype(np.int64)
        if or_names and not pa.types.is_integer(values.type):
            raise NotIntegers
        try:
            return values.cast(pa.int64()).to_numpy()
        except pa.ArrowException as error:
            if or_names:
                raise NotIntegers from None
            raise InputError(f"{self.name}: {error}") from None

    def holds_floats(self, column: int) -> bool:
        import pyarrow as pa

        return pa.types.is_floating(self.columns[column].type)

    def names(self, column: int) -> Any:
        import pyarrow as pa

        with readable(self.name, "a table of ids"):
            return self.columns[column].cast(pa.large_string())

    def numbers(self, column: int, hint: str = "") -> Array:
        import pyarrow as pa

        with readable(f"{self.name}: the column {self.header[column]}", f"numbers{hint}"):
            return self.columns[column].cast(pa.float64(), safe=False).to_numpy()


class ArrayTable:
    """A table of typed columns, with the attributes of a `TextTable`. A subclass supplies `_batches`.

    `numeric` maps each column's title to whether it holds numbers. `index` lists the columns that label the rows, which
    count as data only if their names say so. `vertices` is the count of vertices that the table declares, if any. The
    table can be cut into at most `pieces` pieces, and `rows` reads the one that `piece` is set to.
    """

    def __init__(self, path: str, numeric: dict[str, bool]) -> None:
        self.name = path
        self.header = list(numeric)
        self.numeric = list(numeric.values())
        self.width = len(numeric)
        self.vertices: Any = None
        self.piece = Piece(0, 1)
        self.pieces = 1
        self.index: list[int] = []
        self.skipped = 0
        self.notes: list[str] = []
        self.warnings: list[Doubt] = []

    def sample(self, column: int) -> list[Any]:
        """Some of a column's first values, without the missing ones."""
        with contextlib.closing(self._batches([self.header[column]])) as batches:
            first = next(batches, None)
        if not first:
            return []
        return [value for value in first[0][:SAMPLE].to_pylist() if value is not None]

    def rows(self, columns: list[int], names: bool) -> Iterator[ArrayRows]:
        """These `columns` in batches. Only text needs to know whether the ids are `names`."""
        first = 0
        for arrays in self._batches([self.header[column] for column in columns]):
            rows = ArrayRows(self.name, self.header, dict(zip(columns, arrays, strict=True)), first)
            first += len(rows)
            if len(rows):
                yield rows

    def _batches(self, names: list[str]) -> Generator[list[Any], None, None]:
        """For each batch of rows, an Arrow array of each of the columns with these names."""
        raise NotImplementedError


class ParquetTable(ArrayTable):
    """A Parquet file. The index of a frame that pandas saved there is among its columns."""

    def __init__(self, path: str) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        with readable(path, "Parquet"):
            self._file = pyarrow.parquet.ParquetFile(
                opened(path) if is_url(path) else path,
                buffer_size=1 << 20,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            schema = self._file.schema_arrow
            metadata = schema.metadata or {}
            stated = json.loads(metadata.get(b"pandas", "{}")).get("index_columns", [])
            self._ranges = self._stated_ranges(stated, schema.names)
            range_fields = [pa.field(name, pa.int64()) for name in self._ranges]
            fields = [*schema, *range_fields]
            # An index without a name goes last, where it moves no column's number.
            fields.sort(key=lambda field: bool(UNNAMED_INDEX.fullmatch(field.name)))
            super().__init__(path, {field.name: holds_numbers(field.type) for field in fields})
            self.pieces = min(self._file.num_row_groups, _most_pieces(self._file.metadata.num_rows))
            declared = metadata.get(b"vertices")
            self.vertices = declared and int(declared)
            self.index = [
                column
                for column, name in enumerate(self.header)
                if name in stated or name in self._ranges or UNNAMED_INDEX.fullmatch(name)
            ]

    def _stated_ranges(self, stated: list[Any], taken: list[str]) -> dict[str, range]:
        """The range indexes that pandas keeps only in the file's metadata, by their titles.

        `stated` is pandas's list of index columns. An unnamed range that merely numbers the rows from 0 is left out,
        and so is a range whose title is among the `taken` names of the stored columns.
        """
        ranges = {}
        for index in stated:
            if isinstance(index, dict) and index.get("kind") == "range":
                labels = range(index["start"], index["stop"], index["step"])
                name = index["name"]
                counts_rows = labels == range(len(labels)) and name is None
                if len(labels) == self._file.metadata.num_rows and not counts_rows and str(name) not in taken:
                    ranges["__index_level_0__" if name is None else str(name)] = labels
        return ranges

    def _batches(self, names: list[str]) -> Generator[list[Any], None, None]:
        import pyarrow as pa

        stored = [name for name in names if name not in self._ranges]
        span = self.piece.within(self._file.num_row_groups)
        groups = list(range(span.start, span.stop))
        seen = sum(self._file.metadata.row_group(group).num_rows for group in range(span.start))
        # A batch of many columns has no more values than one of three.
        batch_rows = max(1, 3 * BATCH // max(len(names), 3))
        with readable(self.name, "Parquet"):
            for batch in self._file.iter_batches(batch_rows, row_groups=groups, columns=stored, use_threads=False):
                rows = np.arange(seen, seen + batch.num_rows)
                labels = {name: pa.array(index.start + index.step * rows) for name, index in self._ranges.items()}
                yield [labels[name] if name in labels else batch.column(name) for name in names]
                seen += batch.num_rows


def _dimensions(array: Any) -> list[str]:
    """The names of a Zarr array's dimensions, as format 3 keeps them, or as xarray does in format 2."""
    return list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ())


def coordinate_of(path: str) -> Array | None:
    """The labels of a Zarr array's rows. xarray keeps them beside it, under the name of its first dimension."""
    if not is_folder(path):
        return None
    import zarr

    with readable(path, "a Zarr array"):
        array = zarr.open_array(path, mode="r")
        names = _dimensions(array)
        if not (names and names[0]):
            return None
        parent = path.rstrip("/").rpartition("/")[0] if is_url(path) else os.path.dirname(os.path.abspath(path))
        beside = inside(parent, names[0])
        if not any(is_file(inside(beside, metadata)) for metadata in ("zarr.json", ".zarray")):
            return None
        labels = zarr.open_array(beside, mode="r")
        if _dimensions(labels) != names[:1] or labels.shape != array.shape[:1]:
            return None
        return np.asarray(labels[:])


def _to_arrow(values: Array) -> Any:
    """A vector as an Arrow array, which takes numbers only in the machine's byte order."""
    import pyarrow as pa

    if values.dtype.kind in "biuf":
        return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
    return pa.array(values.tolist())


class ZarrTable(ArrayTable):
    """A Zarr group, whose arrays of one dimension are the columns, in the order of their names."""

    def __init__(self, path: str) -> None:
        import zarr

        with readable(path, "a Zarr group of source, target and weight"):
            group = zarr.open_group(path, mode="r")
            self._arrays = {name: array for name, array in sorted(group.arrays()) if array.ndim == 1}
            super().__init__(path, {name: array.dtype.kind in "biuf" for name, array in self._arrays.items()})
            self.vertices = group.attrs.get("vertices")
            pieces = [min(array.nchunks, _most_pieces(array.shape[0])) for array in self._arrays.values()]
            self.pieces = min(pieces, default=1)
            # xarray's index is the array that is named after its own dimension.
            self.index = [
                column for column, name in enumerate(self.header) if _dimensions(self._arrays[name]) == [name]
            ]

    def _batches(self, names: list[str]) -> Generator[list[Any], None, None]:
        arrays = [self._arrays[name] for name in names]
        if len({array.shape for array in arrays}) > 1:
            lengths = ", ".join(f"{name} has {self._arrays[name].shape[0]:,}" for name in names)
            raise InputError(f"{self.name}: the arrays differ in length: {lengths}")
        for name, array in zip(names, arrays, strict=True):
            self._check_chunks(name, array)
        arrays = [unpacked(array, f"{self.name}: {name}") for name, array in zip(names, arrays, strict=True)]
        # Whole chunks, so that none is decoded twice.
        chunk = max(array.chunks[0] for array in arrays)
        spans = list(slices(arrays[0].shape[0], chunk * max(1, BATCH // chunk)))
        for span in spans[self.piece.within(len(spans))]:
            with readable(self.name, "Zarr"):
                read = [np.asarray(array[span]) for array in arrays]
                read = [_to_arrow(values) for values in read]
            for part in slices(len(read[0]), BATCH):
                yield [values[part] for values in read]

    def _check_chunks(self, name: str, array: Any) -> None:
        """Warn if some of an array's chunks are missing, and refuse a huge array that has almost none."""
        rows_a_file = (array.shards or array.chunks)[0]
        expected = -(-array.shape[0] // rows_a_file)
        files = (path.rpartition("/")[2] for path in files_in(inside(self.name, name)))
        stored = sum(not file.startswith((".", "zarr.json")) for file in files)
        fault = f"{self.name}: {name} has {stored} of its {expected} chunks"
        if array.shape[0] > 10**9 and 1000 * stored <= expected:
            raise InputError(f"{fault}, yet claims {array.shape[0]:,} entries")
        if stored < expected:
            self.warnings.append(Doubt("chunks", f"{fault}. Zarr reads the missing ones as {array.fill_value}."))
