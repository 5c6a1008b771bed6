"""Solutions on disk, written block by block and safe to kill.

They gather in the result's work folder, with a journal of the finished blocks. Once all are there, they are staged
in the result's format, beside a report on each column.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..columns.column_files import ColumnFile, Handover, pour
from ..columns.right_hand_sides import Columns
from ..columns.streams import Sink
from ..errors import SchurwalkError
from ..formats.fingerprints import fingerprint_in_pieces
from ..model.vertices import Vertices
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, RASTERS, TABLES, suffix_of
from ..outputs.switch import remove_local
from ..outputs.writers import write_array
from ..rasters.cells import on_cells, write_by_vertex
from ..rasters.files import write_raster
from ..runtime.slicing import row_slices
from ..stages.support.arrays import Array
from ..store import disk
from ..store.folders import LocalFolder
from ..store.store import EXCHANGE, Store
from ..store.workspace import Workspace
from .block import Solved
from .goal import Outcome
from .reports import write_outcomes
from .unfinished import JOURNAL, JournalEntry, journal_entries

# Reading up to this many values takes less time than starting tasks.
_FEW_VALUES = 1 << 21


class SolutionOutput:
    """Collects solved blocks on disk, and stages them as the main result of a `delivery`.

    The calls are `begin`, then `sink` and `record` for each block, then `finish` and `stage`. The result takes the form
    of the right-hand `sides`. `job` is a hash of all that the solutions depend on.

    `outcomes` has the columns that are done. After `begin`, `store` is the work folder in a form that those who solve
    the blocks can write.
    """

    def __init__(self, workspace: Workspace, delivery: Delivery, job: str, rows: int, sides: Columns) -> None:
        self._workspace = workspace
        self._runner = workspace.runner
        self._delivery = delivery
        self._out = out = delivery.main
        self._job = job
        self._sides = sides
        # Whether the file of columns is the result itself.
        self._direct = suffix_of(out) in ARRAYS and not (_is_image(out, sides) or sides.complex)
        self.folder = delivery.work.local
        self._journal = self.folder.root / JOURNAL
        name = "x.zarr" if suffix_of(out) == ".zarr" and self._direct else "x.npy"
        self.file = ColumnFile(self.folder, name, rows, sides.count)
        self.store = Store(workspace.arena, self.folder)
        self.outcomes: dict[int, Outcome] = {}
        # For each of those columns, the checksums of its chunks.
        self._checksums: dict[int, list[str]] = {}

    def begin(self) -> None:
        """Take up the blocks in the work folder that belong to this job and are intact, and get ready for the rest."""
        if self._runner.remote:
            self.store = Store(self._workspace.arena, self._workspace.shared(self.folder))
        self.file.unseal()
        mine = (entry for entry in journal_entries(self.folder) if entry.job == self._job)
        noted = {entry.column: (entry.checksums, entry.outcome) for entry in mine if entry.column < self.file.columns}
        for column, checksums in self._checksums_on_disk(noted).items():
            if checksums == noted[column][0]:
                self._checksums[column], self.outcomes[column] = noted[column]
        if not self.outcomes:
            remove_local(self.folder.root / "x.zarr")
        self.file.create()
        with disk.replacing(self._journal) as journal:
            journal.write(self._journal_lines(self.outcomes))

    def sink(self, columns: range) -> Sink:
        """Where the x of a block goes. The sink's result is then given to `record`."""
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

    def finish(self) -> list[Outcome]:
        """Check every column once more, and make their file a whole array. Returns the columns' outcomes."""
        self.folder.remove(EXCHANGE)
        for column, checksums in self._checksums_on_disk(self._checksums).items():
            if checksums != self._checksums[column]:
                raise SchurwalkError(
                    f"column {column} in {self.folder.location} was damaged after it was solved; repeat the command"
                )
        self.file.seal(self._sides.single and self._direct)
        return [self.outcomes[column] for column in range(self.file.columns)]

    def stage(self, vertices: Vertices) -> None:
        """After `finish`, stage the solutions as the result, with their report."""
        staged = self._delivery.staged(self._out)
        if self._direct:
            self._delivery.adopt(self._out, self.file.path)
        else:
            x = np.load(self.file.path, mmap_mode="r" if self.file.rows * self.file.columns else None)
            write_like_sides(staged, vertices, self._sides, "x", x)
        outcomes = [self.outcomes[column] for column in range(self.file.columns)]
        contents = fingerprint_in_pieces(str(self.file.path) if self._direct else staged, self._runner)
        write_outcomes(staged, self._job, contents, outcomes)

    @property
    def _is_handed_over(self) -> bool:
        """Whether workers save their rows in files of their own, which `record` then copies into the .npy file."""
        return self.store.folder is not self.folder and not self.file.is_zarr

    def _journal_lines(self, columns: Iterable[int]) -> bytes:
        total = self.file.columns
        entries = (JournalEntry(self._job, at, self._checksums[at], self.outcomes[at], total) for at in columns)
        return "".join(json.dumps(entry) + "\n" for entry in entries).encode()

    def _checksums_on_disk(self, columns: Iterable[int]) -> dict[int, list[str]]:
        """Compute the checksums of the chunks of some `columns`. A cluster's workers do that for a large Zarr array."""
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


def write_like_sides(path: str, vertices: Vertices, sides: Columns, stem: str, values: Array) -> None:
    """Write a value for each vertex and each column of `sides`, as an image, a table or an array.

    In a table, the titles of the columns begin with `stem`.
    """
    if _is_image(path, sides):
        write_raster(path, [on_cells(vertices, column) for column in values.T], single=sides.single)
    elif suffix_of(path) in TABLES:
        write_by_vertex(path, vertices, sides.titles(stem), values)
    else:
        write_columns(path, sides, values)


def write_columns(path: str, sides: Columns, values: Array) -> None:
    """Write `values` as an array with any number of rows. It is complex or 1-D if the `sides` are."""
    shape = (len(values),) if sides.single else (len(values), sides.given)
    spans = row_slices(len(values), sides.count)
    write_array(path, shape, (sides.shaped(values[span]) for span in spans), "<c16" if sides.complex else "<f8")


def _is_image(path: str, sides: Columns) -> bool:
    return suffix_of(path) in RASTERS or (sides.image and suffix_of(path) in ARRAYS)


def _checksum_of(file: ColumnFile, chunk_and_column: tuple[int, int]) -> str:
    return file.checksum(*chunk_and_column)
