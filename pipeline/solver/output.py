"""Solutions on disk, written block by block and safe to kill.

They gather in the result's work folder, with a journal of the finished blocks. Once all are there, they are staged
in the result's format, beside a report on each column.
"""

import contextlib
import json
import math
from collections.abc import Iterator

import numpy as np

from ..columns.column_files import ColumnFile
from ..columns.right_hand_sides import Columns
from ..errors import InputError, SchurwalkError
from ..formats.paths import fingerprint, opened
from ..model.vertices import Vertices
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, RASTERS, REPORT, TABLES, suffix_of
from ..outputs.switch import remove_local
from ..outputs.writers import write_array, write_report
from ..rasters.cells import on_cells, write_by_vertex
from ..rasters.files import write_raster
from ..runtime.slicing import slices
from ..store import disk
from ..store.store import EXCHANGE
from .block import Solved
from .goal import Outcome

FORMATS = (*ARRAYS, *TABLES, *RASTERS)
_REPORTED = [name for name in Outcome._fields if name != "history"]


class SolutionOutput:
    """The solutions that are the main result of a `delivery`. They take the form of the right-hand `sides`.

    `job` is a hash of all that they depend on. `outcomes` has the columns that are done.
    """

    def __init__(self, delivery: Delivery, job: str, rows: int, sides: Columns) -> None:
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
        self.file = ColumnFile(self.folder.root / name, rows, sides.count)
        self.outcomes: dict[int, Outcome] = {}
        self._digests: dict[int, str] = {}

    def earlier_outcomes(self) -> list[Outcome] | None:
        """Those in the report, if this very job wrote the result that is there, and it has not changed since."""
        out = self._delivery.work.out
        try:
            with opened(out + REPORT) as file:
                report = json.load(file)
            if report["job"] != self._job or report["contents"] != fingerprint(out):
                return None
            columns = list(zip(*(report[name] for name in _REPORTED), strict=True))
        except (InputError, OSError, ValueError, KeyError, TypeError):
            return None
        outcomes = [
            Outcome._make([*(math.nan if value is None else value for value in column), []]) for column in columns
        ]
        return outcomes if len(outcomes) == self.file.columns else None

    def resume(self) -> None:
        """Take up the blocks in the work folder that belong to this job and are intact."""
        self.file.unseal()
        entries = list(self._intact_entries())
        if not entries:
            remove_local(self.folder.root / "x.zarr")
        self.file.create()
        with disk.replacing(self._journal) as journal:
            journal.writelines(entries)

    def _intact_entries(self) -> Iterator[bytes]:
        for line in self._journal.read_bytes().splitlines(keepends=True) if self._journal.exists() else ():
            with contextlib.suppress(ValueError, TypeError):
                job, column, digest, outcome = json.loads(line)
                if line.endswith(b"\n") and job == self._job and digest == self.file.checksum(column):
                    self.outcomes[column] = Outcome(*outcome)
                    self._digests[column] = digest
                    yield line

    def record(self, solved: Solved) -> None:
        """Note in the journal that a block is on the disk."""
        entries = zip(solved.columns, solved.taken, solved.outcomes, strict=True)
        with open(self._journal, "ab") as journal:
            journal.write("".join(json.dumps([self._job, *entry]) + "\n" for entry in entries).encode())
        disk.sync(self._journal)
        self.outcomes.update(zip(solved.columns, solved.outcomes, strict=True))
        self._digests.update(zip(solved.columns, solved.taken, strict=True))

    def stage(self, vertices: Vertices) -> list[Outcome]:
        """Check every column once more, and stage the result and its report. Returns the columns' outcomes."""
        self.folder.remove(EXCHANGE)
        for column, digest in self._digests.items():
            if self.file.checksum(column) != digest:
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
        contents = fingerprint(str(self.file.path) if self._direct else staged)
        columns = {name: [getattr(outcome, name) for outcome in outcomes] for name in _REPORTED}
        write_report(staged, {"job": self._job, "contents": contents} | columns)
        return outcomes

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
