"""What flows for given potentials: along each edge, through each vertex, and through each cell of a raster.

Each function is one pass over the rows in the users' order. `x` has a row for each vertex and a few columns, and the
results go to `out`, which has as many columns.
"""

import numpy as np

from ..model.graph import Graph
from ..model.vertices import Vertices
from ..model.whole_rows import Links, RowRun, whole_edges, whole_rows
from ..runtime.arena import Arena
from ..stages.support.arrays import Array


def flux_on_edges(graph: Graph, x: Array, out: Array) -> None:
    """Write each edge's flux, weight · (x[source] − x[target]), in the order of `whole_edges`."""
    done = 0
    for edges in whole_edges(graph):
        for column in range(x.shape[1]):
            out[done : done + len(edges.source), column] = _flux(edges, x[:, column])
        done += len(edges.source)


def currents_at_vertices(graph: Graph, x: Array, out: Array, arena: Arena) -> None:
    """Write each vertex's current, the larger of its inflow and its outflow. Its ground counts as one more edge."""
    for run in whole_rows(graph):
        for column in range(x.shape[1]):
            flux = _flux(run.links, x[:, column])
            to_ground = run.ground * x[run.rows, column]
            outflow = _sums_by_row(run, np.maximum(flux, 0)) + np.maximum(to_ground, 0)
            inflow = _sums_by_row(run, np.maximum(-flux, 0)) + np.maximum(-to_ground, 0)
            out[run.rows, column] = np.maximum(inflow, outflow)
    Vertices(graph.ids, graph.vertices, arena).copy_to_joined_rows(out)


def flux_in_cells(graph: Graph, x: Array, out: Array, arena: Arena) -> None:
    """Write the current per area in each cell of a raster without polygons. `out` is indexed by row, column and axis.

    The value on an axis is the mean of what crosses the cell's two faces on that axis. A diagonal link crosses a face
    of each axis.
    """
    grid = graph.ids.grid
    assert grid is not None
    vertices = Vertices(graph.ids, graph.vertices, arena)
    for run in whole_rows(graph):
        steps = _steps(vertices, run.links)
        for column in range(x.shape[1]):
            flux = _flux(run.links, x[:, column])
            for axis, (step, area) in enumerate(zip(steps, grid.face_areas, strict=True)):
                out[run.rows, column, axis] = _sums_by_row(run, flux * step) / (2 * area)


def _flux(links: Links, potentials: Array) -> Array:
    return links.weight * (potentials[links.source] - potentials[links.target])


def _sums_by_row(run: RowRun, of_links: Array) -> Array:
    """For each row of a run, the sum of the values `of_links` over the links that leave it."""
    return np.bincount(run.links.source - run.rows.start, of_links, minlength=run.rows.stop - run.rows.start)


def _steps(vertices: Vertices, links: Links) -> list[Array]:
    """For each axis, whether each link leads forwards along it (1), backwards (−1), or neither (0)."""
    assert vertices.ids.grid is not None
    shape = vertices.ids.grid.shape
    near = np.unravel_index(vertices.labels(links.source), shape)
    far = np.unravel_index(vertices.labels(links.target), shape)
    return [to - start for start, to in zip(near, far, strict=True)]
