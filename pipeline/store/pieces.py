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


class Stacked:
    """The arrays of one `name` in some `sets`, end to end."""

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
        stretches = [
            (arrays, first, max(span.start, first), min(span.stop, last))
            for arrays, (first, last) in zip(self.sets, itertools.pairwise(self.bounds), strict=True)
            if first < span.stop and span.start < last
        ]
        if len(stretches) == 1:
            arrays, first, begin, end = stretches[0]
            return arrays.read(self.name, begin - first, end - first)
        items = self.sets[0].arena.allocate(span.stop - span.start, self.dtype)
        for arrays, first, begin, end in stretches:
            items[begin - span.start : end - span.start] = arrays.read(self.name, begin - first, end - first)
        return items

    def whole(self) -> Array:
        """For reading at random. The tasks of one process share it, until this object goes."""
        return self.around(slice(0, len(self)))

    def around(self, span: slice, *indices: Array) -> Array:
        """As `whole`, but perhaps filled in only from the least to the largest of a `span` and some `indices`.

        Where a graph has locality, a task so reads only the pieces that its rows refer to.
        """
        low = min([span.start, *(int(some.min()) for some in indices if len(some))])
        high = max([span.stop, *(int(some.max()) + 1 for some in indices if len(some))])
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
    """An array that is yet to be made. `read` gives any stretch of it, and can be sent to a worker."""

    dtype: Any
    length: int
    read: Callable[[slice], Array]

    @classmethod
    def of(cls, small: Array) -> "Column":
        return cls(small.dtype, len(small), small.__getitem__)


class _Chunk(NamedTuple):
    """The chunk of some `number` of the array `key`, which is the `span` of it."""

    key: str
    number: int
    span: slice


def save_in_pieces(workspace: Workspace, name: str | None, columns: Mapping[str, Column]) -> ArraySet:
    """As `Store.save`, or without a name as `save_temporary`. On a cluster, workers make and write the chunks."""
    store = workspace.store
    wanted = [
        _Chunk(key, number, span)
        for key, column in columns.items()
        for number, span in enumerate(slices(column.length, chunks.chunk_rows([column.length])))
    ]
    if store.exchange is None or len(wanted) <= len(columns):
        return workspace.runner.call("save", partial(_save_whole, store, name, columns))
    folder, path = store.place_for(name)
    saved = ZarrArrays({}, store.arena, folder=folder, name=path)
    written = workspace.runner.each("save", partial(_save_chunk, saved.folder, saved.name, columns), wanted)
    saved.size = sum(size for size, _ in written)
    for key, column in columns.items():
        checksums = [checksum for chunk, (_, checksum) in zip(wanted, written, strict=True) if chunk.key == key]
        saved.fields[key] = Layout(np.dtype(column.dtype).name, [column.length], checksums=checksums)
    saved.write_metadata()
    saved.folder.sync_soon(saved.name, *(f"{saved.name}/{key}" for key in columns))
    return saved


def _save_whole(store: Store, name: str | None, columns: Mapping[str, Column]) -> ArraySet:
    arrays = {}
    for key, column in columns.items():
        arrays[key] = store.arena.allocate(column.length, column.dtype)
        for span in slices(column.length, 1 << 20):
            arrays[key][span] = column.read(span)
    return store.save_temporary(arrays) if name is None else store.save(name, arrays)


def _save_chunk(folder: Folder, group: str, columns: Mapping[str, Column], chunk: _Chunk) -> tuple[int, int]:
    """Returns its size on the disk, and its checksum."""
    column = columns[chunk.key]
    values = column.read(chunk.span).astype(column.dtype, copy=False)
    data, checksum = chunks.encode_chunk(values, chunks.chunk_rows([column.length]))
    folder.write(f"{group}/{chunk.key}/{chunks.chunk_key(chunk.number, 1)}", data, durable=True)
    return sum(map(len, data)), checksum
