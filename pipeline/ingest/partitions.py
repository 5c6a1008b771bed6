"""Ingest: from a file or a matrix to a `Graph`, whose rows are symmetric and cut into partitions.

A source is a stream of *lines* (source, target, weight), which are the edges of a list or the entries of a matrix.
They come in any order, and may not fit in memory. So each step works on a batch or a partition at a time:

1. Read (`first_pass.py`). The weights are checked, and the lines are saved in batches. The user's ids become row
   numbers (`numbering.py`, or `counting.py` if many workers share that). The rows are cut into partitions with about
   equally many entries.
2. Sort (`rows.py`). Each line is sent to the partitions of both its ends.
3. Symmetrize (`rows.py`). Each partition makes rows of the lines that it received. Repeated lines add up, the two
   directions of a pair become one weight (`directions.py`), and the diagonal is set apart. Two kinds of input then
   need more:
   - A matrix that is not symmetric, or has other signs than a Laplacian, is made anew from the sorted lines, with
     its rows negated or scaled (`symmetric_form.py`).
   - Edges of zero resistance make their ends one vertex, and steps 2 and 3 run again (`shorts.py`).
4. Scale (`dominance.py`). A matrix that is not diagonally dominant has its rows and columns scaled until it is.
5. Finish (`finishing.py`). The connected components are found (`components.py`). What a diagonal has beyond the rest
   of its row becomes a conductance to ground. The user's own grounds and fixed values are read (`boundary.py`, with
   `labelled.py` for pandas and xarray), and the fixed vertices are cut out of the rows (`cutting.py`). The range of
   the weights gives the graph its scale (`weights.py`).

A symmetric matrix in memory is in rows already. `copying.py` copies those, in place of steps 1 to 3.

The steps hand on a `GraphOutline`, in which they gather notes and warnings for the user (some from `doubts.py`), and
from step 3 on the `SummedRows` of each partition. Once ingest has spilled to the disk or has run for a while, a
`Ledger` remembers the finished tasks of steps 1 to 3, so that a killed run goes on from them. It does not remember the
second run of steps 2 and 3, after zero resistances.

Two modules stand beside these steps. `survey.py` measures a source for a plan, without building its graph, and
`variants.py` merges regions in the finished graph of a raster.
"""

from functools import partial
from typing import NamedTuple

from ..formats.edges import EdgeSource
from ..formats.graphs.objects import MatrixSource
from ..model.graph import Graph
from ..options import GraphOptions
from ..runtime.costs import Size
from ..runtime.forecast import INGEST
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.workspace import Workspace
from .copying import copy_symmetric
from .directions import kernel_rule, report_merging
from .dominance import Solve, made_dominant
from .finishing import finish_graph
from .first_pass import GraphOutline, Lines, read_lines
from .rows import SummedRows, parts_of, sorted_lines, symmetric_rows
from .shorts import with_shorts_joined
from .symmetric_form import symmetric_form

# The steps' usual shares of the time.
_READING = 0.45
_SORTING = 0.12
_SYMMETRIZING = 0.38
_FINISHING = 0.05


def ingest(workspace: Workspace, source: EdgeSource, options: GraphOptions, solve: Solve) -> Graph:
    """Build the graph of a `source`, and commit it as the store's stage `input`.

    It goes on from what the store has of an unfinished ingest. `solve` is called only for a matrix that must be scaled.
    """
    stage = workspace.under("input")
    with workspace.progress.working(INGEST):
        graph, replaced = Ledger.run(stage, partial(_ingested, source, options, solve))
    workspace.store.commit("input", graph)
    workspace.store.discard(replaced)
    Ledger.clear(stage.store)
    return graph


class _Ingested(NamedTuple):
    """The graph, and the rows that were `replaced` when its fixed vertices were cut loose."""

    graph: Graph
    replaced: list[ArraySet]


def _ingested(source: EdgeSource, options: GraphOptions, solve: Solve, ledger: Ledger) -> _Ingested:
    """Run all the steps. Nothing is committed yet."""
    workspace = ledger.workspace
    copied = copy_symmetric(workspace, source, options) if isinstance(source, MatrixSource) else None
    outline, rows = copied or _rows_from_lines(ledger, source, options)
    if outline.kind in ("matrix", "sddm"):
        rows = made_dominant(workspace, outline, rows, solve)
    with workspace.progress.part(INGEST, _FINISHING, rest=0):
        graph = finish_graph(workspace, outline, rows, options)
    return _Ingested(graph, replaced=parts_of(rows) if graph.fixed else [])


def _rows_from_lines(
    ledger: Ledger, source: EdgeSource, options: GraphOptions
) -> tuple[GraphOutline, list[SummedRows]]:
    """Steps 1 to 3: read, sort and symmetrize."""
    workspace = ledger.workspace
    progress = workspace.progress
    with progress.part(INGEST, _READING, rest=_SORTING + _SYMMETRIZING + _FINISHING, activity="read"):
        lines = ledger.call("lines", partial(read_lines, ledger, source, options), Lines)
    outline = lines.outline
    entries = sum(batch.length("records") for batch in lines.batches)
    edges = entries // 2 if outline.from_matrix and not lines.mirrored else entries
    progress.set_graph_size(Size(outline.bounds[-1], edges, workspace.arena.limit))

    with progress.part(INGEST, _SORTING, rest=_SYMMETRIZING + _FINISHING, activity="sort"):
        sent = sorted_lines(ledger, lines.batches, lines.rank, outline)

    with progress.part(INGEST, _SYMMETRIZING, rest=_FINISHING, activity="symmetrize"):
        rows, tallies = symmetric_rows(ledger, outline, sent, kernel_rule(lines, options))
    report_merging(lines, options, tallies, workspace.arena)

    if outline.kind != "adjacency" and (lines.irregular or any(tally.unequal for tally in tallies)):
        workspace.store.discard(parts_of(rows))
        return outline, symmetric_form(workspace, outline, sent, lines.mirrored)
    del sent
    if lines.shorts:
        return outline, with_shorts_joined(workspace, outline, rows)
    return outline, rows
