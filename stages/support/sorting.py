"""A stable sort for the many short rows of a sparse graph."""

import numpy as np

from .arrays import Allocate, Array
from .jit import inline, kernel

_RUN = 48


def sort_space(start: Array, allocate: Allocate) -> tuple[Array, Array]:
    """The `key` and `order` arrays with which `sort_row` can sort any of these rows."""
    longest = int(np.diff(start).max(initial=0))
    return allocate(longest, np.uint64), allocate(2 * longest, np.uint32)


@inline
def sort_row(key: Array, count: int, order: Array) -> None:
    """Set `order[:count]` to the indices that sort `key[:count]`; `order` needs twice that room."""
    # Counting smaller keys has no branch to mispredict, which beats insertion on short runs.
    for begin in range(0, count, _RUN):
        end = min(begin + _RUN, count)
        ranks = 0
        for i in range(begin, end):
            rank = 0
            mine = key[np.uint64(i)]
            for j in range(begin, end):
                rank += key[np.uint64(j)] < mine
            while (ranks >> rank) & 1:
                rank += 1
            ranks |= 1 << rank
            order[np.uint64(begin + rank)] = i
    if count > _RUN:
        _merge_runs(key, count, order)


@kernel
def _merge_runs(key: Array, count: int, order: Array) -> None:
    source, target, width = 0, count, _RUN
    while width < count:
        for begin in range(0, count, 2 * width):
            middle, end = min(begin + width, count), min(begin + 2 * width, count)
            left, right = begin, middle
            for i in range(begin, end):
                a, b = order[source + min(left, middle - 1)], order[source + min(right, end - 1)]
                take_left = (right == end) | ((left < middle) & (key[a] <= key[b]))
                order[target + i] = a if take_left else b
                left += take_left
                right += not take_left
        source, target, width = target, source, 2 * width
    if source:
        for i in range(count):
            order[i] = order[source + i]
