"""A graph with its finished factor, and the place where it is solved with."""

from functools import cached_property, partial

from ..model.factor import Factor
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import ChainOptions, SolveOptions
from ..store.workspace import Workspace
from .goal import Goal, Quality
from .operators import Operators
from .projections import measure_quality

DEFAULT_RTOL = 1e-8


class Factorized:
    """What tasks solve with. `Chain` is its public face."""

    def __init__(self, workspace: Workspace, graph: Graph, factor: Factor, options: ChainOptions) -> None:
        self.workspace, self.graph, self.factor, self.options = workspace, graph, factor, options
        self.operators = Operators(graph, factor, options.steps(len(factor.levels) - 1), workspace.arena)
        self.vertices = Vertices(graph.ids, graph.vertices, workspace.arena)

    def goal(self, options: SolveOptions) -> Goal:
        richardson = self.options.iteration == "richardson"
        rtol = options.rtol or (None if options.epsilon else DEFAULT_RTOL)
        epsilon = options.epsilon or (rtol if richardson else None)
        return Goal(rtol, epsilon, options.maxiter, richardson, self.quality if epsilon else None)

    @cached_property
    def quality(self) -> Quality:
        return self.workspace.runner.call("quality", partial(measure_quality, self.operators, self.options.seed))
