"""Recognising a file's format, and noticing when it has changed."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from ..errors import InputError
from ..options import GraphOptions, TextOptions
from ..runtime.arena import Arena
from . import counted
from .columnar import ParquetTable, ZarrTable, readable
from .comments import KONECT
from .edges import EdgeStream
from .lists import Table, names_two_ends, read_list
from .npz import read_npz
from .packed import unpacked
from .tables import TextTable
from .text import TextFile, check_file, magic

_COUNTED = {"mtx": counted.read_matrix_market, "metis": counted.read_metis, "dimacs": counted.read_dimacs}


def files_in(path: str) -> list[Path]:
    root = Path(path)
    return sorted(file for file in root.rglob("*") if file.is_file()) if root.is_dir() else [root]


def fingerprint(path: str) -> str:
    """A hash of the contents, as times and names change when a file is copied."""
    check_file(path, folder_too=True)
    digest, buffer = xxhash.xxh3_128(), bytearray(1 << 20)
    for name in files_in(path):
        digest.update(f"{name.relative_to(path).as_posix()}\0".encode(errors="surrogateescape"))
        with open(name, "rb", buffering=0) as file:
            while size := file.readinto(buffer):
                digest.update(memoryview(buffer)[:size])
    return digest.hexdigest()


def binary_format(path: str) -> str | None:
    if os.path.isdir(path):
        return "zarr"
    starts = {b"PAR1": "parquet", b"PK\x03\x04": "npz", b"\x93NUMPY": "npy"}
    start = magic(path)
    found = next((name for mark, name in starts.items() if start.startswith(mark)), None)
    # PAR1 is also a gene, and may begin a list of names.
    return None if found == "parquet" and re.match(rb"PAR1[\t -~]", start) else found


def open_table(
    path: str,
    options: TextOptions,
    arena: Arena,
    least: int,
    usual: Callable[[list[str]], bool],
    spaces: bool = True,
    titles: int = 0,
) -> Table:
    found = binary_format(path)
    if found in ("npz", "npy"):
        raise InputError(f"{path} is a NumPy file or a zip archive, but a text or Parquet table is needed here")
    return (
        {"zarr": ZarrTable, "parquet": ParquetTable}[found](path)
        if found
        else TextTable(path, options, arena, least, usual, spaces, titles)
    )


class FileSource:
    in_memory = False

    def __init__(self, path: str) -> None:
        check_file(path, folder_too=True)
        self.name, self._absolute = path, os.path.abspath(path)

    def __setstate__(self, state: dict[str, str]) -> None:
        """A worker has another working directory."""
        self.name = self._absolute = state["_absolute"]

    def fingerprint(self) -> str:
        return fingerprint(self.name)

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        path, file = self.name, TextFile(self.name, options.encoding)
        found = options.format or binary_format(path) or _text_format(file)
        if found == "npy":
            raise InputError(
                f"{path} is a dense NumPy array; save a graph with scipy.sparse.save_npz, or as an edge list"
            )
        if found in _COUNTED:
            stream = _COUNTED[found](file, options, arena)
        elif found == "npz":
            stream = read_npz(path, options, arena)
        elif found in ("zarr", "parquet"):
            stream = read_list((ZarrTable if found == "zarr" else ParquetTable)(path), options, names)
        else:
            stream = read_list(TextTable(path, options, arena, 2, names_two_ends), options, names)
        stream.size = max(1, sum(name.stat().st_size for name in files_in(path)))
        return stream


def _text_format(file: TextFile) -> str:
    lines, whole = file.head()
    filled = [line.strip() for line in lines if line.strip()]
    if not filled and whole:
        raise InputError(f"{file.path} is empty")
    if filled and re.match(r"%%?\s*matrixmarket", filled[0], re.IGNORECASE):
        return "mtx"
    if filled and re.match(
        r"<\?xml|<graphml|<gexf|<!doctype|<html|\*vertices|version https://git-lfs", filled[0], re.IGNORECASE
    ):
        raise InputError(f"{file.path}, line 1: {filled[0]!r:.60} begins no format that schurwalk reads")
    problem = next((line for line in filled if line[0] not in "cC"), "")
    if re.fullmatch(r"p\s+[a-z]+\s+\d+\s+\d+", problem, re.IGNORECASE):
        return "dimacs"
    suffix = re.sub(r"\.(gz|bz2|xz|zst|zstd)$", "", file.path.lower()).rpartition(".")[2]
    if suffix in ("mtx", "mm"):
        return "mtx"
    if suffix in ("graph", "metis"):
        return "metis"
    konect = filled and re.match(KONECT, filled[0], re.IGNORECASE)
    return "metis" if not konect and counted.looks_like_metis(lines, whole) else "edges"


def is_array(path: str) -> bool:
    """Whether a path holds a .npy or Zarr array, and not a table."""
    if not os.path.isdir(path):
        return path.endswith(".npy")
    import zarr

    with readable(path, "Zarr"):
        return isinstance(zarr.open(path, mode="r"), zarr.Array)


def open_array(path: str) -> Any:
    if binary_format(path) == "zarr":
        import zarr

        with readable(path, "a Zarr array"):
            return unpacked(zarr.open_array(path, mode="r"), path)
    with readable(path, "a .npy file of numbers"):
        return np.load(path, mmap_mode="r", allow_pickle=False)
