"""Solves against random projections of the edges. They measure the chain, and estimate resistances."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .batch import Job, Solved, solve_columns
from .graph import Graph
from .level import PROBE
from .pieces import Piece, Shelf
from .site import Site
from .solver import Block, Goal, Quality
from .stages.arrays import Array
from .stages.bits import stream
from .stages.split import project_edges
from .system import System

_LANCZOS_STEPS = 150


def fill_projections(graph: Graph, seed: np.uint64, column: int, block: Array) -> None:
    """Columns of Bᵀ W^½ Q. Their covariance is L, so they weigh all eigenvectors of W L alike."""
    block[:] = 0
    for rows, first in graph.rows():
        project_edges(rows, first, graph.per_vertex["ground"], seed, column, block)


def measure_quality(system: System, seed: int) -> Quality:
    """Conjugate gradients is the Lanczos process on W L, so one tight solve gives its extreme eigenvalues."""
    block = Block(system, 1, Goal(1e-14, None, _LANCZOS_STEPS), precise=True)
    fill_projections(system.graph, stream(seed, PROBE), 0, block.b)
    block.solve()
    return block.spectra[0] or Quality(1.0, 1.0)


def sketch(site: Site, system: System, goal: Goal, seed: np.uint64, projections: int) -> list[Solved]:
    """Solve for the projections. Each block's potentials are kept as a piece."""

    def job(span: range) -> Job:
        take: Callable[[Array], Piece] = partial(_keep_block, site.shelf, f"block-{span.start}")
        return Job(partial(fill_projections, system.graph, seed, span.start), take)

    return solve_columns(site, system, goal, range(projections), job)


def _keep_block(shelf: Shelf, name: str, x: Array) -> Piece:
    return shelf.keep(name, shelf.arena.adopt({"sketch": x}))
