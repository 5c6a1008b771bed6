"""A folder of part files as one table, as Spark, Dask and Arrow write them."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from ...doubts import Doubt
from ...errors import InputError
from ...options import TextOptions
from ...stages.support.arrays import Array
from ..edges import Piece
from ..paths import files_in, inside
from ..recognition import Format, recognise, wrong_format
from ..text.chunks import TextFile
from . import delta
from .columnar import UNNAMED_INDEX, ArrayRows, ParquetTable
from .delimited import TextTable, is_number

# Hive's name for the folder of the rows without a value.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Tables that keep their old files too, by the names of their logs.
_VERSIONED = {r"\.hoodie/.*": "a Hudi table", r"metadata/.*\.metadata\.json": "an Iceberg table"}
_MOST_WARNINGS = 3
# This many bytes of a text part are read to count its first lines.
_PEEK_BYTES = 1 << 14


class Part(NamedTuple):
    """One part file. `values` has the columns that its path holds in folder names such as weight=5."""

    path: str
    values: dict[str, str | None]


class Listing(NamedTuple):
    """The parts of a table, and whether the folder has others that are no longer part of it."""

    parts: list[Part]
    has_replaced_files: bool


def list_parts(folder: str) -> Listing:
    """The parts in a folder, in the order of the numbers in their names. Empty files and markers are left out."""
    sizes = files_in(folder)
    for pattern, kind in _VERSIONED.items():
        if any(re.fullmatch(pattern, name) for name in sizes):
            raise InputError(f"{folder} is {kind}, which schurwalk does not read. Save the table as plain Parquet.")
    files = {name: _values_in_path(name) for name, size in sizes.items() if size and not _is_mark(name)}
    live = files
    if any(name.startswith(f"{delta.LOG}/") for name in sizes):
        live = delta.live_files(folder, list(sizes))
    elif any(f"/{delta.LOG}/" in name for name in sizes):
        raise InputError(f"{folder} holds a Delta table in one of its folders; give that folder itself")
    parts = [Part(inside(folder, name), live[name]) for name in sorted(live, key=_by_numbers)]
    return Listing(parts, len(live) < len(files))


def _is_mark(name: str) -> bool:
    """Whether a file is a marker such as _SUCCESS or a checksum, or lies in a folder of those.

    Their names begin with _ or a dot. But a folder such as _w=5 holds a column, and is not a marker.
    """
    return any(word.startswith(".") or (word.startswith("_") and "=" not in word) for word in name.split("/"))


def _by_numbers(name: str) -> list[Any]:
    """A key that sorts part-2 before part-10."""
    # The runs of digits are at the odd places.
    words = re.split(r"(\d+)", name)
    return [int(word) if at % 2 else word for at, word in enumerate(words)]


def _values_in_path(name: str) -> dict[str, str | None]:
    """The title and the value of each folder such as weight=5 in a part's name."""
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return {unquote(title): None if value == _NO_VALUE else unquote(value) for title, value in pairs}


class PartsTable:
    """A folder of part files as one table, with the attributes of a `TextTable`.

    The first part that has rows defines the columns. `open_text` opens a part that is text.

    A column in folder names, such as year=2020, usually only groups the rows. So it becomes a column of the table only
    if `wanted(title, holds_numbers)` is true. `left_out` lists the titles of the others that hold numbers.
    """

    def __init__(
        self,
        folder: str,
        options: TextOptions,
        open_text: Callable[[str, TextOptions], TextTable],
        wanted: Callable[[str, bool], bool],
    ) -> None:
        self.name = folder
        self._options = options
        self._open_text = open_text
        self._parts = list_parts(folder).parts
        self._is_parquet = bool(self._parts) and recognise(self._parts[0].path, options.encoding) is Format.PARQUET
        first = self._first_table()
        self._first = first
        self.piece = Piece(0, 1)
        self.pieces = len(self._parts)
        self.vertices = first.vertices if isinstance(first, ParquetTable) else None
        self.index = first.index
        self.skipped = first.skipped
        self.notes = first.notes
        self.warnings: list[Doubt] = []
        self.header = first.header
        self.numeric = first.numeric
        self.width = first.width

        numeric = self._columns_in_folder_names()
        added = [title for title in numeric if wanted(title, numeric[title])]
        self.left_out = [title for title in numeric if numeric[title] and title not in added]
        own = first.header or [f"column {number}" for number in range(1, first.width + 1)]
        self._from_folders = dict(enumerate(added, len(own)))
        if added:
            self.header = own + added
            # A header may name more columns than the rows have.
            unfilled = [False] * (len(own) - first.width)
            self.numeric = first.numeric + unfilled + [numeric[title] for title in added]
            self.width = len(self.header)

    def sample(self, column: int) -> list[Any]:
        """Some of a column's values: the first ones of the first part, or the one in each part's folder names."""
        if column in self._from_folders:
            return [part.values.get(self._from_folders[column]) for part in self._parts]
        return self._first.sample(column)

    def rows(self, columns: list[int], names: bool) -> Iterator["PartRows"]:
        """The rows of the parts in `piece`."""
        # Some column must be read, to know how many rows a part has.
        in_files = [column for column in columns if column not in self._from_folders] or [0]
        in_folders = [column for column in columns if column not in in_files]
        for part in self._parts[self.piece.within(len(self._parts))]:
            if not self._has_lines(part.path, 1):
                continue
            table = self._like_first(part.path)
            there = {column: self._column_in(table, column) for column in in_files}
            for rows in table.rows(list(there.values()), names):
                repeated = {column: self._repeated(part, column, len(rows)) for column in in_folders}
                yield PartRows(rows, there, ArrayRows(part.path, self.header or [], repeated, 0))
            self.warnings += table.warnings[: _MOST_WARNINGS - len(self.warnings)]

    def _columns_in_folder_names(self) -> dict[str, bool]:
        """The titles in folder names that the files do not have, and for each whether its values are numbers."""
        titles = dict.fromkeys(title for part in self._parts for title in part.values)
        own = self._first.header or []
        return {title: self._holds_numbers(title) for title in titles if title not in own}

    def _holds_numbers(self, title: str) -> bool:
        values = (part.values.get(title) for part in self._parts)
        return all(is_number(value) for value in values if value is not None)

    def _repeated(self, part: Part, column: int, count: int) -> Any:
        """The value that a part's folder names give to a column, `count` times, as an Arrow array."""
        import pyarrow as pa

        title = self._from_folders[column]
        value = part.values.get(title)
        if value is None:
            raise InputError(f"{part.path}: the names of its folders give no value for {title}")
        if re.fullmatch(r"-?(0|[1-9]\d{0,17})", value):
            return pa.repeat(int(value), count)
        return pa.repeat(value, count)

    def _has_lines(self, path: str, least: int) -> bool:
        """Check a part's format, and say whether it has `least` lines that are not blank. Parquet always passes."""
        self._check_format(path)
        if self._is_parquet:
            return True
        lines, _ = TextFile(path, self._options.encoding).head(_PEEK_BYTES)
        return sum(bool(line.strip()) for line in lines) >= least

    def _check_format(self, path: str) -> None:
        found = recognise(path, self._options.encoding)
        if found not in (Format.PARQUET, Format.TEXT):
            raise wrong_format(path, found, "a part of a table, in text or Parquet,")
        if (found is Format.PARQUET) != self._is_parquet:
            raise InputError(f"{path} is not of the same format as {self._parts[0].path}")

    def _first_table(self) -> TextTable | ParquetTable:
        """The part that says what the columns are."""
        # One line alone may be a header, and then says nothing of the columns' types.
        path = self._first_with_lines(2) or self._first_with_lines(1)
        if path is None:
            raise InputError(f"{self.name} is a folder, but neither Zarr nor one of part files")
        if self._is_parquet:
            return ParquetTable(path)
        table = self._open_text(path, self._options)
        very_first = self._parts[0].path
        if table.header is None and path != very_first and self._has_lines(very_first, 1):
            table.header = self._open_text(very_first, self._options).header
        return table

    def _first_with_lines(self, least: int) -> str | None:
        return next((part.path for part in self._parts if self._has_lines(part.path, least)), None)

    def _like_first(self, path: str) -> TextTable | ParquetTable:
        """Open a part, which must have the columns of the first."""
        first = self._first
        if isinstance(first, ParquetTable):
            parquet = ParquetTable(path)
            if _titles(parquet) != _titles(first):
                raise InputError(f"{path} has the columns {', '.join(parquet.header)}, but {first.name} has others")
            return parquet
        stated = self._options.model_copy(update={"delimiter": first.scanner.delimiter, "header": bool(first.header)})
        table = self._open_text(path, stated)
        if table.header != first.header:
            if table.header and table.usual(table.header):
                raise InputError(f"{path} has the header {', '.join(table.header)}, but {first.name} has another")
            # Only the first part may have the header.
            table = self._open_text(path, stated.model_copy(update={"header": False}))
        table.header = first.header
        table.width = first.width
        table.numeric = first.numeric
        table.skipped = first.skipped
        return table

    def _column_in(self, table: TextTable | ParquetTable, column: int) -> int:
        """Where a part has one of the columns of the first. In Parquet, their order may differ."""
        if isinstance(table, TextTable) or table.header == self._first.header:
            return column
        title = (self.header or [])[column]
        if title not in table.header:
            raise InputError(f"{table.name} lacks the column {title}, which {self._first.name} has")
        return table.header.index(title)


def _titles(table: ParquetTable) -> set[str]:
    return {title for title in table.header if not UNNAMED_INDEX.fullmatch(title)}


class PartRows:
    """A batch of one part's rows, whose columns are numbered as in the whole table.

    `there` maps a column of the table to its column in `rows`. Any other column is read from `from_folders`.
    """

    def __init__(self, rows: Any, there: dict[int, int], from_folders: ArrayRows) -> None:
        self._rows = rows
        self._there = there
        self._from_folders = from_folders
        self.place = rows.place

    def __len__(self) -> int:
        return len(self._rows)

    def integers(self, column: int, or_names: bool = False) -> Array:
        rows, column = self._find(column)
        return rows.integers(column, or_names)

    def holds_floats(self, column: int) -> bool:
        rows, column = self._find(column)
        return rows.holds_floats(column)

    def names(self, column: int) -> Any:
        rows, column = self._find(column)
        return rows.names(column)

    def numbers(self, column: int, hint: str = "") -> Array:
        rows, column = self._find(column)
        return rows.numbers(column, hint)

    def _find(self, column: int) -> tuple[Any, int]:
        if column in self._there:
            return self._rows, self._there[column]
        return self._from_folders, column
