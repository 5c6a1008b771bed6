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

# Shares of the vertices that are on a rim. Partitions grow until it is small, a new order is sought unless it is good,
# and local levels gain nothing if it is hopeless.
_SMALL_RIM, GOOD_RIM, HOPELESS_RIM = 0.08, 0.25, 0.55
# On a graph that is large for its budget, the rims limit how many columns a solve can take at once.
GOOD_RIM_IF_LARGE = 0.05
# Partitions grow no further than to this number, which keeps some cores busy.
_FEWEST_PARTS = 4
_SAMPLED_PARTS = 4
# A cell of a mesh touches about 15 others, and one of an expander hundreds. Each pair counts for two cells.
_MOST_PAIRS_A_CELL = 24
# The pairs of so many partitions fit a task's memory, even if every edge makes one.
_PARTITIONS_A_TASK = 2


class Patches(NamedTuple):
    """The `partition` of each cell, how many partitions there are, and the share of the vertices on a `rim`."""

    of_cell: ArraySet
    number: int
    rim: float


def even_cuts(loads: Array, count: int) -> Array:
    """Cuts between consecutive partitions, into at most `count` groups of about equal loads."""
    running = np.cumsum(loads) - loads / 2
    return np.unique([0, *np.searchsorted(running, loads.sum() * np.arange(1, count) / count), len(loads)])


def _grown(loads: Array, largest: int, rim_share: Callable[[Array], float]) -> tuple[list[int], float]:
    """Group partitions until their rims are small, or they are as large as they may be."""
    cuts = np.arange(len(loads) + 1)
    rim, count = rim_share(cuts), (1 << (len(loads) * 3 // 4).bit_length()) // 2
    while rim > _SMALL_RIM and count >= _FEWEST_PARTS:
        fewer = even_cuts(loads, count)
        if np.add.reduceat(loads, fewer[:-1]).max() > largest:
            break
        cuts, rim, count = fewer, rim_share(fewer), count // 2
    return cuts.tolist(), rim


def _sampled_rims(rows: Adjacency, partition_of: Callable[[Array], Array]) -> Callable[[Array], float]:
    """A function from cuts between the partitions to the share of the vertices on a rim, by a sample of the rows."""
    ranges, count = [], len(rows.parts)
    # Neighbouring partitions are sampled together, as only some of them end a group.
    for part in np.unique((np.arange(1, 2 * _SAMPLED_PARTS, 2) * count) // (2 * _SAMPLED_PARTS) + [[0], [1]]) % count:
        start, neighbour = rows.parts[part].read("start"), rows.parts[part].read("neighbour")
        filled = np.flatnonzero(start[1:] > start[:-1])
        filled = filled[:: max(1, len(filled) // 2000) | 1]
        degree = (start[filled + 1] - start[filled]).clip(max=64).astype(np.int64)
        begin, own = np.cumsum(degree) - degree, filled + rows.bounds[part]
        others = neighbour[np.repeat(start[filled] - begin, degree) + np.arange(degree.sum())]
        others = partition_of(others)
        if len(filled):
            ranges.append([partition_of(own), np.minimum.reduceat(others, begin), np.maximum.reduceat(others, begin)])

    def share(cuts: Array) -> float:
        own, low, high = np.searchsorted(cuts, np.concatenate([np.zeros((3, 0)), *ranges], axis=1), side="right")
        return np.count_nonzero((low != own) | (high != own)) / max(len(own), 1)

    return share


def best_cuts(rows: Adjacency, largest: int) -> tuple[list[int], float]:
    """Groups of the partitions as they are, and the share of the vertices on their rims."""
    return _grown(
        rows.loads(), largest, _sampled_rims(rows, lambda ids: np.searchsorted(rows.bounds, ids, "right") - 1)
    )


def rim_share(rows: Adjacency, partition: Array, count: int) -> float:
    """The share of the vertices that are on a rim, where each is in its `partition`, of so many."""
    return _sampled_rims(rows, partition.__getitem__)(np.arange(count + 1))


def find_patches(workspace: Workspace, rows: Adjacency, cells: Cells, largest: int, rim: float) -> Patches | None:
    """Cut the graph of the cells into partitions. None if no order beats the present `rim`, as on an expander."""
    # Where one task has grown all the cells, one can hold their pairs, and it soon sees if they are too many.
    tasks = 1 if len(cells.of_vertex.sets) == 1 else len(rows.parts) // _PARTITIONS_A_TASK
    runs = [rows.only(run) for run in even_runs(len(rows.parts), tasks)]
    bounds = [run.start for run in even_runs(cells.number, tasks)] + [cells.number]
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
    load = cell_loads()
    if touching.entries >= 2 * _MOST_PAIRS_A_CELL * np.count_nonzero(load):
        return None
    graph = joined_rows([part.load() for part in touching.parts], store.arena)
    # With a power of two, any halving of their number joins the two sides of a cut.
    of_cell = kernels.bisect(graph["start"], graph["neighbour"], load, 1 << (len(rows.parts) - 1).bit_length())
    of_cell = np.unique(of_cell[load > 0]).searchsorted(of_cell)
    loads = np.bincount(of_cell, load)
    cuts, found = _grown(loads, largest, _sampled_rims(rows, lambda ids: of_cell[cell.whole()[ids]]))
    if found >= min(HOPELESS_RIM, 0.8 * rim) or loads.max() > 2 * max(largest, rows.loads().max()):
        return None
    partition = (np.searchsorted(cuts, of_cell, side="right") - 1).astype(np.uint32)
    return Patches(store.save_temporary({"partition": partition}), len(cuts) - 1, float(found))
