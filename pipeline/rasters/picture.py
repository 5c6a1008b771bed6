"""Drawing a graph's currents with matplotlib, and checking and saving any plot."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.grid import Grid
from ..model.vertices import Vertices
from ..outputs.names import PLOTS
from ..stages.support.arrays import Array
from .cells import on_cells
from .layers import Layer

# A map is reduced to at most so many pixels a side.
_PIXELS = 1200
# A curve by rank is drawn from a sample of about so many vertices.
_SAMPLE = 100_000
# Colours span these quantiles of the currents, as the large currents at the terminals would leave the rest dark.
_SPAN = 0.02, 0.999


def check_plot(path: str) -> Any:
    """Refuse a plot that could not be written to `path`. Returns matplotlib's class `Figure`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("a plot needs matplotlib: pip install matplotlib") from None
    if Path(path).suffix.lower() not in PLOTS:
        raise InputError(f"{path}: the name of a plot should end in .png, .svg or .pdf")
    return Figure


def save_figure(figure: Any, path: str) -> None:
    """Write a figure in the format that the ending of `path` names."""
    with open(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)


def _reduced(layer: Layer) -> Array:
    """Shrink a raster to at most `_PIXELS` a side, by taking the maximum over each square of cells and all planes.

    The maximum keeps thin corridors visible, which a mean would blur.
    """
    rows, columns = layer.grid.shape[-2:]
    step = math.ceil(max(rows, columns) / _PIXELS)
    image = np.full((math.ceil(rows / step), math.ceil(columns / step)), np.nan)
    for span, values in layer.strips():
        lines = np.fmax.reduceat(values.reshape(-1, columns), np.arange(0, columns, step), axis=1)
        row_in_plane = np.arange(span.start // columns, span.stop // columns) % rows
        np.fmax.at(image, row_in_plane // step, lines)
    return image


def plot_currents(path: str, vertices: Vertices, currents: Array, title: str) -> None:
    """Draw the currents of a raster as a map. For any other graph, draw them as a curve, from largest to smallest."""
    figure = check_plot(path)(figsize=(8, 5.6), layout="constrained")
    axes = figure.subplots()
    if vertices.ids.grid is None:
        _draw_by_rank(axes, currents, title)
    else:
        _draw_map(figure, axes, on_cells(vertices, currents), title)
    save_figure(figure, path)


def _draw_by_rank(axes: Any, currents: Array, title: str) -> None:
    stride = max(1, len(currents) // _SAMPLE)
    falling = np.sort(currents[::stride])[::-1]
    axes.plot(np.linspace(0, 100, len(falling)), np.where(falling > 0, falling, np.nan))
    axes.set(title=title, xlabel="share of the vertices, %", ylabel="current, A", yscale="log")


def _draw_map(figure: Any, axes: Any, currents: Layer, title: str) -> None:
    from matplotlib.colors import LogNorm

    image = _reduced(currents)
    low, high = _colour_range(image)
    norm = LogNorm(low, high * 1.001)
    shown = axes.imshow(np.maximum(image, low), "inferno", norm, extent=_extent(currents.grid), interpolation="nearest")
    axes.set(title=title, facecolor="0.75")
    figure.colorbar(shown, label="current, A", shrink=0.8)


def _colour_range(image: Array) -> tuple[float, float]:
    """The currents at the two ends of the colour scale, which spans at most four decades."""
    positive = image[image > 0]
    if not len(positive):
        return 0.1, 1
    low, high = np.quantile(positive, _SPAN)
    return max(low, 1e-4 * high), high


def _extent(grid: Grid) -> tuple[float, float, float, float]:
    """A map's left, right, bottom and top. They are in cells, unless it is georeferenced and not rotated."""
    rows, columns = grid.shape[-2:]
    if grid.transform:
        a, b, c, d, e, f = grid.transform
        if a and not b and not d:
            return c, c + a * columns, f + e * rows, f
    return 0, columns, rows, 0
