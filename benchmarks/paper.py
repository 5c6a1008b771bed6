"""Plot levels and work against n for `paper` and `fast`, and measure the constants that the paper leaves open."""

import argparse
import math
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from common import heading, row
from matplotlib.figure import Figure

import schurwalk
from schurwalk import gallery

SIDES = 25, 45, 80, 140, 250


def scaling(path):
    figure = Figure(figsize=(10, 4), layout="constrained")
    depth, work = figure.subplots(1, 2)
    heading("preset", "n", "levels", "edges of all levels / m", "multi-edges of all levels / m")
    for preset in ("paper", "fast"):
        chains = [schurwalk.factorize(gallery.grid((side, side)), preset=preset).levels for side in SIDES]
        n = [levels[0].vertices for levels in chains]
        edges = [sum(level.edges for level in levels) / levels[0].edges for levels in chains]
        copies = [sum(level.multi_edges for level in levels) / levels[0].edges for levels in chains]
        (line,) = depth.plot(n, list(map(len, chains)), "o-", label=preset)
        work.plot(n, copies, "o-", color=line.get_color(), label=f"{preset}: multi-edges")
        work.plot(n, edges, "s--", color=line.get_color(), label=f"{preset}: distinct edges")
        for cells in zip(n, map(len, chains), np.round(edges, 1), np.round(copies, 1), strict=True):
            row(preset, *cells)
    depth.set(title="Levels, on square grids", xlabel="n", xscale="log", ylim=0)
    work.set(title="Work: all levels' edges / m", xlabel="n", xscale="log", yscale="log")
    for axes in (depth, work):
        axes.legend()
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=90)


def barbell(bell, bar):
    clique, path = np.ones((bell, bell)) - np.eye(bell), np.zeros(2 * bell + bar - 1)
    path[bell - 1 : bell + bar] = 1
    A = sp.block_diag([clique, sp.csr_array((bar, bar)), clique]) + sp.diags_array([path, path], offsets=[1, -1])
    return sp.csr_array(sp.diags_array(np.ravel(A.sum(axis=1))) - A)


def schur_error(L, count, epsilon, **options):
    terminals = np.random.default_rng(options["seed"]).permutation(L.shape[0])[:count]
    rest = np.setdiff1d(np.arange(L.shape[0]), terminals)
    across = L[rest][:, terminals].toarray()
    exact = L[terminals][:, terminals] - across.T @ scipy.sparse.linalg.splu(L[rest][:, rest].tocsc()).solve(across)
    sampled = schurwalk.schur_complement(L, terminals, epsilon, **options).toarray()
    return np.abs(np.log(scipy.linalg.eigvalsh(sampled[1:, 1:], exact[1:, 1:]))).max()


def constants():
    graphs = {
        "barbell, n = 170": barbell(40, 90),
        "barbell, n = 5,080": barbell(40, 5000),
        "60² grid, random weights": gallery.grid((60, 60), "random"),
        "tree, n = 3,000": gallery.power_law(3000, 2),
    }
    factors = 0.25, 0.5, 1, 2
    heading("worst δ of 3 seeds", *(f"c = {c}" for c in factors))
    for name, L in graphs.items():
        counts = [math.ceil(c * math.log(L.shape[0]) ** 2) for c in factors]
        chains = ([schurwalk.factorize(L, preset="paper", copies=k, seed=s) for s in range(3)] for k in counts)
        row(name, *(f"{max(chain.quality().delta for chain in three):.2f}" for three in chains))
    heading("worst Schur error / ε, ε = 0.2; 2, 20 and 150 terminals, 5 seeds", "coupled", "independent")
    for name, L in graphs.items():
        errors = (
            [schur_error(L, t, 0.2, walks=w, seed=s) for t in (2, 20, 150) for s in range(5)]
            for w in ("coupled", "independent")
        )
        row(name, *(f"{max(found) / 0.2:.2f}" for found in errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="paper.png")
    scaling(parser.parse_args().plot)
    # Too few copies cut graphs, which is what is being measured.
    warnings.simplefilter("ignore", schurwalk.SchurwalkWarning)
    constants()
