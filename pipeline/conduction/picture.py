"""A picture of the flux in a slice of a sample."""

import math

import numpy as np

from ..model.vertices import Vertices
from ..rasters.cells import cell_rows
from ..rasters.picture import check_plot, save_figure
from ..stages.support.arrays import Array

_PIXELS = 1200
# The colour scale ends at this quantile, or else a few narrow throats would leave all the rest dark.
_BRIGHTEST = 0.995


def plot_flux(path: str, vertices: Vertices, flux: Array, axes: list[int]) -> None:
    """Draw the magnitude of the flux, with one panel for each of the `axes` along which a volt was applied.

    `flux[:, i]` is the flux for `axes[i]`. A 3D sample is shown by a slice through its middle, parallel to that axis.
    """
    grid = vertices.ids.grid
    assert grid is not None
    figure = check_plot(path)(figsize=(5.2 * len(axes), 4.6), layout="constrained")
    for index, (axis, panel) in enumerate(zip(axes, figure.subplots(1, len(axes), squeeze=False)[0], strict=True)):
        shown = _shown_axes(len(grid.shape), axis)
        rows = _rows_in_slice(vertices, shown)
        image = np.full(rows.shape, np.nan)
        image[rows >= 0] = np.hypot.reduce(np.abs(flux[rows[rows >= 0], index]), axis=1)
        brightest = np.quantile(image[image > 0], _BRIGHTEST) if (image > 0).any() else 1.0
        height, width = (grid.shape[at] * grid.sides[at] for at in shown)
        drawn = panel.imshow(image, "inferno", vmin=0, vmax=brightest, extent=(0, width, height, 0))
        panel.set(title=f"1 V along axis {axis}", ylabel=f"axis {shown[0]}", xlabel=f"axis {shown[1]}")
        panel.set_facecolor("0.75")
        figure.colorbar(drawn, label="current per area", shrink=0.8)
    save_figure(figure, path)


def _shown_axes(dimensions: int, axis: int) -> list[int]:
    """The two axes that a panel shows, in order: the given one, and the last of the others."""
    return sorted([axis, max(at for at in range(dimensions) if at != axis)])


def _rows_in_slice(vertices: Vertices, shown: list[int]) -> Array:
    """An image of the middle slice along the `shown` axes, with each cell's row in the graph, or −1 at a barrier.

    A large slice is subsampled to at most `_PIXELS` cells a side.
    """
    assert vertices.ids.grid is not None
    shape = vertices.ids.grid.shape
    step = math.ceil(max(shape[at] for at in shown) / _PIXELS)
    places = [np.arange(0, side, step) if at in shown else [side // 2] for at, side in enumerate(shape)]
    cells = np.ravel_multi_index(np.ix_(*places), shape).ravel()
    found = [
        rows[cells[slice(*np.searchsorted(cells, [span.start, span.stop]))] - span.start]
        for span, rows in cell_rows(vertices)
    ]
    return np.concatenate(found).reshape([len(places[at]) for at in shown])
