"""The named arrays of one partition: in memory, in the scratch file, or in a store.

Tasks take and return array sets. Sent to another process, one is only its location and checksums.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..errors import InputError, SchurwalkError
from ..runtime.arena import Arena
from ..runtime.checksums import BLOCK, CHECKSUM_TYPE, block_checksums, block_count
from ..runtime.runner import checkpoint
from ..runtime.scratch import Extent, bytes_of
from ..runtime.slicing import slices
from ..runtime.uncached import read_directly
from ..stages.support.arrays import Array
from . import chunks
from .folders import Folder, LocalFolder, is_url


def checksum(*parts: Any) -> str:
    digest = xxhash.xxh3_64()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


class Damage(SchurwalkError):
    """A file of ours is missing, or is not what was written."""


class _DamagedStore(Damage, InputError):
    """To the user, a damaged store is an input that cannot be used."""


def damaged(folder: Folder, name: str, fault: str) -> InputError:
    return _DamagedStore(
        f"the store is damaged: {folder.location}/{name} {fault}. Restore it, or rebuild with --fresh."
    )


class Layout(NamedTuple):
    """An array's type and shape. In a Zarr array its chunks have `checksums`; among raw bytes it has an `offset`."""

    dtype: str
    shape: list[int]
    offset: int = 0
    checksums: Sequence[int] = ()

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @property
    def bytes(self) -> int:
        return self.shape[0] * self.row_bytes

    def blocks_of_rows(self, begin: int, end: int) -> tuple[int, int]:
        """Among raw bytes: the first block of checksummed bytes that some rows touch, and the one after the last."""
        return begin * self.row_bytes // BLOCK, block_count(end * self.row_bytes)

    def bytes_of_blocks(self, first: int, last: int) -> tuple[int, int]:
        """Where those blocks begin and end."""
        return self.offset + first * BLOCK, self.offset + min(last * BLOCK, self.bytes)


@dataclass(eq=False)
class ArraySet:
    """Arrays that are only in memory. `held` has those that are, and `size` is the bytes on disk.

    `read` and `load` give copies from disk that go when they are dropped. `[name]` and `hold` keep them.
    """

    fields: dict[str, Layout]
    arena: Arena
    held: dict[str, Array] = field(default_factory=dict, repr=False)
    size: int = 0

    def __getitem__(self, name: str) -> Array:
        if (array := self.held.get(name)) is None:
            array = self.held[name] = self.read(name)
        return array

    def length(self, name: str) -> int:
        return self.fields[name].shape[0]

    @property
    def bytes(self) -> int:
        """In memory."""
        return sum(layout.bytes for layout in self.fields.values())

    @property
    def resident(self) -> bool:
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
        return {name: self.read(name) for name in self.fields}

    def hold(self) -> dict[str, Array]:
        return {name: self[name] for name in self.fields}

    def release(self) -> None:
        """Let go of the memory, if the arrays can be read again."""

    def prefetch(self) -> None:
        """Start reading what is not held."""

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        """The same for some rows of a temporary array."""

    def bypass_cache(self, bypass: bool) -> None:
        """Say whether a store's files are to be read around the system's page cache."""

    def digest(self) -> str:
        """Changes if the contents do."""
        return checksum(*(checksum(bytes_of(self.read(name))).encode() for name in self.fields))

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        raise KeyError(name)


def laid_out(arrays: Mapping[str, Array]) -> dict[str, Layout]:
    """End to end, as raw bytes."""
    offsets = itertools.accumulate((array.nbytes for array in arrays.values()), initial=0)
    return {
        name: Layout(a.dtype.str, list(a.shape), at) for (name, a), at in zip(arrays.items(), offsets, strict=False)
    }


@dataclass(eq=False, kw_only=True)
class SpilledArrays(ArraySet):
    """In the scratch file, which only this process sees."""

    extent: Extent

    @classmethod
    def of(cls, arrays: Mapping[str, Array], arena: Arena) -> "SpilledArrays":
        fields, extent = laid_out(arrays), arena.extent(sum(array.nbytes for array in arrays.values()))
        for name, array in arrays.items():
            extent.write(fields[name].offset, array)
        return cls(fields, arena, extent=extent)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArraySet, (self.fields, self.arena, self.load())

    def release(self) -> None:
        self.held = {}

    def prefetch(self) -> None:
        self.extent.prefetch(0, 0 if self.resident else self.bytes)

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        layout = self.fields[name]
        if layout.bytes:
            self.extent.prefetch(layout.offset + begin * layout.row_bytes, (end - begin) * layout.row_bytes)

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        rows = self.arena.allocate((end - begin, *layout.shape[1:]), layout.dtype)
        return self.extent.read(layout.offset + begin * layout.row_bytes, rows)


@dataclass(eq=False, kw_only=True)
class FiledArrays(ArraySet):
    """In a folder, under `name`. Each subclass is one way to lay them out there."""

    folder: Folder
    name: str

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": {}}

    def release(self) -> None:
        self.held = {}

    def _bytes(self, path: str, begin: int = 0, end: int | None = None) -> Array:
        try:
            data = self.folder.fetch(path, self.arena, begin, end)
        except (FileNotFoundError, NotADirectoryError):
            raise damaged(self.folder, path, "is missing") from None
        if end is not None and len(data) != end - begin:
            raise damaged(self.folder, path, "is cut off")
        return data

    def _once(self, key: tuple[Any, ...], fetch: Callable[[], Array]) -> Array:
        """What solves read again and again is downloaded once."""
        lasting = is_url(self.folder.location) and self.name.startswith(("input/", "factor/"))
        return self.arena.fetched((self.folder.location, *key), fetch) if lasting else fetch()

    def verify(self) -> None:
        self.load()


@dataclass(eq=False, kw_only=True)
class ExchangedArrays(FiledArrays):
    """In one file through which tasks or runs hand them on: their raw bytes, and then the checksums of its blocks.

    Each array has blocks of its own. The checksums are not in this object, which travels with many tasks.
    """

    @classmethod
    def write(cls, folder: Folder, name: str, arrays: Mapping[str, Array], arena: Arena) -> "ExchangedArrays":
        contents = [bytes_of(array) for array in arrays.values()]
        checksums = [bytes_of(np.array(block_checksums(data, 0), CHECKSUM_TYPE)) for data in contents]
        folder.write(name, [*contents, *checksums], durable=False)
        return cls(laid_out(arrays), arena, folder=folder, name=name)

    def prefetch(self) -> None:
        self.folder.prefetch(self.name)

    def prefetch_rows(self, name: str, begin: int, end: int) -> None:
        layout = self.fields[name]
        self.folder.prefetch(self.name, *layout.bytes_of_blocks(*layout.blocks_of_rows(begin, end)))

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        first, last = layout.blocks_of_rows(begin, end)
        data = self._bytes(self.name, *layout.bytes_of_blocks(first, last))
        if block_checksums(data.data, first) != self._checksums(name, first, last).tolist():
            raise Damage(f"{self.folder.location}/{self.name} was damaged on its way between tasks; repeat the command")
        wanted = data[begin * layout.row_bytes - first * BLOCK : end * layout.row_bytes - first * BLOCK]
        return wanted.view(layout.dtype).reshape(end - begin, *layout.shape[1:])

    def _checksums(self, name: str, first: int, last: int) -> Array:
        """Those of the blocks `first` to `last` of one array."""
        earlier = itertools.takewhile(lambda other: other != name, self.fields)
        skipped = sum(block_count(self.fields[other].bytes) for other in earlier)
        begin, end = (self.bytes + (skipped + block) * CHECKSUM_TYPE.itemsize for block in (first, last))
        return self._bytes(self.name, begin, end).view(CHECKSUM_TYPE)


@dataclass(eq=False, kw_only=True)
class ZarrArrays(FiledArrays):
    """As typed, compressed arrays in the Zarr group `name`."""

    _is_read_directly = False

    @classmethod
    def write(cls, folder: Folder, name: str, arrays: Mapping[str, Array], arena: Arena) -> "ZarrArrays":
        saved = cls({}, arena, folder=folder, name=name)
        for key, array in arrays.items():
            rows = chunks.chunk_rows(array.shape)
            sums = []
            for index, span in enumerate(slices(len(array), rows)):
                data, crc = chunks.encode_chunk(array[span], rows)
                folder.write(f"{name}/{key}/{chunks.chunk_key(index, array.ndim)}", data, durable=False)
                saved.size += sum(map(len, data))
                sums.append(crc)
            saved.fields[key] = Layout(array.dtype.name, list(array.shape), checksums=sums)
        saved.write_metadata()
        saved.sync_soon()
        return saved

    def write_metadata(self) -> None:
        """That of Zarr. We never read it, as the manifest has all that we need."""
        for path, metadata in self._metadata().items():
            self.folder.write(path, [metadata], durable=False)

    def sync_soon(self) -> None:
        """Have the chunks and their names on the disk before the next manifest is."""
        fields = self.fields.items()
        paths = [self._path(name, index) for name, layout in fields for index in range(len(layout.checksums))]
        self.folder.sync_soon(*paths, self.name, *(f"{self.name}/{name}" for name in self.fields))

    def bypass_cache(self, bypass: bool) -> None:
        self._is_read_directly = bypass

    def prefetch(self) -> None:
        if self._is_read_directly:
            return
        for name, layout in self.fields.items():
            for index in range(0 if name in self.held else len(layout.checksums)):
                self.folder.prefetch(self._path(name, index))

    def digest(self) -> str:
        return checksum(
            repr([(name, *layout.shape, *layout.checksums) for name, layout in self.fields.items()]).encode()
        )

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
        found = {f"{self.name}/{chunks.METADATA}": chunks.group_metadata({})}
        for name, layout in self.fields.items():
            shape = [chunks.chunk_rows(layout.shape), *layout.shape[1:]]
            found[f"{self.name}/{name}/{chunks.METADATA}"] = chunks.array_metadata(layout.shape, shape, layout.dtype)
        return found

    def _path(self, name: str, index: int) -> str:
        return f"{self.name}/{name}/{chunks.chunk_key(index, len(self.fields[name].shape))}"

    def _chunk(self, name: str, index: int) -> Array:
        path, crc = self._path(name, index), self.fields[name].checksums[index]

        def checked() -> Array:
            if not chunks.intact(data := self._chunk_bytes(path), crc):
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
        return decoded.reshape(-1, *layout.shape[1:])[begin % rows : begin % rows + end - begin]


@dataclass(eq=False, kw_only=True)
class PackedArrays(FiledArrays):
    """As format 1 has them: raw bytes in one chunk, with one checksum, which the first read checks."""

    xxh3: str
    checked: bool = False

    def digest(self) -> str:
        return self.xxh3

    def verify(self) -> None:
        path, digest = f"{self.name}/c.0", xxhash.xxh3_64()
        for span in slices(self.size, 1 << 24):
            digest.update(self._range(span.start, span.stop).data)
        if digest.hexdigest() != self.xxh3:
            raise damaged(self.folder, path, "does not match its checksum")
        self.checked = True

    def _range(self, begin: int, end: int) -> Array:
        return self._once((self.name, self.xxh3, begin, end), lambda: self._bytes(f"{self.name}/c.0", begin, end))

    def _fetch(self, name: str, layout: Layout, begin: int, end: int) -> Array:
        if not self.checked:
            self.verify()
        begin_at, end_at = (layout.offset + row * layout.row_bytes for row in (begin, end))
        data = self._range(begin_at, end_at)
        return data.view(layout.dtype).reshape(end - begin, *layout.shape[1:])


def look_up(sets: Sequence[ArraySet], name: str, bounds: Sequence[int], ids: Array) -> Array:
    """Entries of an array that is cut into partitions. Only the partitions that `ids` touch are read."""
    found = np.empty(len(ids), sets[0].fields[name].dtype)
    order = np.argsort(ids, kind="stable")
    cuts = np.searchsorted(ids[order], bounds)
    for part in np.flatnonzero(np.diff(cuts)).tolist():
        mine = order[cuts[part] : cuts[part + 1]]
        found[mine] = sets[part].read(name)[ids[mine] - ids.dtype.type(bounds[part])]
    return found


def in_turn(sets: Sequence[ArraySet]) -> Iterator[ArraySet]:
    """Each set, while the next is on its way from the disk."""
    for index, arrays in enumerate(sets):
        checkpoint()
        if index + 1 < len(sets):
            sets[index + 1].prefetch()
        yield arrays
