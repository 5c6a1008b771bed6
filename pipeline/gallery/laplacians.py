"""The families as SciPy matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..keywords import public
from ..options import split_options
from .families import Family


def _laplacian(**keys: Any) -> Any:
    """Check the `keys` of a `Family`, generate its graph, and return the Laplacian as a CSR array."""
    (family,) = split_options(keys, Family)
    n = family.vertices
    u, v, weight = (np.concatenate(column) for column in zip(*family.batches(), strict=True))
    most_entries = n + 2 * len(u)
    index_type = np.int32 if most_entries < 2**31 else np.int64
    upper = scipy.sparse.csr_array((weight, (u.astype(index_type), v.astype(index_type))), shape=(n, n))
    adjacency = upper + upper.T
    return (scipy.sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


@public
def grid(
    shape: Sequence[int],
    weights: str = "uniform",
    *,
    contrast: float | None = None,
    seed: int = 0,
    shuffle: bool = False,
) -> Any:
    """The Laplacian of a grid, in which each vertex is joined to the next one along every axis.

    Parameters
    ----------
    shape : sequence of int
        The number of vertices along each axis. There may be up to 8 axes.
    weights : {"uniform", "random", "checkerboard", "anisotropic"}, default "uniform"
        The weights of the edges:

        - "uniform": all are 1.
        - "random": they are log-uniform around 1.
        - "checkerboard": they are 1 and `contrast` by turns, in 8 cubes a side.
        - "anisotropic": they are `contrast` along the first axis, and 1 along the others.
    contrast : float, optional
        The ratio of the largest weight to the smallest. The default is 1e6 for "random", 1e5 for "checkerboard" and
        1e3 for "anisotropic". It has no effect on "uniform".
    seed : int, default 0
        The seed of the random weights and of the shuffle.
    shuffle : bool, default False
        Whether to number the vertices at random, and not in C order.

    Returns
    -------
    scipy.sparse.csr_array
        The Laplacian, with a row for each vertex.

    Examples
    --------
    >>> from schurwalk import gallery
    >>> gallery.grid((2, 3)).diagonal()
    array([2., 3., 2., 2., 3., 2.])
    >>> gallery.grid((4, 4, 4), "random", contrast=100).shape
    (64, 64)
    """
    return _laplacian(family="grid", shape=shape, weights=weights, contrast=contrast, seed=seed, shuffle=shuffle)


@public
def star(k: int, *, seed: int = 0, shuffle: bool = False) -> Any:
    """The Laplacian of Sachdeva's star: cliques, of which one vertex each is joined to a centre. All weights are 1.

    Parameters
    ----------
    k : int
        The number of vertices in a clique. There are ``k // 2`` cliques.
    seed : int, default 0
        The seed of the shuffle.
    shuffle : bool, default False
        Whether to number the vertices at random. Otherwise the centre is vertex 0, and the cliques follow in turn.

    Returns
    -------
    scipy.sparse.csr_array
        The Laplacian, with ``k // 2 * k + 1`` rows.

    Examples
    --------
    Two cliques of four vertices, and the centre:

    >>> from schurwalk import gallery
    >>> gallery.star(4).shape
    (9, 9)
    """
    return _laplacian(family="star", k=k, seed=seed, shuffle=shuffle)


@public
def power_law(n: int, degree: int = 10, *, seed: int = 0, shuffle: bool = False) -> Any:
    """The Laplacian of a connected graph with the degrees of preferential attachment.

    Each vertex after the first links to ``degree // 2`` earlier ones, and favours the earliest. A link has the weight
    1, and links between the same two vertices add up.

    Parameters
    ----------
    n : int
        The number of vertices.
    degree : int, default 10
        About the mean degree. It must be at least 2.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same graph.
    shuffle : bool, default False
        Whether to number the vertices at random. Otherwise the hubs tend to come first.

    Returns
    -------
    scipy.sparse.csr_array
        The Laplacian, with `n` rows.

    Examples
    --------
    >>> from schurwalk import gallery
    >>> gallery.power_law(100, degree=4).shape
    (100, 100)
    """
    return _laplacian(family="power_law", n=n, degree=degree, seed=seed, shuffle=shuffle)


@public
def nearest_neighbour(n: int, k: int = 8, *, dimensions: int = 3, seed: int = 0) -> Any:
    """The Laplacian of random points in a cube, each joined to its nearest neighbours.

    Two points are joined, with the weight 1, if either is among the other's `k` nearest. The graph need not be
    connected, and the numbers of its vertices have no locality.

    Parameters
    ----------
    n : int
        The number of points.
    k : int, default 8
        The number of neighbours that each point chooses. If there are fewer other points, it chooses them all.
    dimensions : int, default 3
        The number of the cube's dimensions, at most 64.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same graph.

    Returns
    -------
    scipy.sparse.csr_array
        The Laplacian, with `n` rows.

    Examples
    --------
    >>> from schurwalk import gallery
    >>> gallery.nearest_neighbour(50, k=4, dimensions=2).shape
    (50, 50)
    """
    return _laplacian(family="nearest_neighbour", n=n, k=k, dimensions=dimensions, seed=seed)


@public
def chimera(n: int, seed: int = 0, *, shuffle: bool = False) -> Any:
    """The Laplacian of a connected graph that is put together at random.

    Paths, rings, trees, grids and random graphs are joined and multiplied, and the edges may then be reweighted. Each
    seed gives a graph of another structure.

    Parameters
    ----------
    n : int
        The number of vertices.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same graph.
    shuffle : bool, default False
        Whether to number the vertices at random.

    Returns
    -------
    scipy.sparse.csr_array
        The Laplacian, with `n` rows.

    Examples
    --------
    >>> from schurwalk import gallery
    >>> gallery.chimera(200, seed=1).shape
    (200, 200)
    """
    return _laplacian(family="chimera", n=n, seed=seed, shuffle=shuffle)
