"""Edge lists in any table: which columns mean what, and whether the file's own counts hold."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..options import GraphOptions, near_miss
from .columnar import UNNAMED_INDEX, ArrayTable, ZarrTable
from .comments import Konect, claimed_edges, konect_header
from .edges import STATE_WEIGHTS, Edges, EdgeStream, NotIntegers
from .parts import PartsTable
from .tables import TextTable, heading, is_untitled_index, share_of_numbers

Table = TextTable | ArrayTable | PartsTable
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
_ENDS = "source_column", "target_column"
_HINT = "; if this column holds no weights, set weights: none"


def _matching(pattern: re.Pattern[str], header: list[str]) -> list[int]:
    return [column for column, name in enumerate(header) if pattern.fullmatch(heading(name))]


def _columns_without_weights(header: list[str]) -> list[int]:
    """The columns whose titles say that they hold row numbers, labels or times."""
    row_numbers = [column for column, title in enumerate(header) if is_untitled_index(title)]
    return row_numbers + _matching(_NO_WEIGHT, header)


def names_two_ends(header: list[str]) -> bool:
    return bool(_matching(_SOURCE, header) and _matching(_TARGET, header))


def names_edges(header: list[str]) -> bool:
    return names_two_ends(header) or (len(header) == 3 and _matching(_WEIGHT, header) == [2])


def is_edge_column(options: GraphOptions, title: str, numeric: bool) -> bool:
    """Whether a column is an end or the weight of an edge, by the user's word or by a usual title."""
    chosen = options.source_column, options.target_column, options.weight_column
    if heading(title) in [heading(choice) for choice in chosen if isinstance(choice, str)]:
        return True
    patterns = [_SOURCE, _TARGET, _WEIGHT] if numeric else [_SOURCE, _TARGET]
    return any(_matching(pattern, [title]) for pattern in patterns)


def _chosen(table: Table, choice: int | str, option: str) -> int:
    """A column by its name, or by its number from 1."""
    names = [heading(name) for name in table.header or []]
    if isinstance(choice, str) and heading(choice) in names:
        return names.index(heading(choice))
    if str(choice).isdecimal() and 1 <= int(choice) - table.skipped <= max(table.width, len(names)):
        return int(choice) - table.skipped - 1
    known = (
        f"the columns are {', '.join(table.header)}" if table.header else f"it has {table.width} columns and no header"
    )
    raise InputError(f"{table.name}: {option} is {choice!r}, but {known}{near_miss(choice, table.header or [])}")


def end_columns(table: Table, source: int | str | None = None, target: int | str | None = None) -> list[int]:
    header, choices = table.header or [], (source, target)
    named = [_matching(pattern, header) for pattern in (_SOURCE, _TARGET)]
    chosen = [
        None if choice is None else _chosen(table, choice, option)
        for choice, option in zip(choices, _ENDS, strict=True)
    ]
    if all(named):
        ends = [found[0] for found in named]
    else:
        ends = _by_position(table)
        # A single letter alone, such as v, says too little to move an end.
        lone = [[c for c in found if len(heading(header[c])) > 1 and c not in chosen] for found in named]
        if any(choices):
            ends = [found[0] if found else end for found, end in zip(lone, ends, strict=True)]
        if not all(choices):
            _check_position(table, ends, chosen, lone)
    ends = [end if choice is None else choice for end, choice in zip(ends, chosen, strict=True)]
    if ends[0] == ends[1]:
        raise InputError(f"{table.name}: source_column and target_column are both column {ends[0] + 1}")
    return ends


def _by_position(table: Table) -> list[int]:
    header = table.header or []
    if len(table.index) == 2 and len(header) < 4:
        # A frame of weights, indexed by pairs.
        return list(table.index)
    if len(header) > 2 and len(table.index) < 2 and is_untitled_index(header[0]):
        return [1, 2]
    return [0, 1]


def _check_position(table: Table, ends: list[int], chosen: list[int | None], lone: list[list[int]]) -> None:
    """Refuse to take columns for ends where the header calls them something else. `lone` has the end that it names."""
    header = table.header or []
    titles = [name for name in header if not UNNAMED_INDEX.fullmatch(name)]
    if isinstance(table, ZarrTable) or (header and len(titles) < 2 and len(table.index) != 2):
        raise InputError(f"{table.name} needs a source and a target, but has: {', '.join(titles) or 'nothing'}")
    if not header:
        return
    half = [column for found in lone for column in found]
    guessed = [end for end, choice in zip(ends, chosen, strict=True) if choice is None and end not in half]
    weights = _matching(_WEIGHT, header)
    if len(titles) > 2:
        # The levels of a frame's index may well be the ends, though they have no titles.
        wrong = weights + [column for column in _columns_without_weights(header) if header[column] in titles]
    else:
        # Two columns may well be called v and w, id and name, or key and value.
        wrong = weights + _matching(_TIME, header) if half else _matching(_PLAIN_WEIGHT, header)
    advice = "Set source_column and target_column."
    if half and (set(guessed) & set(wrong) or not set(half) & set(ends)):
        raise InputError(
            f"{table.name}: the header ({', '.join(titles)}) names one end of an edge, {header[half[0]]}, "
            f"but lacks the {'target' if lone[0] else 'source'}. {advice}"
        )
    if set(guessed) & set(wrong):
        raise InputError(f"{table.name}: which of {', '.join(titles)} are the ends of an edge? {advice}")
    if half and guessed and guessed[0] < len(header):
        table.warnings.append(
            Doubt(
                "columns",
                f"{table.name}: the column {header[guessed[0]]} is taken for the other end of an edge. {advice}",
            )
        )


def _weight_column(table: Table, options: GraphOptions, ends: list[int]) -> int | None:
    if options.weights == "none":
        return None
    if options.weight_column is not None:
        return _chosen(table, options.weight_column, "weight_column")
    if table.header is None:
        column = next((column for column in range(table.width) if column not in ends), None)
        if column is not None and table.width > 3:
            table.notes.append(f"column {column + 1} is the weight; later columns are ignored")
        return column
    header = table.header
    named = [column for column in _matching(_WEIGHT, header) if column not in ends]
    named = [column for column in named if "weight" in heading(header[column])] or named
    ruled_out = ends + table.index + _columns_without_weights(header)
    candidates = [column for column in range(min(len(header), table.width)) if column not in ruled_out]
    others = [column for column in candidates if table.numeric[column]]
    if not named and not others:
        # Numbers may also be kept as categories, Python objects or text.
        others = [column for column in candidates if share_of_numbers(table.sample(column)) > 0.5]
    if len(named or others) > 1:
        listed = ", ".join(header[column] for column in named or others)
        raise InputError(f"{table.name}: which of {listed} is the weight? Set weight_column, or weights: none.")
    if not named and others:
        table.warnings.append(
            Doubt(
                "weight-column",
                f"{table.name}: the column {header[others[0]]} is taken as the weight. Set weight_column, or weights: "
                "none.",
            )
        )
    if named and "resistance" in heading(header[named[0]]) and "weights" not in options.model_fields_set:
        raise InputError(
            f"{table.name}: the column {header[named[0]]} would be read as conductances; set weights: resistance"
        )
    return (named or others or [None])[0]  # type: ignore[list-item]


def read_list(table: Table, options: GraphOptions, names: bool) -> EdgeStream:
    ends = end_columns(table, options.source_column, options.target_column)
    weight = _weight_column(table, options, ends)
    vertices = None if isinstance(table, TextTable) or names else table.vertices
    if vertices is not None and (type(vertices) is not int or vertices < 0):
        raise InputError(f"{table.name}: the attribute vertices is {vertices!r:.60}, which is not a count")
    batches = _batches(table, ends, weight, names)
    if isinstance(table, PartsTable):
        batches = _not_empty(table, batches)
        if weight is None and options.weights != "none":
            _doubt_folder_names(table)
    konect = konect_header(table) if isinstance(table, TextTable) else None
    if isinstance(table, TextTable):
        if konect and not table.header and ends == [0, 1] and options.weight_column in (None, 3, "3"):
            weight = None if options.weights == "none" else 2
            batches = _konect_batches(table, weight is not None, names)
        if konect and weight is not None and options.weight_column is None:
            batches = _typed(table, batches, konect, options, weight)
        batches = _checked(table, batches, konect, names)
        _doubt_titles(table, ends)
    if weight is not None and options.weight_column is None and not table.header:
        batches = _doubting_timestamps(table, batches)
    stream = EdgeStream(table.name, batches, vertices, claim=table.name, notes=table.notes, warnings=table.warnings)
    stream.may_hide_header = table.header is None and options.header is None and weight is None
    if not isinstance(table, TextTable):
        stream.pieces = table.pieces
    elif (table.scanner.delimiter != ";" or options.decimal) and not (konect and konect.layout == "bip"):
        stream.pieces, stream.plausible = table.file.pieces(), partial(_plausible, table, konect)
    if konect and konect.layout == "sym":
        stream.undirected, stream.simple = True, konect.simple
    return stream


def _doubt_titles(table: TextTable, ends: list[int]) -> None:
    """Warn of a title that may be an edge between two names, whose weight is missing."""
    if any(any(table.numeric[end : end + 1]) for end in ends):
        return
    for line, fields in table.guessed_titles:
        if max(ends) < len(fields) <= table.width:
            message = (
                f"{table.name}, line {line} is taken for a title, but may be an edge without its weight. "
                "If it is a title, begin it with '# '."
            )
            table.warnings.append(Doubt("header", message))


def _doubt_folder_names(table: PartsTable) -> None:
    for title in table.left_out:
        if not (_columns_without_weights([title]) or _matching(_GROUPING, [title])):
            message = (
                f"{table.name}: the column {title} in the names of its folders is not taken as the weight. "
                "Set weight_column, or weights: none."
            )
            table.warnings.append(Doubt("weight-column", message))


def _not_empty(table: PartsTable, batches: Iterator[Edges]) -> Iterator[Edges]:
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
    """Whether `_checked` would have nothing to say of that count."""
    claim = claimed_edges(table, konect)
    opening = next(
        (line for line in table.head[table.first - 1 :] if line.strip() and line.lstrip()[0] not in "#%"), ""
    )
    return (not claim or lines in (claim.edges, 2 * claim.edges)) and str(lines - 1) not in re.findall(r"\d+", opening)


def _batches(table: Table, ends: list[int], weight: int | None, names: bool) -> Iterator[Edges]:
    for rows in table.rows(ends if weight is None else [*ends, weight], names):
        source, target = (rows.names(end) if names else rows.integers(end, or_names=True) for end in ends)
        yield Edges(source, target, None if weight is None else rows.numbers(weight, _HINT), rows.place)


def _konect_batches(table: TextTable, weighted: bool, names: bool) -> Iterator[Edges]:
    """On any line, the time and then the weight may be left out. The weight is then 1."""
    for rows in table.rows([0, 1], names, 4):
        source, target = (rows.names(end) if names else rows.integers(end, or_names=True) for end in (0, 1))
        weight = np.ones(len(rows))
        if len(longer := np.flatnonzero(rows.count > 2)) and weighted:
            weight[longer] = rows.pick(longer).numbers(2, _HINT)
        yield Edges(source, target, weight, rows.place)


def _typed(
    table: TextTable, batches: Iterator[Edges], konect: Konect, options: GraphOptions, column: int
) -> Iterator[Edges]:
    """The weights as KONECT's type of weight defines them."""
    said = "weights" in options.model_fields_set
    for edges in batches:
        assert edges.weight is not None
        if konect.weights == "dynamic" and (edges.weight < 0).any():
            raise InputError(
                f"{edges.place(int(np.argmax(edges.weight < 0)))} removes an edge: a dynamic network is a history, "
                "not one graph. List the edges of one moment."
            )
        if konect.weights == "unweighted" and "weights" not in options.model_fields_set:
            if not said and (edges.weight != 1).any():
                said = True
                table.warnings.append(
                    Doubt(
                        "weight-column",
                        f"{table.name}: the header says unweighted, so column {column + 1} is ignored. "
                        f"Set weight_column: {column + 1}, or weights: none.",
                    )
                )
            edges = edges._replace(weight=None)
        elif konect.weights in ("weighted", "multiweighted") and not said:
            said = True
            table.warnings.append(
                Doubt(
                    "weights",
                    f"{table.name}: the header says {konect.weights}, which stands for ratings, on a scale without a "
                    f"true zero. They are taken as conductances. {STATE_WEIGHTS}",
                )
            )
        yield edges


def _checked(table: TextTable, batches: Iterator[Edges], konect: Konect | None, names: bool) -> Iterator[Edges]:
    """Hold the body to what SNAP's and KONECT's comments say, and look out for lines that are not edges."""
    claim, shift = claimed_edges(table, konect), _second_side(table, konect, names)
    count, highest, opening = 0, 0, None
    for edges in batches:
        if not names:
            opening = opening or (int(edges.source[0]), int(edges.target[0]), edges.place(0))
            later = slice(not count, None)
            highest = max(highest, edges.source[later].max(initial=0), edges.target[later].max(initial=0))
        count += len(edges.source)
        yield _shifted(edges, shift) if shift else edges
    if table.file.piece:
        return
    if not count and not names:
        # Lines that looked like comments may be names, such as hashtags.
        raise NotIntegers
    if not count:
        raise InputError(f"{table.name} lists no edges")
    if claim and count not in (claim.edges, 2 * claim.edges):
        fault = (
            f"{table.name}, line {claim.line}: the header counts {plural(claim.edges, 'edge')}, "
            f"but the file ends at line {table.file.line - 1} with {count:,}"
        )
        raise InputError(f"{fault}. It is cut off or was edited; if that is meant, remove the count.")
    if opening and not table.header and count > 4 and opening[1] == count - 1 and 0 <= opening[0] - highest <= 1:
        table.warnings.append(
            Doubt(
                "header", f"{opening[2]} is read as an edge, but may count vertices and edges. If so, set header: true."
            )
        )


def _second_side(table: TextTable, konect: Konect | None, names: bool) -> int:
    """KONECT numbers both sides of a bipartite graph from 1."""
    if konect is None or konect.layout != "bip":
        return 0
    if names:
        message = f"{table.name} is bipartite, but its ids are names: one in both columns is one vertex."
        table.warnings.append(Doubt("bipartite", message))
        return 0
    highest = (int(rows.integers(0, or_names=True).max()) for rows in table.rows([0], False, 4))
    shift = konect.first_side or max(highest, default=0)
    table.warnings.append(
        Doubt("bipartite", f"{table.name} is bipartite: vertex j of the second column gets the id {shift} + j.")
    )
    return shift


def _shifted(edges: Edges, shift: int) -> Edges:
    if (past := (edges.source > shift) | (edges.target >= 2**63 - max(shift, 1))).any():
        at = int(past.argmax())
        raise InputError(
            f"{edges.place(at)}: the ids {edges.source[at]} and {edges.target[at]} do not fit a bipartite graph "
            f"whose first side ends at {shift}"
        )
    return edges._replace(target=edges.target + shift)
