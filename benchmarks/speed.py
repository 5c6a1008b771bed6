"""Time schurwalk beside its peers: set-up and one right-hand side, and set-up and 64.

Every run is a new process with the same cores, matrix and right-hand sides, and its answers are checked here.
Right-hand sides are b = Lg, and then two point sources.
"""

import argparse
import importlib.util
import json
import multiprocessing
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from common import (
    edge_count,
    heading,
    installed_release,
    laplacian_of,
    point_sources,
    residual,
    row,
    sides,
    timed,
    warm_up,
)
from peers import RELEASE, RTOL, SOLVERS

from schurwalk import gallery

COLUMNS = 64
# A solver that comes within this factor of us on the batch runs in every round.
_CLOSE = 2


def landscape(side):
    """A raster with 8 neighbours, of five kinds of land in patches, with resistances from 1 to 1000."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((side, side)), 4)
    kind = np.searchsorted(np.quantile(field, [0.3, 0.55, 0.75, 0.92]), field)
    conductance, cell = 1 / np.array([1, 5, 20, 100, 1000])[kind.ravel()], np.arange(side**2, dtype=np.int32)
    cell, upper = cell.reshape(side, side), sp.csr_array((side**2, side**2))
    straight = (cell[:, 1:], cell[:, :-1], 1), (cell[1:], cell[:-1], 1)
    for u, v, length in (*straight, (cell[1:, 1:], cell[:-1, :-1], 2**0.5), (cell[1:, :-1], cell[:-1, 1:], 2**0.5)):
        u, v = u.ravel(), v.ravel()
        upper += sp.csr_array(((conductance[u] + conductance[v]) / (2 * length), (u, v)), upper.shape)
    adjacency = upper + upper.T
    return (sp.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


def suite(edges):
    square, cube = (round((edges / 2) ** (1 / 2)),) * 2, (round((edges / 3) ** (1 / 3)),) * 3
    return {
        "2D grid": lambda: gallery.grid(square),
        "shuffled grid": lambda: gallery.grid(square, shuffle=True),
        "landscape": lambda: landscape(round((edges / 4) ** (1 / 2))),
        "3D grid": lambda: gallery.grid(cube),
        "random weights": lambda: gallery.grid(square, "random"),
        "checkerboard": lambda: gallery.grid(cube, "checkerboard"),
        "anisotropic": lambda: gallery.grid(cube, "anisotropic"),
        "star": lambda: gallery.star(round((4 * edges) ** (1 / 3))),
        "power law": lambda: gallery.power_law(edges // 5),
        "nearest neighbours": lambda: gallery.nearest_neighbour(round(edges / 4.7)),
        **{f"chimera {seed}": lambda seed=seed: gallery.chimera(edges // 3, seed) for seed in (1, 2, 3)},
    }


def one_at_a_time(solve, L, B, patience):
    """Seconds per column, the worst residual, and whether patience ran out first."""
    seconds, worst = [], 0.0
    for b in B.T:
        b = np.ascontiguousarray(b)
        took, x = timed(solve, b)
        seconds, worst = [*seconds, took], max(worst, residual(L, x, b))
        if sum(seconds) > patience:
            break
    return statistics.mean(seconds), worst, len(seconds) < B.shape[1]


def measure(name, folder, cores, limit, patience):
    """Runs in a process of its own."""
    solver, L, B = SOLVERS[name], sp.load_npz(folder / "L.npz"), np.load(folder / "B.npy", mmap_mode="r")
    if name in ("schurwalk", RELEASE):
        warm_up()
    else:
        solver.set_up(small := gallery.grid((40, 40)), cores)(sides(small, 1)[:, 0])
    b = np.array(B[:, 0])
    signal.alarm(limit)
    set_up, solve = timed(solver.set_up, L, cores)
    one, x = timed(solve, b)
    signal.alarm(0)
    worst, partial = residual(L, x, b), False
    if solver.batched:
        B = np.array(B)
        many, X = timed(solve, B)
        worst = max(worst, *(residual(L, X[:, j : j + 8], B[:, j : j + 8]) for j in range(0, COLUMNS, 8)))
    else:
        shares = np.array_split(B, cores if solver.serial else 1, axis=1)
        context = multiprocessing.get_context("fork")
        results = context.SimpleQueue()
        for share in shares[1:]:
            context.Process(target=lambda s=share: results.put(one_at_a_time(solve, L, s, patience))).start()
        found = [one_at_a_time(solve, L, shares[0], patience), *(results.get() for _ in shares[1:])]
        many = COLUMNS / sum(1 / each for each, _, _ in found)
        worst, partial = max(worst, *(r for _, r, _ in found)), any(cut for _, _, cut in found)
    times = {"one": set_up + one, "many": set_up + many, "solves": many}
    return times | {"residual": worst, "scaled": partial} | getattr(solve, "facts", {})


def run(name, folder, options):
    threads = "1" if SOLVERS[name].serial else str(options.cores)
    environment = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    if name == RELEASE:
        environment["PYTHONPATH"] = str(installed_release())
    words = [sys.executable, __file__, *sys.argv[1:], "--child", name, str(folder)]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    if done.returncode:
        timed_out = done.returncode == -signal.SIGALRM
        print("" if timed_out else done.stderr[-300:], end="", file=sys.stderr)
        return f"> {options.limit}" if timed_out else "failed"
    result = json.loads(done.stdout.splitlines()[-1])
    return result if result["residual"] <= RTOL else "inexact"


def compare(L, B, names, rounds, options):
    """Interleaved rounds. A solver that fails does not run again."""
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(Path(folder, "L.npz"), L, compressed=False)
        np.save(Path(folder, "B.npy"), B)
        os.sync()
        first = {name: run(name, folder, options) for name in names}
        runs = {name: [result] for name, result in first.items()}
        again = [n for n in names if n in options.repeat or (speed_up(first, n, "many") or _CLOSE) < _CLOSE]
        for name in again * (rounds - 1):
            if not any(isinstance(result, str) for result in runs[name]):
                runs[name].append(run(name, folder, options))
    medians = {}
    for name, results in runs.items():
        failure = next((result for result in results if isinstance(result, str)), None)
        medians[name] = failure or {key: statistics.median(r[key] for r in results) for key in results[0]}
    return medians


def both_kinds(L, names, options):
    """Edge count and times for b = Lg, and the same for point sources."""
    found = compare(L, sides(L, COLUMNS), names, options.rounds, options)
    if options.no_points:
        return (edge_count(L), found), None
    # Point sources are no easier, so a solver that ran out of time is spared them.
    left = [name for name in names if found[name] != f"> {options.limit}"]
    return (edge_count(L), found), (edge_count(L), found | compare(L, point_sources(L, COLUMNS), left, 1, options))


def report(results, names, kind):
    for key, title in (("one", "set-up and 1 solve"), ("many", f"set-up and {COLUMNS} solves")):
        heading(f"{kind}: {title}, s", "edges", *names)
        for early, group in ((False, "complete chains"), (True, "stopping early")):
            among = {graph: pair for graph, pair in results.items() if stops_early(pair[1]) == early}
            for graph, (edges, found) in among.items():
                best = min((r[key] for r in found.values() if not isinstance(r, str)), default=None)
                row(graph, f"{edges / 1e6:.1f}M", *(cell(found[name], key, best) for name in names))
            ratios = [[r for _, f in among.values() if (r := speed_up(f, name, key))] or [np.nan] for name in names[1:]]
            row(f"*{group}: our mean speed-up*", "", "", *(f"{statistics.geometric_mean(r):.2f}" for r in ratios))
            row("*the least*", "", "", *(f"{min(r):.2f}" for r in ratios))
    ours = [name for name in names if name in ("schurwalk", RELEASE)]
    heading(f"the most iterations of {COLUMNS}", *ours)
    for graph, (_, found) in results.items():
        row(
            graph, *(found[name] if isinstance(found[name], str) else f"{found[name]['iterations']:g}" for name in ours)
        )
    if "apxchol" in names:
        ratios = {graph: speed_up(found, "apxchol", "solves") for graph, (_, found) in results.items()}
        print(f"\nSpeed-up over apxchol on the {COLUMNS} solves alone:")
        print(", ".join(f"{graph} {ratio:.1f}" for graph, ratio in ratios.items() if ratio))


def stops_early(found):
    return not isinstance(found["schurwalk"], str) and bool(found["schurwalk"]["early"])


def cell(result, key, best):
    if isinstance(result, str):
        return result
    text = "~" * (key == "many" and bool(result["scaled"])) + f"{result[key]:.{1 if result[key] > 1 else 2}f}"
    return f"**{text}**" if result[key] == best else text


def speed_up(found, name, key):
    ours, theirs = found["schurwalk"], found[name]
    return None if isinstance(ours, str) or isinstance(theirs, str) else theirs[key] / ours[key]


def plot(results, names, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    titles = {"one": "Set-up and 1 right-hand side", "many": f"Set-up and {COLUMNS} right-hand sides"}
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for name, marker in zip(names[1:], "Posv^D*", strict=False):
            ratios = [speed_up(found, name, key) or np.nan for _, found in results.values()]
            axes.plot(ratios, list(results), marker, label=name, alpha=0.85)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(title=title, xscale="log", xlabel="peer's time / schurwalk's time (left of the line: we lose)")
        axes.grid(alpha=0.3)
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("files", nargs="*", help="graph files to add to the suite")
    parser.add_argument("--edges", type=int, default=3_000_000, help="size of the generated graphs")
    parser.add_argument("--only", nargs="*", help="generated graphs to run, by name")
    parser.add_argument("--peers", nargs="*", default=list(SOLVERS)[1:], choices=list(SOLVERS)[1:])
    parser.add_argument("--rounds", type=int, default=3, help="for b = Lg; point sources run once")
    parser.add_argument("--no-points", action="store_true", help="leave out the point sources")
    parser.add_argument("--repeat", nargs="*", default=list(SOLVERS), help="solvers that run in every round")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=int, default=120, help="seconds for set-up and one solve")
    parser.add_argument("--patience", type=float, default=np.inf, help="seconds after which the rest is scaled up")
    parser.add_argument("--plot", help="image file to draw")
    parser.add_argument("--record", type=Path, help="file that keeps each graph's times, to resume from")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
    if options.child:
        name, folder = options.child
        print(json.dumps(measure(name, Path(folder), options.cores, options.limit, options.patience)))
        return
    names = ["schurwalk", *(name for name in options.peers if importlib.util.find_spec(SOLVERS[name].module))]
    print("not installed:", ", ".join(set(options.peers) - set(names)) or "none", file=sys.stderr)
    graphs = {name: make for name, make in suite(options.edges).items() if options.only is None or name in options.only}
    graphs |= {Path(path).name.split(".")[0]: lambda path=path: laplacian_of(path) for path in options.files}
    lines = options.record.read_text().splitlines() if options.record and options.record.exists() else []
    done = {graph: times for graph, *times in map(json.loads, lines)}
    for graph, make in graphs.items():
        if graph not in done:
            done[graph] = both_kinds(make(), names, options)
            line = json.dumps([graph, *done[graph]])
            print(time.strftime("%X"), line, file=sys.stderr, flush=True)
            if options.record:
                with options.record.open("a") as record:
                    print(line, file=record)
    results = {graph: done[graph][0] for graph in graphs}
    points = {graph: done[graph][1] for graph in graphs if done[graph][1]}
    report(results, names, "b = Lg")
    if points:
        report(points, names, "point sources")
    if options.plot:
        plot(results, names, options.plot)


if __name__ == "__main__":
    main()
