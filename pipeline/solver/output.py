"""Solutions on disk, written block by block and safe to kill.

Work goes into the folder OUT.partial, with a journal of finished blocks. Only when all are there does the
result take the name OUT, beside a report on each column.
"""

import contextlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SchurwalkError, writing
from ..formats.files import fingerprint
from ..formats.writers import TABLES, move_into_place, suffix_of, write_array
from ..model.vertices import Vertices
from ..rasters.cells import on_cells, write_by_vertex
from ..rasters.files import ARRAYS, RASTERS, write_raster
from ..runtime.slicing import slices
from ..store.folders import UNFINISHED, LocalFolder, replacing, sync
from ..store.lease import is_lock
from ..store.store import EXCHANGE
from .batch import Solved
from .column_files import ColumnFile
from .goal import Outcome
from .right_hand_sides import Columns

FORMATS = (*ARRAYS, *TABLES, *RASTERS)
_WORK = {"lock", "journal", "x.npy", "x.zarr", "image", EXCHANGE}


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
        self.folder, self.outcomes, self._digests = LocalFolder(str(self._work)), dict[int, Outcome](), dict[int, str]()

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
        ours = {*_WORK, self.out.name}
        if self._work.exists() and not (
            self._work.is_dir()
            and all(name in ours or is_lock(name) or name.endswith(UNFINISHED) for name in os.listdir(self._work))
        ):
            raise InputError(f"{self._work} is in the way: it is not an unfinished output of schurwalk")
        with self.folder.locked(str(self.out)), writing(self.out):
            self.folder.remove(EXCHANGE)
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
                    self.outcomes[column], self._digests[column] = Outcome(*outcome), digest
                    yield line

    def record(self, solved: Solved) -> None:
        entries = zip(solved.columns, solved.taken, solved.outcomes, strict=True)
        with open(self._work / "journal", "ab") as journal:
            journal.write("".join(json.dumps([self.job, *entry]) + "\n" for entry in entries).encode())
        sync(self._work / "journal")
        self.outcomes.update(zip(solved.columns, solved.outcomes, strict=True))
        self._digests.update(zip(solved.columns, solved.taken, strict=True))

    def finish(self, vertices: Vertices) -> None:
        finished, single = self.file.path, self._sides.single
        self.folder.remove(EXCHANGE)
        for column, digest in self._digests.items():
            if self.file.checksum(column) != digest:
                raise SchurwalkError(
                    f"column {column} in {self._work} was damaged after it was solved; repeat the command"
                )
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
