"""Finding the cells that are merged into one vertex: those of a polygon, of a region, or of several that overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array
from .layers import Layer, part_within


class Merged(NamedTuple):
    """The sorted `cells` that are part of a polygon or region, and for each the `first` cell of its vertex."""

    cells: Array
    first: Array

    def within(self, span: slice) -> "Merged":
        """The merged cells that lie in a strip."""
        mine = part_within(self.cells, span)
        return Merged(self.cells[mine], self.first[mine])


def merge_cells(conductance: Layer, polygons: tuple[Array, Array] | None, regions: Sequence[Array]) -> Merged:
    """Find which cells the polygons and regions merge into which vertices.

    `polygons` is an array of cells and an array with the polygon id of each. Each of the `regions` is an array of
    cells. Each polygon and each region is a group of cells, and groups that share a cell are one vertex. That vertex
    includes the barriers among their cells, but barriers alone make no vertex.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # List each group's cells. The polygons are numbered first, and the regions after them.
    cells, ids = polygons or (np.empty(0, np.int64), np.empty(0))
    polygon_ids, group = np.unique(ids, return_inverse=True)
    groups = len(polygon_ids) + len(regions)
    of_regions = (np.full(len(region), number) for number, region in enumerate(regions, len(polygon_ids)))
    group = np.concatenate([group, *of_regions])
    cells = np.concatenate([cells, *regions])
    if not len(cells):
        return Merged(cells, cells)
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    group = group[order]

    # A cell that is listed twice joins its two groups.
    shared = np.flatnonzero(np.diff(cells) == 0)
    overlaps = coo_array((np.ones(len(shared)), (group[shared], group[shared + 1])), (groups, groups))
    _, vertex_of_group = connected_components(overlaps, directed=False)
    cells = np.delete(cells, shared)
    vertex = vertex_of_group[np.delete(group, shared)]

    # Backwards, so that the first cell of each vertex is written last.
    first = np.zeros(groups, np.int64)
    first[vertex[::-1]] = cells[::-1]
    conducts = np.isin(vertex, vertex[conductance.at(cells) > 0])
    return Merged(cells[conducts], first[vertex[conducts]])
