"""The partitions of a solve. Each is one segment of x and of b.

If the factor's first round was local, they are that round's partitions, with rows in an order of their own. Otherwise
they are the partitions of the input.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..model.factor import Factor, FactorPart
from ..model.graph import Graph
from ..stages.support.arrays import NO_INDEX, Array, MatrixRows
from ..store.arrays import ArraySet
from .groups import Group


class ScaledRows(NamedTuple):
    """A partition's `rows` of a matrix and their `ground`, which may be empty. Both are to be multiplied by `scale`."""

    rows: MatrixRows
    ground: Array
    scale: float


def _matrix_rows(arrays: ArraySet) -> MatrixRows:
    return MatrixRows(arrays.read("start"), arrays.read("neighbour"), arrays.read("weight"))


class Partition:
    """A partition of the input, with the rows `first:first + count`. Rows and neighbours keep the input's numbers."""

    # How many of its first rows exact levels eliminate, and how many neighbours outside follow its own rows.
    exact = 0
    halo = 0

    def __init__(self, graph: Graph, index: int, first: int, count: int, matrix_arrays: ArraySet) -> None:
        self.index = index
        self.first = first
        self.count = count
        self.matrix_arrays = matrix_arrays
        self.reduced_arrays = matrix_arrays
        self.graph = graph

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.count)

    def matrix(self) -> ScaledRows:
        ground = self.graph.per_vertex.read("ground", self.span.start, self.span.stop)
        return ScaledRows(_matrix_rows(self.matrix_arrays), ground, self.graph.scale)

    def reduced_matrix(self) -> ScaledRows:
        """The partition's rows of the Schur complement that exact levels leave, or of L if it has no exact levels."""
        return self.matrix()

    def component(self) -> Array:
        return self.graph.per_vertex.read("component", self.span.start, self.span.stop)

    def position(self) -> Array:
        """Where each of its rows, in the input's order, stands in its segment. It is empty if no row moves."""
        return NO_INDEX


class LocalPartition(Partition):
    """A partition of a local first round. Its matrices number its own rows first, and then its halo.

    `exact_group` eliminates its first rows, and `group` most of the others. The rest are its tail.
    """

    def __init__(self, graph: Graph, index: int, first: int, stored: FactorPart) -> None:
        super().__init__(graph, index, first, stored.vertex.length("position"), stored.matrix)
        self.stored = stored
        self.halo = stored.links.length("halo")
        self.group = Group.of(stored.group, 0, iter([index]))
        self.exact_group = None
        if stored.exact:
            self.exact_group = Group.of(stored.exact.group, 0, iter([index]))
            self.exact = self.exact_group.count
            self.reduced_arrays = stored.exact.matrix

    def matrix(self) -> ScaledRows:
        return ScaledRows(_matrix_rows(self.matrix_arrays), self.matrix_arrays.read("ground"), self.graph.scale)

    def reduced_matrix(self) -> ScaledRows:
        if not self.exact:
            return self.matrix()
        return ScaledRows(_matrix_rows(self.reduced_arrays), self.reduced_arrays.read("ground"), 1.0)

    def component(self) -> Array:
        return self.stored.vertex.read("component")

    def position(self) -> Array:
        return self.stored.vertex.read("position") if self._is_reordered else NO_INDEX

    @property
    def load(self) -> int:
        """The bytes of the chain that an iteration reads for this partition. They serve as a measure of its work."""
        return self.group.bytes + self.reduced_arrays.bytes

    def places(self) -> Array:
        """Where each row that exact levels leave stands in the order of elimination. The tail comes last."""
        return self.stored.places.read("place")

    @functools.cached_property
    def _is_reordered(self) -> bool:
        position = self.stored.vertex.read("position")
        return bool(self.exact or np.any(position[1:] < position[:-1]))


def local_partitions(graph: Graph, factor: Factor) -> list[LocalPartition]:
    """The partitions of the first round. There are none if that was wide, or if the factor is a diagonal."""
    partitions = []
    first = 0
    for index, stored in enumerate(factor.parts):
        partitions.append(LocalPartition(graph, index, first, stored))
        first += partitions[-1].count
    return partitions


def input_partitions(graph: Graph) -> list[Partition]:
    return [
        Partition(graph, index, span.start, span.stop - span.start, graph.parts[index])
        for index, span in enumerate(graph.spans)
    ]


def even_shares(partitions: list[LocalPartition], members: int) -> list[range]:
    """Divide the partitions among the `members`, in ranges that have about equal loads and are never empty.

    Consecutive partitions stay together because they have most of their rims in common.
    """
    loads = np.array([partition.load for partition in partitions])
    middles = np.cumsum(loads) - loads / 2
    cuts = [0]
    for member in range(1, members):
        even = int(np.searchsorted(middles, loads.sum() * member / members))
        cuts.append(min(max(even, cuts[-1] + 1), len(partitions) - (members - member)))
    return [range(*span) for span in itertools.pairwise([*cuts, len(partitions)])]
