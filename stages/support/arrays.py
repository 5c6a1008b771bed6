"""The named tuples of arrays that kernels exchange.

Each describes one partition: the rows of a range of vertices, compressed as in CSR. Row `i` owns entries
`start[i]:start[i + 1]`. Indices are unsigned, which spares numba a test for negative ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# `allocate(shape, dtype)` returns uninitialised memory; the pipeline's version spills to files.
Allocate = Callable[[Any, Any], Array]

# A kernel that takes an array of indices reads an empty one as 0, 1, 2, ...
NO_INDEX = np.empty(0, np.uint32)

# Levels are saved in float32 if the weights span at most this many decades, which leaves range for their products.
# Otherwise they are saved in float64.
FLOAT32_DECADES = 24


class MatrixRows(NamedTuple):
    """A simple graph with float64 weights, and each edge in the rows of both its ends.

    In the input, each row is sorted by neighbour. The rows that exact levels leave are not sorted.
    """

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
    """The rows of F, with a label for each neighbour.

    In a wide round, labels number C from 0, then the ground, then F. In a local round, they are the partition's own
    numbers of its vertices, and the ground comes after those.
    """

    start: Array
    label: Array
    weight: Array


class LevelInfo(NamedTuple):
    """A level's size, and how many of its vertices it eliminates. `multi_edges` counts every copy."""

    vertices: int
    edges: int
    eliminated: int
    multi_edges: int


class FactorRows(NamedTuple):
    """Rows of F in elimination order, with the positions of their neighbours."""

    start: Array
    neighbour: Array
    weight: Array


class SideRows(NamedTuple):
    """Some rows of a block of right-hand sides: b = `factor` · `values` − `means[component]`.

    `factor` is one row, with a power of two for each column. If `component` is empty, every row is in component 0.
    """

    values: Array
    factor: Array
    means: Array
    component: Array


Rows = TypeVar("Rows", bound=tuple[Array, ...])


def trimmed(rows: Rows, count: int | None = None) -> Rows:
    """Views of the first `count` rows, or of all, without the unused space at the end of their arrays."""
    start = rows[0] if count is None else rows[0][: count + 1]
    return type(rows)(start, *(array[: start[-1]] for array in rows[1:]))  # type: ignore[call-arg]
