"""Edge lists in any table: which columns mean what, and whether the file's own counts hold."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...doubts import Doubt
from ...errors import InputError, plural
from ...options import GraphOptions, near_miss
from ..edges import STATE_WEIGHTS, Edges, EdgeStream, NotIntegers
from ..tables.columnar import UNNAMED_INDEX, ArrayTable, ZarrTable
from ..tables.delimited import TextTable, heading, is_comment, is_untitled_index, share_of_numbers
from ..tables.parts import PartsTable
from .comments import Claim, Konect, claimed_edges, konect_header

Table = TextTable | ArrayTable | PartsTable

# The usual titles of columns, as `heading` spells them.
_SUFFIX = "(node|vertex)?(id|name|label)?"
_SOURCE = re.compile(rf"(source|src|from|start|origin|tail|sender){_SUFFIX}|[ui]|row|(node|vertex|id|v|n)[1a]")
_TARGET = re.compile(
    rf"(target|tgt|dst|dest|destination|to|end|head|receiver){_SUFFIX}|[vj]|col|column|(node|vertex|id|v|n)[2b]"
)
_PLAIN_WEIGHT = re.compile(r"(edge)?(weights?|conductances?|resistances?)")
_WEIGHT = re.compile(rf"{_PLAIN_WEIGHT.pattern}|w|value|val|data")
_TIME = re.compile(r"ts|year|.*(time|date|timestamp)")
_NO_WEIGHT = re.compile(rf"unnamed\d+|(edge)?(id|key|index|type|label|name)|t|{_TIME.pattern}")
# Titles in folder names that only say how the rows were divided.
_GROUPING = re.compile(r"(part(ition)?|shard|bucket|chunk|batch|split|block|p|month|day|hour|dt)(id|no|number)?")

_HINT = "; if this column holds no weights, set weights: none"
# A line of KONECT has two ends, and may have a weight and a time.
_KONECT_FIELDS = 4


def is_numeric(table: Table, column: int) -> bool:
    """Whether a column holds numbers. One that a header names beyond the width of the rows does not."""
    return column < len(table.numeric) and table.numeric[column]


def _matching(pattern: re.Pattern[str], header: list[str]) -> list[int]:
    """The columns whose titles match."""
    return [column for column, name in enumerate(header) if pattern.fullmatch(heading(name))]


def _columns_without_weights(header: list[str]) -> list[int]:
    """The columns whose titles say that they hold row numbers, labels or times."""
    row_numbers = [column for column, title in enumerate(header) if is_untitled_index(title)]
    return row_numbers + _matching(_NO_WEIGHT, header)


def names_two_ends(header: list[str]) -> bool:
    """Whether a header has usual titles for both a source and a target."""
    return bool(_matching(_SOURCE, header) and _matching(_TARGET, header))


def names_edges(header: list[str]) -> bool:
    """Whether a header is that of an edge list: it names both ends, or a weight as the last of three columns."""
    return names_two_ends(header) or (len(header) == 3 and _matching(_WEIGHT, header) == [2])


def is_edge_column(options: GraphOptions, title: str, numeric: bool) -> bool:
    """Whether a column is an end or the weight of an edge, by the user's word or by a usual title."""
    chosen = options.source_column, options.target_column, options.weight_column
    if heading(title) in [heading(choice) for choice in chosen if isinstance(choice, str)]:
        return True
    patterns = [_SOURCE, _TARGET, _WEIGHT] if numeric else [_SOURCE, _TARGET]
    return any(_matching(pattern, [title]) for pattern in patterns)


def _chosen(table: Table, choice: int | str, option: str) -> int:
    """The column that the user chose with some `option`, by its name or by its number from 1."""
    names = [heading(name) for name in table.header or []]
    if isinstance(choice, str) and heading(choice) in names:
        return names.index(heading(choice))
    if str(choice).isdecimal() and 1 <= int(choice) - table.skipped <= max(table.width, len(names)):
        return int(choice) - table.skipped - 1
    if table.header:
        known = f"the columns are {', '.join(table.header)}"
    else:
        known = f"it has {table.width} columns and no header"
    raise InputError(f"{table.name}: {option} is {choice!r}, but {known}{near_miss(choice, table.header or [])}")


def end_columns(table: Table, source: int | str | None = None, target: int | str | None = None) -> list[int]:
    """The columns of the source and the target: as the user chose them, or by their titles, or else by position."""
    header = table.header or []
    chosen = [
        None if source is None else _chosen(table, source, "source_column"),
        None if target is None else _chosen(table, target, "target_column"),
    ]
    named = [_matching(_SOURCE, header), _matching(_TARGET, header)]
    if all(named):
        ends = [columns[0] for columns in named]
    else:
        ends = _by_position(table)
        lone = [_clearly_named(header, columns, chosen) for columns in named]
        if source or target:
            ends = [columns[0] if columns else end for columns, end in zip(lone, ends, strict=True)]
        if not (source and target):
            _check_position(table, ends, chosen, lone)
    ends = [end if choice is None else choice for end, choice in zip(ends, chosen, strict=True)]
    if ends[0] == ends[1]:
        raise InputError(f"{table.name}: source_column and target_column are both column {ends[0] + 1}")
    return ends


def _clearly_named(header: list[str], columns: list[int], chosen: list[int | None]) -> list[int]:
    """Those of some columns that are not chosen yet, and whose titles say more than a single letter such as v."""
    return [column for column in columns if len(heading(header[column])) > 1 and column not in chosen]


def _by_position(table: Table) -> list[int]:
    """The columns of the ends where no titles say which they are: the first two, apart from row numbers."""
    header = table.header or []
    if len(table.index) == 2 and len(header) < 4:
        # A frame of weights, indexed by pairs.
        return list(table.index)
    if len(header) > 2 and len(table.index) < 2 and is_untitled_index(header[0]):
        return [1, 2]
    return [0, 1]


def _check_position(table: Table, ends: list[int], chosen: list[int | None], lone: list[list[int]]) -> None:
    """Refuse to take columns for `ends` by their position, where the header calls them something else.

    The header names at most one end. `lone` has the columns that it names as the source, and those as the target.
    """
    header = table.header or []
    titles = [name for name in header if not UNNAMED_INDEX.fullmatch(name)]
    if isinstance(table, ZarrTable) or (header and len(titles) < 2 and len(table.index) != 2):
        raise InputError(f"{table.name} needs a source and a target, but has: {', '.join(titles) or 'nothing'}")
    if not header:
        return
    sources, targets = lone
    named = sources + targets
    guessed = [end for end, choice in zip(ends, chosen, strict=True) if choice is None and end not in named]
    is_wrong_guess = not set(guessed).isdisjoint(_unfit_for_ends(header, titles, names_one_end=bool(named)))
    advice = "Set source_column and target_column."
    if named and (is_wrong_guess or set(named).isdisjoint(ends)):
        raise InputError(
            f"{table.name}: the header ({', '.join(titles)}) names one end of an edge, {header[named[0]]}, "
            f"but lacks the {'target' if sources else 'source'}. {advice}"
        )
    if is_wrong_guess:
        raise InputError(f"{table.name}: which of {', '.join(titles)} are the ends of an edge? {advice}")
    if named and guessed and guessed[0] < len(header):
        message = f"{table.name}: the column {header[guessed[0]]} is taken for the other end of an edge. {advice}"
        table.warnings.append(Doubt("columns", message))


def _unfit_for_ends(header: list[str], titles: list[str], names_one_end: bool) -> list[int]:
    """The columns whose titles say that they are no ends. `titles` is the header without unnamed levels of an index."""
    weights = _matching(_WEIGHT, header)
    if len(titles) > 2:
        # The levels of a frame's index may well be the ends, though they have no titles.
        return weights + [column for column in _columns_without_weights(header) if header[column] in titles]
    if names_one_end:
        return weights + _matching(_TIME, header)
    # Two columns may well be called v and w, id and name, or key and value.
    return _matching(_PLAIN_WEIGHT, header)


def _weight_column(table: Table, options: GraphOptions, ends: list[int]) -> int | None:
    """The column of the weights, if there is one: as the user chose it, or else by the header, or else by position."""
    if options.weights == "none":
        return None
    if options.weight_column is not None:
        return _chosen(table, options.weight_column, "weight_column")
    if table.header is not None:
        return _weight_by_header(table, table.header, options, ends)
    column = next((column for column in range(table.width) if column not in ends), None)
    if column is not None and table.width > 3:
        table.notes.append(f"column {column + 1} is the weight; later columns are ignored")
    return column


def _weight_by_header(table: Table, header: list[str], options: GraphOptions, ends: list[int]) -> int | None:
    """The one column with a usual title for weights, or else, with a warning, the one other column of numbers."""
    named = [column for column in _matching(_WEIGHT, header) if column not in ends]
    called_weight = [column for column in named if "weight" in heading(header[column])]
    candidates = called_weight or named or _other_numbers(table, header, ends)
    if not candidates:
        return None
    if len(candidates) > 1:
        listed = ", ".join(header[column] for column in candidates)
        raise InputError(f"{table.name}: which of {listed} is the weight? Set weight_column, or weights: none.")
    title = header[candidates[0]]
    if not named:
        message = f"{table.name}: the column {title} is taken as the weight. Set weight_column, or weights: none."
        table.warnings.append(Doubt("weight-column", message))
    elif "resistance" in heading(title) and "weights" not in options.model_fields_set:
        raise InputError(f"{table.name}: the column {title} would be read as conductances; set weights: resistance")
    return candidates[0]


def _other_numbers(table: Table, header: list[str], ends: list[int]) -> list[int]:
    """The columns of numbers that are not the ends, nor row numbers, labels or times."""
    ruled_out = ends + table.index + _columns_without_weights(header)
    candidates = [column for column in range(min(len(header), table.width)) if column not in ruled_out]
    numeric = [column for column in candidates if table.numeric[column]]
    if numeric:
        return numeric
    # Numbers may also be kept as categories, Python objects or text.
    return [column for column in candidates if share_of_numbers(table.sample(column)) > 0.5]


def read_list(table: Table, options: GraphOptions, names: bool) -> EdgeStream:
    """A table as a graph, with an edge in each row. With `names`, the ids are read as names, and else as integers."""
    ends = end_columns(table, options.source_column, options.target_column)
    weight = _weight_column(table, options, ends)
    if isinstance(table, TextTable):
        return _read_text_list(table, options, ends, weight, names)
    vertices = None if names else table.vertices
    if vertices is not None and (type(vertices) is not int or vertices < 0):
        raise InputError(f"{table.name}: the attribute vertices is {vertices!r:.60}, which is not a count")
    batches = _batches(table, ends, weight, names)
    if isinstance(table, PartsTable):
        batches = _not_empty(table, batches)
        if weight is None and options.weights != "none":
            _doubt_folder_names(table)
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
    # Pieces could agree neither on a decimal mark nor on where the second side begins.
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
    """The stream of any kind of table. It shares the table's notes and warnings, which grow as it is read."""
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


def _doubt_folder_names(table: PartsTable) -> None:
    """Warn of numbers in the names of the folders that may be weights, in a table that is read without any."""
    for title in table.left_out:
        if not (_columns_without_weights([title]) or _matching(_GROUPING, [title])):
            message = (
                f"{table.name}: the column {title} in the names of its folders is not taken as the weight. "
                "Set weight_column, or weights: none."
            )
            table.warnings.append(Doubt("weight-column", message))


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
    """Whether `_checked` would have nothing to say of a file with that count of lines."""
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
        """Whether it fits a list of so many `lines`, itself included, whose other ids go up to `highest`."""
        return lines > 4 and self.target == lines - 1 and 0 <= self.source - highest <= 1


def _checked(table: TextTable, batches: Iterator[Edges], konect: Konect | None, names: bool) -> Iterator[Edges]:
    """Hold the body to what SNAP's and KONECT's comments say, and look out for lines that are not edges."""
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
