"""Solving many right-hand sides: cut them into blocks, one task each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..passes.layout import BlockLayout, Sizes, choose_layout
from ..passes.operators import Operators
from ..passes.system import System
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .block import Block, Job
from .goal import Goal, Outcome


class Solved(NamedTuple):
    columns: range
    outcomes: list[Outcome]
    taken: Any


def prepared(operators: Operators, columns: int, workers: int, precise: bool) -> tuple[Operators, BlockLayout]:
    """Lay out the blocks within this process's arena, and hold what else fits of the chain."""
    sets = operators.streamed() + operators.seldom()
    held = sum(array.nbytes for arrays in sets for array in arrays.held.values())
    room, sizes = operators.arena.free() + held, Sizes.of(operators)
    # An eighth is left for the gaps between arrays.
    layout = choose_layout(sizes, columns, workers, room - operators.arena.limit // 8, precise or operators.wide_range)
    operators = replace(operators, threads=layout.threads if len(operators.parts) > 1 else 1)
    replace(operators, threads=workers).hold(layout.held)
    return operators, layout


def solve_columns(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve the given columns, in rising order. `job` is called here, and its result runs on a worker."""
    runner = workspace.runner
    if runner.remote:
        # Each thread of a worker may have a block, and they share its arena.
        room = workspace.arena.limit * 7 // 8 // runner.threads_per_worker
        share = -(-len(columns) // runner.workers)
        layout, report = choose_layout(Sizes.of(operators), share, 1, room, goal.precise or operators.wide_range), None
    else:
        (operators, layout), report = (
            prepared(operators, len(columns), runner.workers, goal.precise),
            workspace.progress.status,
        )
    spans: list[range] = []
    for column in columns:
        if spans and spans[-1].stop == column and len(spans[-1]) < layout.width:
            spans[-1] = range(spans[-1].start, column + 1)
        else:
            spans.append(range(column, column + 1))
    tasks = [partial(_solve_block, operators, layout, goal, span, job(span), report) for span in spans]
    return runner.map("solve", tasks, lambda _, solved: finished(solved), layout.at_once)


def _solve_block(
    operators: Operators, layout: BlockLayout, goal: Goal, span: range, job: Job, report: Callable[[str], None] | None
) -> Solved:
    if report is None:
        operators.hold(layout.held)
    system = System(operators, layout, 1 if len(span) == 1 else layout.width, len(span))
    return Solved(span, *Block(system, goal, report).solve(job))


def outcomes_of(solved: list[Solved]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]


class Gather:
    """A sink that copies some `rows`, or all, into `x`. What `finish` makes of that is the result."""

    def __init__(self, x: Array, finish: Callable[[Array], Any] = lambda _: None, rows: Array | None = None) -> None:
        self.x, self._finish, self._rows = x, finish, rows

    def write(self, rows: slice, block: Array) -> None:
        if self._rows is None:
            self.x[rows] = block
        else:
            mine = slice(*np.searchsorted(self._rows, [rows.start, rows.stop]))
            self.x[mine] = block[self._rows[mine] - rows.start]

    def close(self) -> Any:
        return self._finish(self.x)
