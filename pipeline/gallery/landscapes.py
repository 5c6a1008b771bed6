"""Made-up land cover, as a raster of resistances."""

from collections.abc import Sequence

import numpy as np

from ..formats.edges import EdgeSource
from ..keywords import public
from ..options import GraphOptions, split_options
from ..rasters.source import RasterSource
from ..stages.support.arrays import Array
from .families import Family, FamilySource

# Forest, scrub, fields and towns: their resistances, and the quantiles of a random field between them.
_RESISTANCES = np.array([1.0, 10.0, 100.0, 1000.0])
_QUANTILES = 0.35, 0.55, 0.9
# The fraction of the cells that are water.
_LAKES = 0.04
# The size of a patch, as the standard deviation in cells of the filter that smooths the noise.
_PATCH = 6


@public
def landscape(shape: Sequence[int], *, seed: int = 0) -> Array:
    """Made-up land cover: patches of four resistances, and lakes.

    This is a raster, not a Laplacian. To make a graph of it, give it to `schurwalk.raster` with
    ``weights="resistance"``.

    Parameters
    ----------
    shape : sequence of int
        The numbers of rows and of columns.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same landscape.

    Returns
    -------
    numpy.ndarray
        An array of that shape, in float64. A cell has a resistance of 1, 10, 100 or 1000, or is NaN in a lake.

    Examples
    --------
    >>> import numpy as np
    >>> from schurwalk import gallery
    >>> resistance = gallery.landscape((60, 80))
    >>> resistance.shape
    (60, 80)
    >>> np.unique(resistance)
    array([   1.,   10.,  100., 1000.,   nan])
    """
    from scipy.ndimage import gaussian_filter

    (family,) = split_options({"family": "landscape", "shape": shape, "seed": seed}, Family)
    random = np.random.default_rng(family.seed)

    def field(patch: float) -> Array:
        """Smooth noise. Smoothing shrinks it by about the size of a `patch`, which the factor makes up for."""
        return gaussian_filter(random.standard_normal(family.shape, np.float32), patch) * patch

    cover = field(_PATCH) + field(4 * _PATCH) + field(_PATCH / 3) / 2
    water = field(2 * _PATCH)
    resistance = _RESISTANCES[np.searchsorted(np.quantile(cover, _QUANTILES), cover)]
    return np.where(water > np.quantile(water, 1 - _LAKES), np.nan, resistance)


def generated_source(family: Family, options: GraphOptions) -> EdgeSource:
    """A family as a source of edges. A landscape's values are resistances, unless the `options` say otherwise."""
    if family.family != "landscape":
        return FamilySource(family)
    if "weights" not in options.model_fields_set:
        options = options.model_copy(update={"weights": "resistance"})
    return RasterSource(landscape(family.shape, seed=family.seed), options)
