"""Factors for the rows that make a matrix symmetric, by union-find with ratios.

`ratio[v]` is v's factor over that of `parent[v]`, which is never larger than v.
"""

from ..support.arrays import Array
from ..support.jit import inline, kernel


@inline
def _root(parent: Array, ratio: Array, v: int) -> tuple[int, float]:
    product = 1.0
    while parent[v] != v:
        ratio[v], parent[v] = ratio[v] * ratio[parent[v]], parent[parent[v]]
        product, v = product * ratio[v], parent[v]
    return v, product


@kernel
def link(row: Array, column: Array, out: Array, back: Array, parent: Array, ratio: Array) -> None:
    """Make the entries `out` and `back` of each pair equal, unless the pair's factors are tied already."""
    for i in range(len(row)):
        u, mine = _root(parent, ratio, row[i])
        v, theirs = _root(parent, ratio, column[i])
        if u > v:
            parent[u], ratio[u] = v, (theirs / mine) * (back[i] / out[i])
        elif v > u:
            parent[v], ratio[v] = u, (mine / theirs) * (out[i] / back[i])


@kernel
def resolve(parent: Array, ratio: Array) -> None:
    """Each ratio becomes the factor itself."""
    for v in range(len(parent)):
        ratio[v] *= ratio[parent[v]]
