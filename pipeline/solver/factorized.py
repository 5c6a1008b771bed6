"""A graph with its finished factor, and the place where it is solved with."""

from functools import cached_property, partial

import numpy as np

from ..model.factor import Factor
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import ChainOptions, SolveOptions
from ..passes.operators import Operators, Part
from ..passes.preconditioner import WholePreconditioner
from ..passes.system import SPARE, System
from ..passes.transfer import Gather, Source
from ..passes.units import Units
from ..passes.vectors import reading
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .batch import prepared, solve_columns
from .block import Job
from .goal import Goal, Outcome, Quality
from .projections import measure_quality
from .translation import Translation

DEFAULT_RTOL = 1e-8
# The estimated largest error may be this many times the tolerance. Ordinary graphs then pay an iteration or none.
ERROR_FACTOR = 100
# Below this, the estimate would measure rounding and not the iteration.
_LEAST_ERROR = 1e-10


class Factorized:
    """What tasks solve with. `Chain` is its public face. See `Goal` for `trusted`."""

    def __init__(
        self, workspace: Workspace, graph: Graph, factor: Factor, options: ChainOptions, trusted: bool = True
    ) -> None:
        self.workspace, self.graph, self.factor, self.options, self.trusted = workspace, graph, factor, options, trusted
        self.operators = Operators(graph, factor, options.steps(len(factor.levels) - 1), workspace.arena)
        self.vertices = Vertices(graph.ids, graph.vertices, workspace.arena)

    def goal(self, options: SolveOptions, entries: bool = True) -> Goal:
        """Without `entries`, only the differences of x matter, and only in the L-norm."""
        richardson, factor = self.options.iteration == "richardson", self.factor
        rtol = options.rtol or (None if options.epsilon else DEFAULT_RTOL)
        epsilon = options.epsilon or (rtol if richardson else None)
        # W may be far too small if it is a diagonal, if it was repaired, or if it has few independent walks.
        doubtful = factor.smallest is None and (
            not factor.exact or factor.repaired > 0 or self.options.walks != "coupled"
        )
        return Goal(
            rtol=rtol,
            epsilon=epsilon,
            maxiter=options.maxiter,
            richardson=richardson,
            quality=self.quality if epsilon or doubtful else None,
            max_error=max(ERROR_FACTOR * min(rtol or 1, epsilon or 1), _LEAST_ERROR) if entries else None,
            strict=options.rtol is not None,
            centred=entries,
            trusted=self.trusted,
        )

    @cached_property
    def quality(self) -> Quality:
        return self.workspace.runner.call("quality", partial(measure_quality, self.operators, self.options.seed))

    def solve_in_place(self, column: Array, goal: Goal) -> Outcome:
        """One column of the graph's own system, on this process's threads."""
        job = Job(Source(lambda rows, block: np.copyto(block, column[rows])), partial(Gather, column))
        return solve_columns(self.workspace.local(), self.operators, goal, [0], lambda *_: job)[0].outcomes[0]

    def precondition(self, columns: Array) -> Array:
        """W times some columns, in float64, between projections onto the range of L."""
        result = np.empty(columns.shape)
        operators, layout = prepared(self.operators, min(columns.shape[1], 8), 1, precise=True)
        for span in slices(columns.shape[1], layout.width):
            system = System(operators, layout, layout.width, span.stop - span.start)
            with np.errstate(all="ignore"):
                _precondition(system, columns[:, span], result[:, span])
        return result


def _precondition(system: System, columns: Array, result: Array) -> None:
    source = Source(lambda rows, block: np.copyto(block, columns[rows]))
    translation = Translation(system.operators.graph, system.operators.arena, source, system.columns, None)
    system.load(translation.source)
    preconditioner = WholePreconditioner(system.operators, system.width, partial(system.vector, SPARE), False)
    system.each(lambda part: preconditioner.down(part, system.x.own(part)), reading(system.x, sets=Part.sampled_sets))
    preconditioner.across()
    system.each(lambda part: system.x.write(part, 0, preconditioner.up(part)), reading(sets=Part.sampled_sets))
    system.centre(system.x, np.ones(system.width, bool), Units(system).masses)
    system.unload(translation.sink(partial(Gather, result)))
