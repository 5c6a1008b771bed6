"""Simple operations on the rows of a block of vectors.

An argument with one value for each column is an array of one row. An empty array of indices stands for 0, 1, 2, ...,
and an empty `component` means that every row is in component 0.
"""

import numpy as np

from ..support.arrays import Array
from ..support.jit import kernel
from ..support.machine import lesser
from .lanes import (
    Lanes,
    add_product,
    component_at,
    load,
    magnitude,
    peak,
    prefetch,
    row_at,
    store,
    two_sum,
    where,
    wide,
    zero,
)

# The rows that `add_to_components` keeps for each component: its sum, what rounding took from that, and its 1-norm.
TOTAL, LOST, ONE_NORM = range(3)
# How many rows ahead are fetched.
_AHEAD = 24


@kernel
def move(source: Array, taken: Array, target: Array, placed: Array, count: int, lanes: Lanes) -> None:
    """`target[placed] = source[taken]`, for `count` rows."""
    for row in range(count):
        prefetch(source, row_at(taken, lesser(row + _AHEAD, count - 1)), lanes)
        store(target, row_at(placed, row), load(source, row_at(taken, row), lanes))


@kernel
def scale_rows(factors: Array, source: Array, target: Array, lanes: Lanes) -> None:
    """`target[i] = factors[i] · source[i]`."""
    for row in range(len(source)):
        store(target, row, factors[row] * load(source, row, lanes))


@kernel
def scale_rows_and_square(factors: Array, block: Array, squares: Array, lanes: Lanes) -> None:
    """`block[i] *= factors[i]`. `squares` gets each column's sum of the squares of the result."""
    total = zero(lanes)
    for row in range(len(block)):
        value = factors[row] * load(block, row, lanes)
        store(block, row, value)
        total = add_product(value, value, total)
    store(squares, 0, total)


@kernel
def scale_columns(factors: Array, block: Array, peaks: Array, lanes: Lanes) -> None:
    """Multiply each column by its factor, and raise its entry of `peaks` to its largest magnitude."""
    factor = load(factors, 0, lanes)
    largest = load(peaks, 0, lanes)
    for row in range(len(block)):
        value = factor * load(block, row, lanes)
        store(block, row, value)
        largest = peak(value, largest)
    store(peaks, 0, largest)


@kernel
def add_multiple(start: Array, factors: Array, change: Array, target: Array, lanes: Lanes) -> None:
    """target = start + factors · change, in the precision of `start`. A column whose factor is 0 keeps every bit."""
    factor = load(factors, 0, lanes)
    for row in range(len(change)):
        old = load(start, row, lanes)
        store(target, row, where(factor, add_product(factor, load(change, row, lanes), old), old))


@kernel
def add_taken(columns: Array, source: Array, taken: Array, target: Array, lanes: Lanes) -> None:
    """`target += source[taken]`, in the columns whose entry of the mask `columns` is not 0."""
    mask = load(columns, 0, lanes)
    for row in range(len(target)):
        prefetch(source, row_at(taken, lesser(row + _AHEAD, len(target) - 1)), lanes)
        old = load(target, row, lanes)
        store(target, row, where(mask, load(source, row_at(taken, row), lanes) + old, old))


@kernel
def subtract_means(means: Array, component: Array, block: Array, lanes: Lanes) -> None:
    """`block[i] -= means[component[i]]`."""
    for row in range(len(block)):
        store(block, row, load(block, row, lanes) - load(means, component_at(component, row), lanes))


@kernel
def add_squares(block: Array, sums: Array, lanes: Lanes) -> None:
    """Add the squares of each column to its entry of `sums`, in float64."""
    total = load(sums, 0, lanes)
    for row in range(len(block)):
        value = wide(load(block, row, lanes))
        total = add_product(value, value, total)
    store(sums, 0, total)


@kernel
def raise_peaks(block: Array, peaks: Array, lanes: Lanes) -> None:
    """Raise each column's entry of `peaks` to its largest magnitude."""
    largest = load(peaks, 0, lanes)
    for row in range(len(block)):
        largest = peak(wide(load(block, row, lanes)), largest)
    store(peaks, 0, largest)


@kernel
def add_to_components(block: Array, component: Array, sums: Array, peaks: Array, lanes: Lanes) -> None:
    """Add each row to `sums[component]`, whose shape is (3, width), and raise `peaks` to the largest magnitudes."""
    largest = load(peaks, 0, lanes)
    row = 0
    while row < len(block):
        # A run of rows in one component keeps its sums in registers.
        current = component_at(component, row)
        at = 3 * np.int64(current)
        total = load(sums, at + TOTAL, lanes)
        lost = load(sums, at + LOST, lanes)
        one_norm = load(sums, at + ONE_NORM, lanes)
        while row < len(block) and component_at(component, row) == current:
            value = load(block, row, lanes)
            total, error = two_sum(total, value)
            lost = lost + error
            one_norm = one_norm + magnitude(value)
            largest = peak(value, largest)
            row += 1
        store(sums, at + TOTAL, total)
        store(sums, at + LOST, lost)
        store(sums, at + ONE_NORM, one_norm)
    store(peaks, 0, largest)
