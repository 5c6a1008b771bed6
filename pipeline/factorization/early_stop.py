"""Ending the chain before it starts, on a graph that its diagonal alone preconditions well.

Elimination fills in such graphs (expanders, most social networks) at great cost, and gains them little. So if
balls around some random vertices keep doubling, a trial solve with the diagonal decides whether any levels are built.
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
from ..runtime.arena import Arena
from ..solver.goal import Goal
from ..solver.projections import measure_spectrum
from ..stages.assemble import Renumbered
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array, FactorRows, LevelInfo, MatrixRows
from ..stages.support.bits import PROBE, stream
from ..store.manifests import with_array_sets
from ..store.store import Store
from ..store.workspace import Workspace
from .settings import LevelSettings

# A smaller graph's chain costs next to nothing.
_SMALLEST = 5000
# The trial solve must reach this goal. At that rate a solve reaches 1e-8 in 80 iterations, which cost about as much as
# the 20 of a complete chain. A looser tolerance could miss a slow mode that the random vector barely touches.
_PROBE = Goal(rtol=1e-7, epsilon=None, maxiter=70)
# With a wider range of weights, or a smaller eigenvalue, the diagonal could not estimate a solution's error.
_WIDEST_DECADES = 12
_LEAST_EIGENVALUE = 1e-8
# The number of balls, the size at which one counts as large, and the most steps for which it is grown.
_BALLS = 5
_BALL_SIZE = 20_000
_MOST_STEPS = 64
# In its first steps, a ball need only grow. In the later ones it must double.
_FIRST_STEPS = 3
# One step looks at no more entries than this.
_MOST_ENTRIES = 8 * _BALL_SIZE


def diagonal_factor(workspace: Workspace, graph: Graph, seed: int) -> Factor | None:
    """The diagonal as a factor of one level, or None unless a trial solve with it converges quickly."""
    if graph.vertices < _SMALLEST or graph.known_decades > _WIDEST_DECADES:
        return None
    threads = 1 if workspace.runner.remote else workspace.runner.threads
    return workspace.runner.call("probe", partial(_try_diagonal, workspace.store, graph, seed, threads))


def _try_diagonal(store: Store, graph: Graph, seed: int, threads: int) -> Factor | None:
    """The task that makes the trial, and saves the diagonal if it passes."""
    random = np.random.default_rng(stream(seed, PROBE, 1))
    if not _most_expand(graph, starts=random.integers(graph.vertices, size=_BALLS)):
        return None
    factor = _diagonal(Store(store.arena), graph)

    def fill(rows: slice, block: Array) -> None:
        # A random b has as much of the slowest modes as of any other, whereas L times a random vector would not.
        block[:, 0] = random.random(len(block)) - 0.5

    operators = Operators(graph, factor, 1, store.arena).on_threads(threads)
    spectrum = measure_spectrum(operators, Source(fill), _PROBE, precision_of(operators))
    if not spectrum.converged or spectrum.quality.smallest < _LEAST_EIGENVALUE:
        return None
    if store.folder or store.exchange:
        names = (f"diagonal-{index}" for index in itertools.count())
        factor = with_array_sets(factor, lambda arrays: store.save(next(names), arrays.load()))
    return replace(factor, smallest=spectrum.quality.smallest)


def _most_expand(graph: Graph, starts: Array) -> bool:
    """Whether the balls around most of these vertices expand. Meshes and roads fail this, and so skip the trial."""
    expanding = 0
    for start in starts:
        if _expands(graph, start):
            expanding += 1
        if 2 * expanding > len(starts):
            return True
    return False


def _expands(graph: Graph, start: int) -> bool:
    """Whether the ball around a vertex keeps doubling until it is large."""
    ball = np.array([start])
    frontier = ball
    for step in range(_MOST_STEPS):
        if len(ball) >= min(_BALL_SIZE, graph.vertices // 8):
            return True
        frontier = _without(_neighbours(graph, frontier), ball)
        least_growth = 1 if step < _FIRST_STEPS else len(ball)
        if len(frontier) < least_growth:
            break
        ball = np.sort(np.append(ball, frontier))
    return False


def _without(vertices: Array, rising: Array) -> Array:
    """The `vertices` that are not among some `rising` ones, sorted and each once."""
    # NumPy's set functions hash, which is several times as slow as a sort.
    vertices = np.sort(vertices)
    vertices = vertices[np.diff(vertices, prepend=-1) > 0]
    nearest = rising.take(np.searchsorted(rising, vertices), mode="clip")
    return vertices[nearest != vertices]


def _neighbours(graph: Graph, vertices: Array) -> Array:
    """The neighbours of some rising `vertices`, with repeats, up to `_MOST_ENTRIES` of them."""
    found = [vertices[:0]]
    room = _MOST_ENTRIES
    cuts = np.searchsorted(vertices, graph.bounds)
    for part in np.flatnonzero(np.diff(cuts)):
        start = graph.parts[part].read("start")
        rows = vertices[cuts[part] : cuts[part + 1]] - graph.bounds[part]
        # Where each row ends if their entries are listed end to end, as far as there is room.
        ends = np.minimum(np.cumsum(start[rows + 1] - start[rows], dtype=np.int64), room)
        degree = np.diff(ends, prepend=0)
        entries = np.repeat(start[rows] - ends + degree, degree) + np.arange(ends[-1])
        found.append(graph.parts[part].read("neighbour")[entries])
        room -= ends[-1]
    return np.concatenate(found)


def _diagonal(store: Store, graph: Graph) -> Factor:
    """The matrix's diagonal as a factor: one level that takes every vertex, with pivots and empty rows."""
    dtype = LevelSettings.of(check(ChainOptions, {}), graph).dtype
    groups = []
    summaries = []
    for rows, first in graph.rows():
        pivot = _pivots(graph, rows, first, store.arena)
        empty = FactorRows(store.arena.zeros(len(pivot) + 1, np.uint32), np.empty(0, np.uint32), np.empty(0, dtype))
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


def _pivots(graph: Graph, rows: MatrixRows, first: int, arena: Arena) -> Array:
    """The scaled diagonal of the `rows` from vertex `first` on. It is infinite where a vertex has no edge or ground."""
    count = len(rows.start) - 1
    pivot = arena.allocate(count, np.float64)
    ground = graph.per_vertex.read("ground", first, first + count)
    row_sums(rows, pivot)
    if len(ground):
        pivot += np.abs(ground)
    pivot *= graph.scale
    pivot[pivot == 0] = np.inf
    return pivot
