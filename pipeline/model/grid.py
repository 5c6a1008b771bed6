"""Where a raster's cells lie."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array

# A point within this fraction of a cell from the cell's border counts as lying on the border.
_ON_BORDER = 1e-9


@dataclass(frozen=True)
class Grid:
    """The shape of a raster or an image, and its place in the world. Cells count from 0 in C order."""

    # The number of cells along each axis.
    shape: list[int]
    # (a, b, c, d, e, f): the corner of column j and row i is at x = aj + bi + c, y = dj + ei + f.
    transform: list[float] | None = None
    # The projection, as WKT.
    crs: str | None = None
    # A cell's length along each axis, if it was given. It is left out of `repr`, because stores identify an array by a
    # hash that includes the `repr` of its grid.
    spacing: list[float] | None = field(default=None, repr=False, compare=False)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def sides(self) -> list[float]:
        """A cell's length along each axis."""
        return self.spacing or [1.0] * len(self.shape)

    @property
    def face_areas(self) -> list[float]:
        """For each axis, the area of the face between a cell and the next one on that axis."""
        return [math.prod(self.sides) / side for side in self.sides]

    def link_length(self, step: Sequence[int]) -> float:
        """The number by which a conductivity is divided to give the conductance between two neighbouring cells.

        `step` is the neighbour's offset along each axis. For cells that share a face, the result is the distance
        between their centres divided by the face's area. For diagonal neighbours among square cells, it is √2.
        """
        squared_distance = sum((by * side) ** 2 for by, side in zip(step, self.sides, strict=True))
        return math.hypot(*step) * (squared_distance / (math.prod(self.sides) * sum(map(abs, step))))

    def describe(self, cell: int) -> str:
        """A cell for a message, such as "row 3, column 4 (from 0)"."""
        words = ("plane", "row", "column")[-len(self.shape) :]
        places = zip(words, np.unravel_index(cell, self.shape), strict=True)
        return ", ".join(f"{word} {index}" for word, index in places) + " (from 0)"

    def cells_at(self, points: Array, place: Callable[[int], str]) -> Array:
        """The number of the cell at each point. Points are (x, y) on a georeferenced map, and array indices otherwise.

        A point on the border of two cells belongs to the one with the lower index. A point off the map is an error, for
        which `place(i)` says where point i stands in the input.
        """
        index = points
        if self.transform:
            a, b, c, d, e, f = self.transform
            index = np.linalg.solve([[b, a], [e, d]], (points - [c, f]).T).T
            index = np.ceil(index - _ON_BORDER) - 1
        is_on_map = ((index >= 0) & (index < self.shape) & (index % 1 == 0)).all(axis=1)
        if not is_on_map.all():
            at = int(is_on_map.argmin())
            shown = ", ".join(f"{value:.15g}" for value in points[at])
            raise InputError(f"{place(at)}: the point ({shown}) is off the map, {self._extent()}")
        return np.ravel_multi_index(tuple(index.astype(np.int64).T), self.shape)

    def centres(self, indices: Array) -> Array:
        """The x and y of the centres of some cells of a georeferenced map. `indices` has a (row, column) for each."""
        assert self.transform is not None
        transform = np.reshape(self.transform, (2, 3))
        return (indices[:, ::-1] + 0.5) @ transform[:, :2].T + transform[:, 2]

    def _extent(self) -> str:
        """The end of a message, which says what points are on the map."""
        if not self.transform:
            return f"whose indices are whole numbers below {tuple(self.shape)}"
        rows, columns = self.shape
        corners = [[0, 0, columns, columns], [0, rows, 0, rows], [1, 1, 1, 1]]
        x, y = np.reshape(self.transform, (2, 3)) @ corners
        return f"which spans x from {x.min():.15g} to {x.max():.15g}, and y from {y.min():.15g} to {y.max():.15g}"
