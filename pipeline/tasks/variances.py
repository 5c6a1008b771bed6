"""The task `variances`: the diagonal of A⁺, with each entry's standard error. `solver/moments.py` has the method."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from ..columns import sparse
from ..columns.right_hand_sides import sparse_columns
from ..columns.streams import Gather
from ..errors import plural
from ..options import Options, PathText, Projections, Seed, SolveOptions
from ..outputs.delivery import Delivery
from ..outputs.names import BY_VERTEX, TABLES, suffix_of
from ..rasters.cells import write_by_vertex
from ..rasters.files import check_raster_output
from ..session import Session
from ..solver.batch import outcomes_of, solve_columns
from ..solver.block import Job
from ..solver.factorized import Factorized
from ..solver.goal import Goal
from ..solver.moments import Estimate, VarianceSums
from ..solver.results import result_of, warn_of_misses
from ..solver.snapshots import Snapshots
from ..stages.support.arrays import Array
from ..store.manifests import digest
from ..store.store import Store
from .base import Done, Setting, Task, Work
from .problem import Problem

# The solves then add far less error than any number of samples leaves.
_SAMPLED = SolveOptions(rtol=1e-5)
# A sample, with its draws from the factor, takes as long as so many solves.
_SOLVES_A_SAMPLE = 3


class Variances(NamedTuple):
    """The `values` on the diagonal of A⁺, and the standard `errors` of those."""

    values: Array
    errors: Array


class VariancesOptions(Options):
    # With fewer than 8 samples, their scatter would not give a usable standard error.
    samples: Annotated[Projections, Field(ge=8)] = 256
    seed: Seed = 0


class VariancesTask(Task, VariancesOptions):
    suffixes = BY_VERTEX
    inputs = ()
    outputs = {"errors": BY_VERTEX}

    errors: PathText | None = None

    def check_graph(self, session: Session) -> None:
        session.graph.require_plain("variances")

    def prepare(self, setting: Setting) -> Work:
        for path, _ in self.results:
            check_raster_output(path, setting.vertices.ids.grid)
        return Work(self._write, columns=len(self.results), solves=_SOLVES_A_SAMPLE * self.samples)

    def _write(self, session: Session, delivery: Delivery) -> Done:
        factorized = session.factorized
        job = digest([factorized.operators.digest(), "variances", self.samples, self.seed])
        steps = delivery.work.with_steps(factorized.workspace.local(), job)
        table, outcomes = estimate_variances(factorized, self, steps.store)
        values, errors = table.T
        if suffix_of(self.out) in TABLES:
            write_by_vertex(delivery.staged(self.out), factorized.vertices, ["variance", "error"], table)
        else:
            write_by_vertex(delivery.staged(self.out), factorized.vertices, ["variance"], values)
        if self.errors:
            write_by_vertex(delivery.staged(self.errors), factorized.vertices, ["error"], errors)
        return Done(self._description(table), result_of(outcomes, None))

    def _description(self, table: Array) -> str:
        """The line for the summary. Its median error is taken over at most about 100,000 evenly spaced vertices."""
        if len(table) <= self.samples:
            return f"exact, from {plural(len(table), 'solve')}"
        values, errors = table[:: 1 + len(table) // 100_000].T
        shares = errors[values > 0] / values[values > 0]
        median = np.median(shares) if len(shares) else 0.0
        return f"from {plural(self.samples, 'sample')}, with a median standard error of {median:.1%}"


def estimate_variances(factorized: Factorized, options: VariancesOptions, store: Store) -> Estimate:
    """Estimate the diagonal of A⁺ and its standard errors, on this process's threads, with snapshots in the `store`.

    A graph with no more vertices than samples gets exact values instead.
    """
    graph = factorized.graph
    workspace = factorized.workspace
    graph.require_plain("variances")
    with workspace.progress.stage("variances"):
        if graph.vertices <= options.samples:
            goal = factorized.goal(SolveOptions())
            found = _exactly(factorized, goal)
        else:
            goal = replace(factorized.goal(_SAMPLED), strict=False)
            operators = factorized.operators.on_threads(workspace.runner.threads)
            sums = VarianceSums(operators, goal, options.samples, options.seed, workspace.progress)
            found = sums.run(Snapshots(operators, store.under("sums"), ""))
    warn_of_misses(found.outcomes, goal, graph.decades)
    if graph.fixed:
        found.table[graph.fixed["row"]] = 0
    factorized.vertices.copy_to_joined_rows(found.table)
    return found


def _exactly(factorized: Factorized, goal: Goal) -> Estimate:
    """The diagonal of A⁺ from one solve for each vertex, with the solver's estimate of each entry's error."""
    graph = factorized.graph
    every = np.arange(graph.vertices)
    identity = sparse.from_entries(every, every, np.ones(graph.vertices), (graph.vertices, graph.vertices))
    problem = Problem(sparse_columns(identity), values=None)
    table = factorized.workspace.arena.allocate((graph.vertices, 2), np.float64)

    def job(span: range) -> Job:
        def keep_diagonal(x: Array) -> None:
            table[span.start : span.stop, 0] = np.abs(x.diagonal())

        own_rows = Gather(np.empty((len(span), len(span))), keep_diagonal, rows=every[span.start : span.stop])
        return problem.job(graph, span, own_rows)

    solved = solve_columns(factorized.workspace.local(), factorized.operators, goal, range(graph.vertices), job)
    outcomes = outcomes_of(solved)
    table[:, 1] = [outcome.max_error * outcome.peak for outcome in outcomes]
    return Estimate(table, outcomes)
