"""Cells that are one vertex: polygons, and the regions that overlap them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array
from .layers import Layer


class Merged(NamedTuple):
    """Rising `cells`, and for each the `first` cell of its vertex."""

    cells: Array
    first: Array

    def within(self, span: slice) -> "Merged":
        mine = slice(*np.searchsorted(self.cells, [span.start, span.stop]))
        return Merged(self.cells[mine], self.first[mine])


def merge_cells(conductance: Layer, polygons: tuple[Array, Array] | None, regions: Sequence[Array]) -> Merged:
    """`polygons` are cells and their ids. A group holds its barriers too, but barriers alone make no vertex."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    cells, ids = polygons or (np.empty(0, np.int64), np.empty(0))
    names, group = np.unique(ids, return_inverse=True)
    group = np.concatenate([group, *(np.full(len(region), len(names) + at) for at, region in enumerate(regions))])
    cells = np.concatenate([cells, *regions])
    if not len(cells):
        return Merged(cells, cells)
    order, count = np.argsort(cells, kind="stable"), len(names) + len(regions)
    cells, group = cells[order], group[order]
    shared = np.flatnonzero(np.diff(cells) == 0)
    overlaps = coo_array((np.ones(len(shared)), (group[shared], group[shared + 1])), (count, count))
    cells, vertex = (
        np.delete(cells, shared),
        connected_components(overlaps, directed=False)[1][np.delete(group, shared)],
    )
    first = np.zeros(count, np.int64)
    first[vertex[::-1]] = cells[::-1]
    real = np.isin(vertex, vertex[conductance.at(cells) > 0])
    return Merged(cells[real], first[vertex[real]])
