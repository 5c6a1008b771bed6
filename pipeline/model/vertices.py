"""The users' own ids for the vertices, and the rows that they stand for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..doubts import warn
from ..errors import InputError, plural
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.text import intern
from ..store.arrays import ArraySet
from .grid import Grid

# For up to this many look-ups, the ids are read and dropped again. For more, they stay in memory.
_FEW = 1 << 12


class Interner:
    """Numbers byte strings by first appearance. String i is `data[offset[i]:offset[i + 1]]`."""

    def __init__(self, arena: Arena) -> None:
        self.arena = arena
        self.count = 0
        self.data = np.zeros(0, np.uint8)
        self.offset = np.zeros(1, np.int64)
        # A hash table of the strings, which stays less than two thirds full.
        self._slots = np.zeros(0, np.uint64)

    def add(self, data: Array, offset: Array) -> Array:
        """Return the number of each string in `data` and `offset`. A new string gets the next free number."""
        added = len(offset) - 1
        most_strings = self.count + added
        self.offset = self.arena.grown(self.offset, most_strings + 1)
        most_bytes = int(self.offset[self.count] + offset[-1] - offset[0])
        self.data = self.arena.grown(self.data, most_bytes)
        if 3 * most_strings >= 2 * len(self._slots):
            old_slots = self._slots
            self._slots = self.arena.zeros(1 << (2 * most_strings + 1).bit_length(), np.uint64)
            intern.rehash(old_slots, self._slots)
        codes = self.arena.allocate(added, np.uint32)
        self.count = intern.add(data, offset, self._slots, self.data, self.offset, self.count, codes)
        return codes

    def add_integers(self, ids: Array) -> Array:
        """As `add`, with each integer taken as a string of 8 bytes."""
        data = np.ascontiguousarray(ids, np.int64).view(np.uint8)
        offset = np.arange(len(ids) + 1) * 8
        return self.add(data, offset)

    def add_names(self, names: Any) -> Array:
        """As `add`, for an Arrow array of strings."""
        data, offset = string_buffers(names)
        return self.add(data, offset)

    def find_names(self, names: Any) -> Array:
        """The number of each of some Arrow strings, or −1. This changes nothing, so threads may do it at once."""
        codes = np.full(len(names), -1, np.int64)
        if self.count:
            data, offset = string_buffers(names)
            intern.find(data, offset, self._slots, self.data, self.offset, codes)
        return codes

    def strings(self) -> dict[str, Array]:
        """The arrays `data` and `offset`, without their spare room."""
        return {"data": self.data[: self.offset[self.count]], "offset": self.offset[: self.count + 1]}


def string_buffers(names: Any) -> tuple[Array, Array]:
    """The bytes and offsets of an Arrow array of strings."""
    import pyarrow as pa

    names = names.cast(pa.large_string())
    _, offset, data = names.buffers()
    span = slice(names.offset, names.offset + len(names) + 1)
    return np.frombuffer(data or b"", np.uint8).copy(), np.frombuffer(offset, np.int64)[span].copy()


def arrow_strings(data: Array, offset: Array) -> Any:
    """An Arrow array of strings over some bytes and offsets, without a copy."""
    import pyarrow as pa

    return pa.LargeStringArray.from_buffers(len(offset) - 1, pa.py_buffer(offset), pa.py_buffer(data))


@dataclass(frozen=True)
class Ids:
    """The users' ids for the rows of a graph. They are given by one of `first`, `numbers` and `names`."""

    # The id of row 0, if the ids are consecutive integers.
    first: int | None = None
    # The array `id`, with each row's id, if the ids are rising integers but not consecutive.
    numbers: ArraySet | None = None
    # The `data` and `offset` of the rows' names, as `Interner` has them.
    names: ArraySet | None = None
    # The raster whose cells the ids number, if there is one.
    grid: Grid | None = None
    # For vertices that consist of several cells: the `id` of each further cell, in rising order, and its vertex's
    # `row`.
    merged: ArraySet | None = None
    # For rows that zero resistances join to earlier rows: each such `row`, in rising order, and the first row of its
    # group, `into`. A joined row has no edges of its own.
    joined: ArraySet | None = None


class Vertices:
    """Translates between the `count` rows of a graph and their `ids`, in both directions."""

    def __init__(self, ids: Ids, count: int, arena: Arena) -> None:
        self.ids = ids
        self.count = count
        self.arena = arena
        self.named = ids.names is not None

    def labels(self, rows: Array) -> Any:
        """The ids of some rows: NumPy integers, or Arrow strings."""
        if self.ids.names:
            return arrow_strings(**self.ids.names.load()).take(rows)
        if self.ids.numbers:
            return self._numbers(len(rows))[rows]
        return rows.astype(np.int64) + (self.ids.first or 0)

    def label(self, row: int) -> str:
        """The id of one row as text. A name is in quotes."""
        found = self.labels(np.array([row]))[0]
        return repr(found.as_py()) if self.named else str(found)

    def describe(self, row: int) -> str:
        """A vertex for a message: by its id, or on a raster by its cell."""
        if self.ids.grid:
            return f"the cell at {self.ids.grid.describe(int(self.label(row)))}"
        return f"vertex {self.label(row)}"

    def array(self) -> Array:
        """The ids of all rows, as a NumPy array."""
        labels = self.labels(np.arange(self.count))
        return labels.to_numpy(zero_copy_only=False) if self.named else labels

    def find(self, keys: Any) -> Array:
        """The row of each id, or −1 if no vertex has it. `keys` are NumPy integers, or Arrow strings for names."""
        if self.named:
            rows = self._interner.find_names(keys)
        elif self.ids.numbers:
            rows = places_in(self._numbers(len(keys)), keys)
        else:
            rows = keys - self.ids.first
        rows = np.where((rows >= 0) & (rows < self.count), rows, -1)
        if merged := self.ids.merged:
            at = places_in(merged.read("id"), keys)
            rows[at >= 0] = merged.read("row")[at[at >= 0]]
        return rows

    def representatives(self, rows: Array) -> Array:
        """Replace each joined row by the row that it is joined into, which has its edges. Other rows stay the same."""
        joined = self.ids.joined
        if not joined:
            return rows
        at = places_in(joined["row"], rows)
        return np.where(at >= 0, joined["into"][at], rows)

    def group_sizes(self, span: slice) -> Array:
        """For each row in `span`, the number of rows that it stands for.

        That is 0 for a row that is joined into another. Any other row counts itself and the rows joined into it.
        """
        counts = np.ones(span.stop - span.start)
        if joined := self.ids.joined:
            np.add.at(counts, _places_within(span, joined["row"]), -1)
            np.add.at(counts, _places_within(span, joined["into"]), 1)
        return counts

    def copy_to_joined_rows(self, values: Array) -> Array:
        """Give each joined row the value of the row that it is joined into. Changes `values`, and returns it."""
        if joined := self.ids.joined:
            values[joined["row"]] = values[joined["into"]]
        return values

    def _numbers(self, wanted: int) -> Array:
        """Each row's integer id. The array stays in memory only if the number of look-ups, `wanted`, is large."""
        assert self.ids.numbers is not None
        if wanted > _FEW:
            return self.ids.numbers["id"]
        # A few look-ups, as of terminals, should not take memory from the solves that follow.
        return self.ids.numbers.read("id")

    def rows(self, keys: Any, place: Callable[[int], str]) -> Array:
        """As `find`, but an unknown id is an error. `place(i)` says where key i stands in the input."""
        rows = self.find(keys)
        if len(rows) and rows.min() < 0:
            at = int(rows.argmin())
            key = keys[at].as_py() if self.named else int(keys[at])
            raise self.unknown_id_error(key, place(at))
        return rows

    def rows_of_objects(self, keys: Iterable[Any], what: str) -> Array:
        """As `rows`, for ids given in Python. An error names the argument, `what`."""
        if self.named:
            return self.rows(_arrow_names(keys), lambda _: what)
        if not (isinstance(keys, np.ndarray) and keys.dtype.kind == "i"):
            keys = [self._integer(key, what) for key in keys]
        return self.rows(np.asarray(keys, np.int64), lambda _: what)

    def find_objects(self, keys: Any) -> Array:
        """As `find`, for ids given as Python objects. Where ids are integers, a key that is not one gets −1."""
        if self.named:
            return self.find(_arrow_names(keys))
        if isinstance(keys, np.ndarray) and keys.dtype.kind == "i":
            return self.find(keys.astype(np.int64, copy=False))
        whole = np.fromiter(map(_is_integer, keys), bool, len(keys))
        numbers = np.array([int(key) if fits else 0 for key, fits in zip(keys, whole, strict=True)], np.int64)
        return np.where(whole, self.find(numbers), -1)

    def _integer(self, key: Any, what: str) -> int:
        if not _is_integer(key):
            raise self.unknown_id_error(key, what)
        return int(key)

    def unknown_id_error(self, key: Any, place: str) -> InputError:
        """The error for an id that no vertex has, which stood at some `place` of the input."""
        hint = ""
        if self.count and not self.named:
            hint = f"; its ids run from {self.label(0)} to {self.label(self.count - 1)}"
        grid = self.ids.grid
        if grid and _is_integer(key) and 0 <= key < grid.cells:
            return InputError(f"{place}: the cell at {grid.describe(int(key))} is a barrier")
        return InputError(f"{place}: the graph has no vertex {key!r:.80}{hint}")

    @cached_property
    def _interner(self) -> Interner:
        """The index of the names, made when it is first needed. A name's number in it is its vertex's row."""
        interner = Interner(self.arena)
        names = self.ids.names
        assert names is not None
        for span in slices(self.count):
            interner.add(names["data"], names["offset"][span.start : span.stop + 1])
        return interner


def _places_within(span: slice, rows: Array) -> Array:
    """Those of the `rows` that lie in a `span`, counted from its start."""
    return rows[(rows >= span.start) & (rows < span.stop)] - span.start


def _arrow_names(keys: Iterable[Any]) -> Any:
    """The names of some Python objects, as an Arrow array of strings."""
    import pyarrow as pa

    return pa.array([name_of(key) for key in keys], pa.large_string())


def _is_integer(key: Any) -> bool:
    """Whether a Python object is a whole number that fits in an int64. 3.0 is one, and True is not."""
    is_number = isinstance(key, int | float | np.integer | np.floating) and not isinstance(key, bool)
    return is_number and not key % 1 and -(2**63) <= int(key) < 2**63


def name_of(node: Any) -> str:
    """A Python object's name as a vertex. NumPy scalars count as the Python values that they equal."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    return str(plain(node))


def distinct_terminals(rows: Array, vertices: Vertices, what: str) -> Array:
    """The `rows` in their order, with repeats dropped.

    Repeats cause a warning, and an empty list is an error. Both messages call the list `what`.
    """
    if not len(rows):
        raise InputError(f"{what} lists no vertices")
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    if len(first) < len(rows):
        example = vertices.label(rows[first[counts.argmax()]])
        warn(
            "repeats",
            f"{what}: {plural(len(rows) - len(first), 'repeat')} dropped, such as vertex {example}; "
            "each terminal counts where it first stands",
        )
    return rows[np.sort(first)]


def places_in(rising: Array, keys: Array) -> Array:
    """The index of each key in a `rising` array, or −1 if it is not there."""
    if not len(rising):
        return np.full(keys.shape, -1)
    at = np.searchsorted(rising, keys).clip(max=len(rising) - 1)
    return np.where(rising[at] == keys, at, -1)
