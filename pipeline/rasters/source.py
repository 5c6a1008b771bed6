"""A raster as a graph. Each cell that is no barrier is a vertex, whose id is its number in C order.

`Landscape` turns the raster's values into conductances, and `RasterSource` turns those into a stream of edges. The
cells of a polygon or a region are one vertex, which has the id of the first of them.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..doubts import Doubt, if_meant, keeping, warn
from ..errors import InputError
from ..formats.edges import Edges, EdgeStream
from ..formats.graphs.objects import real_array
from ..formats.values.numbers import read_numbers
from ..model.grid import Grid
from ..model.vertices import places_in
from ..options import GraphOptions, TextOptions, local_path
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from .coordinates import placed
from .files import input_fingerprint, open_layer
from .layers import NODATA, Layer, Listed, array_layer, masked, part_within
from .marks import doubting_marks
from .matching import matched
from .merging import Merged, merge_cells
from .stranded import is_positive

# The steps from a cell to those of its neighbours that come later in C order. A key is the number of dimensions and the
# number of a cell's neighbours.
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


class BarrierLinks(NamedTuple):
    """Edges from barriers to their neighbours.

    For each edge, `barrier` is an index into a list of barriers, and `beside` is the cell at its other end.
    """

    barrier: Array
    beside: Array
    weight: Array


class Landscape:
    """A raster read as conductances, with the graph options applied: its mask, reclassification and polygons.

    `conductance` is a layer that is 0 at barriers, and infinite where a polygon covers a resistance of 0. `polygons`
    lists the cells that lie in a polygon, and their ids. `steps` lead from a cell to those of its neighbours that come
    later in C order. `warnings` holds the warnings from reading the rasters, which have not been shown yet.

    `is_sample` says that the raster is an image whose conductivity is to be measured. It may then consist of barriers
    only, but must have no value below 0. `once` says that the cells will be read only once, so no copy of them is kept.
    """

    def __init__(
        self, data: Any, options: GraphOptions, arena: Arena, is_sample: bool = False, once: bool = False
    ) -> None:
        self._is_sample = is_sample
        self._by_resistance = options.average == "resistance"
        self.warnings: list[Doubt] = []
        with keeping(self.warnings):
            habitat = open_layer(data, "the raster", arena, options.nodata, stack=options.format == "raster")
        self.name = habitat.name
        self.grid = replace(habitat.grid, spacing=options.spacing)
        # The coordinates of an xarray array serve only to check the rasters that are laid over it.
        self._placed_grid = placed(habitat, data).grid

        dimensions = len(self.grid.shape)
        neighbours = options.neighbours or (8 if dimensions == 2 else 6)
        _check_options(self.name, self.grid, neighbours, options)
        self.steps = _STEPS[dimensions, neighbours]
        self.note = _description(self.grid, neighbours, options)

        self.polygons: Listed | None = None
        with keeping(self.warnings):
            _doubt_single_plane(self.name, self.grid, options)
            if options.polygons is not None:
                self.polygons = self._overlay(options.polygons, "the polygons", arena).listed(is_positive)
            values = self._values(habitat, options, arena)
            conductance = values.mapped(partial(self._conductances, options.weights))
            self.conductance = conductance if once else conductance.held(arena)
        if not is_sample and not any(strip.any() for _, strip in self.conductance.strips()):
            raise InputError(f"{self.name}: every cell is a barrier")

    def _overlay(self, given: Any, what: str, arena: Arena) -> Layer:
        """Open another raster, which messages call `what`, and lay it over this one's cells."""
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

    def links_of_barriers(self, cells: Array) -> BarrierLinks:
        """The edges that the barriers at `cells` gain when a region makes them part of a vertex."""
        all_steps = np.concatenate([self.steps, np.negative(self.steps)])
        # The axes are the barrier, the step, and the coordinate of the cell to which it leads.
        places = np.transpose(np.unravel_index(cells, self.grid.shape))[:, None] + all_steps
        barrier, step = np.nonzero(((places >= 0) & (places < self.grid.shape)).all(axis=2))
        beside = np.ravel_multi_index(tuple(places[barrier, step].T), self.grid.shape)
        # `Layer.at` needs the cells in rising order.
        beside, back = np.unique(beside, return_inverse=True)
        lengths = np.array([self.grid.link_length(each) for each in all_steps.tolist()])
        weight = self.mean(np.zeros(1), self.conductance.at(beside)[back]) / lengths[step]
        linked = weight > 0
        return BarrierLinks(barrier[linked], beside[back][linked], weight[linked])

    def mean(self, g: Array, h: Array) -> Array:
        """The conductance between neighbouring cells that have the conductances `g` and `h`.

        If one cell is a short circuit, only the half of the link that lies in the other cell has any resistance.
        """
        with np.errstate(divide="ignore", over="ignore"):
            if self._by_resistance:
                return 1 / (0.5 / g + 0.5 / h)
            mean = 0.5 * g + 0.5 * h
            if not self.polygons:
                return mean
            return np.where(np.isinf(mean), 2 * np.minimum(g, h), mean)

    def _conductances(self, weights: str, span: slice, values: Array) -> Array:
        """A strip's conductances, with 0 at barriers. `weights` says what its `values` are."""
        if self._is_sample:
            self._refuse_negative(span, values)
        if weights == "none":
            return np.where(values > 0, 1.0, 0.0)
        conductance = values
        if weights == "resistance":
            with np.errstate(divide="ignore", over="ignore"):
                # Adding 0 turns −0 into 0.
                conductance = 1 / (values + 0.0)
        # A short circuit is allowed only under a polygon.
        shorts = span.start + np.flatnonzero(conductance == np.inf)
        if self.polygons:
            shorts = shorts[places_in(self.polygons.cells, shorts) < 0]
        if len(shorts):
            raise InputError(
                f"{self.name}: the cell at {self.grid.describe(int(shorts[0]))} has a {weights} of "
                f"{values[shorts[0] - span.start]:g}. Mark barriers as no data, and short circuits as polygons."
            )
        return np.where(conductance > 0, conductance, 0.0)

    def _refuse_negative(self, span: slice, values: Array) -> None:
        negative = values < 0
        if negative.any():
            raise InputError(
                f"{self.name}: the cell at {self.grid.describe(span.start + int(negative.argmax()))} has the value "
                f"{values[negative][0]:g}, but a conductivity cannot be negative. If that marks no data, set nodata."
            )


def _check_options(name: str, grid: Grid, neighbours: int, options: GraphOptions) -> None:
    """Refuse options that do not fit the raster called `name`."""
    dimensions = len(grid.shape)
    if (dimensions, neighbours) not in _STEPS:
        raise InputError(f"{name} has {dimensions} dimensions, so a cell cannot have {neighbours} neighbours")
    if len(grid.sides) != dimensions:
        raise InputError(f"{name} has {dimensions} dimensions, but spacing has {len(grid.sides)} sides")
    if options.kind not in (None, "adjacency"):
        raise InputError(f"{name} is a raster, not a matrix, so it cannot be of kind {options.kind}")


def _doubt_single_plane(name: str, grid: Grid, options: GraphOptions) -> None:
    """Warn of a 3D image of one plane, which may be a map that has an axis for its only band."""
    if len(grid.shape) == 3 and grid.shape[0] == 1 and options.neighbours is None:
        warn(
            "bands",
            f"{name} has the shape {tuple(grid.shape)}, and is read as a 3D image of one plane, "
            f"without diagonal links. For a map, leave out its first axis. {if_meant('bands')}",
        )


def _description(grid: Grid, neighbours: int, options: GraphOptions) -> str:
    """The note that tells the user how the raster was read."""
    note = f"{' x '.join(map(str, grid.shape))} cells with {neighbours} neighbours"
    if options.spacing:
        note += f" and the sides {' x '.join(f'{side:g}' for side in options.spacing)}"
    if options.weights != "none":
        note += f", whose values are {options.weights}s"
    return note


def _reclass_table(given: Any, arena: Arena) -> tuple[Array, Array]:
    """The old values of the option `reclass`, rising, and the new value for each, which is NaN for no data."""
    if isinstance(given, str | os.PathLike):
        table = read_numbers(local_path(given), TextOptions(), arena, (2,), "an old value and a new one").values
        if not len(table):
            warn("empty", f"{local_path(given)} lists no values, so no cell is reclassified")
    elif isinstance(given, Mapping):
        table = real_array([(old, np.nan if new is None else new) for old, new in given.items()], "reclass")
    else:
        raise InputError(f"reclass should be a mapping from old values to new ones, or a file, not {given!r:.60}")
    # Reversed, as the last line for a value counts, and np.unique finds the first.
    table = table.astype(np.float64).reshape(-1, 2)[::-1]
    # A raster in float32 holds 0.1 as another number, so each fraction is listed in that form too.
    rounded = table.copy()
    with np.errstate(over="ignore"):
        rounded[:, 0] = table[:, 0].astype(np.float32)
    is_fraction = rounded[:, 0] != np.floor(rounded[:, 0])
    table = np.vstack([table, rounded[is_fraction]])
    old, first = np.unique(table[:, 0], return_index=True)
    new = table[first, 1]
    return old, np.where(new == NODATA, np.nan, new)


def _reclassified(old: Array, new: Array, span: slice, values: Array) -> Array:
    """A strip's values, with each that is among the `old` ones replaced by its `new` one."""
    at = places_in(old, values)
    # The extra entry keeps the index −1 valid even if the table is empty.
    return np.where(at >= 0, np.append(new, 0)[at], values)


class RasterSource:
    """A raster as a source of edges. `data` is a path, an array, or a `Landscape` that was read already.

    Each of the `regions` lists cells that are to be one vertex. See `Landscape` for `is_sample`.
    """

    in_memory = True

    def __init__(
        self, data: Any, options: GraphOptions, regions: Sequence[Array] = (), is_sample: bool = False
    ) -> None:
        self.data = data
        self.options = options
        self._regions = regions
        self._is_sample = is_sample
        self.name = _name_of(data)

    def fingerprint(self, leavings: bool = False) -> str:
        """A hash by which a store knows whether it was made from this raster."""
        if isinstance(self.data, str | os.PathLike):
            return input_fingerprint(local_path(self.data), self.options.format == "raster", leavings)
        if not isinstance(self.data, Landscape):
            return array_layer(self.data, self.name).digest()
        arrays = list(self._regions)
        if self.data.polygons:
            arrays = [self.data.polygons.cells, self.data.polygons.values, *arrays]
        hashes = [self.data.conductance.digest()]
        hashes += [checksum(np.ascontiguousarray(array)) for array in arrays]
        return digest(hashes)

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        """Read the raster, and number its vertices. The edges are made only as the stream is read."""
        land = self.data
        if not isinstance(land, Landscape):
            land = Landscape(self.data, self.options, arena, self._is_sample)
        merged = merge_cells(land.conductance, land.polygons, self._regions)
        ids = _vertex_ids(land, merged, arena)
        merged_rows = np.searchsorted(ids, merged.first)
        later = merged.cells != merged.first
        return EdgeStream(
            land.name,
            _links(land, merged, merged_rows),
            len(ids),
            claim=land.name,
            labels={"id": ids},
            grid=land.grid,
            merged={"id": merged.cells[later], "row": merged_rows[later]} if later.any() else None,
            mirrored=True,
            notes=[land.note],
            warnings=[*land.warnings],
        )


def _name_of(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    return getattr(data, "name", "") or "the raster"


class _Strip(NamedTuple):
    """A strip's range of cells, their conductances, and which of them are the first cell of a vertex."""

    span: slice
    conductance: Array
    is_first: Array


def _strips(land: Landscape, merged: Merged) -> Iterator[_Strip]:
    for span, conductance in land.conductance.strips():
        is_first = conductance > 0
        mine = merged.within(span)
        is_first[mine.cells - span.start] = mine.cells == mine.first
        yield _Strip(span, conductance, is_first)


def _vertex_ids(land: Landscape, merged: Merged, arena: Arena) -> Array:
    """The first cell of each vertex, in rising order. A vertex's place in this list is its row in the graph."""
    count = sum(int(np.count_nonzero(strip.is_first)) for strip in _strips(land, merged))
    ids = arena.allocate(count, np.int64)
    done = 0
    for strip in _strips(land, merged):
        cells = strip.span.start + np.flatnonzero(strip.is_first)
        ids[done : done + len(cells)] = cells
        done += len(cells)
    return ids


def _links(land: Landscape, merged: Merged, merged_rows: Array) -> Iterator[Edges]:
    """All edges, in a batch for each strip and step. `merged_rows` has the graph's row for each `merged` cell."""

    def cell_of_merged(vertex: int) -> int:
        return merged.cells[np.argmax(merged_rows == vertex)]

    line_shape = land.grid.shape[1:]
    # For each cell of a strip, in the raster's shape: its row in the graph or −1, and its conductance.
    vertex = np.empty((0, *line_shape), np.int64)
    conductance = np.empty((0, *line_shape))
    done = 0
    for span, values, is_first in _strips(land, merged):
        rows = np.where(is_first, done - 1 + np.cumsum(is_first), -1)
        mine = part_within(merged.cells, span)
        rows[merged.cells[mine] - span.start] = merged_rows[mine]
        done += int(np.count_nonzero(is_first))

        # The last line or plane of the strip before has links into this strip, so it is carried over.
        carried = min(len(vertex), 1)
        vertex = np.concatenate([vertex[-1:], rows.reshape(-1, *line_shape)])
        conductance = np.concatenate([conductance[-1:], values.reshape(-1, *line_shape)])
        for step in land.steps:
            # The links within the carried line came with the strip before.
            begin = 0 if step[0] else carried
            yield _links_along(land, step, vertex[begin:], conductance[begin:], cell_of_merged)


def _links_along(
    land: Landscape, step: tuple[int, ...], vertex: Array, conductance: Array, cell_of_merged: Callable[[int], int]
) -> Edges:
    """The edges between those cells of a block that are one `step` apart.

    `vertex` has each cell's row in the graph, or −1. `cell_of_merged` finds a cell of a merged vertex, for an error.
    """
    near = tuple(_with_neighbour(by) for by in step)
    far = tuple(_with_neighbour(-by) for by in step)
    u = vertex[near]
    v = vertex[far]
    weight = land.mean(conductance[near], conductance[far])
    linked = (u >= 0) & (v >= 0) & (u != v) & (weight > 0)
    u = u[linked]
    v = v[linked]
    weight = weight[linked] / land.grid.link_length(step)
    if land.polygons:
        touching = np.isinf(weight)
        if touching.any():
            raise _touching_shorts(land, cell_of_merged(u[touching][0]))
    return Edges(np.minimum(u, v), np.maximum(u, v), weight, lambda _: land.name)


def _with_neighbour(by: int) -> slice:
    """The slice of an axis whose cells have a neighbour at the offset `by` on that axis."""
    return slice(0, -by) if by > 0 else slice(-by, None)


def _touching_shorts(land: Landscape, cell: int) -> InputError:
    return InputError(
        f"{land.name}: the polygon at {land.grid.describe(cell)} touches another through cells without resistance. "
        "Give the two one id."
    )
