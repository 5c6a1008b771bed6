"""Finding partitions that are compact patches, so that few vertices are on a rim. Users never see their order."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.arena import Arena
from ...runtime.slicing import slices
from ...stages.graphs import cells as kernels
from ...stages.graphs.shuffle import group_by_row
from ...stages.support.arrays import Array
from ...stages.support.bits import stream
from ...store.arrays import ArraySet, in_turn

# Shares of the vertices that are on a rim. Partitions grow until it is small, a new order is sought unless it is good,
# and local levels gain nothing if it is hopeless.
_SMALL_RIM, GOOD_RIM, HOPELESS_RIM = 0.08, 0.25, 0.55
# On a graph that is large for its budget, the rims limit how many columns a solve can take at once.
GOOD_RIM_IF_LARGE = 0.05
# Partitions grow no further than to this number, which keeps some cores busy.
_FEWEST_PARTS = 4
_SAMPLED_PARTS = 4
# The first sweep seeds this many cells for each partition. Each later one seeds what is left more densely.
_CELLS_PER_PART, _DENSER = 64, 2
# A cell of a mesh touches about 15 others, and one of an expander hundreds. The smaller table is tried first.
_PAIRS_PER_CELL = 9, 24


class Adjacency(NamedTuple):
    """Partitions with `start` and `neighbour`."""

    parts: list[ArraySet]
    bounds: list[int]

    def sweep(self, backwards: bool = False) -> Iterator[tuple[Array, Array, int]]:
        step = -1 if backwards else 1
        for part, first in zip(in_turn(self.parts[::step]), self.bounds[:-1][::step], strict=True):
            yield part.read("start"), part.read("neighbour"), first

    def loads(self) -> Array:
        return np.diff(self.bounds) + [part.length("neighbour") for part in self.parts]


def even_cuts(loads: Array, count: int) -> Array:
    """Cuts between consecutive partitions, into at most `count` groups of about equal loads."""
    running = np.cumsum(loads) - loads / 2
    return np.unique([0, *np.searchsorted(running, loads.sum() * np.arange(1, count) / count), len(loads)])


def _grown(loads: Array, largest: int, rim_share: Callable[[Array], float]) -> tuple[list[int], float]:
    """Group partitions until their rims are small, or they are as large as they may be."""
    cuts = np.arange(len(loads) + 1)
    rim, count = rim_share(cuts), (1 << (len(loads) * 3 // 4).bit_length()) // 2
    while rim > _SMALL_RIM and count >= _FEWEST_PARTS:
        fewer = even_cuts(loads, count)
        if np.add.reduceat(loads, fewer[:-1]).max() > largest:
            break
        cuts, rim, count = fewer, rim_share(fewer), count // 2
    return cuts.tolist(), rim


def _sampled_rims(rows: Adjacency, partition_of: Callable[[Array], Array]) -> Callable[[Array], float]:
    """A function from cuts between the partitions to the share of the vertices on a rim, by a sample of the rows."""
    ranges, count = [], len(rows.parts)
    # Neighbouring partitions are sampled together, as only some of them end a group.
    for part in np.unique((np.arange(1, 2 * _SAMPLED_PARTS, 2) * count) // (2 * _SAMPLED_PARTS) + [[0], [1]]) % count:
        start, neighbour = rows.parts[part].read("start"), rows.parts[part].read("neighbour")
        filled = np.flatnonzero(start[1:] > start[:-1])
        filled = filled[:: max(1, len(filled) // 2000) | 1]
        degree = (start[filled + 1] - start[filled]).clip(max=64).astype(np.int64)
        begin, own = np.cumsum(degree) - degree, filled + rows.bounds[part]
        others = neighbour[np.repeat(start[filled] - begin, degree) + np.arange(degree.sum())]
        others = partition_of(others)
        if len(filled):
            ranges.append([partition_of(own), np.minimum.reduceat(others, begin), np.maximum.reduceat(others, begin)])

    def share(cuts: Array) -> float:
        own, low, high = np.searchsorted(cuts, np.concatenate([np.zeros((3, 0)), *ranges], axis=1), side="right")
        return np.count_nonzero((low != own) | (high != own)) / max(len(own), 1)

    return share


def best_cuts(rows: Adjacency, largest: int) -> tuple[list[int], float]:
    """Groups of the partitions as they are, and the share of the vertices on their rims."""
    return _grown(
        rows.loads(), largest, _sampled_rims(rows, lambda ids: np.searchsorted(rows.bounds, ids, "right") - 1)
    )


def _grow_cells(rows: Adjacency, seed: np.uint64, arena: Arena, per_vertex: ArraySet) -> tuple[Array, int]:
    """Each vertex's cell, and how many there are. Fast-growing parts of the graph get large cells."""
    state, size = arena.allocate(rows.bounds[-1], np.uint32), rows.bounds[-1] / len(rows.parts)
    state[:] = kernels.UNREACHED
    cells = _gather_small_components(per_vertex, state, int(size) // _CELLS_PER_PART, arena)
    odds = _CELLS_PER_PART / size
    for sweep in itertools.count():
        unreached = 0
        for start, neighbour, first in rows.sweep(sweep % 2 == 1):
            draws = stream(int(seed), sweep), odds, 2 * sweep
            cells, missed = kernels.grow(start, neighbour, first, sweep % 2 == 1, *draws, cells, state)
            unreached += missed
        if (not unreached and sweep) or odds > 1:
            break
        odds *= _DENSER
    state &= kernels.CELL
    return np.minimum(state, cells - 1, out=state), cells


def _gather_small_components(per_vertex: ArraySet, state: Array, size: int, arena: Arena) -> int:
    """Components below a cell's `size` share cells, or else there would be one for each."""
    count = per_vertex.length("share")
    if count < 2:
        return 0
    sizes = arena.zeros(count, np.int64)
    for span in slices(len(state), 1 << 22):
        np.add.at(sizes, per_vertex.read("component", span.start, span.stop), 1)
    small = sizes < size
    cell = np.cumsum(np.multiply(sizes, small, out=sizes), out=sizes)
    cell //= max(size, 1)
    for span in slices(len(state), 1 << 20):
        component = per_vertex.read("component", span.start, span.stop)
        np.copyto(state[span], cell[component], "unsafe", where=small[component])
    return int(cell[-1]) + 1


def _touching(rows: Adjacency, cell: Array, cells: int, most: int, arena: Arena) -> tuple[Array, Array] | None:
    """Records of the cells that touch, and the cells' loads. None if there are `most` such pairs."""
    room, load, pairs = most, np.zeros(cells, np.int64), arena.zeros(1 << (5 * most // 4).bit_length(), np.uint64)
    for start, neighbour, first in rows.sweep():
        if not (room := kernels.contract(start, neighbour, first, cell, load, pairs, room)):
            return None
    records = arena.zeros((most - room, 2), np.uint64)
    records[:, 0] = pairs[pairs > 0]
    return records, load


def find_patches(
    rows: Adjacency, largest: int, rim: float, seed: np.uint64, arena: Arena, per_vertex: ArraySet
) -> Array | None:
    """Each vertex's partition.

    None if no order beats the present `rim`, as on an expander.
    """
    cell, cells = _grow_cells(rows, seed, arena, per_vertex)
    tries = (_touching(rows, cell, cells, most * cells, arena) for most in _PAIRS_PER_CELL)
    if not (touching := next(filter(None, tries), None)):
        return None
    records, load = touching
    start, entries = group_by_row([records], 0, cells, arena.allocate)
    # With a power of two, any halving of their number joins the two sides of a cut.
    of_cell = kernels.bisect(start, entries[:, 0].astype(np.uint32), load, 1 << (len(rows.parts) - 1).bit_length())
    of_cell = np.unique(of_cell[load > 0]).searchsorted(of_cell)
    loads = np.bincount(of_cell, load)
    cuts, found = _grown(loads, largest, _sampled_rims(rows, lambda ids: of_cell[cell[ids]]))
    if found >= min(HOPELESS_RIM, 0.8 * rim) or loads.max() > 2 * max(largest, rows.loads().max()):
        return None
    of_cell = (np.searchsorted(cuts, of_cell, side="right") - 1).astype(np.uint32)
    for span in slices(len(cell)):
        cell[span] = of_cell[cell[span]]
    return cell
