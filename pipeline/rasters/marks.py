"""Values that usually mark cells without data, in a raster that does not say so."""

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
    """The same raster. Once it has been read through, it warns if its largest value looks like such a mark.

    It does the same for the least value if that matters, as the raster is `signed`. Values that are `meant` pass.
    """
    judged = False

    def pieces() -> Iterator[Array]:
        nonlocal judged
        if judged:
            yield from layer.pieces()
            return
        highest = lowest = np.empty(0)
        for values in layer.pieces():
            highest = _two_largest(highest, values)
            if signed:
                lowest = _two_largest(lowest, -values)
            yield values
        judged = True
        for sign, extremes in ((1, highest), (-1, lowest)):
            if _is_mark(sign, extremes) and (meant is None or sign * extremes[-1] not in meant):
                warn(
                    "nodata",
                    f"{layer.name} has cells of {sign * extremes[-1]:.9g}, which usually marks no data. It does not "
                    "say so, and they count as values. Declare that mark in the file, or for the graph set nodata. "
                    f"{if_meant('nodata')}",
                )

    return layer._replace(pieces=pieces)


def _two_largest(so_far: Array, values: Array) -> Array:
    """The two largest distinct numbers above 0, rising, or as many as there are."""
    largest = values.max(initial=0, where=values > 0)
    second = values.max(initial=0, where=values < largest)
    found = np.unique([*so_far, largest, second])
    return found[found > 0][-2:]


def _is_mark(sign: int, extremes: Array) -> bool:
    """A usual mark counts only if it stands well apart from the other values, which a brightest grey does not."""
    if not len(extremes):
        return False
    extreme = float(extremes[-1])
    others = extremes[:-1]
    if any(abs(extreme - mark) <= 1e-5 * mark for mark in _HUGE):
        return bool((others < 1e-3 * extreme).all())
    if sign < 0:
        return -extreme in _NEGATIVE and bool((others < extreme / 2).all())
    # Alone above 0, it is the pores of a mask.
    return extreme in _POSITIVE and len(others) > 0 and bool(others[0] < extreme / 2)
