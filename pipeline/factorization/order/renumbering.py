"""Moving rows to the partitions of a new order.

A *ranking* gives each vertex its new number: by its partition, and within that in the old order. Then senders sort
their rows by those numbers, and each receiver collects its stretch from every sender.
"""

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

# The arrays with an item for each entry. Apart from these and `start`, an array has one for each row, or is empty.
_PER_ENTRY = "neighbour", "weight"
# A sender takes several partitions, so that a receiver does not read many tiny stretches. But it takes more than one
# only if that leaves at least this many senders.
_FEWEST_SENDERS = 32
# A sender's partitions must also fit this many times into a worker's share of the arena.
_ROOM_FOR_A_SENDER = 12


class Ranking(NamedTuple):
    """A new order: the `bounds` of its partitions, and each vertex's `partition` and new number, its `rank`.

    `rim` is the estimated fraction of the vertices that are on a rim in this order.
    """

    bounds: list[int]
    partition: Stacked
    rank: Stacked
    rim: float


class _Counted(NamedTuple):
    """A `piece` with the new `partition` of some consecutive vertices, and how many of them each partition gets."""

    piece: ArraySet
    sizes: Array


class _Sent(NamedTuple):
    """One sender's rows, sorted by their new numbers.

    Partition p receives the rows `offset[p]:offset[p + 1]`, and the entries `entry[p]:entry[p + 1]`.
    """

    arrays: ArraySet
    offset: Array
    entry: Array


def ranked(workspace: Workspace, cells: Cells, patches: Patches) -> Ranking:
    """The ranking in which each vertex goes to the patch of its cell."""
    store = workspace.store
    partition_of = Stacked([patches.of_cell], "partition")
    tasks = [partial(_partitions, store, partition_of, patches.number, piece) for piece in cells.of_vertex.sets]
    return _ranking(workspace, workspace.runner.map("order", tasks), patches.rim)


def ranked_again(workspace: Workspace, order: ArraySet, spans: list[slice], count: int, rim: float) -> Ranking:
    """The ranking of an earlier chain, whose `order` puts each vertex into one of `count` partitions.

    Each of the `spans` of vertices is one task.
    """
    tasks = [partial(_known_partitions, workspace.store, order, count, span) for span in spans]
    return _ranking(workspace, workspace.runner.map("order", tasks), rim)


def _ranking(workspace: Workspace, counted: list[_Counted], rim: float) -> Ranking:
    """Number the vertices by their new partitions, with a task for each piece."""
    pieces = [found.piece for found in counted]
    sizes = [found.sizes for found in counted]
    bounds = np.append(0, np.cumsum(np.sum(sizes, axis=0)))
    # For each piece, the number of its first vertex in each partition.
    cursors = bounds[:-1] + np.cumsum(sizes, axis=0) - sizes
    tasks = [partial(_ranks, workspace.store, piece, cursor) for piece, cursor in zip(pieces, cursors, strict=True)]
    ranks = workspace.runner.map("order", tasks)
    return Ranking(bounds.tolist(), Stacked(pieces, "partition"), Stacked(ranks, "rank"), rim)


def _known_partitions(store: Store, order: ArraySet, count: int, span: slice) -> _Counted:
    """The partitions that an earlier `order` has for a `span` of vertices."""
    piece = store.arena.adopt({"partition": order.read("partition", span.start, span.stop)}, {"partition": np.uint32})
    return _Counted(store.save_temporary(piece), np.bincount(piece["partition"], minlength=count))


def _partitions(store: Store, of_cell: Stacked, count: int, cells: ArraySet) -> _Counted:
    """The partitions of the vertices in one piece of the `cells`."""
    cell = cells.read("cell")
    partition = store.arena.allocate(len(cell), np.uint32)
    sizes = np.zeros(count, np.int64)
    for span in slices(len(cell)):
        partition[span] = of_cell.whole()[cell[span]]
        sizes += np.bincount(partition[span], minlength=count)
    return _Counted(store.save_temporary({"partition": partition}), sizes)


def _ranks(store: Store, partitions: ArraySet, cursor: Array) -> ArraySet:
    """The new numbers of a piece's vertices. Those that go to partition p count up from `cursor[p]`."""
    rank = store.arena.allocate(partitions.length("partition"), np.uint32)
    rank_in_groups(partitions.read("partition"), cursor.copy(), rank)
    return store.save_temporary({"rank": rank})


def shuffle_rows(
    workspace: Workspace,
    load: Callable[[int], Arrays],
    rows: Adjacency,
    ranking: Ranking,
) -> list[ArraySet]:
    """Move the `rows` to the partitions of a `ranking`, and return those. `load` gives an old partition's arrays."""
    store = workspace.store
    count = len(rows.parts)
    sender_bytes = workspace.arena.limit // (_ROOM_FOR_A_SENDER * workspace.budget.workers)
    fitting = sender_bytes // max(part.bytes for part in rows.parts)
    parts_a_sender = max(1, min(fitting, count // _FEWEST_SENDERS))
    senders = [
        partial(_send, store, load, rows.bounds, range(span.start, span.stop), ranking)
        for span in slices(count, parts_a_sender)
    ]
    sent = workspace.runner.map("order", senders)
    receivers = [partial(_receive, store, part, _sent_to(part, sent)) for part in range(len(ranking.bounds) - 1)]
    return workspace.runner.map("order", receivers)


def _send(store: Store, load: Callable[[int], Arrays], bounds: list[int], parts: range, ranking: Ranking) -> _Sent:
    """The task that sorts the rows of some old `parts` by their new numbers, and renumbers their neighbours."""
    arena = store.arena
    arrays = joined_rows([load(part) for part in parts], arena)
    own = slice(bounds[parts.start], bounds[parts.stop])
    rank = ranking.rank.around(own, arrays["neighbour"])
    order = _rising_order(rank[own])

    old = MatrixRows(arrays.pop("start"), arrays.pop("neighbour"), arrays.pop("weight"))
    rows = MatrixRows._make(arena.allocate(len(array), array.dtype) for array in old)
    move_rows(old, order, rows)
    # `ground` may be empty, and then stays so.
    per_row = arena.adopt({name: array[order[: len(array)]] for name, array in arrays.items()})
    for span in slices(len(rows.neighbour)):
        rows.neighbour[span] = rank.take(rows.neighbour[span], mode="clip")

    offset = np.searchsorted(rank[own][order], ranking.bounds)
    return _Sent(store.save_temporary(rows._asdict() | per_row), offset, rows.start[offset])


def _rising_order(ranks: Array) -> Array:
    """`np.argsort` of the ranks, several times as fast: it sorts words that pack each rank with its index."""
    keys = np.sort(ranks.astype(np.uint64) << np.uint64(32) | np.arange(len(ranks), dtype=np.uint64))
    return keys.astype(np.uint32)


def _sent_to(part: int, sent: list[_Sent]) -> list[_Sent]:
    """What the senders have for one partition, each with only that partition's two offsets."""
    return [
        _Sent(arrays, offset[part : part + 2], entry[part : part + 2])
        for arrays, offset, entry in sent
        if offset[part] < offset[part + 1]
    ]


def _receive(store: Store, part: int, received: list[_Sent]) -> ArraySet:
    """The task that puts a new partition together, and saves it."""
    for sent in received:
        for name, (begin, end) in _spans(sent).items():
            sent.arrays.prefetch_rows(name, begin, end)
    stretches = [_read(sent) for sent in received]
    return store.save(f"rows-{part}", joined_rows(stretches, store.arena))


def _read(sent: _Sent) -> Arrays:
    return {name: sent.arrays.read(name, begin, end) for name, (begin, end) in _spans(sent).items()}


def _spans(sent: _Sent) -> dict[str, tuple[int, int]]:
    """The items of each array that go to one partition."""
    begin, end = sent.offset.tolist()
    first_entry, last_entry = sent.entry.tolist()
    spans = dict.fromkeys(sent.arrays.fields, (begin, end))
    spans["start"] = (begin, end + 1)
    for name in _PER_ENTRY:
        spans[name] = (first_entry, last_entry)
    return spans
