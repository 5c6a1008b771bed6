"""The quick way in for a symmetric matrix in memory. It is in rows already, so those are only copied."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..formats.graphs.objects import MatrixSource
from ..model.graph import balanced_bounds
from ..model.vertices import Ids
from ..options import GraphOptions
from ..runtime.budget import partition_count
from ..runtime.slicing import slices
from ..stages.graphs import symmetrize as kernels
from ..stages.support.arrays import MatrixRows
from ..store.store import Store
from ..store.workspace import Workspace
from .first_pass import GraphOutline, matrix_kind
from .rows import SummedRows, parts_of, save_rows


class _Copy(NamedTuple):
    """One partition of a matrix in memory."""

    rows: SummedRows
    # Those of all the partitions of a symmetric matrix sum to zero, modulo 2⁶⁴.
    fingerprint: int
    # How many entries off the diagonal are positive, and how many on it are not zero.
    positive: int
    diagonals: int
    # Whether all values are finite, and none on the diagonal is negative.
    sound: bool


def copy_symmetric(
    workspace: Workspace, source: MatrixSource, options: GraphOptions
) -> tuple[GraphOutline, list[SummedRows]] | None:
    """Copy the rows of a matrix in memory, if it is symmetric and has the signs of an adjacency or a Laplacian.

    For anything else it returns None. That matrix is read line by line, which also explains its faults.
    """
    if options.weights != "conductance" or options.symmetrize == "sum" or source.labels:
        return None
    matrix = source.csr
    vertices = matrix.shape[0]
    entries = matrix.nnz + vertices
    partition = workspace.budget.partition_entries(entries)
    loads = (np.diff(matrix.indptr[span.start : span.stop + 1]) + 1 for span in slices(vertices))
    bounds = balanced_bounds(loads, entries, partition_count(entries, partition), vertices)
    tasks = [
        partial(_copy_partition, workspace.store, matrix, part, first, last)
        for part, (first, last) in enumerate(itertools.pairwise(bounds))
    ]
    copies = workspace.runner.map("read", tasks, here=True)

    rows = [copy.rows for copy in copies]
    diagonals = sum(copy.diagonals for copy in copies)
    positive = sum(copy.positive for copy in copies)
    off_diagonal = sum(part.length("weight") for part in parts_of(rows))
    kind = options.kind or matrix_kind(positive > 0, off_diagonal + diagonals > 0)
    is_symmetric = sum(copy.fingerprint for copy in copies) % 2**64 == 0
    expected_positive = off_diagonal if kind == "adjacency" else 0
    if not (is_symmetric and all(copy.sound for copy in copies) and positive == expected_positive):
        workspace.store.discard(parts_of(rows))
        return None

    outline = GraphOutline(
        name=source.name,
        kind=kind,
        bounds=bounds,
        partition=partition,
        largest=workspace.budget.largest_partition,
        budget=workspace.budget.nominal,
        ids=Ids(first=0),
        precision=source.precision,
        from_matrix=True,
    )
    outline.note_loops(diagonals)
    return outline, rows


def _copy_partition(store: Store, matrix: Any, part: int, first: int, last: int) -> _Copy:
    """Save the rows `first:last` of a CSR matrix as partition number `part`."""
    allocate = store.arena.allocate
    entries = slice(matrix.indptr[first], matrix.indptr[last])
    size = int(entries.stop - entries.start)
    diagonal = allocate(last - first, np.float64)
    rows = MatrixRows(allocate(last - first + 1, np.uint32), allocate(size, np.uint32), allocate(size, np.float64))
    start = (matrix.indptr[first : last + 1] - entries.start).astype(np.uint32)
    column = np.require(matrix.indices[entries], None, ["C", "W"])
    value = np.require(matrix.data[entries], np.float64, ["C", "W"])
    fingerprint, positive = kernels.strip_diagonal(start, column, value, first, rows, diagonal)
    saved = save_rows(store, f"rows-{part}", rows, diagonal)
    sound = bool(np.isfinite(saved.heaviest + diagonal.sum()) and diagonal.min(initial=0) >= 0)
    return _Copy(saved, int(fingerprint), positive, int(np.count_nonzero(diagonal)), sound)
