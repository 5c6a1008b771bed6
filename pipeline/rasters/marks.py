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
    """The same raster. When it has first been read through, it warns if its largest value looks like such a mark.

    If the raster is `signed`, values below 0 matter too, and the least one is judged as well. There is no warning of a
    value that is among those `meant`.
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
    """The two largest distinct numbers above 0, rising, or as many as there are."""
    largest = values.max(initial=0, where=values > 0)
    second = values.max(initial=0, where=values < largest)
    found = np.unique([*so_far, largest, second])
    return found[found > 0][-2:]


def _is_mark(sign: int, extremes: Array) -> bool:
    """Whether the last of `extremes`, the two largest magnitudes among the values of one `sign`, looks like a mark.

    A usual mark counts only if it stands well apart from the other values, which a brightest grey does not.
    """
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
