"""Pieces: the named arrays of one partition, in memory, in a scratch file or in a store.

Tasks take and return pieces. Sent to another process, a piece is only its location and checksum.
"""

import json
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xxhash

from .errors import InputError
from .folders import Folder
from .memory import Arena
from .stages.arrays import Array

CHUNK = "c.0"
METADATA = "zarr.json"
MAILBOX = "scratch"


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


@dataclass
class Piece:
    """`fields` maps each array's name to its dtype, shape and offset in the piece's `size` bytes."""

    fields: dict[str, Any]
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
        """Some rows of a piece of mail, fetching no others."""
        if self.held is not None:
            return self.held["records"][begin:end]
        assert self.folder is not None
        width = self.fields["records"][1][1]
        data = self.folder.fetch(self.name, self.arena, 8 * width * begin, 8 * width * end)
        return data.view(np.uint64).reshape(end - begin, width)

    def metadata(self) -> bytes:
        return array_metadata([self.size], [self.size], "uint8", {"fields": self.fields})


@dataclass(frozen=True)
class Shelf:
    """Where tasks put pieces. `folder` is the store, if any; `mailbox` is seen by workers in other processes."""

    arena: Arena
    folder: Folder | None = None
    mailbox: Folder | None = None
    prefix: str = ""

    def under(self, name: str) -> "Shelf":
        return replace(self, prefix=f"{self.prefix}{name}/")

    def keep(self, name: str, arrays: Mapping[str, Array]) -> Piece:
        """Put a piece in the store, where it outlives this process."""
        if self.folder is None:
            return self.post(arrays, "kept")
        piece, chunks = self._pack(arrays)
        piece.folder, piece.name, piece.checksum = self.folder, self.prefix + name, checksum(*chunks)
        self.folder.write(f"{piece.name}/{METADATA}", [piece.metadata()], durable=False)
        self.folder.write(f"{piece.name}/{CHUNK}", chunks, durable=True)
        self.folder.settle(piece.name)
        if self.mailbox is None and self._roomy():
            piece.held = dict(arrays)
        return piece

    def post(self, arrays: Mapping[str, Array], tray: str = "mail") -> Piece:
        """Put a piece where later tasks of this run find it."""
        piece, chunks = self._pack(arrays)
        if self.mailbox is not None:
            piece.folder, piece.name = self.mailbox, f"{MAILBOX}/{self.prefix}{tray}/{uuid.uuid4().hex}"
            self.mailbox.write(piece.name, chunks, durable=False)
        else:
            piece.held = dict(arrays) if self._roomy() else piece.views(self.arena.evict(chunks))
        return piece

    def discard_mail(self) -> None:
        if self.mailbox is not None:
            self.mailbox.remove(f"{MAILBOX}/{self.prefix}mail")

    def _roomy(self) -> bool:
        """Half of the arena is for running tasks."""
        return 2 * self.arena.free() > self.arena.limit

    def _pack(self, arrays: Mapping[str, Array]) -> tuple[Piece, list[Any]]:
        fields, chunks, size = {}, [], 0
        for name, array in arrays.items():
            fields[name] = [array.dtype.name, list(array.shape), size]
            padding = 64 - array.nbytes % 64
            chunks += [array.reshape(-1).view(np.uint8).data, bytes(padding)]
            size += array.nbytes + padding
        return Piece(fields, size, self.arena), chunks


@dataclass(frozen=True)
class Mail:
    """Records grouped by destination: partition p receives those from `offset[p]` to `offset[p + 1]`."""

    piece: Piece
    offset: list[int]


Parcel = tuple[Piece, int, int]


def parcels(mail: list[Mail], part: int) -> list[Parcel]:
    spans = ((sent.piece, sent.offset[part], sent.offset[part + 1]) for sent in mail)
    return [(piece, begin, end) for piece, begin, end in spans if begin < end]


def unwrap(received: list[Parcel]) -> list[Array]:
    return [piece.records(begin, end) for piece, begin, end in received]
