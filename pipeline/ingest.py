"""Ingest: from a file or a matrix to a symmetric graph in partitions."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from .budget import partition_count
from .errors import InputError, plural
from .formats.edges import EdgeSource
from .formats.objects import MatrixSource
from .graph import Graph, balanced_bounds, strides, trimmed
from .grounding import Rows, settle
from .options import GraphOptions
from .pieces import Mail, Parcel, Piece, Shelf, parcels, unwrap
from .reading import ACCEPTED, Lines, Outline, matrix_kind, read_lines
from .sampling import send
from .site import Site
from .stages import symmetrize as kernels
from .stages.arrays import Array, MatrixRows
from .vertices import Vertices

_RULES = {"max": kernels.MAX, "sum": kernels.SUM, "mean": kernels.MEAN}
# Mirrored entries of a Laplacian may differ by this much, for rounding.
_ASYMMETRY = 64


def ingest(site: Site, source: EdgeSource, options: GraphOptions) -> Graph:
    site.store.remove("input")
    mine = site.under("input")
    copied = _copy_symmetric(mine, source, options) if isinstance(source, MatrixSource) else None
    outline, rows = copied or _shuffle(mine, source, options)
    graph = site.runner.call("components", partial(settle, mine.shelf, outline, rows, options))
    site.store.commit("input", vars(graph))
    if graph.fixed:
        site.store.discard([found.part for found in rows])
    mine.shelf.discard_mail()
    return graph


def _shuffle(site: Site, source: EdgeSource, options: GraphOptions) -> tuple[Outline, list[Rows]]:
    task = partial(read_lines, site.shelf, site.budget, source, options)
    lines = site.runner.call("read", task, here=source.in_memory)
    outline, parts = lines.outline, range(len(lines.outline.bounds) - 1)
    groups = _groups(lines.batches, outline.partition)
    routes = [partial(_route, site.shelf, group, lines.rank, outline.bounds) for group in groups]
    # Emptying a finished task's list frees its input for the tasks that follow.
    mail = site.runner.map("sort", routes, lambda done, _: groups[done].clear())
    if outline.kind == "adjacency":
        rule = kernels.MAX if lines.mirrored else _RULES[options.symmetrize or "max"]
    else:
        rule = kernels.MIRROR if lines.mirrored else kernels.MATCH
    tasks = [partial(_symmetrize, site.shelf, outline, part, parcels(mail, part), rule) for part in parts]
    rows, tallies = zip(*site.runner.map("symmetrize", tasks), strict=True)
    _report(site, lines, options, list(tallies))
    return outline, list(rows)


def _groups(batches: list[Piece], entries: int) -> list[list[Piece]]:
    """Move the batches into groups of about a partition's size."""
    groups: list[list[Piece]] = [[]]
    for batch in batches:
        if sum(piece.size for piece in groups[-1]) > 8 * entries:
            groups.append([])
        groups[-1].append(batch)
    batches.clear()
    return groups


def _route(shelf: Shelf, batches: list[Piece], rank: Piece | None, bounds: list[int]) -> Mail:
    records = shelf.arena.allocate((sum(len(batch["records"]) for batch in batches), 2), np.uint64)
    end = 0
    for piece in batches:
        batch = piece["records"]
        if rank:
            kernels.renumber_edges(batch, rank["rank"], records[end:])
        else:
            records[end : end + len(batch)] = batch
        end += len(batch)
    return send(shelf, records, bounds, both_ends=True)


def _symmetrize(
    shelf: Shelf, outline: Outline, part: int, received: list[Parcel], rule: int
) -> tuple[Rows, kernels.Tally]:
    first, last = outline.bounds[part : part + 2]
    tolerance = _ASYMMETRY * outline.precision
    rows, diagonal, tally = kernels.symmetrize(
        unwrap(received), first, last - first, rule, tolerance, shelf.arena.allocate
    )
    return _keep_rows(shelf, part, rows, diagonal), tally


def _keep_rows(shelf: Shelf, part: int, rows: MatrixRows, diagonal: Array) -> Rows:
    arrays, total = trimmed(rows), shelf.arena.allocate(len(diagonal), np.float64)
    kernels.row_sums(rows, total)
    lightest, heaviest = float(arrays["weight"].min(initial=np.inf)), float(total.max(initial=0))
    balance = shelf.post({"diagonal": diagonal, "total": total})
    return Rows(shelf.keep(f"rows-{part}", arrays), balance, lightest, heaviest)


def _report(site: Site, lines: Lines, options: GraphOptions, tallies: list[kernels.Tally]) -> None:
    outline = lines.outline
    repeats, two_way, unequal = np.sum([tally[:3] for tally in tallies], axis=0).tolist()
    if unequal and lines.matrix and (outline.kind != "adjacency" or not (lines.mirrored or options.symmetrize)):
        u, v, there, back = next(tally.clash for tally in tallies if tally.unequal)
        row, column = map(Vertices(outline.ids, outline.bounds[-1], site.arena).label, (u, v))
        fault = (
            f"{outline.name} is not symmetric: entry ({row}, {column}) is {there!r}, but ({column}, {row}) is {back!r}"
        )
        if outline.kind != "adjacency":
            raise InputError(f"{fault}; {ACCEPTED}")
        outline.warnings.append(f"{fault}. Each pair has the larger of its two weights; set symmetrize to choose.")
    if repeats:
        outline.notes.append(f"added up {plural(repeats, 'repeated line')}")
    if two_way and not lines.matrix:
        rule = options.symmetrize or "max"
        outline.notes.append(f"merged the two directions of {plural(two_way, 'pair')} (symmetrize: {rule})")


def _copy_symmetric(site: Site, source: MatrixSource, options: GraphOptions) -> tuple[Outline, list[Rows]] | None:
    """A symmetric matrix in memory needs no shuffle. Anything unusual returns None, and takes the long way."""
    if options.weights != "conductance" or options.symmetrize == "sum":
        return None
    matrix = source.csr
    vertices, entries = matrix.shape[0], matrix.nnz + matrix.shape[0]
    partition = site.budget.partition_entries(entries)
    loads = (np.diff(matrix.indptr[span.start : span.stop + 1]) + 1 for span in strides(vertices))
    bounds = balanced_bounds(loads, entries, partition_count(entries, partition), vertices)
    tasks = [partial(_strip, site.shelf, matrix, p, *span) for p, span in enumerate(itertools.pairwise(bounds))]
    rows, prints, positives, diagonals, sound = zip(*site.runner.map("read", tasks, here=True), strict=True)
    positive, stored = sum(positives), sum(found.part.fields["weight"][1][0] for found in rows)
    kind = options.kind or matrix_kind(positive > 0, stored + sum(diagonals) > 0)
    if not all(sound) or sum(map(int, prints)) % 2**64 or positive != (stored if kind == "adjacency" else 0):
        site.store.discard([found.part for found in rows if found.part.checksum])
        return None
    notes = [f"dropped {plural(sum(diagonals), 'loop')}"] if kind == "adjacency" and any(diagonals) else []
    return Outline(source.name, kind, bounds, partition, {"first": 0}, source.precision, notes), list(rows)


def _strip(shelf: Shelf, matrix: Any, part: int, first: int, last: int) -> tuple[Rows, int, int, int, bool]:
    allocate, span = shelf.arena.allocate, slice(matrix.indptr[first], matrix.indptr[last])
    size, diagonal = int(span.stop - span.start), allocate(last - first, np.float64)
    rows = MatrixRows(allocate(last - first + 1, np.uint32), allocate(size, np.uint32), allocate(size, np.float64))
    start = (matrix.indptr[first : last + 1] - span.start).astype(np.uint32)
    column, value = (
        np.require(matrix.indices[span], None, ["C", "W"]),
        np.require(matrix.data[span], np.float64, ["C", "W"]),
    )
    fingerprint, positive = kernels.strip_diagonal(start, column, value, first, rows, diagonal)
    kept = _keep_rows(shelf, part, rows, diagonal)
    sound = bool(np.isfinite(kept.heaviest + diagonal.sum()) and diagonal.min(initial=0) >= 0)
    return kept, fingerprint, positive, int(np.count_nonzero(diagonal)), sound
