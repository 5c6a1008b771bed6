"""What a workflow did, as Python values and as text."""

from dataclasses import dataclass

import numpy as np

from ..errors import plural
from ..solver.results import SolveResult
from ..stages.support.arrays import LevelInfo


@dataclass(frozen=True)
class TaskResult:
    """`kind` is its key in the workflow. `result` describes the solves behind it, without their x.

    `out` is None for a task that needs no file, and was given none.
    """

    kind: str
    out: str | None
    description: str
    result: SolveResult | None


@dataclass(frozen=True)
class Summary:
    """What a workflow did. `levels` is empty if it needed no chain. `seconds` is by stage.

    `recognised` says in what a matrix differs from a Laplacian, and `reuse` how much of the chain in `like` was kept.
    """

    vertices: int
    edges: int
    levels: list[LevelInfo]
    tasks: list[TaskResult]
    seconds: dict[str, float]
    store: str | None
    recognised: str = ""
    reuse: str = ""

    @property
    def converged(self) -> bool:
        return all(np.all(task.result.converged) for task in self.tasks if task.result)

    def __str__(self) -> str:
        lines = [("graph", f"{plural(self.vertices, 'vertex', 'vertices')}, {plural(self.edges, 'edge')}")]
        if self.recognised:
            lines.append(("matrix", self.recognised))
        if self.levels:
            lines.append(
                (
                    "chain",
                    plural(len(self.levels), "level") + (f", stored in {self.store}" if self.store else ""),
                )
            )
        if self.reuse:
            lines.append(("update", self.reuse))
        for task in self.tasks:
            first, *more = task.description.splitlines()
            lines += [(task.kind, first), *(("", line) for line in more)]
            if task.result and np.size(task.result.iterations):
                lines.append(("", _convergence(task.result)))
            if task.out:
                lines.append(("", f"written to {task.out}"))
        lines.append(
            (
                "time",
                ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in self.seconds.items()) or "none",
            )
        )
        return "\n".join(f"{title:<12} {text}" for title, text in lines)


def _convergence(result: SolveResult) -> str:
    least, most = np.min(result.iterations), np.max(result.iterations)
    missed = np.size(result.converged) - np.count_nonzero(result.converged)
    line = f"{least} to " * int(least != most) + plural(int(most), "iteration")
    line += f", worst true residual {np.max(result.residual):.2g}"
    if result.error is not None:
        line += f", estimated error {np.max(result.max_error):.2g} of the largest entry"
        line += f" and {np.max(result.error):.2g} in the L-norm"
    return line + (f"; {missed:,} did NOT converge" if missed else "")
