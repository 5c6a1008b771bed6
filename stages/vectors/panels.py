"""Dense products of *panels*, for eigenvectors. A panel is a tall block of vectors, and its width is even.

`mass` has a weight for each row. If it is empty, all those weights are 1.
"""

import numpy as np

from ..support.arrays import Array
from ..support.jit import kernel
from ..support.machine import lesser, short_loops
from .lanes import Lanes, add_product, load, store, zero

Panels = tuple[Array, ...]
# This many rows of all panels fit in the cache together.
_ROWS = 64


@kernel
def inner_products(left: Panels, right: Panels, mass: Array, upper: bool, sums: Array, lanes: Lanes) -> None:
    """Add left[i]ᵀ · mass · right[j] to `sums[j]`, from its row i · width on. If `upper`, only where i ≤ j.

    Two columns of the left panel go together, so that each row of the right one is loaded half as often.
    """
    short_loops()
    count = len(left[0])
    width = len(lanes)
    for begin in range(0, count, _ROWS):
        for j in range(len(right)):
            right_panel = right[j]
            out = sums[j]
            for i in range(j + 1 if upper else len(left)):
                left_panel = left[i]
                for column in range(0, width, 2):
                    even = load(out, i * width + column, lanes)
                    odd = load(out, i * width + column + 1, lanes)
                    for row in range(begin, lesser(begin + _ROWS, count)):
                        value = load(right_panel, row, lanes)
                        weight = mass[np.uint64(row)] if len(mass) else 1.0
                        even = add_product(weight * left_panel[np.uint64(row), np.uint64(column)], value, even)
                        odd = add_product(weight * left_panel[np.uint64(row), np.uint64(column + 1)], value, odd)
                    store(out, i * width + column, even)
                    store(out, i * width + column + 1, odd)


@kernel
def recombine(panels: Panels, coefficients: Array, spare: Array, lanes: Lanes) -> None:
    """Replace each panel j, in place, by the product of all the panels side by side with `coefficients[j]`.

    Panels beyond the last j stay as they are. `spare` is scratch space, with two rows for each j. Two rows of the
    panels go together, so that each row of the coefficients is loaded half as often.
    """
    short_loops()
    count = len(panels[0])
    for row in range(0, count, 2):
        upper_row = np.uint64(row)
        lower_row = np.uint64(lesser(row + 1, count - 1))
        at = 0
        for j in range(len(coefficients)):
            upper = zero(lanes)
            lower = zero(lanes)
            for panel in panels:
                for column in range(len(lanes)):
                    factors = load(coefficients, at, lanes)
                    at += 1
                    upper = add_product(panel[upper_row, np.uint64(column)], factors, upper)
                    lower = add_product(panel[lower_row, np.uint64(column)], factors, lower)
            store(spare, 2 * j, upper)
            store(spare, 2 * j + 1, lower)
        for j in range(len(coefficients)):
            store(panels[j], upper_row, load(spare, 2 * j, lanes))
            store(panels[j], lower_row, load(spare, 2 * j + 1, lanes))


@kernel
def residuals(x: Array, image: Array, values: Array, mass: Array, r: Array, sums: Array, lanes: Lanes) -> None:
    """The residuals of approximate eigenpairs: r = `image` − `mass` · x · `values`, column by column.

    `sums` gets the sum of r² / mass for each column, over the rows that have a mass.
    """
    shift = load(values, 0, lanes)
    squares = zero(lanes)
    for row in range(len(x)):
        weight = mass[row] if len(mass) else 1.0
        found = add_product(-weight, shift * load(x, row, lanes), load(image, row, lanes))
        store(r, row, found)
        squares = add_product((1 / weight if weight else 0.0) * found, found, squares)
    store(sums, 0, squares)


@kernel
def add_entries_times(row: Array, column: Array, value: Array, x: Array, product: Array) -> None:
    """product += B x, for a matrix B that is a list of entries. x may have any width."""
    for entry in range(len(row)):
        for at in range(x.shape[1]):
            product[row[entry], at] += value[entry] * x[column[entry], at]
