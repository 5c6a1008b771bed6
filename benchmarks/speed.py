"""Time schurwalk beside its peers: the set-up with one right-hand side, and with 64. Run nothing beside this.

`peers/install.sh` installs the peers. Every run is a new process with the same cores, matrix and right-hand sides, and
its answers are checked outside the solver.
"""

import argparse
import json
import math
import os
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import RELEASE, edge_count, heading, installed_release, laplacian_of, point_sources, row, sides
from graphs import MAIN, suite
from peers.running import PEERS, Setting, run, save_problem

from schurwalk import gallery

COLUMNS = 64
OURS = "schurwalk", RELEASE
CASES = {"one": "set-up and 1 solve", "many": f"set-up and {COLUMNS} solves"}
# A setting that comes within this factor of the best peer runs in every round, and any other only in the first.
_CLOSE = 1.4
# A peer's set-up and one solve may take so many times our set-up and all solves, and at least so long. They may also
# take as long as the best peer before it needed for all solves, so that one which is stopped cannot have been the best.
_PATIENCE = 2
_LEAST_SECONDS = 4


def save_small_problems(folder):
    """Between them, they take every way through our code that the large ones do."""
    graphs = gallery.grid((40, 40)), gallery.grid((300, 300), shuffle=True), gallery.power_law(30_000)
    for index, L in enumerate((*graphs, gallery.grid((36, 36, 36)), gallery.star(110))):
        save_problem(folder / f"small-{index}", L, sides(L, 32))


def is_close(found, best):
    return not isinstance(found, str) and any(found[case] <= _CLOSE * best[case] for case in CASES)


def compare(folder, solvers, rounds):
    """For each solver, the medians of interleaved rounds with its best settings, or a word on why there are none."""
    first = run(solvers["schurwalk"][0], folder, limit=0)
    trials = [("schurwalk", solvers["schurwalk"][0], [first])]
    best_batch = math.inf
    for name in list(solvers)[1:]:
        for setting in solvers[name]:
            limit = max(_LEAST_SECONDS, _PATIENCE * first["many"], best_batch if best_batch < math.inf else 0)
            found = run(setting, folder, 0 if name in OURS else math.ceil(limit))
            trials.append((name, setting, [found]))
            if name not in OURS and not isinstance(found, str):
                best_batch = min(best_batch, found["many"])
    of_peers = [runs[0] for name, _, runs in trials if name not in OURS and not isinstance(runs[0], str)]
    best = {case: min((found[case] for found in of_peers), default=0) for case in CASES}
    for _ in range(rounds - 1):
        for name, setting, runs in trials:
            if name in OURS or is_close(runs[0], best):
                runs.append(run(setting, folder, limit=0))
    return {name: best_of([runs for other, _, runs in trials if other == name]) for name in solvers}


def best_of(settings):
    """From the runs of each of a solver's settings. One right-hand side and many may each have their own."""
    finished = [runs for runs in settings if not any(isinstance(found, str) for found in runs)]
    if not finished:
        return min(found for runs in settings for found in runs if isinstance(found, str))
    medians = [{key: statistics.median(found[key] for found in runs) for key in runs[0]} for runs in finished]
    return medians[0] | {case: min(found[case] for found in medians) for case in CASES}


def lead(found, names, case):
    """The time of the best of some solvers over ours, or None if none of them finished."""
    times = [found[name][case] for name in names if not isinstance(found[name], str)]
    return min(times) / found["schurwalk"][case] if times else None


def cell(found, case, best):
    if isinstance(found, str):
        return found
    text = f"{found[case]:.2f}" if found[case] < 10 else f"{found[case]:.0f}"
    if case == "many" and found["scaled"]:
        text = f"~{text}"
    return f"**{text}**" if found[case] == best else text


def report(results, names):
    peers = [name for name in names if name not in OURS]
    against = {"the best peer over ours": peers} if peers else {}
    if RELEASE in names:
        against[f"{RELEASE} over ours"] = [RELEASE]
    groups = [graph for graph in results if graph in MAIN], [graph for graph in results if graph not in MAIN]
    for case, title in CASES.items():
        heading(f"{title}, s", "edges", *names, *against)
        for graphs in filter(None, groups):
            for graph in graphs:
                edges, found = results[graph]
                best = min(times[case] for times in found.values() if not isinstance(times, str))
                cells = (cell(found[name], case, best) for name in names)
                leads = (lead(found, others, case) for others in against.values())
                row(graph, f"{edges / 1e6:.1f}M", *cells, *(f"{ratio:.2f}" if ratio else "" for ratio in leads))
            leads = ([lead(results[graph][1], others, case) for graph in graphs] for others in against.values())
            means = (f"{statistics.geometric_mean(filter(None, ratios)):.2f}" for ratios in leads)
            row("*geometric mean*", "", *[""] * len(names), *means)
    print()
    for graph, (_, found) in results.items():
        ours = found["schurwalk"]
        print(f"{graph}: {ours['iterations']:g} iterations{', stopping early' if ours['early'] else ''}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("files", nargs="*", help="graph files to add to the suite")
    parser.add_argument("--roads", help="a road network, of which a region is the graph `roads`")
    parser.add_argument("--edges", type=int, default=2_000_000, help="the size of the generated graphs")
    parser.add_argument("--only", nargs="*", help="graphs of the suite, by name; `main` stands for the first eight")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=[*PEERS, RELEASE])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--points", action="store_true", help="two point sources, in the place of b = Lg")
    parser.add_argument("--record", type=Path, help="a file that keeps each graph's times, to resume from")
    options = parser.parse_args()

    solvers = {"schurwalk": [Setting("Schurwalk")]}
    for name in options.peers:
        solvers[name] = PEERS.get(name) or [Setting("Schurwalk", path=str(installed_release()))]
    graphs = suite(options.edges, options.roads)
    if options.only is not None:
        wanted = {*options.only, *(MAIN if "main" in options.only else ())}
        graphs = {name: make for name, make in graphs.items() if name in wanted}
    graphs |= {Path(path).name.split(".")[0]: lambda path=path: laplacian_of(path) for path in options.files}
    lines = options.record.read_text().splitlines() if options.record and options.record.exists() else []
    results = dict(map(json.loads, lines))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_small_problems(folder)
        for graph in [graph for graph in graphs if graph not in results]:
            L = graphs[graph]()
            save_problem(folder, L, np.ascontiguousarray((point_sources if options.points else sides)(L, COLUMNS)))
            os.sync()
            results[graph] = edge_count(L), compare(folder, solvers, options.rounds)
            line = json.dumps([graph, results[graph]])
            print(line, file=sys.stderr, flush=True)
            if options.record:
                with options.record.open("a") as record:
                    print(line, file=record)
    report({graph: results[graph] for graph in graphs}, list(solvers))


if __name__ == "__main__":
    main()
