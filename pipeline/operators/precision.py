"""Which form of conjugate gradients a chain is solved with, and in what precision. x itself is always float64.

The choice depends only on the graph and its factor, which a store fixes. So a column's solution has the same bytes
whatever the number of workers, and whichever other columns are solved with it.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.budget import is_large
from ..stages.vectors import packing
from .operators import Operators

# Rounding in float32 adds an error whose energy is about 1e-14 times the contrast, which is the heaviest pivot times
# the largest resistance. The textbook iteration bears more of that than the split one, whose residual drifts by it.
FLOAT32_CONTRAST = 1e13
_INT16_CONTRAST = 1e8
# Above this mean degree, a diagonal chain uses float64: the product is quicker, and float32 would need more iterations.
_DENSE_DEGREE = 64


class Precision(NamedTuple):
    """A form of the iteration: which of the two loops it runs, and how many bits its vectors have."""

    name: str
    # The type in which the substitutions compute.
    dtype: type
    # Whether it is `split_cg.py`, which moves the fewest bytes, or `cg.py`, which does the least arithmetic.
    split: bool

    @property
    def is_float64(self) -> bool:
        return self.dtype is np.float64

    @property
    def rounding(self) -> float:
        return 2.0**-52 if self.is_float64 else 2.0**-23

    @property
    def working_bytes(self) -> int:
        return 8 if self.is_float64 else 4

    @property
    def iteration_bytes(self) -> float:
        """The bytes for each row of one column in the vectors that an iteration reads and writes, apart from x."""
        if self.split:
            return 4 * packing.BYTES_A_VALUE
        return 2 * 8 + 2 * self.working_bytes


FLOAT32 = Precision("float32", np.float32, split=False)
FLOAT64 = Precision("float64", np.float64, split=False)
INT16 = Precision("int16", np.float32, split=True)


def precision_of(operators: Operators) -> Precision:
    """The form with the fewest bits that a chain's contrast allows."""
    graph = operators.graph
    factor = operators.factor
    iterated = sum(partition.count - partition.exact for partition in operators.partitions)
    precision = precision_with(iterated, graph.nominal_budget, factor.reach * factor.heaviest)
    stored_wide = factor.rounds[-1][0].rows[0].fields["outer_weight"].row_bytes == 8
    dense = not factor.exact and 2 * graph.edges > _DENSE_DEGREE * graph.vertices
    return FLOAT64 if stored_wide or dense else precision


def precision_with(vertices: int, nominal_budget: int, contrast: float) -> Precision:
    """The form of the iteration for a number of `vertices` and a `contrast`.

    The split form is chosen only if the graph is large for the budget.
    """
    if is_large(vertices, nominal_budget) and contrast <= _INT16_CONTRAST:
        return INT16
    return FLOAT32 if contrast <= FLOAT32_CONTRAST else FLOAT64
