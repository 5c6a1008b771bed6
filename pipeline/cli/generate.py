"""Writing generated graphs, and random right-hand sides, to files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..columns.column_files import ColumnFile, ColumnWriter
from ..errors import plural
from ..gallery.families import Family
from ..gallery.landscapes import landscape
from ..model.graph import Graph
from ..options import GraphOptions, Resources, check, local_path
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..outputs.names import ARRAYS, RASTERS, TABLES, check_suffix, suffix_of
from ..outputs.writers import write_matrix_market, write_table
from ..rasters.files import write_raster
from ..rasters.layers import array_layer
from ..runtime.progress import Progress
from ..runtime.slicing import slices
from ..session import Session
from ..sources import source_of
from ..stages.support.arrays import Array
from ..stages.vectors.products import multiply_column
from ..store.folders import LocalFolder
from ..store.workspace import Workspace

# The edges in a chunk of a Zarr edge list.
_ZARR_CHUNK = 1 << 20


def write_family(keys: dict[str, Any], out: str) -> str:
    """Write a generated graph's adjacency matrix or edge list, or a landscape's cells. Returns a description of it."""
    family = check(Family, keys)
    out = local_path(out)
    is_landscape = family.family == "landscape"
    check_suffix(out, (*RASTERS, *ARRAYS) if is_landscape else (".mtx", ".zarr", ".npz", *TABLES))
    with Delivery([out], Protected(), edge_list=not is_landscape) as delivery, delivery.publishing():
        if not is_landscape:
            return _write_graph(family, delivery.staged(out))
        write_raster(delivery.staged(out), [array_layer(landscape(family.shape, seed=family.seed), out)])
        return f"the resistances of {plural(family.vertices, 'cell')}"


def _write_graph(family: Family, path: str) -> str:
    """Write a graph in the format that the path's suffix names. Returns a description of it."""
    entries = sum(len(u) for u, _, _ in family.batches())
    suffix = suffix_of(path)
    if suffix == ".mtx":
        lower = ([v, u, weight] for u, v, weight in family.batches())
        write_matrix_market(path, family.vertices, entries, lower, ["adjacency matrix"])
    elif suffix == ".npz":
        _write_npz(family, path)
    elif suffix == ".zarr":
        _write_zarr(family, entries, path)
    else:
        metadata = {"vertices": str(family.vertices)}
        write_table(path, ["source", "target", "weight"], map(list, family.batches()), metadata)
    counts = f"{plural(family.vertices, 'vertex', 'vertices')} and {plural(entries, 'edge')}"
    return f"{counts}, as an adjacency matrix" if suffix in (".mtx", ".npz") else counts


def _write_npz(family: Family, path: str) -> None:
    import scipy.sparse

    u, v, weight = (np.concatenate(column) for column in zip(*family.batches(), strict=True))
    upper = scipy.sparse.csr_array((weight, (u, v)), (family.vertices,) * 2)
    with open(path, "wb") as file:
        scipy.sparse.save_npz(file, upper + upper.T)


def _write_zarr(family: Family, entries: int, path: str) -> None:
    """Write a group with the arrays `source`, `target` and `weight`, each of so many `entries`."""
    import zarr

    group = zarr.open_group(path, mode="w", attributes={"vertices": family.vertices})
    chunk = max(1, min(entries, _ZARR_CHUNK))
    arrays = [
        group.create_array(name, shape=(entries,), chunks=(chunk,), dtype=kind, config={"write_empty_chunks": True})
        for name, kind in (("source", "int64"), ("target", "int64"), ("weight", "float64"))
    ]
    waiting: list[tuple[Array, ...]] = []
    written = 0
    seen = 0
    for batch in family.batches():
        waiting.append(batch)
        seen += len(batch[0])
        # Each chunk is written once, when it is full or the edges end.
        end = seen if seen == entries else seen - seen % chunk
        ready = end - written
        if ready:
            columns = [np.concatenate(column) for column in zip(*waiting, strict=True)]
            for array, column in zip(arrays, columns, strict=True):
                array[written:end] = column[:ready]
            waiting = [tuple(column[ready:] for column in columns)]
            written = end


def write_random_rhs(path: str, columns: int, seed: int, out: str, progress: Progress) -> str:
    """Write `columns` right-hand sides for the graph at `path`. Returns a description of them.

    Each is b = L g for a Gaussian g, which is the usual benchmark, and always in the range of L.
    """
    out = local_path(out)
    check_suffix(out, ARRAYS)
    delivery = Delivery([out], Protected().including(path))
    workspace = Workspace.open(Resources(), progress)
    with Session(source_of(path, GraphOptions()), None, GraphOptions(), {}, workspace) as session:
        graph = session.graph
    g = workspace.arena.allocate((graph.vertices, 1), np.float64)
    with delivery, delivery.publishing():
        staged = Path(delivery.staged(out))
        file = ColumnFile(LocalFolder(str(staged.parent)), staged.name, graph.vertices, columns)
        file.create()
        for column in range(columns):
            random = np.random.default_rng([seed, column])
            for span in slices(graph.vertices):
                random.standard_normal(out=g[span])
            _write_product(graph, g, file.writer(range(column, column + 1)))
        file.seal(single=False)
    return plural(columns, "right-hand side")


def _write_product(graph: Graph, g: Array, writer: ColumnWriter) -> None:
    """Write the column L (−g), a partition at a time. −g is as Gaussian as g, and a seed must keep its file."""
    for (rows, first), span in zip(graph.rows(), graph.spans, strict=True):
        b = np.empty((span.stop - first, 1))
        multiply_column(rows, graph.per_vertex.read("ground", first, span.stop), g, first, b)
        writer.write(span, -b)
    writer.close()
