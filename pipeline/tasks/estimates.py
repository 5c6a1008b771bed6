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
    def __init__(self, workspace: Workspace, factorized: Factorized, projections: int) -> None:
        self.goal, self._arena = (
            factorized.goal(SolveOptions(epsilon=_PROJECTION_ERROR), entries=False),
            workspace.arena,
        )
        seed, mine = stream(factorized.options.seed, PROJECT, 1), workspace.under(f"projections-{projections}")
        solved = sketch(mine, factorized.operators, self.goal, seed, projections)
        self.outcomes, self._blocks = outcomes_of(solved), [block.taken for block in solved]

    def resistances(self, rows: MatrixRows, first: int) -> Array:
        """For each entry of a partition. All are NaN if a solve missed."""
        owner = np.arange(first, first + len(rows.start) - 1, dtype=np.uint32)
        found = estimate_resistances(self._arena, rows.start, rows.neighbour, owner, self._blocks)
        # No edge has more resistance in the graph than on its own.
        return np.minimum(found, 1 / rows.weight if all(o.converged for o in self.outcomes) else np.nan, out=found)
