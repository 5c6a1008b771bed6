"""Hashing large files on all workers at once, and telling whether a worker has the very file that this process has."""

import os
from functools import partial
from typing import NamedTuple

import xxhash

from ..runtime.runner import Runner
from ..runtime.slicing import slices
from ..store.folders import is_url
from .paths import absolute, check_file, files_in, inside, is_readable, opened

# Files are hashed in pieces of this size. It affects the hash that stores keep, and so must not change.
_PIECE_BYTES = 1 << 24
_READ_BYTES = 1 << 20
# This prefix marks a store's hash as made in pieces, and not from one stream.
IN_PIECES = "pieces:"


class Sighting(NamedTuple):
    """A file or folder as one process saw it: its full `path`, and as `facts` its size and time of last change.

    `facts` is None for a URL.
    """

    path: str
    facts: tuple[int, int] | None

    @classmethod
    def of(cls, path: str) -> "Sighting":
        return cls(absolute(path), _facts(path))

    def is_at_hand(self) -> bool:
        """Whether this process can read the same file. Another machine may have an older one under that path."""
        return is_readable(self.path) and _facts(self.path) == self.facts


def _facts(path: str) -> tuple[int, int] | None:
    if is_url(path) or not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


class _Piece(NamedTuple):
    """The bytes `begin:end` of the file with some `name` in a folder."""

    name: str
    begin: int
    end: int


def fingerprint_in_pieces(path: str, runner: Runner) -> str:
    """A hash of a file's or folder's contents. A large input is read by all workers, if they all see it."""
    check_file(path, folder_too=True)
    sizes = files_in(path)
    pieces = [_Piece(name, span.start, span.stop) for name in sizes for span in slices(sizes[name], _PIECE_BYTES)]
    sighting = Sighting.of(path)
    hash_of = partial(_hash_of, sighting.path)
    if sum(sizes.values()) <= _PIECE_BYTES:
        hashes = list(map(hash_of, pieces))
    else:
        hashes = runner.each("hash", hash_of, pieces, here=not runner.holds_everywhere(sighting.is_at_hand))
    names = repr(list(sizes.items())).encode(errors="surrogateescape")
    return xxhash.xxh3_128_hexdigest(b"".join([names, *hashes]))


def _hash_of(path: str, piece: _Piece) -> bytes:
    digest = xxhash.xxh3_128()
    with opened(inside(path, piece.name)) as file:
        file.seek(piece.begin)
        for span in slices(piece.end - piece.begin, _READ_BYTES):
            digest.update(file.read(span.stop - span.start))
    return digest.digest()
