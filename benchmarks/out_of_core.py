"""Whole runs from a file of edges to solutions on disk, with RAM really short, and with all of it free.

The billion edges need about 75 GB of disk, the raster 50 GB, and the other cases 15 GB. Run nothing else beside this.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from common import COMMAND, heading, installed_release, row
from peers.solvers import RTOL
from squeeze import Watched, only_free, watch


class Run(NamedTuple):
    """One `schurwalk solve`: from the file of edges, or from the store that the run before it left."""

    columns: int = 1
    from_store: bool = False
    ram_is_short: bool = True
    # By the last release, and not by this checkout.
    release: bool = False
    killed: bool = False


class Case(NamedTuple):
    """The words for `generate`, the budget, the gigabytes that stay free, and the runs to make, by name."""

    family: str
    memory: str
    free: float
    runs: dict


SHORT_AND_FREE = {"free": Run(ram_is_short=False), "short": Run()}
FROM_STORE = {"lone": Run(1, from_store=True), "many": Run(64, from_store=True)}
BATCHES = {"release": Run(16, release=True), "short": Run(16), **FROM_STORE}
CASES = {
    "batch": Case("grid 200 200 200", "700MB", 1.0, BATCHES),
    "raster": Case("landscape 5000 5000", "700MB", 1.0, {"short": Run(), **FROM_STORE}),
    "shuffled": Case("grid 5000 5000 --shuffle", "700MB", 1.0, {"release": Run(release=True), "short": Run()}),
    "cube": Case("grid 256 256 256", "1GB", 1.5, SHORT_AND_FREE),
    "neighbours": Case("nearest-neighbour 21400000", "1GB", 1.5, SHORT_AND_FREE),
    "power-law": Case("power-law 20000000", "1GB", 1.5, SHORT_AND_FREE),
    "billion": Case("grid 694 694 694", "4GB", 5.0, {"killed": Run(killed=True), "four": Run(4, from_store=True)}),
}
# In the middle of the first round.
KILL = "ordered for locality", 240


def write_graph(name, case):
    """The words that name it in a command. A landscape's lakes become towns, so that every cell has a row."""
    is_raster = case.family.startswith("landscape")
    graph = f"{name}.npy" if is_raster else f"{name}.zarr"
    if not Path(graph).exists():
        subprocess.run([*COMMAND, "generate", *case.family.split(), "-o", graph], check=True, capture_output=True)
        if is_raster:
            np.save(graph, np.nan_to_num(np.load(graph), nan=1000))
    return [graph, "--format", "raster", "--weights", "resistance"] if is_raster else [graph]


def times_stencil(resistance, x):
    """With 8 neighbours, and the mean of two cells' conductances on each link."""
    conductance = 1 / resistance.astype(float)
    x = x.reshape(resistance.shape)
    product = np.zeros(x.shape)
    every, early, late = slice(None), slice(None, -1), slice(1, None)
    for here, there, length in (
        ((every, early), (every, late), 1),
        ((early, every), (late, every), 1),
        ((early, early), (late, late), 2**0.5),
        ((early, late), (late, early), 2**0.5),
    ):
        current = (conductance[here] + conductance[there]) / (2 * length) * (x[here] - x[there])
        product[here] += current
        product[there] -= current
    return product.ravel()


def times_laplacian(graph, x):
    """Straight from the file of edges, or from the raster."""
    if graph.endswith(".npy"):
        return times_stencil(np.load(graph), x)
    edges, product, step = zarr.open_group(graph, mode="r"), np.zeros(len(x)), 1 << 24
    for begin in range(0, edges["source"].shape[0], step):
        u, v, weight = (edges[name][begin : begin + step] for name in ("source", "target", "weight"))
        current = weight * (x[u] - x[v])
        np.add.at(product, u, current)
        np.subtract.at(product, v, current)
    return product


def vertex_count(graph):
    if graph.endswith(".npy"):
        return np.load(graph, "r").size
    edges = zarr.open_group(graph, mode="r")
    step = 1 << 26
    return 1 + max(
        int(edges[name][at : at + step].max())
        for name in ("source", "target")
        for at in range(0, edges[name].shape[0], step)
    )


def write_sides(graph, path, columns):
    vertices = vertex_count(graph)
    B = np.lib.format.open_memmap(path, "w+", float, (vertices, columns), fortran_order=True)
    for column in range(columns):
        B[:, column] = times_laplacian(graph, np.random.default_rng(column).standard_normal(vertices))


def worst_residual(graph, sides):
    pairs = zip(*(np.load(path, "r").T for path in (sides, "x.npy")), strict=True)
    return max(np.linalg.norm(times_laplacian(graph, np.array(x)) - b) / np.linalg.norm(b) for b, x in pairs)


def measure(name, case, run_name):
    run = case.runs[run_name]
    graph_words = write_graph(name, case)
    graph = graph_words[0]
    sides = f"{name}-{run.columns}.npy"
    if not Path(sides).exists():
        write_sides(graph, sides, run.columns)
    shutil.rmtree("x.npy.partial", ignore_errors=True)
    Path("x.npy").unlink(missing_ok=True)
    if not run.from_store:
        shutil.rmtree("store", ignore_errors=True)
    words = [
        *COMMAND,
        "solve",
        *(["store"] if run.from_store else graph_words),
        sides,
        "-o",
        "x.npy",
        "--store",
        "store",
    ]
    words += ["--rtol", str(RTOL), "--memory", case.memory]
    environment = os.environ | {"PYTHONPATH": str(installed_release())} if run.release else None
    with only_free(case.free if run.ram_is_short else None):
        free = shutil.disk_usage(".").free
        first = watch(words, kill_after=KILL) if run.killed else Watched(0, 0, 0, 0, -signal.SIGKILL)
        left = free - shutil.disk_usage(".").free
        last = watch(words, environment)
    assert (first.status, last.status) == (-signal.SIGKILL, 0)
    residual = worst_residual(graph, sides)
    assert residual <= RTOL
    info = json.loads(subprocess.run([*COMMAND, "info", "store", "--json"], capture_output=True, check=True).stdout)
    stored = sum(path.stat().st_blocks * 512 for path in Path("store").rglob("*"))
    row(
        name,
        f"{info['edges'] / 1e6:.0f}M",
        run_name,
        run.columns,
        f"{first.seconds + last.seconds:.0f}",
        max(json.loads(Path("x.npy.report.json").read_text())["iterations"]),
        f"{residual:.0e}",
        f"{(first.moved + last.moved) / 1e9:.1f}",
        f"{max(first.memory, last.memory) / 1e9:.2f}",
        f"{max(first.disk, left + last.disk) / info['edges']:.0f}",
        f"{stored / info['edges']:.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[:-1], help=", ".join(CASES))
    parser.add_argument("--runs", nargs="*", help="only these runs of each case")
    parser.add_argument("--folder", help="where the inputs are kept for another time")
    options = parser.parse_args()
    titles = "GB moved", "anonymous GB", "peak disk, bytes an edge", "store, bytes an edge"
    heading("graph", "edges", "run", "columns", "s", "iterations", "residual", *titles)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(options.folder or scratch):
        for name in options.cases:
            for run in options.runs or CASES[name].runs:
                measure(name, CASES[name], run)


if __name__ == "__main__":
    main()
