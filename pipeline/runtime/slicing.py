"""Working through a long array a little at a time."""

from collections.abc import Iterator

# A float64 temporary of this length takes 2 MB, well within a task's allowance.
_STEP = 1 << 18


def slices(length: int, step: int = _STEP) -> Iterator[slice]:
    """Slices short enough that NumPy's temporaries stay small."""
    return (slice(begin, min(begin + step, length)) for begin in range(0, length, step))
