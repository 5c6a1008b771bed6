"""What a workflow did, as Python values and as text."""

from dataclasses import dataclass

import numpy as np

from ..errors import plural
from ..model.graph import size_in_words
from ..solver.results import SolveResult
from ..stages.support.arrays import LevelInfo


@dataclass(frozen=True)
class TaskResult:
    """What one task did. `kind` is its key in the workflow, and `result` describes its solves, without their x.

    `out` is None for a task that needs no file, and was given none. `also_written` has any further files.
    """

    kind: str
    out: str | None
    description: str
    result: SolveResult | None
    also_written: tuple[str, ...] = ()


@dataclass(frozen=True)
class Summary:
    """What a workflow did. `levels` is empty if it needed no chain. `seconds` has the time of each stage.

    `recognised` says how the input matrix differs from a Laplacian, and `reuse` says how much of the chain in `like`
    was kept.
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
        lines = [("graph", size_in_words(self.vertices, self.edges))]
        if self.recognised:
            lines.append(("matrix", self.recognised))
        if self.levels:
            chain = plural(len(self.levels), "level")
            if self.store:
                chain += f", stored in {self.store}"
            lines.append(("chain", chain))
        if self.reuse:
            lines.append(("update", self.reuse))
        for task in self.tasks:
            first, *more = _task_lines(task)
            lines.append((task.kind, first))
            lines += [("", line) for line in more]
        times = [f"{stage} {seconds:.2f} s" for stage, seconds in self.seconds.items()]
        lines.append(("time", ", ".join(times) or "none"))
        return "\n".join(f"{title:<12} {text}" for title, text in lines)


def _task_lines(task: TaskResult) -> list[str]:
    """What a task did, how its solves went, and where its result is."""
    lines = task.description.splitlines()
    if task.result and np.size(task.result.iterations):
        lines.append(_convergence(task.result))
    files = [path for path in (task.out, *task.also_written) if path]
    if files:
        lines.append(f"written to {', '.join(files)}")
    return lines


def _convergence(result: SolveResult) -> str:
    """One line on the iterations and the worst errors of some solves."""
    least = np.min(result.iterations)
    most = np.max(result.iterations)
    line = plural(int(most), "iteration")
    if least != most:
        line = f"{least} to {line}"
    line += f", worst true residual {np.max(result.residual):.2g}"
    if result.error is not None:
        line += f", estimated error {np.max(result.max_error):.2g} of the largest entry"
        line += f" and {np.max(result.error):.2g} in the L-norm"
    missed = np.size(result.converged) - np.count_nonzero(result.converged)
    if missed:
        line += f"; {missed:,} did NOT converge"
    return line
