"""Inputs by their names: local paths, or fsspec URLs. A name is never a pattern."""

import math
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import xxhash

from ..errors import InputError
from ..stages.support.arrays import Array
from ..store.folders import file_system, is_url
from ..store.ownership import is_leaving


def _remote(path: str, method: str, *arguments: Any, **keywords: Any) -> Any:
    system, name = file_system(path)
    try:
        return getattr(system, method)(name, *arguments, **keywords)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read: {error or type(error).__name__}") from None


def opened(path: str) -> IO[bytes]:
    if is_url(path):
        return _remote(path, "open", "rb", 1 << 21)
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def is_file(path: str) -> bool:
    return _remote(path, "isfile") if is_url(path) else os.path.isfile(path)


def is_folder(path: str) -> bool:
    return not is_file(path) and _remote(path, "isdir") if is_url(path) else os.path.isdir(path)


def absolute(path: str) -> str:
    return path if is_url(path) else os.path.abspath(path)


def files_in(path: str, leavings: bool = False) -> dict[str, int]:
    """The sizes of a folder's files by their names in it, in order. A file alone is named by a dot.

    What file managers and editors left there is no part of it, unless the `leavings` are asked for.
    """
    if not is_folder(path):
        return {".": _remote(path, "size") or 0 if is_url(path) else os.path.getsize(path)}
    if is_url(path):
        root = file_system(path)[1].rstrip("/")
        found = _remote(path, "find", detail=True)
        sizes = {name[len(root) + 1 :]: facts["size"] or 0 for name, facts in found.items() if not name.endswith("/")}
    else:
        sizes = dict(_local_sizes(path, "", frozenset()))
    names = sorted(sizes, key=lambda name: name.split("/"))
    return {name: sizes[name] for name in names if leavings or not is_leaving(name)}


def names_in(folder: str) -> list[str]:
    """The names right inside a folder, in order, without hidden ones and what file managers have left there."""
    if is_url(folder):
        names = [name.rstrip("/").rpartition("/")[2] for name in _remote(folder, "ls", detail=False)]
    else:
        try:
            names = os.listdir(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error.strerror}") from None
    return sorted(name for name in names if not (name.startswith(".") or is_leaving(name)))


def _local_sizes(folder: str, prefix: str, above: frozenset[str]) -> Iterator[tuple[str, int]]:
    """Links are followed, unless they lead back to one of the folders `above`."""
    real = os.path.realpath(folder)
    if real in above:
        return
    try:
        for entry in list(os.scandir(folder)):
            if entry.is_dir():
                yield from _local_sizes(entry.path, f"{prefix}{entry.name}/", above | {real})
            elif entry.is_file():
                yield prefix + entry.name, entry.stat().st_size
            elif entry.is_symlink() and not entry.name.startswith("."):
                raise InputError(f"{entry.path} is a link to a file that is not there")
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None


def fingerprint(path: str, leavings: bool = False) -> str:
    """A hash of a file's or folder's contents, as times and names change when it is copied."""
    check_file(path, folder_too=True)
    digest = xxhash.xxh3_128()
    for name in files_in(path, leavings):
        digest.update(f"{name}\0".encode(errors="surrogateescape"))
        with opened(inside(path, name)) as file:
            while data := file.read(1 << 20):
                digest.update(data)
    return digest.hexdigest()


def read_start(path: str, size: int) -> bytes:
    """At most the first `size` bytes of a file."""
    with opened(path) as file:
        return file.read(size)


def inside(path: str, name: str) -> str:
    return path if name == "." else f"{path.rstrip('/')}/{name}"


def check_file(path: str, folder_too: bool = False) -> None:
    if not (_remote(path, "exists") if is_url(path) else os.path.exists(path)):
        raise InputError(f"{path}: no such file")
    if not folder_too and is_folder(path):
        raise InputError(f"{path} is a folder, not a file")
    if is_url(path):
        return
    if not (os.path.isdir(path) or os.path.isfile(path)):
        raise InputError(f"{path} is a pipe or a device; inputs are read more than once, so save it as a file")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")


def is_readable(path: str) -> bool:
    """Whether this process finds a file or folder there, and may read it."""
    try:
        check_file(path, folder_too=True)
    except InputError:
        return False
    return True


class RemoteNpy:
    """A .npy file at a URL, read by ranges of rows, and in Fortran order of columns too."""

    def __init__(self, path: str) -> None:
        with opened(path) as file:
            first = np.lib.format.read_magic(file) == (1, 0)
            header = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
            (self.shape, by_columns, self.dtype), self._path, self._start = header, path, file.tell()
        self.ndim, self._by_columns = len(self.shape), by_columns and len(self.shape) > 1
        if self.dtype.hasobject or (self._by_columns and self.ndim > 2):
            raise ValueError("it holds Python objects, or has three dimensions in Fortran order")
        row = 1 if self._by_columns else math.prod(self.shape[1:])
        self.chunks = (max(1, (1 << 19) // max(row, 1)), *((1,) if self._by_columns else self.shape[1:]))

    def _items(self, begin: int, end: int) -> Array:
        begin, end = (self._start + item * self.dtype.itemsize for item in (begin, end))
        return np.frombuffer(_remote(self._path, "cat_file", start=begin, end=end) if begin < end else b"", self.dtype)

    def __getitem__(self, where: Any) -> Array:
        rows, *rest = where if isinstance(where, tuple) else (where,)
        (first, last, _), height, row = rows.indices(self.shape[0]), self.shape[0], math.prod(self.shape[1:])
        if not self._by_columns:
            return self._items(first * row, last * row).reshape(last - first, *self.shape[1:])[:, *rest]
        columns = range(self.shape[1])[rest[0] if rest else slice(None)]
        return np.column_stack(
            [self._items(c * height + first, c * height + last).reshape(last - first) for c in columns]
        )
