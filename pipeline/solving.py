"""A batch of solves from right-hand sides to solutions, in memory or on disk."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .batch import Job, Solved, outcomes_of, solve_columns
from .boundary import drive, fixed_values
from .columns import Columns, Fill, open_columns, zero_columns
from .errors import InputError, SchurwalkError, plural
from .graph import Graph
from .options import TextOptions
from .pieces import checksum
from .site import Site
from .solutions import Solutions
from .solver import Goal, Outcome
from .stages.arrays import Array
from .store import digest, pieces_in
from .system import System
from .vertices import Vertices


@dataclass(frozen=True)
class Problem:
    """Checked right-hand sides, and the values of the fixed vertices, one column for each."""

    columns: Columns
    values: Array | None

    @classmethod
    def of(cls, site: Site, graph: Graph, rhs: Any, fixed: Any, text: TextOptions) -> "Problem":
        vertices = Vertices(graph.ids, graph.vertices, site.arena)
        values = fixed_values(graph, vertices, fixed)
        if rhs is not None:
            columns = open_columns(rhs, vertices, site, text)
        elif values is None:
            raise InputError("the right-hand side is missing; only a graph with fixed vertices needs none")
        else:
            columns = zero_columns(values.shape[1], values.shape[1] == 1)
            columns = replace(columns, names=graph.fixed_names if fixed is None else None)
        if values is not None:
            if values.shape[1] not in (1, columns.count):
                raise InputError(
                    f"there are {plural(columns.count, 'right-hand side')}, "
                    f"but {values.shape[1]} columns of fixed values"
                )
            values = np.broadcast_to(values, (len(values), columns.count))
        return cls(columns, values)

    def job(self, graph: Graph, span: range, take: Callable[[Array], Any]) -> Job:
        fill = self.columns.reader(span)
        if self.values is None:
            return Job(fill, take)
        lean, values = replace(graph, parts=[]), self.values[:, span.start : span.stop]
        return Job(partial(_fill_driven, lean, values, fill), partial(_take_fixed, lean, values, take))


def _fill_driven(graph: Graph, values: Array, fill: Fill, block: Array) -> None:
    fill(block)
    drive(graph, values, block)


def _take_fixed(graph: Graph, values: Array, take: Callable[[Array], Any], x: Array) -> Any:
    assert graph.fixed is not None
    x[graph.fixed["row"]] = values
    return take(x)


def solve_in_memory(site: Site, system: System, goal: Goal, problem: Problem) -> tuple[Array, list[Outcome]]:
    x = np.empty((system.graph.vertices, problem.columns.count))

    def job(span: range) -> Job:
        take = np.copy if site.runner.remote else partial(np.copyto, x[:, span.start : span.stop])
        return problem.job(system.graph, span, take)

    def collect(solved: Solved) -> None:
        if solved.taken is not None:
            x[:, solved.columns.start : solved.columns.stop] = solved.taken

    return x, outcomes_of(solve_columns(site, system, goal, range(x.shape[1]), job, collect))


def solve_to_disk(site: Site, system: System, goal: Goal, problem: Problem, out: str) -> list[Outcome]:
    graph, columns = system.graph, problem.columns
    solutions = Solutions(out, _job_hash(system, goal, problem), graph.vertices, columns.count)
    if solutions.already_finished():
        site.progress.say(f"{out} is up to date")
        solutions.tidy()
        return list(solutions.outcomes.values())

    def job(span: range) -> Job:
        return problem.job(graph, span, partial(solutions.file.write, span))

    def record(solved: Solved) -> None:
        solutions.record(solved)
        first, last = solved.columns[0], solved.columns[-1]
        site.progress.say(f"solved columns {first} to {last} ({len(solutions.outcomes):,} of {columns.count:,})")

    with solutions.working():
        if solutions.outcomes:
            site.progress.say(f"resuming after {plural(len(solutions.outcomes), 'finished column')}")
        solve_columns(site, system, goal, [c for c in range(columns.count) if c not in solutions.outcomes], job, record)
        solutions.finish(columns.single, Vertices(graph.ids, graph.vertices, site.arena), columns.names)
    return [solutions.outcomes[column] for column in range(columns.count)]


def remember(site: Site, outcomes: list[Outcome]) -> None:
    """Leave convergence curves in the store for `info --plot`, unless it is read-only."""
    curves = [outcome.history for outcome in outcomes if outcome.history and np.isfinite(outcome.history).all()]
    if curves:
        with contextlib.suppress(SchurwalkError):
            site.store.commit("last-solve", {"residuals": curves[:8]})


def _job_hash(system: System, goal: Goal, problem: Problem) -> str:
    pieces = pieces_in([vars(system.graph), system.factor.order])
    sums = [piece.checksum or checksum(*(array.ravel() for array in piece.load().values())) for piece in pieces]
    values = None if problem.values is None else checksum(np.ascontiguousarray(problem.values).ravel())
    ids = system.graph.ids.get("first")
    return digest(
        [
            sorted(sums),
            ids,
            system.steps,
            repr(goal),
            problem.columns.fingerprint(),
            problem.columns.single,
            values,
        ]
    )
