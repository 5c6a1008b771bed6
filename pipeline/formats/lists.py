"""Edge lists in any table: which columns mean what, and whether the file's own counts hold."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, plural
from ..options import GraphOptions, near_miss
from .columnar import ArrayTable, ZarrTable
from .edges import Edges, EdgeStream, NotIntegers
from .tables import TextTable, heading

Table = TextTable | ArrayTable
_SUFFIX = "(node|vertex)?(id|name|label)?"
_SOURCE = re.compile(rf"(source|src|from|start|origin|tail|sender){_SUFFIX}|[ui]|row|(node|vertex|id|v|n)[1a]")
_TARGET = re.compile(
    rf"(target|tgt|dst|dest|destination|to|end|head|receiver){_SUFFIX}|[vj]|col|column|(node|vertex|id|v|n)[2b]"
)
_WEIGHT = re.compile(r"(edge)?(weights?|conductances?|resistances?)|w|value|val|data")
_NO_WEIGHT = re.compile(r"|unnamed\d+|(edge)?(id|key|index|type|label|name)|t|ts|year|.*(time|date|timestamp)")
_HINT = "; if this column holds no weights, set weights: none"


def _matching(pattern: re.Pattern[str], header: list[str]) -> list[int]:
    return [column for column, name in enumerate(header) if pattern.fullmatch(heading(name))]


def names_two_ends(header: list[str]) -> bool:
    return bool(_matching(_SOURCE, header) and _matching(_TARGET, header))


def _chosen(table: Table, choice: int | str, option: str) -> int:
    """A column by its name, or by its number from 1."""
    names = [heading(name) for name in table.header or []]
    if isinstance(choice, str) and heading(choice) in names:
        return names.index(heading(choice))
    if str(choice).isdecimal() and 1 <= int(choice) <= max(table.width, len(names)):
        return int(choice) - 1
    known = (
        f"the columns are {', '.join(table.header)}" if table.header else f"it has {table.width} columns and no header"
    )
    raise InputError(f"{table.name}: {option} is {choice!r}, but {known}{near_miss(choice, table.header or [])}")


def end_columns(table: Table, source: int | str | None = None, target: int | str | None = None) -> list[int]:
    header = table.header or []
    # An unnamed first column is the index that pandas and R write.
    skip = int(len(header) > 2 and heading(header[0]) in ("", "unnamed0"))
    ends = [skip, skip + 1]
    if names_two_ends(header):
        ends = [_matching(_SOURCE, header)[0], _matching(_TARGET, header)[0]]
    elif (isinstance(table, ZarrTable) or len(header) == 1) and not (source and target):
        raise InputError(f"{table.name} needs a source and a target, but has: {', '.join(header) or 'nothing'}")
    elif (
        len(header) > 2
        and not (source and target)
        and _matching(_NO_WEIGHT, header[skip : skip + 2]) + _matching(_WEIGHT, header[skip : skip + 2])
    ):
        raise InputError(
            f"{table.name}: which of {', '.join(header)} are the ends of an edge? Set source_column and target_column."
        )
    for side, (choice, option) in enumerate(((source, "source_column"), (target, "target_column"))):
        ends[side] = ends[side] if choice is None else _chosen(table, choice, option)
    if ends[0] == ends[1]:
        raise InputError(f"{table.name}: source_column and target_column are both column {ends[0] + 1}")
    return ends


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
    ruled_out = ends + _matching(_NO_WEIGHT, header)
    others = [
        column
        for column, numeric in enumerate(table.numeric)
        if numeric and column not in ruled_out and column < len(header)
    ]
    if len(named or others) > 1:
        listed = ", ".join(header[column] for column in named or others)
        raise InputError(f"{table.name}: which of {listed} is the weight? Set weight_column, or weights: none.")
    if not named and others:
        table.warnings.append(
            f"{table.name}: the column {header[others[0]]} is taken as the weight. Set weight_column, or weights: none."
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
    if isinstance(table, TextTable):
        batches = _checked(table, batches, names, weight is not None and options.weight_column is None)
    stream = EdgeStream(table.name, batches, vertices, claim=table.name, notes=table.notes, warnings=table.warnings)
    stream.may_hide_header = table.header is None and options.header is None and weight is None
    return stream


def _batches(table: Table, ends: list[int], weight: int | None, names: bool) -> Iterator[Edges]:
    for rows in table.rows(ends if weight is None else [*ends, weight], names):
        source, target = (rows.names(end) if names else rows.integers(end, or_names=True) for end in ends)
        yield Edges(source, target, None if weight is None else rows.numbers(weight, _HINT), rows.place)


def _checked(table: TextTable, batches: Iterator[Edges], names: bool, weight_guessed: bool) -> Iterator[Edges]:
    """Hold the body to what SNAP's and KONECT's comments say, and look out for lines that are not edges."""
    claim, shift = _claimed_lines(table), _second_side(table)
    count, highest, opening = 0, 0, None
    for edges in batches:
        if (
            not count
            and weight_guessed
            and edges.weight is not None
            and not table.header
            and 6e8 < edges.weight.min() <= edges.weight.max() < 3e9
        ):
            table.warnings.append(
                f"{edges.place(0)}: the weights look like timestamps. If they are, set weights: none."
            )
        if not names:
            opening = opening or (int(edges.source[0]), int(edges.target[0]), edges.place(0))
            later = slice(not count, None)
            highest = max(highest, edges.source[later].max(initial=0), edges.target[later].max(initial=0))
        count += len(edges.source)
        yield edges._replace(target=edges.target + shift) if shift and not names else edges
    if not count and not names:
        # Lines that looked like comments may be names, such as hashtags.
        raise NotIntegers
    if not count:
        raise InputError(f"{table.name} lists no edges")
    if claim and count not in (claim[1], 2 * claim[1]):
        fault = (
            f"{table.name}, line {claim[0]}: the header counts {plural(claim[1], 'edge')}, "
            f"but the file ends at line {table.file.line - 1} with {count:,}"
        )
        raise InputError(f"{fault}. It is cut off or was edited; if that is meant, remove the count.")
    if opening and not table.header and count > 4 and opening[1] == count - 1 and 0 <= opening[0] - highest <= 1:
        table.warnings.append(
            f"{opening[2]} is read as an edge, but may count vertices and edges. If so, set header: true."
        )


def _konect_counts(table: TextTable) -> Any:
    if len(table.comments) > 1 and re.match(r"%\s*(a?sym|bip)\b", table.comments[0][1]):
        return re.fullmatch(r"%\s*(\d{1,18})\s+(\d{1,18})\s+\d+\s*", table.comments[1][1])
    return None


def _claimed_lines(table: TextTable) -> tuple[int, int] | None:
    if counts := _konect_counts(table):
        return table.comments[1][0], int(counts[1])
    for number, line in table.comments:
        if found := re.match(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})\s*$", line):
            return number, int(found[1])
    return None


def _second_side(table: TextTable) -> int:
    """KONECT numbers both sides of a bipartite graph from 1."""
    if not (table.comments and re.match(r"%\s*bip\b", table.comments[0][1])):
        return 0
    counts = _konect_counts(table)
    shift = (
        int(counts[2]) if counts else max((int(rows.integers(0).max()) for rows in table.rows([0], False)), default=0)
    )
    table.warnings.append(f"{table.name} is bipartite: vertex j of the second column gets the id {shift} + j.")
    return shift
