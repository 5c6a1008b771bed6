"""The Laplacian times a block of vectors, on the rows of one partition.

Row i has the potential `x[first + i]`, and its result goes to `out[places[i]]`, in the precision of `out`. A row sums
the currents along its edges, w·(xᵢ − xⱼ), and so loses nothing to a large potential that its neighbours share.

A kernel that takes `norms` leaves two rows there: each column's sum of the squares of the result, and its largest |x|.
"""

from typing import Any

import numpy as np

from ..support.arrays import Array, MatrixRows, SideRows
from ..support.jit import inline, kernel
from ..support.machine import fetch, lesser, short_loops
from .lanes import (
    Lanes,
    add_product,
    as_precise_as,
    component_at,
    load,
    peak,
    prefetch,
    row_at,
    store,
    wide,
    zero,
    zero_like,
)

SQUARES, PEAK = range(2)
# How far ahead things are fetched: the potentials of neighbours, the entries themselves, and the results' places.
_ENTRIES_AHEAD = np.uint64(40)
_STREAM_AHEAD = np.uint64(400)
_ROWS_AHEAD = 16


@inline
def _outflow(rows: MatrixRows, ground: Array, scale: float, x: Array, row: int, potential: Any, lanes: Lanes) -> Any:
    """The net current out of a row, into its neighbours and the ground, in the precision of its `potential`."""
    short_loops()
    total = (ground[np.uint64(row)] * scale if len(ground) else 0.0) * potential
    first_entry = np.uint64(rows.start[np.uint64(row)])
    last_entry = np.uint64(len(rows.neighbour) - 1)
    fetch(rows.neighbour, first_entry + _STREAM_AHEAD)
    fetch(rows.weight, first_entry + _STREAM_AHEAD)
    for entry in range(first_entry, np.uint64(rows.start[np.uint64(row + 1)])):
        prefetch(x, rows.neighbour[lesser(entry + _ENTRIES_AHEAD, last_entry)], lanes)
        drop = potential - as_precise_as(potential, load(x, rows.neighbour[entry], lanes))
        total = add_product(rows.weight[entry] * scale, drop, total)
    return total


@inline
def _row_of_b(b: SideRows, row: int, lanes: Lanes) -> Any:
    """One row of the right-hand sides, scaled and without its component's mean."""
    mean = load(b.means, component_at(b.component, row), lanes)
    return load(b.factor, 0, lanes) * load(b.values, row, lanes) - mean


@kernel
def multiply(
    rows: MatrixRows, ground: Array, scale: float, x: Array, first: int, out: Array, energy: Array, lanes: Lanes
) -> None:
    """out = L x in float64, row by row. `energy` gets xᵀLx."""
    short_loops()
    total = zero(lanes)
    for row in range(len(rows.start) - 1):
        prefetch(out, row + _ROWS_AHEAD, lanes)
        potential = wide(load(x, first + row, lanes))
        current = _outflow(rows, ground, scale, x, row, potential, lanes)
        store(out, row, current)
        total = add_product(potential, current, total)
    store(energy, 0, total)


@kernel
def multiply_roughly(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    x: Array,
    first: int,
    out: Array,
    places: Array,
    norms: Array,
    lanes: Lanes,
) -> None:
    """out = L x, in the precision of x."""
    short_loops()
    count = len(rows.start) - 1
    squares = zero_like(x, lanes)
    largest = zero_like(x, lanes)
    for row in range(count):
        prefetch(out, row_at(places, lesser(row + _ROWS_AHEAD, count - 1)), lanes)
        potential = load(x, first + row, lanes)
        current = _outflow(rows, ground, scale, x, row, potential, lanes)
        store(out, row_at(places, row), current)
        squares = add_product(current, current, squares)
        largest = peak(potential, largest)
    store(norms, SQUARES, squares)
    store(norms, PEAK, largest)


@kernel
def residual(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    x: Array,
    first: int,
    b: SideRows,
    out: Array,
    places: Array,
    norms: Array,
    lanes: Lanes,
) -> None:
    """out = b − L x, computed in float64."""
    short_loops()
    count = len(rows.start) - 1
    squares = zero(lanes)
    largest = zero(lanes)
    for row in range(count):
        prefetch(out, row_at(places, lesser(row + _ROWS_AHEAD, count - 1)), lanes)
        potential = load(x, first + row, lanes)
        current = _row_of_b(b, row, lanes) - _outflow(rows, ground, scale, x, row, potential, lanes)
        store(out, row_at(places, row), current)
        squares = add_product(current, current, squares)
        largest = peak(potential, largest)
    store(norms, SQUARES, squares)
    store(norms, PEAK, largest)


@kernel
def residual_of_zero(b: SideRows, out: Array, places: Array, norms: Array, lanes: Lanes) -> None:
    """out = b, which is the residual of x = 0."""
    count = len(b.values)
    squares = zero(lanes)
    for row in range(count):
        prefetch(out, row_at(places, lesser(row + _ROWS_AHEAD, count - 1)), lanes)
        current = _row_of_b(b, row, lanes)
        store(out, row_at(places, row), current)
        squares = add_product(current, current, squares)
    store(norms, SQUARES, squares)
    store(norms, PEAK, zero(lanes))


@kernel
def add_squares_of_sides(b: SideRows, sums: Array, lanes: Lanes) -> None:
    """Add the squares of each column of b to its entry of `sums`."""
    squares = load(sums, 0, lanes)
    for row in range(len(b.values)):
        current = _row_of_b(b, row, lanes)
        squares = add_product(current, current, squares)
    store(sums, 0, squares)


def multiply_column(rows: MatrixRows, ground: Array, x: Array, first: int, out: Array) -> float:
    """out = L x for one column, without any scaling. Returns these rows' share of xᵀLx."""
    energy = np.empty((1, 1))
    multiply(rows, ground, 1.0, x.reshape(-1, 1), first, out.reshape(-1, 1), energy, (0,))
    return energy[0, 0]
