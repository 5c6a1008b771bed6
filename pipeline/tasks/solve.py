"""The task `solve`: a batch of right-hand sides, from memory or disk to memory or disk."""

import contextlib
import mmap
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..columns.right_hand_sides import Columns, open_columns, zero_columns
from ..columns.streams import Gather, Sink
from ..columns.translation import needs_translation
from ..errors import InputError, SchurwalkError, plural
from ..ingest.boundary import NO_FIXED_VERTEX, fixed_values
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..operators.operators import Operators
from ..options import PathText, SolveOptions, TextOptions
from ..outputs.delivery import Delivery
from ..outputs.names import RASTERS, suffix_of
from ..rasters.cells import as_image
from ..rasters.files import check_raster_output
from ..session import Session
from ..solver.batch import outcomes_of, solve_columns
from ..solver.block import Job, Solved
from ..solver.checkpoints import CheckpointPlace, checkpoint_stage
from ..solver.factorized import Factorized
from ..solver.goal import Goal, Outcome
from ..solver.output import FORMATS, SolutionOutput
from ..solver.results import SolveResult, complex_outcome, result_of, warn_of_misses, warn_of_projection
from ..solver.solution import Bounds
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work
from .islands import stranded_sources

_LARGE_RESULT = 1 << 26


class SolveTask(Task, SolveOptions):
    suffixes = FORMATS
    inputs = "rhs", "fixed", "x0"

    rhs: PathText | None = None
    fixed: PathText | None = None
    x0: PathText | None = None

    def prepare(self, setting: Setting) -> Work:
        problem = Problem.of(setting, self.rhs, self.fixed, self.x0, self)
        problem.check_output(self.out, setting.vertices)

        def solve(session: Session, delivery: Delivery) -> Done:
            result = solve_problem(session.factorized, problem, self, delivery)
            return Done(plural(problem.columns.given, "right-hand side"), result)

        return Work(solve, problem.columns.count)


@dataclass(frozen=True)
class LastSolve:
    """The manifest of the stage `last-solve`: some columns' relative residuals, by iteration."""

    residuals: list[list[float]]


@dataclass(frozen=True)
class Problem:
    """Checked right-hand sides, and for each the values of the fixed vertices and perhaps a `guess`."""

    columns: Columns
    values: Array | None
    sourceless: bool
    guess: Columns | None

    @classmethod
    def of(cls, setting: Setting, rhs: Any, fixed: Any, x0: Any, text: TextOptions) -> "Problem":
        vertices = setting.vertices
        workspace = setting.workspace
        values = fixed_values(setting.fixed, vertices, fixed, TextOptions(encoding=text.encoding, decimal=text.decimal))
        if rhs is not None:
            columns = open_columns(rhs, vertices, workspace, text)
        elif setting.fixed_empty:
            raise InputError(f"fixed {NO_FIXED_VERTEX}. Without a right-hand side, there is nothing to solve.")
        elif values is None:
            raise InputError("the right-hand side is missing; only a graph with fixed vertices needs none")
        else:
            names = setting.fixed_names if fixed is None else None
            columns = zero_columns(values.shape[1], values.shape[1] == 1)
            columns = replace(columns, names=names, image=bool(vertices.ids.grid))
        sides = plural(columns.given, "right-hand side")
        if values is not None:
            if values.shape[1] not in (1, columns.given):
                raise InputError(f"there are {sides}, but {values.shape[1]} columns of fixed values")
            values = np.broadcast_to(values, (len(values), columns.given))
            values = values.astype(complex, order="C").view(np.float64) if columns.complex else values
        guess = None if x0 is None else open_columns(x0, vertices, workspace, text, "x0", columns.complex)
        if guess and (guess.count, guess.complex) != (columns.count, columns.complex):
            raise InputError(
                f"there are {sides}, but x0 has {plural(guess.given, 'complex column' if guess.complex else 'column')}"
            )
        return cls(columns, values, rhs is None, guess)

    def check_output(self, out: str, vertices: Vertices) -> None:
        check_raster_output(out, vertices.ids.grid, self.columns.count)
        if self.columns.complex and suffix_of(out) in RASTERS:
            raise InputError(f"{out} cannot hold complex solutions; write a .npy or .zarr array")

    def job(self, graph: Graph, span: range, sink: Sink) -> Job:
        values = None if self.values is None else self.values[:, span.start : span.stop]
        job = Job(
            self.columns.reader(span),
            sink,
            guess=self.guess.reader(span) if self.guess else None,
            is_translated=needs_translation(graph, values),
            fixed_values=values,
        )
        plain = graph.given is None or graph.given.plain
        if self.sourceless and plain and graph.grounds in ("none", "positive") and values is not None and len(values):
            every = np.vstack([values, np.zeros((int(graph.grounds == "positive"), len(span)))])
            job = job._replace(bounds=Bounds(every.min(axis=0), every.max(axis=0)))
        return job


def solve_problem(
    factorized: Factorized, problem: Problem, options: SolveOptions, delivery: Delivery | None
) -> SolveResult:
    """Solve every column. The solutions are staged as the `delivery`'s result, or else returned."""
    workspace = factorized.workspace
    x = None
    with workspace.progress.stage("solve"):
        goal = factorized.goal(options)
        if delivery is None:
            x, outcomes = _in_memory(workspace, factorized.operators, goal, problem)
        else:
            outcomes = _to_disk(workspace, factorized.operators, goal, problem, delivery)
    _remember(workspace, outcomes)
    if problem.columns.complex:
        x, outcomes = None if x is None else x.view(complex), list(map(complex_outcome, outcomes[::2], outcomes[1::2]))

    def islands(column: int) -> str:
        real_part = 2 * column if problem.columns.complex else column
        source = problem.columns.reader(range(real_part, real_part + 1))
        return stranded_sources(factorized.graph, factorized.vertices, source)

    warn_of_projection(outcomes, islands)
    warn_of_misses(outcomes, goal, factorized.graph.decades)
    result = result_of(outcomes, x, problem.columns.single)
    if problem.columns.image and delivery is None:
        return replace(result, x=as_image(factorized.vertices, result.x))
    return result


def _in_memory(workspace: Workspace, operators: Operators, goal: Goal, problem: Problem) -> tuple[Array, list[Outcome]]:
    x = np.empty((operators.graph.vertices, problem.columns.count))
    if x.nbytes > _LARGE_RESULT:
        # Blocks share each page of x, and would all wait for the system to provide it.
        pages = np.array_split(x.reshape(-1)[:: mmap.PAGESIZE // x.itemsize], workspace.runner.threads)
        workspace.runner.map("solve", [partial(share.fill, 0) for share in pages], here=True)

    def job(span: range) -> Job:
        return problem.job(operators.graph, span, Gather(x[:, span.start : span.stop]))

    return x, outcomes_of(solve_columns(workspace, operators, goal, range(x.shape[1]), job))


def _to_disk(
    workspace: Workspace, operators: Operators, goal: Goal, problem: Problem, delivery: Delivery
) -> list[Outcome]:
    graph = operators.graph
    columns = problem.columns
    job_hash = _job_hash(operators, goal, problem)
    solutions = SolutionOutput(workspace, delivery, job_hash, graph.vertices, columns)
    if (outcomes := solutions.earlier_outcomes()) is not None:
        workspace.progress.say(f"{delivery.main} is up to date")
        return outcomes

    def job(span: range) -> Job:
        place = CheckpointPlace(solutions.store.under(checkpoint_stage(span)), job_hash)
        return problem.job(graph, span, solutions.sink(span))._replace(checkpoints=place)

    def record(solved: Solved) -> None:
        solutions.record(solved)
        solutions.store.remove(checkpoint_stage(solved.columns))
        first, last = solved.columns[0], solved.columns[-1]
        workspace.progress.say(f"solved columns {first} to {last} ({len(solutions.outcomes):,} of {columns.count:,})")

    solutions.begin()
    if solutions.outcomes:
        workspace.progress.say(f"resuming after {plural(len(solutions.outcomes), 'finished column')}")
    left = [column for column in range(columns.count) if column not in solutions.outcomes]
    solve_columns(workspace, operators, goal, left, job, record)
    return solutions.stage(Vertices(graph.ids, graph.vertices, workspace.arena))


def _remember(workspace: Workspace, outcomes: list[Outcome]) -> None:
    """Leave convergence curves in the store for `info --plot`, unless it is read-only."""
    curves = [outcome.history for outcome in outcomes if outcome.history and np.isfinite(outcome.history).all()]
    if curves:
        with contextlib.suppress(SchurwalkError):
            workspace.store.commit("last-solve", LastSolve(curves[:8]))


def _job_hash(operators: Operators, goal: Goal, problem: Problem) -> str:
    values = None if problem.values is None else checksum(np.ascontiguousarray(problem.values).ravel())
    return digest(
        [
            operators.digest(),
            problem.columns.image,
            repr(goal),
            problem.columns.fingerprint(),
            problem.columns.single,
            values,
            problem.guess and problem.guess.fingerprint(),
        ]
    )
