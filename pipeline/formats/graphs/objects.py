"""Graphs that are Python objects: SciPy and dense matrices, and square frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.graph import MAX_VERTICES
from ...model.vertices import name_of, string_buffers
from ...options import GraphOptions
from ...runtime.arena import Arena
from ...runtime.slicing import slices
from ...stages.support.arrays import Array
from ...store.arrays import checksum
from ..edges import BATCH, Edges, EdgeStream, precision_of
from ..packed import unpacked
from .frames import FrameTable, frame_values, is_frame, is_pandas

# A sparse matrix may have at most this many more columns than entries.
_SPARE_COLUMNS = 10**7


def names_of(nodes: list[Any], owner: str) -> dict[str, Array]:
    """The names of some nodes, in the two arrays in which `Ids` keeps them. An error names their `owner`."""
    import pyarrow as pa

    names = [name_of(node) for node in nodes]
    if len(set(names)) < len(names):
        raise InputError(f"{owner} has two nodes that print alike; relabel them")
    data, offset = string_buffers(pa.array(names))
    return {"data": data, "offset": offset}


def real_array(given: Any, what: str, or_complex: bool = False) -> Array:
    """A user's object as an array of real numbers, or with `or_complex` of any. Errors call it `what`."""
    if np.ma.is_masked(given):
        raise InputError(f"{what} has masked values; fill them first")
    try:
        array = np.asarray(unpacked(given, what))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    check_real(array.dtype, what, or_complex)
    return array


def check_real(dtype: Any, what: str, or_complex: bool = False) -> None:
    """Refuse a type that is not one of real numbers, or with `or_complex` of complex ones."""
    kinds = "biufc" if or_complex else "biuf"
    if np.dtype(dtype).kind not in kinds:
        raise InputError(f"{what} must hold real numbers, not {dtype}")


def check_square(shape: tuple[int, ...], place: str) -> None:
    """Refuse a shape that the matrix of a graph cannot have."""
    if len(shape) != 2 or shape[0] != shape[1]:
        may_list_edges = len(shape) == 2 and shape[1] in (2, 3)
        hint = "; give a list of edges as a data frame or a file" if may_list_edges else ""
        raise InputError(f"{place}: the matrix of a graph must be square, but its shape is {shape}{hint}")
    if not 0 <= shape[0] <= MAX_VERTICES:
        raise InputError(f"{place}: {shape[0]:,} vertices are outside the limit, {MAX_VERTICES:,}")


def check_columns(columns: int, entries: int, place: str) -> None:
    """Refuse a sparse matrix whose empty columns alone could fill the memory."""
    if columns > _SPARE_COLUMNS + entries:
        raise InputError(f"{place}: {columns:,} columns are past the limit for so few entries")


def _labels_and_values(frame: Any, name: str) -> tuple[list[Any], Array]:
    """The labels of a square frame's vertices, and its values with the columns in the order of the rows."""
    if not is_pandas(frame):
        table = FrameTable(frame, name)
        return table.header, np.column_stack([table.column(title).to_numpy(False) for title in table.header])
    labels = frame.index.tolist()
    # Read from a file, the titles are text even where the index is not.
    column_of = {name_of(title): column for column, title in enumerate(frame.columns)}
    values = frame_values(frame)
    if len(column_of) == len(labels) and set(column_of) == set(map(name_of, labels)):
        return labels, values[:, [column_of[name_of(label)] for label in labels]]
    if _are_positions(labels):
        return frame.columns.tolist(), values
    if _are_positions(frame.columns.tolist()):
        return labels, values
    odd = next((label for label in labels if name_of(label) not in column_of), labels[0])
    raise InputError(f"{name}: its rows and columns should have the same distinct labels, but {odd!r:.60} is not so")


def _are_positions(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _ids_of(labels: list[Any], owner: str) -> dict[str, Array]:
    """The arrays in which `Ids` keeps some labels: as integers if they are rising integers, and otherwise as names."""
    are_integers = all(type(label) is int and abs(label) < 2**63 for label in labels)
    if are_integers and labels == sorted(set(labels)):
        return {"id": np.array(labels, np.int64)}
    return names_of(labels, owner)


class MatrixSource:
    """A sparse or dense matrix, a square frame or a DataArray, as an `EdgeSource`. It is kept as CSR.

    If its rows have labels, those are the `nodes`, and `labels` has them as the ids of the vertices.
    """

    in_memory = True

    def __init__(self, matrix: Any, name: str = "the matrix") -> None:
        import scipy.sparse

        self.name = name
        self.nodes: list[Any] | None = None
        self.labels: dict[str, Array] | None = None
        if hasattr(matrix, "indexes") and matrix.ndim == 2:
            matrix = matrix.to_pandas()
        if is_frame(matrix):
            check_square(matrix.shape, name)
            nodes, matrix = _labels_and_values(matrix, name)
            if not _are_positions(nodes):
                self.nodes = nodes
                self.labels = _ids_of(nodes, name)
        if not scipy.sparse.issparse(matrix):
            matrix = real_array(matrix, name)
        check_real(matrix.dtype, name)
        check_square(matrix.shape, name)
        self.precision = precision_of(matrix.dtype)
        if matrix.dtype not in (np.float32, np.float64):
            matrix = matrix.astype(np.float64)
        try:
            self.csr = scipy.sparse.csr_array(matrix)
            # Kernels do not check bounds.
            self.csr.check_format()
        except ValueError as error:
            raise InputError(f"{name} is malformed: {error}") from None
        if not self.csr.has_canonical_format:
            self.csr = self.csr.copy()
            self.csr.sum_duplicates()

    def fingerprint(self, leavings: bool = False) -> str:
        """A hash of the entries, their precision and the labels, whatever type SciPy chose for the indices."""
        arrays = (self.csr.indptr, np.int64), (self.csr.indices, np.int64), (self.csr.data, np.float64)
        sums: list[str] = []
        for array, dtype in arrays:
            sums += [checksum(array[span].astype(dtype)) for span in slices(len(array))]
        labels = self.labels or {}
        return checksum(repr((sums, self.precision)).encode(), *labels.values())

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        vertices = self.csr.shape[0]
        return EdgeStream(
            self.name, self._batches(), vertices, labels=self.labels, matrix=True, precision=self.precision
        )

    def _batches(self) -> Iterator[Edges]:
        for span in slices(self.csr.nnz, BATCH):
            entries = np.arange(span.start, span.stop, dtype=self.csr.indptr.dtype)
            row = np.searchsorted(self.csr.indptr, entries, side="right") - 1
            column = self.csr.indices[span].astype(np.int64)
            value = self.csr.data[span].astype(np.float64)
            yield Edges(row, column, value, lambda _: self.name)
