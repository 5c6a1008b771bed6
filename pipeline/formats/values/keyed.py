"""Tables that name vertices by the graph's own ids: values, pairs and terminals."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...doubts import if_meant, warn
from ...errors import InputError
from ...model.vertices import Vertices
from ...options import GraphOptions, TextOptions
from ...stages.support.arrays import Array
from ..files import open_table
from ..graphs.frames import FrameTable, is_frame, is_pandas
from ..graphs.roles import end_columns, is_edge_column, is_numeric, names_edges, names_two_ends
from ..tables.columnar import UNNAMED_INDEX
from ..tables.delimited import TextTable, heading, is_number, is_untitled_index, share_of_numbers
from ..tables.parts import PartsTable
from ..text.formulas import guarded, unguarded

# Titles of columns that plainly hold no values, so that leaving them out needs no warning.
_NOTES = re.compile(r"|unnamed\d+|(note|comment|remark|label|name|unit|type|site)s?|description|desc|info|text")
# Titles of a column of ids.
_ID = re.compile(r"(vertex|vertices|nodes?|terminals?|ports?)(id|name)?|id|name")
# Further titles for ids, used only in a list of terminals. In a table of values, they could be the values' titles.
_LISTED = re.compile(r"(sensor|electrode)s?(id|name)?")


class KeyedValues(NamedTuple):
    """A table of vertices and their values that is being read."""

    # How many values each vertex has, and their titles if there is a header.
    columns: int
    names: list[str] | None
    # Each batch is some rows of the graph, and an array with the values of each.
    batches: Iterator[tuple[Array, Array]]


def id_column(header: list[str] | None) -> int | None:
    """The column whose title says that it holds ids, or None. A title such as "node" or "vertex" wins over "id"."""
    titles = list(map(heading, header or []))
    found = [column for column, title in enumerate(titles) if _ID.fullmatch(title)]
    of_vertices = [column for column in found if titles[column].startswith(("vert", "node"))]
    return next(iter(of_vertices + found), None)


def _has_no_titles(fields: list[str]) -> bool:
    """Whether it is the header that pandas writes for an index and columns without names."""
    return len(fields) > 1 and fields == ["", *map(str, range(len(fields) - 1))]


def _are_vertices(fields: list[str], vertices: Vertices) -> bool:
    """Whether the graph's ids are names, and all these fields are among them."""
    import pyarrow as pa

    return vertices.named and bool(vertices.find(pa.array(fields)).min() >= 0)


def keyed_frame(given: Any, what: str, rows: int = -1) -> FrameTable | None:
    """Wrap `given` as a table named `what` if it is a data frame with a column of ids, and otherwise return None.

    A column holds the ids if it has a usual title, or comes first and holds no numbers. A pandas frame without such a
    column, or with a named or multi-level index, gives None, so that the caller matches it by its index. Any other
    frame without one gives None only if it has no index and exactly `rows` rows, and so can be matched by position.
    """
    if not is_frame(given) or given.shape[1] < 2 or (is_pandas(given) and given.index.name is not None):
        return None
    if is_pandas(given) and not (given.columns.is_unique and given.index.nlevels == 1):
        return None
    table = FrameTable(given, what)
    begins_with_words = not table.numeric[0] and (not is_pandas(given) or given.dtypes.iloc[0].kind != "c")
    if id_column(table.header) is not None or begins_with_words:
        return table
    if is_pandas(given):
        return None
    return table if table.index or given.shape[0] != rows else None


def keyed_table(path: str | FrameTable, vertices: Vertices, text: TextOptions, holds: str) -> Any:
    """Open a table that `holds` "values", "pairs" or "terminals". The graph's names help to tell a header from data."""
    if isinstance(path, FrameTable):
        return path

    def usual(fields: list[str]) -> bool:
        if _has_no_titles(fields):
            return True
        # A vertex may well be called "source" or "node".
        if holds == "pairs":
            return names_two_ends(fields) and not _are_vertices(fields[:2], vertices)
        column = id_column(fields)
        if holds == "terminals" and len(fields) == 1 and _LISTED.fullmatch(heading(fields[0])):
            column = 0
        if column is None:
            return False
        return not _are_vertices([fields[column]], vertices) or (holds == "values" and not is_number(fields[-1]))

    # A terminal stands alone on its line, so its name may have blanks.
    has_several_columns = holds != "terminals"
    table = open_table(
        path,
        text,
        vertices.arena,
        least=2 if has_several_columns else 1,
        usual=usual,
        spaces=has_several_columns or not vertices.named,
        in_folder_names=lambda title, _: _names_vertices(holds, title),
    )
    if not isinstance(table, TextTable):
        return table
    table.is_name = lambda word: _are_vertices([word], vertices)
    _refuse_vertices_as_titles(table, vertices)
    guessed = table.header if text.header is None else None
    if guessed and not usual(guessed) and _are_vertices(guessed[:1], vertices):
        # Not a header, then, but a line with a bad value.
        return keyed_table(path, vertices, text.model_copy(update={"header": False}), holds)
    return table


def _refuse_vertices_as_titles(table: TextTable, vertices: Vertices) -> None:
    """Refuse to pass over a line as a title if it begins with the name of a vertex."""
    for line, fields in table.guessed_titles:
        if _are_vertices(fields[:1], vertices):
            raise InputError(
                f"{table.name}, line {line}: {fields[0]!r:.60} is a vertex, but lacks the numbers of the other lines. "
                "If the line is a title, begin it with '# '."
            )


def _names_vertices(holds: str, title: str) -> bool:
    """Whether a column in the folder names of part files is one of ids."""
    if holds == "pairs":
        return is_edge_column(GraphOptions(), title, numeric=False)
    return id_column([title]) is not None


def rows_in_column(rows: Any, column: int, vertices: Vertices) -> Array:
    """The graph's row of each id in a column of a batch. An id that the graph lacks is an error."""
    if not vertices.named:
        return vertices.rows(rows.integers(column), rows.place)
    import pyarrow.compute as pc

    names = rows.names(column)
    found = vertices.find(names)
    if found.min(initial=0) >= 0:
        return found
    # Try other spellings. A leading apostrophe may be part of the name, and not our guard against formulas. Accents may
    # be composed in one file and decomposed in the other.
    for spelling in (guarded(names), pc.utf8_normalize(names, form="NFC"), pc.utf8_normalize(names, form="NFD")):
        known = (found < 0) & (vertices.find(spelling) >= 0)
        names = pc.if_else(known, spelling, names)
        found = vertices.find(names)
    return vertices.rows(names, rows.place)


def _key_column(table: Any, vertices: Vertices) -> int:
    """The column of the ids: the one with a usual title, or else a data frame's index, or else the first.

    An unnamed index of numbers may only number the rows. It is used only if there is just one column beside it, or if
    the first column holds floats that are not distinct vertices.
    """
    named = id_column(table.header)
    if named is not None or len(table.index) != 1:
        return named or 0
    (index,) = table.index
    if not UNNAMED_INDEX.fullmatch(table.header[index]) or table.width == 2 or not table.numeric[index]:
        return index
    # Unnamed integers may be mere row numbers. Floats in the first column are then more likely values than ids.
    rows = next(table.rows([0], False), None)
    if rows is None or not rows.holds_floats(0):
        return 0
    try:
        found = rows_in_column(rows, 0, vertices)
    except InputError:
        return index
    if len(np.unique(found)) < len(found):
        return index
    warn(
        "columns",
        f"{table.name}: the column {table.header[0]} is taken for the ids, not the index. Name the right one vertex.",
    )
    return 0


def without_notes(table: Any, columns: list[int]) -> list[int]:
    """Those of the `columns` that hold values, without the columns of words.

    A column that has some numbers stays unless its title says that it holds notes, so that a mistyped value is an
    error. If no column would be left, all stay, for the same reason.
    """
    notes: list[int] = []
    unexpected: list[str] = []
    for column in columns:
        if is_numeric(table, column):
            continue
        title = table.header[column] if table.header else f"{column + 1 + table.skipped}"
        sample = [int(value) if isinstance(value, bool) else value for value in table.sample(column)]
        share = share_of_numbers(sample)
        if share < 0.5 and _NOTES.fullmatch(heading(title)):
            notes.append(column)
        elif share == 0:
            notes.append(column)
            unexpected.append(title)
    if len(notes) == len(columns):
        return columns
    for title in unexpected:
        warn("notes", f"{table.name}: the column {title} holds no numbers, and is left out. {if_meant('notes')}")
    return [column for column in columns if column not in notes]


def keyed_values(path: str | FrameTable, vertices: Vertices, text: TextOptions, infinite: bool = False) -> KeyedValues:
    """Open a table whose rows are a vertex and its values. Those may be `infinite`, but never NaN."""
    import pyarrow as pa

    table = keyed_table(path, vertices, text, "values")
    width = len(table.header) if table.header else table.width
    if width < 2:
        raise InputError(
            f"{table.name} has one column, but each line should be a vertex and its values. "
            "Save a plain vector as .npy."
        )
    key = _key_column(table, vertices)
    columns = _value_columns(table, key, width)
    titles = table.header and [table.header[column] for column in columns]
    if titles and isinstance(table, TextTable):
        titles = unguarded(pa.array(titles)).to_pylist()
    return KeyedValues(len(columns), titles, _value_batches(table, key, columns, vertices, infinite))


def _value_columns(table: Any, key: int, width: int) -> list[int]:
    """Those of the first `width` columns that are not the `key`, nor row numbers, an index or notes."""
    row_numbers = [column for column in range(key) if is_untitled_index(table.header[column])]
    columns = [column for column in range(width) if column not in (key, *row_numbers, *table.index)]
    if not columns:
        raise InputError(f"{table.name} has only ids and an index, but each row should be a vertex and its values")
    columns = without_notes(table, columns)
    if isinstance(table, PartsTable) and table.left_out:
        warn("columns", f"{table.name}: the column {table.left_out[0]} in the names of its folders is left out")
    return columns


def _value_batches(
    table: Any, key: int, columns: list[int], vertices: Vertices, infinite: bool
) -> Iterator[tuple[Array, Array]]:
    """For each batch, the graph's rows of the ids in the column `key`, and their values in the other `columns`."""
    seen = vertices.arena.zeros(vertices.count, np.bool_)
    for rows in table.rows([key, *columns], vertices.named):
        found = rows_in_column(rows, key, vertices)
        _refuse_repeats(rows, found, seen, vertices)
        seen[found] = True
        values = np.column_stack([rows.numbers(column) for column in columns])
        check_values(rows, values, infinite)
        yield found, values
    pass_on_warnings(table)


def _refuse_repeats(rows: Any, found: Array, seen: Array, vertices: Vertices) -> None:
    """Refuse a vertex that is `found` twice in a batch, or was `seen` in an earlier one."""
    again = np.ones(len(found), bool)
    first_places = np.unique(found, return_index=True)[1]
    again[first_places] = False
    again |= seen[found]
    if again.any():
        at = int(again.argmax())
        raise InputError(f"{rows.place(at)}: vertex {vertices.label(found[at])} is listed a second time")


def check_values(rows: Any, values: Array, infinite: bool = False) -> None:
    """Refuse a NaN among the values of a batch of rows, and an infinity unless they may be `infinite`."""
    bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if bad.any():
        at = tuple(np.argwhere(bad)[0].tolist())
        raise InputError(f"{rows.place(at[0])}: the value {values[at]} is not a finite number (NaN or infinite)")


def pass_on_warnings(table: Any) -> None:
    """Show the warnings of a table that has been read. A guessed encoding was right, as every name in it was found."""
    for doubt in table.warnings:
        if doubt.code != "encoding":
            warn(doubt.code, doubt.message)


def _doubt_ends(table: Any, ends: list[int], vertices: Vertices) -> None:
    """Warn if the first column may only number the rows, so that the pairs would be in the second and the third."""
    third = max(ends) + 1
    header = table.header or []
    has_third_column = third < table.width and third not in table.index
    if not has_third_column or names_edges(header):
        return
    first = list(map(str, table.sample(ends[0])))
    later = list(map(str, table.sample(third)))
    keys: list[Any] = later
    if not vertices.named:
        keys = [int(key) if key.isdecimal() else key for key in later]
    first_may_number_rows = len(set(first)) == len(first)
    third_holds_vertices = len(set(later)) > 1 and vertices.find_objects(keys).min() >= 0
    if first_may_number_rows and third_holds_vertices:
        warn(
            "columns",
            f"{table.name}: its first two columns are taken for the pairs, but the third holds vertices too. Name "
            "the right ones source and target.",
        )


@contextlib.contextmanager
def _hinting_at_header(table: Any, vertices: Vertices, titles: str) -> Iterator[None]:
    """Add the usual `titles` to an error, if the table's first line may be a header with other titles."""
    try:
        yield
    except InputError as error:
        if not (isinstance(table, TextTable) and vertices.named) or table.header:
            raise
        first_fields = [str(field) for column in range(table.width) for field in table.sample(column)[:1]]
        if any(_are_vertices([field], vertices) for field in first_fields):
            raise
        raise InputError(f"{error}. If the first line is a header, write it as {titles}.") from None


def read_pairs(path: str | FrameTable, vertices: Vertices, text: TextOptions) -> Array:
    """The graph's rows of the pairs of vertices in a table, as an array with two columns."""
    table = keyed_table(path, vertices, text, "pairs")
    ends = end_columns(table)
    _doubt_ends(table, ends, vertices)

    def pairs_in(rows: Any) -> Array:
        return np.column_stack([rows_in_column(rows, end, vertices) for end in ends])

    with _hinting_at_header(table, vertices, "source and target"):
        pairs = [pairs_in(rows) for rows in table.rows(ends, vertices.named)]
    if not pairs:
        raise InputError(f"{table.name} lists no pairs")
    pass_on_warnings(table)
    return np.concatenate(pairs)


def _terminal_column(table: Any) -> int:
    """The column with a usual title, or else the first that is not a data frame's row numbers."""
    header = table.header[: table.width]
    named = id_column(header)
    if named is not None:
        return named
    titled = [column for column, title in enumerate(header) if not is_untitled_index(title)]
    if not titled:
        return 0
    is_only_candidate = titled == [0]
    if not is_only_candidate:
        column = header[titled[0]]
        warn("columns", f"{table.name}: the column {column} is taken for the terminals. Name the right one vertex.")
    return titled[0]


def _has_ids_with_decimal_commas(table: TextTable) -> bool:
    """Whether the last two lines of its head are like 7,0 or 8,000e+00, each of which is one id."""
    lines = table.head[-2:]
    return len(lines) == 2 and all(re.fullmatch(r"\d+,(0+|\d+e.*)", line.strip(), re.IGNORECASE) for line in lines)


def read_terminals(path: str | FrameTable, vertices: Vertices, text: TextOptions) -> Array:
    """The graph's rows of the vertices that a table lists, either one on each line or all on one line."""
    table = keyed_table(path, vertices, text, "terminals")
    if isinstance(table, TextTable) and not vertices.named and _has_ids_with_decimal_commas(table):
        table = keyed_table(path, vertices, text.model_copy(update={"delimiter": ";"}), "terminals")
    columns = [_terminal_column(table)] if table.header else list(range(table.width))
    found: list[Array] = []
    for rows in table.rows(columns, vertices.named):
        if len(columns) > 1 and (found or len(rows) > 1):
            raise InputError(
                f"{rows.place(0)}: {len(columns)} fields, but terminals come one on each line. "
                "Quote a name that holds a comma."
            )
        with _hinting_at_header(table, vertices, "vertex"):
            found += [rows_in_column(rows, column, vertices) for column in columns]
    if not found:
        raise InputError(f"{table.name} lists no vertices")
    pass_on_warnings(table)
    return np.concatenate(found)
