"""Forward and backward substitution (Algorithm 2) on one group of the factor's rows.

The factor is W = F⁻ᵀ F⁻¹, with the pivots shared between its halves. `forward` applies a group's part of F⁻¹: it passes
the group's currents on to later rows, and hands over the group's *split* values. `backward` applies F⁻ᵀ: it takes
split values, and finds the group's potentials from those of later rows.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..model.factor import factor_rows_of
from ..runtime.team import Tally
from ..runtime.threads import done_behind, for_each, loaded_ahead
from ..stages import apply_cholesky
from ..stages.support.arrays import Array, FactorRows
from ..stages.vectors import blocks, conserving
from ..stages.vectors.lanes import lanes_for_random_reads
from ..store.arrays import in_turn
from .groups import Group, Piece
from .operators import Operators


class SplitSource(Protocol):
    """Split values by segment, such as a `Vector`. Each segment is read once, and may be overwritten."""

    def read(self, index: int) -> Array: ...

    def prefetch(self, index: int) -> None: ...


class SplitSink(Protocol):
    """Takes split values by segment, as a `Vector` does.

    `write` gets the array that `blank` returned, or another of the same shape.
    """

    def blank(self, index: int) -> Array: ...

    def write(self, index: int, rows: Array) -> None: ...


class JacobiSeries(NamedTuple):
    """How the two halves of the factor share Jacobi's series, in a level with inner edges.

    The level's block of L is X + Y, where X has the pivots. The series is Z = Σ (−N)ⁱ, with N = X^-½ Y X^-½. Each field
    has the coefficients of (−N)⁰, (−N)¹, ... that one half applies to the level's own split values.
    """

    forward: list[float]
    backward: list[float]

    @classmethod
    def as_printed(cls, steps: int) -> "JacobiSeries":
        """Algorithm 2: the second half applies all of Z."""
        return cls([1.0] + [0.0] * steps, [1.0] * (steps + 1))

    @classmethod
    def symmetric(cls, steps: int) -> "JacobiSeries":
        """The series of (1 + N)^-½ in each half, so that one half is the transpose of the other.

        Conjugate gradients between the halves need that. Its square agrees with Z up to the last power of N.
        """
        coefficients = [math.comb(2 * power, power) / 4**power for power in range(steps + 1)]
        return cls(coefficients, coefficients)

    @classmethod
    def triangular(cls, steps: int) -> "JacobiSeries":
        """Neither half applies Z to the level's own values. The determinant is then the product of the pivots."""
        coefficients = [1.0] + [0.0] * steps
        return cls(coefficients, coefficients)


class Substitution:
    """Substitutes through groups of rows, on blocks of `width` columns, in ordinary arithmetic of the type `dtype`.

    An array of currents has `current_width` columns, which differs from `width` only in `ConservingSubstitution`.
    """

    _backward_kernel = staticmethod(apply_cholesky.backward)

    def __init__(self, operators: Operators, width: int, dtype: Any, series: JacobiSeries) -> None:
        self.width = width
        self.current_width = width
        self.dtype = dtype
        self.threads = operators.threads
        self._operators = operators
        self._series = series
        self._lanes = (0,) * width

    def room_for_currents(self, segment: Array) -> Array:
        """An array for the currents that `forward` is to turn into a `segment` of split values.

        In ordinary arithmetic, the segment itself serves.
        """
        return segment

    def forward(self, group: Group, currents: Array, sink: SplitSink, energies: Tally) -> None:
        """Pass the group's `currents` on to the later rows of that array, and give its split values to the `sink`.

        The sum of their squares, which is their share of bᵀWb, goes to each segment's entry of `energies`.
        """
        pivot = group.pivots.read("pivot")
        kept = passed_on = currents[group.first : group.first + group.count]
        if group.inner_edges:
            kept, passed_on = self._jacobi_on_currents(group, pivot, kept)

        def substitute(piece: Piece, outer: FactorRows) -> Array:
            span = piece.span
            split = sink.blank(piece.segment)
            own = pivot[span], kept[span], passed_on[span]
            apply_cholesky.forward(
                outer, *own, currents, split, energies.of(piece.segment), lanes_for_random_reads(currents)
            )
            return split

        self._in_turn(group, substitute, sink)

    def backward(self, group: Group, source: SplitSource, potentials: Array) -> None:
        """Fill in the group's rows of `potentials`, from the later rows and the `source`'s split values."""
        pivot = group.pivots.read("pivot")
        own = potentials[group.first : group.first + group.count]
        own_shares = self._spare(group.count) if group.inner_edges else own[:0]

        def substitute(piece: Piece) -> None:
            span = piece.span
            split = source.read(piece.segment)
            outer = factor_rows_of(piece.rows)
            self._backward_kernel(outer, pivot[span], split, potentials, own[span], lanes_for_random_reads(potentials))
            if group.inner_edges:
                blocks.scale_rows(1 / np.sqrt(pivot[span]), split, own_shares[span], self._lanes)

        def prefetch(piece: Piece) -> None:
            piece.rows.prefetch()
            source.prefetch(piece.segment)

        for_each(substitute, group.pieces, self.threads, prefetch)
        if group.inner_edges:
            own[:] = self._jacobi_on_potentials(group, pivot, own, own_shares)

    def _in_turn(self, group: Group, substitute: Callable[[Piece, FactorRows], Array], sink: SplitSink) -> None:
        """Give the `sink` what `substitute` makes of each piece and its outer rows.

        Pieces add to the same later rows, so they take turns. If they come from a disk, other threads meanwhile decode
        the next ones and write the last.
        """
        if len(group.pieces) == 1:
            (piece,) = group.pieces
            sink.write(piece.segment, substitute(piece, factor_rows_of(piece.rows)))
            return
        sets = [piece.rows for piece in group.pieces]
        threads = 1 if all(rows.resident for rows in sets) else self.threads
        with done_behind(threads) as later:
            for piece, outer in zip(group.pieces, loaded_ahead(factor_rows_of, in_turn(sets), threads), strict=True):
                later(sink.write, piece.segment, substitute(piece, outer))

    def _jacobi_on_currents(self, group: Group, pivot: Array, given: Array) -> tuple[Array, Array]:
        """Run Jacobi's iteration on a level's `given` currents b.

        Returns the currents that become the level's split values, to which the forward series was applied, and the
        currents X Z b, which the level passes on to later rows.
        """
        kept = given
        iterate = given
        for coefficient in self._series.forward[1:]:
            previous = iterate
            iterate = self._jacobi_step(apply_cholesky.jacobi_currents, group, pivot, given, previous)
            # Two iterates differ by one term of the series.
            kept = self._plus(self._plus(kept, coefficient, iterate), -coefficient, previous)
        return kept, iterate

    def _jacobi_on_potentials(self, group: Group, pivot: Array, first: Array, own_shares: Array) -> Array:
        """Run Jacobi's iteration on a level's potentials, by Horner's rule, and return the result.

        `first` has the potentials without regard to inner edges. Of those, `own_shares` is the part that comes from the
        level's own split values, and gets the backward series. The rest comes from later rows, and gets all of Z.
        """
        *earlier, last = self._series.backward
        iterate = self._plus(first, last - 1, own_shares)
        for coefficient in reversed(earlier):
            term = self._plus(first, coefficient - 1, own_shares)
            iterate = self._jacobi_step(apply_cholesky.jacobi_potentials, group, pivot, term, iterate)
        return iterate

    def _jacobi_step(
        self, kernel: Callable[..., None], group: Group, pivot: Array, first: Array, previous: Array
    ) -> Array:
        """Apply a Jacobi `kernel` to the `previous` iterate, and return the next. `first` is the constant term."""
        following = self._spare(group.count)

        def step(piece: Piece) -> None:
            inner = factor_rows_of(piece.rows, "inner")
            span = piece.span
            kernel(inner, group.first, span.start, pivot, first[span], previous, following[span], self._lanes)

        for_each(step, group.pieces, self.threads, lambda piece: piece.rows.prefetch())
        return following

    def _plus(self, start: Array, factor: float, change: Array) -> Array:
        """start + factor · change. Neither is changed."""
        if factor == 0:
            return start
        result = self._spare(len(start))
        blocks.add_multiple(start, np.full((1, self.width), factor, self.dtype), change, result, self._lanes)
        return result

    def _spare(self, rows: int) -> Array:
        return self._operators.arena.allocate((rows, self.width), self.dtype)


class ConservingSubstitution(Substitution):
    """Substitutes in the arithmetic of `stages/vectors/conserving.py`, in which a current is a sum of two numbers."""

    _backward_kernel = staticmethod(conserving.backward)

    def __init__(self, operators: Operators, width: int) -> None:
        super().__init__(operators, width, np.float64, JacobiSeries.as_printed(operators.jacobi_steps))
        self.current_width = 2 * width

    def room_for_currents(self, segment: Array) -> Array:
        return self._operators.arena.allocate((len(segment), self.current_width), self.dtype)

    def forward(self, group: Group, currents: Array, sink: SplitSink, energies: Tally) -> None:
        pivot = group.pivots.read("pivot")
        iterate = self._spare(group.count if group.inner_edges else 0)
        if group.inner_edges:
            conserving.normalise(currents[group.first : group.first + group.count], iterate, self._lanes)
            step = partial(self._jacobi_step, apply_cholesky.jacobi_currents, group, pivot, iterate)
            # The kernel takes the last step itself.
            for _ in range(self._operators.jacobi_steps - 1):
                iterate = step(iterate)

        def substitute(piece: Piece, outer: FactorRows) -> Array:
            inner = factor_rows_of(piece.rows, "inner")
            split = sink.blank(piece.segment)
            place = group.first, piece.span.start
            energy = energies.of(piece.segment)
            conserving.forward(outer, inner, *place, pivot, iterate, currents, split, energy, self._lanes)
            return split

        self._in_turn(group, substitute, sink)


class SegmentInPlace(NamedTuple):
    """A source and sink of split values that keeps them in one array. It is for a group with a single piece."""

    rows: Array

    def read(self, index: int) -> Array:
        return self.rows

    def blank(self, index: int) -> Array:
        return self.rows

    def write(self, index: int, rows: Array) -> None:
        """Nothing is to be done, as the rows were computed in their place."""

    def prefetch(self, index: int) -> None:
        """Nothing is to be done, as the rows are in memory."""
