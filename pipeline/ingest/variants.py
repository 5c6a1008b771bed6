"""A raster's graph with some regions merged, made from the graph without them. It shares the untouched partitions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.graph import Graph, find_components, per_vertex
from ..model.vertices import Vertices, places_in
from ..rasters.merging import merge_cells
from ..rasters.source import Landscape
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet
from ..store.store import Store


def with_regions(store: Store, graph: Graph, land: Landscape, regions: Sequence[Array]) -> Graph:
    """Rows keep their numbers. Those that are merged away stay, without edges, and no cell refers to them."""
    from scipy.sparse import coo_array, triu

    cells, first = merge_cells(land.conductance, land.polygons, regions)
    vertices, count = Vertices(graph.ids, graph.vertices, store.arena), graph.vertices
    row, group = vertices.find(cells), np.unique(first, return_inverse=True)[1]
    into = np.full(group.max(initial=0) + 1, count)
    np.minimum.at(into, group[row >= 0], row[row >= 0])
    into = into[group]
    # A polygon that no region touches is one row already.
    moved, at = np.unique(np.where(np.isin(into, into[row != into]), row, -1), return_index=True)
    moved, target = moved[moved >= 0], into[at[moved >= 0]]

    def renamed(rows: Array) -> Array:
        place = places_in(moved, rows)
        return np.where(place >= 0, np.append(target, 0)[place], rows)

    barrier, beside, weight = land.links_of_barriers(cells[row < 0])
    links = [_edges_at(graph, moved), (into[row < 0][barrier], vertices.find(beside), weight)]
    u, v, weight = map(np.concatenate, zip(*links, strict=True))
    u, v = renamed(u), renamed(v)
    # Summed in one triangle, so that both directions are rounded alike.
    upper = triu(coo_array((weight, (np.minimum(u, v), np.maximum(u, v))), (count, count)), 1, "csr")
    added, parts = upper + upper.T, list(graph.parts)
    for part in np.unique(np.searchsorted(graph.bounds, np.concatenate([moved, u, v]), "right") - 1):
        parts[part] = _changed(store, graph, part, moved, added)
    return replace(
        graph,
        parts=parts,
        edges=sum(part.length("weight") for part in parts) // 2,
        per_vertex=store.save(
            "vertices", per_vertex(*find_components(parts, graph.bounds, store.arena), graph.ground, store.arena)
        ),
        ids=replace(graph.ids, merged=store.save("merged", {"id": cells, "row": into})),
    )


def _edges_at(graph: Graph, rows: Array) -> tuple[Array, Array, Array]:
    """Each edge with an end among some rising rows, once."""
    found = [(rows[:0], rows[:0], np.empty(0))]
    for part in np.unique(np.searchsorted(graph.bounds, rows, "right") - 1):
        mine = rows[slice(*np.searchsorted(rows, graph.bounds[part : part + 2]))]
        edges = _matrix(graph, part)[mine - graph.bounds[part]].tocoo()
        once = (mine[edges.row] < edges.col) | (places_in(rows, edges.col) < 0)
        found.append((mine[edges.row[once]], edges.col[once], edges.data[once]))
    u, v, weight = map(np.concatenate, zip(*found, strict=True))
    return u, v, weight


def _matrix(graph: Graph, part: int) -> Any:
    from scipy.sparse import csr_array

    rows = MatrixRows(**graph.parts[part].load())
    return csr_array((rows.weight, rows.neighbour, rows.start), (len(rows.start) - 1, graph.vertices))


def _changed(store: Store, graph: Graph, part: int, moved: Array, added: Any) -> ArraySet:
    (first, last), matrix = graph.bounds[part : part + 2], _matrix(graph, part)
    gone = np.repeat(np.isin(np.arange(first, last), moved), np.diff(matrix.indptr)) | np.isin(matrix.indices, moved)
    matrix.data = np.where(gone, 0, matrix.data)
    matrix = matrix + added[first:last]
    arrays = {"start": matrix.indptr, "neighbour": matrix.indices, "weight": matrix.data}
    return store.save(f"rows-{part}", store.arena.adopt(arrays, {"start": np.uint32, "neighbour": np.uint32}))
