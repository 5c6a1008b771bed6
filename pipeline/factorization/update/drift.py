"""How far a graph has moved from the one that a factor was sampled from, and whether that factor still serves."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.factor import Basis
from ...model.graph import Graph
from ...stages.graphs.ratios import compare_rows
from ...stages.support.arrays import Array
from ...store.workspace import Workspace
from ..order.joined_rows import rows_between

# The most by which the largest ratio of a new weight to its old one may exceed the least, as a factor. A solve then
# takes about 1.4 times the iterations, so a few dozen right-hand sides lose as much time as a build takes.
WIDEST_SPREAD = 6.0
# This many edges may be new, or have a ratio beyond that spread. Each adds one large eigenvalue, and so two or three
# iterations.
_OUTLIERS = 6
# The largest ratio of an outlier, relative to the least ratio. With a larger eigenvalue, search directions in float32
# would not stay conjugate.
_LARGEST_OUTLIER = 1e5


class Drift(NamedTuple):
    """But for a few outliers, every weight is between `least` and `largest` times what it was.

    `heaviest` is the largest weighted degree of the new graph.
    """

    least: float
    largest: float
    heaviest: float


class _Ratios(NamedTuple):
    """What `compare_rows` found in one partition."""

    least: float
    heaviest: float
    largest: Array
    added: Array


def bearable_drift(workspace: Workspace, basis: Basis, graph: Graph) -> Drift | None:
    """How far a graph's weights are from the `basis` of a factor, or None if sampling anew would be cheaper."""
    tasks = [partial(_compared, basis, graph, part) for part in range(len(graph.parts))]
    # Try one partition first, because weights that have moved too far have usually done so everywhere.
    found = [workspace.runner.call("compare", tasks[0])]
    if found[0].least > 0:
        found += workspace.runner.map("compare", tasks[1:])
    least = min(ratios.least for ratios in found)
    if not 0 < least < np.inf:
        return None
    largest = np.concatenate([ratios.largest for ratios in found])
    added = np.concatenate([ratios.added for ratios in found])
    is_outlier = largest > WIDEST_SPREAD * least
    # A new edge has no old weight. Its ratio is taken against the least effective conductance that the old graph can
    # have had between two vertices.
    outliers = np.concatenate([largest[is_outlier], added[added > 0] * basis.scale * basis.reach])
    if len(outliers) > _OUTLIERS or not outliers.max(initial=0) <= _LARGEST_OUTLIER * least:
        return None
    return Drift(least, float(largest[~is_outlier].max(initial=least)), max(ratios.heaviest for ratios in found))


def _compared(basis: Basis, graph: Graph, part: int) -> _Ratios:
    """The ratios between the graph's weights and those of the `basis`, in the rows of one partition."""
    first, last = graph.bounds[part : part + 2]
    largest = np.zeros(_OUTLIERS + 1)
    added = np.zeros(_OUTLIERS + 1)
    least, heaviest = compare_rows(
        rows_between(basis.parts, basis.bounds, first, last),
        basis.per_vertex.read("ground", first, last),
        rows_between(graph.parts, graph.bounds, first, last),
        graph.per_vertex.read("ground", first, last),
        first,
        WIDEST_SPREAD,
        largest,
        added,
    )
    return _Ratios(least, heaviest, largest, added)
