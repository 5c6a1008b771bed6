"""The named arrays of one partition: in memory, in the scratch file, or in a store.

Tasks take and return array sets. When a set that is in a file is sent to another process, only its location and layout
travel.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..errors import InputError, SchurwalkError
from ..runtime.arena import Arena
from ..runtime.checksums import BLOCK, CHECKSUM_TYPE, block_checksums, block_count
from ..runtime.runner import stop_if_abandoned
from ..runtime.scratch import Extent, bytes_of
from ..runtime.slicing import slices
from ..runtime.uncached import read_directly
from ..stages.support.arrays import Array
from . import chunks
from .folders import Folder, LocalFolder, is_url

# An array set of format 1 is one chunk of any size, so it is checked in steps of this many bytes.
_PACKED_STEP = 1 << 24


def checksum(*parts: Any) -> str:
    """The XXH3-64 of some buffers end to end, in hexadecimal."""
    digest = xxhash.xxh3_64()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


class Damage(SchurwalkError):
    """A file of ours is missing, or is not what was written."""


class _DamagedStore(Damage, InputError):
    """To the user, a damaged store is an input that cannot be used."""


def damaged(folder: Folder, name: str, fault: str) -> InputError:
    """The error for a store's damaged file `name`. `fault` is the rest of the sentence, such as "is missing"."""
    return _DamagedStore(
        f"the store is damaged: {folder.location}/{name} {fault}. Restore it, or rebuild with --fresh."
    )


class Layout(NamedTuple):
    """An array's type and shape, and what is needed to read it from a file."""

    dtype: str
    shape: list[int]
    # In a file of raw bytes: the byte at which the array begins.
    offset: int = 0
    # In Zarr: the checksum of each of its chunks.
    checksums: Sequence[int] = ()

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @property
    def bytes(self) -> int:
        return self.shape[0] * self.row_bytes

    def blocks_of_rows(self, begin: int, end: int) -> tuple[int, int]:
        """The checksummed blocks `first:last` that cover the rows `begin:end`, in a file of raw bytes."""
        return begin * self.row_bytes // BLOCK, block_count(end * self.row_bytes)

    def bytes_of_blocks(self, first: int, last: int) -> tuple[int, int]:
        """The bytes of the file at which the blocks `first:last` begin and end."""
        return self.offset + first * BLOCK, self.offset + min(last * BLOCK, self.bytes)


@dataclass(eq=False)
class ArraySet:
    """Named arrays that are only in memory. Its subclasses keep them on a disk, and read them on demand.

    What `read` and `load` fetch from a disk is freed when the caller drops it. What `[name]` and `hold` fetch stays in
    memory, in `held`, until `release`.
    """

    # The layout of each array, by its name.
    fields: dict[str, Layout]
    # Where arrays that are read get their memory.
    arena: Arena
    # The arrays that are in memory.
    held: dict[str, Array] = field(default_factory=dict, repr=False)
    # The bytes that they take in a store.
    size: int = 0

    def __getitem__(self, name: str) -> Array:
        array = self.held.get(name)
        if array is None:
            array = self.read(name)
            self.held[name] = array
        return array

    def length(self, name: str) -> int:
        return self.fields[name].shape[0]

    @cached_property
    def bytes(self) -> int:
        """The bytes that all its arrays take in memory."""
        return sum(layout.bytes for layout in self.fields.values())

    @property
    def resident(self) -> bool:
        """Whether all its arrays are in memory."""
        return len(self.held) == len(self.fields)

    def read(self, name: str, begin: int = 0, end: int | None = None) -> Array:
        """An array, or some of its rows."""
        if (array := self.held.get(name)) is not None:
            return array[begin:end]
        layout = self.fields[name]
        end = layout.shape[0] if end is None else min(end, layout.shape[0])
        if begin >= end:
            return np.empty((0, *layout.shape[1:]), layout.dtype)
        return self._fetch(name, layout, begin, end)

    def load(self) -> dict[str, Array]:
        """Read all the arrays, without keeping them in memory."""
        return {name: self.read(name) for name in self.fields}

    def hold(self) -> dict[str, Array]:
        """Read all the arrays, and keep them in memory."""
        return {name: self[name] for name in self.fields}

    def release(self) -> None:
        """Let go of the memory, if the arrays can be read again."""

    def prefetch(self) -> None:
        """Start reading what is not held."""

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        """Start reading the rows `begin:end` of one array, if the set is a temporary one."""

    def bypass_cache(self, bypass: bool) -> None:
        """Say whether a store's files are to be read around the system's page cache."""

    def digest(self) -> str:
        """A hash that changes if the contents do."""
        of_each = [checksum(bytes_of(self.read(name))).encode() for name in self.fields]
        return checksum(*of_each)

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        """Read the rows `begin:end`, of which there is at least one, of an array that is not held."""
        raise KeyError(name)


def laid_out(arrays: Mapping[str, Array]) -> dict[str, Layout]:
    """The layouts of some arrays whose raw bytes lie end to end."""
    layouts = {}
    offset = 0
    for name, array in arrays.items():
        layouts[name] = Layout(array.dtype.str, list(array.shape), offset)
        offset += array.nbytes
    return layouts


@dataclass(eq=False, kw_only=True)
class SpilledArrays(ArraySet):
    """Arrays in the scratch file. Other processes cannot see that file, so a pickle holds the arrays themselves."""

    extent: Extent

    @classmethod
    def of(cls, arrays: Mapping[str, Array], arena: Arena) -> "SpilledArrays":
        """Write some arrays to the arena's scratch file."""
        fields = laid_out(arrays)
        extent = arena.extent(sum(array.nbytes for array in arrays.values()))
        for name, array in arrays.items():
            extent.write(fields[name].offset, array)
        return cls(fields, arena, extent=extent)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArraySet, (self.fields, self.arena, self.load())

    def release(self) -> None:
        self.held = {}

    def prefetch(self) -> None:
        if not self.resident:
            self.extent.prefetch(0, self.bytes)

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        layout = self.fields[name]
        if layout.bytes:
            self.extent.prefetch(layout.offset + begin * layout.row_bytes, (end - begin) * layout.row_bytes)

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        rows = self.arena.allocate((end - begin, *layout.shape[1:]), layout.dtype)
        return self.extent.read(layout.offset + begin * layout.row_bytes, rows)


@dataclass(eq=False, kw_only=True)
class FiledArrays(ArraySet):
    """Arrays in a `folder`, under `name`. Each subclass is one way to lay them out there."""

    folder: Folder
    name: str

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": {}}

    def release(self) -> None:
        self.held = {}

    def _bytes(self, path: str, begin: int = 0, end: int | None = None) -> Array:
        """The bytes `begin:end` of one of its files. If they are not all there, the store is damaged."""
        try:
            data = self.folder.fetch(path, self.arena, begin, end)
        except (FileNotFoundError, NotADirectoryError):
            raise damaged(self.folder, path, "is missing") from None
        if end is not None and len(data) != end - begin:
            raise damaged(self.folder, path, "is cut off")
        return data

    def _once(self, key: tuple[Any, ...], fetch: Callable[[], Array]) -> Array:
        """Return `fetch()`. For a remote store's graph and factor, keep the bytes in scratch under `key`.

        Solves read those arrays again and again, and so download them only once.
        """
        if is_url(self.folder.location) and self.name.startswith(("input/", "factor/")):
            return self.arena.fetched((self.folder.location, *key), fetch)
        return fetch()

    def verify(self) -> None:
        """Read all its files, and raise `Damage` if they are not what was written."""
        self.load()


@dataclass(eq=False, kw_only=True)
class ExchangedArrays(FiledArrays):
    """Arrays that one task or run hands to another, in a file of their raw bytes followed by block checksums.

    Each array begins a new block. The checksums are kept in the file and not in this object, which must stay small
    because it is sent with many tasks.
    """

    @classmethod
    def write(cls, folder: Folder, name: str, arrays: Mapping[str, Array], arena: Arena) -> "ExchangedArrays":
        """Write some arrays as the file `name`, which is not synced."""
        contents = [bytes_of(array) for array in arrays.values()]
        checksums = [bytes_of(np.array(block_checksums(data, 0), CHECKSUM_TYPE)) for data in contents]
        folder.write(name, [*contents, *checksums], durable=False)
        return cls(laid_out(arrays), arena, folder=folder, name=name)

    def prefetch(self) -> None:
        self.folder.prefetch(self.name)

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        layout = self.fields[name]
        first, last = layout.blocks_of_rows(begin, end)
        begin_at, end_at = layout.bytes_of_blocks(first, last)
        self.folder.prefetch(self.name, begin_at, end_at)

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        first, last = layout.blocks_of_rows(begin, end)
        begin_at, end_at = layout.bytes_of_blocks(first, last)
        data = self._bytes(self.name, begin_at, end_at)
        if block_checksums(data.data, first) != self._checksums(name, first, last).tolist():
            raise Damage(f"{self.folder.location}/{self.name} was damaged on its way between tasks; repeat the command")
        skipped = first * BLOCK
        wanted = data[begin * layout.row_bytes - skipped : end * layout.row_bytes - skipped]
        return wanted.view(layout.dtype).reshape(end - begin, *layout.shape[1:])

    def _checksums(self, name: str, first: int, last: int) -> Array:
        """Read the checksums of the blocks `first:last` of one array."""
        earlier = itertools.takewhile(lambda other: other != name, self.fields)
        skipped = sum(block_count(self.fields[other].bytes) for other in earlier)
        begin = self.bytes + (skipped + first) * CHECKSUM_TYPE.itemsize
        end = self.bytes + (skipped + last) * CHECKSUM_TYPE.itemsize
        return self._bytes(self.name, begin, end).view(CHECKSUM_TYPE)


@dataclass(eq=False, kw_only=True)
class ZarrArrays(FiledArrays):
    """Typed, compressed arrays in the Zarr group `name`. This is how a store keeps them."""

    # `bypass_cache` sets this. It has no annotation, so that it is not a field of the dataclass.
    _is_read_directly = False

    @classmethod
    def write(cls, folder: Folder, name: str, arrays: Mapping[str, Array], arena: Arena) -> "ZarrArrays":
        """Write some arrays as the group `name`, and start to sync them."""
        fields = {}
        size = 0
        for key, array in arrays.items():
            rows = chunks.chunk_rows(array.shape)
            checksums = []
            for index, span in enumerate(slices(len(array), rows)):
                data, crc = chunks.encode_chunk(array[span], rows)
                folder.write(f"{name}/{key}/{chunks.chunk_key(index, array.ndim)}", data, durable=False)
                size += sum(map(len, data))
                checksums.append(crc)
            fields[key] = Layout(array.dtype.name, list(array.shape), checksums=checksums)
        saved = cls(fields, arena, size=size, folder=folder, name=name)
        saved.write_metadata()
        saved.sync_soon()
        return saved

    def write_metadata(self) -> None:
        """Write Zarr's metadata, for other readers. The manifest has all that we need ourselves."""
        for path, metadata in self._metadata().items():
            self.folder.write(path, [metadata], durable=False)

    def sync_soon(self) -> None:
        """Have the chunks and their names on the disk before the next manifest is."""
        files = [path for name in self.fields for path in self._paths(name)]
        folders = [f"{self.name}/{name}" for name in self.fields]
        self.folder.sync_soon(*files, self.name, *folders)

    def bypass_cache(self, bypass: bool) -> None:
        self._is_read_directly = bypass

    def prefetch(self) -> None:
        if self._is_read_directly:
            return
        for name in self.fields:
            if name not in self.held:
                for path in self._paths(name):
                    self.folder.prefetch(path)

    def digest(self) -> str:
        summary = [(name, *layout.shape, *layout.checksums) for name, layout in self.fields.items()]
        return checksum(repr(summary).encode())

    def verify(self) -> None:
        for name, layout in self.fields.items():
            for index in range(len(layout.checksums)):
                self._chunk(name, index)
        for path, metadata in self._metadata().items():
            try:
                altered = json.loads(self._bytes(path).tobytes()) != json.loads(metadata)
            except (UnicodeError, json.JSONDecodeError):
                altered = True
            if altered:
                raise damaged(self.folder, path, "was altered")

    def _metadata(self) -> dict[str, Any]:
        """The contents of the metadata files of the group and of its arrays, by their paths."""
        files = {f"{self.name}/{chunks.METADATA}": chunks.group_metadata({})}
        for name, layout in self.fields.items():
            chunk_shape = [chunks.chunk_rows(layout.shape), *layout.shape[1:]]
            path = f"{self.name}/{name}/{chunks.METADATA}"
            files[path] = chunks.array_metadata(layout.shape, chunk_shape, layout.dtype)
        return files

    def _paths(self, name: str) -> list[str]:
        """The files of all chunks of one array."""
        return [self._path(name, index) for index in range(len(self.fields[name].checksums))]

    def _path(self, name: str, index: int) -> str:
        return f"{self.name}/{name}/{chunks.chunk_key(index, len(self.fields[name].shape))}"

    def _chunk(self, name: str, index: int) -> Array:
        """The bytes of one chunk, checked but still compressed."""
        path = self._path(name, index)
        crc = self.fields[name].checksums[index]

        def checked() -> Array:
            data = self._chunk_bytes(path)
            if not chunks.intact(data, crc):
                raise damaged(self.folder, path, "does not match its checksum")
            return data

        return self._once((path, crc), checked)

    def _chunk_bytes(self, path: str) -> Array:
        if self._is_read_directly and isinstance(self.folder, LocalFolder):
            data = read_directly(f"{self.folder.root}/{path}", self.arena.allocate)
            if data is not None:
                return data
        return self._bytes(path)

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        rows = chunks.chunk_rows(layout.shape)
        indices = range(begin // rows, -(-end // rows))
        decoded = self.arena.allocate((len(indices), rows, *layout.shape[1:]), layout.dtype)
        for index, into in zip(indices, decoded, strict=True):
            chunks.decode_chunk(self._chunk(name, index), into)
        skipped = begin % rows
        return decoded.reshape(-1, *layout.shape[1:])[skipped : skipped + end - begin]


@dataclass(eq=False, kw_only=True)
class PackedArrays(FiledArrays):
    """Arrays in a store of format 1: raw bytes in one chunk, whose single checksum is verified at the first read."""

    xxh3: str
    checked: bool = False

    def digest(self) -> str:
        return self.xxh3

    def verify(self) -> None:
        digest = xxhash.xxh3_64()
        for span in slices(self.size, _PACKED_STEP):
            digest.update(self._range(span.start, span.stop).data)
        if digest.hexdigest() != self.xxh3:
            raise damaged(self.folder, self._path, "does not match its checksum")
        self.checked = True

    @property
    def _path(self) -> str:
        return f"{self.name}/c.0"

    def _range(self, begin: int, end: int) -> Array:
        return self._once((self.name, self.xxh3, begin, end), lambda: self._bytes(self._path, begin, end))

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        if not self.checked:
            self.verify()
        begin_at = layout.offset + begin * layout.row_bytes
        end_at = layout.offset + end * layout.row_bytes
        data = self._range(begin_at, end_at)
        return data.view(layout.dtype).reshape(end - begin, *layout.shape[1:])


def look_up(sets: Sequence[ArraySet], name: str, bounds: Sequence[int], ids: Array) -> Array:
    """Gather the items at the indices `ids` from the array `name`, which is spread over several `sets`.

    Set p holds the items `bounds[p]:bounds[p + 1]`. Only the sets that hold one of the `ids` are read.
    """
    found = np.empty(len(ids), sets[0].fields[name].dtype)
    order = np.argsort(ids, kind="stable")
    cuts = np.searchsorted(ids[order], bounds)
    for part in np.flatnonzero(np.diff(cuts)).tolist():
        mine = order[cuts[part] : cuts[part + 1]]
        found[mine] = sets[part].read(name)[ids[mine] - ids.dtype.type(bounds[part])]
    return found


def in_turn(sets: Sequence[ArraySet]) -> Iterator[ArraySet]:
    """Yield each set while the next is on its way from the disk. An abandoned task ends between two sets."""
    for index, arrays in enumerate(sets):
        stop_if_abandoned()
        if index + 1 < len(sets):
            sets[index + 1].prefetch()
        yield arrays
