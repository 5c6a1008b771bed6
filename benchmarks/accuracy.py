"""Badly scaled problems against elimination with hundreds of digits. The tests run a share of these."""

import argparse
import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from common import heading, row

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from extreme import TOLERANCE, trial
from large import count_as_large


def _count_as_large():
    count_as_large(SimpleNamespace(setattr=setattr))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--graphs", type=int, default=300, help="for each range of weights")
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--decades", type=int, nargs="*", default=[12, 30, 200])
    parser.add_argument("--large", action="store_true", help="solve as on a graph that is large for its budget")
    parser.add_argument("--update", action="store_true", help="get each chain by updating one for other weights")
    options = parser.parse_args()
    wrong = 0
    heading("decades", "task", "results", "converged", "their worst error", "marked, though right")
    for decades in options.decades:
        tasks = collections.defaultdict(list)
        one_graph = partial(trial, decades, through_update=options.update, preset=options.preset, workers=1)
        with ProcessPoolExecutor(initializer=_count_as_large if options.large else None) as pool:
            trials = pool.map(one_graph, range(options.graphs))
            for seed, verdicts in enumerate(trials):
                for verdict in verdicts:
                    tasks[verdict.task].append(verdict)
                if not all(v.error <= TOLERANCE if v.converged else decades > 30 for v in verdicts):
                    print(
                        decades,
                        seed,
                        *(f"{v.task[0]}{'+' if v.converged else '-'}{v.error:.0e}" for v in verdicts),
                        file=sys.stderr,
                    )
        for task, verdicts in sorted(tasks.items()):
            errors = [verdict.error for verdict in verdicts if verdict.converged]
            needless = sum(verdict.error <= TOLERANCE for verdict in verdicts if not verdict.converged)
            wrong += sum(not error <= TOLERANCE for error in errors)
            row(
                decades,
                task,
                len(verdicts),
                f"{len(errors) / len(verdicts):.1%}",
                f"{max(errors, default=0):.1e}",
                needless,
            )
    sys.exit(f"{wrong} wrong results were marked converged" if wrong else 0)


if __name__ == "__main__":
    main()
