"""Working through a long array a little at a time."""

from collections.abc import Iterator

# A float64 temporary of this length takes 2 MB, well within a task's allowance.
_STEP = 1 << 18


def slices(length: int, step: int = _STEP) -> Iterator[slice]:
    """Cut `0:length` into slices of `step` items. By default they are so short that NumPy's temporaries stay small."""
    return (slice(begin, min(begin + step, length)) for begin in range(0, length, step))


def row_slices(rows: int, width: int = 1) -> list[slice]:
    """Cut `0:rows` into slices that keep temporaries small, for rows of `width` values each.

    If there are no rows, the result is one empty slice, so that a writer still sees the types of the columns.
    """
    step = max(1, _STEP // max(width, 1))
    return list(slices(rows, step)) or [slice(0, 0)]


def even_runs(length: int, count: int) -> list[range]:
    """Cut `0:length` into `count` runs whose lengths differ by at most one, or into single items if there are fewer."""
    count = min(count, length)
    return [range(length * run // count, length * (run + 1) // count) for run in range(count)]
