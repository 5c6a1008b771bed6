"""Ending the chain before it starts, on a graph that its diagonal alone preconditions well.

Elimination fills in such graphs (expanders, most social networks) at great cost, and gains them little.
"""

from functools import partial

import numpy as np

from ..model.factor import Factor
from ..model.graph import Graph
from ..model.level import LevelInfo
from ..runtime.slicing import slices
from ..solver.goal import Goal
from ..solver.iteration import Block
from ..solver.operators import Operators
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array, FactorRows
from ..stages.support.bits import PROBE, stream
from ..store.store import Store
from ..store.workspace import Workspace

# A smaller graph's chain costs next to nothing.
_SMALLEST = 5000
# That rate reaches 1e-8 in 80 iterations, which cost about as much as the 20 of a complete chain.
_PROBE = Goal(1e-5, None, 50)
_BALL = 20_000
_STARTS = 5


def diagonal_factor(workspace: Workspace, graph: Graph, seed: int) -> Factor | None:
    """The diagonal as a factor of one level, if a trial solve with it is quick."""
    if graph.vertices < _SMALLEST:
        return None
    return workspace.runner.call("probe", partial(_try_diagonal, workspace.store, graph, seed))


def _try_diagonal(store: Store, graph: Graph, seed: int) -> Factor | None:
    random = np.random.default_rng(stream(seed, PROBE, 1))
    if 2 * sum(_expands(graph, start) for start in random.integers(graph.vertices, size=_STARTS)) < _STARTS:
        return None
    factor = _diagonal(store, graph)
    block = Block(Operators(graph, factor, 1, store.arena), 1, _PROBE)
    # Unlike b = Lg, this weighs the slowest modes as much as any.
    for span in slices(graph.vertices):
        block.b[span, 0] = random.random(span.stop - span.start) - 0.5
    return factor if block.solve()[0].converged else None


def _expands(graph: Graph, start: int) -> bool:
    """Whether a ball keeps doubling until it is large. This spares meshes and roads the trial."""
    seen = frontier = np.array([start])
    for step in range(64):
        if len(seen) >= min(_BALL, graph.vertices // 8):
            return True
        frontier = np.setdiff1d(_neighbours(graph, frontier), seen)
        if len(frontier) < (len(seen) if step > 2 else 1):
            break
        seen = np.union1d(seen, frontier)
    return False


def _neighbours(graph: Graph, vertices: Array) -> Array:
    """Those of the rising `vertices`, or enough of them."""
    found, room = [vertices[:0]], 8 * _BALL
    cuts = np.searchsorted(vertices, graph.bounds)
    for part in np.flatnonzero(np.diff(cuts)):
        start, rows = graph.parts[part]["start"], vertices[cuts[part] : cuts[part + 1]] - graph.bounds[part]
        ends = np.minimum(np.cumsum(start[rows + 1] - start[rows], dtype=np.int64), room)
        degree = np.diff(ends, prepend=0)
        found.append(
            graph.parts[part]["neighbour"][np.repeat(start[rows] - ends + degree, degree) + np.arange(ends[-1])]
        )
        room -= ends[-1]
    return np.concatenate(found)


def _diagonal(store: Store, graph: Graph) -> Factor:
    arena, ground = store.arena, graph.ground
    position, inverse = arena.allocate(graph.vertices, np.uint32), arena.allocate(graph.vertices, np.float64)
    for rows, first in graph.rows():
        span = slice(first, first + len(rows.start) - 1)
        row_sums(rows, inverse[span])
        degree = (inverse[span] + (np.abs(ground[span]) if len(ground) else 0)) * graph.scale
        inverse[span] = np.divide(1, degree, out=degree, where=degree > 0)
        position[span] = np.arange(span.start, span.stop)
    empty = arena.zeros(graph.vertices + 1, np.uint32), np.empty(0, np.uint32), np.empty(0, np.float32)
    no_rows = store.save("rows-last", FactorRows(*empty, *empty)._asdict())
    order = store.save("order", {"position": position, "inverse": inverse})
    sizes = LevelInfo(graph.vertices, graph.edges, graph.vertices, graph.edges)
    return Factor([sizes], [[no_rows]], order, exact=False, repaired=0)
