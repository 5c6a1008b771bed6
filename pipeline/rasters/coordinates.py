"""The names that people give to x and y, in the header of a list of points and as the dimensions of an xarray array."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..formats.tables.delimited import heading
from .layers import Layer

_NAMES = {
    "x": re.compile(r"(point|coord)?x|xcoord(inate)?|lon|long|lng|longitude|east|easting"),
    "y": re.compile(r"(point|coord)?y|ycoord(inate)?|lat|latitude|north|northing"),
    "column": re.compile(r"col"),
}
# Coordinates in float32 are evenly spaced only to about this share of a step.
_EVEN = 1e-2


def usual_name(title: str) -> str:
    """Translate a title such as "lon" into "x", "y" or "column". Any other title only loses case and punctuation."""
    plain = heading(title)
    for name, pattern in _NAMES.items():
        if pattern.fullmatch(plain):
            return name
    return plain


def has_map_axes(given: Any) -> bool:
    """Whether `given` is an xarray array whose first two dimensions are x and y, in either order."""
    dimensions = getattr(given, "dims", ())[:2]
    return sorted(usual_name(str(dimension)) for dimension in dimensions) == ["x", "y"]


def placed(layer: Layer, given: Any) -> Layer:
    """Georeference `layer` by the coordinates of `given`, the array from which it was read.

    The layer is returned unchanged unless `given` is a 2D xarray array with evenly spaced x and y coordinates.
    """
    if len(layer.grid.shape) != 2 or not has_map_axes(given):
        return layer
    transform = np.zeros((2, 3))
    for axis, dimension in enumerate(given.dims[:2]):
        if dimension not in given.indexes:
            return layer
        centres = np.asarray(given.indexes[dimension])
        if len(centres) < 2 or centres.dtype.kind not in "iuf":
            return layer
        centres = centres.astype(np.float64)
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        if not np.abs(np.diff(centres) - step).max() < _EVEN * abs(step):
            return layer
        # A transform's rows are x and y. Its columns are the step for a column, the step for a row, and the corner.
        coordinate = "xy".index(usual_name(str(dimension)))
        transform[coordinate, 1 - axis] = step
        transform[coordinate, 2] = centres[0] - step / 2
    return layer._replace(grid=replace(layer.grid, transform=transform.ravel().tolist()))
