"""Solving many right-hand sides: they are cut into blocks, which threads or a cluster's teams take side by side."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..errors import plural
from ..operators.operators import Operators
from ..store.arrays import ArraySet
from ..store.folders import LocalFolder
from ..store.store import Store
from ..store.workspace import Workspace
from .block import Job, Solved, precision_for, solve_block
from .checkpoints import CheckpointPlace, checkpoint_stage
from .goal import Goal, Outcome
from .planning import blocks_of, prepared


class SavedBlock(NamedTuple):
    """The manifest of a solved block, whose columns begin at `first`."""

    first: int
    outcomes: list[Outcome]
    # What the block's sink has saved.
    taken: ArraySet
    frames: list[ArraySet]


def solve_columns(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve the `columns`, whose numbers must rise, and return their blocks in order.

    `job` makes the job for each block's range of columns. `finished` is called with each block as soon as it is solved.
    """
    progress = workspace.progress

    def note(solved: Solved) -> None:
        finished(solved)
        progress.block_reached(solved.columns, 1.0)

    with progress.solving(len(columns)):
        return _solve_blocks(workspace, operators, goal, columns, job, note)


def _solve_blocks(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None],
) -> list[Solved]:
    """Cut the `columns` into blocks, and solve those on the cluster or on threads. `finished` sees each result."""
    runner = workspace.runner
    if runner.remote:
        # A run on threads need not import all that.
        from .on_cluster import ClusterSolve

        return ClusterSolve(workspace, operators, goal, job, finished).run(columns)
    operators, layout = prepared(operators, len(columns), runner.workers, precision_for(operators, goal))

    def solve(block: range) -> Solved:
        return solve_block(operators.on_threads(layout.threads), layout, goal, block, job(block), runner.progress)

    tasks = [partial(solve, block) for block in blocks_of(columns, layout.width)]
    return runner.map("solve", tasks, lambda _, solved: finished(solved), layout.at_once)


def solve_saved(
    workspace: Workspace, operators: Operators, goal: Goal, count: int, job: Callable[[Store, range], Job]
) -> list[SavedBlock]:
    """Solve `count` columns, and save each block in the workspace's store. Returns all blocks in order.

    Blocks that the store already has are not solved again. `job` gets a block's own part of the store and its columns,
    and must return a job whose sink saves one `ArraySet` there.
    """
    store = workspace.store
    names = store.folder.names(store.prefix) if store.folder else []
    blocks = [block for name in names if name.startswith("block-") and (block := store.read(name, SavedBlock))]
    done = {block.first + at for block in blocks for at in range(len(block.outcomes))}
    if done:
        workspace.progress.say(f"resuming after {plural(len(done), 'finished column')}")
        workspace.progress.skip_columns(len(done))

    def job_with_checkpoints(columns: range) -> Job:
        found = job(store.under(f"block-{columns.start}"), columns)
        if not isinstance(store.folder, LocalFolder):
            return found
        # No other job uses this store, so the checkpoints need no hash to tell them apart.
        return found._replace(checkpoints=CheckpointPlace(store.under(checkpoint_stage(columns)), ""))

    def record(solved: Solved) -> None:
        (taken,) = solved.taken
        block = SavedBlock(solved.columns.start, solved.outcomes, taken, solved.frames)
        store.commit(f"block-{block.first}", block)
        store.remove(checkpoint_stage(solved.columns))
        blocks.append(block)

    if left := [column for column in range(count) if column not in done]:
        solve_columns(workspace, operators, goal, left, job_with_checkpoints, record)
    return sorted(blocks, key=lambda block: block.first)


def outcomes_of(solved: Sequence[Solved | SavedBlock]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]
