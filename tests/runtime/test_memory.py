"""The arena, the plan, and the peak of a whole run."""

import contextlib
import dataclasses
import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from dense import edge_lines, laplacian, residuals, sides

import schurwalk
from schurwalk import gallery
from schurwalk.runtime.arena import Arena
from schurwalk.runtime.budget import Budget


def test_arrays_never_overlap_and_the_arena_never_overflows():
    arena, random, live = Arena(1 << 20), np.random.default_rng(0), {}
    for stamp in range(600):
        live[random.integers(16)] = array = arena.allocate(int(random.integers(1, 60000)), np.int32)[1:]
        array[:] = stamp
        assert 0 <= arena.free() <= 1 << 20
        assert all(len(set(held[[0, -1]])) == 1 and np.ptp(held) == 0 for held in live.values() if len(held))
    assert sum(held.nbytes for held in live.values()) > 1 << 20
    del array
    live.clear()
    assert arena.free() == 1 << 20
    whole = arena.allocate((1 << 20) - 1024, np.uint8)
    assert arena.free() < 1024 and whole.ctypes.data % 64 == 0


@pytest.mark.parametrize("store", [None, "s.zarr"])
@pytest.mark.parametrize("preset", ["fast", "strong"])
def test_spilling_changes_no_byte(here, monkeypatch, store, preset):
    L = gallery.grid((130, 130), shuffle=True)
    (here / "g.txt").write_text(edge_lines(L))
    B, options = sides(L, 5), {"partition_edges": 10000, "preset": preset}
    expected = schurwalk.solve("g.txt", B, **options).x
    roomy = Budget.of
    monkeypatch.setattr(Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=100_000))
    assert np.array_equal(schurwalk.solve("g.txt", B, store=store, scratch="scratch", **options).x, expected)
    assert not list((here / "scratch").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only there are pages handed back")
def test_an_array_that_only_several_gaps_could_hold_stays_in_memory_and_in_the_budget(monkeypatch):
    def resident():
        return psutil.Process().memory_info().rss

    arena = Arena(200 << 20)
    monkeypatch.setattr(arena, "_mapped", None)
    every = [arena.zeros(19 << 20, np.uint8) for _ in range(10)]
    for stamp, array in enumerate(every):
        array[:] = stamp
    kept, before = every[1::2], resident()
    del every
    free = arena.free()
    large = arena.zeros(90 << 20, np.uint8)
    assert resident() < before + (30 << 20) and arena.free() <= free - large.nbytes
    assert all((array == 2 * index + 1).all() for index, array in enumerate(kept))
    del large
    assert arena.free() == free


def test_a_vertex_with_more_edges_than_a_partition():
    L = (sp.block_diag([gallery.grid((70, 70)), [[0]]]) + laplacian(4901, np.full(4900, 4900), np.arange(4900))).tocsr()
    B = sides(L, 2)
    assert residuals(L, schurwalk.solve(L, B, partition_edges=500).x, B).max() <= 1e-8


def test_the_least_budget_that_is_named_works(cli, here):
    (here / "g.txt").write_text("0 1\n")
    said = cli("build", "g.txt", "--store", "s", "--memory", "50MB", status=2).stderr
    least = int(said.split("would is ")[1].split("MB")[0])
    assert not (here / "s").exists()
    cli("build", "g.txt", "--store", "s", "--memory", f"{least - 1}MB", status=2)
    cli("build", "g.txt", "--store", "s", "--memory", f"{least}MB")


def test_plan_answers_without_writing(cli, here, monkeypatch):
    (here / "w.yaml").write_text(
        "graph: {generate: {family: grid, shape: [40, 40, 40]}}\nstore: s.zarr\nresources: {memory: 1GB}\n"
    )
    plan = json.loads(cli("plan", "w.yaml", "--json").stdout)
    assert (plan["vertices"], plan["edges"]) == (64000, 187200) and plan["memory"] <= 10**9
    assert "memory" in cli("plan", "w.yaml").stdout and not (here / "s.zarr").exists()
    usage = shutil.disk_usage(here)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert cli("run", "w.yaml").stderr.startswith("warning: this run may need")
    size = sum(path.stat().st_size for path in (here / "s.zarr").rglob("c.0"))
    assert 0.5 < plan["store"] / size < 2


def anonymous_bytes(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith(("RssAnon", "RssShmem")))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells anonymous memory from file pages in this way")
def test_a_whole_run_keeps_to_its_budget(cli, here, spawn):
    cli("generate", "grid", 90, 90, 90, "-o", "g.zarr")
    L = gallery.grid((90, 90, 90))
    np.save("b.npy", B := sides(L, 16))
    words = "solve g.zarr b.npy -o x.npy --store s.zarr --memory 450MB --workers 1"
    process, peak = spawn("-m", "schurwalk", *words.split(), stdout=None, stderr=None), 0
    while process.poll() is None:
        with contextlib.suppress(OSError):
            peak = max(peak, anonymous_bytes(process.pid))
        time.sleep(0.01)
    assert process.returncode == 0 and 100e6 < peak <= 450e6
    assert residuals(L, np.load("x.npy"), B).max() <= 1e-8
