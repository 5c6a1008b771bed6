"""Ingest: from a file or a matrix to a `Graph`, whose rows are symmetric and cut into partitions.

A source is a stream of *lines* (source, target, weight), which are the edges of a list or the entries of a matrix.
They come in any order, and may not fit in memory. So each step works on a batch or a partition at a time:

1. Read (`first_pass.py`). The weights are checked, and the lines are saved in batches. The user's ids become row
   numbers (`numbering.py`, or `counting.py` if many workers share that). The rows are cut into partitions with about
   equally many entries.
2. Sort (`rows.py`). Each line is sent to the partitions of both its ends.
3. Symmetrize (`rows.py`). Each partition makes rows of the lines that it received. Repeated lines add up, the two
   directions of a pair become one weight, and the diagonal is set apart. Two kinds of input then need more:
   - A matrix that is not symmetric, or has other signs than a Laplacian, is made anew from the sorted lines, with
     its rows negated or scaled (`symmetric_form.py`).
   - Edges of zero resistance make their ends one vertex, and steps 2 and 3 run again (`shorts.py`).
4. Scale (`dominance.py`). A matrix that is not diagonally dominant has its rows and columns scaled until it is.
5. Finish (`finishing.py`). The connected components are found (`components.py`). What a diagonal has beyond the rest
   of its row becomes a conductance to ground. The user's own grounds and fixed values are read (`boundary.py`, with
   `labelled.py` for pandas and xarray), and the fixed vertices are cut out of the rows (`cutting.py`). The range of
   the weights gives the graph its scale (`weights.py`).

A symmetric matrix in memory is in rows already. `_copy_symmetric` copies those, in place of steps 1 to 3.

The steps hand on a `GraphOutline`, in which they gather notes and warnings for the user (some from `doubts.py`), and
from step 3 on the `SummedRows` of each partition. A `Ledger` remembers the finished tasks of steps 1 to 3, so that a
killed run goes on from them. It does not remember the second run of steps 2 and 3, after zero resistances.

Two modules stand beside these steps. `survey.py` measures a source for a plan, without building its graph, and
`variants.py` merges regions in the finished graph of a raster.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import EdgeSource
from ..formats.graphs.objects import MatrixSource
from ..model.graph import Graph, balanced_bounds
from ..model.vertices import Ids
from ..options import GraphOptions
from ..runtime.budget import partition_count
from ..runtime.costs import Size
from ..runtime.forecast import INGEST
from ..runtime.slicing import slices
from ..stages.graphs import symmetrize as kernels
from ..stages.support.arrays import MatrixRows
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from ..store.workspace import Workspace
from .dominance import Solve, made_dominant
from .finishing import finish_graph
from .first_pass import GraphOutline, Lines, matrix_kind, read_lines
from .rows import SummedRows, parts_of, save_rows, sorted_lines, symmetric_rows
from .shorts import with_shorts_joined
from .symmetric_form import symmetric_form

_RULES = {"max": kernels.MAX, "sum": kernels.SUM, "mean": kernels.MEAN}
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
    copied = _copy_symmetric(workspace, source, options) if isinstance(source, MatrixSource) else None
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
    progress.size(Size(outline.bounds[-1], edges, workspace.arena.limit))

    with progress.part(INGEST, _SORTING, rest=_SYMMETRIZING + _FINISHING, activity="sort"):
        sent = sorted_lines(ledger, lines.batches, lines.rank, outline)

    with progress.part(INGEST, _SYMMETRIZING, rest=_FINISHING, activity="symmetrize"):
        rows, tallies = symmetric_rows(ledger, outline, sent, _kernel_rule(lines, options))
    _report(workspace, lines, options, tallies)

    if outline.kind != "adjacency" and (lines.irregular or any(tally.unequal for tally in tallies)):
        workspace.store.discard(parts_of(rows))
        return outline, symmetric_form(workspace, outline, sent, lines.mirrored)
    del sent
    if lines.shorts:
        return outline, with_shorts_joined(workspace, outline, rows)
    return outline, rows


def _rule(lines: Lines, options: GraphOptions) -> str:
    """The option `symmetrize`, or its default for this source."""
    return options.symmetrize or ("sum" if lines.undirected else "max")


def _kernel_rule(lines: Lines, options: GraphOptions) -> int:
    """How the two directions of a pair become one weight.

    The user can choose only for an adjacency, and only if its lines do not stand for their mirror images too.
    """
    if lines.mirrored:
        return kernels.MIRROR
    if lines.outline.kind != "adjacency":
        return kernels.MATCH
    return _RULES[_rule(lines, options)]


def _report(workspace: Workspace, lines: Lines, options: GraphOptions, tallies: list[kernels.Tally]) -> None:
    """Add to the outline's notes and warnings what symmetrizing did to the lines."""
    outline = lines.outline
    label = outline.vertices(workspace.arena).label
    if outline.from_matrix and any(tally.unequal for tally in tallies):
        _report_asymmetry(lines, options, tallies, label)
    repeats = sum(tally.repeats for tally in tallies)
    if repeats and not outline.ids.grid:
        outline.notes.append(f"added up {plural(repeats, 'repeated line')}")
    if not outline.from_matrix and any(tally.two_way for tally in tallies):
        _report_two_way_pairs(lines, options, tallies, label)


def _report_asymmetry(
    lines: Lines, options: GraphOptions, tallies: list[kernels.Tally], label: Callable[[int], str]
) -> None:
    """For a matrix that is not symmetric: warn if it is an adjacency, and refuse a system that claims to be symmetric.

    Any other system is left to `symmetric_form`.
    """
    outline = lines.outline
    is_adjacency = outline.kind == "adjacency"
    is_settled = options.symmetrize == "max" if lines.mirrored else options.symmetrize is not None
    if is_adjacency and is_settled:
        return
    if not is_adjacency and not lines.mirrored:
        return
    u, v, there, back = next(tally.clash for tally in tallies if tally.unequal)
    row, column = label(u), label(v)
    fault = f"{outline.name} is not symmetric: entry ({row}, {column}) is {there!r}, but ({column}, {row}) is {back!r}"
    if lines.mirrored:
        fault += ", though its header says that it is"
    if not is_adjacency:
        raise InputError(fault)
    advice = "set symmetrize: max if that is right" if lines.mirrored else "set symmetrize to choose"
    outline.warnings.append(Doubt("directions", f"{fault}. Each pair has the larger of its two weights; {advice}."))


def _report_two_way_pairs(
    lines: Lines, options: GraphOptions, tallies: list[kernels.Tally], label: Callable[[int], str]
) -> None:
    """For a list with pairs in both directions: note the rule, and warn if it is a default that may not be meant."""
    outline = lines.outline
    two_way = sum(tally.two_way for tally in tallies)
    outline.notes.append(
        f"merged the two directions of {plural(two_way, 'pair')} (symmetrize: {_rule(lines, options)})"
    )
    if options.symmetrize is not None:
        return
    if lines.undirected and lines.simple:
        doubt = "the header says that no edge is repeated. The two directions add up"
    elif not lines.undirected and any(tally.unequal for tally in tallies):
        doubt = "not all are, with equal weights. Each such pair has the larger of its two conductances"
    else:
        return
    u, v, _, _ = next(tally.twice for tally in tallies if tally.two_way)
    outline.warnings.append(
        Doubt(
            "directions",
            f"{outline.name}: {plural(two_way, 'pair is', 'pairs are')} listed both ways, such as {label(u)} and "
            f"{label(v)}, but {doubt}. Set symmetrize: sum if they are parallel edges, or else max or mean.",
        )
    )


class _Copy(NamedTuple):
    """One partition of a matrix in memory."""

    rows: SummedRows
    # Those of all the partitions of a symmetric matrix sum to zero, modulo 2⁶⁴.
    fingerprint: int
    # How many entries off the diagonal are positive, and how many on it are not zero.
    positive: int
    diagonals: int
    # Whether all values are finite, and none on the diagonal is negative.
    sound: bool


def _copy_symmetric(
    workspace: Workspace, source: MatrixSource, options: GraphOptions
) -> tuple[GraphOutline, list[SummedRows]] | None:
    """Copy the rows of a matrix in memory, if it is symmetric and has the signs of an adjacency or a Laplacian.

    For anything else it returns None. That matrix is read line by line, which also explains its faults.
    """
    if options.weights != "conductance" or options.symmetrize == "sum" or source.labels:
        return None
    matrix = source.csr
    vertices = matrix.shape[0]
    entries = matrix.nnz + vertices
    partition = workspace.budget.partition_entries(entries)
    loads = (np.diff(matrix.indptr[span.start : span.stop + 1]) + 1 for span in slices(vertices))
    bounds = balanced_bounds(loads, entries, partition_count(entries, partition), vertices)
    tasks = [
        partial(_copy_partition, workspace.store, matrix, part, first, last)
        for part, (first, last) in enumerate(itertools.pairwise(bounds))
    ]
    copies = workspace.runner.map("read", tasks, here=True)

    rows = [copy.rows for copy in copies]
    diagonals = sum(copy.diagonals for copy in copies)
    positive = sum(copy.positive for copy in copies)
    off_diagonal = sum(part.length("weight") for part in parts_of(rows))
    kind = options.kind or matrix_kind(positive > 0, off_diagonal + diagonals > 0)
    is_symmetric = sum(copy.fingerprint for copy in copies) % 2**64 == 0
    expected_positive = off_diagonal if kind == "adjacency" else 0
    if not (is_symmetric and all(copy.sound for copy in copies) and positive == expected_positive):
        workspace.store.discard(parts_of(rows))
        return None

    outline = GraphOutline(
        name=source.name,
        kind=kind,
        bounds=bounds,
        partition=partition,
        largest=workspace.budget.largest_partition,
        budget=workspace.budget.nominal,
        ids=Ids(first=0),
        precision=source.precision,
        from_matrix=True,
    )
    outline.note_loops(diagonals)
    return outline, rows


def _copy_partition(store: Store, matrix: Any, part: int, first: int, last: int) -> _Copy:
    """Save the rows `first:last` of a CSR matrix as partition number `part`."""
    allocate = store.arena.allocate
    entries = slice(matrix.indptr[first], matrix.indptr[last])
    size = int(entries.stop - entries.start)
    diagonal = allocate(last - first, np.float64)
    rows = MatrixRows(allocate(last - first + 1, np.uint32), allocate(size, np.uint32), allocate(size, np.float64))
    start = (matrix.indptr[first : last + 1] - entries.start).astype(np.uint32)
    column = np.require(matrix.indices[entries], None, ["C", "W"])
    value = np.require(matrix.data[entries], np.float64, ["C", "W"])
    fingerprint, positive = kernels.strip_diagonal(start, column, value, first, rows, diagonal)
    saved = save_rows(store, f"rows-{part}", rows, diagonal)
    sound = bool(np.isfinite(saved.heaviest + diagonal.sum()) and diagonal.min(initial=0) >= 0)
    return _Copy(saved, int(fingerprint), positive, int(np.count_nonzero(diagonal)), sound)
