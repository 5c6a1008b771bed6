"""Algorithm 2 on one group of the factor's rows."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.factor import RowGroup, factor_rows_of
from ..stages import apply_cholesky
from ..stages.support.arrays import Array
from ..stages.vectors import conserving
from ..stages.vectors.lanes import lanes_of
from ..store.arrays import ArraySet, in_turn
from .operators import Operators


class _Piece(NamedTuple):
    """A set of rows, which are the `span` of their group."""

    rows: ArraySet
    span: slice


def _pieces(group: RowGroup) -> list[_Piece]:
    bounds = itertools.accumulate((rows.length("outer_start") - 1 for rows in group.rows), initial=0)
    return [_Piece(rows, slice(*span)) for rows, span in zip(group.rows, itertools.pairwise(bounds), strict=True)]


def _in_turn(group: RowGroup) -> Iterator[_Piece]:
    return (piece for piece, _ in zip(_pieces(group), in_turn(group.rows), strict=True))


@dataclass(frozen=True)
class Substitution:
    """In place on the vectors `b`. With `low`, currents are `b + low`, and none is lost."""

    operators: Operators
    b: Array
    low: Array | None = None

    def _spare(self, count: int) -> Array:
        return self.operators.arena.allocate((count, self.b.shape[1]), self.b.dtype)

    def forward(self, group: RowGroup, base: int) -> Array:
        """The first half, for rows that begin at `base`. Returns their share of bᵀ W b."""
        b, low, lanes, coupled = self.b, self.low, lanes_of(self.b), group.inner_entries > 0
        energy, pivot = np.zeros((1, len(lanes))), group.pivots.read("pivot")
        current = own = b[base : base + len(pivot)]
        if coupled and low is not None:
            conserving.normalise(own, low[base : base + len(pivot)], lanes)
        # The conserving kernel takes the last step itself.
        for _ in range((self.operators.steps - (low is not None)) * coupled):
            previous, current = current, self._spare(len(pivot))
            for rows, span in _pieces(group):
                inner = factor_rows_of(rows, "inner")
                apply_cholesky.jacobi_currents(
                    inner, base, span.start, pivot, own[span], previous, current[span], lanes
                )
        for rows, span in _in_turn(group):
            if low is None:
                apply_cholesky.forward(factor_rows_of(rows), pivot[span], own[span], current[span], b, energy, lanes)
            else:
                sides = factor_rows_of(rows), factor_rows_of(rows, "inner")
                conserving.forward(*sides, base, span.start, pivot, current, b, low, energy, lanes)
        return energy[0]

    def backward(self, group: RowGroup, base: int) -> None:
        """The second half: currents become potentials."""
        b, lanes, pivot, steps = self.b, lanes_of(self.b), group.pivots.read("pivot"), self.operators.steps
        own, kernel = b[base : base + len(pivot)], apply_cholesky.backward if self.low is None else conserving.backward
        previous = first = self._spare(len(pivot)) if group.inner_entries else own

        def gather(piece: _Piece) -> None:
            kernel(factor_rows_of(piece.rows), pivot[piece.span], own[piece.span], b, first[piece.span], lanes)

        if len(group.rows) == 1:
            gather(_Piece(group.rows[0], slice(0, len(pivot))))
        else:
            self.operators.each(gather, _pieces(group), lambda piece: piece.rows.prefetch())
        for step in range(steps if group.inner_entries else 0):
            target = own if step == steps - 1 else self._spare(len(pivot))
            for rows, span in _pieces(group):
                inner = factor_rows_of(rows, "inner")
                apply_cholesky.jacobi_potentials(
                    inner, base, span.start, pivot, first[span], previous, target[span], lanes
                )
            previous = target
