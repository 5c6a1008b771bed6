"""From a source's lines to the rows of its partitions, in two passes of tasks.

`sorted_lines` sends each line to the partitions of both its ends. `symmetric_rows` has each partition make rows of
what it received. Both ends of an edge see the same lines, and so give it the same weight.
"""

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
# If there is room, a task that sorts has so many bytes for each partition, which then reads them in one piece.
_BUCKET_BYTES = 1 << 18


class SummedRows(NamedTuple):
    """A partition's saved rows, and the sums that later steps need of them."""

    # The arrays of `MatrixRows`. A system's entry −w is the weight w.
    part: ArraySet
    # Each row's `diagonal`, and the `total` of its weights.
    balance: ArraySet
    # The least size of a weight, and the largest total, or the size of a signed weight if that is larger.
    lightest: float
    heaviest: float


class _Symmetrized(NamedTuple):
    rows: SummedRows
    tally: kernels.Tally


def parts_of(rows: list[SummedRows]) -> list[ArraySet]:
    """The partitions without their sums."""
    return [summed.part for summed in rows]


def save_rows(store: Store, name: str, rows: MatrixRows, diagonal: Array, plus_total: bool = False) -> SummedRows:
    """Save a partition's rows under `name`, and sum them.

    With `plus_total`, `diagonal` comes as its excess over the rest of the row, and is overwritten.
    """
    arrays = trimmed(rows)._asdict()
    total = store.arena.allocate(len(diagonal), np.float64)
    kernels.row_sums(rows, total)
    if plus_total:
        diagonal += total
    lightest = float(arrays["weight"].min(initial=np.inf))
    heaviest = float(total.max(initial=0))
    if lightest < 0:
        sizes = np.abs(arrays["weight"])
        lightest = float(sizes.min())
        heaviest = max(heaviest, float(sizes.max()))
    balance = store.save_temporary({"diagonal": diagonal, "total": total})
    return SummedRows(store.save(name, arrays), balance, lightest, heaviest)


def sorted_lines(
    ledger: Ledger, batches: list[ArraySet], rank: ArraySet | None, outline: GraphOutline
) -> list[Buckets]:
    """Sort the lines by the partitions of both their ends, with rows in place of provisional numbers.

    Returns the buckets of each task. `batches` is emptied, so that each batch is freed once it is sorted.
    """
    room = ledger.store.arena.limit // (8 * ledger.workspace.budget.workers)
    for_large_reads = (len(outline.bounds) - 1) * _BUCKET_BYTES
    groups = _groups(batches, max(8 * outline.partition, min(room, for_large_reads)))
    routes = [partial(_route, ledger.store, group, rank, outline.bounds) for group in groups]

    def free(done: int) -> None:
        ledger.drop(groups[done])
        groups[done].clear()

    return ledger.map("sort", routes, Buckets, free, variant=[len(group) for group in groups])


def symmetric_rows(
    ledger: Ledger, outline: GraphOutline, sent: list[Buckets], rule: int, name: str = "rows"
) -> tuple[list[SummedRows], list[kernels.Tally]]:
    """Make each partition's rows from the lines that were `sent` to it, and save them as `name` with its number.

    `rule` says how the two directions of a pair combine. Returns the rows and the tally of each partition.
    """
    tasks = [
        partial(_symmetrize, ledger.store, outline, part, buckets_for(sent, part), rule, f"{name}-{part}")
        for part in range(len(outline.bounds) - 1)
    ]
    rows, tallies = zip(*ledger.map("symmetrize", tasks, _Symmetrized), strict=True)
    return list(rows), list(tallies)


def _symmetrize(
    store: Store, outline: GraphOutline, part: int, received: list[Bucket], rule: int, name: str
) -> _Symmetrized:
    """The task that makes the rows of one partition."""
    first, last = outline.bounds[part : part + 2]
    if outline.kind == "adjacency":
        tolerance = max(_KERNEL_ASYMMETRY * outline.precision, _HARMLESS_ASYMMETRY)
    else:
        tolerance = ASYMMETRY * outline.precision
    rows, diagonal, tally = kernels.symmetrize(
        load_buckets(received), first, last - first, rule, tolerance, store.arena.allocate
    )
    return _Symmetrized(save_rows(store, name, rows, diagonal), tally)


def row_of_entries(start: Array, first: int) -> Array:
    """The row of each entry of a partition that begins with the row `first`."""
    return np.repeat(np.arange(first, first + len(start) - 1, dtype=np.uint32), np.diff(start))


def entries_where(rows: MatrixRows, wanted: Array) -> MatrixRows:
    """The same rows, with only the entries that `wanted` marks."""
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
    """The task that sorts one group of batches into buckets."""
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
