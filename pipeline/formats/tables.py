"""Delimited text: finding its delimiter, its header and where its data begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from ..errors import InputError
from ..options import TextOptions
from ..runtime.arena import Arena
from .edges import Piece
from .fields import Rows, Scanner
from .text import TextFile

_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_SAMPLE = 200
_TITLE_LINES = 12
Numbered = list[tuple[int, list[str]]]


def is_number(field: str) -> bool:
    return len(field) < 400 and _NUMBER.fullmatch(field) is not None


def heading(field: str) -> str:
    """A column's name, without case or punctuation."""
    return re.sub(r"[\W_]", "", field.casefold())


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:100_000].strip() if delimiter == " " else line[:100_000]
    if delimiter == "\n" or '"' not in line:
        fields = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ") if delimiter == " " else line
        fields = next(csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    if "#" in line and all(map(is_number, fields[:1])):
        fields = fields[: next((i for i, field in enumerate(fields) if field.startswith("#")), None)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


class TextTable:
    """`header` is the columns' names, if any. `numeric[c]` says whether column c holds numbers.

    `usual` recognises a header by its names. A table has at least `least` columns, after so many lines of `titles`.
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
        self.warnings: list[str] = []
        self.index: list[int] = []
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
        delimiter = options.delimiter or self._delimiter([line for _, line in body[:_SAMPLE]], least, spaces)
        self.scanner = Scanner(self.file, arena, delimiter, options.decimal)
        sample = [(n, fields) for n, line in body[:_SAMPLE] if (fields := _split(line, delimiter))]
        # The later rows are the least likely to be titles.
        tail = [fields for _, fields in sample[len(sample) // 2 :]][::-1]
        widths = Counter(len(fields) for _, fields in sample)
        self.width = max(map(len, tail), key=lambda width: (widths[width], width), default=least)
        typical = [fields for fields in tail if len(fields) == self.width]
        self.numeric = [2 * sum(is_number(row[c]) for row in typical) > len(typical) for c in range(self.width)]
        self.header: list[str] | None = None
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

    def rows(self, columns: list[int], names: bool, most: int = 0) -> Iterator[Rows]:
        """The data, in which each row has at least these `columns`. With a `most`, rows may differ in length."""
        needed = max(*columns, self.least - 1) + 1
        for rows in self.scanner.rows(self.first, "" if names else "#%", remarks=not names):
            rows = self._without_comments(rows) if names else rows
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
            self.warnings.append(self.file.guessed)

    def _without_comments(self, rows: Rows) -> Rows:
        """Among names, #word with the right number of fields is a name, as hashtags are."""
        keep = np.ones(len(rows), bool)
        initial = rows.text[rows.fields.begin[rows.start]]
        for row in np.flatnonzero((initial == ord("#")) | (initial == ord("%"))).tolist():
            word = rows.field(row, 0)
            fits = rows.count[row] == self.width and word and not re.match(r"[#%]([\s#%]|$)", word)
            keep[row] = fits and all(is_number(rows.field(row, c)) for c in range(self.width) if self.numeric[c])
            if keep[row] and not self.header and not any("not a comment" in said for said in self.warnings):
                self.warnings.append(
                    f"{rows.place(row)}: {word!r:.60} is read as a name, not a comment. Begin comments with '# '."
                )
        return rows if keep.all() else rows.pick(np.flatnonzero(keep))

    def _delimiter(self, lines: list[str], least: int, spaces: bool) -> str:
        lines = lines[len(lines) // 2 :]

        def mostly(delimiter: str, test: Callable[[list[str]], bool]) -> bool:
            return 2 * sum(test(_split(line, delimiter)) for line in lines) > len(lines)

        def several(fields: list[str]) -> bool:
            return len(fields) > 1

        if spaces and mostly(" ", lambda fields: several(fields) and all(map(is_number, fields))):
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
        for delimiter in "\t;,":
            if least == 1 and any(line.rstrip(" ").endswith(delimiter) for line in lines):
                return delimiter
        return " " if spaces else "\n"

    def _find_header(self, sample: Numbered, stated: bool | None, usual: Callable[[list[str]], bool]) -> None:
        """A header has the usual names, or words over every column of numbers. Lines above it are a title."""
        if stated is False:
            return
        numbers = [c for c, numeric in enumerate(self.numeric) if numeric]
        found = None
        for index, (_, fields) in enumerate(sample[:_TITLE_LINES]):
            fitting = [c < len(fields) and is_number(fields[c]) for c in numbers]
            # Among names alone, only a line of another width can be a title.
            if usual(fields) and not (len(fields) > 2 and is_number(fields[2]) and not usual(fields[1:])):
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
