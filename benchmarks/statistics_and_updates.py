"""New weights on an old chain, log-determinants and variances.

python benchmarks/statistics_and_updates.py [update] [drift] [logdet] [cube] [coverage] [variances] [--files GRAPH ...]

`logdet` and `cube` need the peers of `peers/install.sh`. Run nothing beside `update` and `cube`.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.sparse as sp
from common import edge_count, heading, laplacian_of, medians, row, sides, timed, warm_up
from graphs import from_upper, land, raster_laplacian, suite
from peers.running import run_task, save_problem

import schurwalk

EDGES = 2_000_000
ROUNDS = 9


def moved(weights, spread, seed):
    """Each times a factor between 1/spread and spread."""
    return weights * spread ** np.random.default_rng(seed).uniform(-1, 1, weights.shape)


def update(_):
    """`update` and one solve, beside a new build and one solve."""
    heading("a raster of 2M edges, given as", "weights move by", "built anew, s", "updated", "ratio", "iterations")
    eight = land(round((EDGES / 4) ** 0.5))
    four = land(round((EDGES / 2) ** 0.5))
    upper = sp.csr_array(-sp.triu(raster_laplacian(eight), 1))

    def with_weights(weights):
        return from_upper(sp.csr_array((weights, upper.indices, upper.indptr), upper.shape))

    for name, weights, graph_of in (
        ("a matrix, 8 neighbours", upper.data, with_weights),
        ("cells, 8 neighbours", eight, schurwalk.raster),
        ("cells, 4 neighbours", four, functools.partial(schurwalk.raster, neighbours=4)),
    ):
        chain = schurwalk.factorize(graph_of(weights))
        b = np.zeros(len(chain.vertices))
        b[[len(b) // 7, -len(b) // 7]] = 1, -1
        for words, spread in (("20%", 1.2), ("10⁴", 1e4)):
            later = graph_of(moved(weights, spread, seed=1))
            ways = {
                "anew": lambda later=later, b=b: schurwalk.factorize(later).solve(b),
                "updated": lambda later=later, b=b, chain=chain: chain.update(later).solve(b),
            }
            right, found = (way() for way in ways.values())
            assert found.converged and np.abs(found.x - right.x).max() <= 2e-6 * np.abs(right.x).max()
            seconds = medians(ROUNDS, **ways)
            ratio = seconds["anew"] / seconds["updated"]
            iterations = f"{right.iterations} and {found.iterations}"
            row(name, words, *(f"{value:.2f}" for value in (*seconds.values(), ratio)), iterations)


def drift(_):
    """50 steps, in each of which every cell moves by up to 10%."""
    cells = land(round((EDGES / 4) ** 0.5))
    chain = schurwalk.factorize(schurwalk.raster(cells))
    b = np.zeros(cells.size)
    b[[len(b) // 7, -len(b) // 7]] = 1, -1
    iterations = [chain.solve(b).iterations]
    samplings = 0
    for step in range(50):
        cells = moved(cells, 1.1, step)
        chain = chain.update(schurwalk.raster(cells))
        samplings += "sampled anew" in str(chain)
        result = chain.solve(b)
        assert result.converged
        iterations.append(result.iterations)
    print(f"\nDrift: sampled anew {samplings} times in 50 steps; iterations {iterations}")


def by_cholmod(L, ordering, limit=None):
    with tempfile.TemporaryDirectory() as folder:
        save_problem(Path(folder), L, np.empty(0))
        return run_task("logdet", folder, ordering, limit=limit)


def logdet(arguments):
    """The suite's graphs of 100,000 vertices or more. Its power law fills in too much for CHOLMOD, so it is thinner."""
    heading("graph", "vertices", "CHOLMOD's value", "our relative error", "our standard error", "their ratio")
    graphs = suite(EDGES, arguments.roads) | {"power law": lambda: schurwalk.gallery.power_law(100_000, 4)}
    graphs |= {Path(path).name.split(".")[0]: functools.partial(laplacian_of, path) for path in arguments.files}
    for name, make in graphs.items():
        L = make()
        if L.shape[0] < 100_000:
            continue
        value, error = schurwalk.factorize(L).logdet()
        is_solid = name in ("3D grid", "checkerboard", "anisotropic", "nearest neighbours", "wave")
        right = by_cholmod(L, "metis" if is_solid else "amd")["value"]
        shares = (f"{figure / abs(right):.1e}" for figure in (abs(value - right), error))
        row(name, f"{L.shape[0]:,}", f"{right:,.1f}", *shares, f"{abs(value - right) / error:.1f}")


def grid_eigenvalues(shape):
    """Those of the Laplacian of a grid with unit weights, as an array of that shape."""
    return functools.reduce(np.add.outer, [2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in shape])


def grid_logdet(shape):
    """By Kirchhoff's theorem."""
    values = grid_eigenvalues(shape).ravel()
    return np.log(values[1:]).sum() - np.log(len(values))


def cube(_):
    """The 100³ grid, with the build, beside CHOLMOD with METIS, which is its best ordering there."""
    L = schurwalk.gallery.grid((100, 100, 100))
    before = [timed(lambda: schurwalk.factorize(L).logdet()) for _ in range(2)]
    theirs = by_cholmod(L, "metis")
    after = timed(lambda: schurwalk.factorize(L).logdet())
    seconds = np.median([seconds for seconds, _ in (*before, after)])
    value, error = after[1]
    print(
        f"\n100³ grid: {seconds:.1f} s, CHOLMOD {theirs['seconds']:.0f} s, ratio {theirs['seconds'] / seconds:.1f}; "
        f"{value:.1f} ± {error:.1f}, CHOLMOD {theirs['value']:.1f}, in closed form {grid_logdet((100,) * 3):.1f}"
    )


def coverage(_):
    """Each seed has a chain of its own, and probes of its own."""
    heading("graph", "edges", "of 100 seeds, within two standard errors", "scatter over the mean standard error")
    raster = raster_laplacian(land(320))
    for name, L, right in (
        ("320² raster", raster, by_cholmod(raster, "amd")["value"]),
        ("47³ grid", schurwalk.gallery.grid((47,) * 3), grid_logdet((47,) * 3)),
    ):
        values, errors = np.transpose([schurwalk.factorize(L, seed=seed).logdet(seed=seed) for seed in range(100)])
        within = np.count_nonzero(np.abs(values - right) <= 2 * errors)
        row(name, f"{edge_count(L):,}", within, f"{np.sqrt(np.mean((values - right) ** 2)) / errors.mean():.2f}")


def grid_variances(shape):
    """The diagonal of the pseudoinverse, from the grid's eigenvectors, which are products of cosines."""
    values = grid_eigenvalues(shape)
    values.flat[0] = np.inf
    variances = 1 / values
    for side in shape:
        squares = scipy.fft.dct(np.eye(side), norm="ortho", axis=0) ** 2
        variances = np.tensordot(variances, squares, axes=(0, 0))
    return variances.ravel()


def variances(_):
    """From 256 solves, beside the mean squares of 256 samples. Errors are medians over the vertices and 5 seeds."""
    heading("grid", "seconds", "median error", "within two standard errors", "mean squares: seconds", "their error")
    for shape in ((320, 320), (47, 47, 47)):
        L = schurwalk.gallery.grid(shape)
        chain = schurwalk.factorize(L)
        chain.solve(sides(L, 32))
        right = grid_variances(shape)
        runs = [timed(chain.variances, seed=seed) for seed in range(5)]
        values, errors = np.swapaxes([found for _, found in runs], 0, 1)
        plain = [
            timed(lambda seed=seed, chain=chain: np.mean(chain.sample(256, seed) ** 2, axis=1)) for seed in range(5)
        ]
        row(
            " × ".join(map(str, shape)),
            f"{np.median([seconds for seconds, _ in runs]):.1f}",
            f"{np.median(np.abs(values / right - 1)):.2%}",
            f"{np.mean(np.abs(values - right) <= 2 * errors):.1%}",
            f"{np.median([seconds for seconds, _ in plain]):.1f}",
            f"{np.median([np.abs(squares / right - 1) for _, squares in plain]):.1%}",
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (update, drift, logdet, cube, coverage, variances)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--roads", help="a road network, of which a region is the graph `roads`")
    parser.add_argument("--files", nargs="*", default=[], help="further graphs for `logdet`")
    arguments = parser.parse_args()
    warm_up()
    for name in arguments.cases:
        cases[name](arguments)
