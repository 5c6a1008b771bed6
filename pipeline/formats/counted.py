"""Text formats that declare their size: the line that does so, and the graphs of METIS, DIMACS and PACE."""

import re
from collections.abc import Iterator

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..options import GraphOptions
from ..runtime.arena import Arena
from .edges import STATE_WEIGHTS, Edges, EdgeStream
from .fields import Rows, Scanner
from .text import TextFile


class SizeLine:
    """The first line `after` that of this number that is no comment. It declares how many others follow."""

    def __init__(self, file: TextFile, comments: str, after: int = 0) -> None:
        self.file, self.number, self.words = file, 0, []
        for size in (1 << 18, 1 << 24):
            self.lines = file.head(size)[0]
            for number, line in enumerate(self.lines, 1):
                if number > after and line.strip() and line.lstrip()[0] not in comments:
                    self.number, self.words = number, line.split()
                    self.place = f"{file.path}, line {number}"
                    return
        raise InputError(f"{file.path} ends at line {len(self.lines)}, before the line that gives its size")

    def counts(self, words: list[str], least: int, most: int, form: str) -> list[int]:
        if not least <= len(words) <= most or not all(re.fullmatch(r"\d{1,30}", word) for word in words):
            raise InputError(f"{self.place}: expected '{form}', but found {' '.join(self.words)!r:.80}")
        return [int(word) for word in words]

    def limited(self, batches: Iterator[Rows], declared: int, noun: str, nouns: str = "") -> Iterator[Rows]:
        """Pass on exactly the declared number of rows. Blank ones may follow."""
        seen, claim = 0, f"line {self.number} declares {plural(declared, noun, nouns)}"
        for rows in batches:
            if seen + len(rows) > declared:
                if (extra := np.flatnonzero(rows.count[declared - seen :])).size:
                    raise InputError(f"{rows.place(declared - seen + extra[0])}: {claim}, and this is one more")
                rows = rows.pick(np.arange(declared - seen))
            seen += len(rows)
            if len(rows):
                yield rows
        if seen < declared:
            raise InputError(
                f"{self.file.path} is cut off: it ends at line {self.file.line - 1} after {seen:,}, but {claim}"
            )


def read_dimacs(file: TextFile, options: GraphOptions, arena: Arena) -> EdgeStream:
    header = SizeLine(file, "cC")
    words = header.words[2:] if header.words[0] in "pP" else []
    n, edges = header.counts(words, 2, 2, "p problem vertices edges")
    scanner = Scanner(file, arena, " ", options.decimal)

    problem = header.words[1].lower()
    # The capacities of a flow problem are no lengths.
    doubtful = "weights" not in options.model_fields_set and problem != "max"
    warnings: list[Doubt] = []

    def batches() -> Iterator[Edges]:
        width = lettered = 0
        for rows in header.limited(scanner.rows(header.number + 1, "cCn"), edges, "edge"):
            lettered = lettered if width else int(rows.field(0, 0).lower() in ("a", "e"))
            if lettered:
                _check_letters(rows)
            width = width or min(max(int(rows.count[0]), 2 + lettered), 3 + lettered)
            rows.expect(width, width)
            weight = rows.numbers(width - 1) if width > 2 + lettered and options.weights != "none" else None
            if doubtful and not warnings and weight is not None and (weight != 1).any():
                warnings.append(
                    Doubt(
                        "weights",
                        f"{file.path}: the {'lengths' if problem == 'sp' else 'weights'} of the arcs are taken as "
                        f"conductances, but a length is a resistance. {STATE_WEIGHTS}",
                    )
                )
            yield Edges(rows.integers(lettered), rows.integers(lettered + 1), weight, rows.place)

    return EdgeStream(file.path, batches(), n, 1, header.place, warnings=warnings)


def _check_letters(rows: Rows) -> None:
    begin, end = rows.fields.begin[rows.start], rows.fields.end[rows.start]
    letter = rows.text[begin] | 32
    if (bad := (end - begin != 1) | ((letter != ord("a")) & (letter != ord("e")))).any():
        row = int(bad.argmax())
        raise InputError(
            f"{rows.place(row)}: expected a or e, as on the lines above, but found {rows.field(row, 0)!r:.60}"
        )


def read_metis(file: TextFile, options: GraphOptions, arena: Arena) -> EdgeStream:
    header = SizeLine(file, "%")
    n, edges, code, constraints = [
        *header.counts(header.words, 2, 4, "vertices edges [format [constraints]]"),
        0,
        0,
    ][:4]
    if code not in (0, 1, 10, 11, 100, 101, 110, 111) or constraints > 1000:
        raise InputError(
            f"{header.place}: {' '.join(header.words[2:])} is no METIS format code; for an edge list, set format: edges"
        )
    skip, step = code // 100 + code // 10 % 10 * max(constraints, 1), 1 + code % 10
    scanner = Scanner(file, arena, " ", options.decimal)

    def batches() -> Iterator[Edges]:
        seen, entries, loops = 0, 0, 0
        for rows in header.limited(scanner.rows(header.number + 1, "%", blank_rows=True), n, "vertex", "vertices"):
            degree, spare = np.divmod(rows.count.astype(np.int64) - skip, step)
            if (bad := (degree < 0) | (spare != 0)).any():
                raise InputError(
                    f"{rows.place(int(bad.argmax()))}: {rows.count[bad][0]} fields do not fit the format code {code}"
                )
            ends = np.cumsum(degree)
            for begin in range(0, int(ends[-1]), 1 << 18):
                index = np.arange(begin, min(begin + (1 << 18), ends[-1]))
                row = np.searchsorted(ends, index, side="right")
                listed = rows.pick(row, rows.start[row] + skip + step * (index - ends[row] + degree[row]))
                source, target = seen + row + 1, listed.integers(0)
                loops += int(np.count_nonzero(source == target))
                yield Edges(source, target, listed.numbers(1) if step == 2 else None, listed.place)
            seen, entries = seen + len(rows), entries + int(ends[-1])
        if 2 * edges not in (entries, entries + loops, entries - loops):
            raise InputError(
                f"{header.place} declares {plural(edges, 'edge')}, but the lines list {entries:,} neighbours, "
                f"not {2 * edges:,}"
            )

    return EdgeStream(file.path, batches(), n, 1, header.place)


def looks_like_metis(lines: list[str], whole: bool) -> bool:
    """Lines of integers, under a short first one: as many as it says, or else of many lengths."""
    rows = [line.split() for line in lines if not line.lstrip().startswith("%")]
    if (
        not rows
        or not 2 <= len(rows[0]) <= 4
        or not all(w.isdecimal() and len(w) < 19 for row in rows[:500] for w in row)
    ):
        return False
    n, edges, *code = map(int, rows[0])
    if not whole:
        return len({len(row) for row in rows[1:500] if row}) > 2
    listed = sum(map(len, rows[1:]))
    counts_fit = len(rows) > n and not any(rows[n + 1 :]) and listed == 2 * edges * (1 + (code[:1] == [1]))
    # An edge list can fit the counts by chance, but hardly lists vertex 1 again in its neighbour's row.
    if not (counts_fit and n and rows[1]):
        return counts_fit and edges > 0
    return 1 < int(rows[1][0]) <= n and "1" in rows[int(rows[1][0])]
