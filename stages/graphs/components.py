"""Connected components by union-find, streamed over partitions with one word of state per vertex.

`separate`, `join` and `number` are the plain algorithm. `hook` and `climb` are a round of Borůvka's, which many
workers can share: see `ingest/components.py`.
"""

import numpy as np

from ..support.arrays import Array
from ..support.jit import inline, kernel
from ..support.machine import fetch, greater, lesser

# How many entries ahead parents are fetched.
_AHEAD = 48


@kernel
def separate(parent: Array) -> None:
    """Make each vertex a set of its own."""
    for v in range(len(parent)):
        parent[v] = v


@inline
def _root(parent: Array, v: int) -> int:
    """The vertex that stands for v's set. The path to it is halved on the way."""
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v


@kernel
def join(start: Array, neighbour: Array, first: int, parent: Array) -> None:
    """Join the ends of a partition's edges. A parent is never larger than its child."""
    for row in range(len(start) - 1):
        mine = _root(parent, parent[first + row])
        for i in range(start[row], start[row + 1]):
            fetch(parent, neighbour[np.uint64(lesser(i + _AHEAD, len(neighbour) - 1))])
            if neighbour[i] < first + row:
                theirs = _root(parent, neighbour[i])
                parent[greater(mine, theirs)] = lesser(mine, theirs)
                mine = lesser(mine, theirs)


@kernel
def hook(start: Array, neighbour: Array, first: int, earliest: Array, parent: Array) -> int:
    """Give each vertex of a partition an earlier vertex of its component as its `parent`. Returns the number of roots.

    Each set of vertices that is connected inside the partition becomes a tree under its first vertex. The parent of
    that vertex is the set's earliest neighbour in an earlier partition. If there is none, the vertex is a root.
    `earliest` is scratch space.

    In place of a parent, a root gets a *mark*, which is never less than its own number. If there are k roots, their
    marks are the numbers of the partition's last k vertices, in order.
    """
    count = len(parent)
    for row in range(count):
        parent[row] = row
        earliest[row] = first + row
        mine = row
        for i in range(start[row], start[row + 1]):
            if neighbour[i] < first:
                earliest[mine] = lesser(earliest[mine], neighbour[i])
            elif neighbour[i] < first + row:
                theirs = _root(parent, neighbour[i] - first)
                parent[greater(mine, theirs)] = lesser(mine, theirs)
                earliest[lesser(mine, theirs)] = lesser(earliest[mine], earliest[theirs])
                mine = lesser(mine, theirs)
    # So far, parents count from the partition's first vertex.
    roots = 0
    for row in range(count - 1, -1, -1):
        if parent[row] != row:
            parent[row] += first
        elif earliest[row] < first:
            parent[row] = earliest[row]
        else:
            roots += 1
            parent[row] = first + count - roots
    return roots


@kernel
def climb(parent: Array, first: int, bounds: Array, mark_to_tree: Array, tree: Array) -> None:
    """Follow the parents that `hook` gave, to find the number of the `tree` of each vertex from `first` on.

    That number is the mark of the tree's root, minus the item of `mark_to_tree` for the root's partition.
    """
    for row in range(len(tree)):
        fetch(parent, parent[first + lesser(row + _AHEAD, len(tree) - 1)])
        vertex = np.int64(first + row)
        if first <= parent[vertex] < vertex:
            tree[row] = tree[parent[vertex] - first]
            continue
        while parent[vertex] < vertex:
            vertex = np.int64(parent[vertex])
        part = np.searchsorted(bounds, vertex, "right") - 1
        tree[row] = parent[vertex] - mark_to_tree[part]


@kernel
def flatten(parent: Array) -> None:
    """Replace parents by each component's first vertex."""
    for v in range(len(parent)):
        parent[v] = parent[parent[v]]


@kernel
def number(parent: Array) -> int:
    """Replace parents by component numbers, in order of first vertex; return how many there are."""
    count = 0
    for v in range(len(parent)):
        if parent[v] == v:
            parent[v] = count
            count += 1
        else:
            parent[v] = parent[parent[v]]
    return count


@kernel
def floating_shares(component: Array, grounded: Array, share: Array) -> None:
    """Set `share`, which starts at zero, to 1/size for each component that is not `grounded`."""
    for v in range(len(component)):
        share[component[v]] += 1
    for c in range(len(share)):
        share[c] = 0.0 if grounded[c] else 1 / share[c]


@kernel
def list_present(component: Array, slots: Array, present: Array, place: Array) -> int:
    """List the components of some rows in `present`, give each row its `place` in that list, and return its length.

    `slots` has a zero for each component of the graph, and has that again afterwards.
    """
    count = 0
    for row in range(len(component)):
        mine = component[row]
        if slots[mine] == 0:
            present[count] = mine
            count += 1
            slots[mine] = count
        place[row] = slots[mine] - 1
    for listed in range(count):
        slots[present[listed]] = 0
    return count


@kernel
def cluster(source: Array, target: Array, most: int, above: Array) -> tuple[int, int]:
    """Join the clusters at the ends of each edge, unless the result would have more than `most` vertices.

    Only edges with source < target < `len(above)` count. `above` has each vertex's parent, or for a root minus the size
    of its cluster. Returns how many edges closed a cycle within a cluster, and how many were refused.
    """
    closed = 0
    refused = 0
    for i in range(len(source)):
        fetch(above, source[lesser(i + _AHEAD, len(source) - 1)])
        fetch(above, target[lesser(i + _AHEAD, len(source) - 1)])
        u, v = np.int64(source[i]), np.int64(target[i])
        if u < v < len(above):
            while above[u] >= 0:
                u = above[u]
            while above[v] >= 0:
                v = above[v]
            # The larger cluster keeps its root.
            if above[u] > above[v]:
                u, v = v, u
            if u == v:
                closed += 1
            elif -(above[u] + above[v]) > most:
                refused += 1
            else:
                above[u] += above[v]
                above[v] = u
    return closed, refused
