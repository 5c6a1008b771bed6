"""The exact levels, which are each partition's first rows.

They involve no sampling, so an iteration can leave them out and run on the Schur complement that they leave. A solve
substitutes forwards through them once before the iteration, and backwards once after it.
"""

from ..runtime.team import Tally
from ..stages.support.arrays import Array
from .operators import Operators
from .partitions import LocalPartition, Partition
from .substitution import SegmentInPlace, Substitution


class ExactLevels:
    """Substitutes through the exact levels of one partition at a time. The `substitution` must be in float64.

    The arrays of currents and potentials have all the partition's rows, of which the exact ones come first.
    """

    def __init__(self, operators: Operators, substitution: Substitution) -> None:
        self._operators = operators
        self._substitution = substitution

    def forward(self, partition: Partition, currents: Array, split: Array, energies: Tally) -> None:
        """Pass the `currents` of the exact rows on to the other rows, and write their split values to `split`.

        `split` may be the exact rows of `currents` itself.
        """
        if isinstance(partition, LocalPartition) and partition.exact_group:
            self._substitution.forward(partition.exact_group, currents, SegmentInPlace(split), energies)

    def backward(self, partition: Partition, split: Array, potentials: Array) -> None:
        """Fill in the exact rows of `potentials`, from the other rows and from the `split` values.

        `split` may be the exact rows of `potentials` itself.
        """
        if isinstance(partition, LocalPartition) and partition.exact_group:
            self._substitution.backward(partition.exact_group, SegmentInPlace(split), potentials)

    def prefetch(self, index: int) -> None:
        partition = self._operators.partitions[index]
        if isinstance(partition, LocalPartition) and partition.exact_group:
            partition.exact_group.prefetch()
