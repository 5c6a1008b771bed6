"""A raster as a graph. Each cell that is no barrier is a vertex, whose id is its number in C order."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..doubts import Doubt, if_meant, keeping, warn
from ..errors import InputError
from ..formats.edges import Edges, EdgeStream
from ..formats.numbers import read_numbers
from ..formats.objects import real_array
from ..model.vertices import places_in
from ..options import GraphOptions, TextOptions, local_path
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from .coordinates import placed
from .files import input_fingerprint, open_layer
from .layers import NODATA, Layer, array_layer, masked
from .marks import doubting_marks
from .matching import matched
from .merging import Merged, merge_cells
from .stranded import is_positive

# The later neighbours of a cell, by the dimensions and the number of all.
_STEPS: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 4): [(0, 1), (1, 0)],
    (2, 8): [(0, 1), (1, 0), (1, 1), (1, -1)],
    (3, 6): [(0, 0, 1), (0, 1, 0), (1, 0, 0)],
}


@dataclass(frozen=True, eq=False)
class Raster:
    """What `schurwalk.raster` returns: an array or a file, and the graph options that go with it."""

    data: Any
    options: dict[str, Any]


class Landscape:
    """A raster's `conductance`, and the cells and ids of its `polygons`.

    The conductance is 0 at barriers. It is infinite where a polygon covers a resistance of 0. `warnings` are those
    that reading the rasters gave. A raster that `is_sample` may be all barrier, but has no value below 0. The cells of
    one that is to be read only `once` are not kept.
    """

    def __init__(
        self, data: Any, options: GraphOptions, arena: Arena, is_sample: bool = False, once: bool = False
    ) -> None:
        self._is_sample = is_sample
        self.warnings: list[Doubt] = []
        with keeping(self.warnings):
            habitat = open_layer(data, "the raster", arena, options.nodata, stack=options.format == "raster")
        self.name = habitat.name
        self.grid = replace(habitat.grid, spacing=options.spacing)
        # The coordinates of an xarray array serve only to check the rasters that are laid over it.
        self._placed_grid = placed(habitat, data).grid
        self._by_resistance = options.average == "resistance"
        dimensions = len(self.grid.shape)
        neighbours = options.neighbours or (8 if dimensions == 2 else 6)
        if (dimensions, neighbours) not in _STEPS:
            raise InputError(f"{self.name} has {dimensions} dimensions, so a cell cannot have {neighbours} neighbours")
        if len(self.grid.sides) != dimensions:
            raise InputError(f"{self.name} has {dimensions} dimensions, but spacing has {len(self.grid.sides)} sides")
        if options.kind not in (None, "adjacency"):
            raise InputError(f"{self.name} is a raster, not a matrix, so it cannot be of kind {options.kind}")
        self.steps = _STEPS[dimensions, neighbours]
        with keeping(self.warnings):
            if dimensions == 3 and self.grid.shape[0] == 1 and options.neighbours is None:
                warn(
                    "bands",
                    f"{self.name} has the shape {tuple(self.grid.shape)}, and is read as a 3D image of one plane, "
                    f"without diagonal links. For a map, leave out its first axis. {if_meant('bands')}",
                )
            self.polygons = None
            if options.polygons is not None:
                self.polygons = self._overlay(options.polygons, "the polygons", arena).listed(is_positive)
            values = self._values(habitat, options, arena)
            conductance = values.mapped(partial(self._conductances, options.weights))
            self.conductance = conductance if once else conductance.held(arena)
        if not is_sample and not any(values.any() for _, values in self.conductance.strips()):
            raise InputError(f"{self.name}: every cell is a barrier")
        self.note = f"{' x '.join(map(str, self.grid.shape))} cells with {neighbours} neighbours"
        if options.spacing:
            self.note += f" and the sides {' x '.join(f'{side:g}' for side in options.spacing)}"
        if options.weights != "none":
            self.note += f", whose values are {options.weights}s"

    def _overlay(self, given: Any, what: str, arena: Arena) -> Layer:
        """Another raster, on this one's cells."""
        layer = open_layer(given, what, arena, stack=len(self.grid.shape) > 2)
        return matched(doubting_marks(placed(layer, given)), self._placed_grid, self.name)

    def _values(self, habitat: Layer, options: GraphOptions, arena: Arena) -> Layer:
        """The cells' values, once they are masked and reclassified."""
        if options.mask is not None:
            habitat = masked(habitat, self._overlay(options.mask, "the mask", arena))
        if options.reclass is None:
            return doubting_marks(habitat)
        old, new = _reclass_table(options.reclass, arena)
        return doubting_marks(habitat, meant=old).mapped(partial(_reclassified, old, new))

    def links_of_barriers(self, cells: Array) -> tuple[Array, Array, Array]:
        """Those that barriers have as part of a vertex: the barrier's index, the other cell, and the weight."""
        steps = np.concatenate([self.steps, np.negative(self.steps)])
        places = np.transpose(np.unravel_index(cells, self.grid.shape))[:, None] + steps
        barrier, step = np.nonzero(((places >= 0) & (places < self.grid.shape)).all(axis=2))
        beside, back = np.unique(
            np.ravel_multi_index(tuple(places[barrier, step].T), self.grid.shape), return_inverse=True
        )
        lengths = np.array([self.grid.link_length(each) for each in steps.tolist()])
        weight = self.mean(np.zeros(1), self.conductance.at(beside)[back]) / lengths[step]
        return barrier[weight > 0], beside[back][weight > 0], weight[weight > 0]

    def mean(self, g: Array, h: Array) -> Array:
        """The conductance between neighbouring cells. Beside a short circuit, only the other's half cell resists."""
        with np.errstate(divide="ignore", over="ignore"):
            if self._by_resistance:
                return 1 / (0.5 / g + 0.5 / h)
            mean = 0.5 * g + 0.5 * h
            return np.where(np.isinf(mean), 2 * np.minimum(g, h), mean) if self.polygons else mean

    def _conductances(self, weights: str, span: slice, values: Array) -> Array:
        if self._is_sample and (negative := values < 0).any():
            raise InputError(
                f"{self.name}: the cell at {self.grid.describe(span.start + int(negative.argmax()))} has the value "
                f"{values[negative][0]:g}, but a conductivity cannot be negative. If that marks no data, set nodata."
            )
        if weights == "none":
            return np.where(values > 0, 1.0, 0.0)
        found = values
        if weights == "resistance":
            with np.errstate(divide="ignore", over="ignore"):
                # Adding 0 turns −0 into 0.
                found = 1 / (values + 0.0)
        shorts = span.start + np.flatnonzero(found == np.inf)
        bare = shorts[places_in(self.polygons[0], shorts) < 0] if self.polygons else shorts
        if len(bare):
            raise InputError(
                f"{self.name}: the cell at {self.grid.describe(int(bare[0]))} has a {weights} of "
                f"{values[bare[0] - span.start]:g}. Mark barriers as no data, and short circuits as polygons."
            )
        return np.where(found > 0, found, 0.0)


def _reclass_table(given: Any, arena: Arena) -> tuple[Array, Array]:
    """Rising old values, and new ones. The last line for a value counts."""
    if isinstance(given, str | os.PathLike):
        table = read_numbers(local_path(given), TextOptions(), arena, (2,), "an old value and a new one").values
        if not len(table):
            warn("empty", f"{local_path(given)} lists no values, so no cell is reclassified")
    elif isinstance(given, Mapping):
        table = real_array([(old, np.nan if new is None else new) for old, new in given.items()], "reclass")
    else:
        raise InputError(f"reclass should be a mapping from old values to new ones, or a file, not {given!r:.60}")
    table = table.astype(np.float64).reshape(-1, 2)[::-1]
    # A raster in float32 holds 0.1 as another number.
    rounded = table.copy()
    with np.errstate(over="ignore"):
        rounded[:, 0] = table[:, 0].astype(np.float32)
    table = np.vstack([table, rounded[rounded[:, 0] != np.floor(rounded[:, 0])]])
    old, first = np.unique(table[:, 0], return_index=True)
    return old, np.where(table[first, 1] == NODATA, np.nan, table[first, 1])


def _reclassified(old: Array, new: Array, span: slice, values: Array) -> Array:
    at = places_in(old, values)
    return np.where(at >= 0, np.append(new, 0)[at], values)


class RasterSource:
    """`data` may be a `Landscape` that was read already. Each of the `regions` lists the cells of one vertex.

    See `Landscape` for `is_sample`.
    """

    in_memory = True

    def __init__(
        self, data: Any, options: GraphOptions, regions: Sequence[Array] = (), is_sample: bool = False
    ) -> None:
        self.data = data
        self.options = options
        self._regions = regions
        self._is_sample = is_sample
        self.name = (
            os.fspath(data) if isinstance(data, str | os.PathLike) else getattr(data, "name", "") or "the raster"
        )

    def fingerprint(self, leavings: bool = False) -> str:
        if isinstance(self.data, str | os.PathLike):
            return input_fingerprint(local_path(self.data), self.options.format == "raster", leavings)
        if not isinstance(self.data, Landscape):
            return array_layer(self.data, self.name).digest()
        lists = [*(self.data.polygons or ()), *self._regions]
        return digest([self.data.conductance.digest(), *(checksum(np.ascontiguousarray(found)) for found in lists)])

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        land = self.data
        if not isinstance(land, Landscape):
            land = Landscape(self.data, self.options, arena, self._is_sample)
        merged = merge_cells(land.conductance, land.polygons, self._regions)
        count = sum(int(np.count_nonzero(own)) for _, _, own in _own_cells(land, merged))
        ids, done = arena.allocate(count, np.int64), 0
        for span, _, own in _own_cells(land, merged):
            cells = span.start + np.flatnonzero(own)
            ids[done : done + len(cells)], done = cells, done + len(cells)
        row, later = np.searchsorted(ids, merged.first), merged.cells != merged.first
        return EdgeStream(
            land.name,
            _links(land, merged, row),
            count,
            claim=land.name,
            labels={"id": ids},
            grid=land.grid,
            merged={"id": merged.cells[later], "row": row[later]} if later.any() else None,
            mirrored=True,
            notes=[land.note],
            warnings=[*land.warnings],
        )


def _own_cells(land: Landscape, merged: Merged) -> Iterator[tuple[slice, Array, Array]]:
    """Each strip's conductances, and which of its cells are the first of a vertex."""
    for span, conductance in land.conductance.strips():
        own, mine = conductance > 0, merged.within(span)
        own[mine.cells - span.start] = mine.cells == mine.first
        yield span, conductance, own


def _links(land: Landscape, merged: Merged, merged_rows: Array) -> Iterator[Edges]:
    shape, done = (-1, *land.grid.shape[1:]), 0
    row, conductance = np.empty((0, *shape[1:]), np.int64), np.empty((0, *shape[1:]))
    for span, values, own in _own_cells(land, merged):
        rows, at = (
            np.where(own, done - 1 + np.cumsum(own), -1),
            slice(*np.searchsorted(merged.cells, [span.start, span.stop])),
        )
        rows[merged.cells[at] - span.start], done = merged_rows[at], done + int(np.count_nonzero(own))
        # The last row of the strip before has links into this one.
        above = len(row[-1:])
        row = np.concatenate([row[-1:], rows.reshape(shape)])
        conductance = np.concatenate([conductance[-1:], values.reshape(shape)])
        for step in land.steps:
            begin = 0 if step[0] else above
            near = tuple(slice(max(-by, 0), -by if by > 0 else None) for by in step)
            far = tuple(slice(max(by, 0), by if by < 0 else None) for by in step)
            u, v = row[begin:][near], row[begin:][far]
            g, h = conductance[begin:][near], conductance[begin:][far]
            weight = land.mean(g, h)
            linked = (u >= 0) & (v >= 0) & (u != v) & (weight > 0)
            u, v, weight = u[linked], v[linked], weight[linked] / land.grid.link_length(step)
            if land.polygons and (touching := np.isinf(weight)).any():
                raise _touching_shorts(land, merged.cells[np.argmax(merged_rows == u[touching][0])])
            yield Edges(np.minimum(u, v), np.maximum(u, v), weight, lambda _: land.name)


def _touching_shorts(land: Landscape, cell: int) -> InputError:
    return InputError(
        f"{land.name}: the polygon at {land.grid.describe(cell)} touches another through cells without resistance. "
        "Give the two one id."
    )
