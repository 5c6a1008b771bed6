"""Writing generated graphs, and random right-hand sides, to files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import plural, writing
from ..formats.writers import (
    TABLES,
    check_output,
    move_into_place,
    refuse_overwriting,
    suffix_of,
    work_path,
    write_matrix_market,
    write_table,
)
from ..gallery.families import Family
from ..gallery.landscapes import landscape
from ..options import GraphOptions, Resources, check, local_path
from ..rasters.files import ARRAYS, RASTERS, write_raster
from ..rasters.layers import array_layer
from ..runtime.progress import Progress
from ..runtime.slicing import slices
from ..session import Session, source_of
from ..solver.column_files import ColumnFile
from ..stages.support.arrays import Array
from ..stages.vectors.updates import product
from ..store.workspace import Workspace

_ZARR_CHUNK = 1 << 20


def write_family(keys: dict[str, Any], out: str) -> str:
    """Write a graph's adjacency matrix or edge list, and describe it."""
    family, out = check(Family, keys), local_path(out)
    if family.family == "landscape":
        check_output(out, (*RASTERS, *ARRAYS))
        write_raster(out, [array_layer(landscape(family.shape, seed=family.seed), out)])
        return f"the resistances of {plural(family.vertices, 'cell')}"
    check_output(out, (".mtx", ".zarr", ".npz", *TABLES), group=True)
    entries, suffix = sum(len(u) for u, _, _ in family.batches()), suffix_of(out)
    if suffix == ".mtx":
        lower = ([v, u, weight] for u, v, weight in family.batches())
        write_matrix_market(out, family.vertices, entries, lower, ["adjacency matrix"])
    elif suffix in TABLES:
        write_table(
            out,
            ["source", "target", "weight"],
            map(list, family.batches()),
            {"vertices": str(family.vertices)},
        )
    else:
        work = work_path(out)
        with writing(out):
            (_write_zarr if suffix == ".zarr" else _write_npz)(family, entries, work)
        move_into_place(work, Path(out))
    form = ", as an adjacency matrix" * (suffix in (".mtx", ".npz"))
    return f"{plural(family.vertices, 'vertex', 'vertices')} and {plural(entries, 'edge')}{form}"


def _write_npz(family: Family, entries: int, path: Path) -> None:
    import scipy.sparse

    u, v, weight = (np.concatenate(column) for column in zip(*family.batches(), strict=True))
    upper = scipy.sparse.csr_array((weight, (u, v)), (family.vertices,) * 2)
    scipy.sparse.save_npz(path, upper + upper.T)


def _write_zarr(family: Family, entries: int, path: Path) -> None:
    import zarr

    group = zarr.open_group(path, mode="w", attributes={"vertices": family.vertices})
    chunk = max(1, min(entries, _ZARR_CHUNK))
    arrays = [
        group.create_array(name, shape=(entries,), chunks=(chunk,), dtype=kind, config={"write_empty_chunks": True})
        for name, kind in (("source", "int64"), ("target", "int64"), ("weight", "float64"))
    ]
    waiting: list[tuple[Array, ...]] = []
    written = seen = 0
    for batch in family.batches():
        waiting.append(batch)
        seen += len(batch[0])
        if ready := (seen if seen == entries else seen - seen % chunk) - written:
            columns = [np.concatenate(column) for column in zip(*waiting, strict=True)]
            for array, column in zip(arrays, columns, strict=True):
                array[written : written + ready] = column[:ready]
            waiting, written = [tuple(column[ready:] for column in columns)], written + ready


def write_random_rhs(path: str, columns: int, seed: int, out: str, progress: Progress) -> str:
    """b = L g for Gaussian g: the usual benchmark, and always in the range of L."""
    out = local_path(out)
    check_output(out, (".npy", ".zarr"))
    refuse_overwriting(out, path)
    with Session(
        source_of(path, GraphOptions()), None, GraphOptions(), {}, Workspace.open(Resources(), progress)
    ) as session:
        graph, arena = session.graph, session.workspace.arena
    file = ColumnFile(work_path(out), graph.vertices, columns)
    g = arena.allocate((graph.vertices, 1), np.float64)
    with writing(out):
        file.create()
        for column in range(columns):
            random = np.random.default_rng([seed, column])
            for span in slices(graph.vertices):
                random.standard_normal(out=g[span])
            writer = file.writer(range(column, column + 1))
            for rows, first in graph.rows():
                span = slice(first, first + len(rows.start) - 1)
                b, ground = np.empty((span.stop - first, 1)), graph.per_vertex.read("ground", first, span.stop)
                product(rows, ground, -1.0, g, first, b, np.zeros((1, 1)), (0,))
                writer.write(span, b)
            writer.close()
        file.seal(single=False)
    move_into_place(file.path, Path(out))
    return plural(columns, "right-hand side")
