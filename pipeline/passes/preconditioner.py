"""Applying the factor: down through each partition's own levels, through the coarse rounds, and up again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model.factor import RowGroup
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.lanes import lanes_of
from .operators import NO_INDEX, Operators, Part
from .substitution import Substitution
from .vectors import Vector


class Inlet(NamedTuple):
    """A partition's currents go to `b[places]`, and to `low[places]` where that is kept."""

    b: Array
    low: Array
    places: Array


class Preconditioner:
    """W on a block. `down` each partition, then `across`, and then `up` gives each partition's potentials.

    It takes the rows that exact levels leave. `work` holds the partitions' currents in between.
    """

    def __init__(
        self, operators: Operators, width: int, dtype: Any, work: Callable[[], Vector], conserve: bool = False
    ) -> None:
        self.operators, self.conserve = operators, conserve
        self.coarse = operators.coarse(width, dtype)
        self._low = operators.coarse(width, dtype) if conserve else np.empty((0, width), dtype)
        # What `down` gives. `up` takes the first.
        self.currents = [self.coarse, self._low][: 1 + conserve]
        self.work = [work()] if operators.factor.parts else []

    def _on(self, b: Array, low: Array) -> Substitution:
        return Substitution(self.operators, b, low if self.conserve else None)

    def _direct(self, part: Part, coarse: Array) -> tuple[Array, Array]:
        if part.order:
            return coarse, part.tail()
        return coarse[part.first : part.first + part.count], NO_INDEX

    def down(self, part: Part, fill: Callable[[Inlet], None]) -> Array:
        """`fill` in a partition's currents, and pass them on. Returns its share of bᵀ W b."""
        if part.stored is None:
            b, index = self._direct(part, self.coarse)
            fill(Inlet(b, self._direct(part, self._low)[0], index))
            return np.zeros(b.shape[1])
        b, group, tail = self.work[0].blank(part), part.stored.group, part.tail()
        low = self.operators.arena.allocate(b.shape, b.dtype) if self.conserve else self._low
        fill(Inlet(b, low, part.places()))
        energy = self._on(b, low).forward(group, 0)
        for local, coarse in ((b, self.coarse), (low, self._low))[: 1 + self.conserve]:
            updates.move(local[group.count :], NO_INDEX, coarse, tail, len(tail), lanes_of(b))
        self.work[0].put(part, b)
        return energy

    def across(self) -> Array:
        """Solve the coarse graph. Returns its share of bᵀ W b."""
        each, energy, substitution = (
            self.operators.each,
            np.zeros(self.coarse.shape[1]),
            self._on(self.coarse, self._low),
        )
        for groups in self.operators.rounds:
            energy = sum(each(lambda placed: substitution.forward(*placed), groups, _ahead), energy)
        for groups in reversed(self.operators.rounds):
            each(lambda placed: substitution.backward(*placed), groups[::-1], _ahead)
        return energy

    def up(self, part: Part) -> tuple[Array, Array]:
        """z and an index, such that the partition's potentials are `z[index]`."""
        if part.stored is None:
            return self._direct(part, self.coarse)
        z, group, tail = self.work[0].get(part), part.stored.group, part.tail()
        updates.move(self.coarse, tail, z[group.count :], NO_INDEX, len(tail), lanes_of(z))
        self._on(z, z).backward(group, 0)
        return z, part.places()


class WholePreconditioner:
    """The same on all rows, in float64. `work` makes a vector of them."""

    def __init__(self, operators: Operators, width: int, work: Callable[[], Vector], conserve: bool) -> None:
        self._operators, self._width, self._work = operators, width, work() if operators.factor.parts else None
        exact = [part.exact for part in operators.parts]
        self._reduced = Preconditioner(operators, width, np.float64, lambda: self._vector.skipping(exact), conserve)
        self.across, self.currents = self._reduced.across, self._reduced.currents

    @property
    def _vector(self) -> Vector:
        assert self._work is not None
        return self._work

    def down(self, part: Part, high: Array, low: Array | None = None) -> Array:
        """The currents are overwritten. `low` is for one that conserves."""
        energy, exact = np.zeros(self._width), part.exact
        if part.stored and part.stored.exact:
            energy = Substitution(self._operators, high, low).forward(part.stored.exact.group, 0)
            self._vector.write(part, 0, high[:exact])

        def fill(inlet: Inlet) -> None:
            for source, target in ((high, inlet.b), (low, inlet.low)):
                if source is not None:
                    updates.move(source[exact:], NO_INDEX, target, inlet.places, part.count - exact, lanes_of(high))

        return energy + self._reduced.down(part, fill)

    def up(self, part: Part) -> Array:
        z, exact = self._operators.arena.allocate((part.count, self._width), np.float64), part.exact
        updates.move(*self._reduced.up(part), z[exact:], NO_INDEX, part.count - exact, lanes_of(z))
        if part.stored and part.stored.exact:
            self._vector.read(part, 0, z[:exact])
            Substitution(self._operators, z, z if self._reduced.conserve else None).backward(part.stored.exact.group, 0)
        return z


def _ahead(placed: tuple[RowGroup, int]) -> None:
    placed[0].rows[0].prefetch()
