"""The currents of many solutions, from one pass over the edges. Each solution is the difference of two columns of x.

A vertex's *links* are its edges, and its edge to the ground. Its current is the larger of its inflow and its outflow.
That equals half the sum of the magnitudes of its links' currents and of its net current.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Allocate, Array, MatrixRows
from ..support.jit import inline, kernel
from ..support.machine import greater, short_loops
from .lanes import add_product, load, magnitude, peak, store, zero

# A row of x consists of groups of this many columns. The very first column is zero.
GROUP = 8
_LANES = (0,) * GROUP
# The rows of `flows`, which has one vertex's signed currents for every column: its net current, that into the ground,
# and from `_LINKS` on that along each edge. The last two rows are scratch space for sums.
_NET, _GROUND, _LINKS = range(3)


class Tiles(NamedTuple):
    """Pairs of columns whose differences are wanted. A tile pairs one `single` column with each column of a `group`."""

    single: Array
    group: Array
    # For each tile and each column of its group: how often that pair was asked for, and 1 if it was at all, or else 0.
    count: Array
    wanted: Array

    @classmethod
    def of(cls, one: Array, other: Array) -> "Tiles":
        """The tiles for some pairs, each of which is the difference of the columns `one` and `other`."""
        single = np.minimum(one, other)
        group, lane = np.divmod(np.maximum(one, other), GROUP)
        keys, tile = np.unique(single.astype(np.int64) << 32 | group, return_inverse=True)
        count = np.bincount(tile * GROUP + lane, minlength=len(keys) * GROUP).reshape(-1, GROUP).astype(np.float64)
        return cls((keys >> 32).astype(np.uint32), keys.astype(np.uint32), count, np.sign(count))


class Currents(NamedTuple):
    """What `add_currents` gathers over all pairs: each row's `total` and `largest` current.

    `along` has the total current along each entry, and is empty if that is not wanted.
    """

    total: Array
    largest: Array
    along: Array


def flow_space(start: Array, columns: int, allocate: Allocate) -> Array:
    """The `flows` with which `add_currents` can work on any of these rows."""
    return allocate((int(np.diff(start).max(initial=0)) + _LINKS + 2, columns), np.float64)


@inline
def _find_flows(rows: MatrixRows, ground: Array, x: Array, vertex: int, row: int, flows: Array) -> None:
    """For every column of x, the signed currents out of one row: along each link, into the ground, and their net."""
    short_loops()
    groups = x.shape[1] // GROUP
    start = np.int64(rows.start[row])
    for group in range(groups):
        potential = load(x, vertex * groups + group, _LANES)
        net = (ground[row] if len(ground) else 0.0) * potential
        store(flows, _GROUND * groups + group, net)
        for link in range(np.int64(rows.start[row + 1]) - start):
            drop = potential - load(x, rows.neighbour[start + link] * groups + group, _LANES)
            flow = rows.weight[start + link] * drop
            store(flows, (_LINKS + link) * groups + group, flow)
            net = net + flow
        store(flows, _NET * groups + group, net)


@inline
def _current_of_pairs(flows: Array, link: int, tiles: Tiles, tile: int) -> Any:
    """The magnitude of one link's current, for each pair of a tile."""
    groups = flows.shape[1] // GROUP
    return magnitude(flows[link, tiles.single[tile]] - load(flows, link * groups + tiles.group[tile], _LANES))


@kernel
def add_currents(
    rows: MatrixRows,
    ground: Array,
    x: Array,
    first: int,
    begin: int,
    end: int,
    tiles: Tiles,
    flows: Array,
    found: Currents,
) -> None:
    """Add the currents of all pairs to what is `found` for the rows `begin:end`. Row 0 is `x[first]`."""
    short_loops()
    groups = x.shape[1] // GROUP
    # Lanes never mix, so sums across them go through memory.
    spare = len(flows) - 2
    for row in range(begin, end):
        start = np.int64(rows.start[row])
        degree = np.int64(rows.start[row + 1]) - start
        _find_flows(rows, ground, x, first + row, row, flows)

        total = zero(_LANES)
        largest = zero(_LANES)
        for tile in range(len(tiles.single)):
            twice = zero(_LANES)
            for link in range(_LINKS + degree):
                twice = twice + _current_of_pairs(flows, link, tiles, tile)
            total = add_product(load(tiles.count, tile, _LANES), twice, total)
            largest = peak(load(tiles.wanted, tile, _LANES) * twice, largest)
        store(flows, spare * groups, total)
        store(flows, (spare + 1) * groups, largest)
        for lane in range(GROUP):
            found.total[row] += flows[spare, lane] / 2
            found.largest[row] = greater(found.largest[row], flows[spare + 1, lane] / 2)

        if not len(found.along):
            continue
        for link in range(degree):
            total = zero(_LANES)
            for tile in range(len(tiles.single)):
                current = _current_of_pairs(flows, _LINKS + link, tiles, tile)
                total = add_product(load(tiles.count, tile, _LANES), current, total)
            store(flows, spare * groups, total)
            for lane in range(GROUP):
                found.along[start + link] += flows[spare, lane]


@kernel
def dissipated_power(rows: MatrixRows, x: Array, first: int) -> float:
    """The power that the edges of some rows dissipate under the potentials in the first column of x.

    Each entry counts for half of its edge, so the results of all partitions add up. Row 0 has the potential `x[first]`.
    """
    total = 0.0
    for row in range(len(rows.start) - 1):
        in_row = 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            drop = x[first + row, 0] - x[rows.neighbour[i], 0]
            in_row += rows.weight[i] * drop * drop
        total += in_row
    return total / 2
