"""Solutions at some vertices only. No whole solution is kept, in memory or on disk."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..circuits.fixed_currents import fixed_currents, rows_beside_fixed
from ..circuits.readings import Reading, solve_and_read
from ..columns.right_hand_sides import sparse_columns
from ..errors import plural
from ..model.whole_rows import knows_fixed_rows
from ..solver.factorized import Factorized
from ..solver.goal import Goal, Outcome
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .problem import Problem
from .reciprocity import by_reciprocity, reciprocal_sources


class Answer(NamedTuple):
    """What solving a `Problem` found, and how many `solves` that took. A complex column counts as two real ones here.

    `x` is None if the solutions went to a file, and `boundary_currents` is None if they were not computed.
    """

    x: Array | None
    outcomes: list[Outcome]
    boundary_currents: Array | None
    solves: int


def solve_at(
    workspace: Workspace, factorized: Factorized, goal: Goal, problem: Problem, rows: Array, needs_currents: bool
) -> Answer:
    """The solutions at the given `rows`, in that order, by reciprocity if that saves solves, and otherwise directly.

    Reciprocity gives no boundary currents, so `needs_currents` rules it out. A column for which it is not accurate
    enough is solved directly. Solves that the workspace's store has from an earlier run are not repeated.
    """
    sensors, sensor_of_row = np.unique(rows, return_inverse=True)
    sources = None if needs_currents else reciprocal_sources(factorized.graph, problem, len(sensors))
    if sources is None:
        answer = _directly(workspace.under("sources"), factorized, goal, problem, sensors, with_currents=True)
        assert answer.x is not None
        return answer._replace(x=_picked(workspace, answer.x, sensor_of_row))

    count = problem.columns.count
    workspace.progress.say(f"by reciprocity, {plural(len(sensors), 'sensor')} stand in for {plural(count, 'source')}")
    x, outcomes, solves = by_reciprocity(workspace, factorized, goal, problem, sources, sensors)
    if unproven := [column for column, outcome in enumerate(outcomes) if not outcome.converged]:
        workspace.progress.say(f"reciprocity is not accurate enough for {plural(len(unproven), 'source')}")
        values = problem.values
        if values is not None:
            # Reciprocity applies only if all columns have the same fixed values.
            values = np.broadcast_to(values[:, :1], (len(values), len(unproven)))
        rest = replace(problem, columns=sparse_columns(sources[:, unproven]), values=values)
        direct = _directly(workspace.under("unproven"), factorized, goal, rest, sensors, with_currents=False)
        x[:, unproven] = direct.x
        for column, outcome in zip(unproven, direct.outcomes, strict=True):
            outcomes[column] = outcome
        solves += direct.solves
    return Answer(_picked(workspace, x, sensor_of_row), outcomes, None, solves)


def _directly(
    workspace: Workspace, factorized: Factorized, goal: Goal, problem: Problem, sensors: Array, with_currents: bool
) -> Answer:
    """Solve each column, and keep its solution at the sorted `sensors`.

    If `with_currents` is set, the currents of any fixed vertices are computed from the same solves.
    """
    graph = factorized.graph
    count = problem.columns.count
    fixed_count = 0 if problem.values is None else len(problem.values)
    reads_currents = with_currents and fixed_count > 0 and knows_fixed_rows(graph)
    rows = np.union1d(sensors, rows_beside_fixed(graph)) if reads_currents else sensors

    def read(columns: range, x: Array) -> Array:
        def potentials_at(wanted: Array) -> Array:
            return x[np.searchsorted(rows, wanted)]

        values = problem.values_of(columns)
        if values is None or not reads_currents:
            return x
        return np.vstack([potentials_at(sensors), fixed_currents(graph, values, potentials_at, workspace.arena)])

    reading = Reading(rows, len(sensors) + (fixed_count if reads_currents else 0), read)
    found = solve_and_read(workspace, factorized.operators, goal, count, partial(problem.job, graph), reading)
    x, currents = np.split(found.values, [len(sensors)])
    return Answer(x, found.outcomes, currents if reads_currents else None, count)


def _picked(workspace: Workspace, values: Array, rows: Array) -> Array:
    """A copy of some `rows` of `values`, allocated in the arena."""
    picked = workspace.arena.allocate((len(rows), values.shape[1]), np.float64)
    return values.take(rows, axis=0, out=picked, mode="clip")
