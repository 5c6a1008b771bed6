"""Numbering integer ids in tasks, for a file that many workers have read in pieces.

It is a sample sort. Tasks count the lines of each id in some batches, other tasks merge the counts of a range of ids,
and the ranges in order are the rows. The result is the same as that of `Numbering.finish`.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.graph import cuts_at_goals
from ..model.vertices import Ids
from ..runtime.slicing import slices
from ..stages.graphs.cells import keep_distinct
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.pieces import Column, Stacked, save_in_pieces
from ..store.store import Store
from ..store.workspace import Workspace
from .numbering import Numbering, RowNumbers, renumbered_batch

# So many of each task's ids tell where the ranges should be cut, and where in its counts a range begins.
_SAMPLES = 256
# A task needs about so many bytes for each line that it counts, and for each count that it merges.
_BYTES_AN_ITEM = 64


class Batches(NamedTuple):
    """Some batches of `records`. Their provisional numbers stand for the ids in `strings`, or else are the ids."""

    records: list[ArraySet]
    strings: ArraySet | None


class _Counted(NamedTuple):
    """One task's counts: `arrays` has each rising `id` with its number of `lines`.

    `samples` has one id in `every` so many, beginning with the first, and then the last.
    """

    arrays: ArraySet
    samples: list[int]
    every: int


class _Range(NamedTuple):
    """The merged counts of a range of ids, with the sum of their `lines`, and the `first` and `last` id."""

    arrays: ArraySet
    lines: int
    first: int
    last: int


def number_in_tasks(ledger: Ledger, numbering: Numbering, pieces: list[Batches]) -> tuple[RowNumbers, list[ArraySet]]:
    """Number the rows. Also returns all the batches, whose numbers are then rows or go by `RowNumbers.rank`."""
    numbering.check_claim()
    workspace = ledger.workspace
    runner = workspace.runner
    ranges = _counts_by_range(workspace, numbering, pieces)
    ids = Stacked([found.arrays for found in ranges], "id")
    numbering.check_count(len(ids))
    if numbering.stream.vertices is not None:
        saved_ids = numbering.declared_ids()
    elif ranges[-1].last - ranges[0].first == len(ids) - 1:
        saved_ids = Ids(first=ranges[0].first)
    else:
        saved_ids = Ids(numbers=save_in_pieces(workspace, "ids", {"id": ids.as_column()}))

    rank = None
    batches = [batch for piece in pieces for batch in piece.records]
    if any(piece.strings for piece in pieces):
        renumbered = runner.map("number", [partial(_renumbered, ledger.store, ids, piece) for piece in pieces])
        batches = [batch for found in renumbered for batch in found]
    elif len(ids) <= ranges[-1].last:
        # The provisional numbers are the ids, but some numbers below the highest are no vertex.
        firsts = np.array([found.first for found in ranges])
        column = Column(np.uint32, ranges[-1].last + 1, partial(_rows_of_ids, ids, firsts))
        rank = save_in_pieces(replace(workspace, store=ledger.store), None, {"rank": column})
    return RowNumbers(len(ids), saved_ids, rank, partial(_balanced_bounds, ledger, ranges)), batches


def _counts_by_range(workspace: Workspace, numbering: Numbering, pieces: list[Batches]) -> list[_Range]:
    """The sample sort: count the lines of each id, and merge the counts into rising ranges, none of them empty."""
    runner = workspace.runner
    store = workspace.store
    most_that_fit = max(workspace.budget.for_tasks // (_BYTES_AN_ITEM * runner.threads_per_worker), 1)
    size = min(most_that_fit, numbering.lines // runner.workers + 1)
    groups = [group for piece in pieces for group in _groups(piece, size)]
    counted = runner.map("number", [partial(_count, store, group) for group in groups])
    declared = numbering.stream.vertices
    spans = itertools.pairwise(_range_bounds(counted, size, declared))
    tasks = [partial(_merge, store, counted, declared is not None, begin, end) for begin, end in spans]
    ranges = [found for found in runner.map("number", tasks) if found]
    store.discard(found.arrays for found in counted)
    return ranges


def _groups(piece: Batches, size: int) -> list[Batches]:
    """Split a piece's batches into groups of about `size` lines."""
    groups: list[Batches] = []
    lines = size
    for batch in piece.records:
        if lines >= size:
            groups.append(Batches([], piece.strings))
            lines = 0
        groups[-1].records.append(batch)
        lines += batch.length("records")
    return groups


def _count(store: Store, batches: Batches) -> _Counted:
    """The task that counts how often each id is an end of a line, by sorting the ends of some batches."""
    arena = store.arena
    ends = arena.allocate(2 * sum(batch.length("records") for batch in batches.records), np.int64)
    table = batches.strings.read("data").view(np.int64) if batches.strings else None
    filled = 0
    for batch in batches.records:
        # A record's first word holds the numbers of its two ends.
        numbers = batch.read("records")[:, :1].view(np.uint32).ravel()
        ends[filled : filled + len(numbers)] = numbers if table is None else table[numbers]
        filled += len(numbers)
    ends.sort()
    ids = arena.adopt({"id": ends})["id"]
    ids = ids[: keep_distinct(ids)]
    lines = arena.allocate(len(ids), np.uint32)
    for span in slices(len(ids)):
        ends_of_runs = np.searchsorted(ends, ids[span], side="right")
        lines[span] = np.diff(ends_of_runs, prepend=np.searchsorted(ends, ids[span.start]))
    every = -(-len(ids) // _SAMPLES)
    samples = [*ids[::every].tolist(), int(ids[-1])]
    return _Counted(store.save_temporary(arena.adopt({"id": ids}) | {"lines": lines}), samples, every)


def _range_bounds(counted: list[_Counted], size: int, declared: int | None) -> list[int]:
    """Where each range of about `size` counts begins, and the last one ends. Declared vertices need no lines."""
    samples = np.concatenate([found.samples for found in counted])
    weights = np.concatenate([np.full(len(found.samples), found.every) for found in counted])
    order = np.argsort(samples, kind="stable")
    ranges_before = np.cumsum(weights[order]) // size
    cuts = set(samples[order][np.diff(ranges_before, prepend=-1) > 0].tolist())
    if declared is None:
        return sorted({*cuts, int(samples.max()) + 1})
    return sorted({*cuts, *range(0, declared, size), declared})


def _merge(store: Store, counted: list[_Counted], is_declared: bool, begin: int, end: int) -> _Range | None:
    """The task that adds up all counts of the ids from `begin` to before `end`. None if that range has no vertex."""
    arena = store.arena
    within = [
        _within(counts, begin, end) for counts in counted if counts.samples[0] < end and begin <= counts.samples[-1]
    ]
    if is_declared:
        ids = arena.adopt({"id": np.arange(begin, end)})["id"]
    else:
        ids = arena.allocate(sum(len(own_ids) for own_ids, _ in within), np.int64)
        # The empty slice is for a range without any counts, as NumPy refuses an empty list.
        np.concatenate([ids[:0], *(own_ids for own_ids, _ in within)], out=ids)
        ids.sort()
        ids = arena.adopt({"id": ids[: keep_distinct(ids)]})["id"]
    if not len(ids):
        return None
    lines = arena.zeros(len(ids), np.uint32)
    for own_ids, own_lines in within:
        for span in slices(len(own_ids)):
            lines[np.searchsorted(ids, own_ids[span])] += own_lines[span]
    saved = store.save_temporary({"id": ids, "lines": lines})
    return _Range(saved, int(lines.sum(dtype=np.int64)), int(ids[0]), int(ids[-1]))


def _within(counts: _Counted, begin: int, end: int) -> tuple[Array, Array]:
    """The ids in a range, and their lines. Only the stretch between two samples around them is read."""
    before = max(int(np.searchsorted(counts.samples, begin, side="right")) - 1, 0)
    after = int(np.searchsorted(counts.samples, end - 1, side="right"))
    first = min(before * counts.every, counts.arrays.length("id") - 1)
    ids = counts.arrays.read("id", first, after * counts.every + 1)
    low = int(np.searchsorted(ids, begin))
    high = int(np.searchsorted(ids, end - 1, side="right"))
    return ids[low:high], counts.arrays.read("lines", first + low, first + high)


def _renumbered(store: Store, ids: Stacked, piece: Batches) -> list[ArraySet]:
    """The task that replaces a piece's own numbers by rows, which are the places among all the rising `ids`."""
    if piece.strings is None:
        return piece.records
    table = piece.strings.read("data").view(np.int64)
    row = store.arena.allocate(len(table), np.uint32)
    for span in slices(len(table)):
        row[span] = np.searchsorted(ids.whole(), table[span])
    return [renumbered_batch(store, batch, row) for batch in piece.records]


def _rows_of_ids(ids: Stacked, firsts: Array, span: slice) -> Array:
    """The row of each id in a `span`. That of an id which is no vertex means nothing.

    `firsts` has the first id of each range, so that only the ranges around the span are read.
    """
    low, high = np.searchsorted(firsts, [span.start, span.stop], side="right")
    rows = slice(ids.bounds[max(low - 1, 0)], ids.bounds[high])
    return rows.start + np.searchsorted(ids.read(rows), np.arange(span.start, span.stop))


def _balanced_bounds(ledger: Ledger, ranges: list[_Range], total: int, parts: int) -> list[int]:
    """As `balanced_bounds`, with a task for each range. The ranges are discarded afterwards."""
    goals = total * np.arange(1, parts) / parts
    tasks = []
    rows = 0
    load = 0
    for found in ranges:
        tasks.append(partial(_cuts_in_range, found.arrays, goals, rows, load))
        rows += found.arrays.length("id")
        load += found.arrays.length("id") + found.lines
    cuts = ledger.workspace.runner.map("number", tasks)
    ledger.store.discard(found.arrays for found in ranges)
    return sorted({0, rows}.union(*cuts))


def _cuts_in_range(arrays: ArraySet, goals: Array, rows_before: int, load_before: int) -> list[int]:
    """The bounds of partitions that fall within one range. A row's load is its lines plus one."""
    lines = arrays.read("lines")
    return cuts_at_goals((lines[span] + 1 for span in slices(len(lines))), goals, rows_before, load_before)
