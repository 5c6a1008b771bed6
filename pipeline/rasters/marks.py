"""Warning of values, such as 255 or −32768, that usually mark cells without data but are not declared as such."""

from collections.abc import Iterator

import numpy as np

from ..doubts import if_meant, warn
from ..stages.support.arrays import Array
from .layers import Layer

# The ends of the integer types, and rows of nines.
_POSITIVE = {255, 9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1}
_NEGATIVE = {-128, -999, -9999, -32767, -32768, -99999, -(2**31) + 1, -(2**31)}
# The ends of the float types, and the fill values of NetCDF and of climate models.
_HUGE = float(np.finfo(np.float32).max), float(np.finfo(np.float64).max), 9.969209968386869e36, 1e20, 1e30


def doubting_marks(layer: Layer, signed: bool = False, meant: Array | None = None) -> Layer:
    """Wrap `layer` so that its first full reading warns if its largest value looks like an undeclared no-data mark.

    If `signed` is true, the lowest value is checked too. Values that are listed in `meant` get no warning.
    """
    judged = False

    def pieces() -> Iterator[Array]:
        nonlocal judged
        if judged:
            yield from layer.pieces()
            return
        highest = np.empty(0)
        # These are negated, so that both ends are judged alike.
        lowest = np.empty(0)
        for values in layer.pieces():
            highest = _two_largest(highest, values)
            if signed:
                lowest = _two_largest(lowest, -values)
            yield values
        judged = True
        _doubt_extreme(layer.name, 1, highest, meant)
        _doubt_extreme(layer.name, -1, lowest, meant)

    return layer._replace(pieces=pieces)


def _doubt_extreme(name: str, sign: int, extremes: Array, meant: Array | None) -> None:
    """Warn if the outermost value of one `sign` looks like a mark. See `_is_mark` for `extremes`."""
    if not _is_mark(sign, extremes):
        return
    value = sign * extremes[-1]
    if meant is None or value not in meant:
        warn(
            "nodata",
            f"{name} has cells of {value:.9g}, which usually marks no data. It does not "
            "say so, and they count as values. Declare that mark in the file, or for the graph set nodata. "
            f"{if_meant('nodata')}",
        )


def _two_largest(so_far: Array, values: Array) -> Array:
    """The two largest distinct positive numbers in `so_far` and `values`, in rising order. There may be fewer."""
    largest = values.max(initial=0, where=values > 0)
    second = values.max(initial=0, where=values < largest)
    found = np.unique([*so_far, largest, second])
    return found[found > 0][-2:]


def _is_mark(sign: int, extremes: Array) -> bool:
    """Whether the most extreme value of one `sign` looks like a mark for no data.

    `extremes` holds the two largest magnitudes of that sign, in rising order. A usual mark counts only if it stands
    well apart from the other values, so that 255 in an image of many greys does not.
    """
    if not len(extremes):
        return False
    extreme = float(extremes[-1])
    others = extremes[:-1]
    if any(abs(extreme - mark) <= 1e-5 * mark for mark in _HUGE):
        return bool((others < 1e-3 * extreme).all())
    if sign < 0:
        return -extreme in _NEGATIVE and bool((others < extreme / 2).all())
    # If it is the only positive value, the raster is a mask, such as one of 0 and 255.
    return extreme in _POSITIVE and len(others) > 0 and bool(others[0] < extreme / 2)
