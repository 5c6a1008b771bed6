"""A picture of currents."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.vertices import Vertices
from ..outputs.names import PLOTS
from ..stages.support.arrays import Array
from .cells import on_cells
from .layers import Layer

_PIXELS = 1200
# Colours span these quantiles of the currents, or else the terminals would outshine all.
_SPAN = 0.02, 0.999


def check_plot(path: str) -> Any:
    """Returns matplotlib's `Figure`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("a plot needs matplotlib: pip install matplotlib") from None
    if Path(path).suffix.lower() not in PLOTS:
        raise InputError(f"{path}: the name of a plot should end in .png, .svg or .pdf")
    return Figure


def save_figure(figure: Any, path: str) -> None:
    with open(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)


def _reduced(layer: Layer) -> Array:
    """The largest value in each square of cells, and through all planes, so that thin corridors stay."""
    rows, columns = layer.grid.shape[-2:]
    step = math.ceil(max(rows, columns) / _PIXELS)
    image = np.full((math.ceil(rows / step), math.ceil(columns / step)), np.nan)
    for span, values in layer.strips():
        lines = np.fmax.reduceat(values.reshape(-1, columns), np.arange(0, columns, step), axis=1)
        np.fmax.at(image, np.arange(span.start // columns, span.stop // columns) % rows // step, lines)
    return image


def plot_currents(path: str, vertices: Vertices, currents: Array, title: str) -> None:
    """A map of a raster. Any other graph has no places, so its currents are drawn by rank."""
    from matplotlib.colors import LogNorm

    figure = check_plot(path)(figsize=(8, 5.6), layout="constrained")
    axes = figure.subplots()
    if vertices.ids.grid is None:
        sample = np.sort(currents[:: max(1, len(currents) // 100_000)])[::-1]
        axes.plot(np.linspace(0, 100, len(sample)), np.where(sample > 0, sample, np.nan))
        axes.set(title=title, xlabel="share of the vertices, %", ylabel="current, A", yscale="log")
    else:
        image = _reduced(on_cells(vertices, currents))
        low, high = np.quantile(image[image > 0], _SPAN) if (image > 0).any() else (0.1, 1)
        a, b, c, d, e, f = vertices.ids.grid.transform or [0] * 6
        rows, columns = vertices.ids.grid.shape[-2:]
        extent = (c, c + a * columns, f + e * rows, f) if a and not (b or d) else (0, columns, rows, 0)
        norm = LogNorm(low := max(low, 1e-4 * high), high * 1.001)
        shown = axes.imshow(np.maximum(image, low), "inferno", norm, extent=extent, interpolation="nearest")
        axes.set(title=title, facecolor="0.75")
        figure.colorbar(shown, label="current, A", shrink=0.8)
    save_figure(figure, path)
