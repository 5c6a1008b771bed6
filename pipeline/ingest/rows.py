"""From a source's lines to the rows of its partitions."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..stages.graphs import symmetrize as kernels
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..store.arrays import ArraySet
from ..store.buckets import Bucket, Buckets, buckets_for, into_buckets, load_buckets
from ..store.ledger import Ledger
from ..store.store import Store
from .first_pass import GraphOutline

# Mirrored entries of a Laplacian may differ by this many roundings.
ASYMMETRY = 64
# The two directions of a weight may differ by more: a kernel exp(−d) magnifies the rounding of d up to 700 times.
_KERNEL_ASYMMETRY = 1024
# A difference in the weights of this share moves no solution by the default tolerance.
_HARMLESS_ASYMMETRY = 1e-9


class SummedRows(NamedTuple):
    """A partition, with its `diagonal` and row `total` in `balance`, its least weight and its largest total."""

    part: ArraySet
    balance: ArraySet
    lightest: float
    heaviest: float


class _Symmetrized(NamedTuple):
    rows: SummedRows
    tally: kernels.Tally


def save_rows(store: Store, name: str, rows: MatrixRows, diagonal: Array, plus_total: bool = False) -> SummedRows:
    """With `plus_total`, `diagonal` comes as its excess over the rest of the row, and is overwritten."""
    arrays, total = trimmed(rows)._asdict(), store.arena.allocate(len(diagonal), np.float64)
    kernels.row_sums(rows, total)
    if plus_total:
        diagonal += total
    lightest, heaviest = float(arrays["weight"].min(initial=np.inf)), float(total.max(initial=0))
    if lightest < 0:
        sizes = np.abs(arrays["weight"])
        lightest, heaviest = float(sizes.min()), max(heaviest, float(sizes.max()))
    balance = store.save_temporary({"diagonal": diagonal, "total": total})
    return SummedRows(store.save(name, arrays), balance, lightest, heaviest)


def sorted_lines(
    ledger: Ledger, batches: list[ArraySet], rank: ArraySet | None, outline: GraphOutline
) -> list[Buckets]:
    """By the partitions of both ends. `batches` is emptied, which frees them."""
    # With many partitions, large groups keep each one's share of a group from being a small read.
    room = ledger.store.arena.limit // (8 * ledger.workspace.budget.workers)
    groups = _groups(batches, max(8 * outline.partition, min(room, (len(outline.bounds) - 1) << 18)))
    routes = [partial(_route, ledger.store, group, rank, outline.bounds) for group in groups]

    def free(done: int) -> None:
        ledger.drop(groups[done])
        groups[done].clear()

    return ledger.map("sort", routes, Buckets, free, variant=[len(group) for group in groups])


def symmetric_rows(
    ledger: Ledger, outline: GraphOutline, sent: list[Buckets], rule: int, name: str = "rows"
) -> tuple[list[SummedRows], list[kernels.Tally]]:
    tasks = [
        partial(_symmetrize, ledger.store, outline, part, buckets_for(sent, part), rule, f"{name}-{part}")
        for part in range(len(outline.bounds) - 1)
    ]
    rows, tallies = zip(*ledger.map("symmetrize", tasks, _Symmetrized), strict=True)
    return list(rows), list(tallies)


def _symmetrize(
    store: Store, outline: GraphOutline, part: int, received: list[Bucket], rule: int, name: str
) -> _Symmetrized:
    first, last = outline.bounds[part : part + 2]
    tolerance = ASYMMETRY * outline.precision
    if outline.kind == "adjacency":
        tolerance = max(_KERNEL_ASYMMETRY * outline.precision, _HARMLESS_ASYMMETRY)
    rows, diagonal, tally = kernels.symmetrize(
        load_buckets(received), first, last - first, rule, tolerance, store.arena.allocate
    )
    return _Symmetrized(save_rows(store, name, rows, diagonal), tally)


def owners(start: Array, first: int) -> Array:
    """The row of each entry."""
    return np.repeat(np.arange(first, first + len(start) - 1, dtype=np.uint32), np.diff(start))


def only(rows: MatrixRows, wanted: Array) -> MatrixRows:
    """Some of the entries."""
    start = np.append(0, np.cumsum(wanted))[rows.start].astype(np.uint32)
    return MatrixRows(start, rows.neighbour[wanted], rows.weight[wanted])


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
