"""The named tuples of arrays that kernels exchange.

Each describes one partition: the rows of a range of vertices, compressed as in CSR. Row `i` owns entries
`start[i]:start[i + 1]`. Indices are unsigned, which spares numba a test for negative ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]

# `allocate(shape, dtype)` returns uninitialised memory; the pipeline's version spills to files.
Allocate = Callable[[Any, Any], Array]

# Level weights are float32. Inputs are scaled into this range, which leaves room for sums and reciprocals.
LIGHTEST = 2.0**-90
HEAVIEST = 2.0**90


class MatrixRows(NamedTuple):
    """The input graph, exactly: float64 weights, each edge in the rows of both ends, neighbours rising."""

    start: Array
    neighbour: Array
    weight: Array


class LevelRows(NamedTuple):
    """A multigraph: an entry stands for `copies` parallel edges of total weight `weight`.

    In a level of n vertices, neighbour n is the ground, which has no row and is never eliminated.
    """

    start: Array
    neighbour: Array
    weight: Array
    copies: Array


class EliminatedRows(NamedTuple):
    """The rows of F. Labels number C from 0, then the ground, then F."""

    start: Array
    label: Array
    weight: Array


class FactorRows(NamedTuple):
    """The rows of F in elimination order, as edges into C (outer) and inside F (inner)."""

    outer_start: Array
    outer: Array
    outer_weight: Array
    inner_start: Array
    inner: Array
    inner_weight: Array
