"""Every task and every format of output, with a full disk, an interrupt, a second writer and an input as the output.

Each time there is an old result, of a graph with other weights, which must stay whole.
"""

import contextlib
import errno
import itertools
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from jobs import write_grid, write_job

from schurwalk.outputs.delivery import Delivery

TEXT = "csv", "tsv", "txt", "edges", "csv.gz", "tsv.bz2", "txt.xz", "csv.zst"
TABLES = *TEXT, "parquet"
MAPS = *TABLES, "npy", "zarr", "tif", "tiff", "asc", "asc.gz"
# OUT stands for the output, and SEED for a number that differs between the old result and the new one.
TASKS = {
    "solve land.asc b.npy -o OUT": MAPS,
    "solve graph.csv vector.npy -o OUT": ("npy", "zarr"),
    "solve graph.csv complex.npy -o OUT": ("npy", "zarr", "csv"),
    "solve graph.csv vector.npy --at ends.csv -o OUT": ("npy", "zarr", "csv"),
    "solve land.asc b.npy -o volts.npy --currents maps/current.asc --flux OUT": ("npy", "tif", "parquet"),
    "conductivity land.asc -o OUT": ("json",),
    "conductivity land.asc -o figures.json --flux OUT": ("zarr",),
    "schur graph.csv ends.csv --epsilon 0 -o OUT": ("mtx",),
    "resistances graph.csv --among ends.csv -o OUT": TABLES,
    "currents land.asc --among ends.csv -o OUT": MAPS,
    "currents land.asc --among ends.csv -o sum.npy --maximum OUT --edge-currents maps/edges.csv": ("zarr", "asc"),
    "currents land.asc --among ends.csv -o sum.npy --plot OUT": ("png", "svg", "pdf"),
    "eigenvectors land.asc -k 1 -o OUT": MAPS,
    "logdet graph.csv -o OUT": ("json",),
    "sample land.asc -k 1 -o OUT": ("npy", "tif", "csv"),
    "variances land.asc -o values.csv --errors OUT": ("zarr", "asc"),
    "sparsify graph.csv -o OUT": ("mtx", "mtx.gz", *TABLES),
    "schur graph.csv ends.csv -o OUT": ("mtx", "mtx.gz", *TABLES),
    "circuitscape job.ini": ("out",),
    "generate grid 4 5 --weights random --seed SEED -o OUT": ("mtx", "npz", "zarr", *TABLES),
    "generate landscape 9 9 --seed SEED -o OUT": ("tif", "asc", "npy", "zarr"),
    "generate rhs graph.csv -o OUT": ("npy", "zarr"),
    "info store/SEED --plot OUT": ("png",),
}
CASES = [(command, suffix) for command, suffixes in TASKS.items() for suffix in suffixes]
INPUTS = {
    "land.asc",
    "land.prj",
    "graph.csv",
    "points.asc",
    "b.npy",
    "vector.npy",
    "complex.npy",
    "ends.csv",
    "job.ini",
}


def write_inputs(seed):
    import rasterio

    random = np.random.default_rng(seed)
    write_grid("land.asc", 1 + random.random((4, 5)))
    Path("land.prj").write_text(rasterio.CRS.from_epsg(32618 + seed).to_wkt())
    edges = "".join(f"{u},{v},{1 + random.random()}\n" for u, v in itertools.combinations(range(6), 2))
    Path("graph.csv").write_text(edges)


@pytest.fixture
def inputs(here):
    write_inputs(0)
    sources = np.zeros((4, 5))
    sources[0, 0], sources[3, 4] = 1, -1
    np.save("b.npy", sources)
    write_grid("points.asc", 1.5 * np.abs(sources) + 0.5 * sources)
    np.save("vector.npy", [1.0, 0, 0, 0, 0, -1])
    np.save("complex.npy", [1 + 2j, 0, 0, 0, -2j, -1])
    Path("ends.csv").write_text("vertex\n0\n3\n5\n")
    keys = {"write_cur_maps": True, "write_volt_maps": True, "log_file": "logs/job.log"}
    write_job(habitat_file="land.asc", point_file="points.asc", output_file="x.out", **keys)


def results():
    """The bytes of every file that is no input and no unfinished work."""
    files = (path for path in Path().rglob("*") if path.is_file())
    return {
        path: path.read_bytes()
        for path in files
        if path.parts[0] not in {*INPUTS, "store"} and not any(part.endswith(".partial") for part in path.parts)
    }


@contextlib.contextmanager
def on_staging(monkeypatch, action):
    """Do something once the work is done, and its results are about to be written."""
    staged = Delivery.staged
    pending = [action]

    def watched(delivery, result):
        path = staged(delivery, result)
        if pending:
            pending.pop()()
        return path

    with monkeypatch.context() as patch:
        patch.setattr(Delivery, "staged", watched)
        yield
    assert not pending


@contextlib.contextmanager
def full_disk(monkeypatch):
    """The system itself refuses the writes, so it meets GDAL, Arrow and Zarr too. Windows refuses only to sync."""

    def no_room(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    if sys.platform == "win32":
        with monkeypatch.context() as patch, on_staging(monkeypatch, lambda: patch.setattr(os, "fsync", no_room)):
            yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with on_staging(monkeypatch, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40, before[1]))):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextlib.contextmanager
def interrupt_on_arrival(monkeypatch, name):
    """Ctrl-C comes just as a new file is to take this name."""
    replace = os.replace
    pending = [KeyboardInterrupt()]

    def interrupted(source, destination):
        if pending and Path(destination) == Path(name).resolve():
            raise pending.pop()
        replace(source, destination)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", interrupted)
        yield
    assert not pending


@pytest.mark.parametrize(("command", "suffix"), CASES)
def test_the_old_result_stays_whole(inputs, cli, monkeypatch, command, suffix):
    out = f"x.{suffix}"

    def run(seed, status=0):
        words = command.replace("OUT", out).replace("SEED", str(seed)).split()
        return cli(*words, status=status)

    if command.startswith("info"):
        for seed, graph in enumerate(["graph.csv", "land.asc"]):
            cli("build", graph, "--store", f"store/{seed}")
    run(0)
    old = results()
    write_inputs(1)

    with full_disk(monkeypatch):
        assert "no room" in run(1, status=1).stderr
    assert results() == old

    # The main result has arrived by then, unless it is the only file.
    side_files = [path for path in old if path.parts[0] not in (out, "sum.npy")]
    with interrupt_on_arrival(monkeypatch, max(side_files, default=out)):
        run(1, status=130)
    assert results() == old

    def second_writer():
        assert "another process is writing it" in run(0, status=2).stderr
        assert results() == old

    with on_staging(monkeypatch, second_writer):
        run(1)
    new = results()
    assert new.keys() == old.keys() and new != old
    assert not list(Path().rglob("*.partial"))


READERS = [
    (command, suffix) for command, suffix in CASES if command.split()[1] != "grid" and "landscape" not in command
]


@pytest.mark.parametrize(("command", "suffix"), READERS)
def test_an_input_is_no_output(inputs, cli, here, command, suffix):
    out = f"x.{suffix}"
    words = command.replace("OUT", out).split()
    graph = next(word for word in words if word in {*INPUTS, "store/SEED"})
    if graph not in INPUTS:
        cli("build", "graph.csv", "--store", out)
    else:
        shutil.copy(graph, out)
    before = results()
    said = cli(*(out if word == graph else word for word in words), status=2).stderr
    assert ("both an output" in said or "not replaced" in said) and results() == before
