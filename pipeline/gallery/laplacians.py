"""The families as SciPy matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..options import split_options
from .families import Family


def _laplacian(**keys: Any) -> Any:
    (family,) = split_options(keys, Family)
    u, v, weight = (np.concatenate(column) for column in zip(*family.batches(), strict=True))
    index = np.int32 if family.vertices + 2 * len(u) < 2**31 else np.int64
    upper = scipy.sparse.csr_array((weight, (u.astype(index), v.astype(index))), (family.vertices,) * 2)
    adjacency = upper + upper.T
    return (scipy.sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


def grid(
    shape: Sequence[int],
    weights: str = "uniform",
    *,
    contrast: float | None = None,
    seed: int = 0,
    shuffle: bool = False,
) -> Any:
    """A grid of any dimension. `contrast` is the ratio of the largest weight to the smallest.

    `weights` is "uniform", "random" (log-uniform, contrast 1e6), "checkerboard" (8 cubes a side, contrast 1e5) or
    "anisotropic" (the first axis 1e3 times the others).

    >>> grid((2, 3)).diagonal()
    array([2., 3., 2., 2., 3., 2.])
    """
    return _laplacian(family="grid", shape=shape, weights=weights, contrast=contrast, seed=seed, shuffle=shuffle)


def star(k: int, *, seed: int = 0, shuffle: bool = False) -> Any:
    """Sachdeva's star: k/2 cliques of k vertices, with one vertex of each joined to a centre."""
    return _laplacian(family="star", k=k, seed=seed, shuffle=shuffle)


def power_law(n: int, degree: int = 10, *, seed: int = 0, shuffle: bool = False) -> Any:
    """A connected graph with the degrees of preferential attachment, and about that mean degree."""
    return _laplacian(family="power_law", n=n, degree=degree, seed=seed, shuffle=shuffle)


def nearest_neighbour(n: int, k: int = 8, *, dimensions: int = 3, seed: int = 0) -> Any:
    """Random points in a cube, each joined to its k nearest. Their numbers have no locality."""
    return _laplacian(family="nearest_neighbour", n=n, k=k, dimensions=dimensions, seed=seed)


def chimera(n: int, seed: int = 0, *, shuffle: bool = False) -> Any:
    """Paths, rings, trees, grids and random graphs, joined, multiplied and reweighted at random. Connected."""
    return _laplacian(family="chimera", n=n, seed=seed, shuffle=shuffle)
