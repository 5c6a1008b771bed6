"""A graph with its finished factor, and the workspace in which its solves run."""

from functools import cached_property, partial

import numpy as np

from ..columns.loading import LoadedSides
from ..columns.streams import Gather, Source
from ..columns.translation import Translation
from ..columns.units import users_masses
from ..model.factor import Factor
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..operators.components import Components
from ..operators.layout import BlockLayout
from ..operators.matrix import Matrix
from ..operators.operators import Operators
from ..operators.precision import FLOAT64
from ..operators.preconditioner import Preconditioner
from ..options import ChainOptions, SolveOptions
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .batch import solve_columns
from .block import Job
from .goal import DEFAULT_RTOL, Goal, Outcome, Quality
from .planning import prepared
from .projections import measure_quality

# The estimated largest error may be this many times the tolerance. That costs ordinary graphs at most one iteration.
ERROR_FACTOR = 100
# Below this, the estimate would measure rounding and not the iteration.
_LEAST_ERROR = 1e-10


class Factorized:
    """A graph with its factor, ready for solves. Tasks use it directly, and Python users through `Chain`.

    `trusted` is passed on to each `Goal`, which explains it.
    """

    def __init__(
        self, workspace: Workspace, graph: Graph, factor: Factor, options: ChainOptions, trusted: bool = True
    ) -> None:
        self.workspace = workspace
        self.graph = graph
        self.factor = factor
        self.options = options
        self.trusted = trusted
        self.operators = Operators(graph, factor, options.steps(len(factor.levels) - 1), workspace.arena)
        self.vertices = Vertices(graph.ids, graph.vertices, workspace.arena)

    def goal(self, options: SolveOptions, entries: bool = True) -> Goal:
        """Turn the users' solve `options` into a `Goal` for this chain.

        If `entries` is false, the caller needs only differences of x, and only in the L-norm. The goal then has no
        `max_error`, and x is not centred.
        """
        richardson = self.options.iteration == "richardson"
        factor = self.factor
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
        """Estimates of the extreme eigenvalues of W L. The first use measures them, which takes one solve."""
        return self.workspace.runner.call("quality", partial(measure_quality, self.operators, self.options.seed))

    def solve_in_place(self, column: Array, goal: Goal) -> Outcome:
        """Overwrite one right-hand side of the graph's own system with its solution, using this process's threads."""
        job = Job(Source.of(column), Gather(column))
        return solve_columns(self.workspace.local(), self.operators, goal, [0], lambda _: job)[0].outcomes[0]

    def precondition(self, columns: Array) -> Array:
        """Apply W to some `columns` in float64. They are projected onto the range of L before and after that."""
        result = np.empty(columns.shape)
        operators, layout = prepared(self.operators, min(columns.shape[1], 8), 1, FLOAT64)
        for span in slices(columns.shape[1], layout.width):
            with np.errstate(all="ignore"):
                _precondition(operators, layout, columns[:, span], result[:, span])
        return result


def _precondition(operators: Operators, layout: BlockLayout, columns: Array, result: Array) -> None:
    """Apply the preconditioner to one block of `columns`, in the users' own system, and fill in the `result`."""
    count = columns.shape[1]
    translation = Translation(operators.graph, operators.arena, Source.of(columns), Gather(result), count, None)
    b = LoadedSides(operators, translation.source, count, layout.width, layout.resident.sides)
    x = Matrix(operators).potentials(layout.width, layout.resident.solution)
    preconditioner = Preconditioner.plain(operators, layout.width, layout.resident.iteration)
    preconditioner.forward(lambda partition, currents: np.copyto(currents, b.centred_rows(partition)), b)
    preconditioner.backward(lambda partition, potentials: x.write(partition.index, potentials))
    Components(operators).centre(x, np.ones(layout.width, bool), users_masses(operators))
    b.unload(x, translation)
