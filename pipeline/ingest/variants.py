"""A raster's graph with some regions merged, made from the graph without them. It shares the untouched partitions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..model.graph import Graph, find_components, per_vertex
from ..model.vertices import Vertices, places_in
from ..rasters.merging import merge_cells
from ..rasters.source import Landscape
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet
from ..store.store import Store


class _Edges(NamedTuple):
    """Edges between the rows `u` and `v`."""

    u: Array
    v: Array
    weight: Array


class _Moves(NamedTuple):
    """The rising `rows` of the vertices that change, and the `targets` that take their edges."""

    rows: Array
    targets: Array

    def apply(self, rows: Array) -> Array:
        """Some rows, with its target in place of each that moves."""
        place = places_in(self.rows, rows)
        # The appended value gives the place −1 something to read, even if nothing moves.
        return np.where(place >= 0, np.append(self.targets, 0)[place], rows)


def with_regions(store: Store, graph: Graph, land: Landscape, regions: Sequence[Array]) -> Graph:
    """The `graph` of a landscape, with the cells of each of the `regions` merged into one vertex.

    Rows keep their numbers. Those that are merged away stay, without edges, and no cell refers to them.
    """
    cells, first = merge_cells(land.conductance, land.polygons, regions)
    vertices = Vertices(graph.ids, graph.vertices, store.arena)
    # A barrier has no row, and gets −1.
    row = vertices.find(cells)
    into = _least_of_groups(row, first, graph.vertices)
    moves = _moves(row, into)

    # A barrier inside a region is now part of a vertex, and so gains edges.
    is_barrier = row < 0
    barrier, beside, weight = land.links_of_barriers(cells[is_barrier])
    of_barriers = _Edges(into[is_barrier][barrier], vertices.find(beside), weight)
    edges = _concatenated([_edges_at(graph, moves.rows), of_barriers])
    edges = _Edges(moves.apply(edges.u), moves.apply(edges.v), edges.weight)

    added = _symmetric_matrix(edges, graph.vertices)
    parts = list(graph.parts)
    for part in _partitions_of(graph, np.concatenate([moves.rows, edges.u, edges.v])):
        parts[part] = _changed(store, graph, part, moves.rows, added)
    return replace(
        graph,
        parts=parts,
        edges=sum(part.length("weight") for part in parts) // 2,
        per_vertex=_save_per_vertex(store, graph, parts),
        ids=replace(graph.ids, merged=store.save("merged", {"id": cells, "row": into})),
    )


def _least_of_groups(row: Array, first: Array, count: int) -> Array:
    """For each cell, the least `row` among the cells that have the same `first` cell. All rows are below `count`."""
    _, group = np.unique(first, return_inverse=True)
    least = np.full(group.max(initial=0) + 1, count)
    np.minimum.at(least, group[row >= 0], row[row >= 0])
    return least[group]


def _moves(row: Array, into: Array) -> _Moves:
    """The rows of all the groups in which some cell goes from its `row` `into` another."""
    # A polygon that no region touches is one row already.
    is_changing = np.isin(into, into[row != into])
    rows, cell = np.unique(np.where(is_changing, row, -1), return_index=True)
    return _Moves(rows[rows >= 0], into[cell[rows >= 0]])


def _partitions_of(graph: Graph, rows: Array) -> Array:
    """The numbers of the partitions that hold any of these rows."""
    return np.unique(np.searchsorted(graph.bounds, rows, "right") - 1)


def _edges_at(graph: Graph, rows: Array) -> _Edges:
    """Each edge with an end among some rising rows, once."""
    found = [_Edges(rows[:0], rows[:0], np.empty(0))]
    for part in _partitions_of(graph, rows):
        begin, end = np.searchsorted(rows, graph.bounds[part : part + 2])
        mine = rows[begin:end]
        edges = _matrix(graph, part)[mine - graph.bounds[part]].tocoo()
        once = (mine[edges.row] < edges.col) | (places_in(rows, edges.col) < 0)
        found.append(_Edges(mine[edges.row[once]], edges.col[once], edges.data[once]))
    return _concatenated(found)


def _concatenated(lists: list[_Edges]) -> _Edges:
    return _Edges._make(np.concatenate(arrays) for arrays in zip(*lists, strict=True))


def _symmetric_matrix(edges: _Edges, count: int) -> Any:
    """The CSR adjacency matrix of some edges among `count` vertices. Parallel edges add up, and loops are dropped."""
    from scipy.sparse import coo_array, triu

    u, v, weight = edges
    # Summed in one triangle, so that both directions are rounded alike.
    upper = triu(coo_array((weight, (np.minimum(u, v), np.maximum(u, v))), (count, count)), 1, "csr")
    return upper + upper.T


def _matrix(graph: Graph, part: int) -> Any:
    """A partition's rows as a CSR matrix."""
    from scipy.sparse import csr_array

    rows = MatrixRows(**graph.parts[part].load())
    return csr_array((rows.weight, rows.neighbour, rows.start), (len(rows.start) - 1, graph.vertices))


def _changed(store: Store, graph: Graph, part: int, moved: Array, added: Any) -> ArraySet:
    """Save a partition without any edge at the `moved` rows, and with its rows of the matrix `added`."""
    first, last = graph.bounds[part : part + 2]
    matrix = _matrix(graph, part)
    gone = np.repeat(np.isin(np.arange(first, last), moved), np.diff(matrix.indptr))
    gone |= np.isin(matrix.indices, moved)
    matrix.data = np.where(gone, 0, matrix.data)
    # SciPy's sum drops those zeros.
    matrix = matrix + added[first:last]
    arrays = {"start": matrix.indptr, "neighbour": matrix.indices, "weight": matrix.data}
    return store.save(f"rows-{part}", store.arena.adopt(arrays, {"start": np.uint32, "neighbour": np.uint32}))


def _save_per_vertex(store: Store, graph: Graph, parts: list[ArraySet]) -> ArraySet:
    """Save `Graph.per_vertex` for the graph with these `parts`, whose components may be others."""
    component, count = find_components(parts, graph.bounds, store.arena)
    return store.save("vertices", per_vertex(component, count, graph.ground, store.arena))
