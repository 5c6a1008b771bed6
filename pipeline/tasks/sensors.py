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
    """What a solve found, with a column for each real column. `solves` is how many that took."""

    x: Array | None
    outcomes: list[Outcome]
    boundary_currents: Array | None
    solves: int


def solve_at(
    workspace: Workspace, factorized: Factorized, goal: Goal, problem: Problem, rows: Array, needs_currents: bool
) -> Answer:
    """The solutions at some `rows`, in that order. Reciprocity gives no boundary currents, so it is left out for them.

    A workspace with a store resumes.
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
        values = None if problem.values is None else problem.values[:, :1]
        values = None if values is None else np.broadcast_to(values, (len(values), len(unproven)))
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
    """One solve for each column. The currents of any fixed vertices are read off with the sensors, and follow them."""
    graph = factorized.graph
    count = problem.columns.count
    fixed = len(problem.values) if problem.values is not None and with_currents and knows_fixed_rows(graph) else 0
    rows = np.union1d(sensors, rows_beside_fixed(graph)) if fixed else sensors

    def read(columns: range, x: Array) -> Array:
        def potentials_at(wanted: Array) -> Array:
            return x[np.searchsorted(rows, wanted)]

        values = problem.values_of(columns)
        if values is None or not fixed:
            return x
        return np.vstack([potentials_at(sensors), fixed_currents(graph, values, potentials_at, workspace.arena)])

    reading = Reading(rows, len(sensors) + fixed, read)
    found = solve_and_read(workspace, factorized.operators, goal, count, partial(problem.job, graph), reading)
    x, currents = np.split(found.values, [len(sensors)])
    return Answer(x, found.outcomes, currents if fixed else None, count)


def _picked(workspace: Workspace, values: Array, rows: Array) -> Array:
    picked = workspace.arena.allocate((len(rows), values.shape[1]), np.float64)
    return values.take(rows, axis=0, out=picked, mode="clip")
