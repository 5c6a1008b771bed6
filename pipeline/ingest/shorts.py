"""Edges of zero resistance, which make their ends one vertex."""

from dataclasses import replace

import numpy as np

from ..errors import plural
from ..model.graph import matrix_rows
from ..runtime.slicing import slices
from ..stages.graphs import components
from ..stages.graphs import symmetrize as kernels
from ..store.ledger import Ledger
from ..store.workspace import Workspace
from .first_pass import GraphOutline
from .rows import SummedRows, only, owners, sorted_lines, symmetric_rows


def with_shorts_joined(workspace: Workspace, outline: GraphOutline, rows: list[SummedRows]) -> list[SummedRows]:
    """The shorts have infinite weights. Edges that become parallel add up, whatever their directions were."""
    store, arena, parts = workspace.store, workspace.arena, [found.part for found in rows]
    into, batches = arena.allocate(outline.bounds[-1], np.uint32), []
    components.separate(into)
    for found, first in matrix_rows(parts, outline.bounds):
        shorts, owner = only(found, np.isinf(found.weight)), owners(found.start, first)
        components.join(shorts.start, shorts.neighbour, first, into)
        once = (owner < found.neighbour) & np.isfinite(found.weight)
        records = arena.allocate((np.count_nonzero(once), 2), np.uint64)
        kernels.pack_edges(owner[once], found.neighbour[once], found.weight[once], records)
        batches.append(store.save_temporary({"records": records}))
    store.discard(parts)
    components.flatten(into)
    row = np.concatenate([s.start + np.flatnonzero(into[s] != np.arange(s.start, s.stop)) for s in slices(len(into))])
    joined = store.save("joined", arena.adopt({"row": row, "into": into[row].astype(np.int64)}))
    outline.ids = replace(outline.ids, joined=joined)
    outline.notes.append(f"zero resistances join {plural(len(row), 'vertex', 'vertices')} to others")
    forgetful = Ledger(workspace, possible=False)
    sent = sorted_lines(forgetful, batches, store.save_temporary({"rank": into}), outline)
    return symmetric_rows(forgetful, outline, sent, kernels.SUM, "joined-rows")[0]
