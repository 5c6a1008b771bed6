"""Moving rows to the partitions of a new order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.adjacency import Adjacency
from ...runtime.slicing import slices
from ...stages.graphs.cells import move_rows, rank_in_groups
from ...stages.support.arrays import Array, MatrixRows
from ...store.arrays import ArraySet
from ...store.pieces import Stacked
from ...store.store import Store
from ...store.workspace import Workspace
from .cells import Cells
from .joined_rows import Arrays, joined_rows
from .patches import Patches

# Beside these and `start`, a partition's arrays have an item for each row, or none at all.
_PER_ENTRY = "neighbour", "weight"


class Ranking(NamedTuple):
    """The `bounds` of the new partitions, and each vertex's `partition` and new number. See `Patches` for `rim`."""

    bounds: list[int]
    partition: Stacked
    rank: Stacked
    rim: float


class _Sent(NamedTuple):
    """Rows by new number. Partition p receives those from `offset[p]` to `offset[p + 1]`, and so for `entry`."""

    arrays: ArraySet
    offset: Array
    entry: Array


def ranked(workspace: Workspace, cells: Cells, patches: Patches) -> Ranking:
    """Vertices keep their order inside a partition."""
    store = workspace.store
    partition_of = Stacked([patches.of_cell], "partition")
    tasks = [partial(_partitions, store, partition_of, patches.number, piece) for piece in cells.of_vertex.sets]
    return _ranking(workspace, workspace.runner.map("order", tasks), patches.rim)


def ranked_again(workspace: Workspace, order: ArraySet, spans: list[slice], count: int, rim: float) -> Ranking:
    """The ranking of an earlier chain, whose `order` has each vertex's partition, of so many. A task takes a span."""
    tasks = [partial(_known_partitions, workspace.store, order, count, span) for span in spans]
    return _ranking(workspace, workspace.runner.map("order", tasks), rim)


def _ranking(workspace: Workspace, counted: list[tuple[ArraySet, Array]], rim: float) -> Ranking:
    """From pieces with each vertex's partition, and how many vertices each partition gets from each piece."""
    pieces, counts = zip(*counted, strict=True)
    bounds = np.append(0, np.cumsum(np.sum(counts, axis=0)))
    cursors = bounds[:-1] + np.cumsum(counts, axis=0) - counts
    tasks = [partial(_ranks, workspace.store, *own) for own in zip(pieces, cursors, strict=True)]
    ranks = workspace.runner.map("order", tasks)
    return Ranking(bounds.tolist(), Stacked(list(pieces), "partition"), Stacked(ranks, "rank"), rim)


def _known_partitions(store: Store, order: ArraySet, count: int, span: slice) -> tuple[ArraySet, Array]:
    piece = store.arena.adopt({"partition": order.read("partition", span.start, span.stop)}, {"partition": np.uint32})
    return store.save_temporary(piece), np.bincount(piece["partition"], minlength=count)


def _partitions(store: Store, of_cell: Stacked, count: int, cells: ArraySet) -> tuple[ArraySet, Array]:
    """The partition of each vertex in a piece of the cells, and how many vertices each partition gets from it."""
    cell = cells.read("cell")
    partition = store.arena.allocate(len(cell), np.uint32)
    sizes = np.zeros(count, np.int64)
    for span in slices(len(cell)):
        partition[span] = of_cell.whole()[cell[span]]
        sizes += np.bincount(partition[span], minlength=count)
    return store.save_temporary({"partition": partition}), sizes


def _ranks(store: Store, partitions: ArraySet, cursor: Array) -> ArraySet:
    rank = store.arena.allocate(partitions.length("partition"), np.uint32)
    rank_in_groups(partitions.read("partition"), cursor.copy(), rank)
    return store.save_temporary({"rank": rank})


def shuffle_rows(
    workspace: Workspace,
    load: Callable[[int], Arrays],
    rows: Adjacency,
    ranking: Ranking,
) -> list[ArraySet]:
    """Senders take several partitions each, so that what a receiver reads from one is not small."""
    store, count = workspace.store, len(rows.parts)
    room = workspace.arena.limit // (12 * workspace.budget.workers) // max(part.bytes for part in rows.parts)
    groups = slices(count, max(1, min(room, count // 32)))
    tasks = [partial(_send, store, load, rows.bounds, range(span.start, span.stop), ranking) for span in groups]
    sent = workspace.runner.map("order", tasks)
    receivers = []
    for part in range(len(ranking.bounds) - 1):
        mine = [_Sent(s.arrays, s.offset[part : part + 2], s.entry[part : part + 2]) for s in sent]
        receivers.append(partial(_receive, store, part, [s for s in mine if s.offset[0] < s.offset[1]]))
    return workspace.runner.map("order", receivers)


def _send(store: Store, load: Callable[[int], Arrays], bounds: list[int], parts: range, ranking: Ranking) -> _Sent:
    arena = store.arena
    arrays = joined_rows([load(part) for part in parts], arena)
    own = slice(bounds[parts.start], bounds[parts.stop])
    rank = ranking.rank.around(own, arrays["neighbour"])
    mine = rank[own]
    # Sorting numbers is several times as fast as sorting their indices.
    order = np.sort(mine.astype(np.uint64) << np.uint64(32) | np.arange(len(mine), dtype=np.uint64)).astype(np.uint32)
    old = MatrixRows(*map(arrays.pop, MatrixRows._fields))
    rows = MatrixRows(*(arena.allocate(len(array), array.dtype) for array in old))
    move_rows(old, order, rows)
    moved = arena.adopt({name: a[order[: len(a)]] for name, a in arrays.items()})
    for span in slices(len(rows.neighbour)):
        rows.neighbour[span] = rank.take(rows.neighbour[span], mode="clip")
    offset = np.searchsorted(mine[order], ranking.bounds)
    return _Sent(store.save_temporary(rows._asdict() | moved), offset, rows.start[offset])


def _receive(store: Store, part: int, received: list[_Sent]) -> ArraySet:
    for sent in received:
        for name, span in _spans(sent).items():
            sent.arrays.prefetch_rows(name, *span)
    parts = [{name: sent.arrays.read(name, *span) for name, span in _spans(sent).items()} for sent in received]
    return store.save(f"rows-{part}", joined_rows(parts, store.arena))


def _spans(sent: _Sent) -> dict[str, tuple[int, int]]:
    """The items of each array that go to one partition."""
    begin, end = sent.offset.tolist()
    first_entry, last_entry = sent.entry.tolist()
    spans = dict.fromkeys(sent.arrays.fields, (begin, end))
    return spans | dict.fromkeys(_PER_ENTRY, (first_entry, last_entry)) | {"start": (begin, end + 1)}
