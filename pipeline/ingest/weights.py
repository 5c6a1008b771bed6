"""The range of a graph's weights."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.slicing import slices
from ..stages.support.arrays import Array


class WeightRange(NamedTuple):
    """`scale` is the power of two that centres the weights around 1."""

    scale: float
    decades: float


def weight_range(lightest: float, heaviest: float, ground: Array) -> WeightRange:
    """From the least weight and the largest weighted degree, which may be infinite and 0."""
    heaviest = max(heaviest, float(ground.max(initial=0)))
    for span in slices(len(ground)):
        lightest = min(lightest, ground[span].min(where=ground[span] > 0, initial=np.inf))
    if heaviest == 0:
        return WeightRange(1.0, 0.0)
    low, high = math.log2(lightest), math.log2(heaviest)
    # Scaling must not round a weight, nor make one overflow.
    exponent = min(-round((low + high) / 2), max(0, 1000 - math.ceil(high)), 1023)
    return WeightRange(2.0**exponent, (high - low) * math.log10(2))
