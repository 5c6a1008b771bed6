"""Growing small, compact cells around random seeds, in sweeps over the graph.

Each sweep extends the cells, and seeds new ones among the vertices that have none yet. A task sweeps a run of
consecutive partitions. Within its run it sees what the same sweep has found, and elsewhere what the sweep before had.
The runs depend only on the graph, so the cells do not depend on the workers.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.adjacency import Adjacency, totals_by_label
from ...runtime.slicing import even_runs, slices
from ...stages.graphs import cells as kernels
from ...stages.support.arrays import Array
from ...stages.support.bits import stream
from ...store.arrays import ArraySet
from ...store.pieces import Stacked
from ...store.store import Store
from ...store.workspace import Workspace

# The first sweep seeds about `_FEW_CELLS` cells in all, but within these two limits for each partition. Smaller cells
# take fewer sweeps to grow, but the graph of the cells must fit in one task.
_FEWEST_CELLS_A_PARTITION = 64
_MOST_CELLS_A_PARTITION = 256
_FEW_CELLS = 8192
# Each sweep multiplies the probability of seeding by this.
_DENSER = 2
# A run has at least this many partitions. Shorter runs make cells less round, and so the rims longer.
_PARTITIONS_A_RUN = 16


class Cells(NamedTuple):
    """Each vertex's cell, in one piece for each run of partitions, and the `number` of cells. Some may be empty."""

    of_vertex: Stacked
    number: int


class _Swept(NamedTuple):
    """A run's new `state`, the number that its next cell would have had, and how many of its vertices have no cell."""

    state: ArraySet
    next_cell: int
    unreached: int


def grow_cells(workspace: Workspace, rows: Adjacency, seed: np.uint64, per_vertex: ArraySet) -> Cells:
    """Give each vertex of a graph a cell. Fast-growing parts of the graph get large cells.

    `per_vertex` is the graph's, and has its components.
    """
    store = workspace.store
    runner = workspace.runner
    run_count = max(len(rows.parts) // _PARTITIONS_A_RUN, 1)
    runs = [rows.only(run) for run in even_runs(len(rows.parts), run_count)]
    partition_size = rows.bounds[-1] / len(rows.parts)
    cells_a_partition = int(np.clip(_FEW_CELLS // len(rows.parts), _FEWEST_CELLS_A_PARTITION, _MOST_CELLS_A_PARTITION))
    cell_size = int(partition_size) // cells_a_partition
    of_component, count = _gather_small_components(workspace, rows, per_vertex, cell_size)
    tasks = [partial(_first_state, store, per_vertex, of_component, run.span) for run in runs]
    state = Stacked(runner.map("order", tasks), "state")

    odds = cells_a_partition / partition_size
    for sweep in itertools.count():
        seeding = kernels.Seeding(stream(int(seed), sweep), odds, hops=2 * sweep, next_cell=count, stride=len(runs))
        swept = _sweep_runs(workspace, runs, state, seeding, backwards=sweep % 2 == 1)
        store.discard(state.sets)
        state = Stacked([found.state for found in swept], "state")
        newest_cell = max(found.next_cell for found in swept) - seeding.stride
        count = min(max(count, newest_cell + 1), int(kernels.CELL))
        all_reached = not any(found.unreached for found in swept)
        if odds > 1 or (sweep > 0 and all_reached):
            break
        odds *= _DENSER

    pieces = runner.map("order", [partial(_cells_in, store, piece, count) for piece in state.sets])
    store.discard(state.sets)
    return Cells(Stacked(pieces, "cell"), count)


def _gather_small_components(
    workspace: Workspace, rows: Adjacency, per_vertex: ArraySet, cell_size: int
) -> tuple[ArraySet | None, int]:
    """Put the components that are smaller than a cell into shared cells. Otherwise each would need a cell of its own.

    Returns the `state` in which each component's vertices begin, and the number of cells that this has used. The state
    is None if the graph is connected.
    """
    count = per_vertex.length("share")
    if count < 2:
        return None, 0
    sizes = totals_by_label(workspace, rows, partial(_components_in, per_vertex), count, with_entries=False)
    return workspace.runner.call("order", partial(_shared_cells, workspace.store, sizes, cell_size))


def _components_in(per_vertex: ArraySet, span: slice) -> Array:
    return per_vertex.read("component", span.start, span.stop)


def _shared_cells(store: Store, component_sizes: Callable[[], Array], cell_size: int) -> tuple[ArraySet, int]:
    """The task that fills cells with the small components, in their order. The others are left unreached."""
    sizes = component_sizes()
    is_large = sizes >= cell_size
    sizes[is_large] = 0
    cell = np.cumsum(sizes, out=sizes)
    cell //= max(cell_size, 1)
    state = store.arena.adopt({"state": cell}, {"state": np.uint32})
    state["state"][is_large] = kernels.UNREACHED
    return store.save_temporary(state), int(cell[-1]) + 1


def _first_state(store: Store, per_vertex: ArraySet, of_component: ArraySet | None, span: slice) -> ArraySet:
    """The state of a `span` of vertices before the first sweep: that of their components, or else unreached."""
    state = store.arena.allocate(span.stop - span.start, np.uint32)
    if of_component is None:
        state[:] = kernels.UNREACHED
    else:
        component = _components_in(per_vertex, span)
        table = of_component.read("state")
        for few in slices(len(state)):
            state[few] = table[component[few]]
    return store.save_temporary({"state": state})


def _sweep_runs(
    workspace: Workspace, runs: list[Adjacency], before: Stacked, seeding: kernels.Seeding, backwards: bool
) -> list[_Swept]:
    """One sweep over the whole graph, with a task for each run. The runs take turns at the numbers of new cells."""
    tasks = []
    for turn, run in enumerate(runs):
        own_seeding = seeding._replace(next_cell=seeding.next_cell + turn)
        tasks.append(partial(_sweep, workspace.store, before, backwards, run, own_seeding))
    return workspace.runner.map("order", tasks)


def _sweep(store: Store, before: Stacked, backwards: bool, rows: Adjacency, seeding: kernels.Seeding) -> _Swept:
    """The task that sweeps one run of `rows`, from the state that all vertices had `before`."""
    own = store.arena.adopt({"state": before.around(rows.span)[rows.span]})
    unreached = 0
    for start, neighbour, first in rows.sweep(backwards):
        states = kernels.States(before.around(rows.span, neighbour), own["state"], rows.span.start)
        next_cell, missed = kernels.grow(start, neighbour, first, backwards, seeding, states)
        seeding = seeding._replace(next_cell=next_cell)
        unreached += missed
    return _Swept(store.save_temporary(own), seeding.next_cell, unreached)


def _cells_in(store: Store, piece: ArraySet, count: int) -> ArraySet:
    """The cells in a `piece` of the final state. A vertex that no cell has reached counts towards the last."""
    cell = store.arena.allocate(piece.length("state"), np.uint32)
    np.bitwise_and(piece.read("state"), kernels.CELL, out=cell)
    np.minimum(cell, count - 1, out=cell)
    return store.save_temporary({"cell": cell})
