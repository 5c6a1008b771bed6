"""Ingest: from a file or a matrix to a symmetric graph in partitions."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import EdgeSource
from ..formats.objects import MatrixSource
from ..model.graph import Graph, balanced_bounds
from ..model.vertices import Ids, Vertices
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
from .diagonal import SummedRows, finish_graph
from .dominance import Solve, made_dominant
from .first_pass import GraphOutline, Lines, matrix_kind, read_lines
from .rows import save_rows, sorted_lines, symmetric_rows
from .shorts import with_shorts_joined
from .symmetric_form import symmetric_form

_RULES = {"max": kernels.MAX, "sum": kernels.SUM, "mean": kernels.MEAN}
# The steps' usual shares of the time.
_READING = 0.45
_SORTING = 0.12
_SYMMETRIZING = 0.38
_FINISHING = 0.05


def ingest(workspace: Workspace, source: EdgeSource, options: GraphOptions, solve: Solve) -> Graph:
    """Goes on from what the store has of an unfinished ingest. `solve` serves a matrix that must be scaled."""
    mine = workspace.under("input")
    with workspace.progress.working(INGEST):
        graph, replaced = Ledger.run(mine, partial(_ingested, source, options, solve))
    workspace.store.commit("input", graph)
    workspace.store.discard(replaced)
    Ledger.clear(mine.store)
    return graph


class _Ingested(NamedTuple):
    """The graph, and the rows that were `replaced` when its fixed vertices were cut loose."""

    graph: Graph
    replaced: list[ArraySet]


def _ingested(source: EdgeSource, options: GraphOptions, solve: Solve, ledger: Ledger) -> _Ingested:
    workspace = ledger.workspace
    copied = _copy_symmetric(workspace, source, options) if isinstance(source, MatrixSource) else None
    outline, rows = copied or _shuffle(ledger, source, options)
    if outline.kind in ("matrix", "sddm"):
        rows = made_dominant(workspace, outline, rows, solve)
    with workspace.progress.part(INGEST, _FINISHING, rest=0):
        graph = finish_graph(workspace, outline, rows, options)
    return _Ingested(graph, [found.part for found in rows] if graph.fixed else [])


def _shuffle(ledger: Ledger, source: EdgeSource, options: GraphOptions) -> tuple[GraphOutline, list[SummedRows]]:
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
    if outline.kind == "adjacency":
        rule = kernels.MAX if lines.mirrored else _RULES[_rule(lines, options)]
    else:
        rule = kernels.MIRROR if lines.mirrored else kernels.MATCH
    with progress.part(INGEST, _SYMMETRIZING, rest=_FINISHING, activity="symmetrize"):
        rows, tallies = symmetric_rows(ledger, outline, sent, rule)
    _report(workspace, lines, options, tallies)
    if outline.kind != "adjacency" and (lines.irregular or any(tally.unequal for tally in tallies)):
        workspace.store.discard([found.part for found in rows])
        return outline, symmetric_form(workspace, outline, sent, lines.mirrored)
    del sent
    return outline, with_shorts_joined(workspace, outline, rows) if lines.shorts else rows


def _rule(lines: Lines, options: GraphOptions) -> str:
    return options.symmetrize or ("sum" if lines.undirected else "max")


def _report(workspace: Workspace, lines: Lines, options: GraphOptions, tallies: list[kernels.Tally]) -> None:
    outline = lines.outline
    label = Vertices(outline.ids, outline.bounds[-1], workspace.arena).label
    repeats, two_way, unequal = np.sum([(t.repeats, t.two_way, t.unequal) for t in tallies], axis=0).tolist()
    adjacency = outline.kind == "adjacency"
    if (
        unequal
        and outline.from_matrix
        and (not (lines.mirrored or options.symmetrize) if adjacency else lines.mirrored)
    ):
        u, v, there, back = next(tally.clash for tally in tallies if tally.unequal)
        row, column = label(u), label(v)
        fault = (
            f"{outline.name} is not symmetric: entry ({row}, {column}) is {there!r}, but ({column}, {row}) is {back!r}"
        )
        if not adjacency:
            raise InputError(f"{fault}, though its header says that it is")
        outline.warnings.append(
            Doubt("directions", f"{fault}. Each pair has the larger of its two weights; set symmetrize to choose.")
        )
    if repeats and not outline.ids.grid:
        outline.notes.append(f"added up {plural(repeats, 'repeated line')}")
    if not two_way or outline.from_matrix:
        return
    outline.notes.append(
        f"merged the two directions of {plural(two_way, 'pair')} (symmetrize: {_rule(lines, options)})"
    )
    if options.symmetrize is None and (lines.simple if lines.undirected else unequal):
        u, v, _, _ = next(tally.twice for tally in tallies if tally.two_way)
        doubt = (
            "the header says that no edge is repeated. The two directions add up"
            if lines.undirected
            else "the list is not mirrored throughout. Each such pair has the larger of its two conductances"
        )
        outline.warnings.append(
            Doubt(
                "directions",
                f"{outline.name}: {plural(two_way, 'pair is', 'pairs are')} listed both ways, such as {label(u)} and "
                f"{label(v)}, but {doubt}. Set symmetrize: sum if they are parallel edges, or else max or mean.",
            )
        )


class _Copy(NamedTuple):
    """Rows of a matrix, with their counts of positive and of diagonal entries. A `sound` one has no bad value."""

    rows: SummedRows
    fingerprint: int
    positive: int
    diagonals: int
    sound: bool


def _copy_symmetric(
    workspace: Workspace, source: MatrixSource, options: GraphOptions
) -> tuple[GraphOutline, list[SummedRows]] | None:
    """A symmetric matrix in memory needs no shuffle. Anything unusual returns None, and takes the long way."""
    if options.weights != "conductance" or options.symmetrize == "sum" or source.labels:
        return None
    matrix = source.csr
    vertices, entries = matrix.shape[0], matrix.nnz + matrix.shape[0]
    partition = workspace.budget.partition_entries(entries)
    loads = (np.diff(matrix.indptr[span.start : span.stop + 1]) + 1 for span in slices(vertices))
    bounds = balanced_bounds(loads, entries, partition_count(entries, partition), vertices)
    tasks = [partial(_strip, workspace.store, matrix, p, *span) for p, span in enumerate(itertools.pairwise(bounds))]
    copies = workspace.runner.map("read", tasks, here=True)
    rows, diagonals = [copy.rows for copy in copies], sum(copy.diagonals for copy in copies)
    positive, stored = sum(copy.positive for copy in copies), sum(found.part.length("weight") for found in rows)
    kind = options.kind or matrix_kind(positive > 0, stored + diagonals > 0)
    symmetric = not sum(copy.fingerprint for copy in copies) % 2**64
    if not (symmetric and all(copy.sound for copy in copies)) or positive != (stored if kind == "adjacency" else 0):
        workspace.store.discard([found.part for found in rows])
        return None
    notes = [f"dropped {plural(diagonals, 'loop')}"] if kind == "adjacency" and diagonals else []
    return GraphOutline(
        source.name,
        kind,
        bounds,
        partition,
        workspace.budget.largest_partition,
        workspace.budget.nominal,
        Ids(0),
        source.precision,
        True,
        notes,
    ), rows


def _strip(store: Store, matrix: Any, part: int, first: int, last: int) -> _Copy:
    allocate, span = store.arena.allocate, slice(matrix.indptr[first], matrix.indptr[last])
    size, diagonal = int(span.stop - span.start), allocate(last - first, np.float64)
    rows = MatrixRows(allocate(last - first + 1, np.uint32), allocate(size, np.uint32), allocate(size, np.float64))
    start = (matrix.indptr[first : last + 1] - span.start).astype(np.uint32)
    column, value = (
        np.require(matrix.indices[span], None, ["C", "W"]),
        np.require(matrix.data[span], np.float64, ["C", "W"]),
    )
    fingerprint, positive = kernels.strip_diagonal(start, column, value, first, rows, diagonal)
    kept = save_rows(store, f"rows-{part}", rows, diagonal)
    sound = bool(np.isfinite(kept.heaviest + diagonal.sum()) and diagonal.min(initial=0) >= 0)
    return _Copy(kept, int(fingerprint), positive, int(np.count_nonzero(diagonal)), sound)
