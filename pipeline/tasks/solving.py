"""Solving a `Problem`, into memory or into files, with whatever else is wanted of its solutions."""

import contextlib
import mmap
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..circuits.fixed_currents import fixed_currents
from ..columns.right_hand_sides import Columns, columns_in_file, open_columns
from ..columns.streams import Gather
from ..doubts import keeping
from ..errors import InputError, SchurwalkError, plural
from ..formats.fingerprints import fingerprint_in_pieces
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..model.whole_rows import knows_fixed_rows, too_old_for
from ..operators.holding import hold
from ..options import SolveOptions, TextOptions
from ..outputs.delivery import Delivery
from ..outputs.names import RASTERS, TABLES, suffix_of
from ..outputs.writers import write_table
from ..rasters.cells import as_image
from ..rasters.files import check_raster_output
from ..rasters.terminals import Sensors
from ..runtime.slicing import row_slices
from ..session import Session
from ..solver.batch import outcomes_of, solve_columns
from ..solver.block import Job, Solved
from ..solver.checkpoints import CheckpointPlace, checkpoint_stage
from ..solver.factorized import Factorized
from ..solver.goal import Goal, Outcome
from ..solver.output import SolutionOutput, write_columns, write_like_sides
from ..solver.reports import earlier_outcomes, write_outcomes
from ..solver.results import SolveResult, complex_outcome, result_of, warn_of_misses, warn_of_projection
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from ..store.store import Store
from ..store.workspace import Workspace
from . import flows
from .base import share_in_work_folder
from .islands import stranded_sources
from .problem import Problem
from .sensors import Answer, solve_at

# Both are counts of float64 values: those in 64 MB of solutions, and those in one line of the processor's cache.
_LARGE_RESULT = 1 << 23
_VALUES_A_LINE = 8


@dataclass(frozen=True)
class LastSolve:
    """The manifest of the stage `last-solve`: some columns' relative residuals, by iteration."""

    residuals: list[list[float]]


class Wanted(NamedTuple):
    """The rows of the solutions that are wanted, if not all are, and the paths of further results."""

    at: Sensors | None = None
    currents: str | None = None
    flux: str | None = None
    boundary_currents: str | None = None

    @property
    def needs_whole_solutions(self) -> bool:
        return self.at is None or bool(self.currents or self.flux)

    def check_graph(self, graph: Graph) -> None:
        """Refuse a graph for which the wanted currents or flux cannot be computed."""
        if self.flux:
            flows.check_graph_for_flux(graph)
        if self.currents:
            graph.require_plain("currents")
        if (self.currents or self.boundary_currents) and not knows_fixed_rows(graph):
            raise too_old_for("currents")

    def check(self, out: str, problem: Problem, vertices: Vertices) -> None:
        """Refuse results that this problem does not have, or that the format of their file cannot hold."""
        columns = problem.columns
        if self.at is None:
            check_raster_output(out, vertices.ids.grid, columns.count)
        elif suffix_of(out) in RASTERS:
            raise InputError(f"{out}: the values at some vertices are no raster; write an array or a table")
        if columns.complex and suffix_of(out) in RASTERS:
            raise InputError(f"{out} cannot hold complex solutions; write a .npy or .zarr array")
        if columns.complex and (self.currents or self.flux):
            raise InputError("currents and flux are for real right-hand sides, but these are complex")
        if self.currents:
            check_raster_output(self.currents, vertices.ids.grid, columns.count)
        if self.flux:
            flows.check_flux_output(self.flux, vertices, columns.count)
        if self.boundary_currents and problem.values is None:
            raise InputError("boundary_currents are those of the fixed vertices, but this graph has none")


class Solutions(NamedTuple):
    """The result, and how many `solves` it took."""

    result: SolveResult
    solves: int


def solve_problem(
    factorized: Factorized, problem: Problem, options: SolveOptions, wanted: Wanted, delivery: Delivery | None
) -> Solutions:
    """Solve every column. The solutions are staged as the `delivery`'s main result, or else returned."""
    workspace = factorized.workspace
    columns = problem.columns
    with workspace.progress.stage("solve"):
        goal = factorized.goal(options)
        if delivery is not None:
            answer = _Files(factorized, goal, problem, wanted, delivery).write()
        elif wanted.at is not None:
            unsaved = replace(workspace, store=Store(workspace.arena))
            answer = solve_at(unsaved, factorized, goal, problem, wanted.at.rows, needs_currents=False)
            answer = answer._replace(x=np.array(answer.x))
        else:
            answer = _in_memory(factorized, goal, problem)
    _remember(workspace, answer.outcomes)
    outcomes = answer.outcomes
    if columns.complex:
        outcomes = list(map(complex_outcome, outcomes[::2], outcomes[1::2]))

    def islands(column: int) -> str:
        parts = (2 * column, 2 * column + 1) if columns.complex else (column,)
        for part in parts:
            source = columns.reader(range(part, part + 1))
            if sentence := stranded_sources(factorized.graph, factorized.vertices, source):
                return sentence
        return ""

    warn_of_projection(outcomes, islands)
    warn_of_misses(outcomes, goal, factorized.graph.decades)
    x = None if answer.x is None else columns.shaped(answer.x)
    if x is not None and columns.image and wanted.at is None:
        x = as_image(factorized.vertices, x)
    currents = None if answer.boundary_currents is None else columns.shaped(answer.boundary_currents)
    result = replace(result_of(outcomes, None, columns.single), x=x, boundary_currents=currents)
    return Solutions(result, answer.solves)


def finished_share(out: str, problem: Problem, options: SolveOptions, wanted: Wanted, session: Session) -> float:
    """The fraction of a solve into the file `out` that earlier runs have done."""
    if (factorized := session.stored_chain()) is None:
        return 0.0
    count = problem.columns.count
    job = _job_hash(factorized, factorized.goal(options), problem, wanted)
    if earlier_outcomes(out, job, count, factorized.workspace.runner) is not None:
        return 1.0
    solves = count if wanted.at is None or wanted.needs_whole_solutions else min(count, len(wanted.at.rows))
    return share_in_work_folder(out, [job, _steps_hash(job, wanted)], solves, session)


def _job_hash(factorized: Factorized, goal: Goal, problem: Problem, wanted: Wanted) -> str:
    """A hash of all that the main result depends on."""
    job = problem.digest(factorized.operators, goal)
    if wanted.at is None:
        return job
    return digest([job, *(checksum(np.array(array)) for array in wanted.at if array is not None)])


def _steps_hash(job: str, wanted: Wanted) -> str:
    """The hash under which solves at sensors are saved. What they keep depends on whether currents are wanted."""
    return digest([job, bool(wanted.boundary_currents)])


def _in_memory(factorized: Factorized, goal: Goal, problem: Problem) -> Answer:
    """Solve every column into a new array, and compute the currents of any fixed vertices."""
    workspace = factorized.workspace
    graph = factorized.graph
    count = problem.columns.count
    x = _room_for_solutions(workspace, graph.vertices, count)

    def job(span: range) -> Job:
        return problem.job(graph, span, Gather(x[:, span.start : span.stop]))

    outcomes = outcomes_of(solve_columns(workspace, factorized.operators, goal, range(count), job))
    currents = None
    if problem.values is not None and knows_fixed_rows(graph):
        currents = fixed_currents(graph, problem.values, x.__getitem__, workspace.arena)
    return Answer(x, outcomes, currents, count)


def _room_for_solutions(workspace: Workspace, rows: int, columns: int) -> Array:
    """Allocate the array of solutions, outside the arena because the user keeps it.

    A large one is aligned, and its pages are touched in advance, so that blocks can write it side by side.
    """
    size = rows * columns
    if size <= _LARGE_RESULT:
        return np.empty((rows, columns))
    # If rows begin with a cache line, a block writes whole lines, and shares none with its neighbours.
    room = np.empty(size + _VALUES_A_LINE)
    first = -(room.ctypes.data // room.itemsize) % _VALUES_A_LINE
    # Blocks do share each page, and would all wait for the system to provide it.
    pages = np.array_split(room[:: mmap.PAGESIZE // room.itemsize], workspace.runner.threads)
    workspace.runner.map("solve", [partial(share.fill, 0) for share in pages], here=True)
    return room[first : first + size].reshape(rows, columns)


class _Files:
    """Solves a problem into files: the main result and any further ones, all staged in a `delivery`."""

    def __init__(
        self, factorized: Factorized, goal: Goal, problem: Problem, wanted: Wanted, delivery: Delivery
    ) -> None:
        self._factorized = factorized
        self._workspace = factorized.workspace
        self._graph = factorized.graph
        self._goal = goal
        self._problem = problem
        self._sides = problem.columns
        self._wanted = wanted
        self._delivery = delivery
        self._job = _job_hash(factorized, goal, problem, wanted)

    def write(self) -> Answer:
        """Stage every result that is wanted, and solve only if the main result is not up to date."""
        answer = self._from_earlier_result()
        if answer is None:
            answer = self._whole() if self._wanted.needs_whole_solutions else self._at_sensors()
        if self._wanted.boundary_currents:
            assert self._graph.fixed is not None and answer.boundary_currents is not None
            fixed = Sensors(np.sort(self._graph.fixed.read("row")))
            self._write_rows(self._wanted.boundary_currents, fixed, "current", answer.boundary_currents)
        return answer

    def _from_earlier_result(self) -> Answer | None:
        """Keep the main result if an earlier run of the same job wrote it, and derive the other results from it.

        Returns None if the columns must be solved.
        """
        wanted = self._wanted
        out = self._delivery.work.out
        has_other_results = bool(wanted.currents or wanted.flux or wanted.boundary_currents)
        if wanted.at is not None and has_other_results:
            return None
        outcomes = earlier_outcomes(out, self._job, self._sides.count, self._workspace.runner)
        if outcomes is None:
            return None
        currents = None
        if wanted.at is None and (has_other_results or self._problem.values is not None):
            if (x := self._read_back(out)) is None:
                return None
            currents = self._derive_from(x)
        self._workspace.progress.say(f"{self._delivery.main} is up to date")
        self._workspace.progress.skip_columns(self._sides.count)
        return Answer(None, outcomes, currents, solves=0)

    def _read_back(self, out: str) -> Columns | None:
        """Open the solutions in `out` as columns. None if they cannot be read, as when some values overflowed."""
        vertices = self._factorized.vertices
        with contextlib.suppress(InputError), keeping([]):
            x = open_columns(out, vertices, self._workspace, TextOptions(), "the solution", are_potentials=True)
            if x.count == self._sides.count:
                return x
        return None

    def _whole(self) -> Answer:
        """Solve for the whole solutions in the work folder, and stage all results but the boundary currents."""
        output = SolutionOutput(self._workspace, self._delivery, self._job, self._graph.vertices, self._sides)
        self._solve_into(output)
        outcomes = output.finish()
        x = columns_in_file(str(output.file.path))
        if self._wanted.at is None:
            output.stage(self._factorized.vertices)
        else:
            at_sensors = flows.values_at(self._graph, x, self._wanted.at.rows, self._workspace.arena)
            self._stage_sensors(at_sensors, outcomes)
        return Answer(None, outcomes, self._derive_from(x), self._sides.count)

    def _solve_into(self, output: SolutionOutput) -> None:
        """Solve the columns that the `output` lacks. Each block has checkpoints, until it is recorded as finished."""
        progress = self._workspace.progress
        count = self._sides.count

        def job(span: range) -> Job:
            place = CheckpointPlace(output.store.under(checkpoint_stage(span)), self._job)
            return self._problem.job(self._graph, span, output.sink(span))._replace(checkpoints=place)

        def record(solved: Solved) -> None:
            output.record(solved)
            output.store.remove(checkpoint_stage(solved.columns))
            first, last = solved.columns[0], solved.columns[-1]
            progress.say(f"solved columns {first} to {last} ({len(output.outcomes):,} of {count:,})")

        output.begin()
        if output.outcomes:
            progress.say(f"resuming after {plural(len(output.outcomes), 'finished column')}")
            progress.skip_columns(len(output.outcomes))
        left = [column for column in range(count) if column not in output.outcomes]
        solve_columns(self._workspace, self._factorized.operators, self._goal, left, job, record)

    def _at_sensors(self) -> Answer:
        """Solve for the values at the sensors without keeping whole solutions, and stage them."""
        assert self._wanted.at is not None
        needs_currents = bool(self._wanted.boundary_currents)
        steps = self._delivery.work.with_steps(self._workspace, _steps_hash(self._job, self._wanted))
        answer = solve_at(steps, self._factorized, self._goal, self._problem, self._wanted.at.rows, needs_currents)
        assert answer.x is not None
        self._stage_sensors(answer.x, answer.outcomes)
        return answer._replace(x=None)

    def _stage_sensors(self, x: Array, outcomes: list[Outcome]) -> None:
        """Stage the values at the sensors as the main result, with the report of their outcomes."""
        assert self._wanted.at is not None
        staged = self._write_rows(self._delivery.main, self._wanted.at, "x", x)
        write_outcomes(staged, self._job, fingerprint_in_pieces(staged, self._workspace.local().runner), outcomes)

    def _derive_from(self, x: Columns) -> Array | None:
        """Stage the currents and the flux, if they are wanted. Returns the currents of any fixed vertices."""
        graph = self._graph
        arena = self._workspace.arena
        wanted = self._wanted
        if (wanted.currents or wanted.flux) and not arena.roomy():
            # These passes never read the chain, so its memory serves better for the solutions.
            hold(self._factorized.operators, 0)
        if wanted.currents:
            self._workspace.progress.status("writing the currents")
            currents = flows.vertex_currents(graph, x, arena)
            staged = self._delivery.staged(wanted.currents)
            sides = replace(self._sides, image=graph.ids.grid is not None)
            write_like_sides(staged, self._factorized.vertices, sides, "current", currents)
            del currents
        if wanted.flux:
            self._workspace.progress.status("writing the flux")
            flows.write_flux(self._delivery.staged(wanted.flux), graph, x, self._sides, arena)
        if self._problem.values is None or not knows_fixed_rows(graph):
            return None
        return flows.boundary_currents(graph, x, self._problem.values, arena)

    def _write_rows(self, result: str, listed: Sensors, stem: str, values: Array) -> str:
        """Stage the values of some vertices, as an array or as a table with their ids. Returns the staged path."""
        staged = self._delivery.staged(result)
        if suffix_of(staged) not in TABLES:
            write_columns(staged, self._sides, values)
            return staged
        key = "vertex" if listed.numbers is None else "id"
        spans = row_slices(len(values), self._sides.count)
        batches = ([listed.labels(self._factorized.vertices, span), *values[span].T] for span in spans)
        write_table(staged, [key, *self._sides.titles(stem, (key,))], batches)
        return staged


def _remember(workspace: Workspace, outcomes: list[Outcome]) -> None:
    """Leave convergence curves in the store for `info --plot`, unless it is read-only."""
    curves = [outcome.history for outcome in outcomes if outcome.history and np.isfinite(outcome.history).all()]
    if curves:
        with contextlib.suppress(SchurwalkError):
            workspace.store.commit("last-solve", LastSolve(curves[:8]))
