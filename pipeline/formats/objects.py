"""Graphs that are Python objects: SciPy and dense matrices, and square frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.graph import MAX_VERTICES
from ..model.vertices import name_of, string_buffers
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from .edges import BATCH, Edges, EdgeStream, precision_of
from .frames import FrameTable, frame_values, is_frame, is_pandas
from .packed import unpacked

_SPARE_COLUMNS = 10**7


def names_of(nodes: list[Any], owner: str) -> dict[str, Array]:
    """As `Ids` keeps them."""
    import pyarrow as pa

    names = [name_of(node) for node in nodes]
    if len(set(names)) < len(names):
        raise InputError(f"{owner} has two nodes that print alike; relabel them")
    return dict(zip(("data", "offset"), string_buffers(pa.array(names)), strict=True))


def real_array(given: Any, what: str, or_complex: bool = False) -> Array:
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
    if np.dtype(dtype).kind not in "biuf" + "c" * or_complex:
        raise InputError(f"{what} must hold real numbers, not {dtype}")


def check_square(shape: tuple[int, ...], place: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        hint = "; give a list of edges as a data frame or a file" * (shape[1:] in ((2,), (3,)))
        raise InputError(f"{place}: the matrix of a graph must be square, but its shape is {shape}{hint}")
    if not 0 <= shape[0] <= MAX_VERTICES:
        raise InputError(f"{place}: {shape[0]:,} vertices are outside the limit, {MAX_VERTICES:,}")


def check_columns(columns: int, entries: int, place: str) -> None:
    """Refuse a sparse matrix whose empty columns alone could fill the memory."""
    if columns > _SPARE_COLUMNS + entries:
        raise InputError(f"{place}: {columns:,} columns are past the limit for so few entries")


class MatrixSource:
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
            matrix = self._unlabelled(matrix)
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

    def _unlabelled(self, frame: Any) -> Array:
        """A square frame's values, with its columns in the order of its rows. Its labels become the ids."""
        if not is_pandas(frame):
            table = FrameTable(frame, self.name)
            labels, values = (
                table.header,
                np.column_stack([table.column(name).to_numpy(False) for name in table.header]),
            )
        else:
            labels, columns, values = frame.index.tolist(), list(map(name_of, frame.columns)), frame_values(frame)
            # Read from a file, the titles are text even where the index is not.
            place = {name: at for at, name in enumerate(columns)}
            if len(place) == len(labels) and set(place) == set(map(name_of, labels)):
                values = values[:, [place[name_of(label)] for label in labels]]
            elif labels == list(range(len(labels))):
                labels = frame.columns.tolist()
            elif frame.columns.tolist() != list(range(len(labels))):
                odd = next((label for label in labels if name_of(label) not in place), labels[0])
                raise InputError(
                    f"{self.name}: its rows and columns should have the same distinct labels, but {odd!r:.60} is not so"
                )
        if labels != list(range(len(labels))):
            whole = all(type(label) is int and abs(label) < 2**63 for label in labels) and labels == sorted(set(labels))
            self.nodes, self.labels = (
                labels,
                {"id": np.array(labels, np.int64)} if whole else names_of(labels, self.name),
            )
        return values

    def fingerprint(self, leavings: bool = False) -> str:
        arrays = (self.csr.indptr, np.int64), (self.csr.indices, np.int64), (self.csr.data, np.float64)
        sums = [checksum(array[span].astype(kind)) for array, kind in arrays for span in slices(len(array))]
        return checksum(repr((sums, self.precision)).encode(), *(self.labels or {}).values())

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        vertices = self.csr.shape[0]
        return EdgeStream(
            self.name, self._batches(), vertices, labels=self.labels, matrix=True, precision=self.precision
        )

    def _batches(self) -> Iterator[Edges]:
        for span in slices(self.csr.nnz, BATCH):
            entries = np.arange(span.start, span.stop, dtype=self.csr.indptr.dtype)
            row = np.searchsorted(self.csr.indptr, entries, side="right") - 1
            column, value = self.csr.indices[span].astype(np.int64), self.csr.data[span].astype(np.float64)
            yield Edges(row, column, value, lambda _: self.name)
