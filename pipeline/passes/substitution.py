"""Algorithm 2 on one group of the factor's rows."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.factor import RowGroup, factor_rows_of
from ..stages import apply_cholesky
from ..stages.support.arrays import Array
from ..stages.vectors import conserving
from ..stages.vectors.lanes import fetching, lanes_of
from ..store.arrays import ArraySet
from .operators import Operators


class _Piece(NamedTuple):
    """A set of rows, which are the `span` of their group."""

    rows: ArraySet
    span: slice


def _pieces(group: RowGroup) -> list[_Piece]:
    bounds = itertools.accumulate((rows.length("outer_start") - 1 for rows in group.rows), initial=0)
    return [_Piece(rows, slice(*span)) for rows, span in zip(group.rows, itertools.pairwise(bounds), strict=True)]


@dataclass(frozen=True)
class Substitution:
    """In place on the vectors `b`. With `low`, currents are `b + low`, and none is lost."""

    operators: Operators
    b: Array
    low: Array | None = None

    def _spare(self, count: int) -> Array:
        return self.operators.arena.allocate((count, self.b.shape[1]), self.b.dtype)

    def _each(self, work: Callable[[_Piece], None], group: RowGroup) -> None:
        if len(group.rows) == 1:
            work(_Piece(group.rows[0], slice(0, group.count)))
        else:
            self.operators.each(work, _pieces(group), lambda piece: piece.rows.prefetch())

    def _jacobi(
        self,
        kernel: Callable[..., None],
        group: RowGroup,
        base: int,
        pivot: Array,
        first: Array,
        steps: int,
        last: Array | None = None,
    ) -> Array:
        """Some steps from the `first` iterate. The result goes to `last`, if that is given."""

        def step(previous: Array, target: Array, piece: _Piece) -> None:
            inner, span = factor_rows_of(piece.rows, "inner"), piece.span
            kernel(inner, base, span.start, pivot, first[span], previous, target[span], lanes_of(first))

        current = first
        for left in reversed(range(steps if group.inner_entries else 0)):
            previous, current = current, self._spare(len(pivot)) if left or last is None else last
            self._each(partial(step, previous, current), group)
        return current

    def forward(self, group: RowGroup, base: int) -> Array:
        """The first half, for rows that begin at `base`. Returns their share of bᵀ W b."""
        b, low, lanes, pivot = self.b, self.low, lanes_of(self.b), group.pivots.read("pivot")
        energy, own = np.zeros((1, len(lanes))), b[base : base + len(pivot)]
        if low is not None and group.inner_entries:
            conserving.normalise(own, low[base : base + len(pivot)], lanes)
        # The conserving kernel takes the last step itself.
        current = self._jacobi(
            apply_cholesky.jacobi_currents, group, base, pivot, own, self.operators.steps - (low is not None)
        )
        # Pieces add to the same vertices, so they take turns. Meanwhile another thread decodes the next.
        for (rows, span), outer in zip(_pieces(group), self.operators.ahead(factor_rows_of, group.rows), strict=True):
            if low is None:
                apply_cholesky.forward(outer, pivot[span], own[span], current[span], b, energy, fetching(b))
            else:
                conserving.forward(
                    outer, factor_rows_of(rows, "inner"), base, span.start, pivot, current, b, low, energy, lanes
                )
        return energy[0]

    def backward(self, group: RowGroup, base: int) -> None:
        """The second half: currents become potentials."""
        b, pivot, kernel = (
            self.b,
            group.pivots.read("pivot"),
            apply_cholesky.backward if self.low is None else conserving.backward,
        )
        own = b[base : base + len(pivot)]
        first = self._spare(len(pivot)) if group.inner_entries else own

        def gather(piece: _Piece) -> None:
            kernel(factor_rows_of(piece.rows), pivot[piece.span], own[piece.span], b, first[piece.span], fetching(b))

        self._each(gather, group)
        self._jacobi(apply_cholesky.jacobi_potentials, group, base, pivot, first, self.operators.steps, own)
