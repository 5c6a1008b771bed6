"""Text formats that declare their size: the line that does so, and the graphs of METIS, DIMACS and PACE."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...doubts import Doubt
from ...errors import InputError, plural
from ...options import GraphOptions
from ...runtime.arena import Arena
from ..edges import BATCH, STATE_WEIGHTS, Edges, EdgeStream
from ..text.chunks import HEAD_BYTES, TextFile
from ..text.fields import Rows, Scanner

# This many bytes are searched for the line with the size, if the head of a file has only comments.
_LONGEST_COMMENTS = 1 << 24
# A format code's three binary digits say whether lines have a vertex size, vertex weights and edge weights.
_METIS_CODES = 0, 1, 10, 11, 100, 101, 110, 111
_MOST_CONSTRAINTS = 1000
# This many lines are examined to tell whether a file has the shape of METIS.
_SAMPLED_LINES = 500


class SizeLine:
    """The line that declares how many others follow. It has a `number`, a `place` for messages, and `words`.

    It is the first line after line `after` that does not begin with one of the characters in `comments`.
    """

    def __init__(self, file: TextFile, comments: str, after: int = 0) -> None:
        self.file = file
        self.number, line = _first_statement(file, comments, after)
        self.words = line.split()
        self.place = f"{file.path}, line {self.number}"

    def counts(self, words: list[str], least: int, most: int, form: str) -> list[int]:
        """Parse some of the line's `words` as counts.

        There must be from `least` to `most` of them, all whole numbers. If not, the error shows the expected `form`.
        """
        if not least <= len(words) <= most or not all(re.fullmatch(r"\d{1,30}", word) for word in words):
            raise InputError(f"{self.place}: expected '{form}', but found {' '.join(self.words)!r:.80}")
        return [int(word) for word in words]

    def limited(self, batches: Iterator[Rows], declared: int, noun: str, nouns: str = "") -> Iterator[Rows]:
        """Pass the batches on, and raise an error unless they have exactly the `declared` number of rows.

        Further blank rows are dropped. Messages call a row a `noun`, whose plural is `nouns`.
        """
        claim = f"line {self.number} declares {plural(declared, noun, nouns)}"
        seen = 0
        for rows in batches:
            left = declared - seen
            if len(rows) > left:
                extra = np.flatnonzero(rows.count[left:])
                if extra.size:
                    raise InputError(f"{rows.place(left + extra[0])}: {claim}, and this is one more")
                rows = rows.pick(np.arange(left))
            seen += len(rows)
            if len(rows):
                yield rows
        if seen < declared:
            raise InputError(
                f"{self.file.path} is cut off: it ends at line {self.file.line - 1} after {seen:,}, but {claim}"
            )


def _first_statement(file: TextFile, comments: str, after: int) -> tuple[int, str]:
    """The number and the text of the first line after line `after` that is neither blank nor a comment."""
    for size in (HEAD_BYTES, _LONGEST_COMMENTS):
        lines, _ = file.head(size)
        for number, line in enumerate(lines, 1):
            if number > after and line.strip() and line.lstrip()[0] not in comments:
                return number, line
    raise InputError(f"{file.path} ends at line {len(lines)}, before the line that gives its size")


class _DimacsLayout(NamedTuple):
    """The `width` fields of an edge: perhaps a letter, then its source and its target, and perhaps a weight."""

    has_letter: bool
    has_weight: bool
    # The column of the source.
    source: int
    width: int


def _dimacs_layout(rows: Rows) -> _DimacsLayout:
    """The layout of the first row, which all others must have too."""
    has_letter = rows.field(0, 0).lower() in ("a", "e")
    source = 1 if has_letter else 0
    has_weight = int(rows.count[0]) > source + 2
    width = source + 3 if has_weight else source + 2
    return _DimacsLayout(has_letter, has_weight, source, width)


def read_dimacs(file: TextFile, options: GraphOptions, arena: Arena) -> EdgeStream:
    """A graph of DIMACS or PACE: a line such as "p sp 4 5", and then a line for each edge, such as "a 1 2 7"."""
    header = SizeLine(file, "cC")
    words = header.words[2:] if header.words[0] in "pP" else []
    vertices, edges = header.counts(words, 2, 2, "p problem vertices edges")
    scanner = Scanner(file, arena, " ", options.decimal)

    problem = header.words[1].lower()
    # The capacities of a flow problem are no lengths.
    doubtful = "weights" not in options.model_fields_set and problem != "max"
    warnings: list[Doubt] = []

    def batches() -> Iterator[Edges]:
        layout: _DimacsLayout | None = None
        for rows in header.limited(scanner.rows(header.number + 1, "cCn"), edges, "edge"):
            if layout is None:
                layout = _dimacs_layout(rows)
            if layout.has_letter:
                _check_letters(rows)
            rows.expect(layout.width, layout.width)
            weight = rows.numbers(layout.width - 1) if layout.has_weight and options.weights != "none" else None
            if doubtful and not warnings and weight is not None and (weight != 1).any():
                message = (
                    f"{file.path}: the {'lengths' if problem == 'sp' else 'weights'} of the arcs are taken as "
                    f"conductances, but a length is a resistance. {STATE_WEIGHTS}"
                )
                warnings.append(Doubt("weights", message))
            yield Edges(rows.integers(layout.source), rows.integers(layout.source + 1), weight, rows.place)

    return EdgeStream(file.path, batches(), vertices, base=1, claim=header.place, warnings=warnings)


def _check_letters(rows: Rows) -> None:
    """Refuse a row whose first field is not a or e, in either case."""
    begin, end = rows.fields.begin[rows.start], rows.fields.end[rows.start]
    lower_case = rows.text[begin] | 32
    bad = (end - begin != 1) | ((lower_case != ord("a")) & (lower_case != ord("e")))
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{rows.place(row)}: expected a or e, as on the lines above, but found {rows.field(row, 0)!r:.60}"
        )


class _MetisLayout(NamedTuple):
    """What the first line of a METIS file declares."""

    vertices: int
    edges: int
    code: int
    # The fields of a line before its first neighbour, which describe the vertex itself.
    vertex_fields: int
    # Whether each neighbour is followed by the weight of its edge.
    has_edge_weights: bool

    @property
    def fields_a_neighbour(self) -> int:
        return 2 if self.has_edge_weights else 1


def _declared_layout(vertices: int, edges: int, code: int = 0, constraints: int = 0) -> _MetisLayout | None:
    """The layout that the numbers on a file's first line declare, or None if METIS has no such layout."""
    if code not in _METIS_CODES or constraints > _MOST_CONSTRAINTS:
        return None
    has_size, has_vertex_weights, has_edge_weights = (digit == "1" for digit in f"{code:03}")
    vertex_fields = 1 if has_size else 0
    if has_vertex_weights:
        vertex_fields += max(constraints, 1)
    return _MetisLayout(vertices, edges, code, vertex_fields, has_edge_weights)


def _metis_layout(header: SizeLine) -> _MetisLayout:
    layout = _declared_layout(*header.counts(header.words, 2, 4, "vertices edges [format [constraints]]"))
    if layout is None:
        raise InputError(
            f"{header.place}: {' '.join(header.words[2:])} is no METIS format code; for an edge list, set format: edges"
        )
    return layout


def read_metis(file: TextFile, options: GraphOptions, arena: Arena) -> EdgeStream:
    """A graph of METIS: a line with its size, and then a line for each vertex, which lists its neighbours."""
    header = SizeLine(file, "%")
    layout = _metis_layout(header)
    batches = _metis_batches(Scanner(file, arena, " ", options.decimal), header, layout)
    return EdgeStream(file.path, batches, layout.vertices, base=1, claim=header.place)


def _metis_batches(scanner: Scanner, header: SizeLine, layout: _MetisLayout) -> Iterator[Edges]:
    """An edge for each neighbour on each line. At the end, their count must fit the header's."""
    skip = layout.vertex_fields
    step = layout.fields_a_neighbour
    vertices_seen = 0
    entries = 0
    loops = 0
    for rows in header.limited(
        scanner.rows(header.number + 1, "%", blank_rows=True), layout.vertices, "vertex", "vertices"
    ):
        degree, spare = np.divmod(rows.count.astype(np.int64) - skip, step)
        bad = (degree < 0) | (spare != 0)
        if bad.any():
            at = int(bad.argmax())
            raise InputError(f"{rows.place(at)}: {rows.count[at]} fields do not fit the format code {layout.code}")
        # The neighbours of all these rows are numbered in turn. Those of row i end at `ends[i]`.
        ends = np.cumsum(degree)
        for begin in range(0, int(ends[-1]), BATCH):
            index = np.arange(begin, min(begin + BATCH, ends[-1]))
            row = np.searchsorted(ends, index, side="right")
            # Each neighbour becomes a row of its own, which begins at its field.
            place_in_row = index - (ends[row] - degree[row])
            listed = rows.pick(row, rows.start[row] + skip + step * place_in_row)
            source = vertices_seen + row + 1
            target = listed.integers(0)
            loops += int(np.count_nonzero(source == target))
            yield Edges(source, target, listed.numbers(1) if layout.has_edge_weights else None, listed.place)
        vertices_seen += len(rows)
        entries += int(ends[-1])
    # A loop may be listed once or twice, and the header may or may not count it.
    if 2 * layout.edges not in (entries, entries + loops, entries - loops):
        raise InputError(
            f"{header.place} declares {plural(layout.edges, 'edge')}, but the lines list {entries:,} neighbours, "
            f"not {2 * layout.edges:,}"
        )


def looks_like_metis(lines: list[str], whole: bool) -> bool:
    """Whether the first `lines` of a file are those of METIS, and not an edge list.

    They must hold only integers, with two to four on the first line. If they are the `whole` file, they must match the
    counts on that line. Otherwise, the later lines must have at least three different numbers of fields.
    """
    rows = [line.split() for line in lines if not line.lstrip().startswith("%")]
    if not rows or not 2 <= len(rows[0]) <= 4:
        return False
    if not all(word.isdecimal() and len(word) < 19 for row in rows[:_SAMPLED_LINES] for word in row):
        return False
    if not whole:
        lengths = {len(row) for row in rows[1:_SAMPLED_LINES] if row}
        return len(lengths) > 2
    layout = _declared_layout(*map(int, rows[0]))
    if layout is None:
        return False
    vertices = layout.vertices
    step = layout.fields_a_neighbour
    has_a_line_each = len(rows) > vertices and not any(rows[vertices + 1 :])
    fields = sum(map(len, rows[1:]))
    if not has_a_line_each or fields != vertices * layout.vertex_fields + 2 * layout.edges * step:
        return False
    neighbours = [row[layout.vertex_fields :: step] for row in rows]
    if not (vertices and neighbours[1]):
        return layout.edges > 0
    # An edge list can fit the counts by chance, but it is unlikely that vertex 1's first neighbour then lists vertex 1.
    neighbour = int(neighbours[1][0])
    return 1 < neighbour <= vertices and "1" in neighbours[neighbour]
