"""Reading an image as a sample: its graph, and what the graph does not record, such as its porosity and its faces."""

import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..doubts import keeping
from ..errors import InputError
from ..formats.paths import is_file, is_folder
from ..model.grid import Grid
from ..options import GraphOptions, local_path
from ..rasters.files import is_raster_file, open_layer, stated_sides
from ..rasters.layers import Layer
from ..rasters.source import Landscape, RasterSource
from ..runtime.arena import Arena
from ..sources import source_of
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store

# The value that the pores have in an 8-bit mask.
_WHITE = 255
# A cell's sides count as equal if they differ by less than this fraction, since files print them with few digits.
_SAME_SIDE = 1e-5


class SampleSource(NamedTuple):
    """The `source` that reads an image as a graph, the completed graph `options`, and the image's `grid`."""

    source: RasterSource
    options: GraphOptions
    grid: Grid


def sample_source(image: Any, options: GraphOptions, arena: Arena) -> SampleSource:
    """Check and complete the graph options for a conductivity, and return the source of the image's graph.

    Cells are joined across faces only, as two half cells in series. Of a file, only the header is read here.
    """
    for key in ("ground", "fixed", "polygons"):
        if getattr(options, key) is not None:
            raise InputError(f"conductivity has its own electrodes, and sealed sides, so it takes no {key}")
    if options.format not in (None, "raster"):
        raise InputError(f"conductivity is that of an image, but format is {options.format}")
    if options.neighbours == 8 or options.average == "conductance":
        stated = "neighbours: 8" if options.neighbours == 8 else "average: conductance"
        raise InputError(f"for conductivity, cells meet across faces only and in series, which rules out {stated}")
    path = local_path(image) if isinstance(image, str | os.PathLike) else None
    # Stating the format would also take the colours of a flat TIFF for planes.
    stack = options.format == "raster" or path is None or not _announces_raster(path)
    options = options.model_copy(update={"format": "raster" if stack else None, "average": "resistance"})
    if isinstance(source_of(image, options), str):
        raise InputError(f"{image} is a store, but conductivity needs the image. Give that, with this as its store.")
    # Drop the warnings, since ingest will give the same ones.
    with keeping([]):
        grid = open_layer(image, "the image", arena, stack=stack).grid
        spacing = options.spacing or (_unequal_sides(path, stack) if path else None)
    options = options.model_copy(update={"neighbours": options.neighbours or 2 * len(grid.shape), "spacing": spacing})
    return SampleSource(RasterSource(image, options, is_sample=True), options, grid)


def _announces_raster(path: str) -> bool:
    """Whether a path exists and is recognised as a raster without being given a format."""
    return (is_file(path) or is_folder(path)) and is_raster_file(path)


def _unequal_sides(path: str, stack: bool) -> list[float] | None:
    """The sides of a cell as a file states them, in units of the shortest. None unless it states unequal ones."""
    sides = stated_sides(path, stack)
    if sides is None or max(sides) <= (1 + _SAME_SIDE) * min(sides):
        return None
    return [side / min(sides) for side in sides]


@dataclass(frozen=True)
class Face:
    """The manifest of a sample's outer face: the `row` and the `value` of each cell in it that conducts."""

    cells: ArraySet


@dataclass(frozen=True)
class Sample:
    """The manifest of the stage `sample`. Its `inlets` and `outlets` are the first and the last layer on each axis.

    A cell's conductivity is its value over `unit`, which is 255 in a mask of 0 and 255, and otherwise 1.
    """

    porosity: float
    mean_value: float
    unit: float
    inlets: list[Face]
    outlets: list[Face]

    @classmethod
    def of(cls, store: Store, source: RasterSource, options: GraphOptions) -> "Sample":
        """The sample of an image: read from the store, or else found by one more pass over the image."""
        if stored := store.read("sample", cls):
            return stored
        with keeping([]):
            survey = _Survey(Landscape(source.data, options, store.arena, is_sample=True, once=True).conductance)
        is_as_saved = options.weights == "conductance" and options.reclass is None
        mine = store.under("sample")
        sample = cls(
            porosity=survey.pores / survey.cells,
            mean_value=math.fsum(survey.sums),
            unit=_WHITE if is_as_saved and survey.is_white else 1,
            inlets=[face.saved(mine, f"inlet-{axis}") for axis, face in enumerate(survey.inlets)],
            outlets=[face.saved(mine, f"outlet-{axis}") for axis, face in enumerate(survey.outlets)],
        )
        store.commit("sample", sample)
        return sample


class _GrowingFace:
    """Collects the conducting cells of one outer face, strip by strip."""

    def __init__(self) -> None:
        self._rows = [np.empty(0, np.int64)]
        self._values = [np.empty(0)]

    def add(self, rows: Array, values: Array) -> None:
        self._rows.append(rows[values > 0])
        self._values.append(values[values > 0])

    def saved(self, store: Store, name: str) -> Face:
        return Face(store.save(name, {"row": np.concatenate(self._rows), "value": np.concatenate(self._values)}))


class _Survey:
    """One pass over an image, which counts its pores and collects the cells of its outer faces.

    `sums` has each strip's contribution to the mean value. `is_white` says whether every pore has the value 255.
    """

    def __init__(self, values: Layer) -> None:
        shape = values.grid.shape
        self.cells = values.grid.cells
        self.pores = 0
        self.sums: list[float] = []
        self.is_white = True
        self.inlets = [_GrowingFace() for _ in shape]
        self.outlets = [_GrowingFace() for _ in shape]
        for span, strip in values.strips():
            self._add(span, strip.reshape(-1, *shape[1:]))

    def _add(self, span: slice, strip: Array) -> None:
        """Take in the next strip of the image. `span` is the range of its cells in the flattened image."""
        conducts = strip > 0
        # The graph has a row for each cell that conducts, in their order.
        rows = (self.pores - 1 + np.cumsum(conducts)).reshape(strip.shape)
        self.pores += int(np.count_nonzero(conducts))
        self.sums.append(float((strip / self.cells).sum()))
        self.is_white = self.is_white and bool((strip[conducts] == _WHITE).all())
        for axis in range(strip.ndim):
            if axis > 0 or span.start == 0:
                self.inlets[axis].add(rows.take(0, axis), strip.take(0, axis))
            if axis > 0 or span.stop == self.cells:
                self.outlets[axis].add(rows.take(-1, axis), strip.take(-1, axis))
