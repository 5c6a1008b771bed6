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

_SUFFIXES = "_start", "", "_weight"


@dataclass(frozen=True)
class RowGroup:
    """Consecutive rows of the factor, and their `pivot`: levels without inner edges in one set, or else one level."""

    rows: list[ArraySet]
    pivots: ArraySet

    @property
    def count(self) -> int:
        return self.pivots.length("pivot")

    @property
    def inner_entries(self) -> int:
        return sum(rows.length("inner") for rows in self.rows if "inner" in rows.fields)


@dataclass(frozen=True)
class ExactLevels:
    """A partition's first rows, and the `matrix` that they leave, scaled as the factor is. Solves iterate on that."""

    group: RowGroup
    matrix: ArraySet


@dataclass(frozen=True)
class FactorPart:
    """A partition of a local first round.

    `vertex` has each input row's `position` in a vector, and each position's `component`. `matrix` has the rows of L
    and their `ground`. The `exact` rows come first. The others have a `place` in `group`'s order of elimination.
    `links` has the coarse positions of the `tail`, and of the `halo`: the neighbours outside.
    """

    group: RowGroup
    matrix: ArraySet
    vertex: ArraySet
    places: ArraySet
    links: ArraySet
    exact: ExactLevels | None = None


@dataclass(frozen=True)
class Basis:
    """The graph that a factor was sampled from, as `Graph` has it, and the factor's `reach` and `heaviest` then."""

    bounds: list[int]
    parts: list[ArraySet]
    per_vertex: ArraySet
    scale: float
    reach: float
    heaviest: float

    @classmethod
    def of(cls, graph: Graph, factor: "Factor") -> "Basis":
        return cls(graph.bounds, graph.parts, graph.per_vertex, graph.scale, factor.reach, factor.heaviest)


@dataclass(frozen=True)
class Factor:
    """Each of the coarse `rounds` is a list of groups that do not touch.

    With `parts`, `order` has each vertex's `partition`, unless those are ranges. Without, the whole graph is
    coarse, and `order` has each vertex's `position`, unless that is its row.

    The last level is `exact`, or else only a diagonal. `repaired` counts the fragments that sampling cut off. No
    resistance within the factor is above `reach`, and no pivot above `heaviest`. `smallest` is the least eigenvalue of
    the preconditioned Laplacian, if it was measured.

    A factor that an update has kept for other weights has a `basis`. Its `smallest` is then the most by which any
    weight has fallen since.
    """

    levels: list[LevelInfo]
    parts: list[FactorPart]
    rounds: list[list[RowGroup]]
    order: ArraySet | None
    exact: bool
    repaired: int
    reach: float
    heaviest: float
    smallest: float | None = None
    basis: Basis | None = None

    @property
    def local_bounds(self) -> list[int]:
        """Where each of the `parts` begins, and where the last ends."""
        return list(itertools.accumulate((part.vertex.length("position") for part in self.parts), initial=0))

    @property
    def groups(self) -> list[RowGroup]:
        return [part.group for part in self.parts] + [group for groups in self.rounds for group in groups]

    def coarse_positions(self, rows: slice) -> Array:
        """Where some rows of the input stand in the order of elimination, if there are no `parts`."""
        if self.order is None:
            return np.arange(rows.start, rows.stop, dtype=np.uint32)
        return self.order.read("position", rows.start, rows.stop)

    @property
    def entries(self) -> int:
        groups = self.groups + [part.exact.group for part in self.parts if part.exact]
        return sum(group.inner_entries + sum(rows.length("outer") for rows in group.rows) for group in groups)


class PivotSummary(NamedTuple):
    """`reach` and `heaviest` as in `Factor`. `roots` are the rows without a pivot, each the last of a component."""

    reach: float
    heaviest: float
    roots: int

    @classmethod
    def of(cls, pivot: Array, reach: float | None = None) -> "PivotSummary":
        """Within one level, a vertex is no farther from the later ones than the inverse of its pivot."""
        finite = np.isfinite(pivot)
        reach = 1 / float(pivot.min(initial=np.inf)) if reach is None else reach
        return cls(reach, float(pivot.max(initial=0, where=finite)), len(pivot) - int(np.count_nonzero(finite)))

    def then(self, later: "PivotSummary") -> "PivotSummary":
        return PivotSummary(self.reach + later.reach, max(self.heaviest, later.heaviest), self.roots + later.roots)


def factor_arrays(rows: Renumbered) -> dict[str, Array]:
    sides = (("outer", rows.outer), ("inner", rows.inner))[: 1 + bool(len(rows.inner.weight))]
    return {side + suffix: array for side, found in sides for suffix, array in zip(_SUFFIXES, found, strict=True)}


def factor_rows_of(arrays: ArraySet, side: str = "outer") -> FactorRows:
    if side not in arrays.fields:
        start = np.zeros(arrays.length("outer_start"), np.uint32)
        return FactorRows(start, start[:0], np.empty(0, arrays.fields["outer_weight"].dtype))
    return FactorRows(arrays.read(side + "_start"), arrays.read(side), arrays.read(side + "_weight"))
