"""Naming the sources that lie on islands: components from which their current has no way out."""

import numpy as np

from ..columns.streams import Source
from ..errors import some_of
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..stages.support.arrays import Array

# A message names at most so many islands.
_NAMED = 5
# A component's sum counts as rounding error if it is below this fraction of the largest sum.
_NOTABLE = 1e-10


def stranded_sources(graph: Graph, vertices: Vertices, column: Source) -> str:
    """A sentence for the warning that b was projected, which says where the current of one `column` has no way out.

    It names one source in each of the few floating components where the column's sum is farthest from zero. It is empty
    if the graph is connected, or if its matrix was not taken as given.
    """
    if graph.components == 1 or graph.given:
        return ""
    unbalanced, largest = _unbalanced_islands(graph, vertices, column)
    named = [vertices.describe(row) for row in _first_sources(graph, vertices, column, largest)]
    return f" Such components hold {some_of(named, unbalanced, '; ')}." if named else ""


def _unbalanced_islands(graph: Graph, vertices: Vertices, column: Source) -> tuple[int, list[int]]:
    """Count the floating components on which the column does not sum to zero, and list the few that miss it most."""
    totals = vertices.arena.zeros(len(graph.share), np.float64)
    for span in graph.spans:
        np.add.at(totals, _components(graph, vertices, span), _values(column, vertices, span))
    totals[graph.share == 0] = 0
    np.abs(totals, out=totals)
    unbalanced = np.flatnonzero(totals > _NOTABLE * totals.max(initial=0))
    largest = unbalanced[np.argsort(-totals[unbalanced], kind="stable")[:_NAMED]]
    return len(unbalanced), largest.tolist()


def _first_sources(graph: Graph, vertices: Vertices, column: Source, islands: list[int]) -> list[int]:
    """The first row in each of some components at which the column is not zero, in the order that they are found."""
    source_in: dict[int, int] = {}
    for span in graph.spans:
        components = _components(graph, vertices, span)
        is_source = _values(column, vertices, span) != 0
        for island in islands:
            here = is_source & (components == island)
            if here.any():
                source_in.setdefault(island, span.start + int(here.argmax()))
    return list(source_in.values())


def _components(graph: Graph, vertices: Vertices, span: slice) -> Array:
    """The component of each row in a span. A joined row has that of the row which stands for it."""
    return graph.component[vertices.representatives(np.arange(span.start, span.stop))]


def _values(column: Source, vertices: Vertices, span: slice) -> Array:
    block = vertices.arena.allocate((span.stop - span.start, 1), np.float64)
    column.fill(span, block)
    return block[:, 0]
