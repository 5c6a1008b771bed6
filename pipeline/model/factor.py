"""The assembled chain.

The first round of elimination stays inside the partitions, if it can. A solve then keeps each partition's vertices in
its order of elimination, so that those left for later rounds are its *tail*. The tails together make the *coarse*
graph, whose vertices are numbered in the order in which later rounds eliminate them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.support.arrays import Array, FactorRows
from ..store.arrays import ArraySet
from .level import LevelInfo


@dataclass(frozen=True)
class RowGroup:
    """Consecutive rows of the factor, and their `pivot`: whole levels in one set, or one level in several."""

    rows: list[ArraySet]
    pivots: ArraySet

    @property
    def count(self) -> int:
        return self.pivots.length("pivot")


@dataclass(frozen=True)
class FactorPart:
    """A partition of a local first round.

    `matrix` has its rows of L and its `ground`. `vertex` has each row's `position`, and each position's `component`.
    `links` has the coarse positions of its `tail`, and of its `halo`: the neighbours outside.
    """

    group: RowGroup
    matrix: ArraySet
    vertex: ArraySet
    links: ArraySet


@dataclass(frozen=True)
class Factor:
    """Each of the coarse `rounds` is a list of groups that do not touch.

    With `parts`, `order` has each vertex's `partition`, unless those are ranges. Without, the whole graph is
    coarse, and `order` has each vertex's `position`, unless that is its row.

    The last level is `exact`, or else only a diagonal. `repaired` counts the fragments that sampling cut off. No
    resistance within the factor is above `reach`, and no pivot above `heaviest`. `smallest` is the least eigenvalue of
    the preconditioned Laplacian, if it was measured.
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

    @property
    def groups(self) -> list[RowGroup]:
        return [part.group for part in self.parts] + [group for groups in self.rounds for group in groups]

    @property
    def entries(self) -> int:
        return sum(rows.length("outer") + rows.length("inner") for group in self.groups for rows in group.rows)


class PivotSummary(NamedTuple):
    """`reach` and `heaviest` as in `Factor`. `roots` are the rows without a pivot, each the last of a component."""

    reach: float
    heaviest: float
    roots: int

    @classmethod
    def of(cls, pivot: Array, levels: Sequence[int]) -> "PivotSummary":
        """A vertex is no farther from the later ones than the inverse of its pivot."""
        finite = np.isfinite(pivot)
        reach = sum(1 / float(pivot[begin:end].min(initial=np.inf)) for begin, end in itertools.pairwise(levels))
        return cls(reach, float(pivot.max(initial=0, where=finite)), len(pivot) - int(np.count_nonzero(finite)))


def factor_rows_of(arrays: dict[str, Array]) -> FactorRows:
    """Format 1 has no `levels`, as each of its sets lies within one."""
    levels = arrays["levels"] if "levels" in arrays else np.array([0, len(arrays["outer_start"]) - 1])
    return FactorRows._make([*(arrays[name] for name in FactorRows._fields[:-1]), levels])
