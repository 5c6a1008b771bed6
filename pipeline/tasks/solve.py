"""The task `solve`: its keys, and their checks. `solving.py` does the work."""

from functools import partial

import numpy as np

from ..errors import plural
from ..options import PathText, SolveOptions
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, BY_VERTEX, DELIMITERS, TABLES, suffix_of
from ..rasters.terminals import sensors_of
from ..runtime import costs
from ..session import Session
from .base import Done, Setting, Task, Work
from .problem import Problem
from .reciprocity import fewer_solves
from .solving import Wanted, finished_share, solve_problem

# A number in text takes about so many times its 8 bytes.
_TEXT_OVER_BINARY = 2.6


class SolveTask(Task, SolveOptions):
    suffixes = BY_VERTEX
    inputs = "rhs", "pairs", "fixed", "x0", "at"
    outputs = {"currents": BY_VERTEX, "flux": BY_VERTEX, "boundary_currents": (*ARRAYS, *TABLES)}

    rhs: PathText | None = None
    pairs: PathText | None = None
    fixed: PathText | None = None
    x0: PathText | None = None
    at: PathText | None = None
    currents: PathText | None = None
    flux: PathText | None = None
    boundary_currents: PathText | None = None

    def check_graph(self, session: Session) -> None:
        Wanted(None, self.currents, self.flux, self.boundary_currents).check_graph(session.graph)

    def prepare(self, setting: Setting) -> Work:
        problem = Problem.of(setting, self, rhs=self.rhs, pairs=self.pairs, fixed=self.fixed, x0=self.x0)
        sensors = None if self.at is None else sensors_of(self.at, setting.vertices, self)
        wanted = Wanted(sensors, self.currents, self.flux, self.boundary_currents)
        wanted.check(self.out, problem, setting.vertices)

        def solve(session: Session, delivery: Delivery) -> Done:
            result, solves = solve_problem(session.factorized, problem, self, wanted, delivery)
            description = plural(problem.columns.given, "right-hand side")
            if sensors is not None:
                description += f" at {plural(len(sensors.rows), 'vertex', 'vertices')}"
                description += f", from {plural(solves, 'solve')}" if solves else ""
            return Done(description, result)

        count = problem.columns.count
        finished = partial(finished_share, self.out, problem, self, wanted)
        if sensors is None or wanted.needs_whole_solutions:
            return self._whole_work(Work(solve, columns=count, solves=count, finished=finished), setting)
        distinct = len(np.unique(sensors.rows))
        is_reciprocal = problem.columns.sparse and not self.boundary_currents and fewer_solves(problem, distinct)
        return Work(solve, solves=distinct if is_reciprocal else count, finished=finished)

    def _whole_work(self, work: Work, setting: Setting) -> Work:
        """Add to `work` the time and the disk space of the files that are derived from the whole solutions."""
        vertices = setting.vertices.count
        grid = setting.vertices.ids.grid
        # For one solution: how many values go into each file, and how many passes over the edges compute them.
        values: dict[str, int] = {}
        passes = 0
        if self.at is None and suffix_of(self.out) not in ARRAYS:
            values[self.out] = vertices
        if self.currents:
            values[self.currents] = vertices
            passes += 1
        if self.flux and grid and suffix_of(self.flux) not in TABLES:
            values[self.flux] = grid.cells * len(grid.shape)
            passes += len(grid.shape)
        elif self.flux:
            values[self.flux] = setting.edges
            passes += 1
        as_text = work.columns * sum(
            count for path, count in values.items() if suffix_of(path) in (*DELIMITERS, ".asc")
        )
        on_disk = work.columns * sum(values.values()) + (_TEXT_OVER_BINARY - 1) * as_text
        # The currents and the flux are computed in full before they are written, in scratch if they do not fit.
        largest = work.columns * max((count for path, count in values.items() if path != self.out), default=0)
        if 8 * largest > setting.workspace.arena.limit / 2:
            on_disk += largest
        return work._replace(
            columns=work.columns + on_disk / max(vertices, 1),
            other_seconds=costs.flux(setting.edges, passes * work.columns) + costs.table(as_text),
        )
