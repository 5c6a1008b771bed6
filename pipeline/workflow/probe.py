"""A short measurement of this machine: a small job with the real kernels, and a write to the disk."""

import functools
import os
import tempfile
import time

import numpy as np

from ..columns.streams import Gather, Source
from ..formats.graphs.objects import MatrixSource
from ..gallery.laplacians import grid
from ..options import GraphOptions, Resources, SolveOptions
from ..session import Session
from ..solver.batch import solve_columns
from ..solver.block import Job
from ..store.workspace import Workspace

_SHAPE = 400, 400
_COLUMNS = 16
# What the job takes on two threads of the machine of `costs.py`.
_SECONDS_THERE = 0.33
# The job is run this many times and the fastest run counts, because the first loads or compiles the kernels.
_TIMES = 4
# Beyond two workers, the speed grows as this power of their number.
_SHARING = 0.75
_WRITTEN_BYTES = 1 << 26
_PIECE_BYTES = 1 << 22


def slowness(workers: int) -> float:
    """The factor by which work on this machine, with that many `workers`, takes longer than `costs.py` says."""
    threads = min(workers, 2)
    return _job_seconds(threads) / _SECONDS_THERE / (workers / threads) ** _SHARING


@functools.cache
def _job_seconds(threads: int) -> float:
    """The shortest of a few times that it takes to build a small grid's chain and to solve a block with it."""
    matrix = grid(_SHAPE)
    sides = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[0], _COLUMNS))
    solutions = np.empty(sides.shape)
    workspace = Workspace.open(Resources(workers=threads, scheduler="threads"))

    def job(span: range) -> Job:
        columns = slice(span.start, span.stop)
        return Job(Source.of(sides[:, columns]), Gather(solutions[:, columns]))

    def timed() -> float:
        began = time.perf_counter()
        with Session(MatrixSource(matrix), None, GraphOptions(), {}, workspace) as session:
            factorized = session.factorized
            solve_columns(workspace, factorized.operators, factorized.goal(SolveOptions()), range(_COLUMNS), job)
        return time.perf_counter() - began

    return min(timed() for _ in range(_TIMES))


def disk_speed(folder: str | None) -> float:
    """Measure the bytes a second of a synced write to a temporary file in `folder`. Returns infinity if that fails."""
    piece = np.random.default_rng(0).bytes(_PIECE_BYTES)
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            began = time.perf_counter()
            for _ in range(_WRITTEN_BYTES // _PIECE_BYTES):
                file.write(piece)
            file.flush()
            os.fsync(file.fileno())
            return _WRITTEN_BYTES / max(time.perf_counter() - began, 1e-6)
    except OSError:
        return float("inf")
