"""Ending the chain before it starts, on a graph that its diagonal alone preconditions well.

Elimination fills in such graphs (expanders, most social networks) at great cost, and gains them little.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ..columns.streams import Source
from ..model.factor import Factor, PivotSummary, RowGroup, factor_arrays
from ..model.graph import Graph
from ..operators.operators import Operators
from ..operators.precision import precision_of
from ..options import ChainOptions, check
from ..solver.goal import Goal
from ..solver.projections import measure_spectrum
from ..stages.assemble import Renumbered
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array, FactorRows, LevelInfo
from ..stages.support.bits import PROBE, stream
from ..store.manifests import with_array_sets
from ..store.store import Store
from ..store.workspace import Workspace
from .settings import LevelSettings

# A smaller graph's chain costs next to nothing.
_SMALLEST = 5000
# That rate reaches 1e-8 in 80 iterations, which cost about as much as the 20 of a complete chain.
# It must go this far, or a slow mode that the random vector barely touches could stay unseen.
_PROBE = Goal(1e-7, None, 70)
# Beyond these, the diagonal could not tell a solution's error, so the chain is built whole.
_WIDEST_DECADES, _LEAST_EIGENVALUE = 12, 1e-8
_BALL = 20_000
_STARTS = 5


def diagonal_factor(workspace: Workspace, graph: Graph, seed: int) -> Factor | None:
    """The diagonal as a factor of one level, if a trial solve with it is quick."""
    if graph.vertices < _SMALLEST or (graph.decades or 0) > _WIDEST_DECADES:
        return None
    threads = 1 if workspace.runner.remote else workspace.runner.threads
    return workspace.runner.call("probe", partial(_try_diagonal, workspace.store, graph, seed, threads))


def _try_diagonal(store: Store, graph: Graph, seed: int, threads: int) -> Factor | None:
    random = np.random.default_rng(stream(seed, PROBE, 1))
    votes = itertools.accumulate(_expands(graph, start) for start in random.integers(graph.vertices, size=_STARTS))
    if not any(2 * count > _STARTS for count in votes):
        return None
    factor = _diagonal(Store(store.arena), graph)

    def fill(rows: slice, block: Array) -> None:
        # Unlike b = Lg, this weighs the slowest modes as much as any.
        block[:, 0] = random.random(len(block)) - 0.5

    operators = Operators(graph, factor, 1, store.arena).on_threads(threads)
    spectrum = measure_spectrum(operators, Source(fill), _PROBE, precision_of(operators))
    if not spectrum.converged or spectrum.quality.smallest < _LEAST_EIGENVALUE:
        return None
    names = (f"diagonal-{index}" for index in itertools.count())
    saved = (
        with_array_sets(factor, lambda arrays: store.save(next(names), arrays.load()))
        if store.folder or store.exchange
        else factor
    )
    return replace(saved, smallest=spectrum.quality.smallest)


def _expands(graph: Graph, start: int) -> bool:
    """Whether a ball keeps doubling until it is large. This spares meshes and roads the trial."""
    seen = frontier = np.array([start])
    for step in range(64):
        if len(seen) >= min(_BALL, graph.vertices // 8):
            return True
        # NumPy's set functions hash, which is several times as slow as a sort.
        found = np.sort(_neighbours(graph, frontier))
        found = found[np.diff(found, prepend=-1) > 0]
        frontier = found[seen.take(np.searchsorted(seen, found), mode="clip") != found]
        if len(frontier) < (len(seen) if step > 2 else 1):
            break
        seen = np.sort(np.append(seen, frontier))
    return False


def _neighbours(graph: Graph, vertices: Array) -> Array:
    """Those of the rising `vertices`, or enough of them."""
    found, room = [vertices[:0]], 8 * _BALL
    cuts = np.searchsorted(vertices, graph.bounds)
    for part in np.flatnonzero(np.diff(cuts)):
        start, rows = graph.parts[part].read("start"), vertices[cuts[part] : cuts[part + 1]] - graph.bounds[part]
        ends = np.minimum(np.cumsum(start[rows + 1] - start[rows], dtype=np.int64), room)
        degree = np.diff(ends, prepend=0)
        found.append(
            graph.parts[part].read("neighbour")[np.repeat(start[rows] - ends + degree, degree) + np.arange(ends[-1])]
        )
        room -= ends[-1]
    return np.concatenate(found)


def _diagonal(store: Store, graph: Graph) -> Factor:
    arena, groups, summaries = store.arena, [], []
    dtype = LevelSettings.of(check(ChainOptions, {}), graph).dtype
    for rows, first in graph.rows():
        count = len(rows.start) - 1
        pivot, ground = arena.allocate(count, np.float64), graph.per_vertex.read("ground", first, first + count)
        row_sums(rows, pivot)
        pivot += np.abs(ground) if len(ground) else 0
        pivot *= graph.scale
        pivot[pivot == 0] = np.inf
        empty = FactorRows(arena.zeros(count + 1, np.uint32), np.empty(0, np.uint32), np.empty(0, dtype))
        no_rows = store.save_temporary(factor_arrays(Renumbered(empty, empty, pivot)))
        groups.append(RowGroup([no_rows], store.save_temporary({"pivot": pivot})))
        summaries.append(PivotSummary.of(pivot))
    return Factor(
        levels=[LevelInfo(graph.vertices, graph.edges, graph.vertices, graph.edges)],
        parts=[],
        rounds=[groups],
        order=None,
        exact=False,
        repaired=0,
        reach=max(summary.reach for summary in summaries),
        heaviest=max(summary.heaviest for summary in summaries),
    )
