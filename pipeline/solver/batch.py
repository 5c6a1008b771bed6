"""Solving many right-hand sides: cut them into blocks, one task each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..errors import plural
from ..passes.layout import BlockLayout, Sizes, choose_layout
from ..passes.operators import Operators
from ..passes.system import System
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .block import Block, Job
from .goal import Goal, Outcome


class Solved(NamedTuple):
    columns: range
    outcomes: list[Outcome]
    taken: Any
    frames: list[ArraySet]


class SavedBlock(NamedTuple):
    """The manifest of a solved block, whose columns begin at `first`."""

    first: int
    outcomes: list[Outcome]
    taken: ArraySet
    frames: list[ArraySet]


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


def solve_saved(
    workspace: Workspace, operators: Operators, goal: Goal, count: int, job: Callable[[Store, range], Job]
) -> list[SavedBlock]:
    """Solve those of `count` columns that the workspace's store lacks. A job's sink saves into the store it gets."""
    store = workspace.store
    names = [name for name in (store.folder.names(store.prefix) if store.folder else []) if name.startswith("block-")]
    blocks = [block for name in names if (block := store.read(name, SavedBlock))]
    done = {block.first + at for block in blocks for at in range(len(block.outcomes))}
    if done:
        workspace.progress.say(f"resuming after {plural(len(done), 'finished column')}")

    def record(solved: Solved) -> None:
        blocks.append(SavedBlock(solved.columns.start, *solved[1:]))
        store.commit(f"block-{solved.columns.start}", blocks[-1])

    if left := [column for column in range(count) if column not in done]:
        solve_columns(
            workspace, operators, goal, left, lambda span: job(store.under(f"block-{span.start}"), span), record
        )
    return sorted(blocks, key=lambda block: block.first)


def _solve_block(
    operators: Operators, layout: BlockLayout, goal: Goal, span: range, job: Job, report: Callable[[str], None] | None
) -> Solved:
    if report is None:
        operators.hold(layout.held)
    system = System(operators, layout, 1 if len(span) == 1 else layout.width, len(span))
    return Solved(span, *Block(system, goal, report).solve(job))


def outcomes_of(solved: Sequence[Solved | SavedBlock]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]
