"""Where a raster's cells lie."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array

# A point this near a cell's border, in cells, is on it.
_ON_BORDER = 1e-9


@dataclass(frozen=True)
class Grid:
    """Cells count from 0 in C order. With the `transform` (a, b, c, d, e, f), the corner of column j and row i is at
    x = aj + bi + c, y = dj + ei + f. `crs` is the projection, as WKT. `spacing` has a cell's sides, if they were given.
    """

    shape: list[int]
    transform: list[float] | None = None
    crs: str | None = None
    # Stores know an array by a hash that includes the text of its grid, which must therefore stay as it is.
    spacing: list[float] | None = field(default=None, repr=False, compare=False)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def sides(self) -> list[float]:
        return self.spacing or [1.0] * len(self.shape)

    @property
    def face_areas(self) -> list[float]:
        """For each axis, the area of the face between a cell and the next one on that axis."""
        return [math.prod(self.sides) / side for side in self.sides]

    def link_length(self, step: Sequence[int]) -> float:
        """What a conductivity is divided by on the link to the neighbour that is a `step` away.

        Across a face, that is the distance over the face's area. A diagonal between square cells has √2.
        """
        squared_distance = sum((by * side) ** 2 for by, side in zip(step, self.sides, strict=True))
        return math.hypot(*step) * (squared_distance / (math.prod(self.sides) * sum(map(abs, step))))

    def describe(self, cell: int) -> str:
        words = ("plane", "row", "column")[-len(self.shape) :]
        places = zip(words, np.unravel_index(cell, self.shape), strict=True)
        return ", ".join(f"{word} {index}" for word, index in places) + " (from 0)"

    def cells_at(self, points: Array, place: Callable[[int], str]) -> Array:
        """Points are (x, y) on a georeferenced map, and else array indices. A border belongs to the cell before."""
        index = points
        if self.transform:
            a, b, c, d, e, f = self.transform
            index = np.linalg.solve([[b, a], [e, d]], (points - [c, f]).T).T
            index = np.ceil(index - _ON_BORDER) - 1
        if (off := ~((index >= 0) & (index < self.shape) & (index % 1 == 0)).all(axis=1)).any():
            at = int(off.argmax())
            shown = ", ".join(f"{value:.15g}" for value in points[at])
            raise InputError(f"{place(at)}: the point ({shown}) is off the map, {self._extent()}")
        return np.ravel_multi_index(tuple(index.astype(np.int64).T), self.shape)

    def centres(self, indices: Array) -> Array:
        """The x and y of the cells at some rows and columns of a georeferenced map."""
        assert self.transform is not None
        transform = np.reshape(self.transform, (2, 3))
        return (indices[:, ::-1] + 0.5) @ transform[:, :2].T + transform[:, 2]

    def _extent(self) -> str:
        if not self.transform:
            return f"whose indices are whole numbers below {tuple(self.shape)}"
        rows, columns = self.shape
        x, y = np.reshape(self.transform, (2, 3)) @ [[0, 0, columns, columns], [0, rows, 0, rows], [1, 1, 1, 1]]
        return f"which spans x from {x.min():.15g} to {x.max():.15g}, and y from {y.min():.15g} to {y.max():.15g}"
