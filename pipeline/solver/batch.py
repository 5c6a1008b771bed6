"""Solving many right-hand sides: cut them into blocks, one task each."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..errors import SchurwalkError, plural
from ..passes.layout import BlockLayout, Sizes, choose_layout
from ..passes.operators import Operators
from ..passes.spread import Spread
from ..passes.system import System
from ..runtime.actors import WorkerLost
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .block import Block, Job
from .goal import Goal, Outcome

# With fewer partitions each, workers would mostly wait for messages.
_LEAST_SHARE = 4
_MOST_LOSSES = 8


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
    # A build leaves the input in memory, and the factor's partitions have their own rows.
    for rows in operators.graph.parts if operators.factor.parts else ():
        rows.release()
    sets = operators.streamed() + operators.seldom()
    held = sum(array.nbytes for arrays in sets for array in arrays.held.values())
    room, sizes = operators.arena.free() + held, Sizes.of(operators)
    # An eighth is left for the gaps between arrays.
    layout = choose_layout(sizes, columns, workers, room - operators.arena.limit // 8, precise or operators.precise)
    operators = replace(operators, threads=layout.threads if len(operators.parts) > 1 else 1)
    replace(operators, threads=workers).hold(layout.held)
    return operators, layout


def spreads(workspace: Workspace, operators: Operators, columns: int, goal: Goal) -> bool:
    """Whether a cluster shares each solve. Separate blocks are faster, if there are enough and each worker has room."""
    runner = workspace.runner
    if (
        not runner.remote
        or not 1 < (processes := len(runner.addresses())) <= len(operators.factor.parts) // _LEAST_SHARE
    ):
        return False
    return columns < processes or _separate_layout(workspace, operators, columns, goal).traffic > 0


def _separate_layout(workspace: Workspace, operators: Operators, columns: int, goal: Goal) -> BlockLayout:
    # Each thread of a worker may have a block, and they share its arena.
    room = workspace.arena.limit * 7 // 8 // workspace.runner.threads_per_worker
    share = -(-columns // workspace.runner.workers)
    return choose_layout(Sizes.of(operators), share, 1, room, goal.precise or operators.precise)


def _spans(columns: Sequence[int], width: int) -> list[range]:
    spans: list[range] = []
    for column in columns:
        if spans and spans[-1].stop == column and len(spans[-1]) < width:
            spans[-1] = range(spans[-1].start, column + 1)
        else:
            spans.append(range(column, column + 1))
    return spans


def solve_columns(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range, bool], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve the given columns, in rising order. `job` is told whether its source and sink will be used here."""
    runner, report = workspace.runner, None if workspace.runner.remote else workspace.progress.status
    if spreads(workspace, operators, len(columns), goal):
        return _solve_spread(workspace, operators, goal, columns, job, finished)
    if runner.remote:
        layout = _separate_layout(workspace, operators, len(columns), goal)
    else:
        operators, layout = prepared(operators, len(columns), runner.workers, goal.precise)
    spans = _spans(columns, layout.width)
    tasks = [
        partial(_solve_block, operators, layout, goal, span, job(span, not runner.remote), report) for span in spans
    ]
    return runner.map("solve", tasks, lambda _, solved: finished(solved), layout.at_once if report else None)


def _solve_spread(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range, bool], Job],
    finished: Callable[[Solved], None],
) -> list[Solved]:
    """A block that loses a worker begins again on the others, and so has the same bytes."""
    runner, room, done, losses = workspace.runner, workspace.arena.limit * 7 // 8, list[Solved](), 0
    while left := columns[sum(len(solved.columns) for solved in done) :]:
        try:
            spread, addresses = runner.kept, runner.addresses()
            if not (
                spread
                and spread.actors.intact
                and spread.addresses == addresses
                and spread.operators.factor is operators.factor
            ):
                runner.kept = spread = None
                runner.kept = spread = Spread(operators, runner, addresses)
            sizes = max(Sizes.of(replace(operators, share=share)) for share in spread.shares)
            layout = choose_layout(sizes, len(left), 1, room, goal.precise or operators.precise)
            spread.hold(layout.held)
            spread.operators.hold(room // 2)
            for span in _spans(left, layout.width):
                done.append(
                    _solve_block(spread.operators, layout, goal, span, job(span, True), workspace.progress.status)
                )
                finished(done[-1])
                losses = 0
        except WorkerLost as lost:
            if (losses := losses + 1) > _MOST_LOSSES:
                raise SchurwalkError(
                    f"workers were lost again and again in one block ({lost}): see their logs"
                ) from None
            workspace.progress.say("a worker was lost; the others load its share")
            # The scheduler may not know of it yet.
            time.sleep(losses / 4)
    return done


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
            workspace, operators, goal, left, lambda span, _: job(store.under(f"block-{span.start}"), span), record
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
