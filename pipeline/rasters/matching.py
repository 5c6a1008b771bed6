"""Laying one raster over the grid of another. Nothing is resampled or reprojected."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..doubts import if_meant, warn
from ..errors import InputError
from ..model.grid import Grid
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from . import layers
from .geotiff import parsed_crs
from .layers import Layer
from .stranded import Stranded

# Transforms that differ by at most this fraction of a cell count as equal, because headers print few digits.
_SAME_PLACE = 1e-4
# Two grids line up if they are this close, in cells, to being a whole number of cells apart.
_ALIGNED = 1e-2


def matched(layer: Layer, grid: Grid, other: str, has_effect: Callable[[Array], Array] | None = None) -> Layer:
    """Lay `layer` over `grid`, which belongs to the raster that messages call `other`.

    If both are georeferenced and their cells line up, `layer` is cropped to `grid`, and padded with cells without data.
    A warning then names the cropped cells whose values have an effect, as the function `has_effect` marks them.

    Otherwise the two must have the same shape, and are matched by row and column.
    """
    _doubt_projection(layer, grid, other)
    same_shape = layer.grid.shape == grid.shape
    georeferenced = bool(layer.grid.transform and grid.transform)
    if same_shape and (not georeferenced or _same_place(layer.grid, grid)):
        return layer
    corner = _corner_on(layer.grid, grid)
    if corner is None and not same_shape:
        reason = ", and their cells do not line up or overlap" if georeferenced else ""
        raise InputError(
            f"{layer.name} has the shape {tuple(layer.grid.shape)}, but {other} has {tuple(grid.shape)}{reason}"
        )
    if corner is None:
        fault = f"{layer.name} has another corner or cell size than {other}"
        warn("alignment", f"{fault}. Their cells are matched by row and column.")
        return layer
    top, left = corner
    if same_shape and (top or left):
        warn(
            "alignment",
            f"{layer.name} has the shape of {other}, but its first cell lies at row {top}, column {left} of that. "
            f"They are matched by their georeferencing. {if_meant('alignment')}",
        )
    if has_effect:
        _warn_of_cut_off(layer, grid, other, top, left, has_effect)
    return Layer(layer.name, grid, partial(_moved, layer, grid, top, left))


def _same_place(own: Grid, grid: Grid) -> bool:
    """Whether two georeferenced grids have the same corner and the same cells."""
    assert own.transform is not None and grid.transform is not None
    cell_size = math.hypot(grid.transform[0], grid.transform[3])
    return bool(np.allclose(own.transform, grid.transform, rtol=0, atol=_SAME_PLACE * cell_size))


def _corner_on(own: Grid, grid: Grid) -> tuple[int, int] | None:
    """The row and column of `grid` at which `own` begins, if their cells line up and they have some in common."""
    if not (own.transform and grid.transform):
        return None
    rows, columns = own.shape
    # Each column of this matrix is a corner of `own`, as (column, row, 1).
    corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
    places = np.reshape(own.transform, (2, 3)) @ corners
    to_map = np.reshape(grid.transform, (2, 3))
    # For each corner, its column and row on `grid` less those on `own`. All must be the same whole numbers.
    shifts = np.linalg.solve(to_map[:, :2], places - to_map[:, 2:]) - corners[:2]
    if not np.abs(shifts - np.round(shifts[:, :1])).max() <= _ALIGNED:
        return None
    left, top = (round(shift) for shift in shifts[:, 0])
    overlaps = -rows < top < grid.shape[0] and -columns < left < grid.shape[1]
    return (top, left) if overlaps else None


def _warn_of_cut_off(
    layer: Layer, grid: Grid, other: str, top: int, left: int, has_effect: Callable[[Array], Array]
) -> None:
    """Name the cells whose value has an effect, but that lie outside `grid` when `layer` begins at (`top`, `left`)."""
    stranded = Stranded(layer.name, layer.grid)
    for span, values in layer.strips():
        row, column = np.divmod(np.arange(span.start, span.stop), layer.grid.shape[1])
        inside = (row + top >= 0) & (row + top < grid.shape[0]) & (column + left >= 0) & (column + left < grid.shape[1])
        stranded.look_at(span, values, has_effect(values), ~inside)
    stranded.warn(f"outside {other}")


def _moved(layer: Layer, grid: Grid, top: int, left: int) -> Iterator[Array]:
    """The pieces of a raster on `grid` that has `layer` from (`top`, `left`) on, and no data elsewhere."""
    rows, columns = grid.shape
    width = layer.grid.shape[1]
    # The columns that both have, as `grid` and as `layer` number them.
    shared = slice(max(left, 0), min(left + width, columns))
    shared_in_layer = slice(shared.start - left, shared.stop - left)
    step = max(1, layers.STRIP // columns)

    def without_data(count: int) -> Iterator[Array]:
        return (np.full((span.stop - span.start) * columns, np.nan) for span in slices(count, step))

    yield from without_data(max(top, 0))
    for span, values in layer.strips():
        first_row = top + span.start // width
        on_grid = values.reshape(-1, width)[max(-first_row, 0) : max(rows - first_row, 0)]
        for part in slices(len(on_grid), step):
            padded = np.full((part.stop - part.start, columns), np.nan)
            padded[:, shared] = on_grid[part, shared_in_layer]
            yield padded.ravel()
    yield from without_data(max(rows - top - layer.grid.shape[0], 0))


def _doubt_projection(layer: Layer, grid: Grid, other: str) -> None:
    """Warn if the two projections have different EPSG codes. Their texts may differ though they mean the same."""
    if not (layer.grid.crs and grid.crs) or layer.grid.crs == grid.crs:
        return
    mine = _epsg_code(layer.grid.crs)
    theirs = _epsg_code(grid.crs)
    if mine and theirs and mine != theirs:
        warn("projection", f"{layer.name} is in EPSG:{mine}, but {other} is in EPSG:{theirs}. Nothing is reprojected.")


def _epsg_code(projection: str) -> int | None:
    crs = parsed_crs(projection)
    return crs.to_epsg() if crs else None
