"""Starting a solver's process, with the cores and the environment that suit it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .solvers import RTOL

HERE = Path(__file__).resolve().parent
INSTALLED = Path(os.environ.get("SCHURWALK_PEERS", HERE.parents[1] / "build" / "peers")).resolve()
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Setting(NamedTuple):
    """A class of `solvers.py`, its `keywords`, and its `threads`. Ours may be another release, found at a `path`."""

    solver: str
    keywords: dict = {}
    threads: int = CORES
    path: str | None = None


# Each peer's settings. On every graph all are tried, and the best counts.
PEERS = {
    "hypre": [Setting("Hypre", threads=1), Setting("Hypre", {"aggressive": True}, threads=1)],
    "AMGCL": [Setting("Amgcl"), Setting("Amgcl", {"classical": True})],
    "CHOLMOD": [Setting("Cholmod", {"ordering": "amd"}, threads=1), Setting("Cholmod", {"ordering": "metis"})],
    "PARDISO": [Setting("Pardiso", {"ordering": "minimum degree"}), Setting("Pardiso", {"ordering": "threaded METIS"})],
    "apxchol": [Setting("Apxchol")],
    "PyAMG": [Setting("Pyamg", threads=1)],
    "diagonal CG": [Setting("Diagonal", threads=1)],
}


def with_grounds(L):
    """L with twice the diagonal at the first vertex of each component. It has the same pattern."""
    first = np.unique(connected_components(L, directed=False)[1], return_index=True)[1]
    diagonal = L.diagonal()
    diagonal[first] = np.where(diagonal[first] > 0, 2 * diagonal[first], 1)
    definite = L.copy()
    definite.setdiag(diagonal)
    return definite


def save_problem(folder, L, B):
    """As `timing.py` reads it. The peers want 32-bit indices, and a stored diagonal in every row."""
    L = sp.csr_array(L, copy=True)
    L.setdiag(L.diagonal())
    L.sort_indices()
    L = sp.csr_array((L.data, L.indices.astype(np.int32), L.indptr.astype(np.int32)), L.shape)
    folder.mkdir(exist_ok=True)
    sp.save_npz(folder / "L.npz", L, compressed=False)
    sp.save_npz(folder / "definite.npz", with_grounds(L), compressed=False)
    np.save(folder / "B.npy", B)


def peers_python(threads):
    """The command that starts the peers' Python, and its environment."""
    python = INSTALLED / "env" / "bin" / "python"
    if not python.exists():
        sys.exit(f"The peers are not installed. Run {HERE / 'install.sh'}.")
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("OPENBLAS", "MKL", "PYTHON"))
    }
    environment |= {
        "OMP_NUM_THREADS": str(threads),
        "SCHURWALK_PEERS": str(INSTALLED),
        "PYPARDISO_MKL_RT": str(INSTALLED / "env" / "lib" / "libmkl_rt.so"),
        # MPI's ranks talk through shared memory only.
        "UCX_TLS": "self,sm",
        "FI_PROVIDER": "shm",
    }
    return [str(python)], environment


def run(setting, folder, limit):
    """What `timing.py` found, or else a word on why it found nothing."""
    if setting.solver == "Schurwalk":
        command = [sys.executable]
        environment = os.environ | ({"PYTHONPATH": setting.path} if setting.path else {})
    else:
        command, environment = peers_python(setting.threads)
    if setting.solver == "Hypre":
        command = [INSTALLED / "env" / "bin" / "mpiexec.gforker", "-n", str(CORES), *command]
    command += [HERE / "timing.py", setting.solver, json.dumps(setting.keywords), folder, str(limit)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode in (-signal.SIGALRM, signal.SIGALRM, 128 + signal.SIGALRM):
        return f"> {limit}"
    if done.returncode:
        print(setting, done.returncode, done.stderr[-300:], file=sys.stderr)
        return "failed"
    found = json.loads(done.stdout.splitlines()[-1])
    return found if found["residual"] <= RTOL else "inexact"


def run_task(task, folder, *words, limit=None):
    """What `tasks.py` found, with a BLAS thread on each core. None if it failed, or took over `limit` seconds."""
    command, environment = peers_python(CORES)
    command += [HERE / "tasks.py", task, folder, *map(str, words)]
    try:
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, timeout=limit)
    except subprocess.TimeoutExpired:
        return None
    return None if done.returncode else json.loads(done.stdout)
