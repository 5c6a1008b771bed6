"""The named arrays of one partition, in memory, in a scratch file or in a store.

Tasks take and return array sets. Sent to another process, one is only its location and checksum.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..errors import InputError
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .folders import Folder

CHUNK = "c.0"
METADATA = "zarr.json"


def checksum(*chunks: Any) -> str:
    digest = xxhash.xxh3_64()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


def damaged(folder: Folder, name: str, fault: str) -> InputError:
    return InputError(f"the store is damaged: {folder.location}/{name} {fault}. Restore it, or rebuild with --fresh.")


def array_metadata(shape: list[int], chunks: list[int], dtype: str, attributes: dict[str, Any]) -> bytes:
    """Zarr 3 metadata for uncompressed chunks. Those are plain bytes, which we write and map directly."""
    return json.dumps(
        {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
            "attributes": attributes,
        },
        sort_keys=True,
    ).encode()


class Layout(NamedTuple):
    """An array's type and shape, and where its bytes begin."""

    dtype: str
    shape: list[int]
    offset: int


@dataclass
class ArraySet:
    """`fields` places each array, by name, within the set's `size` bytes."""

    fields: dict[str, Layout]
    size: int
    arena: Arena
    folder: Folder | None = None
    name: str = ""
    checksum: str = ""
    held: dict[str, Array] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": None} if self.folder else vars(self)

    def __getitem__(self, name: str) -> Array:
        return self.load()[name]

    def length(self, name: str) -> int:
        """An array's length, without loading it."""
        return self.fields[name].shape[0]

    def load(self) -> dict[str, Array]:
        if self.held is None:
            self.held = self.views(self.verified())
        return self.held

    def release(self) -> None:
        """Let go of what can be loaded again."""
        if self.folder is not None:
            self.held = None

    def verified(self) -> Array:
        assert self.folder is not None
        path = f"{self.name}/{CHUNK}" if self.checksum else self.name
        try:
            data = self.folder.fetch(path, self.arena)
        except (FileNotFoundError, NotADirectoryError):
            raise damaged(self.folder, path, "is missing") from None
        if len(data) != self.size:
            raise damaged(self.folder, path, f"has {len(data)} bytes, not {self.size}")
        if self.checksum and checksum(data) != self.checksum:
            raise damaged(self.folder, path, "does not match its checksum")
        return data

    def views(self, data: Array) -> dict[str, Array]:
        return {
            name: data[offset : offset + math.prod(shape) * np.dtype(dtype).itemsize].view(dtype).reshape(shape)
            for name, (dtype, shape, offset) in self.fields.items()
        }

    def records(self, begin: int, end: int) -> Array:
        """Some rows of the array `records`, fetching no others."""
        if self.held is not None:
            return self.held["records"][begin:end]
        assert self.folder is not None
        width = self.fields["records"].shape[1]
        data = self.folder.fetch(self.name, self.arena, 8 * width * begin, 8 * width * end)
        return data.view(np.uint64).reshape(end - begin, width)

    def metadata(self) -> bytes:
        return array_metadata([self.size], [self.size], "uint8", {"fields": self.fields})


def packed(arrays: Mapping[str, Array], arena: Arena) -> tuple[ArraySet, list[Any]]:
    """A set that is nowhere yet, and the bytes that it stands for."""
    fields, chunks, size = {}, [], 0
    for name, array in arrays.items():
        fields[name] = Layout(array.dtype.name, list(array.shape), size)
        padding = 64 - array.nbytes % 64
        chunks += [array.reshape(-1).view(np.uint8).data, bytes(padding)]
        size += array.nbytes + padding
    return ArraySet(fields, size, arena), chunks
