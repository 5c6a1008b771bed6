"""Made-up land cover, as a raster of resistances."""

from collections.abc import Sequence

import numpy as np

from ..formats.edges import EdgeSource
from ..options import GraphOptions, split_options
from ..rasters.source import RasterSource
from ..stages.support.arrays import Array
from .families import Family, FamilySource

# Forest, scrub, fields and towns: their resistances, and the quantiles of a random field between them.
_RESISTANCES, _SHARES = np.array([1.0, 10.0, 100.0, 1000.0]), (0.35, 0.55, 0.9)
_LAKES, _PATCH = 0.04, 6


def landscape(shape: Sequence[int], *, seed: int = 0) -> Array:
    """Patches with resistances from 1 to 1000, and lakes of NaN. Give it to `raster`, with weights="resistance".

    >>> np.unique(landscape((60, 80)))
    array([   1.,   10.,  100., 1000.,   nan])
    """
    from scipy.ndimage import gaussian_filter

    (family,) = split_options({"family": "landscape", "shape": shape, "seed": seed}, Family)
    random = np.random.default_rng(family.seed)

    def field(patch: float) -> Array:
        return gaussian_filter(random.standard_normal(family.shape, np.float32), patch) * patch

    cover, water = field(_PATCH) + field(4 * _PATCH) + field(_PATCH / 3) / 2, field(2 * _PATCH)
    resistance = _RESISTANCES[np.searchsorted(np.quantile(cover, _SHARES), cover)]
    return np.where(water > np.quantile(water, 1 - _LAKES), np.nan, resistance)


def generated_source(family: Family, options: GraphOptions) -> EdgeSource:
    if family.family != "landscape":
        return FamilySource(family)
    if "weights" not in options.model_fields_set:
        options = options.model_copy(update={"weights": "resistance"})
    return RasterSource(landscape(family.shape, seed=family.seed), options)
