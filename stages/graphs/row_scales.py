"""Factors for the rows that make a matrix symmetric, by union-find with ratios.

`ratio[v]` is v's factor over that of `parent[v]`. A parent is never larger than its child, and a root has the factor 1.
"""

from ..support.arrays import Array
from ..support.jit import inline, kernel


@inline
def _root(parent: Array, ratio: Array, v: int) -> tuple[int, float]:
    """The root of v's set, and v's factor over the root's. The path to it is halved on the way."""
    product = 1.0
    while parent[v] != v:
        above = parent[v]
        ratio[v] *= ratio[above]
        parent[v] = parent[above]
        product *= ratio[v]
        v = parent[v]
    return v, product


@kernel
def link(row: Array, column: Array, out: Array, back: Array, parent: Array, ratio: Array) -> None:
    """Tie the factors of each `row` and `column`, so that factor[row] · `out` = factor[column] · `back`.

    A pair whose factors are tied already is passed over.
    """
    for i in range(len(row)):
        u, mine = _root(parent, ratio, row[i])
        v, theirs = _root(parent, ratio, column[i])
        if u > v:
            parent[u] = v
            ratio[u] = (theirs / mine) * (back[i] / out[i])
        elif v > u:
            parent[v] = u
            ratio[v] = (mine / theirs) * (out[i] / back[i])


@kernel
def resolve(parent: Array, ratio: Array) -> None:
    """Replace each ratio by the factor itself. Parents come first, so one sweep does it."""
    for v in range(len(parent)):
        ratio[v] *= ratio[parent[v]]
