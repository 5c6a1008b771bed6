"""The assembled chain.

The first round of elimination stays inside the partitions, if it can. The vertices that a partition leaves for later
rounds are its *tail*. The tails together make the *coarse* graph, whose vertices are numbered in the order in which
later rounds eliminate them.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.assemble import Renumbered
from ..stages.support.arrays import Array, FactorRows, LevelInfo
from ..store.arrays import ArraySet
from .graph import Graph

# The three arrays of some `FactorRows` are saved as "outer" or "inner", with these endings.
_SUFFIXES = "_start", "", "_weight"


@dataclass(frozen=True)
class RowGroup:
    """Consecutive rows of the factor.

    An *inner* edge joins two vertices that the same level eliminates. An *outer* edge leads to a vertex that the level
    does not eliminate. A group is either a single level, or several levels without inner edges in one array set.
    """

    # The rows, in the arrays that `factor_arrays` names.
    rows: list[ArraySet]
    # Each row's `pivot`.
    pivots: ArraySet

    @property
    def count(self) -> int:
        return self.pivots.length("pivot")

    @property
    def inner_entries(self) -> int:
        return sum(rows.length("inner") for rows in self.rows if "inner" in rows.fields)

    @property
    def outer_entries(self) -> int:
        return sum(rows.length("outer") for rows in self.rows)


@dataclass(frozen=True)
class ExactLevels:
    """The first levels of a partition, which were eliminated without sampling."""

    # Their rows of the factor.
    group: RowGroup
    # The matrix that they leave, scaled as the factor is. Solves iterate on that.
    matrix: ArraySet


@dataclass(frozen=True)
class FactorPart:
    """A partition of a local first round. In a vector, its `exact` rows come first."""

    # The rows of the factor that follow the exact ones.
    group: RowGroup
    # The rows of L, and their `ground`.
    matrix: ArraySet
    # Each input row's `position` in a vector, and the `component` of the vertex at each position.
    vertex: ArraySet
    # For each position after the exact rows, its `place` in the order in which `group` eliminates them.
    places: ArraySet
    # The coarse positions of the `tail`, and of the `halo`: the neighbours outside.
    links: ArraySet
    # The levels that were eliminated without sampling, if there are any.
    exact: ExactLevels | None = None


@dataclass(frozen=True)
class Basis:
    """What a factor was sampled from. An update that keeps the factor compares the new weights with this."""

    # Where the partitions of that graph begin and end.
    bounds: list[int]
    # Their rows, as in `Graph`.
    parts: list[ArraySet]
    # Its grounds and components, as in `Graph`.
    per_vertex: ArraySet
    # The power of two that centred its weights.
    scale: float
    # `Factor.reach` at the time of sampling.
    reach: float
    # `Factor.heaviest` at the time of sampling.
    heaviest: float

    @classmethod
    def of(cls, graph: Graph, factor: "Factor") -> "Basis":
        return cls(graph.bounds, graph.parts, graph.per_vertex, graph.scale, factor.reach, factor.heaviest)


@dataclass(frozen=True)
class Factor:
    """The approximate Cholesky factor of a graph, laid out for solves. It is the manifest of the stage `factor`."""

    # The size of each level of the chain.
    levels: list[LevelInfo]
    # The partitions of a local first round. Without any, the whole graph is coarse.
    parts: list[FactorPart]
    # The rounds on the coarse graph. Each is a list of groups with no edges between them.
    rounds: list[list[RowGroup]]
    # If there are `parts`: each vertex's `partition`, or None if the partitions are ranges of input rows. Otherwise:
    # each vertex's `position`, or None if every position equals the row.
    order: ArraySet | None
    # Whether the last level is factorized exactly. If not, it is only a diagonal.
    exact: bool
    # The number of fragments that sampling cut off.
    repaired: int
    # No resistance within the factor is above this.
    reach: float
    # No pivot is above this.
    heaviest: float
    # The least eigenvalue of the preconditioned Laplacian, if it was measured. With a `basis`, it is instead the least
    # ratio of a scaled weight to the one that was sampled, and at most 1.
    smallest: float | None = None
    # What the factor was sampled from, if an update has kept it for other weights.
    basis: Basis | None = None

    @property
    def local_bounds(self) -> list[int]:
        """Where each of the `parts` begins, and where the last ends."""
        sizes = [part.vertex.length("position") for part in self.parts]
        return list(itertools.accumulate(sizes, initial=0))

    @property
    def groups(self) -> list[RowGroup]:
        """All groups in the order of elimination, apart from those of the parts' exact levels."""
        local = [part.group for part in self.parts]
        coarse = [group for groups in self.rounds for group in groups]
        return local + coarse

    def coarse_positions(self, rows: slice) -> Array:
        """The positions of some input `rows` in the order of elimination. Only for a factor without `parts`."""
        if self.order is None:
            return np.arange(rows.start, rows.stop, dtype=np.uint32)
        return self.order.read("position", rows.start, rows.stop)

    @property
    def entries(self) -> int:
        """The number of entries off the diagonal, including those of the exact levels."""
        exact_groups = [part.exact.group for part in self.parts if part.exact]
        return sum(group.inner_entries + group.outer_entries for group in self.groups + exact_groups)


class PivotSummary(NamedTuple):
    """The bounds and the count that the factor needs from the pivots of some of its rows."""

    # No resistance within those rows is above this.
    reach: float
    # The largest finite pivot.
    heaviest: float
    # The number of rows whose pivot is infinite. Each of them is the last vertex of a component.
    roots: int

    @classmethod
    def of(cls, pivot: Array, reach: float | None = None) -> "PivotSummary":
        """Summarize some pivots. Unless their `reach` is given, they must be those of one level."""
        finite = np.isfinite(pivot)
        if reach is None:
            # The resistance from a vertex to those that its level leaves is at most the inverse of its pivot.
            reach = 1 / float(pivot.min(initial=np.inf))
        heaviest = float(pivot.max(initial=0, where=finite))
        roots = len(pivot) - int(np.count_nonzero(finite))
        return cls(reach, heaviest, roots)

    def then(self, later: "PivotSummary") -> "PivotSummary":
        """The summary of these rows and of those that are eliminated after them."""
        return PivotSummary(self.reach + later.reach, max(self.heaviest, later.heaviest), self.roots + later.roots)


def factor_arrays(rows: Renumbered) -> dict[str, Array]:
    """Some rows of the factor as named arrays, to be saved. The inner side is left out if it has no entries."""
    arrays = _named_arrays("outer", rows.outer)
    if len(rows.inner.weight):
        arrays |= _named_arrays("inner", rows.inner)
    return arrays


def _named_arrays(side: str, rows: FactorRows) -> dict[str, Array]:
    return {side + suffix: array for suffix, array in zip(_SUFFIXES, rows, strict=True)}


def factor_rows_of(arrays: ArraySet, side: str = "outer") -> FactorRows:
    """Read the "outer" or "inner" rows that `factor_arrays` named. A side that was left out comes as empty rows."""
    if side not in arrays.fields:
        start = np.zeros(arrays.length("outer_start"), np.uint32)
        return FactorRows(start, start[:0], np.empty(0, arrays.fields["outer_weight"].dtype))
    return FactorRows(arrays.read(side + "_start"), arrays.read(side), arrays.read(side + "_weight"))
