"""The range of a graph's weights, and the scale that centres them."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.slicing import slices
from ..stages.support.arrays import Array

# The largest power of two in float64, and the one beyond which no weight is scaled up.
_LARGEST_EXPONENT = 1023
_SAFE_EXPONENT = 1000


class WeightRange(NamedTuple):
    """`scale` is the power of two that centres the weights around 1, and `decades` is how many they span."""

    scale: float
    decades: float


def weight_range(lightest: float, heaviest: float, ground: Array) -> WeightRange:
    """The range from the least weight to the largest weighted degree, widened to hold the conductances to `ground`.

    In a graph without edges, `lightest` is infinite and `heaviest` is 0.
    """
    heaviest = max(heaviest, float(ground.max(initial=0)))
    for span in slices(len(ground)):
        lightest = min(lightest, ground[span].min(where=ground[span] > 0, initial=np.inf))
    if heaviest == 0:
        return WeightRange(1.0, 0.0)
    low, high = math.log2(lightest), math.log2(heaviest)
    # A power of two rounds no weight, but it must not make one overflow.
    centring = -round((low + high) / 2)
    headroom = max(0, _SAFE_EXPONENT - math.ceil(high))
    exponent = min(centring, headroom, _LARGEST_EXPONENT)
    return WeightRange(2.0**exponent, (high - low) * math.log10(2))
