"""Finding partitions that are compact patches, so that few vertices are on a rim. Users never see their order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.adjacency import Adjacency, contracted, totals_by_label
from ...runtime.slicing import even_runs
from ...stages.graphs import cells as kernels
from ...stages.support.arrays import Array
from ...store.arrays import ArraySet
from ...store.pieces import Stacked
from ...store.store import Store
from ...store.workspace import Workspace
from .cells import Cells
from .joined_rows import joined_rows

# Limits on the fraction of the vertices that are on a rim. Partitions are joined until it is small. A new order is
# sought unless it is good. If it is hopeless, the first round is not local.
_SMALL_RIM = 0.08
GOOD_RIM = 0.25
HOPELESS_RIM = 0.55
# On a graph that is large for its budget, the rims limit how many columns a solve can take at once.
GOOD_RIM_IF_LARGE = 0.05
# A new order must bring the rim below this share of what it was.
_BETTER_RIM = 0.8
# Joining leaves at least this many partitions, to keep some cores busy.
_FEWEST_PARTS = 4
# Rims are estimated from a sample: the pairs of partitions, the rows of each, and the first entries of each row.
_SAMPLED_PAIRS = 4
_SAMPLED_ROWS = 2000
_SAMPLED_ENTRIES = 64
# A cell of a mesh touches about 15 others, and one of an expander hundreds. The search is given up if there are this
# many touching pairs for each cell, which means that a cell touches twice as many others.
_MOST_PAIRS_A_CELL = 24
# The pairs of cells from this many partitions fit a task's memory, even if every edge makes a pair.
_PARTITIONS_A_TASK = 2


class Patches(NamedTuple):
    """Each cell's new partition, the `number` of those partitions, and the fraction of the vertices on a `rim`."""

    of_cell: ArraySet
    number: int
    rim: float


class _SampledRows(NamedTuple):
    """For each of some rows: its `own` partition, and the `lowest` and the `highest` of its neighbours'."""

    own: Array
    lowest: Array
    highest: Array


class _RimSample:
    """A sample of a graph's rows, which tells how long the rims would be if partitions were grouped in some way.

    `partition_of` gives the partitions of some vertices. They need not be those in which the `rows` are saved.
    """

    def __init__(self, rows: Adjacency, partition_of: Callable[[Array], Array]) -> None:
        count = len(rows.parts)
        evenly_spread = np.arange(1, 2 * _SAMPLED_PAIRS, 2) * count // (2 * _SAMPLED_PAIRS)
        # Neighbouring partitions are sampled together, as only some of them end a group.
        parts = np.unique([evenly_spread, evenly_spread + 1]) % count
        self._samples: list[_SampledRows] = []
        for part in parts:
            if sample := _sampled_rows(rows.parts[part], rows.bounds[part], partition_of):
                self._samples.append(sample)

    def share(self, cuts: Array) -> float:
        """The share of the vertices that are on a rim, if the partitions between each two `cuts` are one group."""
        on_rim = 0
        sampled = 0
        for sample in self._samples:
            own, lowest, highest = np.searchsorted(cuts, sample, side="right")
            on_rim += int(np.count_nonzero((lowest != own) | (highest != own)))
            sampled += len(own)
        return on_rim / max(sampled, 1)


def even_cuts(loads: Array, count: int) -> Array:
    """Cut a list of items with these `loads` into at most `count` groups of about equal loads.

    Returns the `cuts`, such that group g has the items `cuts[g]:cuts[g + 1]`.
    """
    middles = np.cumsum(loads) - loads / 2
    even_loads = loads.sum() * np.arange(1, count) / count
    return np.unique([0, *np.searchsorted(middles, even_loads), len(loads)])


def best_cuts(rows: Adjacency, largest: int) -> tuple[list[int], float]:
    """Group consecutive partitions, without a new order, to shorten the rims.

    Returns the cuts between the groups, and the fraction of the vertices that are then on a rim.
    """
    sample = _RimSample(rows, lambda ids: np.searchsorted(rows.bounds, ids, "right") - 1)
    return _grouped(rows.loads(), largest, sample)


def rim_share(rows: Adjacency, partition: Array, count: int) -> float:
    """The share of the vertices that are on a rim, if each is in the given `partition`, of which there are `count`."""
    return _RimSample(rows, lambda ids: partition[ids]).share(np.arange(count + 1))


def find_patches(workspace: Workspace, rows: Adjacency, cells: Cells, largest: int, rim: float) -> Patches | None:
    """Cut the graph of the cells into partitions. None if no order beats the present `rim`, as on an expander."""
    # If one task has grown all the cells, one task can also hold their pairs, and it soon sees if they are too many.
    task_count = 1 if len(cells.of_vertex.sets) == 1 else len(rows.parts) // _PARTITIONS_A_TASK
    runs = [rows.only(run) for run in even_runs(len(rows.parts), task_count)]
    bounds = [run.start for run in even_runs(cells.number, task_count)] + [cells.number]
    touching = contracted(workspace, runs, cells.of_vertex, bounds, _MOST_PAIRS_A_CELL * cells.number)
    if touching is None:
        return None
    loads = totals_by_label(workspace, rows, cells.of_vertex.read, cells.number, with_entries=True)
    task = partial(_bisected, workspace.store, rows, cells.of_vertex, touching, loads, largest, rim)
    return workspace.runner.call("order", task)


def _bisected(
    store: Store,
    rows: Adjacency,
    cell: Stacked,
    touching: Adjacency,
    cell_loads: Callable[[], Array],
    largest: int,
    rim: float,
) -> Patches | None:
    """The task that bisects the graph of the `touching` cells, and groups the pieces into partitions.

    It returns None if cells touch too many others, if the `rim` would not shrink enough, or if a piece is too large.
    """
    load = cell_loads()
    if touching.entries >= 2 * _MOST_PAIRS_A_CELL * np.count_nonzero(load):
        return None
    graph = joined_rows([part.load() for part in touching.parts], store.arena)
    # With a power of two of pieces, joining them in pairs undoes the last bisections.
    piece_count = 1 << (len(rows.parts) - 1).bit_length()
    piece = kernels.bisect(graph["start"], graph["neighbour"], load, piece_count)
    # Number the pieces anew, without the empty ones.
    piece = np.unique(piece[load > 0]).searchsorted(piece)
    piece_loads = np.bincount(piece, load)

    sample = _RimSample(rows, lambda ids: piece[cell.whole()[ids]])
    cuts, new_rim = _grouped(piece_loads, largest, sample)
    if new_rim >= min(HOPELESS_RIM, _BETTER_RIM * rim):
        return None
    if piece_loads.max() > 2 * max(largest, rows.loads().max()):
        return None
    partition = (np.searchsorted(cuts, piece, side="right") - 1).astype(np.uint32)
    return Patches(store.save_temporary({"partition": partition}), len(cuts) - 1, float(new_rim))


def _grouped(loads: Array, largest: int, sample: _RimSample) -> tuple[list[int], float]:
    """Group partitions until their rims are small, or they are as large as they may be.

    Returns the cuts between the groups, and the share of the vertices on a rim.
    """
    cuts = np.arange(len(loads) + 1)
    rim = sample.share(cuts)
    # The largest power of two that is at most three quarters of the partitions.
    count = (1 << (len(loads) * 3 // 4).bit_length()) // 2
    while rim > _SMALL_RIM and count >= _FEWEST_PARTS:
        fewer_cuts = even_cuts(loads, count)
        if np.add.reduceat(loads, fewer_cuts[:-1]).max() > largest:
            break
        cuts = fewer_cuts
        rim = sample.share(cuts)
        count //= 2
    return cuts.tolist(), rim


def _sampled_rows(part: ArraySet, first: int, partition_of: Callable[[Array], Array]) -> _SampledRows | None:
    """Evenly spread rows of a saved partition that begins at vertex `first`. None if all its rows are empty."""
    start = part.read("start")
    neighbour = part.read("neighbour")
    rows = np.flatnonzero(start[1:] > start[:-1])
    if not len(rows):
        return None
    odd_step = max(1, len(rows) // _SAMPLED_ROWS) | 1
    rows = rows[::odd_step]
    degree = (start[rows + 1] - start[rows]).clip(max=_SAMPLED_ENTRIES).astype(np.int64)
    # The sampled entries are listed end to end, and each row's start at `begin`.
    begin = np.cumsum(degree) - degree
    entries = np.repeat(start[rows] - begin, degree) + np.arange(degree.sum())
    others = partition_of(neighbour[entries])
    return _SampledRows(
        own=partition_of(rows + first),
        lowest=np.minimum.reduceat(others, begin),
        highest=np.maximum.reduceat(others, begin),
    )
