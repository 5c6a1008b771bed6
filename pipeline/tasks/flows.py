"""Computing currents and flux from whole solutions, a few columns at a time, and writing the flux to files."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..circuits.fixed_currents import fixed_currents
from ..circuits.flux import currents_at_vertices, flux_in_cells, flux_on_edges
from ..columns.right_hand_sides import Columns
from ..errors import InputError
from ..model.graph import Graph
from ..model.grid import Grid
from ..model.vertices import Vertices
from ..model.whole_rows import lacks_fixed_edges, too_old_for, whole_edges
from ..outputs.names import RASTERS, TABLES, suffix_of
from ..outputs.writers import write_array, write_table
from ..rasters.cells import cell_rows, on_cells
from ..rasters.files import check_raster_output, write_raster
from ..runtime.arena import Arena
from ..runtime.slicing import row_slices, slices
from ..solver.output import write_columns
from ..stages.support.arrays import Array

# One pass over the edges handles this many columns, if they fit in memory.
_BLOCK = 16


def check_graph_for_flux(graph: Graph) -> None:
    graph.require_plain("fluxes")
    if lacks_fixed_edges(graph):
        raise too_old_for("edges")


def check_flux_output(path: str, vertices: Vertices, columns: int) -> None:
    """Refuse a file that cannot hold the flux of `columns` solutions. A raster with polygons needs a table of edges."""
    check_cell_flux_output(path, vertices.ids.grid, columns)
    if vertices.ids.merged and suffix_of(path) not in TABLES:
        raise InputError(f"{path}: inside a polygon, the flux has no direction; write it as a table of edges")


def check_cell_flux_output(path: str, grid: Grid | None, columns: int) -> None:
    """Refuse a raster file that cannot hold the flux of `columns` solutions.

    A TIFF needs a band for each component, so it can hold the flux of only one solution, on a 2D grid.
    """
    check_raster_output(path, grid, len(grid.shape) if grid else 1)
    if suffix_of(path) in RASTERS and columns > 1:
        raise InputError(f"{path} cannot hold the flux of {columns:,} solutions; write a .npy or .zarr array")


def boundary_currents(graph: Graph, x: Columns, values: Array, arena: Arena) -> Array:
    """The net current out of each fixed vertex, for each column of x. `values` has the fixed vertices' potentials."""
    currents = arena.allocate(values.shape, np.float64)
    for span in slices(x.count, _columns_that_fit(int(np.diff(graph.bounds).max()), arena)):
        potentials_at = partial(_rows_of, x, range(span.start, span.stop), arena)
        currents[:, span] = fixed_currents(graph, values[:, span], potentials_at, arena)
    return currents


def values_at(graph: Graph, x: Columns, rows: Array, arena: Arena) -> Array:
    """Read the given `rows`, which may be in any order, from every column of x."""
    values = arena.allocate((len(rows), x.count), np.float64)
    for span in slices(x.count, _columns_that_fit(int(np.diff(graph.bounds).max()), arena)):
        for partition in graph.spans:
            if (inside := (rows >= partition.start) & (rows < partition.stop)).any():
                values[inside, span] = _rows_of(x, range(span.start, span.stop), arena, rows[inside])
    return values


def _rows_of(x: Columns, columns: range, arena: Arena, rows: Array) -> Array:
    """Read some `rows` of some `columns` of x.

    The rows should be in one partition, because everything between the lowest and the highest is read.
    """
    first = int(rows.min())
    stretch = arena.allocate((int(rows.max()) + 1 - first, len(columns)), np.float64)
    x.reader(columns).fill(slice(first, first + len(stretch)), stretch)
    return stretch[rows - first]


def vertex_currents(graph: Graph, x: Columns, arena: Arena) -> Array:
    """The current through each vertex, with a column for each column of x."""
    currents = arena.allocate((x.count, graph.vertices), np.float64).T
    for span, block in _blocks(graph, x, arena):
        currents_at_vertices(graph, block, currents[:, span], arena)
    return currents


def edge_flux(graph: Graph, x: Columns, flux: Array, arena: Arena) -> None:
    """Write the flux of each column of x into `flux`, which has a row for each edge."""
    for span, block in _blocks(graph, x, arena):
        flux_on_edges(graph, block, flux[:, span])


def write_flux(path: str, graph: Graph, x: Columns, sides: Columns, arena: Arena) -> None:
    """Write the flux of the solutions x, in the format that the suffix of `path` names.

    A table has a line for each edge. Other formats have a vector for each cell if the graph is a raster, and otherwise
    a row for each edge. The right-hand `sides` decide the columns' titles and the array's shape.
    """
    vertices = Vertices(graph.ids, graph.vertices, arena)
    grid = graph.ids.grid
    if grid and suffix_of(path) not in TABLES:
        in_cells = room_for_cell_flux(graph, x.count, arena)
        for span, block in _blocks(graph, x, arena):
            flux_in_cells(graph, block, in_cells[:, span], arena)
        write_cell_flux(path, vertices, in_cells[:, 0] if sides.single else in_cells)
        return
    flux = arena.allocate((x.count, graph.edges), np.float64).T
    edge_flux(graph, x, flux, arena)
    if suffix_of(path) in TABLES:
        ends = "source", "target"
        write_table(path, [*ends, *sides.titles("flux", ends)], _edge_batches(graph, vertices, flux))
    else:
        write_columns(path, sides, flux)


def room_for_cell_flux(graph: Graph, columns: int, arena: Arena) -> Array:
    """Allocate an array for the flux in the cells, indexed by row, column and axis.

    It is in Fortran order, because it is written and read one component of one column at a time.
    """
    assert graph.ids.grid is not None
    return arena.allocate((len(graph.ids.grid.shape), columns, graph.vertices), np.float64).T


def write_cell_flux(path: str, vertices: Vertices, flux: Array) -> None:
    """Write the flux in a raster's cells, as a TIFF with a band for each component, or as an array.

    `flux` has a row for each vertex. In an array, the raster's axes take the place of those rows.
    """
    grid = vertices.ids.grid
    assert grid is not None
    if suffix_of(path) in RASTERS:
        write_raster(path, [on_cells(vertices, component) for component in flux.reshape(len(flux), -1).T], single=False)
    else:
        write_array(path, (*grid.shape, *flux.shape[1:]), _image_slabs(vertices, grid, flux), image=True)


def _image_slabs(vertices: Vertices, grid: Grid, values: Array) -> Iterator[Array]:
    """Yield the vertices' `values` laid out on the grid, slab by slab along its first axis. Barriers get NaN."""
    for _, rows in cell_rows(vertices):
        slab = vertices.arena.allocate((len(rows), *values.shape[1:]), np.float64)
        slab[...] = np.nan
        cells = np.flatnonzero(rows >= 0)
        for span in row_slices(len(cells), slab[0].size):
            slab[cells[span]] = values[rows[cells[span]]]
        yield slab.reshape(-1, *grid.shape[1:], *values.shape[1:])


def _edge_batches(graph: Graph, vertices: Vertices, flux: Array) -> Iterator[list[Array]]:
    """Yield the lines of the flux table in batches, as columns: the ids of both ends, and then each solution's flux."""
    done = 0
    for edges in whole_edges(graph):
        for span in row_slices(len(edges.source), flux.shape[1]):
            values = flux[done + span.start : done + span.stop]
            yield [vertices.labels(edges.source[span]), vertices.labels(edges.target[span]), *values.T]
        done += len(edges.source)


def _blocks(graph: Graph, x: Columns, arena: Arena) -> Iterator[tuple[slice, Array]]:
    """Read x as many whole columns at a time as fit, and yield their span and values. All blocks share one buffer."""
    width = min(_columns_that_fit(graph.vertices, arena), max(x.count, 1))
    room = arena.allocate((width, graph.vertices), np.float64).T
    for span in slices(x.count, width):
        block = room[:, : span.stop - span.start]
        source = x.reader(range(span.start, span.stop))
        for rows in graph.spans:
            source.fill(rows, block[rows])
        yield span, block


def _columns_that_fit(rows: int, arena: Arena) -> int:
    """How many columns of so many `rows` fit in half of the free memory: at least one, and at most a block."""
    return int(np.clip(arena.free() // (16 * max(rows, 1)), 1, _BLOCK))
