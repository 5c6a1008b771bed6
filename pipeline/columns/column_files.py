"""Columns of solutions in a file. Only one process writes it: workers hand theirs over in files of their own."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from ..errors import SchurwalkError, writing
from ..runtime.arena import reserve
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store import disk
from ..store.arrays import ArraySet
from ..store.chunks import METADATA, array_metadata
from ..store.store import Store

_CHUNK_ROWS = 1 << 22
_NPY_HEADER = 128


@dataclass(frozen=True)
class ColumnFile:
    """A Fortran-ordered .npy file, or a Zarr array chunked by column. Until sealed, it is neither."""

    path: Path
    rows: int
    columns: int

    @property
    def zarr(self) -> bool:
        return self.path.suffix.lower() == ".zarr"

    @property
    def chunk(self) -> int:
        return max(1, min(self.rows, _CHUNK_ROWS))

    def segments(self, column: int) -> Iterator[tuple[Path, int, slice]]:
        """The file and offset of each stretch of a column."""
        for index, span in enumerate(slices(self.rows, self.chunk)):
            if self.zarr:
                yield self.path / f"c.{index}.{column}", 0, span
            else:
                yield self.path, _NPY_HEADER + 8 * (column * self.rows + span.start), span

    def create(self) -> None:
        if self.zarr:
            self.path.mkdir(exist_ok=True)
        else:
            with open(self.path, "ab") as file:
                file.truncate(_NPY_HEADER + 8 * self.rows * self.columns)

    def writer(self, span: range) -> "ColumnWriter":
        return ColumnWriter(self, span)

    def checksum(self, column: int) -> str:
        digest = xxhash.xxh3_64()
        with contextlib.suppress(OSError, ValueError):
            for path, offset, span in self.segments(column):
                digest.update(np.memmap(path, np.uint8, "r", offset, 8 * (span.stop - span.start)).data)
        return digest.hexdigest()

    def unseal(self) -> None:
        """Undo `seal`, after a result failed to take its name."""
        if self.zarr and self.path.is_dir():
            (self.path / METADATA).unlink(missing_ok=True)
            for chunk in list(self.path.glob("c.*")):
                if chunk.name.count(".") == 1:
                    chunk.replace(f"{chunk}.0")

    def seal(self, single: bool) -> None:
        """Make it a whole array: of one dimension if it is a `single` column."""
        shape = [self.rows] if single else [self.rows, self.columns]
        if self.zarr:
            for chunk in list(self.path.glob("c.*.0")) if single else ():
                chunk.replace(chunk.with_suffix(""))
            with disk.replacing(self.path / METADATA) as file:
                file.write(
                    array_metadata(
                        shape, [self.chunk, 1][: len(shape)], "float64", False, ["vertex", "column"][: len(shape)]
                    )
                )
            return
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": True, "shape": tuple(shape)})
        assert header.tell() == _NPY_HEADER
        with open(self.path, "r+b") as file:
            file.write(header.getvalue())
        disk.sync(self.path)


class ColumnWriter:
    """A sink for some columns. Its result is their checksums, once they are synced."""

    def __init__(self, file: ColumnFile, span: range) -> None:
        self._file, self._span, self._digests = file, span, [xxhash.xxh3_64() for _ in span]

    def write(self, rows: slice, block: Array) -> None:
        with writing(self._file.path):
            for segments in zip(*map(self._file.segments, self._span), strict=True):
                stretch = segments[0][2]
                begin, end = max(stretch.start, rows.start), min(stretch.stop, rows.stop)
                if begin < end:
                    self._write(segments, begin - stretch.start, block[begin - rows.start : end - rows.start])

    def _write(self, segments: Sequence[tuple[Path, int, slice]], at: int, block: Array) -> None:
        with contextlib.ExitStack() as stack:
            fresh = self._file.zarr and not at
            files = [stack.enter_context(open(path, "wb" if fresh else "r+b")) for path, _, _ in segments]
            for file, (_, offset, _) in zip(files, segments, strict=True):
                reserve(file, 8 * self._file.chunk) if fresh else file.seek(offset + 8 * at)
            for rows in slices(len(block), 1 << 13):
                for file, digest, values in zip(files, self._digests, block[rows].T.copy(), strict=True):
                    file.write(values)
                    digest.update(values)

    def close(self) -> list[str]:
        with writing(self._file.path):
            for path in {path for column in self._span for path, _, _ in self._file.segments(column)}:
                disk.sync(path)
        return [digest.hexdigest() for digest in self._digests]


class Handed(NamedTuple):
    """A block's slabs of rows, and its columns' checksums."""

    slabs: list[ArraySet]
    digests: list[str]

    def pour(self, writer: ColumnWriter) -> list[str]:
        done = 0
        for slab in self.slabs:
            writer.write(slice(done, done := done + slab.length("x")), slab.read("x"))
        if writer.close() != self.digests:
            raise SchurwalkError("a block of solutions was damaged on its way from a worker; repeat the command")
        Store(self.slabs[0].arena).discard(self.slabs)
        return self.digests


class Handover:
    """A sink on a worker. Each run of its task writes new files, so a second one harms nothing."""

    def __init__(self, store: Store, width: int) -> None:
        self._store, self._slabs, self._digests = store, list[ArraySet](), [xxhash.xxh3_64() for _ in range(width)]

    def write(self, rows: slice, block: Array) -> None:
        self._slabs.append(self._store.save_temporary(self._store.arena.adopt({"x": block})))
        for span in slices(len(block), 1 << 13):
            for digest, values in zip(self._digests, block[span].T.copy(), strict=True):
                digest.update(values)

    def close(self) -> Handed:
        return Handed(self._slabs, [digest.hexdigest() for digest in self._digests])
