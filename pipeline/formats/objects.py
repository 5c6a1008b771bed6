"""Graphs that are Python objects: SciPy and dense matrices, and NetworkX graphs."""

import numbers
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, plural
from ..model.graph import MAX_VERTICES
from ..model.vertices import name_of, string_buffers
from ..options import GraphOptions, near_miss
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from .edges import BATCH, Edges, EdgeStream, if_meant, precision_of
from .packed import unpacked

_ABSENT = object()


def is_pandas(given: Any) -> bool:
    """pandas is never imported here: whoever has such an object has done that."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def real_array(given: Any, what: str) -> Array:
    if np.ma.is_masked(given):
        raise InputError(f"{what} has masked values; fill them first")
    try:
        array = np.asarray(unpacked(given, what))
    except InputError:
        raise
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
        self.warnings: list[str] = []
        if is_pandas(matrix) and matrix.ndim == 2:
            matrix = self._in_one_order(matrix)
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

    def _in_one_order(self, frame: Any) -> Any:
        """A DataFrame with its columns in the order of its rows."""
        rows, columns = frame.index, frame.columns
        if rows.dtype.kind in "iu" and not np.array_equal(rows, np.arange(len(rows))):
            self.warnings.append(
                f"{self.name} has an index of integers, but the ids of its vertices are its row numbers, from 0. "
                "If that is meant, pass .to_numpy()."
            )
        same = rows.is_unique and len(rows) == len(columns) and rows.isin(columns).all()
        return frame.loc[:, rows] if same and not rows.equals(columns) else frame

    def fingerprint(self) -> str:
        arrays = (self.csr.indptr, np.int64), (self.csr.indices, np.int64), (self.csr.data, np.float64)
        sums = [checksum(array[span].astype(kind)) for array, kind in arrays for span in slices(len(array))]
        return checksum(repr((sums, self.precision)).encode())

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        vertices = self.csr.shape[0]
        return EdgeStream(
            self.name, self._batches(), vertices, matrix=True, precision=self.precision, warnings=[*self.warnings]
        )

    def _batches(self) -> Iterator[Edges]:
        for span in slices(self.csr.nnz, BATCH):
            entries = np.arange(span.start, span.stop, dtype=self.csr.indptr.dtype)
            row = np.searchsorted(self.csr.indptr, entries, side="right") - 1
            column, value = self.csr.indices[span].astype(np.int64), self.csr.data[span].astype(np.float64)
            yield Edges(row, column, value, lambda _: self.name)


class NetworkSource:
    """Integer nodes count by rising value, and others in the graph's own order.

    `order_doubt` is the warning for whoever relies on the position of a row, if the two orders differ.
    """

    name, in_memory = "the NetworkX graph", True

    def __init__(self, graph: Any, options: GraphOptions) -> None:
        self.directed, self.nodes = graph.is_directed(), list(graph)
        self.order_doubt: str | None = None
        self.warnings: list[str] = []
        if all(isinstance(node, numbers.Integral) and -(2**63) <= int(node) < 2**63 for node in self.nodes):
            self._sort_nodes(options)
            self.labels = {"id": np.array(self.nodes, np.int64)}
        else:
            import pyarrow as pa

            names = [name_of(node) for node in self.nodes]
            if len(set(names)) < len(names):
                raise InputError(f"{self.name} has two nodes that print alike; relabel them")
            self.labels = dict(zip(("data", "offset"), string_buffers(pa.array(names)), strict=True))
        row = {node: i for i, node in enumerate(self.nodes)}
        edges = list(graph.edges(data=options.weight_column or "weight", default=_ABSENT))
        self.ends = np.array([(row[u], row[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
        weights = [1.0 if options.weights == "none" or weight is _ABSENT else weight for _, _, weight in edges]
        self.weight = real_array(weights, f"the weights of {self.name}").astype(np.float64)
        if options.weights != "none" and (options.weight_column or options.weights == "resistance"):
            self._check_attribute(graph, options, [(u, v) for u, v, weight in edges if weight is _ABSENT])

    def _sort_nodes(self, options: GraphOptions) -> None:
        given, self.nodes = self.nodes, sorted(self.nodes)
        if given == self.nodes or "order" in (options.accept or ()):
            return
        row = next(row for row, node in enumerate(given) if node != self.nodes[row])
        self.order_doubt = (
            f"{self.name}: rows go by rising node, not in the graph's own order, so row {row} is node "
            f"{self.nodes[row]}, not {given[row]}. chain.vertices lists them, and a pandas Series goes by its index. "
            f"{if_meant('order')}"
        )
        if _is_vector(options.ground):
            self.warnings.append(self.order_doubt)

    def _check_attribute(self, graph: Any, options: GraphOptions, lacking: list[tuple[Any, Any]]) -> None:
        """Weights were asked for, and these edges have none."""
        if not lacking:
            return
        wanted = options.weight_column or "weight"
        if len(lacking) == len(self.weight):
            known = sorted({str(key) for _, _, attributes in graph.edges(data=True) for key in attributes})
            if options.weight_column:
                raise InputError(
                    f"{self.name}: weight_column is {wanted!r}, but no edge has that attribute; "
                    f"they have {', '.join(known) or 'none':.200}{near_miss(wanted, known)}"
                )
            if not known:
                return
        self.warnings.append(
            f"{self.name}: {plural(len(lacking), 'edge has', 'edges have')} no attribute {wanted!r}, such as "
            f"{lacking[0]!r:.80}, and so the weight 1. Give it to each edge, or name another with weight_column."
        )

    def fingerprint(self) -> str:
        return checksum(self.ends.ravel(), self.weight, *self.labels.values(), bytes([self.directed]))

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        def place(at: int) -> str:
            return f"{self.name}, between {self.nodes[self.ends[at, 0]]!r} and {self.nodes[self.ends[at, 1]]!r}"

        ends = self.ends if self.directed else np.sort(self.ends, axis=1)
        batches = iter([Edges(ends[:, 0], ends[:, 1], self.weight, place)])
        return EdgeStream(
            self.name,
            batches,
            len(self.nodes),
            labels=self.labels,
            mirrored=not self.directed,
            warnings=[*self.warnings],
        )


def _is_vector(ground: Any) -> bool:
    """Whether grounds are given by position."""
    if isinstance(ground, str | os.PathLike):
        return os.fspath(ground).endswith(".npy") or os.path.isdir(ground)
    if is_pandas(ground):
        return hasattr(ground.index, "step") and (ground.index.start, ground.index.step) == (0, 1)
    if isinstance(ground, list | tuple):
        return bool(ground) and not hasattr(ground[0], "__len__")
    return getattr(ground, "ndim", 0) > 0
