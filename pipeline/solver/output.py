"""Solutions on disk, written block by block and safe to kill.

Work goes into the folder OUT.partial, with a journal of finished blocks. Only when all are there does the
result take the name OUT, beside a report on each column.
"""

import contextlib
import io
import json
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from ..errors import InputError, writing
from ..formats.files import fingerprint
from ..formats.writers import TABLES, move_into_place, suffix_of, write_array
from ..model.vertices import Vertices
from ..rasters.cells import on_cells, write_by_vertex
from ..rasters.files import ARRAYS, RASTERS, write_raster
from ..runtime.arena import reserve
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.chunks import METADATA, array_metadata
from ..store.folders import UNFINISHED, exclusive, replacing, sync
from .batch import Solved
from .goal import Outcome
from .right_hand_sides import Columns

FORMATS = (*ARRAYS, *TABLES, *RASTERS)
_CHUNK_ROWS = 1 << 22
_NPY_HEADER = 128
_WORK = {"lock", "journal", "x.npy", "x.zarr", "image"}


@dataclass(frozen=True)
class ColumnFile:
    """A Fortran-ordered .npy file, or a Zarr array chunked by column. Until sealed, it is neither."""

    path: Path
    rows: int
    columns: int

    @property
    def zarr(self) -> bool:
        return self.path.suffix == ".zarr"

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

    def writer(self, span: range) -> "_ColumnWriter":
        return _ColumnWriter(self, span)

    def checksum(self, column: int) -> str:
        digest = xxhash.xxh3_64()
        with contextlib.suppress(OSError, ValueError):
            for path, offset, span in self.segments(column):
                digest.update(np.memmap(path, np.uint8, "r", offset, 8 * (span.stop - span.start)).data)
        return digest.hexdigest()

    def seal(self, single: bool) -> None:
        shape = [self.rows] if single else [self.rows, self.columns]
        if self.zarr:
            for chunk in list(self.path.glob("c.*.0")) if single else ():
                chunk.replace(chunk.with_suffix(""))
            with replacing(self.path / METADATA) as file:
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
        sync(self.path)


class _ColumnWriter:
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
                sync(path)
        return [digest.hexdigest() for digest in self._digests]


class SolutionOutput:
    """`job` is a hash of all that the solutions depend on. `outcomes` has the columns that are done.

    The result takes the form of the right-hand `sides`.
    """

    def __init__(self, out: str, job: str, rows: int, sides: Columns) -> None:
        self.out, self.job, self._sides = Path(out).absolute(), job, sides
        self._image = suffix_of(out) in RASTERS or (sides.image and suffix_of(out) in ARRAYS)
        self._direct = suffix_of(out) in ARRAYS and not (self._image or sides.complex)
        self._work = self.out.with_name(self.out.name + UNFINISHED)
        self.file = ColumnFile(
            self._work / ("x.zarr" if suffix_of(out) == ".zarr" and self._direct else "x.npy"), rows, sides.count
        )
        self.outcomes: dict[int, Outcome] = {}

    @property
    def report(self) -> Path:
        return self.out.with_name(self.out.name + ".report.json")

    def already_finished(self) -> bool:
        try:
            report = json.loads(self.report.read_bytes())
            if report["job"] != self.job or report["contents"] != fingerprint(str(self.out)):
                return False
            columns = zip(*(report[name] for name in Outcome._fields[:-1]), strict=True)
            found = [Outcome._make([*(math.nan if v is None else v for v in column), []]) for column in columns]
        except (OSError, ValueError, KeyError, TypeError):
            return False
        self.outcomes = dict(enumerate(found))
        return len(found) == self.file.columns

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Lock the work folder, and take up the blocks in it that belong to this job and are intact."""
        ours = {*_WORK, self.out.name, f".{self.out.name}{UNFINISHED}", f".journal{UNFINISHED}"}
        if self._work.exists() and not (self._work.is_dir() and set(os.listdir(self._work)) <= ours):
            raise InputError(f"{self._work} is in the way: it is not an unfinished output of schurwalk")
        with exclusive(self._work / "lock", self.out), writing(self.out):
            self.outcomes = {}
            entries = list(self._journal())
            if not entries:
                shutil.rmtree(self._work / "x.zarr", ignore_errors=True)
            self.file.create()
            with replacing(self._work / "journal") as journal:
                journal.writelines(entries)
            yield
        shutil.rmtree(self._work, ignore_errors=True)

    def tidy(self) -> None:
        """Remove a work folder that a kill left behind after the result was in place."""
        if self._work.is_dir():
            with self.working():
                pass

    def _journal(self) -> Iterator[bytes]:
        path = self._work / "journal"
        for line in path.read_bytes().splitlines(keepends=True) if path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):
                job, column, digest, outcome = json.loads(line)
                if line.endswith(b"\n") and job == self.job and digest == self.file.checksum(column):
                    self.outcomes[column] = Outcome(*outcome)
                    yield line

    def record(self, solved: Solved) -> None:
        entries = zip(solved.columns, solved.taken, solved.outcomes, strict=True)
        with open(self._work / "journal", "ab") as journal:
            journal.write("".join(json.dumps([self.job, *entry]) + "\n" for entry in entries).encode())
        sync(self._work / "journal")
        self.outcomes.update(zip(solved.columns, solved.outcomes, strict=True))

    def finish(self, vertices: Vertices) -> None:
        finished, single = self.file.path, self._sides.single
        self.file.seal(single and self._direct)
        if self._image:
            finished = self._work / "image" / self.out.name
            columns = np.load(self.file.path, mmap_mode="r").T
            write_raster(str(finished), [on_cells(vertices, column) for column in columns], single=single)
            for beside in finished.parent.glob("*.prj"):
                beside.replace(self.out.with_name(beside.name))
        elif suffix_of(self.out.name) in TABLES:
            finished = self._work / self.out.name
            self._tabulate(finished, vertices, self._sides.names)
        elif not self._direct:
            finished, parts = self._work / "image" / self.out.name, np.load(self.file.path, mmap_mode="r")
            shape = (len(parts), self._sides.given)[: 2 - single]
            spans = slices(len(parts), max(1, (1 << 18) // parts.shape[1]))
            slabs = (np.ascontiguousarray(parts[span]).view(complex).reshape(-1, *shape[1:]) for span in spans)
            write_array(str(finished), shape, slabs, "<c16")
        outcomes = [self.outcomes[column] for column in range(self.file.columns)]
        report: dict[str, Any] = {"job": self.job, "contents": fingerprint(str(finished))}
        for name in Outcome._fields[:-1]:
            report[name] = [value if math.isfinite(value := getattr(outcome, name)) else None for outcome in outcomes]
        with replacing(self.report) as file:
            file.write(json.dumps(report, indent=1).encode())
        move_into_place(finished, self.out)

    def _tabulate(self, path: Path, vertices: Vertices, names: list[str] | None) -> None:
        rows, columns = self.file.rows, self.file.columns
        x = np.load(self.file.path, mmap_mode="r" if rows * columns else None)
        if not names or len({"vertex", *names}) != columns + 1:
            names = ["x"] if self._sides.given == 1 else [f"x{column}" for column in range(self._sides.given)]
            names = [f"{name}_{part}" for name in names for part in ("real", "imag")] if self._sides.complex else names
        write_by_vertex(str(path), vertices, names, x)
