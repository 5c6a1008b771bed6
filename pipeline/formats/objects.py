"""Graphs that are Python objects: SciPy and dense matrices, and NetworkX graphs."""

import numbers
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


def real_array(given: Any, what: str) -> Array:
    if np.ma.is_masked(given):
        raise InputError(f"{what} has masked values; fill them first")
    try:
        array = np.asarray(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    check_real(array.dtype, what)
    return array


def check_real(dtype: Any, what: str) -> None:
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {dtype}")


def check_square(shape: tuple[int, ...], place: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{place}: the matrix of a graph must be square, but its shape is {shape}")
    if not 0 <= shape[0] <= MAX_VERTICES:
        raise InputError(f"{place}: {shape[0]:,} vertices are outside the limit, {MAX_VERTICES:,}")


class MatrixSource:
    in_memory = True

    def __init__(self, matrix: Any, name: str = "the matrix") -> None:
        import scipy.sparse

        self.name = name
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

    def fingerprint(self) -> str:
        arrays = (self.csr.indptr, np.int64), (self.csr.indices, np.int64), (self.csr.data, np.float64)
        sums = [checksum(array[span].astype(kind)) for array, kind in arrays for span in slices(len(array))]
        return checksum(repr((sums, self.precision)).encode())

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        vertices = self.csr.shape[0]
        return EdgeStream(self.name, self._batches(), vertices, matrix=True, precision=self.precision)

    def _batches(self) -> Iterator[Edges]:
        for span in slices(self.csr.nnz, BATCH):
            entries = np.arange(span.start, span.stop, dtype=self.csr.indptr.dtype)
            row = np.searchsorted(self.csr.indptr, entries, side="right") - 1
            column, value = self.csr.indices[span].astype(np.int64), self.csr.data[span].astype(np.float64)
            yield Edges(row, column, value, lambda _: self.name)


class NetworkSource:
    """Integer nodes count by rising value, and others in the graph's own order."""

    name, in_memory = "the NetworkX graph", True

    def __init__(self, graph: Any, options: GraphOptions) -> None:
        self.directed, self.nodes = graph.is_directed(), list(graph)
        if all(isinstance(node, numbers.Integral) and -(2**63) <= int(node) < 2**63 for node in self.nodes):
            self.nodes.sort()
            self.labels = {"id": np.array(self.nodes, np.int64)}
        else:
            import pyarrow as pa

            names = [name_of(node) for node in self.nodes]
            if len(set(names)) < len(names):
                raise InputError(f"{self.name} has two nodes that print alike; relabel them")
            self.labels = dict(zip(("data", "offset"), string_buffers(pa.array(names)), strict=True))
        row = {node: i for i, node in enumerate(self.nodes)}
        edges = list(graph.edges(data=options.weight_column or "weight", default=1.0))
        self.ends = np.array([(row[u], row[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
        weights = [1.0 if options.weights == "none" else weight for _, _, weight in edges]
        self.weight = real_array(weights, f"the weights of {self.name}").astype(np.float64)

    def fingerprint(self) -> str:
        return checksum(self.ends.ravel(), self.weight, *self.labels.values(), bytes([self.directed]))

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        def place(at: int) -> str:
            return f"{self.name}, between {self.nodes[self.ends[at, 0]]!r} and {self.nodes[self.ends[at, 1]]!r}"

        ends = self.ends if self.directed else np.sort(self.ends, axis=1)
        batches = iter([Edges(ends[:, 0], ends[:, 1], self.weight, place)])
        return EdgeStream(self.name, batches, len(self.nodes), labels=self.labels, mirrored=not self.directed)
