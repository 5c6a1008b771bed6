"""Dense products of tall blocks, for eigenvectors. Their width is even. An empty `mass` stands for ones."""

import numpy as np

from ..support.arrays import Array
from ..support.jit import kernel
from ..support.machine import short_loops
from .lanes import Lanes, add_product, load, store, zero

Panels = tuple[Array, ...]
# So many rows of all panels stay in the cache.
_ROWS = 64


@kernel
def inner_products(left: Panels, right: Panels, mass: Array, upper: bool, sums: Array, lanes: Lanes) -> None:
    """Add left[i]ᵀ · mass · right[j] to `sums[j]`, from row i · width on. If `upper`, only where i ≤ j."""
    short_loops()
    count, width = len(left[0]), len(lanes)
    for begin in range(0, count, _ROWS):
        for j in range(len(right)):
            for i in range(j + 1 if upper else len(left)):
                a, b, out = left[i], right[j], sums[j]
                for c in range(0, width, 2):
                    one, two = load(out, i * width + c, lanes), load(out, i * width + c + 1, lanes)
                    for row in range(begin, min(begin + _ROWS, count)):
                        value, weight = load(b, row, lanes), mass[np.uint64(row)] if len(mass) else 1.0
                        one = add_product(weight * a[np.uint64(row), np.uint64(c)], value, one)
                        two = add_product(weight * a[np.uint64(row), np.uint64(c + 1)], value, two)
                    store(out, i * width + c, one)
                    store(out, i * width + c + 1, two)


@kernel
def recombine(panels: Panels, coefficients: Array, spare: Array, lanes: Lanes) -> None:
    """In place, panel j becomes all of them side by side times `coefficients[j]`. `spare` has 2 rows for each j."""
    short_loops()
    for row in range(0, len(panels[0]), 2):
        first, second, at = np.uint64(row), np.uint64(min(row + 1, len(panels[0]) - 1)), 0
        for j in range(len(coefficients)):
            one, two = zero(lanes), zero(lanes)
            for a in panels:
                for c in range(len(lanes)):
                    value, at = load(coefficients, at, lanes), at + 1
                    one, two = (
                        add_product(a[first, np.uint64(c)], value, one),
                        add_product(a[second, np.uint64(c)], value, two),
                    )
            store(spare, 2 * j, one)
            store(spare, 2 * j + 1, two)
        for j in range(len(coefficients)):
            store(panels[j], first, load(spare, 2 * j, lanes))
            store(panels[j], second, load(spare, 2 * j + 1, lanes))


@kernel
def residuals(x: Array, image: Array, values: Array, mass: Array, r: Array, sums: Array, lanes: Lanes) -> None:
    """r = image − mass · x · values. Sums r² / mass."""
    shift, squares = load(values, 0, lanes), zero(lanes)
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
