"""The task `solve`: its keys, and their checks. `solving.py` does the work."""

import math
from functools import partial

import numpy as np

from ..errors import plural
from ..options import PathText, SolveOptions
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, TABLES, suffix_of
from ..rasters.terminals import sensors_of
from ..runtime import costs
from ..session import Session
from ..solver.output import FORMATS
from .base import Done, Setting, Task, Work
from .problem import Problem
from .reciprocity import fewer_solves
from .solving import Wanted, finished_share, solve_problem


class SolveTask(Task, SolveOptions):
    suffixes = FORMATS
    inputs = "rhs", "pairs", "fixed", "x0", "at"
    outputs = {"currents": FORMATS, "flux": FORMATS, "boundary_currents": (*ARRAYS, *TABLES)}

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
            return self._whole_work(Work(solve, count, solves=count, finished=finished), setting)
        distinct = len(np.unique(sensors.rows))
        is_reciprocal = problem.columns.sparse and not self.boundary_currents and fewer_solves(problem, distinct)
        return Work(solve, solves=distinct if is_reciprocal else count, finished=finished)

    def _whole_work(self, work: Work, setting: Setting) -> Work:
        """With the time and the disk of the results that are made from the whole solutions."""
        vertices = setting.vertices.count
        grid = setting.vertices.ids.grid
        in_cells = grid and self.flux and suffix_of(self.flux) not in TABLES
        # For each solution, so many values go into each file.
        values = {
            self.out: 0 if self.at else vertices,
            self.currents: vertices,
            self.flux: grid.cells * len(grid.shape) if grid and in_cells else setting.edges,
        }
        values.pop(None, None)
        in_tables = sum(count for path, count in values.items() if path and suffix_of(path) in TABLES)
        passes = bool(self.currents) + (len(grid.shape) if grid and in_cells else bool(self.flux))
        derived = sum(count for path, count in values.items() if path != self.out)
        return work._replace(
            # A derived result waits in scratch while its file is written.
            columns=work.columns + math.ceil(2 * work.columns * derived / max(vertices, 1)),
            other_seconds=costs.flux(setting.edges, passes * work.columns) + costs.table(in_tables * work.columns),
        )
