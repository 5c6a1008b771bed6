"""Delimited text: finding its delimiter, its header and where its data begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...doubts import Doubt
from ...errors import InputError
from ...options import TextOptions
from ...runtime.arena import Arena
from ...stages.text.tokens import ERROR_VALUES
from ..edges import Piece
from ..text.chunks import HEAD_BYTES, TextFile
from ..text.fields import Rows, Scanner

_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
# The number of first rows from which a table's layout and its columns' contents are guessed.
SAMPLE = 200
# A header is looked for among this many first rows.
_TITLE_LINES = 12
# The search for a line that is no comment ends once it has read more bytes than this.
_LONGEST_COMMENTS = 1 << 23
# Only this many characters of a line are used to guess the layout.
_LONGEST_SAMPLED_LINE = 100_000

# Lines with their numbers in the file: as text, and split into fields.
NumberedLines = list[tuple[int, str]]
NumberedRows = list[tuple[int, list[str]]]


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


def is_comment(line: str) -> bool:
    """Whether a line, which must not be blank, begins as a comment does."""
    return line.lstrip()[0] in "#%"


def _split(line: str, delimiter: str) -> list[str]:
    """Split a sampled line into fields, dropping a trailing # comment and any empty fields at its end.

    A space as `delimiter` stands for any run of blanks, and a newline makes the whole line one field.
    """
    line = line[:_LONGEST_SAMPLED_LINE]
    if delimiter == " ":
        line = line.strip()
    if delimiter == "\n" or '"' not in line:
        fields = line.split(None if delimiter == " " else delimiter)
    else:
        if delimiter == " ":
            line = line.replace("\t", " ")
        fields = next(csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    # In a line that begins with a name, a # may begin another name.
    if "#" in line and '"#' not in line and all(map(is_number, fields[:1])):
        remark = next((column for column, field in enumerate(fields) if field.startswith("#")), None)
        fields = fields[:remark]
    while fields and not fields[-1]:
        fields.pop()
    return fields


class _Opening(NamedTuple):
    """The beginning of a file."""

    # All its lines.
    head: list[str]
    # Those that follow the titles and are not blank.
    filled: NumberedLines
    # The first `SAMPLE` of those that are not comments.
    body: NumberedLines


def _read_opening(file: TextFile, titles: int) -> _Opening:
    """Read far enough to get past the comments. The first `titles` lines are passed over."""
    size = HEAD_BYTES
    while True:
        head, whole = file.head(size)
        filled = [
            (number, line)
            for number, line in enumerate(head, 1)
            if number > titles and line.strip(" \t,;\x1a") and not line.isspace()
        ]
        body = [(number, line) for number, line in filled if not is_comment(line)]
        if body or whole or size > _LONGEST_COMMENTS:
            break
        size *= 4
    if not body:
        # What looks like comments may be pairs of hashtags.
        body = [(number, line) for number, line in filled if re.match(r"\s*[#%][^\s#%]+[\s,;]+[#%]", line)]
    return _Opening(head, filled, body[:SAMPLE])


def _split_lines(lines: NumberedLines, delimiter: str) -> NumberedRows:
    """The fields of those lines that have any."""
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    return [(number, fields) for number, fields in rows if fields]


def _empty_columns(sample: NumberedRows) -> int:
    """How many of the first columns are empty, as when a sheet begins in column B.

    Lines with only one field are ignored, as they may be titles.
    """

    def first_filled(fields: list[str]) -> int:
        return next(column for column, field in enumerate(fields) if field)

    return min((first_filled(fields) for _, fields in sample if len(fields) > 1), default=0)


def _typical_columns(sample: NumberedRows, default_width: int) -> list[bool]:
    """For each column of a typical row, whether it mostly holds numbers."""
    # The later rows are the least likely to be titles.
    later = [fields for _, fields in sample[len(sample) // 2 :]]
    rows_of_width = Counter(len(fields) for _, fields in sample)
    width = max(map(len, later), key=lambda length: (rows_of_width[length], length), default=default_width)
    typical = [fields for fields in later if len(fields) == width]

    def mostly_numbers(column: int) -> bool:
        return 2 * sum(is_number(fields[column]) for fields in typical) > len(typical)

    return [mostly_numbers(column) for column in range(width)]


def _is_header_with_blanks(first: str, lines: list[str], usual: Callable[[list[str]], bool]) -> bool:
    """Whether the `first` line is a header such as "# vertex x", above `lines` whose fields are separated by blanks.

    Each line must have as many fields as the header, and end with a number. Our own .txt files have this form, and need
    this test because their quoted names may contain any other delimiter.
    """
    outside_quotes = re.sub(r'"[^"]*"', "", "".join(lines))
    if not first.startswith("# ") or re.search(r"[\t;,|]", outside_quotes):
        return False
    titles = _split(first.removeprefix("# "), " ")
    rows = [_split(line, " ") for line in lines]
    fitting = all(len(fields) == len(titles) and is_number(fields[-1]) for fields in rows)
    return len(titles) > 1 and usual(titles) and fitting


class TextTable:
    """A table in delimited text, whose layout is guessed from its first lines where the `options` do not state it.

    The table has at least `least` columns, and the first `titles` lines of the file are skipped. `usual` says whether
    some fields are the usual names of a header. Blanks can be the delimiter only if `spaces` is true. With a `piece`,
    `rows` gives only that stretch of the file.

    `header` is the columns' names, if any. A typical row has `width` columns, and `numeric[c]` says whether column c
    holds numbers. `skipped` is the number of empty columns at the left, and column 0 is the one after them. The data
    begin at line `first`, and `comments` are the comment lines above them.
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
        self.name = path
        self.file = TextFile(path, options.encoding, piece)
        self.least = least
        self.usual = usual
        self.notes: list[str] = []
        self.warnings: list[Doubt] = []
        # Only the tables of data frames have an index.
        self.index: list[int] = []
        # A caller that knows which names the table may hold sets this to a test for them.
        self.is_name: Callable[[str], bool] | None = None

        opening = _read_opening(self.file, titles)
        self.head = opening.head
        delimiter = options.delimiter or self._guess_delimiter(opening, spaces)
        self.scanner = Scanner(self.file, arena, delimiter, options.decimal)

        sample = _split_lines(opening.body, delimiter)
        self.skipped = _empty_columns(sample)
        sample = [(number, fields[self.skipped :] or fields) for number, fields in sample]
        self.numeric = _typical_columns(sample, least)
        self.width = len(self.numeric)

        self.header: list[str] | None = None
        # The lines that were passed over only because they lack numbers. One may be a row with an empty cell.
        self.guessed_titles: NumberedRows = []
        self.first = titles + 1
        if options.header is not False:
            self._find_header(sample, is_stated=bool(options.header))
        first_row = next((number for number, _ in sample if number >= self.first), len(self.head) + 1)
        self.comments = [(number, line) for number, line in opening.filled if number < first_row and is_comment(line)]
        if self.header is None and options.header is not False and self.comments:
            self._find_header_in_last_comment()

        self._sampled = [fields for number, fields in sample if number >= self.first]
        self._has_hashtags = any(field.startswith(("#", "%")) for field in self.sample(1))

    def sample(self, column: int) -> list[Any]:
        """Some of a column's first values, without the empty ones."""
        return [fields[column] for fields in self._sampled if column < len(fields) and fields[column]]

    def rows(self, columns: list[int], names: bool, most: int = 0) -> Iterator[Rows]:
        """Yield the data in batches, in which each row has at least these `columns`.

        With `names`, the ids are names, which may begin with # or %. If `most` is given, rows may differ in length, and
        have up to that many fields.
        """
        needed = max(*columns, self.least - 1) + 1
        for rows in self.scanner.rows(self.first, "" if names else "#%", remarks=not names):
            if names:
                rows = self._without_comments(rows)
            if self.skipped:
                rows = rows.after_empty_columns(self.skipped)
            self._check_lengths(rows, needed, most)
            if len(rows):
                yield rows
        if names and self.file.guessed:
            self.warnings.append(Doubt("encoding", self.file.guessed))

    def _check_lengths(self, rows: Rows, needed: int, most: int) -> None:
        """Refuse a row with fewer than `needed` fields, or whose length does not fit `most`, the header or `width`."""
        if most:
            rows.expect(needed, max(most, self.width))
        elif self.header:
            rows.expect(needed, max(len(self.header), needed), ", as the header says")
        elif needed <= self.width:
            rows.expect(self.width, self.width, " like the other lines")
        else:
            rows.expect(needed, needed)

    def _without_comments(self, rows: Rows) -> Rows:
        """Drop the comments from a batch whose ids are names, where a leading # or % may also begin a name."""
        keep = np.ones(len(rows), bool)
        initial = rows.text[rows.fields.begin[rows.start]]
        for row in np.flatnonzero((initial == ord("#")) | (initial == ord("%"))).tolist():
            keep[row] = self._begins_with_name(rows, row)
        return rows if keep.all() else rows.pick(np.flatnonzero(keep))

    def _begins_with_name(self, rows: Rows, row: int) -> bool:
        """Whether a row that begins with # or % is data. If that is a guess, the first such row gets a warning."""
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
        is_sure = self.header and self._has_hashtags
        if not is_sure and not any(doubt.code == "comment" for doubt in self.warnings):
            message = f"{rows.place(row)}: {word!r:.60} is read as a name, not a comment. Begin comments with '# '."
            self.warnings.append(Doubt("comment", message))
        return True

    def _guess_delimiter(self, opening: _Opening, spaces: bool) -> str:
        """The delimiter that suits most sampled lines. It is a newline if each line is one field."""
        lines = [line for _, line in opening.body]
        if opening.filled:
            _, first = opening.filled[0]
            if _is_header_with_blanks(first, lines, self.usual):
                return " "
        # The later lines are the least likely to be titles.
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
                if delimiter == "," and self.least > 1:
                    self._refuse_ambiguous_comma(lines)
                return delimiter
        # Rows whose later cells are empty, as all are in a sheet of one column.
        has_blanks = any(len(line.split()) > 1 for line in lines)
        if self.least == 1 or not has_blanks:
            for delimiter in "\t;,":
                if any(line.rstrip(" ").endswith(delimiter) for line in lines):
                    return delimiter
        return " " if spaces else "\n"

    def _refuse_ambiguous_comma(self, lines: list[str]) -> None:
        """Refuse to guess if all lines are like "a b 1,5"."""
        if all(re.fullmatch(r"[^,]+\s\d+,\d+", line.strip()) for line in lines):
            raise InputError(
                f"{self.name}: in {lines[0]!r:.60} the comma may be a delimiter or a decimal mark; set delimiter"
            )

    def _find_header(self, sample: NumberedRows, is_stated: bool) -> None:
        """Set `header` and `first`, if the sample begins with a header or titles, or if a header `is_stated`."""
        found = self._last_row_above_data(sample)
        if found is None and is_stated and sample:
            found = next(index for index, (_, fields) in enumerate(sample) if len(fields) >= self.width)
        if found is None:
            return
        number, fields = sample[found]
        self.first = number + 1
        self.header = fields if len(fields) == self.width or self.usual(fields) else None
        self.notes.append(f"line {number} is {'the header' if self.header else 'a title'}")
        if not is_stated and not self.usual(fields):
            self.guessed_titles = sample[:found] if self.header else sample[: found + 1]

    def _last_row_above_data(self, sample: NumberedRows) -> int | None:
        """The index in the sample of the header, or else of the last title, or None if the data begin at once.

        A row is taken for one of those if it has the usual names, or has no number in any column of numbers.
        """
        number_columns = [column for column, numeric in enumerate(self.numeric) if numeric]
        candidates = [fields for _, fields in sample[:_TITLE_LINES]]
        found = None
        for index, fields in enumerate(candidates):
            if len(fields) < self.width and any(map(self._is_full_header, candidates[index:])):
                continue
            if self.usual(fields) and not self._is_row_with_usual_names(fields):
                return index
            is_full = len(fields) == self.width
            has_number = [column < len(fields) and is_number(fields[column]) for column in number_columns]
            # Among names alone, a title may look like a row. So the first few rows do not end the search.
            if is_full and all(has_number) and (number_columns or index > 2):
                break
            is_mistyped_row = is_full and all(field[:1].isdigit() for field in fields)
            if number_columns and not any(has_number) and not is_mistyped_row and index + 1 < len(sample):
                found = index
        return found

    def _is_full_header(self, fields: list[str]) -> bool:
        return len(fields) == self.width and self.usual(fields)

    def _is_row_with_usual_names(self, fields: list[str]) -> bool:
        """Whether what looks like a header is a row such as "u v 1.5", whose vertices happen to have those names."""
        return len(fields) > 2 and bool(fields[0]) and is_number(fields[2]) and not self.usual(fields[1:])

    def _find_header_in_last_comment(self) -> None:
        """Set `header` and `first` if the last comment above the data is one such as "# source target"."""
        number, line = self.comments[-1]
        fields = _split(line.lstrip("#% \t"), self.scanner.delimiter)
        if self._is_full_header(fields):
            self.header = fields
            self.first = number + 1
