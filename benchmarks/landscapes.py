"""Circuitscape jobs on a tiled land-cover map, from files to files.

python benchmarks/landscapes.py NLCD.tif [peers] [points] [regions] [large] [--folder DIR]

`peers` needs those of `peers/install.sh`.
"""

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import scipy.sparse as sp
from common import COMMAND, heading, medians, row, timed
from graphs import from_upper
from peers.running import PEERS, Setting, save_problem
from scipy.sparse.csgraph import connected_components
from speed import compare, save_small_problems
from squeeze import only_free, watch

import schurwalk

# By the classes of the National Land Cover Database. Dense development is a barrier.
RESISTANCE = {
    41: 1,
    42: 1,
    43: 1,
    52: 20,
    90: 20,
    71: 30,
    95: 30,
    11: 100,
    31: 100,
    81: 200,
    82: 300,
    21: 500,
    22: 1000,
}


class Job:
    """The map, mirrored to about so many `cells`, with focal squares of a `side` in its forests."""

    def __init__(self, cover, folder, cells, count, side=1):
        self.folder, size = Path(folder), math.isqrt(cells - 1) + 1
        with rasterio.open(cover) as source:
            classes, self.profile = source.read(1), source.profile
        table = np.full(256, -9999, np.float32)
        table[list(RESISTANCE)] = list(RESISTANCE.values())
        tile = table[classes]
        self.values = np.pad(tile, [(0, size - length) for length in tile.shape], "symmetric")
        self.profile |= {"height": size, "width": size, "dtype": "float32", "nodata": -9999, "compress": "lzw"}
        self._write("habitat.tif", self.values)
        # One corner in each of some squares of a lattice, so that regions lie apart.
        random, step = np.random.default_rng(0), size // (2 * math.isqrt(count) + 2)
        self.corners = []
        for square in random.permutation((size // step) ** 2):
            top, left = np.multiply(divmod(square, size // step), step)
            forest = np.argwhere(self.values[top : top + step - side, left : left + step - side] == 1)
            if len(forest) and len(self.corners) < count:
                self.corners.append(tuple((random.choice(forest) + (top, left)).tolist()))
        focal = np.zeros_like(self.values)
        for number, (top, left) in enumerate(self.corners, 1):
            focal[top : top + side, left : left + side] = number
        self._write("focal.tif", focal)
        self.path = self.folder / "job.ini"
        self.path.write_text(
            f"habitat_file = {self.folder}/habitat.tif\npoint_file = {self.folder}/focal.tif\n"
            f"output_file = {self.folder}/out/r.out\nwrite_cum_cur_map_only = True\nwrite_as_tif = True\n"
        )

    def _write(self, name, values):
        with rasterio.open(self.folder / name, "w", **self.profile) as target:
            target.write(values, 1)

    def run(self):
        subprocess.run([*COMMAND, "circuitscape", self.path], check=True, stdout=sys.stderr)

    def results(self):
        """The resistances and the summed map, which must lie where the habitat does."""
        with rasterio.open(self.folder / "out/r_cum_curmap.tif") as found:
            assert (found.crs, found.transform) == (self.profile["crs"], self.profile["transform"])
            return np.loadtxt(self.folder / "out/r_resistances.out")[1:, 1:], found.read(1)

    def chain(self):
        return schurwalk.factorize(self.folder / "habitat.tif", weights="resistance")


def links(path):
    """The upper triangle of the conductances between all cells, by NumPy alone."""
    with rasterio.open(path) as source:
        g = np.clip(1 / source.read(1).astype(float), 0, None)
    cell, found = np.arange(g.size, dtype=np.int32).reshape(g.shape), []
    for near, far, length in (
        (np.s_[:, :-1], np.s_[:, 1:], 1),
        (np.s_[:-1], np.s_[1:], 1),
        (np.s_[:-1, :-1], np.s_[1:, 1:], math.sqrt(2)),
        (np.s_[:-1, 1:], np.s_[1:, :-1], math.sqrt(2)),
    ):
        both = (g[near] > 0) & (g[far] > 0)
        found.append((cell[near][both], cell[far][both], (g[near] + g[far])[both] / 2 / length))
    u, v, weight = map(np.concatenate, zip(*found, strict=True))
    return sp.coo_array((weight, (u, v)), (g.size, g.size))


def focal_problem(job):
    """The Laplacian of the points' component, and for each further point there, one ampere from it to the first."""
    upper = links(job.folder / "habitat.tif").tocsr()
    points = np.ravel_multi_index(np.transpose(job.corners), job.values.shape)
    component = connected_components(upper, directed=False)[1]
    cells = np.flatnonzero(component == np.bincount(component[points]).argmax())
    first, *others = np.searchsorted(cells, points[np.isin(points, cells)])
    B = np.zeros((len(cells), len(others)))
    B[first] = -1
    B[others, np.arange(len(others))] = 1
    return from_upper(upper[cells][:, cells]), B


def peers(cover, folder):
    """Our whole job, beside only the solves that it needs. Those give every pair's potentials by superposition."""
    job = Job(cover, folder, 6_000_000, 20)
    whole = medians(3, job=job.run)["job"]
    L, B = focal_problem(job)
    problem = job.folder / "problem"
    save_problem(problem, L, B)
    save_small_problems(problem)
    solvers = {"schurwalk": [Setting("Schurwalk")]} | {name: PEERS[name] for name in ("hypre", "CHOLMOD", "PARDISO")}
    found = compare(problem, solvers, rounds=3)
    seconds = {name: times["many"] for name, times in found.items() if not isinstance(times, str)}
    against = f"set-up and {B.shape[1]} solves: " + ", ".join(f"{name} {took:.1f} s" for name, took in seconds.items())
    del seconds["schurwalk"]
    row("6M cells, 20 points, 190 pairs", f"{whole:.1f} s", against, f"{whole / min(seconds.values()):.2f}")


def points(cover, folder):
    job = Job(cover, folder, 2_000_000, 200)

    def solves():
        chain = job.chain()
        rows = np.searchsorted(chain.vertices, np.ravel_multi_index(np.transpose(job.corners), job.values.shape))
        B = sp.csc_array(
            ([1.0, -1.0] * 199, (np.c_[rows[1:], rows[[0] * 199]].ravel(), np.arange(398) // 2)),
            (len(chain.vertices), 199),
        )
        assert chain.solve(B).converged.all()

    found = medians(3, ours=job.run, solves=solves)
    resistances, total = job.results()
    # A point has one ampere from each of its own pairs.
    assert all(
        total[corner] >= np.count_nonzero(mine > 0) - 1e-4
        for corner, mine in zip(job.corners, resistances, strict=True)
    )
    row(
        "2M cells, 200 points, 19,900 pairs",
        f"{found['ours']:.0f} s",
        f"a build and 199 solves: {found['solves']:.0f} s",
        f"{found['ours'] / found['solves']:.2f}",
    )


def regions(cover, folder):
    job = Job(cover, folder, 2_000_000, 20, side=30)

    def once():
        b = np.zeros(job.values.shape)
        b[job.corners[0]], b[job.corners[1]] = 1, -1
        assert job.chain().solve(b).converged

    once()
    before, (seconds, _), after = [timed(once)[0] for _ in range(5)], timed(job.run), [timed(once)[0] for _ in range(5)]
    each, one = seconds / 190, np.median(before + after)
    row(
        "2M cells, 20 regions of 30 × 30, 190 pairs",
        f"{each:.2f} s a pair",
        f"a build and a solve: {one:.2f} s",
        f"{each / one:.2f}",
    )


def large(cover, folder):
    job = Job(cover, folder, 100_000_000, 4)
    del job.values
    words = [*COMMAND, "circuitscape", job.path, "--memory", "1400MB"]
    with only_free(2):
        killed = watch(words, kill_after=("graph:", 45))
        resumed = watch(words)
    assert killed.status == -9 and not resumed.status
    _check_cuts(job)
    memory, disk = max(killed.memory, resumed.memory), killed.disk + resumed.disk
    figures = f"{memory / 1e9:.2f} GB of memory, {disk / 1e9:.0f} GB of disk"
    row(
        "100M cells, 4 points, 2 GB free",
        f"{killed.seconds:.0f} s to a kill, then {resumed.seconds:.0f} s",
        figures,
        "",
    )


def _check_cuts(job):
    """Each point has an ampere from each of its pairs, and a row of cells carries those of the pairs that it parts."""
    resistances, total = job.results()
    assert (resistances + np.eye(4) > 0).all() and all(total[corner] >= 3 - 1e-5 for corner in job.corners)
    above = sum(np.arange(len(total)) > top for top, _ in job.corners)
    assert (total.sum(axis=1) >= above * (4 - above) - 1e-5).all()
    assert (resistances[:, :, None] <= resistances[:, None] + resistances + 1e-9).all()


if __name__ == "__main__":
    cases = {case.__name__: case for case in (peers, points, regions, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cover")
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", help="for about 25 GB of files")
    arguments = parser.parse_args()
    heading("job", "schurwalk", "against", "ratio")
    for name in ["warm", *arguments.cases]:
        folder = tempfile.mkdtemp(dir=arguments.folder)
        try:
            cases[name](arguments.cover, folder) if name != "warm" else Job(arguments.cover, folder, 600_000, 26).run()
        finally:
            shutil.rmtree(folder)
