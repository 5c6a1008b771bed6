"""The fields of a text file, chunk by chunk, as integers, numbers or names."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.vertices import arrow_strings
from ...runtime.arena import Arena
from ...stages.support.arrays import Array
from ...stages.text import tokens
from ..edges import NotIntegers
from .chunks import TextFile
from .formulas import unguarded

# Tables that translate bytes. `_TO_POINT` turns a decimal comma into a point, and Fortran's exponent d into e.
_AS_IS = np.arange(256, dtype=np.uint8)
_TO_POINT = np.frombuffer(bytes.maketrans(b",dD", b".ee"), np.uint8).copy()


class Scanner:
    """Cuts a file into rows. `decimal` is the decimal mark, once it is known."""

    def __init__(self, file: TextFile, arena: Arena, delimiter: str = " ", decimal: str | None = None) -> None:
        self.file = file
        self.arena = arena
        self.delimiter = delimiter
        self.decimal = decimal

    def rows(self, first: int, comments: str, remarks: bool = True, blank_rows: bool = False) -> Iterator["Rows"]:
        """The rows from line `first` on, without the lines that begin with one of the characters in `comments`.

        `tokens.cut` explains `remarks` and `blank_rows`. The next chunk is read and cut on another thread while the
        caller works on this one.
        """
        chunks = self._cut(first, comments, remarks, blank_rows)
        with ThreadPoolExecutor(1) as pool:
            coming = pool.submit(next, chunks, None)
            while (rows := coming.result()) is not None:
                coming = pool.submit(next, chunks, None)
                yield rows

    def _cut(self, first: int, comments: str, remarks: bool, blank_rows: bool) -> Iterator["Rows"]:
        """Yield the rows of each chunk that has any, and advance the file's line count. The arguments are `rows`'s."""
        comment = np.isin(_AS_IS, list(comments.encode()))
        for text in self.file.chunks(self.arena):
            text = self._from_line(text, first)
            fields = self._blank_fields(len(text) + 2)
            count, lines, closed = tokens.cut(text, ord(self.delimiter), comment, remarks, blank_rows, fields)
            if not closed:
                raise InputError(f"{self.file.path}, line {self.file.line + lines}: a quote is not closed on its line")
            if count:
                start = fields.start[: count + 1]
                yield Rows(self, text, fields, start[:-1], np.diff(start), fields.line[:count], self.file.line)
            self.file.line += lines

    def _blank_fields(self, room: int) -> tokens.Fields:
        return tokens.Fields(
            begin=self.arena.allocate(room, np.uint32),
            end=self.arena.allocate(room, np.uint32),
            start=self.arena.allocate(room, np.uint32),
            line=self.arena.allocate(room, np.uint32),
        )

    def _from_line(self, text: Array, first: int) -> Array:
        """A chunk without its lines before line `first`. Those are titles, and may hold anything, even a lone quote."""
        if self.file.line >= first:
            return text
        lines = text.tobytes().splitlines(keepends=True)[: first - self.file.line]
        self.file.line += len(lines)
        return text[sum(map(len, lines)) :]


class Rows:
    """The rows of one chunk of text, whose columns can be read as integers, numbers or names.

    Row i has `count[i]` of the `fields`, from field `start[i]` on, and is line `base + line[i]` of the file. A method
    that takes a `column` needs every row to have it, which `expect` checks.
    """

    def __init__(
        self,
        scanner: Scanner,
        text: Array,
        fields: tokens.Fields,
        start: Array,
        count: Array,
        line: Array,
        base: int,
    ) -> None:
        self.scanner = scanner
        self.text = text
        self.fields = fields
        self.start = start
        self.count = count
        self.line = line
        self.base = base

    def __len__(self) -> int:
        return len(self.start)

    def pick(self, rows: Array, start: Array | None = None) -> "Rows":
        """The rows with the indices `rows`. If `start` is given, each begins at that field instead of its own first."""
        start = self.start[rows] if start is None else start.astype(np.uint32)
        return Rows(self.scanner, self.text, self.fields, start, self.count[rows], self.line[rows], self.base)

    def place(self, row: int) -> str:
        return f"{self.scanner.file.path}, line {self.base + int(self.line[row])}"

    def field(self, row: int, column: int) -> str:
        """The text of one field, cut short if it is long."""
        at = self.start[row] + column
        return self.text[self.fields.begin[at] : self.fields.end[at]][:200].tobytes().decode(errors="replace")

    def is_quoted(self, row: int, column: int) -> bool:
        begin = self.fields.begin[self.start[row] + column]
        return bool(begin and self.text[begin - 1] == ord('"'))

    def after_empty_columns(self, count: int) -> "Rows":
        """The same rows without their first `count` fields, which must be empty."""
        for column in range(count):
            at = self.start + np.minimum(column, self.count - 1)
            filled = self.fields.end[at] > self.fields.begin[at]
            if filled.any():
                row = int(filled.argmax())
                raise InputError(
                    f"{self.place(row)}: field {column + 1} is {self.field(row, column)!r:.60}, "
                    "but it is empty on the other lines"
                )
        return Rows(self.scanner, self.text, self.fields, self.start + count, self.count - count, self.line, self.base)

    def expect(self, least: int, most: int, reason: str = "") -> None:
        """Refuse the first row with fewer than `least` or more than `most` fields. The message gives the `reason`."""
        if len(self) and (self.count.min() < least or self.count.max() > most):
            row = int(np.argmax((self.count < least) | (self.count > most)))
            found = int(self.count[row])
            wanted = least if found < least else most
            shown = self.scanner.delimiter.join(self.field(row, column) for column in range(min(found, 6)))
            raise InputError(f"{self.place(row)}: expected {wanted} fields{reason}, but found {found}: {shown!r:.80}")

    def integers(self, column: int, or_names: bool = False) -> Array:
        """A column of ids, as int64. A field that is not an integer is an error.

        With `or_names`, such a field raises `NotIntegers` instead, and so does one with leading zeros, such as 007.
        """
        values = self.scanner.arena.allocate(len(self), np.int64)
        row = tokens.parse_integers(self.text, self.fields, self.start + column, True, not or_names, values)
        if row < 0:
            return values
        if or_names:
            raise NotIntegers
        raise InputError(f"{self.place(row)}: {self.field(row, column)!r:.60} is not the integer id of a vertex")

    def names(self, column: int) -> Any:
        """A column of names, as Arrow strings."""
        import pyarrow.compute as pc

        names = pc.utf8_trim_whitespace(self._strings(column, _AS_IS))
        row = pc.index(names, "").as_py()
        if row >= 0:
            raise InputError(f"{self.place(row)}: field {column + 1} is empty, but should name a vertex")
        return unguarded(names)

    def numbers(self, column: int, hint: str = "") -> Array:
        """A column as float64. If a field is no number, the error ends with the `hint`."""
        whole = self.scanner.arena.allocate(len(self), np.int64)
        if tokens.parse_integers(self.text, self.fields, self.start + column, False, True, whole) < 0:
            return whole.astype(np.float64)
        import pyarrow as pa

        self._settle_decimal(column)
        strings = self._strings(column, _TO_POINT)
        try:
            return strings.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
        return self._numbers_one_by_one(strings, column, hint)

    def _numbers_one_by_one(self, strings: Any, column: int, hint: str) -> Array:
        """Parse what Arrow could not, such as a Unicode minus sign, or else name the field that is no number."""
        values = np.empty(len(self))
        for row, string in enumerate(strings.to_pylist()):
            try:
                # Python would take 1_000 for a number.
                values[row] = float(string.replace("\u2212", "-").replace("_", "?"))
            except ValueError:
                raise InputError(f"{self.place(row)}: {self.field(row, column)!r:.60} is not a number{hint}") from None
        return values

    def _strings(self, column: int, translation: Array) -> Any:
        """A column as Arrow strings, with each byte replaced by its entry in `translation`."""
        index = self.start + column
        size = int((self.fields.end[index] - self.fields.begin[index]).sum())
        data = self.scanner.arena.allocate(size, np.uint8)
        offset = self.scanner.arena.allocate(len(self) + 1, np.int64)
        tokens.gather(self.text, self.fields, index, translation, data, offset)
        return arrow_strings(data, offset)

    def _settle_decimal(self, column: int) -> None:
        """Set the scanner's decimal mark from a column, and refuse a column that uses the other mark.

        It is also an error if all numbers with an unusual mark look like 1,234, which may be about one or about a
        thousand.
        """
        scanner = self.scanner
        if scanner.decimal != "," and scanner.delimiter != ";" and not (self.text == ord(",")).any():
            scanner.decimal = "."
            return
        import pyarrow.compute as pc

        strings = self._strings(column, _AS_IS)
        usual_mark = "," if scanner.delimiter == ";" else "."
        for mark in ".,":
            marked = pc.match_substring(strings, mark)
            if not marked.true_count or scanner.decimal == mark:
                continue
            row = pc.index(marked, True).as_py()
            fault = f"{self.place(row)}: {self.field(row, column)!r:.60}"
            if scanner.decimal:
                raise InputError(
                    f"{fault} has a '{mark}', but the decimal mark here is '{scanner.decimal}'; "
                    "remove any thousands separators"
                )
            grouped = pc.match_substring_regex(strings, rf"^[-+]?[1-9]\d?\d?(\{mark}\d\d\d)+$").true_count
            if grouped == marked.true_count and mark != usual_mark:
                raise InputError(
                    f"{fault} is ambiguous: set decimal: '{mark}' if that is the decimal mark, "
                    "or else remove the thousands separators"
                )
            scanner.decimal = mark
