"""What comes back from scratch is what went there: among threads, after a fork, and from a failing disk."""

import copy
import dataclasses
import errno
import gc
import itertools
import multiprocessing
import os
import pickle
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import residuals, sides
from large import shrink_arena

import schurwalk
from schurwalk import InputError, SchurwalkError, gallery
from schurwalk.operators import holding, vectors
from schurwalk.runtime import uncached
from schurwalk.runtime.arena import Arena
from schurwalk.runtime.budget import Budget
from schurwalk.runtime.checksums import BLOCK
from schurwalk.runtime.scratch import ScratchFile
from schurwalk.store import arrays
from schurwalk.store.folders import open_folder
from schurwalk.store.store import Store

L = gallery.grid((130, 130), "random")
# `make test-windows` asks for a minute.
SECONDS = float(os.environ.get("SCHURWALK_SHARE_SECONDS", 1))


def spilled_chain(monkeypatch):
    """Neither the chain nor its vectors fit in memory."""
    roomy = Budget.of
    monkeypatch.setattr(Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=400_000))
    return schurwalk.factorize(L, partition_edges=4000, workers=2)


def true_residual(chain, seed):
    b = sides(L, 1 + seed % 2 * 3, seed)
    result = chain.solve(b)
    assert result.converged.all()
    return residuals(L, result.x, b).max()


@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize("size", [10, BLOCK, 3 * BLOCK + 77])
def test_any_stretch_of_an_extent_reads_as_it_was_written(size, cached, monkeypatch):
    monkeypatch.setattr(uncached, "_TRANSFER", 2 * BLOCK)
    random, extent, model = np.random.default_rng(size), Arena(1 << 20).extent(size, cached), np.zeros(size, np.uint8)
    extent.write(0, model)
    marks = np.unique(np.clip([0, 1, size - 1, size, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, 2 * BLOCK + 9], 0, size))
    for _ in range(200):
        begin, end = np.sort(random.choice(marks, 2))
        model[begin:end] = random.integers(256, size=end - begin)
        extent.write(begin, model[begin:end])
        begin, end = np.sort(random.choice(marks, 2))
        assert np.array_equal(extent.read(begin, np.empty(end - begin, np.uint8)), model[begin:end])


def test_going_around_the_page_cache_changes_no_byte(monkeypatch):
    chain, B = spilled_chain(monkeypatch), sides(L, 4)
    expected = chain.solve(B).x
    assert list(chain._workspace.arena._files) == [True]
    monkeypatch.setattr(vectors, "vector_outgrows_cache", lambda size: True)
    monkeypatch.setattr(vectors, "_SMALL_SEGMENT", 0)
    assert np.array_equal(chain.solve(B).x, expected)
    assert list(chain._workspace.arena._files) == [True, False]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gets direct transfers")
def test_a_chain_that_is_read_directly_gives_the_same_bytes_and_shows_its_damage(here, monkeypatch):
    b = sides(L, 1)
    expected = schurwalk.factorize(L, "s", partition_edges=4000).solve(b).x
    shrink_arena(monkeypatch, 400_000)
    monkeypatch.setattr(holding, "chain_outgrows_cache", lambda size: True)
    read = []
    monkeypatch.setattr(arrays, "read_directly", lambda *given: read.append(given[0]) or uncached.read_directly(*given))
    chain = schurwalk.open_chain("s")
    assert np.array_equal(chain.solve(b).x, expected)
    os.truncate(read[-1], 9)
    with pytest.raises(InputError, match="does not match its checksum"):
        chain.solve(b)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gets direct transfers")
def test_a_disk_that_refuses_direct_transfers_is_used_through_the_cache(monkeypatch):
    import fcntl

    def refusing(descriptor, *arguments):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT:
            raise OSError(errno.EINVAL, "Invalid argument")
        return write(descriptor, *arguments)

    write = os.pwritev
    monkeypatch.setattr(os, "pwritev", refusing)
    extent, values = Arena(1 << 20).extent(800, cached=False), np.arange(100.0)
    extent.write(0, values)
    assert np.array_equal(extent.read(0, np.empty(100)), values)


@pytest.mark.parametrize(("during", "reads"), [("solve", 0), ("solve", 7), ("solve", 300), ("unload", 0)])
def test_a_flipped_bit_from_scratch_stops_the_solve(monkeypatch, during, reads):
    """`unload` fetches the x that the user gets, after the last residual has been computed."""

    def flipping_once(file, offset, data):
        read(file, offset, data)
        within = during == "solve" or during in [frame.f_code.co_name for frame, _ in traceback.walk_stack(None)]
        if within and next(counter) == reads:
            data[len(data) // 2] ^= 1

    chain, read, counter = spilled_chain(monkeypatch), ScratchFile.read, itertools.count()
    monkeypatch.setattr(ScratchFile, "read", flipping_once)
    with pytest.raises(SchurwalkError, match="came back damaged"):
        true_residual(chain, 0)


def test_arrays_between_workers_are_checked(tmp_path):
    arrays = {"few": np.arange(5, dtype=np.uint8), "many": np.random.default_rng(0).random((BLOCK, 3))}
    saved = Store(Arena(1 << 22), None, open_folder(tmp_path)).save_temporary(arrays)
    assert np.array_equal(saved.read("many", 1500, 9000), arrays["many"][1500:9000])
    with open(tmp_path / saved.name, "r+b") as file:
        file.seek(5 + 24 * 2000)
        file.write(bytes(8))
    assert np.array_equal(saved.read("few"), arrays["few"])
    with pytest.raises(SchurwalkError, match="damaged on its way"):
        saved.read("many", 1500, 9000)


def test_four_threads_share_a_spilled_chain(monkeypatch):
    def solve_until_the_end(thread):
        found = [true_residual(chain, thread)]
        while time.monotonic() < end:
            found.append(true_residual(chain, thread + 5 * len(found)))
        return found

    chain = spilled_chain(monkeypatch)
    for seed in (0, 1):
        true_residual(chain, seed)
    end = time.monotonic() + SECONDS
    with ThreadPoolExecutor(4) as pool:
        found = sum(pool.map(solve_until_the_end, range(4)), [])
    print(f"{len(found)} solves, with true residuals of up to {max(found):.2g}")
    assert max(found) <= 1e-8


@pytest.mark.posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_chain_after_a_fork_outlives_its_parents_copy_and_its_siblings(monkeypatch):
    def child(number):
        dropped.wait()
        worst = max(true_residual(chains[0], seed) for seed in range(number, number + 3))
        chains.clear()
        gc.collect()
        os._exit(0 if worst <= 1e-8 else 1)

    chains, forking = [spilled_chain(monkeypatch)], multiprocessing.get_context("fork")
    true_residual(chains[0], 0)
    true_residual(chains[0], 1)
    dropped = forking.Event()
    children = [forking.Process(target=child, args=(number,), daemon=True) for number in range(2)]
    for process in children:
        process.start()
    assert true_residual(chains[0], 2) <= 1e-8
    chains.clear()
    gc.collect()
    dropped.set()
    for process in children:
        process.join(100)
    assert [process.exitcode for process in children] == [0, 0]


@pytest.mark.posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_many_arenas_do_not_stand_in_the_way_of_a_fork():
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    arrays = [Arena(memory >> 22 << 21).zeros(BLOCK, np.uint8) for _ in range(12)]
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(len(arrays)))
    child.start()
    child.join(100)
    assert child.exitcode == 12


def test_a_chain_with_a_store_can_be_pickled(here, monkeypatch):
    import networkx as nx

    chain = schurwalk.factorize(nx.grid_2d_graph(2, 2), "s", accept="unbalanced")
    pickled = pickle.dumps(chain)
    monkeypatch.chdir(here.parent)
    again = pickle.loads(pickled)
    assert again.vertices.tolist() == chain.vertices.tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert np.array_equal(again.solve([1, 0, 0, 0]).x, chain.solve([1, 0, 0, 0]).x)
    schurwalk.factorize(gallery.grid((4,)), here / "s", fresh=True)
    with pytest.raises(InputError, match="built anew"):
        pickle.loads(pickled)


def test_a_chain_without_a_store_says_how_to_get_one():
    chain = schurwalk.factorize(gallery.grid((2,)))
    with pytest.raises(InputError, match="store=PATH"):
        pickle.dumps(chain)
    assert copy.deepcopy(chain).solve([1, -1]).x == pytest.approx([0.5, -0.5])
