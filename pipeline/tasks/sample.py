"""The task `sample`: Gaussian vectors with the mean 0 and the covariance A⁺. Each is one solve for random currents."""

from functools import partial

import numpy as np

from ..columns.right_hand_sides import Columns
from ..columns.streams import Source, clear_rows
from ..errors import plural
from ..model.graph import Graph
from ..options import Fraction, Options, Projections, Seed, SolveOptions
from ..outputs.delivery import Delivery
from ..outputs.names import BY_VERTEX
from ..rasters.files import check_raster_output
from ..session import Session
from ..stages.gaussian import add_edge_noise
from ..stages.support.arrays import Array, MatrixRows
from ..stages.support.bits import SAMPLE, stream
from .base import Done, Setting, Task, Work
from .problem import Problem
from .solving import Wanted, finished_share, solve_problem


class SampleOptions(Options):
    k: Projections
    seed: Seed = 0
    rtol: Fraction | None = None

    @property
    def solving(self) -> SolveOptions:
        return SolveOptions(rtol=self.rtol)


class SampleTask(Task, SampleOptions):
    suffixes = BY_VERTEX
    inputs = ()

    def check_graph(self, session: Session) -> None:
        session.graph.require_plain("samples")

    def prepare(self, setting: Setting) -> Work:
        check_raster_output(self.out, setting.vertices.ids.grid, self.k)
        return Work(self._write, columns=self.k, solves=self.k, finished=self._finished_share)

    def _finished_share(self, session: Session) -> float:
        return finished_share(self.out, noise_problem(session.graph, self), self.solving, Wanted(), session)

    def _write(self, session: Session, delivery: Delivery) -> Done:
        problem = noise_problem(session.graph, self)
        result, _ = solve_problem(session.factorized, problem, self.solving, Wanted(), delivery)
        return Done(f"{plural(self.k, 'Gaussian vector')}, with the seed {self.seed}", result)


def noise_problem(graph: Graph, options: SampleOptions) -> Problem:
    """Right-hand sides with the covariance A, whose solutions are the samples. Fixed vertices stay at 0."""
    graph.require_plain("samples")
    seed = stream(options.seed, SAMPLE)
    columns = Columns(
        count=options.k,
        single=False,
        reader=lambda span: Source.portable(partial(_fill_noise, graph, seed, span.start)),
        fingerprint=lambda: f"{options.k} samples with the seed {options.seed}",
        image=graph.ids.grid is not None,
    )
    return Problem(columns, values=None)


def _fill_noise(graph: Graph, seed: np.uint64, first_column: int, rows: slice, block: Array) -> None:
    """Write some `rows` of the random right-hand sides into a block whose first column is `first_column`."""
    block[:] = 0
    for index, span in graph.parts_in(rows):
        ground = graph.per_vertex.read("ground", span.start, span.stop)
        own = block[span.start - rows.start : span.stop - rows.start]
        edges = MatrixRows(**graph.parts[index].load())
        add_edge_noise(edges, span.start, ground, seed, first_column, np.empty(block.shape[1]), own)
    if graph.fixed:
        clear_rows(block, graph.fixed["row"], rows)
