"""The currents that the fixed vertices must supply to keep their values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.graph import Graph
from ..model.whole_rows import grounds_of_fixed
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet

# So many edges make a temporary of 8 MB for a block of 16 columns.
_FEW_EDGES = 1 << 16


class CutEdges(NamedTuple):
    """The edges that were cut with the fixed vertices. Edge i joins `row[i]` to the fixed vertex number `fixed[i]`."""

    row: Array
    fixed: Array
    weight: Array


def cut_edges(saved: list[ArraySet]) -> CutEdges:
    """The cut edges that were saved for each partition, joined in memory."""

    def joined(name: str, dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *(arrays.read(name) for arrays in saved)])

    return CutEdges(joined("row", np.int64), joined("fixed", np.int64), joined("weight", np.float64))


def rows_beside_fixed(graph: Graph) -> Array:
    """The sorted rows of the fixed vertices' free neighbours, whose potentials `fixed_currents` needs."""
    rows = [np.unique(coupling.read("row")) for coupling in graph.couplings]
    return np.concatenate([np.empty(0, np.int64), *rows])


def fixed_currents(graph: Graph, values: Array, potentials_at: Callable[[Array], Array], arena: Arena) -> Array:
    """The net current out of each fixed vertex, into its edges and its own ground. The vertices are sorted by row.

    `values` has the potentials of the vertices in `graph.fixed`, for some columns. `potentials_at(rows)` gives those
    columns' solutions at some sorted rows of one partition. The currents are the fixed rows of A x, or of −A x if A was
    negated.
    """
    assert graph.fixed is not None
    fixed = graph.fixed.read("row")
    scales = graph.given.scales if graph.given else None
    if scales:
        values = values / scales["right"][fixed, None]
    currents = arena.allocate(values.shape[::-1], np.float64).T
    np.multiply(grounds_of_fixed(graph)[:, None], values, out=currents)
    by_row = np.argsort(fixed)

    def at_free(rows: Array) -> Array:
        return potentials_at(rows) / scales["right"][rows, None] if scales else potentials_at(rows)

    def at_fixed(rows: Array) -> Array:
        return values[by_row[np.searchsorted(fixed, rows, sorter=by_row)]]

    for coupling in graph.couplings:
        _add_edges(coupling, values, at_free, currents)
    for ties in graph.ties or []:
        _add_edges(ties, values, at_fixed, currents)
    if scales:
        currents /= scales["left"][fixed, None]
    return currents[by_row]


def _add_edges(edges: ArraySet, values: Array, potentials_at: Callable[[Array], Array], currents: Array) -> None:
    """Add the current along each cut edge to the `currents` of its fixed end.

    `values` has the potentials of the fixed ends, and `potentials_at` gives those of the other ends.
    """
    row = edges.read("row")
    fixed = edges.read("fixed")
    weight = edges.read("weight")
    for span in slices(len(row), _FEW_EDGES):
        drops = values[fixed[span]] - potentials_at(row[span].astype(np.int64))
        for column in range(values.shape[1]):
            np.add.at(currents[:, column], fixed[span], weight[span] * drops[:, column])
