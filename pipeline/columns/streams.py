"""Where a block's right-hand sides come from, and where its solutions go: a slab of the users' rows at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..stages.support.arrays import Array


class Source(NamedTuple):
    """`fill(rows, block)` writes some rows of the right-hand sides. They rise, and end with a partition of the graph.

    Fewer than `granule` rows cost as much as that many.
    """

    fill: Callable[[slice, Array], None]
    granule: int = 0

    @classmethod
    def of(cls, columns: Array) -> "Source":
        """An array in this process's memory."""
        return cls(lambda rows, block: np.copyto(block, columns[rows]))


class Sink(Protocol):
    def write(self, rows: slice, block: Array) -> None:
        """Take some rows of the solutions, in rising order. The block may be changed."""

    def close(self) -> Any:
        """The task's result."""


class Gather:
    """A sink that copies some rising `rows`, or all, into `x`. What `finish` makes of that is the result."""

    def __init__(self, x: Array, finish: Callable[[Array], Any] = lambda _: None, rows: Array | None = None) -> None:
        self.x = x
        self._finish = finish
        self._rows = rows

    def write(self, rows: slice, block: Array) -> None:
        if self._rows is None:
            self.x[rows] = block
        else:
            inside = slice(*np.searchsorted(self._rows, [rows.start, rows.stop]))
            self.x[inside] = block[self._rows[inside] - rows.start]

    def close(self) -> Any:
        return self._finish(self.x)
