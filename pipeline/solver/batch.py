"""Solving many right-hand sides: they are cut into blocks, and each block is a task or is shared among workers."""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..errors import plural
from ..operators.holding import hold
from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..store.arrays import ArraySet
from ..store.folders import LocalFolder
from ..store.store import Store
from ..store.workspace import Workspace
from .block import Job, Solved, precision_for, solve_block
from .checkpoints import CheckpointPlace
from .goal import Goal, Outcome
from .planning import blocks_of, prepared, usable_bytes
from .shared import solve_shared

# With fewer partitions each, workers would mostly wait for messages.
_LEAST_SHARE = 4


class Site(enum.Enum):
    """Where a block is solved."""

    # In this process.
    HERE = enum.auto()
    # By all workers together. This process uses the job's source and sink.
    SHARED = enum.auto()
    # On one worker, to which the whole job travels. It may run twice, and so saves no checkpoints.
    WORKER = enum.auto()


class SavedBlock(NamedTuple):
    """The manifest of a solved block, whose columns begin at `first`."""

    first: int
    outcomes: list[Outcome]
    taken: ArraySet
    frames: list[ArraySet]


def solve_columns(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range, Site], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve some rising `columns`. `job` makes the job of each block, and `finished` sees each as it ends."""
    runner = workspace.runner
    if not runner.remote:
        operators, layout = prepared(operators, len(columns), runner.workers, precision_for(operators, goal))
        tasks = [
            partial(
                solve_block,
                operators.on_threads(layout.threads),
                layout,
                goal,
                block,
                job(block, Site.HERE),
                runner.progress,
            )
            for block in blocks_of(columns, layout.width)
        ]
        return runner.map("solve", tasks, lambda _, solved: finished(solved), layout.at_once)
    layout = _layout_on_one_worker(workspace, operators, len(columns), goal)
    if is_worth_sharing(workspace, operators, len(columns), layout):
        return solve_shared(workspace, operators, goal, columns, lambda block: job(block, Site.SHARED), finished)
    tasks = [
        partial(_solve_on_worker, operators, layout, goal, block, job(block, Site.WORKER))
        for block in blocks_of(columns, layout.width)
    ]
    return runner.map("solve", tasks, lambda _, solved: finished(solved))


def is_worth_sharing(workspace: Workspace, operators: Operators, columns: int, separate: BlockLayout) -> bool:
    """Separate blocks are faster than a shared solve, if there is one for each worker and it has room for all."""
    workers = len(workspace.runner.addresses())
    can_be_shared = 1 < workers <= len(operators.local) // _LEAST_SHARE
    return can_be_shared and (columns < workers or separate.traffic > 0)


def solve_saved(
    workspace: Workspace, operators: Operators, goal: Goal, count: int, job: Callable[[Store, range], Job]
) -> list[SavedBlock]:
    """Solve those of `count` columns that the workspace's store lacks. A job's sink saves into the store it gets."""
    store = workspace.store
    names = store.folder.names(store.prefix) if store.folder else []
    blocks = [block for name in names if name.startswith("block-") and (block := store.read(name, SavedBlock))]
    done = {block.first + at for block in blocks for at in range(len(block.outcomes))}
    if done:
        workspace.progress.say(f"resuming after {plural(len(done), 'finished column')}")

    def job_with_checkpoints(columns: range, site: Site) -> Job:
        found = job(store.under(f"block-{columns.start}"), columns)
        if site is Site.WORKER or not isinstance(store.folder, LocalFolder):
            return found
        # The store is this job's own.
        return found._replace(checkpoints=CheckpointPlace(store.under(checkpoint_stage(columns)), ""))

    def record(solved: Solved) -> None:
        block = SavedBlock(solved.columns.start, solved.outcomes, solved.taken, solved.frames)
        store.commit(f"block-{block.first}", block)
        store.remove(checkpoint_stage(solved.columns))
        blocks.append(block)

    if left := [column for column in range(count) if column not in done]:
        solve_columns(workspace, operators, goal, left, job_with_checkpoints, record)
    return sorted(blocks, key=lambda block: block.first)


def checkpoint_stage(columns: range) -> str:
    """The name under which an unfinished block keeps its checkpoints."""
    return f"unfinished-{columns.start}"


def outcomes_of(solved: Sequence[Solved | SavedBlock]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]


def _layout_on_one_worker(workspace: Workspace, operators: Operators, columns: int, goal: Goal) -> BlockLayout:
    # Each thread of a worker may have a block, and they share its arena.
    room = usable_bytes(workspace.arena) // workspace.runner.threads_per_worker
    columns_each = -(-columns // workspace.runner.workers)
    return choose_layout(Sizes.of(operators), columns_each, 1, room, precision_for(operators, goal))


def _solve_on_worker(operators: Operators, layout: BlockLayout, goal: Goal, columns: range, job: Job) -> Solved:
    hold(operators, layout.held)
    return solve_block(operators.on_threads(1), layout, goal, columns, job, None)
