"""The precision in which conjugate gradients run. The matrix, x and the true residual are always float64.

It depends only on the graph and its factor, which a store fixes. So neither the workers nor the other columns have a
say in a column's bytes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.budget import ENTRY_BYTES
from .operators import Operators
from .vectors import PackedVector, Vector

# Rounding in float32 adds an error whose energy is about 1e-14 times the contrast: the heaviest pivot times the
# largest resistance.
_FLOAT32_CONTRAST = 1e11
# Above this mean degree a diagonal needs so few iterations that an extra true residual would show.
_DENSE_DEGREE = 64
# The vectors of a smaller graph fit in any budget.
_FEWEST_PACKED_VERTICES = 1 << 20
# Four vectors of float32 for each of 16 columns.
_BLOCK_BYTES_A_VERTEX = 4 * 4 * 16


class Precision(NamedTuple):
    """`dtype` is that of the arithmetic, and `packed` vectors wait in 16 bits between passes.

    Rounding lets the iteration's own residual drift from the true one. `gain` is the factor by which it may fall before
    it must be replaced. `packing_error` is the share of a vector's norm that packing may change.
    """

    name: str
    dtype: Any
    packed: bool
    gain: float
    packing_error: float

    @property
    def working_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def stored_bytes(self) -> float:
        return PackedVector.BYTES if self.packed else self.working_bytes

    def vector(self, arena: Arena, lengths: Sequence[int], width: int, resident: float) -> Vector | PackedVector:
        if self.packed:
            return PackedVector(arena, lengths, width, resident)
        return Vector(arena, lengths, width, self.dtype, resident)


FLOAT64 = Precision("float64", np.float64, packed=False, gain=np.inf, packing_error=0.0)
FLOAT32 = Precision("float32", np.float32, packed=False, gain=1e5, packing_error=0.0)
INT16 = Precision("int16", np.float32, packed=True, gain=1e4, packing_error=2.0**-14)


def precision_of(operators: Operators) -> Precision:
    """The narrowest that suits a chain."""
    graph = operators.graph
    factor = operators.factor
    stored_wide = factor.rounds[-1][0].rows[0].fields["outer_weight"].row_bytes == 8
    dense = not factor.exact and 2 * graph.edges > _DENSE_DEGREE * graph.vertices
    if stored_wide or dense or factor.reach * factor.heaviest > _FLOAT32_CONTRAST:
        return FLOAT64
    iterated = sum(partition.count - partition.exact for partition in operators.partitions)
    return narrowest_for(iterated, graph.largest or graph.partition)


def narrowest_for(vertices: int, largest_partition: int) -> Precision:
    """16 bits, if a wide block on so many vertices outgrows the budget that allows partitions of that many entries."""
    # A budget holds about three of its largest partitions.
    budget = 3 * ENTRY_BYTES * largest_partition
    if vertices >= _FEWEST_PACKED_VERTICES and _BLOCK_BYTES_A_VERTEX * vertices > budget:
        return INT16
    return FLOAT32
