"""Levels, fill and iterations of the complete `fast` chain, and the default's worst cases. Nothing is timed.

Graph files named on the command line join the first table.
"""

import sys
from pathlib import Path

import numpy as np
from common import heading, laplacian_of, residual, row, sides

import schurwalk
from schurwalk import gallery

GRAPHS = {
    "700² grid": lambda: gallery.grid((700, 700)),
    "64³ grid": lambda: gallery.grid((64, 64, 64)),
    "700² grid, weights 1e-3 to 1e3": lambda: gallery.grid((700, 700), "random"),
    "64³ checkerboard, contrast 1e5": lambda: gallery.grid((64, 64, 64), "checkerboard"),
    "star, k = 160": lambda: gallery.star(160),
}


def solved(L, **options):
    chain, b = schurwalk.factorize(L, **options), sides(L, 1)
    result = chain.solve(b)
    assert residual(L, result.x, b) <= 1e-8
    return chain, int(result.iterations[0])


def main():
    heading("graph", "levels", "edges of all levels / m", "factor / m", "iterations", "by default")
    for name, make in (GRAPHS | {Path(p).name: lambda p=p: laplacian_of(p) for p in sys.argv[1:]}).items():
        L = make()
        (chain, iterations), (default, by_default) = solved(L, stop_early=False), solved(L)
        m, work = chain.levels[0].edges, sum(level.edges for level in chain.levels)
        ending = f"diagonal, {by_default} iterations" if len(default.levels) == 1 else "the same"
        row(name, len(chain.levels), f"{work / m:.1f}", f"{chain.factor_entries / m:.1f}", iterations, ending)
    heading("star, k", "iterations by default", "with the complete chain")
    for k in (50, 100, 200, 300, 400):
        L = gallery.star(k)
        row(k, solved(L)[1], solved(L, stop_early=False)[1])
    groups = {"complete": [], "diagonal": []}
    for seed in range(200):
        chain, iterations = solved(gallery.chimera(50_000, seed))
        groups["complete" if len(chain.levels) > 1 else "diagonal"].append(iterations)
    heading("200 chimeras of 50,000 vertices", "graphs", "median iterations", "most")
    for name, counts in groups.items():
        row(name, len(counts), np.median(counts or [0]), max(counts, default=0))


if __name__ == "__main__":
    main()
