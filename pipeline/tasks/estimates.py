"""Every edge's effective resistance, estimated from solves against random projections."""

import numpy as np

from ..factorization.splitting import estimate_resistances
from ..options import SolveOptions
from ..solver.batch import outcomes_of
from ..solver.factorized import Factorized
from ..solver.projections import sketch
from ..stages.support.arrays import Array, MatrixRows
from ..stages.support.bits import PROJECT, stream
from ..store.workspace import Workspace

# The solves add far less error than the projections do.
_PROJECTION_ERROR = 1e-3


class Estimates:
    """The solutions for a number of random `projections`, from which any edge's resistance can be estimated.

    The constructor does the solves, or finds them in the workspace's store.
    """

    def __init__(self, workspace: Workspace, factorized: Factorized, projections: int) -> None:
        self.goal = factorized.goal(SolveOptions(epsilon=_PROJECTION_ERROR), entries=False)
        self._arena = workspace.arena
        seed = stream(factorized.options.seed, PROJECT, 1)
        stage = workspace.under(f"projections-{projections}")
        solved = sketch(stage, factorized.operators, self.goal, seed, projections)
        self.outcomes = outcomes_of(solved)
        self._blocks = [block.taken for block in solved]

    def resistances(self, rows: MatrixRows, first: int) -> Array:
        """The estimate for each entry of a partition, whose `rows` begin at `first`. All are NaN if a solve missed."""
        owner = np.arange(first, first + len(rows.start) - 1, dtype=np.uint32)
        found = estimate_resistances(self._arena, rows.start, rows.neighbour, owner, self._blocks)
        converged = all(outcome.converged for outcome in self.outcomes)
        # No edge has more resistance in the graph than on its own.
        limit = 1 / rows.weight if converged else np.nan
        return np.minimum(found, limit, out=found)
