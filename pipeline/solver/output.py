"""Solutions on disk, written block by block and safe to kill.

They gather in the result's work folder, with a journal of the finished blocks. Once all are there, they are staged
in the result's format, beside a report on each column.
"""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..columns.column_files import ColumnFile, Handover, pour
from ..columns.right_hand_sides import Columns
from ..columns.streams import Sink
from ..errors import InputError, SchurwalkError
from ..formats.fingerprints import fingerprint_in_pieces
from ..formats.paths import opened
from ..model.vertices import Vertices
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, RASTERS, REPORT, TABLES, suffix_of
from ..outputs.switch import remove_local
from ..outputs.writers import write_array, write_report
from ..rasters.cells import on_cells, write_by_vertex
from ..rasters.files import write_raster
from ..runtime.slicing import slices
from ..store import disk
from ..store.folders import LocalFolder
from ..store.store import EXCHANGE, Store
from ..store.workspace import Workspace
from .block import Solved
from .goal import Outcome

FORMATS = (*ARRAYS, *TABLES, *RASTERS)
_REPORTED = [name for name in Outcome._fields if name != "history"]
# Reading so many values takes less time than starting tasks.
_FEW_VALUES = 1 << 21


class SolutionOutput:
    """The solutions that are the main result of a `delivery`. They take the form of the right-hand `sides`.

    `job` is a hash of all that they depend on. `outcomes` has the columns that are done. `store` is the work folder,
    as those who solve the blocks may write it once `begin` was called.
    """

    def __init__(self, workspace: Workspace, delivery: Delivery, job: str, rows: int, sides: Columns) -> None:
        self._workspace = workspace
        self._runner = workspace.runner
        self._delivery = delivery
        self._out = out = delivery.main
        self._job = job
        self._sides = sides
        self._image = suffix_of(out) in RASTERS or (sides.image and suffix_of(out) in ARRAYS)
        # Whether the file of columns is the result itself.
        self._direct = suffix_of(out) in ARRAYS and not (self._image or sides.complex)
        self.folder = delivery.work.local
        self._journal = self.folder.root / "journal"
        name = "x.zarr" if suffix_of(out) == ".zarr" and self._direct else "x.npy"
        self.file = ColumnFile(self.folder, name, rows, sides.count)
        self.store = Store(workspace.arena, self.folder)
        self.outcomes: dict[int, Outcome] = {}
        # For each of those columns, the checksums of its chunks.
        self._checksums: dict[int, list[str]] = {}

    def earlier_outcomes(self) -> list[Outcome] | None:
        """Those in the report, if this very job wrote the result that is there, and it has not changed since."""
        out = self._delivery.work.out
        try:
            with opened(out + REPORT) as file:
                report = json.load(file)
            if report["job"] != self._job or report["contents"] != fingerprint_in_pieces(out, self._runner):
                return None
            columns = list(zip(*(report[name] for name in _REPORTED), strict=True))
        except (InputError, OSError, ValueError, KeyError, TypeError):
            return None
        outcomes = [
            Outcome._make([*(math.nan if value is None else value for value in column), []]) for column in columns
        ]
        return outcomes if len(outcomes) == self.file.columns else None

    def begin(self) -> None:
        """Take up the blocks in the work folder that belong to this job and are intact, and get ready for the rest."""
        if self._runner.remote:
            self.store = Store(self._workspace.arena, self._workspace.shared(self.folder))
        self.file.unseal()
        noted = {column: (checksums, outcome) for column, checksums, outcome in self._journal_entries()}
        for column, checksums in self._checksums_on_disk(noted).items():
            if checksums == noted[column][0]:
                self._checksums[column], self.outcomes[column] = noted[column]
        if not self.outcomes:
            remove_local(self.folder.root / "x.zarr")
        self.file.create()
        with disk.replacing(self._journal) as journal:
            journal.write(self._journal_lines(self.outcomes))

    def sink(self, columns: range) -> Sink:
        """That of a block. Its result is for `record`."""
        folder = self.store.folder
        assert isinstance(folder, LocalFolder)
        if self._is_handed_over:
            return Handover(Store(self.store.arena, exchange=folder), [])
        return replace(self.file, folder=folder).writer(columns)

    def record(self, solved: Solved) -> None:
        """Note in the journal that a block is on the disk."""
        by_chunk = pour(solved.taken, self.file.writer(solved.columns)) if self._is_handed_over else solved.taken
        for at, column in enumerate(solved.columns):
            self._checksums[column] = [checksums[at] for checksums in by_chunk]
            self.outcomes[column] = solved.outcomes[at]
        with open(self._journal, "ab") as journal:
            journal.write(self._journal_lines(solved.columns))
        disk.sync(self._journal)

    def stage(self, vertices: Vertices) -> list[Outcome]:
        """Check every column once more, and stage the result and its report. Returns the columns' outcomes."""
        self.folder.remove(EXCHANGE)
        for column, checksums in self._checksums_on_disk(self._checksums).items():
            if checksums != self._checksums[column]:
                raise SchurwalkError(
                    f"column {column} in {self.folder.location} was damaged after it was solved; repeat the command"
                )
        self.file.seal(self._sides.single and self._direct)
        staged = self._delivery.staged(self._out)
        if self._direct:
            self._delivery.adopt(self._out, self.file.path)
        elif self._image:
            columns = np.load(self.file.path, mmap_mode="r").T
            write_raster(staged, [on_cells(vertices, column) for column in columns], single=self._sides.single)
        elif suffix_of(self._out) in TABLES:
            self._write_table(staged, vertices)
        else:
            self._write_complex(staged)
        outcomes = [self.outcomes[column] for column in range(self.file.columns)]
        contents = fingerprint_in_pieces(str(self.file.path) if self._direct else staged, self._runner)
        columns = {name: [getattr(outcome, name) for outcome in outcomes] for name in _REPORTED}
        write_report(staged, {"job": self._job, "contents": contents} | columns)
        return outcomes

    @property
    def _is_handed_over(self) -> bool:
        return self.store.folder is not self.folder and not self.file.is_zarr

    def _journal_lines(self, columns: Iterable[int]) -> bytes:
        entries = ([self._job, column, self._checksums[column], self.outcomes[column]] for column in columns)
        return "".join(json.dumps(entry) + "\n" for entry in entries).encode()

    def _journal_entries(self) -> Iterator[tuple[int, list[str], Outcome]]:
        """This job's columns with their checksums and outcomes. A kill may have cut the last line short."""
        for line in self._journal.read_bytes().splitlines(keepends=True) if self._journal.exists() else ():
            with contextlib.suppress(ValueError, TypeError):
                job, column, checksums, outcome = json.loads(line)
                if line.endswith(b"\n") and job == self._job and column in range(self.file.columns):
                    yield column, checksums, Outcome(*outcome)

    def _checksums_on_disk(self, columns: Iterable[int]) -> dict[int, list[str]]:
        """For each of some columns, those of its chunks. A cluster's workers read a large Zarr array."""
        found: dict[int, list[str]] = {column: [] for column in columns}
        chunks = [(chunk, column) for column in found for chunk in self.file.chunks]
        checksum_of = partial(_checksum_of, self.file)
        if self.file.rows * len(found) <= _FEW_VALUES:
            checksums = list(map(checksum_of, chunks))
        else:
            checksums = self._runner.each("check", checksum_of, chunks, here=not self.file.is_zarr)
        for (_, column), checksum in zip(chunks, checksums, strict=True):
            found[column].append(checksum)
        return found

    def _write_table(self, path: str, vertices: Vertices) -> None:
        x = np.load(self.file.path, mmap_mode="r" if self.file.rows * self.file.columns else None)
        names = self._sides.names
        if not names or len({"vertex", *names}) != self.file.columns + 1:
            names = ["x"] if self._sides.given == 1 else [f"x{column}" for column in range(self._sides.given)]
            if self._sides.complex:
                names = [f"{name}_{part}" for name in names for part in ("real", "imag")]
        write_by_vertex(path, vertices, names, x)

    def _write_complex(self, path: str) -> None:
        parts = np.load(self.file.path, mmap_mode="r")
        shape = (len(parts),) if self._sides.single else (len(parts), self._sides.given)
        spans = slices(len(parts), max(1, (1 << 18) // parts.shape[1]))
        slabs = (np.ascontiguousarray(parts[span]).view(complex).reshape(-1, *shape[1:]) for span in spans)
        write_array(path, shape, slabs, "<c16")


def _checksum_of(file: ColumnFile, chunk_and_column: tuple[int, int]) -> str:
    return file.checksum(*chunk_and_column)
