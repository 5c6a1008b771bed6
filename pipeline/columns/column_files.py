"""Columns of solutions in a file, in chunks of rows that each have a checksum.

No file ever has two writers, as some shared disks would mix up their bytes. In a Zarr array each chunk is a file, so
workers write their own. A .npy file is written by the client, to which workers hand their rows in files of their own.
"""

import contextlib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import xxhash

from ..errors import writing
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store import disk
from ..store.arrays import ArraySet
from ..store.chunks import METADATA, array_metadata
from ..store.folders import LocalFolder
from ..store.ownership import UNFINISHED
from ..store.store import Store

# A worker writes whole chunks. With smaller ones, making and syncing the files would take longer than filling them.
CHUNK_ROWS = 1 << 20
# The bytes before the values of a .npy file, as NumPy pads its header.
_NPY_HEADER = 128
# A block is transposed this many rows at a time, which keeps the work within the processor's cache.
_TURNED_ROWS = 1 << 13
# How many bytes of a file, and how many rows of a slab that was handed over, are read at a time.
_READ_BYTES = 1 << 20
_READ_ROWS = 1 << 16


@dataclass(frozen=True)
class ColumnFile:
    """A Fortran-ordered .npy file, or a Zarr array chunked by column, with some `name` in a `folder`.

    It gets its header or metadata only when it is sealed, so nothing can open it while it is unfinished.
    """

    folder: LocalFolder
    name: str
    rows: int
    columns: int

    @property
    def path(self) -> Path:
        return self.folder.root / self.name

    @property
    def is_zarr(self) -> bool:
        return self.path.suffix.lower() == ".zarr"

    @property
    def chunk_rows(self) -> int:
        return max(1, min(self.rows, CHUNK_ROWS))

    @property
    def chunks(self) -> range:
        """The numbers of each column's chunks."""
        return range(-(-self.rows // self.chunk_rows))

    def rows_of(self, chunk: int) -> slice:
        return slice(chunk * self.chunk_rows, min((chunk + 1) * self.chunk_rows, self.rows))

    def create(self) -> None:
        """Create the file or the Zarr folder. Columns that an earlier run has written to it are kept."""
        if self.is_zarr:
            self.path.mkdir(exist_ok=True)
            for unfinished in list(self.path.glob(f".*{UNFINISHED}")):
                unfinished.unlink()
        else:
            with open(self.path, "ab") as file:
                file.truncate(_NPY_HEADER + 8 * self.rows * self.columns)

    def writer(self, columns: range) -> "ColumnWriter":
        return ColumnWriter(self, columns)

    @contextlib.contextmanager
    def new_chunk(self, chunk: int, column: int) -> Iterator[IO[bytes]]:
        """Open a file for writing one chunk of one column, positioned where the chunk's values begin.

        In a Zarr array, the chunk's file is synced and gets its final name when the context ends.
        """
        name, offset = self._place(chunk, column)
        if self.is_zarr:
            with self.folder.replacing(name, durable=True) as file:
                yield file
                # Zarr's last chunk is as long as the others.
                file.truncate(8 * self.chunk_rows)
        else:
            with open(self.path, "r+b") as file:
                file.seek(offset)
                yield file

    def checksum(self, chunk: int, column: int) -> str:
        """The checksum of a chunk's values, or of as many of them as can be read."""
        name, offset = self._place(chunk, column)
        rows = self.rows_of(chunk)
        digest = xxhash.xxh3_64()
        with contextlib.suppress(OSError), open(self.folder.root / name, "rb") as file:
            file.seek(offset)
            for span in slices(8 * (rows.stop - rows.start), _READ_BYTES):
                digest.update(file.read(span.stop - span.start))
        return digest.hexdigest()

    def unseal(self) -> None:
        """Undo `seal` on a Zarr array that an earlier run sealed but did not deliver, so that the solve can resume."""
        if self.is_zarr and self.path.is_dir():
            (self.path / METADATA).unlink(missing_ok=True)
            for chunk in list(self.path.glob("c.*")):
                if chunk.name.count(".") == 1:
                    chunk.replace(f"{chunk}.0")

    def seal(self, single: bool) -> None:
        """Write the header or metadata that makes the array readable. With `single`, it has only one dimension."""
        if self.is_zarr:
            self._seal_zarr(single)
        else:
            self._seal_npy(single)

    def _seal_zarr(self, single: bool) -> None:
        if single:
            # The names of its chunks lose the column's number.
            for chunk in list(self.path.glob("c.*.0")):
                chunk.replace(chunk.with_suffix(""))
            metadata = array_metadata([self.rows], [self.chunk_rows], "float64", False, ["vertex"])
        else:
            shape = [self.rows, self.columns]
            metadata = array_metadata(shape, [self.chunk_rows, 1], "float64", False, ["vertex", "column"])
        with disk.replacing(self.path / METADATA) as file:
            file.write(metadata)

    def _seal_npy(self, single: bool) -> None:
        shape = (self.rows,) if single else (self.rows, self.columns)
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": True, "shape": shape})
        assert header.tell() == _NPY_HEADER
        with open(self.path, "r+b") as file:
            file.write(header.getvalue())
        disk.sync(self.path)

    def _place(self, chunk: int, column: int) -> tuple[str, int]:
        """The name of a chunk's file in the folder, and where in that file it begins."""
        if self.is_zarr:
            return f"{self.name}/c.{chunk}.{column}", 0
        return self.name, _NPY_HEADER + 8 * (column * self.rows + chunk * self.chunk_rows)


class _OpenChunk:
    """The same chunk of several columns, while it is being written."""

    def __init__(self, file: ColumnFile, chunk: int, columns: range) -> None:
        self._digests = [xxhash.xxh3_64() for _ in columns]
        with contextlib.ExitStack() as stack:
            self._files = [stack.enter_context(file.new_chunk(chunk, column)) for column in columns]
            self._closing = stack.pop_all()

    def append(self, block: Array) -> None:
        """Append each column of the block to that column's chunk."""
        for rows in slices(len(block), _TURNED_ROWS):
            for file, digest, values in zip(self._files, self._digests, block[rows].T.copy(), strict=True):
                file.write(values)
                digest.update(values)
        # After an error these files are closed late, and must not write buffered data then.
        for file in self._files:
            file.flush()

    def close(self) -> list[str]:
        """Close the files, and return each column's checksum."""
        self._closing.close()
        return [digest.hexdigest() for digest in self._digests]


class ColumnWriter:
    """A sink that writes some `columns` of a `ColumnFile`.

    Its result has a list for each chunk that it has written, with that chunk's checksum in each of the columns.
    """

    def __init__(self, file: ColumnFile, columns: range) -> None:
        self.granule = file.chunk_rows
        self._file = file
        self._columns = columns
        self._open: _OpenChunk | None = None
        self._checksums: list[list[str]] = []

    def write(self, rows: slice, block: Array) -> None:
        """Write the next rows, and close each chunk that they complete."""
        with writing(self._file.path):
            for chunk in range(rows.start // self.granule, -(-rows.stop // self.granule)):
                whole = self._file.rows_of(chunk)
                if self._open is None:
                    self._open = _OpenChunk(self._file, chunk, self._columns)
                self._open.append(block[max(whole.start - rows.start, 0) : whole.stop - rows.start])
                if whole.stop <= rows.stop:
                    self._checksums.append(self._open.close())
                    self._open = None

    def close(self) -> list[list[str]]:
        with writing(self._file.path):
            disk.sync(self._file.path)
        return self._checksums


class Handover(NamedTuple):
    """A sink on a worker, which saves each slab as a new file in `store`, for the client to `pour` into the result.

    Its result is the list of the saved `slabs`.
    """

    store: Store
    slabs: list[ArraySet]
    granule: int = 1

    def write(self, rows: slice, block: Array) -> None:
        self.slabs.append(self.store.save_temporary(self.store.arena.adopt({"x": block})))

    def close(self) -> list[ArraySet]:
        return self.slabs


def pour(slabs: list[ArraySet], writer: ColumnWriter) -> list[list[str]]:
    """Write the slabs that workers have handed over, and delete them. Returns the writer's result."""
    done = 0
    for slab in slabs:
        for span in slices(slab.length("x"), _READ_ROWS):
            writer.write(slice(done + span.start, done + span.stop), slab.read("x", span.start, span.stop))
        done += slab.length("x")
        Store(slab.arena).discard([slab])
    return writer.close()
