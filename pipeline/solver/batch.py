"""Solving many right-hand sides: cut them into blocks that fit, one task each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .goal import Goal, Outcome
from .iteration import Block
from .operators import Operators

WIDTHS = 16, 8, 4, 1
# b, x and r in float64, and three working vectors in float32.
COLUMN_BYTES = 36


class Job(NamedTuple):
    """`fill` writes right-hand sides into an (n, columns) block, and `take` gets its solutions."""

    fill: Callable[[Array], None]
    take: Callable[[Array], Any]


class Solved(NamedTuple):
    columns: range
    outcomes: list[Outcome]
    taken: Any


def block_width(vertices: int, columns: int, workers: int, room: int, precise: bool = False) -> tuple[int, int]:
    """The widest block that keeps the workers busy within `room` bytes, and how many fit at once."""
    column = max(1, vertices) * COLUMN_BYTES * (2 if precise else 1)
    share = -(-columns // workers)
    needed = min((width for width in WIDTHS if width >= share), default=WIDTHS[0])
    width = max((w for w in WIDTHS if w <= needed and w * column * workers <= room), default=1)
    return width, max(1, room // (width * column))


def solve_columns(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve the given columns, in rising order. `job` is called here, and its result runs on a worker."""
    workers = workspace.runner.workers
    room = workspace.arena.limit * workers if workspace.runner.remote else workspace.arena.free()
    width, at_once = block_width(operators.graph.vertices, len(columns), workers, room, goal.precise)
    spans: list[range] = []
    for column in columns:
        if spans and spans[-1].stop == column and len(spans[-1]) < width:
            spans[-1] = range(spans[-1].start, column + 1)
        else:
            spans.append(range(column, column + 1))
    idle = 0 if workspace.runner.remote else workers // max(1, min(len(spans), at_once))
    if idle > 1 and len(operators.graph.parts) > 2:
        operators = operators.shared_by(idle)
    tasks = [partial(_solve_block, operators, goal, span, 1 if len(span) == 1 else width, job(span)) for span in spans]
    return workspace.runner.map("solve", tasks, lambda _, solved: finished(solved), at_once)


def _solve_block(operators: Operators, goal: Goal, span: range, width: int, job: Job) -> Solved:
    block = Block(operators, width, goal)
    block.b[:, len(span) :] = 0
    job.fill(block.b[:, : len(span)])
    outcomes = block.solve()[: len(span)]
    # One curve is enough for a plot.
    outcomes[1:] = [outcome._replace(history=[]) for outcome in outcomes[1:]]
    return Solved(span, outcomes, job.take(block.x[:, : len(span)]))


def outcomes_of(solved: list[Solved]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]
