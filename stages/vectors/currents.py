"""The currents of many differences of potentials, from one pass over the edges.

A vertex's current is the larger of its inflow and its outflow. That is half of the sum of all its links' currents and
of their net. The ground is one more link.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Allocate, Array, MatrixRows
from ..support.jit import inline, kernel
from ..support.machine import short_loops
from .lanes import add_product, load, magnitude, peak, store, zero

# A row of potentials is some groups of this many columns, of which the first of all is zero.
GROUP = 8
_LANES = (0,) * GROUP
_NET, _GROUND, _LINKS = range(3)


class Tiles(NamedTuple):
    """Differences of the column `single` and each one of a `group`. They `count` so often, or are not `wanted`."""

    single: Array
    group: Array
    count: Array
    wanted: Array

    @classmethod
    def of(cls, one: Array, other: Array) -> "Tiles":
        single, (group, lane) = np.minimum(one, other), np.divmod(np.maximum(one, other), GROUP)
        keys, tile = np.unique(single.astype(np.int64) << 32 | group, return_inverse=True)
        count = np.bincount(tile * GROUP + lane, minlength=len(keys) * GROUP).reshape(-1, GROUP).astype(np.float64)
        return cls((keys >> 32).astype(np.uint32), keys.astype(np.uint32), count, np.sign(count))


class Currents(NamedTuple):
    """Each row's `total` and `largest` current, and each entry's total, `along` it, unless that is empty."""

    total: Array
    largest: Array
    along: Array


def flow_space(start: Array, columns: int, allocate: Allocate) -> Array:
    return allocate((int(np.diff(start).max(initial=0)) + _LINKS + 2, columns), np.float64)


@inline
def _size(flows: Array, link: int, tiles: Tiles, tile: int) -> Any:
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
    """For the rows `begin:end`. Row 0 is `x[first]`, and `flows` is room from `flow_space`."""
    short_loops()
    groups, spare = x.shape[1] // GROUP, len(flows) - 2
    for row in range(begin, end):
        start, degree = np.int64(rows.start[row]), np.int64(rows.start[row + 1]) - np.int64(rows.start[row])
        for group in range(groups):
            mine = load(x, (first + row) * groups + group, _LANES)
            net = (ground[row] if len(ground) else 0.0) * mine
            store(flows, _GROUND * groups + group, net)
            for i in range(degree):
                flow = rows.weight[start + i] * (mine - load(x, rows.neighbour[start + i] * groups + group, _LANES))
                store(flows, (_LINKS + i) * groups + group, flow)
                net = net + flow
            store(flows, _NET * groups + group, net)
        total, largest = zero(_LANES), zero(_LANES)
        for tile in range(len(tiles.single)):
            twice = zero(_LANES)
            for link in range(_LINKS + degree):
                twice = twice + _size(flows, link, tiles, tile)
            total = add_product(load(tiles.count, tile, _LANES), twice, total)
            largest = peak(load(tiles.wanted, tile, _LANES) * twice, largest)
        store(flows, spare * groups, total)
        store(flows, (spare + 1) * groups, largest)
        for lane in range(GROUP):
            found.total[row] += flows[spare, lane] / 2
            found.largest[row] = max(found.largest[row], flows[spare + 1, lane] / 2)
        for i in range(degree if len(found.along) else 0):
            total = zero(_LANES)
            for tile in range(len(tiles.single)):
                total = add_product(load(tiles.count, tile, _LANES), _size(flows, _LINKS + i, tiles, tile), total)
            store(flows, spare * groups, total)
            for lane in range(GROUP):
                found.along[start + i] += flows[spare, lane]


@kernel
def dissipated_power(rows: MatrixRows, x: Array, first: int) -> float:
    """Half of the sum of weight · (drop in the first column of x)² over some rows' entries. Row 0 is `x[first]`."""
    total = 0.0
    for row in range(len(rows.start) - 1):
        in_row = 0.0
        for i in range(rows.start[row], rows.start[row + 1]):
            drop = x[first + row, 0] - x[rows.neighbour[i], 0]
            in_row += rows.weight[i] * drop * drop
        total += in_row
    return total / 2
