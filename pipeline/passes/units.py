"""Measuring a block as its users do, where their rows and unknowns are scaled, or several are one vertex."""

from collections.abc import Callable

import numpy as np

from ..model.graph import AsGiven
from ..model.vertices import Vertices
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from .operators import NO_INDEX, Operators, Part
from .system import Masses, System
from .transfer import Source, Transfer
from .vectors import Vector, reading, vector_of


def placed(operators: Operators, values: Callable[[slice], Array]) -> Vector:
    """One column in a solve's order, from its `values` by the rows of the input."""
    arena, transfer, counts = operators.arena, Transfer(operators, 1), [part.count for part in operators.parts]
    vector = vector_of(operators, counts, [0] * len(counts), 1, np.float64, 64 * sum(counts) < arena.free())

    def fill(rows: slice, block: Array) -> None:
        for span in slices(len(block)):
            block[span, 0] = values(slice(rows.start + span.start, rows.start + span.stop))

    transfer.load(Source(fill), 1, vector, lambda *_: None)
    for part in operators.parts:
        vector.write(part, 0, transfer.placed(part, vector.get(part)))
    return vector


def masses_of(system: System, values: Callable[[slice], Array]) -> Masses:
    mass, total = placed(system.operators, values), system.operators.arena.zeros(len(system.share), np.float64)
    for part in system.operators.parts:
        np.add.at(total, part.component(), mass.get(part)[:, 0])
    return Masses(mass, np.divide(system.share > 0, total, out=total, where=total > 0))


class Units:
    """With its `masses`, centring gives the users' solution of least norm."""

    def __init__(self, system: System) -> None:
        operators, graph = system.operators, system.operators.graph
        self._system, self._given, self.masses = system, graph.given or AsGiven(), None
        given, members = self._given, Vertices(graph.ids, graph.vertices, operators.arena).members
        if (given.scales or graph.ids.joined) and system.share.any():
            self.masses = masses_of(system, lambda span: given.right(span) ** 2 * members(span))
        if given.scales:
            self._rows, self._unknowns = (
                placed(operators, lambda span: 1 / given.left(span)),
                placed(operators, given.right),
            )

    def gauge(self, r: Vector, norm: Array, size: Array) -> None:
        """Set the system's yardstick from a residual and its `norm`, and the norm of the users' b."""
        system = self._system
        size = np.ldexp(np.pad(size, (0, system.width - len(size))), -system.exponent)
        system.yardstick = size
        if not self._given.scales:
            return

        def work(part: Part) -> Array:
            found, x, right = system.sums(4), system.x.own(part), self._unknowns.get(part)
            rows = system.weighted(r.own(part), self._rows.get(part))
            updates.shift(rows, system.ones, system.sums(), NO_INDEX, system.nothing, rows, found, system.lanes)
            for values, peaks in ((x, found[1:2]), (system.weighted(x, right), found[2:3])):
                updates.add_up(values, NO_INDEX, system.sums(3), peaks, system.lanes)
            found[3] = right.max(initial=0)
            return found

        found = system.each(work, reading(r, system.x))
        theirs, (own, scaled, right) = np.sqrt(found[:, 0].cumsum(axis=0)[-1]), found[:, 1:].max(axis=0)
        system.yardstick = np.where(theirs > 0, size * norm / theirs, system.size)
        system.magnified = np.where(scaled > 0, right * own / scaled, 1.0)
