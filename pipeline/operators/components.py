"""Sums and means over the graph's components.

A component *floats* if it has no ground. On such a component, x is determined only up to a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.runner import stop_if_abandoned
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .component_sums import ComponentSums
from .operators import Operators
from .partitions import Partition
from .vectors import Prefetchable, Vector


class Masses(NamedTuple):
    """The weights for a weighted mean over each component."""

    # Each vertex's weight.
    mass: Vector
    # For each component, one over the sum of its weights if it floats, and otherwise 0.
    share: Array


class Components:
    """Computes the means of vectors over the floating components, and subtracts them.

    `share` is one over the size of each floating component, and 0 for the others.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self.share = operators.graph.per_vertex["share"]
        self.several = len(self.share) > 1
        self.any_floats = bool(self.share.any())

    def of(self, partition: Partition) -> Array:
        """Each row's component, or an empty array if there is only one."""
        return partition.component() if self.several else NO_INDEX

    def with_halo(self, partition: Partition) -> Array:
        """The component of each of a partition's rows and then of its halo, or an empty array if there is only one."""
        own = self.of(partition)
        if not (self.several and partition.halo):
            return own
        component = self._operators.arena.allocate(partition.count + partition.halo, np.uint32)
        component[: partition.count] = own
        neighbour = partition.matrix_arrays.read("neighbour")
        leaving = np.flatnonzero(neighbour >= partition.count)
        rows = np.searchsorted(partition.matrix_arrays.read("start"), leaving, side="right") - 1
        component[neighbour[leaving]] = own[rows]
        return component

    def sums(self, rows_of: Callable[[Partition], Array], width: int, source: Prefetchable) -> Array:
        """Sum the rows that `rows_of` gives for each partition over each component, as `ComponentSums` does.

        `source` is what `rows_of` reads, so that it can be prefetched. The whole team calls this.
        """
        own = self._operators.own
        sums = ComponentSums(self._operators, width)
        peaks = np.zeros((1, width))
        for partition in own:
            stop_if_abandoned()
            if partition is not own[-1]:
                source.prefetch(partition.index + 1)
            sums.add(rows_of(partition), self.of(partition), peaks)
        return sums.total()

    def means_from(self, sums: Array, share: Array | None = None) -> Array:
        """Turn component `sums` into means, which are 0 where there is a ground. Weighted sums need their `share`."""
        means = self._operators.arena.allocate((len(sums), sums.shape[2]), np.float64)
        np.add(sums[:, blocks.TOTAL], sums[:, blocks.LOST], out=means)
        means[: len(self.share)] *= (self.share if share is None else share)[:, None]
        return means

    def means(self, vector: Vector, columns: Array, masses: Masses | None = None) -> Array:
        """Each floating component's mean of a vector. It is 0 in the columns that the mask `columns` leaves out."""

        def rows_of(partition: Partition) -> Array:
            rows = vector.read(partition.index, 0, partition.count)
            if masses is None:
                return rows
            weighted = self._operators.arena.allocate(rows.shape, np.float64)
            return np.multiply(rows, masses.mass.read(partition.index), out=weighted)

        means = self.means_from(self.sums(rows_of, vector.width, vector), masses.share if masses else None)
        means[:, ~columns] = 0
        return means

    def subtract(self, means: Array, vector: Vector, partition: Partition) -> Array:
        """Subtract the means from a partition's segment of a vector, including any halo. Returns the segment."""
        rows = vector.read(partition.index)
        component = self.with_halo(partition) if len(rows) > partition.count else self.of(partition)
        blocks.subtract_means(means, component, rows, lanes_of(rows))
        vector.write(partition.index, rows)
        return rows

    def centre(self, vector: Vector, columns: Array, masses: Masses | None = None) -> None:
        """Give some `columns` of a vector the mean 0 on each floating component."""
        if self.any_floats:
            means = self.means(vector, columns, masses)
            self._operators.light_sweep(lambda partition: self.subtract(means, vector, partition), vector)
