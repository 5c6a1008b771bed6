"""Cutting fixed vertices out of a graph's rows.

A fixed vertex is no unknown. Its edges become grounds of its free neighbours, and the currents that its value drives
through them join the right-hand side. `model/whole_rows.py` puts the rows together again.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.adjacency import Adjacency
from ..stages.graphs.fixed import Couplings, cut_loose, find_ties
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..store.arrays import ArraySet
from ..store.pieces import Stacked
from ..store.store import Store
from ..store.workspace import Workspace


class CutRows(NamedTuple):
    """The `parts` without any edge at a fixed vertex, and those edges, as `Graph` has them."""

    parts: list[ArraySet]
    couplings: list[ArraySet]
    ties: list[ArraySet]


class _CutPartition(NamedTuple):
    """What the cutting makes of one partition. It has None where it has no couplings, or no ties."""

    free: ArraySet
    couplings: ArraySet | None
    ties: ArraySet | None


def cut_fixed(workspace: Workspace, rows: Adjacency, fixed: Array, ground: Array) -> CutRows:
    """Cut the `fixed` rows loose, and add their edges to their neighbours' `ground`."""
    store = workspace.store
    # The fixed vertices count from 1 here, and the free ones have 0.
    index = store.arena.zeros(rows.bounds[-1], np.uint32)
    index[fixed] = np.arange(1, len(fixed) + 1)
    shared_index = Stacked([store.save_temporary({"index": index})], "index")
    del index
    tasks = [
        partial(_cut_partition, store, shared_index, part, saved, rows.bounds[part])
        for part, saved in enumerate(rows.parts)
    ]
    at_once = workspace.budget.at_once(rows.entries // len(tasks))
    partitions = workspace.runner.map("cut", tasks, at_once=at_once)
    cut = CutRows(
        parts=[partition.free for partition in partitions],
        couplings=[partition.couplings for partition in partitions if partition.couplings],
        ties=[partition.ties for partition in partitions if partition.ties],
    )
    for coupling in cut.couplings:
        np.add.at(ground, coupling.read("row"), coupling.read("weight"))
    # Any ground keeps the lone vertex out of the projection. Its solution is overwritten.
    ground[fixed] = ground.max() or 1.0
    return cut


def _cut_partition(store: Store, fixed_index: Stacked, part: int, saved: ArraySet, first: int) -> _CutPartition:
    """The task that sorts one partition's entries by whether none, one or both of their ends are fixed."""
    allocate = store.arena.allocate
    rows = MatrixRows(**saved.load())
    entries = len(rows.weight)
    index = fixed_index.whole()
    free = MatrixRows._make(allocate(len(array), array.dtype) for array in rows)
    found = Couplings(allocate(entries, np.uint32), allocate(entries, np.uint32), allocate(entries, np.float64))

    def save_found(name: str, count: int) -> ArraySet | None:
        if not count:
            return None
        arrays = {key: array[:count] for key, array in found._asdict().items()}
        return store.save(f"{name}-{part}", store.arena.adopt(arrays))

    couplings = save_found("coupling", cut_loose(rows, first, index, free, found))
    ties = save_found("ties", find_ties(rows, first, index, found))
    return _CutPartition(store.save(f"free-{part}", trimmed(free)._asdict()), couplings, ties)
