"""Measuring residuals, errors and means in the users' units.

Those differ from a solve's own if the matrix was scaled, or if zero resistances join several vertices into one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.graph import AsGiven
from ..model.vertices import Vertices
from ..operators.components import Components, Masses
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .transfer import column_by_row


class UsersScale(NamedTuple):
    """The factors, one for each column, that convert a solve's residual and error to the users' relative ones.

    The users' relative residual is ‖r‖ / `size`. Their relative error is at most that of x times `magnification`.
    """

    size: Array
    magnification: Array


def masses_of(operators: Operators, values: Callable[[slice], Array]) -> Masses:
    """The `Masses` for weighted means, in a solve's order. `values(rows)` gives those of some rows of the input."""
    mass = column_by_row(operators, values)
    share = Components(operators).share

    def add_own(total: Array) -> None:
        for partition in operators.own:
            np.add.at(total, partition.component(), mass.read(partition.index)[:, 0])

    total = operators.arena.zeros(len(share), np.float64)
    operators.team.in_turn(add_own, total)
    # A component with a ground is not centred.
    total[share == 0] = 0
    np.divide(1, total, out=total, where=total > 0)
    return Masses(mass, total)


def users_masses(operators: Operators) -> Masses | None:
    """The masses with which centring gives the users' solution of least norm. None if plain centring does that."""
    graph = operators.graph
    given = graph.as_given
    if not (given.scales or graph.ids.joined) or not Components(operators).any_floats:
        return None
    group_sizes = Vertices(graph.ids, graph.vertices, operators.arena).group_sizes
    return masses_of(operators, lambda span: given.right(span) ** 2 * group_sizes(span))


class ScaledUnits:
    """Measures in the users' units for a scaled matrix, where their residual is r / left and their x is right · x."""

    def __init__(self, operators: Operators, given: AsGiven) -> None:
        self._operators = operators
        self._row_factors = column_by_row(operators, lambda span: 1 / given.left(span))
        self._unknown_factors = column_by_row(operators, given.right)

    def users_scale(self, x: Vector, r: Vector, norm: Array, users_size: Array, size: Array) -> UsersScale:
        """Measure a solution x and its residual r in the users' units.

        `norm` is that of r. `users_size` and `size` are the norms of the users' b and of the solve's own.
        """
        operators = self._operators
        squares = operators.tally(x.width)
        peaks = operators.tally(x.width, rows=3)

        def measure(partition: Partition) -> None:
            index = partition.index
            own_peak, users_peak, largest_factor = peaks.of(index)
            scaled = operators.arena.allocate((partition.count, x.width), np.float64)
            lanes = lanes_of(scaled)
            np.multiply(r.read(index), self._row_factors.read(index), out=scaled)
            blocks.add_squares(scaled, squares.of(index), lanes)
            potentials = x.read(index, 0, partition.count)
            factors = self._unknown_factors.read(index)
            blocks.raise_peaks(potentials, own_peak[None], lanes)
            blocks.raise_peaks(np.multiply(potentials, factors, out=scaled), users_peak[None], lanes)
            largest_factor[:] = factors.max(initial=0)

        operators.light_sweep(measure, x, r)
        users_norm = np.sqrt(squares.total()[0])
        own_peak, users_peak, largest_factor = peaks.largest()
        return UsersScale(
            size=np.where(users_norm > 0, users_size * norm / users_norm, size),
            magnification=np.where(users_peak > 0, largest_factor * own_peak / users_peak, 1.0),
        )
