"""Finding the graph's connected components, which are numbered in the order of their first vertices.

One sweep of union-find does the least work, and serves for a few workers. Many workers first shrink the graph, as in
Borůvka's algorithm: each vertex joins its earliest neighbour, and each of the resulting trees becomes one vertex. They
repeat that until the sweep is no more than one worker's share. The numbers are the same either way.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.adjacency import Adjacency, contracted, totals_by_label
from ..model.graph import find_components
from ..runtime.slicing import even_runs
from ..stages.graphs import components as kernels
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.pieces import Column, Stacked, save_in_pieces
from ..store.store import Store
from ..store.workspace import Workspace

# The graph of the trees has up to so many times the mean degree of the graph that it came from.
_DENSER = 4


class Components(NamedTuple):
    """Each vertex's component, and how many there are."""

    of_vertex: Stacked
    number: int


class _Hooked(NamedTuple):
    """The `parent` of each of a partition's vertices, and how many of them are the `roots` of trees."""

    parent: ArraySet
    roots: int


def components_of(workspace: Workspace, rows: Adjacency) -> Components:
    """Find the connected components of the graph with these `rows`."""
    runner = workspace.runner
    one_share = rows.entries // runner.workers if runner.has_many_workers else rows.entries
    return _components(workspace, rows, one_share)


def save_floating(workspace: Workspace, rows: Adjacency, components: Components) -> ArraySet:
    """Save the arrays of `Graph.per_vertex`, for a graph that has no ground."""
    vertices = len(components.of_vertex)
    if components.number == 1:
        share = Column.of(np.array([1 / vertices]))
    else:
        sizes = totals_by_label(workspace, rows, components.of_vertex.read, components.number, with_entries=False)
        saved = workspace.runner.call("components", partial(_floating_shares, workspace.store, sizes))
        share = Stacked([saved], "share").as_column()
    columns = {"ground": Column.of(np.zeros(0)), "component": components.of_vertex.as_column(), "share": share}
    return save_in_pieces(workspace, "vertices", columns)


def _floating_shares(store: Store, component_sizes: Callable[[], Array]) -> ArraySet:
    """The task that saves 1/size for each component."""
    sizes = component_sizes()
    return store.save_temporary({"share": np.divide(1, sizes, out=store.arena.allocate(len(sizes), np.float64))})


def _components(workspace: Workspace, rows: Adjacency, one_share: int) -> Components:
    """Shrink the graph to its trees until it has at most `one_share` of entries, and then sweep it."""
    store = workspace.store
    runner = workspace.runner
    if rows.entries <= one_share or len(rows.parts) == 1:
        return runner.call("components", partial(_in_one_sweep, store, rows))
    singly = [rows.only(range(part, part + 1)) for part in range(len(rows.parts))]
    tree, trees = _trees(workspace, singly)
    parts = min(1 + _DENSER * len(singly) * trees // rows.bounds[-1], len(singly))
    bounds = [run.start for run in even_runs(trees, parts)] + [trees]
    between_trees = contracted(workspace, singly, tree, bounds, most_pairs=trees**2)
    assert between_trees is not None
    of_tree, count = _components(workspace, between_trees, one_share)
    found = runner.map("components", [partial(_looked_up, store, of_tree, piece) for piece in tree.sets])
    store.discard([*tree.sets, *between_trees.parts, *of_tree.sets])
    return Components(Stacked(found, "component"), count)


def _in_one_sweep(store: Store, rows: Adjacency) -> Components:
    """The task that runs union-find over all the partitions."""
    component, count = find_components(rows.parts, rows.bounds, store.arena)
    return Components(Stacked([store.save_temporary({"component": component})], "component"), count)


def _trees(workspace: Workspace, partitions: list[Adjacency]) -> tuple[Stacked, int]:
    """Each vertex's tree, and how many there are. They are numbered in the order of their first vertices."""
    store = workspace.store
    hooked = workspace.runner.map("components", [partial(_hook, store, rows) for rows in partitions])
    parent = Stacked([partition.parent for partition in hooked], "parent")
    roots_so_far = list(itertools.accumulate(partition.roots for partition in hooked))
    # In place of a parent, a root has a mark. The marks of a partition's roots, in order, are its last vertices.
    mark_to_tree = np.subtract(parent.bounds[1:], roots_so_far)
    tasks = [partial(_climb, store, parent, mark_to_tree, rows.span) for rows in partitions]
    tree = Stacked(workspace.runner.map("components", tasks), "tree")
    store.discard(parent.sets)
    return tree, roots_so_far[-1]


def _hook(store: Store, partition: Adjacency) -> _Hooked:
    """The task that hangs each vertex of one partition on an earlier vertex of its component, if it sees one."""
    ((start, neighbour, first),) = partition.sweep()
    parent = store.arena.allocate(len(start) - 1, np.uint32)
    earliest = store.arena.allocate(len(parent), np.uint32)
    roots = kernels.hook(start, neighbour, first, earliest, parent)
    return _Hooked(store.save_temporary({"parent": parent}), roots)


def _climb(store: Store, parent: Stacked, mark_to_tree: Array, span: slice) -> ArraySet:
    """The task that follows the parents of the vertices in a `span` to their roots, and saves their trees."""
    tree = store.arena.allocate(span.stop - span.start, np.uint32)
    kernels.climb(parent.whole(), span.start, np.array(parent.bounds), mark_to_tree, tree)
    return store.save_temporary({"tree": tree})


def _looked_up(store: Store, of_tree: Stacked, piece: ArraySet) -> ArraySet:
    """The task that gives each vertex in a `piece` the component of its tree."""
    component = store.arena.allocate(piece.length("tree"), np.uint32)
    of_tree.whole().take(piece.read("tree"), out=component, mode="clip")
    return store.save_temporary({"component": component})
