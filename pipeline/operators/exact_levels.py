"""The exact levels, which are each partition's first rows.

They lose nothing, so an iteration need not see them: it runs on the Schur complement that they leave, and they are
passed once before it and once after it.
"""

from ..runtime.team import Tally
from ..stages.support.arrays import Array
from .operators import Operators
from .partitions import LocalPartition, Partition
from .substitution import SegmentInPlace, Substitution


class ExactLevels:
    """Their part of the factor's two halves, on all the rows of one partition. The `substitution` is in float64."""

    def __init__(self, operators: Operators, substitution: Substitution) -> None:
        self._operators = operators
        self._substitution = substitution

    def forward(self, partition: Partition, currents: Array, split: Array, energies: Tally) -> None:
        """Pass the `currents` of the exact rows on to the others. Their `split` values may take their place."""
        if isinstance(partition, LocalPartition) and partition.exact_group:
            self._substitution.forward(partition.exact_group, currents, SegmentInPlace(split), energies)

    def backward(self, partition: Partition, split: Array, potentials: Array) -> None:
        """Fill in the `potentials` of the exact rows from those of the others. They may take the place of `split`."""
        if isinstance(partition, LocalPartition) and partition.exact_group:
            self._substitution.backward(partition.exact_group, SegmentInPlace(split), potentials)

    def prefetch(self, index: int) -> None:
        partition = self._operators.partitions[index]
        if isinstance(partition, LocalPartition) and partition.exact_group:
            partition.exact_group.prefetch()
