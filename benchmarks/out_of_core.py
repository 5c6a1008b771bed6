"""Whole runs under `memory: 1GB`, watched from outside. Linux only; needs about 20 GB in the temporary folder.

Name some of the cases to run only those.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from common import COMMAND, heading, row, warm_up

# The words for `generate`, the right-hand sides, and the budget.
CASES = {
    "10M-ample": ("grid 150 150 150", 1, "12GB"),
    "10M": ("grid 150 150 150", 1, "1GB"),
    "grid": ("grid 322 322 322", 1, "1GB"),
    "geometric-10M-ample": ("nearest-neighbour 500000 --k 37 --dimensions 2", 1, "12GB"),
    "geometric-10M": ("nearest-neighbour 500000 --k 37 --dimensions 2", 1, "1GB"),
    "geometric": ("nearest-neighbour 5000000 --k 37 --dimensions 2", 1, "1GB"),
    "columns": ("grid 1000 1000", 1000, "1GB"),
}


def output(words):
    return subprocess.run([*COMMAND, *words.split()], check=True, capture_output=True, text=True).stdout


def watched(words):
    """Seconds, and the peaks of anonymous memory, resident memory and disk, and the bytes read from the device."""
    free, began, peaks, read = shutil.disk_usage(".").free, time.perf_counter(), np.zeros(3), 0
    with subprocess.Popen([*COMMAND, *words.split(), "-q"], stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            with contextlib.suppress(OSError, KeyError, psutil.Error):
                status = dict(line.split(":") for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
                anonymous, resident, shared = (
                    1024 * int(status[key].split()[0]) for key in ("RssAnon", "VmRSS", "RssShmem")
                )
                peaks = np.maximum(peaks, [anonymous + shared, resident, free - shutil.disk_usage(".").free])
                read = psutil.Process(process.pid).io_counters().read_bytes
            time.sleep(0.02)
        print(process.stdout.read().splitlines()[-1], file=sys.stderr)
    assert process.returncode == 0
    return time.perf_counter() - began, *peaks, read


def drop_from_cache(folder):
    os.sync()
    for path in Path(folder).rglob("c.*"):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def outside_residual(column):
    """Straight from the file of edges."""
    edges, x, r = (
        zarr.open_group("g.zarr", mode="r"),
        *(np.array(np.load(f, "r")[:, column]) for f in ("x.npy", "b.npy")),
    )
    size, step = np.linalg.norm(r), 1 << 24
    for begin in range(0, edges["source"].shape[0], step):
        u, v, weight = (edges[name][begin : begin + step] for name in ("source", "target", "weight"))
        current = weight * (x[u] - x[v])
        r += np.bincount(v, current, len(r)) - np.bincount(u, current, len(r))
    return np.linalg.norm(r) / size


def run(name, family, columns, memory):
    output(f"generate {family} -o g.zarr")
    output(f"generate rhs g.zarr --columns {columns} -o b.npy")
    workflow = {"graph": {"path": "g.zarr"}, "store": "s.zarr", "resources": {"memory": memory}}
    Path("w.yaml").write_text(json.dumps(workflow | {"tasks": [{"solve": {"rhs": "b.npy", "out": "x.npy"}}]}))
    plan = json.loads(output("plan w.yaml --json"))
    os.sync()
    seconds, anonymous, resident, disk, _ = watched("run w.yaml")
    info = json.loads(output("info s.zarr --json"))
    iterations = max(json.loads(Path("x.npy.report.json").read_text())["iterations"])
    worst = max(map(outside_residual, {0, columns // 2, columns - 1}))
    assert worst <= 1e-8
    again = ""
    if info["edges"] > 5e7:
        drop_from_cache("s.zarr")
        cold, peak, _, _, read = watched(f"solve s.zarr b.npy -o y.npy --memory {memory}")
        anonymous, again = max(anonymous, peak), f"{cold:.0f} s, {read / 1e9:.1f} GB read"
    sizes = (f"{size / 1e9:.2f}" for size in (anonymous, plan["memory"], resident, disk, plan["disk"], info["bytes"]))
    per_edge = f"{seconds / info['edges'] * 1e6:.2f}"
    row(
        name,
        f"{info['edges'] / 1e6:.0f}M",
        len(info["levels"]),
        iterations,
        f"{seconds:.0f}",
        per_edge,
        *sizes,
        again,
    )


if __name__ == "__main__":
    warm_up()
    sizes = "anonymous GB", "planned", "RSS GB", "disk GB", "planned", "store GB"
    heading("case", "edges", "levels", "iterations", "s", "µs an edge", *sizes, "solve from a cold cache")
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            run(case, *CASES[case])
