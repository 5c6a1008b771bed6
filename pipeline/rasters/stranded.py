"""Warning of points, sources and grounds that lie where they can have no effect."""

import numpy as np

from ..doubts import Acceptable, if_meant, warn
from ..errors import plural, some_of
from ..model.grid import Grid
from ..stages.support.arrays import Array

# A warning names at most so many cells.
_NAMED = 5


class Stranded:
    """Collects, for a warning, the cells of the input `name` whose values can have no effect, such as on a barrier."""

    def __init__(self, name: str, grid: Grid) -> None:
        self._name = name
        self._grid = grid
        self._count = 0
        self._examples: list[str] = []
        self._given = 0

    def add(self, cells: Array, values: Array) -> None:
        """Count some `cells`, which are numbers in C order, and keep the first few with their `values` as examples."""
        self._count += len(cells)
        room = _NAMED - len(self._examples)
        for cell, value in zip(cells[:room], values, strict=False):
            self._examples.append(f"{value:.15g} at {self._grid.describe(int(cell))}")

    def look_at(self, span: slice, values: Array, given: Array, unreachable: Array) -> None:
        """Add the cells of a strip that are marked in both masks: they are `given` a value, but are `unreachable`."""
        self._given += int(np.count_nonzero(given))
        found = np.flatnonzero(given & unreachable)
        self.add(span.start + found, values[found])

    def warn(self, where: str, code: Acceptable = "barrier") -> bool:
        """Warn of the collected cells, if any, and return whether it did. `where` is a phrase like "on barriers".

        A raster with a value in every single cell is a field, such as rain on the whole map, and needs no warning.
        """
        if not self._count or self._given == self._grid.cells:
            return False
        values = plural(self._count, "value lies", "values lie")
        examples = some_of(self._examples, self._count, "; ")
        warn(code, f"{self._name}: {values} {where}, without effect: {examples}. {if_meant(code)}")
        return True


def is_given(values: Array) -> Array:
    """Which of some cells have data."""
    return ~np.isnan(values)


def is_not_zero(values: Array) -> Array:
    """The cells with data other than 0."""
    return is_given(values) & (values != 0)


def is_positive(values: Array) -> Array:
    """The cells with data above 0."""
    return values > 0
