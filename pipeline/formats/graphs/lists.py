"""Reading an edge list from any table, and checking a text file against what its comments state.

`roles.py` decides which columns are read.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...doubts import Doubt
from ...errors import InputError, plural
from ...options import GraphOptions
from ..edges import STATE_WEIGHTS, Edges, EdgeStream, NotIntegers
from ..tables.delimited import TextTable, is_comment
from ..tables.parts import PartsTable
from .comments import Claim, Konect, claimed_edges, konect_header
from .roles import Table, doubt_folder_names, end_columns, is_numeric, weight_column

_HINT = "; if this column holds no weights, set weights: none"
# A line of KONECT has two ends, and may have a weight and a time.
_KONECT_FIELDS = 4


def read_list(table: Table, options: GraphOptions, names: bool) -> EdgeStream:
    """A table as a graph, with an edge in each row. With `names`, the ids are read as names, and else as integers."""
    ends = end_columns(table, options.source_column, options.target_column)
    weight = weight_column(table, options, ends)
    if isinstance(table, TextTable):
        return _read_text_list(table, options, ends, weight, names)
    vertices = None if names else table.vertices
    if vertices is not None and (type(vertices) is not int or vertices < 0):
        raise InputError(f"{table.name}: the attribute vertices is {vertices!r:.60}, which is not a count")
    batches = _batches(table, ends, weight, names)
    if isinstance(table, PartsTable):
        batches = _not_empty(table, batches)
        if weight is None and options.weights != "none":
            doubt_folder_names(table)
    stream = _stream(table, options, batches, weight)
    stream.vertices = vertices
    stream.pieces = table.pieces
    return stream


def _read_text_list(
    table: TextTable, options: GraphOptions, ends: list[int], weight: int | None, names: bool
) -> EdgeStream:
    """A list in text, whose opening comments may say how to read it, and how many edges it has."""
    konect = konect_header(table)
    if konect and not table.header and ends == [0, 1] and options.weight_column in (None, 3, "3"):
        weight = None if options.weights == "none" else 2
        batches = _konect_batches(table, weight is not None, names)
    else:
        batches = _batches(table, ends, weight, names)
    if konect and weight is not None and options.weight_column is None:
        batches = _with_konect_weights(table, batches, konect, options, weight)
    batches = _checked(table, batches, konect, names)
    _doubt_titles(table, ends)

    stream = _stream(table, options, batches, weight)
    # Tasks that read pieces could not agree on a decimal mark, or on where a bipartite graph's second side begins.
    is_decimal_in_doubt = table.scanner.delimiter == ";" and not options.decimal
    is_bipartite = konect is not None and konect.layout == "bip"
    if not (is_decimal_in_doubt or is_bipartite):
        stream.pieces = table.file.pieces()
        stream.plausible = partial(_plausible, table, konect)
    if konect and konect.layout == "sym":
        stream.undirected = True
        stream.simple = konect.simple
    return stream


def _stream(table: Table, options: GraphOptions, batches: Iterator[Edges], weight: int | None) -> EdgeStream:
    """Wrap a table's batches as an `EdgeStream`. It shares the table's notes and warnings, which grow as it is read."""
    if weight is not None and options.weight_column is None and not table.header:
        batches = _doubting_timestamps(table, batches)
    return EdgeStream(
        table.name,
        batches,
        claim=table.name,
        may_hide_header=table.header is None and options.header is None and weight is None,
        notes=table.notes,
        warnings=table.warnings,
    )


def _doubt_titles(table: TextTable, ends: list[int]) -> None:
    """Warn of a title that may be an edge between two names, whose weight is missing."""
    if any(is_numeric(table, end) for end in ends):
        return
    for line, fields in table.guessed_titles:
        if max(ends) < len(fields) <= table.width:
            message = (
                f"{table.name}, line {line} is taken for a title, but may be an edge without its weight. "
                "If it is a title, begin it with '# '."
            )
            table.warnings.append(Doubt("header", message))


def _not_empty(table: PartsTable, batches: Iterator[Edges]) -> Iterator[Edges]:
    """The same batches. If there are none, that is an error, unless only a piece of the table is read."""
    first = next(batches, None)
    if first is not None:
        yield first
        yield from batches
    elif table.piece.of == 1:
        raise InputError(f"{table.name} lists no edges")


def _doubting_timestamps(table: Table, batches: Iterator[Edges]) -> Iterator[Edges]:
    """Warn if the first weights could all be seconds since 1970, from the years 1989 to 2065."""
    for number, edges in enumerate(batches):
        if not number and edges.weight is not None and 6e8 < edges.weight.min() <= edges.weight.max() < 3e9:
            message = f"{edges.place(0)}: the weights look like timestamps. If they are, set weights: none."
            table.warnings.append(Doubt("weight-column", message))
        yield edges


def _plausible(table: TextTable, konect: Konect | None, lines: int) -> bool:
    """Whether a file that was read in pieces, with this total of `lines`, would surely pass `_checked` as a whole."""
    claim = claimed_edges(table, konect)
    if claim and not claim.fits(lines):
        return False
    rows = (line for line in table.head[table.first - 1 :] if line.strip() and not is_comment(line))
    first_row = next(rows, "")
    may_count_the_others = str(lines - 1) in re.findall(r"\d+", first_row)
    return not may_count_the_others


def _read_ends(rows: Any, ends: list[int], names: bool) -> list[Any]:
    """The sources and the targets in a batch of rows."""
    if names:
        return [rows.names(end) for end in ends]
    return [rows.integers(end, or_names=True) for end in ends]


def _batches(table: Table, ends: list[int], weight: int | None, names: bool) -> Iterator[Edges]:
    """The edges in the columns `ends` and `weight`."""
    columns = ends if weight is None else [*ends, weight]
    for rows in table.rows(columns, names):
        source, target = _read_ends(rows, ends, names)
        yield Edges(source, target, None if weight is None else rows.numbers(weight, _HINT), rows.place)


def _konect_batches(table: TextTable, weighted: bool, names: bool) -> Iterator[Edges]:
    """The edges of a KONECT list. Any line may leave out its time, and then its weight too, which is then 1."""
    ends = [0, 1]
    for rows in table.rows(ends, names, most=_KONECT_FIELDS):
        source, target = _read_ends(rows, ends, names)
        weight = np.ones(len(rows))
        with_weight = np.flatnonzero(rows.count > 2)
        if weighted and len(with_weight):
            weight[with_weight] = rows.pick(with_weight).numbers(2, _HINT)
        yield Edges(source, target, weight, rows.place)


def _with_konect_weights(
    table: TextTable, batches: Iterator[Edges], konect: Konect, options: GraphOptions, column: int
) -> Iterator[Edges]:
    """The batches, with the weights from that `column` as KONECT's type of weight defines them.

    There is at most one warning, and none if the user has stated what the weights are.
    """
    is_stated = "weights" in options.model_fields_set
    may_warn = not is_stated
    for edges in batches:
        assert edges.weight is not None
        if konect.weights == "dynamic" and (edges.weight < 0).any():
            raise InputError(
                f"{edges.place(int(np.argmax(edges.weight < 0)))} removes an edge: a dynamic network is a history, "
                "not one graph. List the edges of one moment."
            )
        if konect.weights == "unweighted" and not is_stated:
            if may_warn and (edges.weight != 1).any():
                may_warn = False
                message = (
                    f"{table.name}: the header says unweighted, so column {column + 1} is ignored. "
                    f"Set weight_column: {column + 1}, or weights: none."
                )
                table.warnings.append(Doubt("weight-column", message))
            edges = edges._replace(weight=None)
        elif konect.weights in ("weighted", "multiweighted") and may_warn:
            may_warn = False
            message = (
                f"{table.name}: the header says {konect.weights}, which stands for ratings, on a scale without a "
                f"true zero. They are taken as conductances. {STATE_WEIGHTS}"
            )
            table.warnings.append(Doubt("weights", message))
        yield edges


class _FirstEdge(NamedTuple):
    """The first line of a list of integers, which may in truth count its vertices and edges."""

    source: int
    target: int
    place: str

    def may_be_counts(self, lines: int, highest: int) -> bool:
        """Whether this line could be "vertices edges", in a list of `lines` lines whose other ids reach `highest`."""
        return lines > 4 and self.target == lines - 1 and 0 <= self.source - highest <= 1


def _checked(table: TextTable, batches: Iterator[Edges], konect: Konect | None, names: bool) -> Iterator[Edges]:
    """Pass the batches on, renumbering the second side of a bipartite graph, and check the whole file at its end.

    The number of edges must match any count in SNAP's or KONECT's comments. A first line that may be counts, and not an
    edge, gets a warning. A piece of a file gets neither check: see `_plausible`.
    """
    claim = claimed_edges(table, konect)
    shift = _second_side(table, konect, names)
    count = 0
    first: _FirstEdge | None = None
    # The highest id after the first edge.
    highest = 0
    for edges in batches:
        if not names:
            if first is None:
                first = _FirstEdge(int(edges.source[0]), int(edges.target[0]), edges.place(0))
            later = slice(0 if count else 1, None)
            highest = max(highest, edges.source[later].max(initial=0), edges.target[later].max(initial=0))
        count += len(edges.source)
        yield _shifted(edges, shift) if shift else edges
    if table.file.piece:
        return
    _check_count(table, count, claim, names)
    if first is not None and not table.header and first.may_be_counts(count, highest):
        message = f"{first.place} is read as an edge, but may count vertices and edges. If so, set header: true."
        table.warnings.append(Doubt("header", message))


def _check_count(table: TextTable, count: int, claim: Claim | None, names: bool) -> None:
    """Refuse a whole file that had no edges, or another `count` of them than its comments claim."""
    if not count and not names:
        # Lines that looked like comments may be names, such as hashtags.
        raise NotIntegers
    if not count:
        raise InputError(f"{table.name} lists no edges")
    if claim and not claim.fits(count):
        raise InputError(
            f"{table.name}, line {claim.line}: the header counts {plural(claim.edges, 'edge')}, "
            f"but the file ends at line {table.file.line - 1} with {count:,}. "
            "It is cut off or was edited; if that is meant, remove the count."
        )


def _second_side(table: TextTable, konect: Konect | None, names: bool) -> int:
    """What to add to the ids in the second column. KONECT numbers both sides of a bipartite graph from 1."""
    if konect is None or konect.layout != "bip":
        return 0
    if names:
        message = f"{table.name} is bipartite, but its ids are names: one in both columns is one vertex."
        table.warnings.append(Doubt("bipartite", message))
        return 0
    shift = konect.first_side or _highest_source(table)
    message = f"{table.name} is bipartite: vertex j of the second column gets the id {shift} + j."
    table.warnings.append(Doubt("bipartite", message))
    return shift


def _highest_source(table: TextTable) -> int:
    """The highest id in the first column of a KONECT list, which takes a pass over the file."""
    batches = table.rows([0], names=False, most=_KONECT_FIELDS)
    return max((int(rows.integers(0, or_names=True).max()) for rows in batches), default=0)


def _shifted(edges: Edges, shift: int) -> Edges:
    """The edges of a bipartite graph, with their targets numbered after the first side, which ends at `shift`."""
    past = (edges.source > shift) | (edges.target >= 2**63 - max(shift, 1))
    if past.any():
        at = int(past.argmax())
        raise InputError(
            f"{edges.place(at)}: the ids {edges.source[at]} and {edges.target[at]} do not fit a bipartite graph "
            f"whose first side ends at {shift}"
        )
    return edges._replace(target=edges.target + shift)
