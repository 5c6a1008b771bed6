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

_FEW = 1 << 12


class Interner:
    """Numbers byte strings by first appearance. String i is `data[offset[i]:offset[i + 1]]`."""

    def __init__(self, arena: Arena) -> None:
        self.arena, self.count = arena, 0
        self.data, self.offset = np.zeros(0, np.uint8), np.zeros(1, np.int64)
        self._slots = np.zeros(0, np.uint64)

    def add(self, data: Array, offset: Array) -> Array:
        most = self.count + len(offset) - 1
        self.offset = self.arena.grown(self.offset, most + 1)
        self.data = self.arena.grown(self.data, int(self.offset[self.count] + offset[-1] - offset[0]))
        if 3 * most >= 2 * len(self._slots):
            old, self._slots = self._slots, self.arena.zeros(1 << (2 * most + 1).bit_length(), np.uint64)
            intern.rehash(old, self._slots)
        codes = self.arena.allocate(len(offset) - 1, np.uint32)
        self.count = intern.add(data, offset, self._slots, self.data, self.offset, self.count, codes)
        return codes

    def add_integers(self, ids: Array) -> Array:
        return self.add(np.ascontiguousarray(ids, np.int64).view(np.uint8), np.arange(len(ids) + 1) * 8)

    def add_names(self, names: Any) -> Array:
        return self.add(*string_buffers(names))

    def strings(self) -> dict[str, Array]:
        return {"data": self.data[: self.offset[self.count]], "offset": self.offset[: self.count + 1]}


def string_buffers(names: Any) -> tuple[Array, Array]:
    """The bytes and offsets of an Arrow array of strings."""
    import pyarrow as pa

    names = names.cast(pa.large_string())
    _, offset, data = names.buffers()
    span = slice(names.offset, names.offset + len(names) + 1)
    return np.frombuffer(data or b"", np.uint8).copy(), np.frombuffer(offset, np.int64)[span].copy()


def arrow_strings(data: Array, offset: Array) -> Any:
    import pyarrow as pa

    return pa.LargeStringArray.from_buffers(len(offset) - 1, pa.py_buffer(offset), pa.py_buffer(data))


@dataclass(frozen=True)
class Ids:
    """One of: the `first` of consecutive integers, other rising `numbers`, or `names`.

    On a `grid` they number the cells. `merged` has the rising `id` of each further cell of a vertex, and its `row`.
    `joined` has each rising `row` that zero resistances tie to an earlier one, and the first of those, `into`. It has
    no edges of its own.
    """

    first: int | None = None
    numbers: ArraySet | None = None
    names: ArraySet | None = None
    grid: Grid | None = None
    merged: ArraySet | None = None
    joined: ArraySet | None = None


class Vertices:
    def __init__(self, ids: Ids, count: int, arena: Arena) -> None:
        self.ids, self.count, self.arena = ids, count, arena
        self.named = ids.names is not None

    def labels(self, rows: Array) -> Any:
        """The ids of some rows: NumPy integers, or Arrow strings."""
        if self.ids.names:
            return arrow_strings(**self.ids.names.load()).take(rows)
        return self._numbers(len(rows))[rows] if self.ids.numbers else rows.astype(np.int64) + (self.ids.first or 0)

    def label(self, row: int) -> str:
        found = self.labels(np.array([row]))[0]
        return repr(found.as_py()) if self.named else str(found)

    def describe(self, row: int) -> str:
        """A vertex for a message: by its id, or on a raster by its cell."""
        if self.ids.grid:
            return f"the cell at {self.ids.grid.describe(int(self.label(row)))}"
        return f"vertex {self.label(row)}"

    def array(self) -> Array:
        labels = self.labels(np.arange(self.count))
        return labels.to_numpy(zero_copy_only=False) if self.named else labels

    def find(self, keys: Any) -> Array:
        """The rows of ids that come as `labels` gives them, and −1 for strangers."""
        if self.named:
            rows = self._interner.add_names(keys).astype(np.int64)
        elif self.ids.numbers:
            rows = places_in(self._numbers(len(keys)), keys)
        else:
            rows = keys - self.ids.first
        rows = np.where((rows >= 0) & (rows < self.count), rows, -1)
        if merged := self.ids.merged:
            at = places_in(merged.read("id"), keys)
            rows[at >= 0] = merged.read("row")[at[at >= 0]]
        return rows

    def standing(self, rows: Array) -> Array:
        """The rows that have their edges."""
        if not (joined := self.ids.joined):
            return rows
        at = places_in(joined["row"], rows)
        return np.where(at >= 0, joined["into"][at], rows)

    def members(self, span: slice) -> Array:
        """For how many rows each of these stands."""
        counts = np.ones(span.stop - span.start)
        for name, step in (("row", -1), ("into", 1)) if (joined := self.ids.joined) else ():
            assert joined is not None
            np.add.at(
                counts, joined[name][(joined[name] >= span.start) & (joined[name] < span.stop)] - span.start, step
            )
        return counts

    def spread(self, values: Array) -> Array:
        """In place, each joined row takes the value of the one that stands for it."""
        if joined := self.ids.joined:
            values[joined["row"]] = values[joined["into"]]
        return values

    def _numbers(self, wanted: int) -> Array:
        """A few look-ups, as of terminals, should not take memory from the solves that follow."""
        assert self.ids.numbers is not None
        return self.ids.numbers["id"] if wanted > _FEW else self.ids.numbers.read("id")

    def rows(self, keys: Any, place: Callable[[int], str]) -> Array:
        """As `find`, but a stranger is an error."""
        rows = self.find(keys)
        if len(rows) and rows.min() < 0:
            at = int(rows.argmin())
            raise self.stranger(keys[at].as_py() if self.named else int(keys[at]), place(at))
        return rows

    def rows_of_objects(self, keys: Iterable[Any], what: str) -> Array:
        """The rows of ids given in Python."""
        if self.named:
            import pyarrow as pa

            return self.rows(pa.array([name_of(key) for key in keys], pa.large_string()), lambda _: what)
        if not (isinstance(keys, np.ndarray) and keys.dtype.kind == "i"):
            keys = [self._integer(key, what) for key in keys]
        return self.rows(np.asarray(keys, np.int64), lambda _: what)

    def find_objects(self, keys: Any) -> Array:
        """As `find`, for ids given in Python."""
        if self.named:
            import pyarrow as pa

            return self.find(pa.array([name_of(key) for key in keys], pa.large_string()))
        if isinstance(keys, np.ndarray) and keys.dtype.kind == "i":
            return self.find(keys.astype(np.int64, copy=False))
        whole = np.fromiter(map(_is_integer, keys), bool, len(keys))
        numbers = np.array([int(key) if fits else 0 for key, fits in zip(keys, whole, strict=True)], np.int64)
        return np.where(whole, self.find(numbers), -1)

    def _integer(self, key: Any, what: str) -> int:
        if not _is_integer(key):
            raise self.stranger(key, what)
        return int(key)

    def stranger(self, key: Any, place: str) -> InputError:
        span = (
            f"; its ids run from {self.label(0)} to {self.label(self.count - 1)}"
            if self.count and not self.named
            else ""
        )
        if (grid := self.ids.grid) and _is_integer(key) and 0 <= key < grid.cells:
            return InputError(f"{place}: the cell at {grid.describe(int(key))} is a barrier")
        return InputError(f"{place}: the graph has no vertex {key!r:.80}{span}")

    @cached_property
    def _interner(self) -> Interner:
        interner, names = Interner(self.arena), self.ids.names
        assert names is not None
        for span in slices(self.count):
            interner.add(names["data"], names["offset"][span.start : span.stop + 1])
        return interner


def _is_integer(key: Any) -> bool:
    number = isinstance(key, int | float | np.integer | np.floating) and not isinstance(key, bool)
    return number and not key % 1 and -(2**63) <= int(key) < 2**63


def name_of(node: Any) -> str:
    """A Python object's name as a vertex. NumPy scalars count as the Python values that they equal."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    return str(plain(node))


def distinct_terminals(rows: Array, vertices: Vertices, what: str) -> Array:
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
    """Where each key stands, or −1."""
    if not len(rising):
        return np.full(keys.shape, -1)
    at = np.searchsorted(rising, keys).clip(max=len(rising) - 1)
    return np.where(rising[at] == keys, at, -1)
