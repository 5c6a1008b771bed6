"""Where a block's right-hand sides come from, and where its solutions go: a slab of the users' rows at a time.

In a team, each member reads a run of those rows from its own copy of the source, and writes a run to its own copy of
the sink. A source or a sink that is in the client's memory stays there, and the members' slabs travel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..stages.support.arrays import Array


class Source(NamedTuple):
    """Where the right-hand sides of one block come from.

    `fill(rows, block)` writes the given rows into `block`. A solve asks for whole partitions of the input, in rising
    order. Reading fewer than `granule` rows costs as much as reading that many.

    A source can be sent to a worker only if it has the function `is_at_hand`, which the worker calls to learn whether
    it can read the data. A source that `is_indivisible` must be read by a single member of a team.
    """

    fill: Callable[[slice, Array], None]
    granule: int = 0
    is_at_hand: Callable[[], bool] | None = None
    is_indivisible: bool = False

    @classmethod
    def of(cls, columns: Array) -> "Source":
        """A source that reads from an array in this process's memory."""
        return cls(lambda rows, block: np.copyto(block, columns[rows]))

    @classmethod
    def portable(cls, fill: Callable[[slice, Array], None], granule: int = 0) -> "Source":
        """A source that any worker can read, as it is small and needs nothing but the store."""
        return cls(fill, granule, is_at_hand=_everywhere)


def _everywhere() -> bool:
    return True


class Sink(Protocol):
    """Where the solutions of one block go. Any sink but a `Gather` can be sent to a worker before its first write."""

    @property
    def granule(self) -> int:
        """The run of rows that a member writes begins at a multiple of this."""

    def write(self, rows: slice, block: Array) -> None:
        """Take some rows of the solutions, in rising order. The block may be changed."""

    def close(self) -> list[Any]:
        """Finish writing, and return this member's results. The block's result is all members' lists joined."""


class Gather:
    """A sink that copies the solutions into the array `x`: only the sorted `rows` if those are given, or else all.

    Its result is what `finish(x)` returns.
    """

    granule = 1

    def __init__(self, x: Array, finish: Callable[[Array], Any] = lambda _: None, rows: Array | None = None) -> None:
        self.x = x
        self.rows = rows
        self._finish = finish

    def write(self, rows: slice, block: Array) -> None:
        places, values = picked(self.rows, rows, block)
        self.x[places] = values

    def close(self) -> list[Any]:
        return [self._finish(self.x)]


def picked(wanted: Array | None, rows: slice, block: Array) -> tuple[slice, Array]:
    """Pick the sorted `wanted` rows out of a `block` that holds the given `rows`. None stands for all rows.

    Returns the slice of `wanted` that lies in the block, and the values of those rows.
    """
    if wanted is None:
        return rows, block
    inside = slice(*np.searchsorted(wanted, [rows.start, rows.stop]).tolist())
    return inside, block[wanted[inside] - rows.start]


def clear_rows(block: Array, listed: Array, rows: slice) -> None:
    """Set the `listed` rows to zero, as far as they are among the `rows` that a block holds."""
    inside = listed[(listed >= rows.start) & (listed < rows.stop)]
    block[inside - rows.start] = 0
