"""Applying the factor: down through each partition's own levels, through the coarse rounds, and up again."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..model.factor import RowGroup, factor_rows_of
from ..stages import apply_cholesky
from ..stages.support.arrays import Array, FactorRows, Span
from ..stages.vectors import conserving, updates
from ..stages.vectors.lanes import lanes_of
from ..store.arrays import ArraySet, in_turn
from .operators import NO_INDEX, Operators, Part
from .vectors import Vector


class _Piece(NamedTuple):
    rows: FactorRows
    span: Span


@dataclass(frozen=True)
class Substitution:
    """On the vectors `b`, with Jacobi's `spare` ones. With `low`, currents are `b + low`, and none is lost."""

    operators: Operators
    b: Array
    low: Array | None
    spare: list[Array]

    @classmethod
    def on(cls, operators: Operators, b: Array, low: Array | None = None) -> "Substitution":
        return cls(
            operators, b, low, [operators.arena.allocate(b.shape, b.dtype) for _ in range(2 * (operators.steps > 1))]
        )

    def _whole(self, group: RowGroup) -> bool:
        """Whether one call can take all the group's levels."""
        return len(group.rows) == 1 and (self.operators.steps == 1 or not group.rows[0].length("inner"))

    def _levels(self, group: RowGroup, base: int, backwards: bool) -> Iterator[Callable[[], Iterator[_Piece]]]:
        """For each level, a function that gives its pieces."""
        if len(group.rows) > 1:
            yield partial(_pieces, group, base)
            return
        rows, span = _all_levels(group, base)
        for level in range(span.end)[:: -1 if backwards else 1]:
            yield [_Piece(rows, Span(level, level + 1, base, base))].__iter__

    def _jacobi(self, pieces: Callable[[], Iterator[_Piece]], pivot: Array) -> Array:
        """All Jacobi steps but the last."""
        previous = self.b
        for step in range(self.operators.steps - 1):
            for piece in pieces():
                apply_cholesky.jacobi_step(*piece, pivot, self.b, previous, self.spare[step % 2], lanes_of(self.b))
            previous = self.spare[step % 2]
        return previous

    def forward(self, group: RowGroup, base: int) -> Array:
        """The first half of Algorithm 2, in place. Returns this group's share of bᵀ W b."""
        b, low, lanes = self.b, self.low, lanes_of(self.b)
        energy, pivot = np.zeros((1, len(lanes))), group.pivots.read("pivot")

        def run(piece: _Piece, previous: Array) -> None:
            if low is None:
                apply_cholesky.forward(*piece, pivot, b, previous, energy, lanes)
            else:
                conserving.forward(*piece, pivot, b, low, previous, energy, lanes)

        if self._whole(group):
            run(_all_levels(group, base), b)
            return energy[0]
        for pieces in self._levels(group, base, False):
            if low is not None:
                for rows, span in pieces():
                    mine = slice(span.first + rows.levels[span.begin], span.first + rows.levels[span.end])
                    conserving.normalise(b[mine], low[mine], lanes)
            previous = self._jacobi(pieces, pivot)
            for piece in pieces():
                run(piece, previous)
        return energy[0]

    def backward(self, group: RowGroup, base: int, x: Array) -> None:
        b, lanes, pivot, steps = self.b, lanes_of(self.b), group.pivots.read("pivot"), self.operators.steps
        if self._whole(group) and self.low is None:
            apply_cholesky.backward(*_all_levels(group, base), pivot, b, b, x, True, True, lanes)
        elif self._whole(group):
            conserving.backward(*_all_levels(group, base), pivot, b, x, lanes)
        elif self.low is None:
            for pieces in self._levels(group, base, True):
                loaders: list[Callable[[], _Piece]] = [partial(_piece, *place) for place in _places(group, base)]
                gathered = self.operators.each(
                    partial(self._gather, pivot, x), loaders if loaders[1:] else [pieces().__next__]
                )
                coupled = [piece for piece in gathered if piece]
                previous = self._jacobi(coupled.__iter__, pivot)
                for piece in coupled:
                    apply_cholesky.backward(*piece, pivot, b, previous, x, False, True, lanes)
        else:
            for pieces in self._levels(group, base, True):
                for piece in pieces():
                    conserving.gather(*piece, pivot, b, x, lanes)
                for previous, following in itertools.pairwise([b, *(self.spare * steps)[: steps - 1], x]):
                    for piece in pieces():
                        conserving.relax(*piece, pivot, b, previous, following, lanes)

    def _gather(self, pivot: Array, x: Array, load: Callable[[], _Piece]) -> _Piece | None:
        """Returns the piece, without its outer entries, if it has edges inside F."""
        rows, span = load()
        apply_cholesky.backward(rows, span, pivot, self.b, self.b, x, True, False, lanes_of(x))
        inner = rows._replace(outer=NO_INDEX, outer_weight=np.empty(0, rows.outer_weight.dtype))
        return _Piece(inner, span) if len(rows.inner) else None


def _piece(rows: ArraySet, span: Span) -> _Piece:
    return _Piece(factor_rows_of(rows.load()), span)


def _all_levels(group: RowGroup, base: int) -> _Piece:
    rows = factor_rows_of(group.rows[0].load())
    return _Piece(rows, Span(0, len(rows.levels) - 1, base, base))


def _places(group: RowGroup, base: int) -> list[tuple[ArraySet, Span]]:
    firsts = itertools.accumulate((rows.length("outer_start") - 1 for rows in group.rows), initial=base)
    return [(rows, Span(0, 1, first, base)) for rows, first in zip(group.rows, firsts, strict=False)]


def _pieces(group: RowGroup, base: int) -> Iterator[_Piece]:
    for rows, (_, span) in zip(in_turn(group.rows), _places(group, base), strict=True):
        yield _piece(rows, span)


class Inlet(NamedTuple):
    """A partition's currents go to `b[places]`, and to `low[places]` where that is kept."""

    b: Array
    low: Array
    places: Array


class Preconditioner:
    """W on a block. `down` each partition, then `across`, and then `up` gives each partition's potentials."""

    def __init__(
        self, operators: Operators, width: int, dtype: Any, work: Callable[[], Vector], conserve: bool = False
    ) -> None:
        """`work` makes the vector that holds the partitions' currents between `down` and `up`."""
        self.operators, self.conserve, self._dtype = operators, conserve, dtype
        shape = operators.coarse_vertices, width
        self.coarse, self._z = (operators.arena.allocate(shape, dtype) for _ in range(2))
        self._low = operators.arena.allocate(shape if conserve else (0, width), dtype)
        self.work = [work()] if operators.factor.parts else []

    def _direct(self, part: Part, coarse: Array) -> tuple[Array, Array]:
        if part.order:
            return coarse, part.tail()
        return coarse[part.first : part.first + part.count], NO_INDEX

    def down(self, part: Part, fill: Callable[[Inlet], None]) -> Array:
        """`fill` in a partition's currents, and pass them on. Returns its share of bᵀ W b."""
        if part.group is None:
            b, index = self._direct(part, self.coarse)
            fill(Inlet(b, self._direct(part, self._low)[0], index))
            return np.zeros(b.shape[1])
        b = self.work[0].blank(part)
        low = self.operators.arena.allocate(b.shape if self.conserve else (0, b.shape[1]), b.dtype)
        fill(Inlet(b, low, NO_INDEX))
        energy = Substitution.on(self.operators, b, low if self.conserve else None).forward(part.group, 0)
        tail = part.tail()
        for local, coarse in ((b, self.coarse), (low, self._low))[: 1 + self.conserve]:
            updates.move(local[part.group.count :], NO_INDEX, coarse, tail, len(tail), lanes_of(b))
        self.work[0].put(part, b)
        return energy

    def across(self) -> Array:
        """Solve the coarse graph. Returns its share of bᵀ W b."""
        operators, energy = self.operators, np.zeros(self.coarse.shape[1])
        substitution = Substitution.on(operators, self.coarse, self._low if self.conserve else None)
        bases = itertools.accumulate((group.count for groups in operators.factor.rounds for group in groups), initial=0)
        rounds = [[(group, next(bases)) for group in groups] for groups in operators.factor.rounds]
        for groups in rounds:
            energy = sum(operators.each(lambda placed: substitution.forward(*placed), groups, _ahead), energy)
        for groups in reversed(rounds):
            operators.each(lambda placed: substitution.backward(placed[0], placed[1], self._z), groups[::-1], _ahead)
        return energy

    def up(self, part: Part) -> tuple[Array, Array]:
        """z and an index, such that the partition's potentials are `z[index]`."""
        if part.group is None:
            return self._direct(part, self._z)
        b, tail = self.work[0].get(part), part.tail()
        z = self.operators.arena.allocate(b.shape, b.dtype)
        updates.move(self._z, tail, z[part.group.count :], NO_INDEX, len(tail), lanes_of(b))
        Substitution.on(self.operators, b, b[:0] if self.conserve else None).backward(part.group, 0, z)
        return z, NO_INDEX


def _ahead(placed: tuple[RowGroup, int]) -> None:
    placed[0].rows[0].prefetch()
