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
    """`read(columns, x)` makes `size` numbers for each of some columns, from their solutions at the rising `rows`."""

    rows: Array
    size: int
    read: Callable[[range, Array], Array]


class Readings(NamedTuple):
    """The `values` have a column for each solve."""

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
    """Solve `count` columns, whose `job`s take the sink that they are given. A workspace with a store resumes."""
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
