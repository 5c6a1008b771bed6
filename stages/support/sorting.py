"""Sorting and searching the many short rows of a sparse graph.

On a row of a few entries, the usual methods lose their time on mispredicted branches. These functions count
with vector comparisons instead, and so their arrays need WINDOW spare items at the end.
"""

import numpy as np

from .arrays import Allocate, Array
from .jit import inline, kernel
from .machine import WINDOW, count_above, greater, lesser, short_loops

# Runs of this many keys are sorted by counting, and then merged. A 64-bit word marks the filled places of a run.
_RUN = 64


def sort_space(start: Array, allocate: Allocate) -> tuple[Array, Array]:
    """The `key` and `order` arrays with which `sort_row` can sort any of these rows."""
    longest = int(np.diff(start).max(initial=0))
    return allocate(longest + WINDOW, np.uint64), allocate(2 * longest, np.uint32)


@inline
def sort_row(key: Array, count: int, order: Array) -> None:
    """Set `order[:count]` to the indices that sort `key[:count]`, stably. `order` needs 2 · `count` items.

    Each key finds its place by counting the keys that are larger.
    """
    short_loops()
    for begin in range(0, count, _RUN):
        end = lesser(begin + _RUN, count)
        filled = 0
        for index in range(end - 1, begin - 1, -1):
            own_key = key[np.uint64(index)]
            larger = count_above(key, begin, end - begin, own_key)
            for window in range(begin + WINDOW, end, WINDOW):
                larger += count_above(key, window, end - window, own_key)
            # An equal key from later in the row has taken this place.
            while (filled >> larger) & 1:
                larger += 1
            filled |= 1 << larger
            order[np.uint64(end - 1 - larger)] = index
    if count > _RUN:
        _merge_runs(key, count, order)


@kernel
def _merge_runs(key: Array, count: int, order: Array) -> None:
    """Merge the sorted runs in `order` from the bottom up. Its second half serves as scratch space."""
    source = 0
    target = count
    width = _RUN
    while width < count:
        for begin in range(0, count, 2 * width):
            middle = lesser(begin + width, count)
            end = lesser(begin + 2 * width, count)
            left = begin
            right = middle
            for place in range(begin, end):
                from_left = order[source + lesser(left, middle - 1)]
                from_right = order[source + lesser(right, end - 1)]
                # Which side comes next is unpredictable, so this is written without a branch.
                take_left = (right == end) | ((left < middle) & (key[from_left] <= key[from_right]))
                order[target + place] = from_left if take_left else from_right
                left += take_left
                right += not take_left
        source, target = target, source
        width *= 2
    if source:
        for place in range(count):
            order[place] = order[source + place]


@inline
def pick(tail: Array, begin: int, end: int, threshold: float) -> np.uint64:
    """The last entry from `begin` to `end` whose `tail` exceeds the threshold, or else the first.

    `tail[i]` is the weight of a row from entry i on. So a threshold that is uniform between 0 and `tail[begin]` chooses
    one of those entries by weight.
    """
    short_loops()
    at = np.int64(begin)
    count = np.int64(end) - at
    while count > WINDOW:
        half = count >> 1
        # A bisection without a branch.
        at += half * (tail[np.uint64(at + half)] > threshold)
        count -= half
    return np.uint64(at + greater(count_above(tail, at, count, threshold) - 1, 0))
