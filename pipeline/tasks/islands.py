"""Naming the sources that lie on islands: components from which their current has no way out."""

import numpy as np

from ..columns.streams import Source
from ..errors import some_of
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..stages.support.arrays import Array

_NAMED = 5
# A sum under this share of the largest is rounding.
_NOTABLE = 1e-10


def stranded_sources(graph: Graph, vertices: Vertices, column: Source) -> str:
    """A sentence that names a source in each of the components without a ground where one column sums to most.

    It is empty if the graph is in one piece, as there is then no island to name.
    """
    if graph.components == 1 or graph.given:
        return ""
    totals = vertices.arena.zeros(len(graph.share), np.float64)
    for span in graph.spans:
        np.add.at(totals, _components(graph, vertices, span), _values(column, vertices, span))
    totals[graph.share == 0] = 0
    np.abs(totals, out=totals)
    unbalanced = np.flatnonzero(totals > _NOTABLE * totals.max(initial=0))
    largest = unbalanced[np.argsort(-totals[unbalanced], kind="stable")[:_NAMED]]
    source_in: dict[int, int] = {}
    for span in graph.spans:
        components = _components(graph, vertices, span)
        is_source = _values(column, vertices, span) != 0
        for component in largest.tolist():
            if (here := is_source & (components == component)).any():
                source_in.setdefault(component, span.start + int(here.argmax()))
    named = [vertices.describe(row) for row in source_in.values()]
    return f" Such components hold {some_of(named, len(unbalanced), '; ')}." if named else ""


def _components(graph: Graph, vertices: Vertices, span: slice) -> Array:
    return graph.component[vertices.standing(np.arange(span.start, span.stop))]


def _values(column: Source, vertices: Vertices, span: slice) -> Array:
    block = vertices.arena.allocate((span.stop - span.start, 1), np.float64)
    column.fill(span, block)
    return block[:, 0]
