"""Edges of zero resistance, which make their ends one vertex.

Of the rows that such shorts connect, the first takes the edges of all. The others stay as rows without edges, and
`Ids.joined` says which row stands for each.
"""

from dataclasses import replace

import numpy as np

from ..errors import plural
from ..model.graph import matrix_rows
from ..runtime.slicing import slices
from ..stages.graphs import components
from ..stages.graphs import symmetrize as kernels
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from ..store.workspace import Workspace
from .first_pass import GraphOutline
from .rows import SummedRows, entries_where, parts_of, row_of_entries, sorted_lines, symmetric_rows


def with_shorts_joined(workspace: Workspace, outline: GraphOutline, rows: list[SummedRows]) -> list[SummedRows]:
    """New rows in place of `rows`, whose shorts have infinite weights. The outline learns which rows were joined.

    Edges that become parallel add up, whatever their directions were.
    """
    store = workspace.store
    arena = workspace.arena
    parts = parts_of(rows)
    into = arena.allocate(outline.bounds[-1], np.uint32)
    components.separate(into)
    batches = []
    for partition, first in matrix_rows(parts, outline.bounds):
        shorts = entries_where(partition, np.isinf(partition.weight))
        components.join(shorts.start, shorts.neighbour, first, into)
        batches.append(_other_edges(store, partition, first))
    store.discard(parts)
    components.flatten(into)

    row = _joined_rows(into)
    joined = store.save("joined", arena.adopt({"row": row, "into": into[row].astype(np.int64)}))
    outline.ids = replace(outline.ids, joined=joined)
    outline.notes.append(f"zero resistances join {plural(len(row), 'vertex', 'vertices')} to others")

    # These tasks have the same names as those of the first sort, so no ledger may remember them.
    forgetful = Ledger(workspace, possible=False)
    sent = sorted_lines(forgetful, batches, store.save_temporary({"rank": into}), outline)
    joined_rows, _ = symmetric_rows(forgetful, outline, sent, kernels.SUM, "joined-rows")
    return joined_rows


def _other_edges(store: Store, partition: MatrixRows, first: int) -> ArraySet:
    """A batch of records with the edges that are no shorts, each from its smaller end."""
    row = row_of_entries(partition.start, first)
    once = (row < partition.neighbour) & np.isfinite(partition.weight)
    records = store.arena.allocate((np.count_nonzero(once), 2), np.uint64)
    kernels.pack_edges(row[once], partition.neighbour[once], partition.weight[once], records)
    return store.save_temporary({"records": records})


def _joined_rows(into: Array) -> Array:
    """The rising rows that go `into` another than themselves."""
    found = [span.start + np.flatnonzero(into[span] != np.arange(span.start, span.stop)) for span in slices(len(into))]
    return np.concatenate(found)
