"""What the benchmarks share."""

import functools
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import schurwalk

# The last release, as a commit of this repository.
RELEASE = "4a3a043"
COMMAND = [sys.executable, "-m", "schurwalk"]


def laplacian_of(path):
    """The Laplacian of a graph file."""
    chain = schurwalk.factorize(path, weights="conductance", symmetrize="max")
    *ends, weight = chain.edge_list()
    order, n = np.argsort(chain.vertices), len(chain.vertices)
    u, v = (order[np.searchsorted(chain.vertices, end, sorter=order)].astype(np.int32) for end in ends)
    upper = sp.csr_array((weight, (u, v)), (n, n))
    adjacency = upper + upper.T
    return (sp.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


def edge_count(L):
    return int(L.count_nonzero() - np.count_nonzero(L.diagonal())) // 2


def sides(L, columns):
    """b = Lg for Gaussian g. Column j is the same however many there are."""
    return np.column_stack([L @ np.random.default_rng(j).standard_normal(L.shape[0]) for j in range(columns)])


def in_largest_component(L):
    component = connected_components(L, directed=False)[1]
    return component == np.bincount(component).argmax()


def point_sources(L, columns):
    """One ampere between two random vertices of the largest component."""
    among, B = np.flatnonzero(in_largest_component(L)), np.zeros((L.shape[0], columns))
    for j in range(columns):
        B[np.random.default_rng(j).choice(among, 2, replace=False), j] = 1, -1
    return B


def residual(L, x, b):
    return float(np.max(np.linalg.norm(L @ x - b, axis=0) / np.linalg.norm(b, axis=0)))


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - began, result


def medians(rounds, **functions):
    """Median seconds of interleaved calls."""
    times = [[timed(function)[0] for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(statistics.median, zip(*times, strict=True)), strict=True))


def warm_up():
    """Load, or compile, the kernels that will be timed."""
    gallery = schurwalk.gallery
    for L in (gallery.grid((300, 300), shuffle=True), gallery.star(110)):
        chain = schurwalk.factorize(L, workers=2)
        for columns in (1, 32):
            chain.solve(sides(L, columns))
    for stop_early in (False, True):
        schurwalk.factorize(gallery.power_law(50_000), stop_early=stop_early)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


@functools.cache
def installed_release():
    root = Path(__file__).resolve().parents[1]
    target = root / "build" / RELEASE
    if not target.exists():
        words = ["install", "--quiet", "--no-deps", "--target", target, f"git+{root.as_uri()}@{RELEASE}"]
        subprocess.run([sys.executable, "-m", "pip", *words], check=True, stdout=sys.stderr)
    return target
