"""Delimited text: finding its delimiter, its header and where its data begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..doubts import Doubt
from ..errors import InputError
from ..options import TextOptions
from ..runtime.arena import Arena
from ..stages.text.tokens import ERROR_VALUES
from .edges import Piece
from .fields import Rows, Scanner
from .text import TextFile

_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
# So many rows show what a column holds.
SAMPLE = 200
_TITLE_LINES = 12
Numbered = list[tuple[int, list[str]]]


def is_number(field: str) -> bool:
    return len(field) < 400 and _NUMBER.fullmatch(field) is not None


def share_of_numbers(values: list[Any]) -> float:
    """The share of some values that are numbers, or text that reads as one."""
    return sum(is_number(str(value).strip()) for value in values) / max(len(values), 1)


def heading(field: str) -> str:
    """A column's name, without case or punctuation."""
    return re.sub(r"[\W_]", "", field.casefold())


def is_untitled_index(title: str) -> bool:
    """Whether a column has the title that pandas, Dask or R give to a frame's row numbers when they save it."""
    return bool(re.fullmatch(r"|unnamed0|indexlevel\d+|nulldaskindex", heading(title)))


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:100_000].strip() if delimiter == " " else line[:100_000]
    if delimiter == "\n" or '"' not in line:
        fields = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ") if delimiter == " " else line
        fields = next(csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    if "#" in line and '"#' not in line and all(map(is_number, fields[:1])):
        fields = fields[: next((i for i, field in enumerate(fields) if field.startswith("#")), None)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _empty_columns(sample: Numbered) -> int:
    """How many of the first columns are empty, as when a sheet begins in column B. A title has one field only."""
    rows = [fields for _, fields in sample if len(fields) > 1]
    return min((next(column for column, field in enumerate(fields) if field) for fields in rows), default=0)


def _is_header_with_blanks(first: str, lines: list[str], usual: Callable[[list[str]], bool]) -> bool:
    """Whether the `first` line is a header such as "# vertex x", which all `lines` follow with a number at the end.

    Our own .txt files begin so. Their quoted names may hold any other delimiter.
    """
    outside_quotes = re.sub(r'"[^"]*"', "", "".join(lines))
    if not first.startswith("# ") or re.search(r"[\t;,|]", outside_quotes):
        return False
    titles = _split(first.removeprefix("# "), " ")
    rows = [_split(line, " ") for line in lines]
    fitting = all(len(fields) == len(titles) and is_number(fields[-1]) for fields in rows)
    return len(titles) > 1 and usual(titles) and fitting


class TextTable:
    """`header` is the columns' names, if any. `numeric[c]` says whether column c holds numbers.

    `usual` recognises a header by its names. A table has at least `least` columns, after so many lines of `titles`.
    Blanks separate fields only with `spaces`. Columns count from the first after those that are `skipped` as empty.
    If the names that the table may hold are known, the caller sets `is_name` to a test for them. `guessed_titles` are
    the lines that were passed over only because they lack numbers. One of them may be a row with an empty cell.
    """

    def __init__(
        self,
        path: str,
        options: TextOptions,
        arena: Arena,
        least: int,
        usual: Callable[[list[str]], bool],
        spaces: bool = True,
        titles: int = 0,
        piece: Piece | None = None,
    ) -> None:
        self.name, self.file = path, TextFile(path, options.encoding, piece)
        self.notes: list[str] = []
        self.warnings: list[Doubt] = []
        self.index: list[int] = []
        self.usual = usual
        self.is_name: Callable[[str], bool] | None = None
        size = 1 << 18
        while True:
            self.head, self.whole = self.file.head(size)
            lines = [(n, line) for n, line in enumerate(self.head, 1) if line.strip(" \t,;\x1a") and not line.isspace()]
            lines = [(n, line) for n, line in lines if n > titles]
            body = [(n, line) for n, line in lines if line.lstrip()[0] not in "#%"]
            if body or self.whole or size > 1 << 23:
                break
            size *= 4
        if not body:
            body = [(n, line) for n, line in lines if re.match(r"\s*[#%][^\s#%]+[\s,;]+[#%]", line)]
        sampled_lines = [line for _, line in body[:SAMPLE]]
        if options.delimiter:
            delimiter = options.delimiter
        elif lines and _is_header_with_blanks(lines[0][1], sampled_lines, usual):
            delimiter = " "
        else:
            delimiter = self._delimiter(sampled_lines, least, spaces)
        self.scanner = Scanner(self.file, arena, delimiter, options.decimal)
        sample = [(n, fields) for n, line in body[:SAMPLE] if (fields := _split(line, delimiter))]
        self.skipped = _empty_columns(sample)
        sample = [(n, fields[self.skipped :] or fields) for n, fields in sample]
        # The later rows are the least likely to be titles.
        tail = [fields for _, fields in sample[len(sample) // 2 :]][::-1]
        widths = Counter(len(fields) for _, fields in sample)
        self.width = max(map(len, tail), key=lambda width: (widths[width], width), default=least)
        typical = [fields for fields in tail if len(fields) == self.width]
        self.numeric = [2 * sum(is_number(row[c]) for row in typical) > len(typical) for c in range(self.width)]
        self.header: list[str] | None = None
        self.guessed_titles: Numbered = []
        self.first = titles + 1
        self._find_header(sample, options.header, usual)
        data = next((n for n, _ in sample if n >= self.first), len(self.head) + 1)
        self.comments = [(n, line) for n, line in lines if n < data and line.lstrip()[0] in "#%"]
        if self.header is None and options.header is not False and self.comments:
            number, line = self.comments[-1]
            fields = _split(line.lstrip("#% \t"), delimiter)
            if len(fields) == self.width and usual(fields):
                self.header, self.first = fields, number + 1
        self.least = least
        self._sampled = [fields for n, fields in sample if n >= self.first]
        self._has_hashtags = any(field.startswith(("#", "%")) for fields in self._sampled for field in fields[1:2])

    def sample(self, column: int) -> list[Any]:
        """Some of a column's first values, without the empty ones."""
        return [fields[column] for fields in self._sampled if column < len(fields) and fields[column]]

    def rows(self, columns: list[int], names: bool, most: int = 0) -> Iterator[Rows]:
        """The data, in which each row has at least these `columns`. With a `most`, rows may differ in length."""
        needed = max(*columns, self.least - 1) + 1
        for rows in self.scanner.rows(self.first, "" if names else "#%", remarks=not names):
            rows = self._without_comments(rows) if names else rows
            rows = rows.after_empty_columns(self.skipped) if self.skipped else rows
            if most:
                rows.expect(needed, max(most, self.width))
            elif self.header:
                rows.expect(needed, max(len(self.header), needed), ", as the header says")
            else:
                rows.expect(
                    max(self.width, needed),
                    max(self.width, needed),
                    " like the other lines" * (needed <= self.width),
                )
            if len(rows):
                yield rows
        if names and self.file.guessed:
            self.warnings.append(Doubt("encoding", self.file.guessed))

    def _without_comments(self, rows: Rows) -> Rows:
        """Among names, a line that begins with # or % may be a comment or a name, as hashtags are."""
        keep = np.ones(len(rows), bool)
        initial = rows.text[rows.fields.begin[rows.start]]
        for row in np.flatnonzero((initial == ord("#")) | (initial == ord("%"))).tolist():
            keep[row] = self._begins_with_name(rows, row)
        return rows if keep.all() else rows.pick(np.flatnonzero(keep))

    def _begins_with_name(self, rows: Rows, row: int) -> bool:
        word = rows.field(row, 0)
        if word in ERROR_VALUES and not (self.is_name or rows.is_quoted(row, 0)):
            raise InputError(f"{rows.place(row)}: {word} is a spreadsheet's error. If it is a name, put it in quotes.")
        if self.is_name:
            is_field = self.is_name(word) or word in ERROR_VALUES
            return is_field or (rows.is_quoted(row, 0) and rows.count[row] > 1 and not self.skipped)
        if self.skipped or rows.count[row] != self.width:
            return False
        if not all(is_number(rows.field(row, column)) for column in range(self.width) if self.numeric[column]):
            return False
        if rows.is_quoted(row, 0):
            return True
        if re.match(r"[#%]([\s#%]|$)", word):
            return False
        # Such a line may also be an edge that someone has commented out.
        self._has_hashtags |= self.width > 1 and rows.field(row, 1).startswith(("#", "%"))
        if not (self.header and self._has_hashtags) and not any(doubt.code == "comment" for doubt in self.warnings):
            message = f"{rows.place(row)}: {word!r:.60} is read as a name, not a comment. Begin comments with '# '."
            self.warnings.append(Doubt("comment", message))
        return True

    def _delimiter(self, lines: list[str], least: int, spaces: bool) -> str:
        lines = lines[len(lines) // 2 :]

        def mostly(delimiter: str, test: Callable[[list[str]], bool]) -> bool:
            return 2 * sum(test(_split(line, delimiter)) for line in lines) > len(lines)

        def several(fields: list[str]) -> bool:
            return len(fields) > 1

        def only_numbers(fields: list[str]) -> bool:
            # In "1, 2" the comma is a delimiter, and no decimal mark.
            return several(fields) and all(map(is_number, fields)) and not fields[0].endswith(",")

        if spaces and mostly(" ", only_numbers):
            mixed = any(" " in field or not field for line in lines for field in _split(line, "\t"))
            return " " if mixed else "\t"
        for delimiter in "\t;,|":
            if mostly(delimiter, several):
                if (
                    delimiter == ","
                    and least > 1
                    and all(re.fullmatch(r"[^,]+\s\d+,\d+", line.strip()) for line in lines)
                ):
                    raise InputError(
                        f"{self.name}: in {lines[0]!r:.60} the comma may be a delimiter or a decimal mark; "
                        "set delimiter"
                    )
                return delimiter
        # Rows whose later cells are empty, as all are in a sheet of one column.
        has_blanks = any(len(line.split()) > 1 for line in lines)
        for delimiter in "\t;,":
            if (least == 1 or not has_blanks) and any(line.rstrip(" ").endswith(delimiter) for line in lines):
                return delimiter
        return " " if spaces else "\n"

    def _find_header(self, sample: Numbered, stated: bool | None, usual: Callable[[list[str]], bool]) -> None:
        """A header has the usual names, or words over every column of numbers. Lines above it are a title."""
        if stated is False:
            return
        numbers = [c for c, numeric in enumerate(self.numeric) if numeric]
        found = None
        opening = [fields for _, fields in sample[:_TITLE_LINES]]
        for index, fields in enumerate(opening):
            if len(fields) < self.width and any(len(later) == self.width and usual(later) for later in opening[index:]):
                continue
            fitting = [c < len(fields) and is_number(fields[c]) for c in numbers]
            # Among names alone, only a line of another width can be a title.
            if usual(fields) and not (len(fields) > 2 and fields[0] and is_number(fields[2]) and not usual(fields[1:])):
                found = index
                break
            if all(fitting) and len(fields) == self.width and (numbers or index > 2):
                break
            mistyped = len(fields) == self.width and all(field[:1].isdigit() for field in fields)
            if numbers and not any(fitting) and not mistyped and index + 1 < len(sample):
                found = index
        if found is None and stated and sample:
            found = next(i for i, (_, fields) in enumerate(sample) if len(fields) >= self.width)
        if found is not None:
            number, fields = sample[found]
            self.first = number + 1
            self.header = fields if len(fields) == self.width or usual(fields) else None
            self.notes.append(f"line {number} is {'the header' if self.header else 'a title'}")
            if not stated and not usual(fields):
                self.guessed_titles = sample[:found] if self.header else sample[: found + 1]
