"""One solver on one problem, in a process of its own. It prints its times and its worst residual as JSON.

python timing.py SOLVER SETTINGS FOLDER LIMIT

SETTINGS is JSON. FOLDER has the matrices `L.npz` and `definite.npz` and the right-hand sides `B.npy`, and its folders
`small-*` the same for small problems. Those are solved first, so that no code is loaded while the clock runs. The
process is ended if the set-up and one solve take more than LIMIT seconds.
"""

import json
import mmap
import signal
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import solvers

# A solver that takes one column at a time solves so many, and its time is scaled up to all.
_SAMPLED_COLUMNS = 4


class OneProcess:
    """What is used of an MPI communicator, for a solver without MPI."""

    rank = 0

    def Barrier(self):  # noqa: N802
        """There is no one to wait for."""

    def allreduce(self, value):
        return value


def _timed(world, function, *arguments, **keywords):
    world.Barrier()
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    world.Barrier()
    return time.perf_counter() - began, result


def _solved(world, solve, L, B, is_forking=False):
    """The seconds, and the worst relative residual."""
    # Forked processes share this memory. Like every solver's own result, it is untouched until the clock runs.
    room = mmap.mmap(-1, B.nbytes) if is_forking else None
    X = np.zeros(B.shape, order="F") if room is None else np.ndarray(B.shape, buffer=room, order="F")
    seconds, own_solutions = _timed(world, solve, B, X)
    X = world.allreduce(X) if own_solutions is None else own_solutions
    worst = 0.0
    for first in range(0, B.shape[1], 16):
        b = np.ascontiguousarray(B[:, first : first + 16])
        residuals = np.linalg.norm(L @ np.ascontiguousarray(X[:, first : first + 16]) - b, axis=0)
        worst = np.max([worst, *(residuals / np.linalg.norm(b, axis=0))])
    return seconds, float(worst)


def measure(world, kind, settings, folder, limit):
    L, definite = (sp.load_npz(folder / name) for name in ("L.npz", "definite.npz"))
    every_column = np.load(folder / "B.npy", mmap_mode="r")
    B = np.array(every_column if kind.is_batched else every_column[:, :_SAMPLED_COLUMNS], order=kind.layout)
    signal.alarm(limit)
    set_up, solver = _timed(world, kind, L, definite, **settings)
    one, first_residual = _solved(world, solver.solve, L, np.array(B[:, :1]))
    signal.alarm(0)
    batch, batch_residual = _solved(world, solver.solve_on_all_cores, L, B, solver.is_serial)
    batch *= every_column.shape[1] / B.shape[1]
    found = {"set_up": set_up, "one": set_up + one, "many": set_up + batch}
    found |= {"residual": np.max([first_residual, batch_residual]), "scaled": not kind.is_batched}
    return found | getattr(solver, "facts", {})


def main(name, settings, folder, limit):
    kind = getattr(solvers, name)
    world = OneProcess()
    if kind is solvers.Hypre:
        from mpi4py.MPI import COMM_WORLD as world  # noqa: N811
    for small in sorted(Path(folder).glob("small-*")) if kind is solvers.Schurwalk else [Path(folder, "small-0")]:
        measure(world, kind, json.loads(settings), small, limit=0)
    found = measure(world, kind, json.loads(settings), Path(folder), int(limit))
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
