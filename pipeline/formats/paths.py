"""Reading and listing inputs, which are local paths or fsspec URLs. A name is never taken as a glob pattern."""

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

_REMOTE_BLOCK_BYTES = 1 << 21
_READ_BYTES = 1 << 20
# A .npy file at a URL is best read in chunks of this many values.
_CHUNK_VALUES = 1 << 19


def _remote(path: str, method: str, *arguments: Any, **keywords: Any) -> Any:
    """Call a method of a URL's file system on that URL. Any failure is an `InputError`."""
    system, name = file_system(path)
    try:
        return getattr(system, method)(name, *arguments, **keywords)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read: {str(error) or type(error).__name__}") from None


def opened(path: str) -> IO[bytes]:
    """A file or URL, open for reading bytes."""
    if is_url(path):
        return _remote(path, "open", "rb", _REMOTE_BLOCK_BYTES)
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def is_file(path: str) -> bool:
    return _remote(path, "isfile") if is_url(path) else os.path.isfile(path)


def is_folder(path: str) -> bool:
    if is_url(path):
        return not is_file(path) and _remote(path, "isdir")
    return os.path.isdir(path)


def absolute(path: str) -> str:
    return path if is_url(path) else os.path.abspath(path)


def files_in(path: str, leavings: bool = False) -> dict[str, int]:
    """The size of each file at any depth in a folder, by its relative name, in sorted order.

    If `path` is itself a file, its name is ".". The files that file managers and editors leave behind are listed only
    with `leavings`.
    """
    if not is_folder(path):
        return {".": _file_size(path)}
    sizes = _remote_sizes(path) if is_url(path) else dict(_local_sizes(path, "", frozenset()))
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


def _file_size(path: str) -> int:
    if is_url(path):
        return _remote(path, "size") or 0
    return os.path.getsize(path)


def _remote_sizes(folder: str) -> dict[str, int]:
    """The sizes of all files below a URL, by their names in it."""
    _, root = file_system(folder)
    prefix = root.rstrip("/") + "/"
    found = _remote(folder, "find", detail=True)
    return {name[len(prefix) :]: facts["size"] or 0 for name, facts in found.items() if not name.endswith("/")}


def _local_sizes(folder: str, prefix: str, above: frozenset[str]) -> Iterator[tuple[str, int]]:
    """The name, after `prefix`, and the size of each file in a folder and in the folders below it.

    Links are followed, unless they lead back to one of the folders `above`.
    """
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
    """A hash of the contents of a file, or of a folder's files and their relative names. Copying does not change it."""
    check_file(path, folder_too=True)
    digest = xxhash.xxh3_128()
    for name in files_in(path, leavings):
        digest.update(f"{name}\0".encode(errors="surrogateescape"))
        with opened(inside(path, name)) as file:
            while data := file.read(_READ_BYTES):
                digest.update(data)
    return digest.hexdigest()


def read_start(path: str, size: int) -> bytes:
    """At most the first `size` bytes of a file."""
    with opened(path) as file:
        return file.read(size)


def inside(path: str, name: str) -> str:
    """The path of a file in a folder, by the name that `files_in` gives it."""
    return path if name == "." else f"{path.rstrip('/')}/{name}"


def check_file(path: str, folder_too: bool = False) -> None:
    """Raise an `InputError` unless `path` is a file that can be read, or with `folder_too` a folder."""
    exists = _remote(path, "exists") if is_url(path) else os.path.exists(path)
    if not exists:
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


def read_npy_header(file: Any) -> tuple[Any, bool, Any]:
    """The shape of a .npy file, whether it is in Fortran order, and its dtype. The file is left at its first value."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


class RemoteNpy:
    """A .npy file at a URL, which is sliced like an array.

    Only the rows of a slice are downloaded. If the file is in Fortran order, only the slice's columns of those rows
    are.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        with opened(path) as file:
            self.shape, fortran_order, self.dtype = read_npy_header(file)
            self._start = file.tell()
        self.ndim = len(self.shape)
        self._by_columns = fortran_order and self.ndim > 1
        if self.dtype.hasobject or (self._by_columns and self.ndim > 2):
            raise ValueError("it holds Python objects, or has three dimensions in Fortran order")
        chunk_row = (1,) if self._by_columns else self.shape[1:]
        chunk_height = max(1, _CHUNK_VALUES // max(math.prod(chunk_row), 1))
        self.chunks = (chunk_height, *chunk_row)

    def _items(self, begin: int, end: int) -> Array:
        """The values `begin:end`, in the file's order."""
        first_byte = self._start + begin * self.dtype.itemsize
        end_byte = self._start + end * self.dtype.itemsize
        data = _remote(self._path, "cat_file", start=first_byte, end=end_byte) if first_byte < end_byte else b""
        return np.frombuffer(data, self.dtype)

    def __getitem__(self, where: Any) -> Array:
        rows, *rest = where if isinstance(where, tuple) else (where,)
        height = self.shape[0]
        first, last, _ = rows.indices(height)
        if not self._by_columns:
            row_length = math.prod(self.shape[1:])
            values = self._items(first * row_length, last * row_length)
            return values.reshape(last - first, *self.shape[1:])[:, *rest]
        columns = range(self.shape[1])[rest[0] if rest else slice(None)]
        tops = [column * height for column in columns]
        return np.column_stack([self._items(top + first, top + last).reshape(last - first) for top in tops])
