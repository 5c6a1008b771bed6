"""Solves of which only a few numbers are kept: those that are read off some rows of each solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..columns.streams import Gather, Sink
from ..operators.operators import Operators
from ..solver.batch import outcomes_of, solve_saved
from ..solver.block import Job
from ..solver.goal import Goal, Outcome
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace


class Reading(NamedTuple):
    """What to keep of each solution.

    `read(columns, x)` gets the solutions of some columns at the sorted `rows`. It returns an array with `size` rows,
    and one column for each of those columns.
    """

    rows: Array
    size: int
    read: Callable[[range, Array], Array]


class Readings(NamedTuple):
    """The numbers that a `Reading` kept, with one column of `values` and one outcome for each solve."""

    values: Array
    outcomes: list[Outcome]


def solve_and_read(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    count: int,
    job: Callable[[range, Sink], Job],
    reading: Reading,
) -> Readings:
    """Solve `count` columns, and keep only the `reading` of each.

    `job(columns, sink)` must return the job of a block, with that sink. Blocks that the workspace's store has from an
    earlier run are not solved again.
    """
    arena = workspace.arena

    def job_with_sink(store: Store, columns: range) -> Job:
        def save(x: Array) -> ArraySet:
            return store.save("taken", arena.adopt({"x": reading.read(columns, x)}))

        at_rows = arena.allocate((len(reading.rows), len(columns)), np.float64)
        return job(columns, Gather(at_rows, save, reading.rows))

    blocks = solve_saved(workspace, operators, goal, count, job_with_sink)
    values = arena.allocate((reading.size, count), np.float64)
    for block in blocks:
        values[:, block.first : block.first + len(block.outcomes)] = block.taken.read("x")
    return Readings(values, outcomes_of(blocks))
