"""The whole factor as a preconditioner, W ≈ L⁺: Algorithm 2 on all rows, in float64."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.threads import for_each
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks, probes
from ..stages.vectors.lanes import lanes_of
from .exact_levels import ExactLevels
from .matrix import Inlet, Outlet
from .operators import Operators
from .partitions import Partition
from .split_factor import split_factor
from .substitution import ConservingSubstitution, JacobiSeries, Substitution
from .vectors import Prefetchable, Vector


class Preconditioner:
    """Applies W in two steps: `forward` takes currents r, and `backward` then gives the potentials W r.

    The split values wait between the two steps, and the fraction `resident` of them stays in memory.
    """

    def __init__(self, operators: Operators, substitution: Substitution, resident: float) -> None:
        self._operators = operators
        self._width = substitution.width
        self._current_width = substitution.current_width
        self._exact_levels = ExactLevels(operators, substitution)
        self._factor = split_factor(operators, substitution, resident)
        exact_lengths = operators.lengths(lambda partition: partition.exact)
        self._exact_split = Vector(operators.arena, exact_lengths, self._width, np.float64, resident)
        self._split = Vector(operators.arena, self._factor.room, self._width, np.float64, resident)

    @classmethod
    def plain(cls, operators: Operators, width: int, resident: float) -> "Preconditioner":
        """The preconditioner of Algorithm 2 as it is printed, in ordinary float64 arithmetic."""
        series = JacobiSeries.as_printed(operators.jacobi_steps)
        return cls(operators, Substitution(operators, width, np.float64, series), resident)

    @classmethod
    def symmetric(cls, operators: Operators, width: int, resident: float) -> "Preconditioner":
        """A preconditioner whose halves are each other's transposes, as `draw` needs."""
        series = JacobiSeries.symmetric(operators.jacobi_steps)
        return cls(operators, Substitution(operators, width, np.float64, series), resident)

    @classmethod
    def conserving(cls, operators: Operators, width: int, resident: float) -> "Preconditioner":
        """A preconditioner that loses no current to rounding, as it keeps each current as a sum of two numbers.

        A row of its currents has `2 * width` entries: the high parts of all columns, and then the low parts.
        """
        return cls(operators, ConservingSubstitution(operators, width), resident)

    def apply(self, r: Vector, z: Vector) -> None:
        """z = W r. z is a vector of potentials, and may be r."""

        def supply(partition: Partition, currents: Array) -> None:
            currents[:] = r.read(partition.index, 0, partition.count)

        self.forward(supply, r)
        self.backward(lambda partition, potentials: z.write(partition.index, potentials))

    def forward(self, supply: Callable[[Partition, Array], Any], *reads: Prefetchable) -> Array:
        """Substitute forwards, on the currents r that `supply` fills in for each partition.

        Returns each column's energy rᵀWr. If some levels have inner edges, it is a close upper bound on that.
        """
        exact_energies = self._operators.tally(self._width)

        def supply_reduced(partition: Partition, inlet: Inlet) -> None:
            currents = self._operators.arena.allocate((partition.count, self._current_width), np.float64)
            supply(partition, currents)
            split = self._exact_split.blank(partition.index)
            self._exact_levels.forward(partition, currents, split, exact_energies)
            self._exact_split.write(partition.index, split)
            reduced = currents[partition.exact :]
            blocks.move(reduced, NO_INDEX, inlet.rows, inlet.places, len(reduced), lanes_of(reduced))

        energy = self._factor.forward(supply_reduced, self._split, self._exact_levels, *reads)
        return energy + exact_energies.total()[0]

    def draw(self, seed: np.uint64, first_column: int) -> None:
        """Draw random signs as the split values, instead of calling `forward`.

        `backward` then gives random potentials with the covariance W.
        """
        segments = [
            (vector, index) for vector in (self._split, self._exact_split) for index in range(len(vector.lengths))
        ]

        def draw_segment(number: int) -> None:
            vector, index = segments[number]
            rows = vector.blank(index)
            probes.draw_signs(seed, number, first_column, rows)
            vector.write(index, rows)

        for_each(draw_segment, range(len(segments)), self._operators.threads)

    def backward(self, use: Callable[[Partition, Array], Any], *reads: Prefetchable) -> None:
        """Substitute backwards, and give `use` each partition's potentials, followed by those of its halo."""

        def use_reduced(partition: Partition, reduced: Outlet) -> None:
            potentials = self._operators.arena.allocate((partition.count + partition.halo, self._width), np.float64)
            reduced.copy_to(potentials[partition.exact :])
            self._exact_levels.backward(partition, self._exact_split.read(partition.index), potentials)
            use(partition, potentials)

        self._factor.backward(self._split, use_reduced, self._exact_levels, self._exact_split, *reads)
