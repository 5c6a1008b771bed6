"""Inputs by their names: local paths, or fsspec URLs. A name is never a pattern."""

import math
import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array
from ..store.folders import file_system, is_url


def _remote(path: str, method: str, *arguments: Any, **keywords: Any) -> Any:
    system, name = file_system(path)
    try:
        return getattr(system, method)(name, *arguments, **keywords)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read: {error or type(error).__name__}") from None


def opened(path: str) -> IO[bytes]:
    return _remote(path, "open", "rb", 1 << 21) if is_url(path) else open(path, "rb")


def is_file(path: str) -> bool:
    return _remote(path, "isfile") if is_url(path) else os.path.isfile(path)


def is_folder(path: str) -> bool:
    return not is_file(path) and _remote(path, "isdir") if is_url(path) else os.path.isdir(path)


def absolute(path: str) -> str:
    return path if is_url(path) else os.path.abspath(path)


def files_in(path: str) -> dict[str, int]:
    """The sizes of a folder's files by their names in it, in order. A file alone is named by a dot."""
    if not is_folder(path):
        return {".": _remote(path, "size") or 0 if is_url(path) else os.path.getsize(path)}
    if is_url(path):
        root, found = file_system(path)[1].rstrip("/"), _remote(path, "find", detail=True)
        sizes = {name[len(root) + 1 :]: facts["size"] or 0 for name, facts in found.items() if not name.endswith("/")}
    else:
        sizes = {
            file.relative_to(path).as_posix(): file.stat().st_size for file in Path(path).rglob("*") if file.is_file()
        }
    return {name: sizes[name] for name in sorted(sizes, key=lambda name: name.split("/"))}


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
