"""The pattern of a graph without its weights, and two passes over it that many workers can share.

Both start from a label for each vertex, such as its component or its cell. `contracted` finds which labels touch, and
`totals_by_label` how large each is.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.arena import Arena
from ..runtime.slicing import even_runs, slices
from ..stages.graphs import cells
from ..stages.graphs.shuffle import group_by_row
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, in_turn
from ..store.buckets import Bucket, Buckets, buckets_for, into_buckets, load_buckets
from ..store.pieces import Stacked
from ..store.store import Store
from ..store.workspace import Workspace

# Each task of `totals_by_label` keeps a total for every label, so more tasks would cost more than they save.
_MOST_ADDERS = 8


class Adjacency(NamedTuple):
    """Which vertices of a graph are neighbours."""

    # For each partition, its compressed rows: the arrays `start` and `neighbour`.
    parts: list[ArraySet]
    # Partition p has the vertices `bounds[p]:bounds[p + 1]`.
    bounds: list[int]

    @property
    def entries(self) -> int:
        return sum(part.length("neighbour") for part in self.parts)

    @property
    def span(self) -> slice:
        """The vertices whose rows it has."""
        return slice(self.bounds[0], self.bounds[-1])

    def only(self, run: range) -> "Adjacency":
        """The part of the graph that a `run` of consecutive partitions holds. No vertex is renumbered."""
        return Adjacency(self.parts[run.start : run.stop], self.bounds[run.start : run.stop + 1])

    def sweep(self, backwards: bool = False) -> Iterator[tuple[Array, Array, int]]:
        """Read the partitions one after the other. Yields each one's `start` and `neighbour`, and its first vertex."""
        step = -1 if backwards else 1
        firsts = self.bounds[:-1]
        for part, first in zip(in_turn(self.parts[::step]), firsts[::step], strict=True):
            yield part.read("start"), part.read("neighbour"), first

    def loads(self) -> Array:
        """For each partition, the number of its rows plus that of its entries."""
        return np.diff(self.bounds) + [part.length("neighbour") for part in self.parts]


def contracted(
    workspace: Workspace, runs: list[Adjacency], label: Stacked, bounds: list[int], most_pairs: int
) -> Adjacency | None:
    """Contract a graph: each label becomes a vertex, and two labels are neighbours if an edge joins their vertices.

    `runs` are the parts of the old graph, each of which one task reads. The new graph is cut into partitions at
    `bounds`. Returns None if any task finds `most_pairs` distinct edges or more.
    """
    store = workspace.store
    tasks = [partial(_touching_labels, store, run, label, bounds, most_pairs) for run in runs]
    sent = [buckets for buckets in workspace.runner.map("contract", tasks) if buckets]
    parts = None
    if len(sent) == len(runs):
        receivers = [
            partial(_distinct_rows, store, buckets_for(sent, part), first, last)
            for part, (first, last) in enumerate(itertools.pairwise(bounds))
        ]
        parts = workspace.runner.map("contract", receivers)
    store.discard(buckets.arrays for buckets in sent if buckets.arrays)
    return Adjacency(parts, bounds) if parts else None


def _touching_labels(
    store: Store, rows: Adjacency, label: Stacked, bounds: list[int], most_pairs: int
) -> Buckets | None:
    """Find the pairs of labels that some `rows` join, and send each pair to the partitions of both its labels.

    Returns None as soon as it has found `most_pairs` distinct pairs.
    """
    room = min(most_pairs, rows.entries + 1)
    # A hash set that stays at most four fifths full. An empty slot is 0.
    slots = 1 << (5 * room // 4).bit_length()
    pairs = store.arena.zeros(slots, np.uint64)
    room_left = room
    for start, neighbour, first in rows.sweep():
        room_left = cells.contract(start, neighbour, first, label.around(rows.span, neighbour), pairs, room_left)
        if not room_left:
            return None
    records = _as_records(store.arena, pairs, count=room - room_left)
    return into_buckets(store, records, bounds, both_ends=True)


def _as_records(arena: Arena, pairs: Array, count: int) -> Array:
    """A record for each of the `count` filled slots of the hash set `pairs`, with the pair as its first word."""
    records = arena.zeros((count, 2), np.uint64)
    found = 0
    for span in slices(len(pairs)):
        filled = pairs[span][pairs[span] > 0]
        records[found : found + len(filled), 0] = filled
        found += len(filled)
    return records


def _distinct_rows(store: Store, received: list[Bucket], first: int, last: int) -> ArraySet:
    """Save the rows `first:last` of the contracted graph, from the pairs of labels that were sent to them.

    Several tasks may have found the same edge, so repeats are dropped. Sorting also makes the rows independent of how
    the work was divided among the tasks.
    """
    arena = store.arena
    pairs = _received_pairs(arena, received)
    pairs.sort()
    distinct = cells.keep_distinct(pairs)
    records = arena.zeros((distinct, 2), np.uint64)
    records[:, 0] = pairs[: len(records)]
    start, entries = group_by_row([records], first, last - first, arena.allocate)
    rows = arena.adopt({"start": start, "neighbour": entries[:, 0]}, dtypes={"neighbour": np.uint32})
    return store.save_temporary(rows)


def _received_pairs(arena: Arena, received: list[Bucket]) -> Array:
    """The pairs of labels in some buckets, end to end."""
    pairs = arena.allocate(sum(bucket.end - bucket.begin for bucket in received), np.uint64)
    pieces = [records[:, 0] for records in load_buckets(received)]
    # NumPy refuses an empty list, hence the empty first piece.
    np.concatenate([pairs[:0], *pieces], out=pairs)
    return pairs


def totals_by_label(
    workspace: Workspace, rows: Adjacency, label: Callable[[slice], Array], count: int, with_entries: bool
) -> Callable[[], Array]:
    """For each of `count` labels, count the vertices that have it. `with_entries` adds the entries of their rows.

    `label` gives the labels of a range of vertices. The result is a function, which adds up the tasks' totals in the
    process that calls it.
    """
    adders = min(workspace.runner.workers, _MOST_ADDERS)
    runs = [rows.only(run) for run in even_runs(len(rows.parts), adders)]
    tasks = [partial(_totals, workspace.store, run, label, count, with_entries) for run in runs]
    return partial(_sum_of, workspace.runner.map("count", tasks))


def _totals(store: Store, rows: Adjacency, label: Callable[[slice], Array], count: int, with_entries: bool) -> ArraySet:
    """One task of `totals_by_label`: save the totals of some `rows` as the array `total`."""
    totals = store.arena.zeros(count, np.int64)
    for part, (first, last) in zip(rows.parts, itertools.pairwise(rows.bounds), strict=True):
        labels = label(slice(first, last))
        start = part.read("start") if with_entries else None
        for span in slices(len(labels)):
            entries = 0 if start is None else np.diff(start[span.start : span.stop + 1]).astype(np.int64)
            np.add.at(totals, labels[span], entries + 1)
    return store.save_temporary({"total": totals})


def _sum_of(sets: list[ArraySet]) -> Array:
    """The sum of the arrays that `_totals` saved."""
    totals = sets[0].arena.zeros(sets[0].length("total"), np.int64)
    for arrays in sets:
        totals += arrays.read("total")
    return totals
