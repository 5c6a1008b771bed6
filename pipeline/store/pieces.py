"""Arrays with an item for each vertex of a huge graph, which no single task should have to make or to save.

Tasks each make a piece. `Stacked` reads the pieces as one array, and `save_in_pieces` has workers share its saving.
"""

import itertools
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from . import chunks
from .arrays import ArraySet, Layout, ZarrArrays
from .folders import Folder
from .store import Store
from .workspace import Workspace

# When one task saves a whole column, it makes this many items at a time.
_ITEMS_AT_ONCE = 1 << 20


class _Piece(NamedTuple):
    """The set that holds the items `first:last` of a `Stacked` array."""

    arrays: ArraySet
    first: int
    last: int


class Stacked:
    """Reads the arrays called `name` in several `sets` as one long array, in the order of the sets."""

    def __init__(self, sets: list[ArraySet], name: str) -> None:
        self.sets = sets
        self.name = name
        self.bounds = list(itertools.accumulate((arrays.length(name) for arrays in sets), initial=0))
        self.dtype = sets[0].fields[name].dtype
        # Room for all items, and the pieces that have been read into it.
        self._items: Array | None = None
        self._filled: set[int] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stacked, (self.sets, self.name)

    def __len__(self) -> int:
        return self.bounds[-1]

    def read(self, span: slice) -> Array:
        """Some of its items, which must not be changed."""
        if self._items is not None and len(self._filled) == len(self.sets):
            return self._items[span]
        pieces = [
            _Piece(arrays, first, last)
            for arrays, (first, last) in zip(self.sets, itertools.pairwise(self.bounds), strict=True)
            if first < span.stop and span.start < last
        ]
        if len(pieces) == 1:
            return self._read_within(pieces[0], span)
        items = self.sets[0].arena.allocate(span.stop - span.start, self.dtype)
        for piece in pieces:
            begin = max(span.start, piece.first)
            end = min(span.stop, piece.last)
            items[begin - span.start : end - span.start] = self._read_within(piece, span)
        return items

    def _read_within(self, piece: _Piece, span: slice) -> Array:
        """Those items of a piece that lie in a `span` of the whole array."""
        begin = max(span.start, piece.first)
        end = min(span.stop, piece.last)
        return piece.arrays.read(self.name, begin - piece.first, end - piece.first)

    def whole(self) -> Array:
        """All its items as one array, for random access. It is kept with this object, for all threads to share."""
        return self.around(slice(0, len(self)))

    def around(self, span: slice, *indices: Array) -> Array:
        """An array of the full length, in which only the items that the caller needs are sure to be filled in.

        Those are the items from the lowest to the highest index in `span` and `indices`. If a graph's neighbours have
        nearby numbers, a task therefore reads only a few of the pieces.
        """
        low = span.start
        high = span.stop
        for some in indices:
            if len(some):
                low = min(low, int(some.min()))
                high = max(high, int(some.max()) + 1)
        with self._lock:
            if self._items is None and len(self.sets) == 1:
                self._items = self.sets[0].read(self.name)
                self._filled.add(0)
            if self._items is None:
                self._items = self.sets[0].arena.allocate(len(self), self.dtype)
            for piece, (first, last) in enumerate(itertools.pairwise(self.bounds)):
                if first < high and low < last and piece not in self._filled:
                    self._items[first:last] = self.sets[piece].read(self.name)
                    self._filled.add(piece)
            return self._items

    def as_column(self) -> "Column":
        return Column(self.dtype, len(self), self.read)


class Column(NamedTuple):
    """A vector whose items are made on demand. `read` gives any slice of it, and can be sent to a worker."""

    dtype: Any
    length: int
    read: Callable[[slice], Array]

    @classmethod
    def of(cls, small: Array) -> "Column":
        """The column of an array that exists already, and is small enough to travel with each task."""
        return cls(small.dtype, len(small), small.__getitem__)


class _Chunk(NamedTuple):
    """One chunk of the array `key`: its `number`, and the `span` of items that it holds."""

    key: str
    number: int
    span: slice


class _Written(NamedTuple):
    """The size of a chunk's file in bytes, and its checksum."""

    size: int
    checksum: int


def save_in_pieces(workspace: Workspace, name: str | None, columns: Mapping[str, Column]) -> ArraySet:
    """Save some `columns` as `Store.save` does, or as `Store.save_temporary` does if `name` is None.

    On a cluster, long columns are shared among the workers, each of which makes and writes some of the chunks.
    """
    store = workspace.store
    wanted = _chunks_of(columns)
    if store.exchange is None or len(wanted) <= len(columns):
        return workspace.runner.call("save", partial(_save_whole, store, name, columns))
    folder, group = store.place_for(name)
    written = workspace.runner.each("save", partial(_save_chunk, folder, group, columns), wanted)
    fields = {}
    for key, column in columns.items():
        checksums = [file.checksum for chunk, file in zip(wanted, written, strict=True) if chunk.key == key]
        fields[key] = Layout(np.dtype(column.dtype).name, [column.length], checksums=checksums)
    saved = ZarrArrays(fields, store.arena, size=sum(file.size for file in written), folder=folder, name=group)
    saved.write_metadata()
    # The workers have synced the chunks, but not their names.
    array_folders = [f"{group}/{key}" for key in columns]
    folder.sync_soon(group, *array_folders)
    return saved


def _chunks_of(columns: Mapping[str, Column]) -> list[_Chunk]:
    """The chunks into which a store cuts some columns."""
    found = []
    for key, column in columns.items():
        spans = slices(column.length, chunks.chunk_rows([column.length]))
        found += [_Chunk(key, number, span) for number, span in enumerate(spans)]
    return found


def _save_whole(store: Store, name: str | None, columns: Mapping[str, Column]) -> ArraySet:
    """Make all the columns in this process, and save them."""
    arrays = {}
    for key, column in columns.items():
        arrays[key] = store.arena.allocate(column.length, column.dtype)
        for span in slices(column.length, _ITEMS_AT_ONCE):
            arrays[key][span] = column.read(span)
    return store.save_temporary(arrays) if name is None else store.save(name, arrays)


def _save_chunk(folder: Folder, group: str, columns: Mapping[str, Column], chunk: _Chunk) -> _Written:
    """Make one chunk of one of the columns, and write it into the Zarr `group`."""
    column = columns[chunk.key]
    values = column.read(chunk.span).astype(column.dtype, copy=False)
    data, checksum = chunks.encode_chunk(values, chunks.chunk_rows([column.length]))
    folder.write(f"{group}/{chunk.key}/{chunks.chunk_key(chunk.number, 1)}", data, durable=True)
    return _Written(sum(map(len, data)), checksum)
