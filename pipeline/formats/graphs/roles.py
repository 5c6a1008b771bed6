"""The roles of a table's columns: which are the two ends of an edge, and which is its weight.

The user's choice comes first, then a usual title in the header, and last the position. A guess that may well be wrong
is a warning, and one that contradicts the header is an error.
"""

import re

from ...doubts import Doubt
from ...errors import InputError
from ...options import GraphOptions, near_miss
from ..tables.columnar import UNNAMED_INDEX, ArrayTable, ZarrTable
from ..tables.delimited import TextTable, heading, is_untitled_index, share_of_numbers
from ..tables.parts import PartsTable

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
    """Whether a column is an end or the weight of an edge, because the options name it or its title is a usual one."""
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
    """Those of the `columns` that the user has not `chosen`, and whose titles are longer than one letter."""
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
    """Refuse `ends` that were taken by position if the header contradicts them, and warn if it leaves one in doubt.

    This is for a header that names at most one end. `chosen`, like `ends`, has a source and a target, which are None
    unless the user chose them. `lone` has two lists: the columns with a source's title, and those with a target's.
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
    """The columns whose titles rule them out as ends. `titles` is the header without unnamed levels of an index."""
    weights = _matching(_WEIGHT, header)
    if len(titles) > 2:
        # The levels of a frame's index may well be the ends, though they have no titles.
        return weights + [column for column in _columns_without_weights(header) if header[column] in titles]
    if names_one_end:
        return weights + _matching(_TIME, header)
    # Two columns may well be called v and w, id and name, or key and value.
    return _matching(_PLAIN_WEIGHT, header)


def weight_column(table: Table, options: GraphOptions, ends: list[int]) -> int | None:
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


def doubt_folder_names(table: PartsTable) -> None:
    """Warn of numbers in the names of the folders that may be weights, in a table that is read without any."""
    for title in table.left_out:
        if not (_columns_without_weights([title]) or _matching(_GROUPING, [title])):
            message = (
                f"{table.name}: the column {title} in the names of its folders is not taken as the weight. "
                "Set weight_column, or weights: none."
            )
            table.warnings.append(Doubt("weight-column", message))
