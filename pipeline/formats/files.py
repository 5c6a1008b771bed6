"""Recognising a file's format, and noticing when it has changed."""

import copy
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xxhash

from ..errors import InputError
from ..options import GraphOptions, TextOptions
from ..runtime.arena import Arena
from ..store.folders import is_url
from . import counted
from .columnar import ParquetTable, ZarrTable, readable
from .comments import KONECT
from .edges import EdgeStream, Piece
from .lists import Table, names_two_ends, read_list
from .npz import read_npz
from .packed import unpacked
from .parts import read_parts
from .paths import RemoteNpy, absolute, check_file, files_in, inside, is_file, is_folder, opened
from .tables import TextTable
from .text import TextFile, magic
from .writers import ZARR_MARKS

_COUNTED = {"mtx": counted.read_matrix_market, "metis": counted.read_metis, "dimacs": counted.read_dimacs}


def fingerprint(path: str) -> str:
    """A hash of the contents, as times and names change when a file is copied."""
    check_file(path, folder_too=True)
    digest = xxhash.xxh3_128()
    for name in files_in(path):
        digest.update(f"{name}\0".encode(errors="surrogateescape"))
        with opened(inside(path, name)) as file:
            while data := file.read(1 << 20):
                digest.update(data)
    return digest.hexdigest()


def binary_format(path: str) -> str | None:
    if is_folder(path):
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
        self.name, self._absolute = path, absolute(path)
        self._piece: Piece | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker has another working directory."""
        vars(self).update(state, name=state["_absolute"])

    def piece(self, number: int, count: int) -> "FileSource":
        other = copy.copy(self)
        other.name, other._piece = self.name, Piece(number, count)
        return other

    def fingerprint(self) -> str:
        return fingerprint(self.name)

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        path, file = self.name, TextFile(self.name, options.encoding, self._piece)
        parts = is_folder(path) and not any(is_file(inside(path, mark)) for mark in ZARR_MARKS)
        found = "parts" if parts else options.format or binary_format(path) or _text_format(file)
        if self._piece and options.decimal is None and not parts:
            # Pieces cannot agree on another mark. It fails them, and the file is read as a whole.
            options = options.model_copy(update={"decimal": "."})
        if found == "npy":
            raise InputError(
                f"{path} is a dense NumPy array, given where the graph belongs; "
                "save a graph with scipy.sparse.save_npz, or as an edge list"
            )
        if found in _COUNTED:
            stream = _COUNTED[found](file, options, arena)
        elif found == "npz":
            stream = read_npz(path, options, arena)
        elif parts:
            stream = read_parts(path, options, arena, names, self._piece)
        elif found in ("zarr", "parquet"):
            table = (ZarrTable if found == "zarr" else ParquetTable)(path)
            table.piece = self._piece or table.piece
            stream = read_list(table, options, names)
        else:
            stream = read_list(TextTable(path, options, arena, 2, names_two_ends, piece=self._piece), options, names)
        stream.size = max(1, sum(files_in(path).values()))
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
    if not is_folder(path):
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
        return RemoteNpy(path) if is_url(path) else np.load(path, mmap_mode="r", allow_pickle=False)
