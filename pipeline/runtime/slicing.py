"""Working through a long array a little at a time."""

from collections.abc import Iterator

# A float64 temporary of this length takes 2 MB, well within a task's allowance.
_STEP = 1 << 18
# One sweep through so few partitions is over too soon to be worth sharing.
_SWEPT_AS_ONE = 16


def slices(length: int, step: int = _STEP) -> Iterator[slice]:
    """Slices short enough that NumPy's temporaries stay small."""
    return (slice(begin, min(begin + step, length)) for begin in range(0, length, step))


def even_runs(length: int, count: int) -> list[range]:
    """`count` runs whose lengths differ by at most one, or as many as there are items."""
    count = min(count, length)
    return [range(length * run // count, length * (run + 1) // count) for run in range(count)]


def fixed_runs(partitions: int, longest: int) -> list[range]:
    """Runs of a graph's partitions for a sweep whose result depends on them, and so must not depend on the workers.

    Their number is even, so that two workers finish together.
    """
    if partitions <= _SWEPT_AS_ONE:
        return [range(partitions)]
    return even_runs(partitions, 2 * -(-partitions // (2 * longest)))
