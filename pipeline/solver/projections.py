"""Solves against random projections of the edges. They measure the chain, and estimate resistances."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..model.graph import Graph
from ..stages.split import project_edges
from ..stages.support.arrays import Array
from ..stages.support.bits import PROBE, stream
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .batch import Job, Solved, solve_columns
from .goal import Goal, Quality
from .iteration import Block
from .operators import Operators

_LANCZOS_STEPS = 150


def fill_projections(graph: Graph, seed: np.uint64, column: int, block: Array) -> None:
    """Columns of Bᵀ W^½ Q. Their covariance is L, so they weigh all eigenvectors of W L alike."""
    block[:] = 0
    for rows, first in graph.rows():
        project_edges(rows, first, graph.ground, seed, column, block)


def measure_quality(operators: Operators, seed: int) -> Quality:
    """Conjugate gradients is the Lanczos process on W L, so one tight solve gives its extreme eigenvalues."""
    block = Block(operators, 1, Goal(1e-14, None, _LANCZOS_STEPS), precise=True)
    fill_projections(operators.graph, stream(seed, PROBE), 0, block.b)
    block.solve()
    return block.spectra[0] or Quality(1.0, 1.0)


def sketch(workspace: Workspace, operators: Operators, goal: Goal, seed: np.uint64, projections: int) -> list[Solved]:
    """Solve for the projections. Each block's potentials are saved."""

    def job(span: range) -> Job:
        take: Callable[[Array], ArraySet] = partial(_save_block, workspace.store, f"block-{span.start}")
        return Job(partial(fill_projections, operators.graph, seed, span.start), take)

    return solve_columns(workspace, operators, goal, range(projections), job)


def _save_block(store: Store, name: str, x: Array) -> ArraySet:
    return store.save(name, store.arena.adopt({"sketch": x}))
