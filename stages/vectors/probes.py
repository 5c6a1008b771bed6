"""Random probes, and the sums that turn them into a log-determinant or into variances."""

import numpy as np

from ..support.arrays import Array, MatrixRows
from ..support.bits import mix, pack
from ..support.jit import kernel
from ..support.machine import short_loops
from .lanes import Lanes, add_product, component_at, load, store, zero

# The rows that `lanczos_products` leaves.
WITH_CURRENT, WITH_PREVIOUS = range(2)


@kernel
def draw_signs(seed: np.uint64, segment: int, first_column: int, block: Array) -> None:
    """Fill a block with ±1. Each entry depends only on the seed, its segment, its row and its column."""
    for row in range(len(block)):
        of_row = mix(seed, pack(row, segment))
        bits = mix(of_row, first_column // 64) >> np.uint64(first_column % 64)
        for column in range(block.shape[1]):
            if (first_column + column) % 64 == 0:
                bits = mix(of_row, (first_column + column) // 64)
            block[row, column] = 1 - 2 * np.int64(bits & np.uint64(1))
            bits >>= np.uint64(1)


@kernel
def lanczos_products(image: Array, current: Array, previous: Array, sums: Array, lanes: Lanes) -> None:
    """For each column, the inner products of `image` with the `current` Lanczos vector and with the `previous` one."""
    with_current = zero(lanes)
    with_previous = zero(lanes)
    for row in range(len(image)):
        value = load(image, row, lanes)
        with_current = add_product(value, load(current, row, lanes), with_current)
        with_previous = add_product(value, load(previous, row, lanes), with_previous)
    store(sums, WITH_CURRENT, with_current)
    store(sums, WITH_PREVIOUS, with_previous)


@kernel
def lanczos_step(factors: Array, image: Array, current: Array, previous: Array, squares: Array, lanes: Lanes) -> None:
    """Form the next Lanczos vector: the sum of `image`, `current` and `previous`, each times its row of `factors`.

    The result replaces both `image` and `previous`. `squares` gets each column's sum of its squares.
    """
    of_image = load(factors, 0, lanes)
    of_current = load(factors, 1, lanes)
    of_previous = load(factors, 2, lanes)
    total = zero(lanes)
    for row in range(len(image)):
        value = of_image * load(image, row, lanes)
        value = add_product(of_current, load(current, row, lanes), value)
        value = add_product(of_previous, load(previous, row, lanes), value)
        store(image, row, value)
        store(previous, row, value)
        total = add_product(value, value, total)
    store(squares, 0, total)


@kernel
def neighbour_means(
    rows: MatrixRows, ground: Array, x: Array, first: int, means: Array, component: Array, out: Array, lanes: Lanes
) -> None:
    """Each row's weighted mean of its neighbours' potentials, less its component's entry of `means`.

    The ground counts as a neighbour with the potential 0. Row i has the potential `x[first + i]`.
    """
    short_loops()
    for row in range(len(rows.start) - 1):
        degree = ground[row] if len(ground) else 0.0
        for entry in range(rows.start[row], rows.start[row + 1]):
            degree += rows.weight[entry]
        # A vertex without an edge or a ground keeps its own potential.
        mean = zero(lanes) if degree > 0 else load(x, first + row, lanes)
        inverse = 1 / degree
        for entry in range(rows.start[row], rows.start[row + 1]):
            mean = add_product(rows.weight[entry] * inverse, load(x, rows.neighbour[entry], lanes), mean)
        store(out, row, mean - load(means, component_at(component, row), lanes))


@kernel
def add_moments(left: Array, right: Array, columns: int, moments: Array) -> None:
    """Add left · right, and its square, to each row's two `moments`.

    The first `columns` are added one after the other, so the sums do not depend on how they were cut into blocks.
    """
    for row in range(len(left)):
        total = moments[row, 0]
        squares = moments[row, 1]
        for column in range(columns):
            product = left[row, column] * right[row, column]
            total += product
            squares += product * product
        moments[row, 0] = total
        moments[row, 1] = squares
