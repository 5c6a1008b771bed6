"""Where a block's right-hand sides come from, and where its solutions go: a slab of the users' rows at a time.

In a team, each member reads a run of those rows from its own copy of the source, and writes a run to its own copy of
the sink. A source or a sink that is in the client's memory stays there, and the members' slabs travel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..stages.support.arrays import Array


class Source(NamedTuple):
    """`fill(rows, block)` writes some rows of the right-hand sides. They rise, and are whole partitions of the graph.

    Fewer than `granule` rows cost as much as that many. A source can be sent to a worker if it has `is_at_hand`, which
    tells there whether its data can be read. One that `is_indivisible` must be read by a single member.
    """

    fill: Callable[[slice, Array], None]
    granule: int = 0
    is_at_hand: Callable[[], bool] | None = None
    is_indivisible: bool = False

    @classmethod
    def of(cls, columns: Array) -> "Source":
        """An array in this process's memory."""
        return cls(lambda rows, block: np.copyto(block, columns[rows]))

    @classmethod
    def portable(cls, fill: Callable[[slice, Array], None], granule: int = 0) -> "Source":
        """A source that any worker can read, as it is small and needs nothing but the store."""
        return cls(fill, granule, is_at_hand=_everywhere)


def _everywhere() -> bool:
    return True


class Sink(Protocol):
    """Any but a `Gather` can be sent to a worker, until it is first written."""

    @property
    def granule(self) -> int:
        """The run of rows that a member writes begins at a multiple of this."""

    def write(self, rows: slice, block: Array) -> None:
        """Take some rows of the solutions, in rising order. The block may be changed."""

    def close(self) -> list[Any]:
        """What has become of those rows. A block's result is all its members' lists together."""


class Gather:
    """A sink that copies some rising `rows`, or all, into `x`. What `finish` makes of that is the result."""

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
    """Which of some rising `wanted` rows are in a slab, and their values. None stands for all rows."""
    if wanted is None:
        return rows, block
    inside = slice(*np.searchsorted(wanted, [rows.start, rows.stop]).tolist())
    return inside, block[wanted[inside] - rows.start]


def clear_rows(block: Array, listed: Array, rows: slice) -> None:
    """Set the `listed` rows to zero, as far as they are among the `rows` that a block holds."""
    inside = listed[(listed >= rows.start) & (listed < rows.stop)]
    block[inside - rows.start] = 0
