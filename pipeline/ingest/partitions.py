"""Ingest: from a file or a matrix to a symmetric graph in partitions."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, plural
from ..formats.edges import EdgeSource
from ..formats.objects import MatrixSource
from ..model.graph import Graph, balanced_bounds
from ..model.vertices import Ids, Vertices
from ..options import GraphOptions
from ..runtime.budget import partition_count
from ..runtime.slicing import slices
from ..stages.graphs import symmetrize as kernels
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..store.arrays import ArraySet
from ..store.buckets import Bucket, Buckets, buckets_for, into_buckets, load_buckets
from ..store.store import Store
from ..store.workspace import Workspace
from .diagonal import SummedRows, finish_graph
from .first_pass import ACCEPTED, GraphOutline, Lines, matrix_kind, read_lines

_RULES = {"max": kernels.MAX, "sum": kernels.SUM, "mean": kernels.MEAN}
# Mirrored entries of a Laplacian may differ by this much, for rounding.
_ASYMMETRY = 64


def ingest(workspace: Workspace, source: EdgeSource, options: GraphOptions) -> Graph:
    workspace.store.remove("input")
    mine = workspace.under("input")
    copied = _copy_symmetric(mine, source, options) if isinstance(source, MatrixSource) else None
    outline, rows = copied or _shuffle(mine, source, options)
    graph = workspace.runner.call("components", partial(finish_graph, mine.store, outline, rows, options))
    workspace.store.commit("input", graph)
    if graph.fixed:
        workspace.store.discard([found.part for found in rows])
    mine.store.discard_temporary()
    return graph


def _shuffle(workspace: Workspace, source: EdgeSource, options: GraphOptions) -> tuple[GraphOutline, list[SummedRows]]:
    task = partial(read_lines, workspace.store, workspace.budget, source, options)
    lines = workspace.runner.call("read", task, here=source.in_memory)
    outline, parts = lines.outline, range(len(lines.outline.bounds) - 1)
    # With many partitions, large groups keep each one's share of a group from being a small read.
    room = workspace.arena.limit // (8 * workspace.budget.workers)
    groups = _groups(lines.batches, max(8 * outline.partition, min(room, len(parts) << 18)))
    routes = [partial(_route, workspace.store, group, lines.rank, outline.bounds) for group in groups]
    # Emptying a finished task's list frees its input for the tasks that follow.
    sent = workspace.runner.map("sort", routes, lambda done, _: groups[done].clear())
    if outline.kind == "adjacency":
        rule = kernels.MAX if lines.mirrored else _RULES[_rule(lines, options)]
    else:
        rule = kernels.MIRROR if lines.mirrored else kernels.MATCH
    tasks = [partial(_symmetrize, workspace.store, outline, part, buckets_for(sent, part), rule) for part in parts]
    rows, tallies = zip(*workspace.runner.map("symmetrize", tasks), strict=True)
    _report(workspace, lines, options, list(tallies))
    return outline, list(rows)


def _rule(lines: Lines, options: GraphOptions) -> str:
    return options.symmetrize or ("sum" if lines.undirected else "max")


def _groups(batches: list[ArraySet], size: int) -> list[list[ArraySet]]:
    """Move the batches into groups of about `size` bytes."""
    groups: list[list[ArraySet]] = [[]]
    for batch in batches:
        if sum(saved.bytes for saved in groups[-1]) > size:
            groups.append([])
        groups[-1].append(batch)
    batches.clear()
    return groups


def _route(store: Store, batches: list[ArraySet], rank: ArraySet | None, bounds: list[int]) -> Buckets:
    records = store.arena.allocate((sum(batch.length("records") for batch in batches), 2), np.uint64)
    end = 0
    for saved in batches:
        batch = saved.read("records")
        if rank:
            kernels.renumber_edges(batch, rank["rank"], records[end:])
        else:
            records[end : end + len(batch)] = batch
        end += len(batch)
    return into_buckets(store, records, bounds, both_ends=True)


def _symmetrize(
    store: Store, outline: GraphOutline, part: int, received: list[Bucket], rule: int
) -> tuple[SummedRows, kernels.Tally]:
    first, last = outline.bounds[part : part + 2]
    tolerance = _ASYMMETRY * outline.precision
    rows, diagonal, tally = kernels.symmetrize(
        load_buckets(received), first, last - first, rule, tolerance, store.arena.allocate
    )
    return _save_rows(store, part, rows, diagonal), tally


def _save_rows(store: Store, part: int, rows: MatrixRows, diagonal: Array) -> SummedRows:
    arrays, total = trimmed(rows)._asdict(), store.arena.allocate(len(diagonal), np.float64)
    kernels.row_sums(rows, total)
    lightest, heaviest = float(arrays["weight"].min(initial=np.inf)), float(total.max(initial=0))
    balance = store.save_temporary({"diagonal": diagonal, "total": total})
    return SummedRows(store.save(f"rows-{part}", arrays), balance, lightest, heaviest)


def _report(workspace: Workspace, lines: Lines, options: GraphOptions, tallies: list[kernels.Tally]) -> None:
    outline = lines.outline
    label = Vertices(outline.ids, outline.bounds[-1], workspace.arena).label
    repeats, two_way, unequal = np.sum([(t.repeats, t.two_way, t.unequal) for t in tallies], axis=0).tolist()
    if unequal and outline.from_matrix and (outline.kind != "adjacency" or not (lines.mirrored or options.symmetrize)):
        u, v, there, back = next(tally.clash for tally in tallies if tally.unequal)
        row, column = label(u), label(v)
        fault = (
            f"{outline.name} is not symmetric: entry ({row}, {column}) is {there!r}, but ({column}, {row}) is {back!r}"
        )
        if outline.kind != "adjacency":
            raise InputError(f"{fault}; {ACCEPTED}")
        outline.warnings.append(f"{fault}. Each pair has the larger of its two weights; set symmetrize to choose.")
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
            f"{outline.name}: {plural(two_way, 'pair is', 'pairs are')} listed both ways, such as {label(u)} and "
            f"{label(v)}, but {doubt}. Set symmetrize: sum if they are parallel edges, or else max or mean."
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
    if options.weights != "conductance" or options.symmetrize == "sum":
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
        Ids(0),
        source.precision,
        True,
        notes,
        [*source.warnings],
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
    kept = _save_rows(store, part, rows, diagonal)
    sound = bool(np.isfinite(kept.heaviest + diagonal.sum()) and diagonal.min(initial=0) >= 0)
    return _Copy(kept, int(fingerprint), positive, int(np.count_nonzero(diagonal)), sound)
