"""Right-hand sides as the matrix's kernels read them."""

from typing import Protocol

import numpy as np

from ..stages.support.arrays import NO_INDEX, SideRows
from .partitions import Partition
from .vectors import Vector


class Sides(Protocol):
    """A block of `width` right-hand sides."""

    width: int

    def rows(self, partition: Partition) -> SideRows: ...

    def prefetch(self, index: int) -> None: ...


class PlainSides:
    """Right-hand sides that are just the values of a vector, such as a residual."""

    def __init__(self, vector: Vector) -> None:
        self.width = vector.width
        self.prefetch = vector.prefetch
        self._vector = vector
        self._ones = np.ones((1, vector.width))
        self._zeros = np.zeros((1, vector.width))

    def rows(self, partition: Partition) -> SideRows:
        return SideRows(self._vector.read(partition.index, *self._span(partition)), self._ones, self._zeros, NO_INDEX)

    def _span(self, partition: Partition) -> tuple[int, int]:
        return 0, partition.count


class ReducedSides(PlainSides):
    """Right-hand sides that are the values of a vector, without the rows that exact levels eliminate."""

    def _span(self, partition: Partition) -> tuple[int, int]:
        return partition.exact, partition.count
