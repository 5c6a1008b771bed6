"""Ratios of our own costs: store against memory, workers, size, ingest, start-up, compiling and memory bandwidth.

Name some of the sections to run only those.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse as sp
from common import COMMAND, RELEASE, edge_count, installed_release, medians, sides, timed, warm_up
from scipy.sparse.linalg import splu

import schurwalk
from schurwalk import gallery
from schurwalk.formats.files import FileSource
from schurwalk.options import GraphOptions, Resources
from schurwalk.session import Session
from schurwalk.store.workspace import Workspace

ROUNDS = 5
# The README's example, then a solve of each other width of block, and then small solves in a loop.
FIRST_STEPS = """
import time
began = time.perf_counter()
import numpy as np, schurwalk, timeit

L = schurwalk.gallery.grid((300, 300))
B = L @ np.random.default_rng(0).standard_normal((90_000, 16))
chain = schurwalk.factorize(L)
chain.solve(B, rtol=1e-8)
example = time.perf_counter() - began

compiling = []
for columns in (1, 4, 8, 12):
    first, second = timeit.repeat(lambda: chain.solve(B[:, :columns]), number=1, repeat=2)
    compiling.append(first - second)

L = schurwalk.gallery.grid((10, 10))
b = L @ B[:100, 0]
small = np.median(timeit.repeat(lambda: schurwalk.solve(L, b), number=1, repeat=500))
print([example, max(compiling), float(small)])
"""
# A batch on a cube of the given side. Prints the solve's seconds, the first time and at best, and the process's peak.
BATCH = """
import resource, sys, timeit
import numpy as np, schurwalk

L = schurwalk.gallery.grid((int(sys.argv[1]),) * 3)
B = np.empty((L.shape[0], 16))
for column in range(16):
    B[:, column] = L @ np.random.default_rng(column).standard_normal(L.shape[0])
small = schurwalk.gallery.grid((40, 40, 40))
schurwalk.solve(small, small @ B[:64_000])
chain = schurwalk.factorize(L, workers=2)
seconds = timeit.repeat(lambda: chain.solve(B), number=1, repeat=2)
began = timeit.default_timer()
x = chain.solve(B).x
seconds.append(timeit.default_timer() - began)
assert all(np.linalg.norm(L @ x[:, j] - B[:, j]) <= 1e-8 * np.linalg.norm(B[:, j]) for j in range(16))
print([seconds[0], min(seconds), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
"""


def building():
    for dimensions in (3, 2):
        large, small = (gallery.grid((round((m / dimensions) ** (1 / dimensions)),) * dimensions) for m in (1e7, 1e6))
        t = medians(
            ROUNDS,
            memory=lambda L=large: schurwalk.factorize(L, workers=2),
            store=lambda L=large: schurwalk.factorize(L, tempfile.mkdtemp(dir="."), workers=2),
            alone=lambda L=large: schurwalk.factorize(L, workers=1),
            small=lambda L=small: schurwalk.factorize(L, workers=2),
        )
        growth = t["memory"] / edge_count(large) / (t["small"] / edge_count(small))
        print(
            f"{dimensions}D grid, 10M edges: {t['memory']:.1f} s in memory; "
            f"into a store {t['store'] / t['memory']:.2f} "
            f"times that; two workers {t['alone'] / t['memory']:.2f} times as fast as one; "
            f"time per edge {growth:.2f} times that at 1M"
        )


def solving():
    for dimensions in (3, 2):
        L = gallery.grid((round((1e7 / dimensions) ** (1 / dimensions)),) * dimensions)
        one, two, b = schurwalk.factorize(L, workers=1), schurwalk.factorize(L, workers=2), sides(L, 1)
        t = medians(ROUNDS, one=partial(one.solve, b), two=partial(two.solve, b))
        print(
            f"{dimensions}D grid, 10M edges, one right-hand side: {t['two']:.2f} s; "
            f"two workers {t['one'] / t['two']:.2f} times as fast as one"
        )


def batch():
    for name, environment in (("this checkout", {}), (RELEASE, {"PYTHONPATH": str(installed_release())})):
        for side in (80, 200):
            printed = subprocess.check_output([sys.executable, "-c", BATCH, str(side)], env=os.environ | environment)
            first, best, peak = json.loads(printed)
            edges = 3 * side**2 * (side - 1)
            print(
                f"{name}, {side}³ grid, 16 columns: {first:.2f} s the first time, and {best:.2f} s at best, "
                f"which is {1e9 * best / edges:.0f} ns an edge; peak {peak / 1e9:.1f} GB"
            )


def ingest():
    def ours():
        with Session(
            FileSource("edges.txt", GraphOptions()), None, GraphOptions(), {}, Workspace.open(Resources(workers=2))
        ) as session:
            assert session.graph.edges > 19_000_000

    def theirs():
        names, spaces = (
            pyarrow.csv.ReadOptions(column_names=["u", "v"]),
            pyarrow.csv.ParseOptions(delimiter=" "),
        )
        assert len(pyarrow.csv.read_csv("edges.txt", names, spaces)) == 20_000_000

    ends = np.random.default_rng(0).integers(2_000_000, size=(2, 20_000_000))
    pyarrow.csv.write_csv(
        pa.table(list(ends), ["u", "v"]), "edges.txt", pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    )
    del ends
    os.sync()
    ours()
    t = medians(5, ours=ours, theirs=theirs)
    print(
        f"20M random lines: ingest {t['ours']:.2f} s, read_csv {t['theirs']:.2f} s, ratio {t['ours'] / t['theirs']:.1f}"
    )


def start_up():
    def command(words, **environment):
        done = subprocess.run([*COMMAND, *words.split()], env=os.environ | environment, capture_output=True, check=True)
        return done.stderr.decode()

    command("generate grid 50 50 -o g.mtx")
    command("generate rhs g.mtx --columns 4 -o b.npy")
    names = (f"solve g.mtx b.npy -o x{i}.npy" for i in range(99))
    first, said = timed(command, next(names), NUMBA_CACHE_DIR="empty")
    t = medians(5, help=lambda: command("--help"), solve=lambda: command(next(names), NUMBA_CACHE_DIR="empty"))
    assert "compiling" in said and "compiling" not in command(next(names), NUMBA_CACHE_DIR="empty")
    print(f"--help {t['help']:.2f} s; a small solve {t['solve']:.2f} s, and {first:.0f} s the first time")


def first_steps():
    def seconds(**environment):
        environment |= {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=".")}
        return json.loads(subprocess.check_output([sys.executable, "-c", FIRST_STEPS], env=os.environ | environment))

    found = np.median([[seconds(), seconds(PYTHONPATH=str(installed_release()))] for _ in range(ROUNDS)], axis=0)
    names = "the README's example from an empty cache", "the most for another width", "100 vertices in a loop"
    for name, (ours, theirs) in zip(names, found.T, strict=True):
        print(f"{name}: {ours:.3g} s; {RELEASE} {theirs:.3g} s; ratio {ours / theirs:.2f}")


def repeated():
    """One column on 10,000 vertices, again and again, beside SciPy's sparse LU."""
    L = gallery.grid((100, 100))
    b = sides(L, 1)[:, 0]
    chain = schurwalk.factorize(L)
    # With a ground, the solution is the same up to a constant.
    lu = splu(sp.csc_array(L + sp.diags_array(np.eye(1, len(b))[0])))
    assert np.ptp(chain.solve(b).x - lu.solve(b)) < 1e-5
    t = medians(500, ours=partial(chain.solve, b), lu=partial(lu.solve, b))
    print(f"10,000 vertices: {1e3 * t['ours']:.2f} ms, splu {1e3 * t['lu']:.2f} ms, ratio {t['ours'] / t['lu']:.1f}")


def bandwidth():
    """Counts each array once for each pass over it. Rows fetched again after leaving the cache are not counted."""
    L = gallery.grid((100, 100, 100))
    chain, B, n = schurwalk.factorize(L, workers=2), sides(L, 32), L.shape[0]
    iterations = chain.solve(B).iterations.max()
    # One pass over L and two over the factor. For each column, x, r and q are read and written in float64.
    # In float32 p is too, and is read again; the currents are written, updated in both halves, and read.
    per_block = 24 * edge_count(L) + 4 * n + 2 * (8 * chain.factor_entries + 16 * n) + 16 * n * (48 + 12 + 24)
    arrays = [np.ones(50_000_000) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        t = medians(
            5,
            solve=lambda: chain.solve(B),
            stream=lambda: list(pool.map(lambda a: np.negative(a, a), arrays)),
        )
    print(
        f"block solve {2 * iterations * per_block / t['solve'] / 1e9:.1f} GB/s; "
        f"updating arrays in place on two threads {4 * arrays[0].nbytes / t['stream'] / 1e9:.1f} GB/s"
    )


if __name__ == "__main__":
    every = building, solving, batch, ingest, start_up, first_steps, repeated, bandwidth
    sections = {section.__name__: section for section in every}
    warm_up()
    for name in sys.argv[1:] or sections:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            sections[name]()
            os.chdir(os.path.dirname(folder))
