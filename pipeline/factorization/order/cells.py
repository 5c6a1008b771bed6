"""Growing small, compact cells around random seeds, in sweeps over the graph. Each sweep seeds what is left.

A task sweeps a run of partitions. Within its run it sees what the same sweep has found, and elsewhere what the sweep
before had. The runs depend only on the graph, so the cells do not depend on the workers.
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

# The first sweep seeds this many cells for each partition. Each later one seeds what is left so many times as densely.
_CELLS_A_PARTITION = 64
_DENSER = 2
# A run has at least so many partitions. Shorter runs make cells less round, and so the rims longer.
_PARTITIONS_A_RUN = 16


class Cells(NamedTuple):
    """Each vertex's cell, in one piece for each run of partitions. Some of the `number` may be empty."""

    of_vertex: Stacked
    number: int


class _Swept(NamedTuple):
    """A run's new `state`, the number that its next cell would have had, and how many of its vertices have no cell."""

    state: ArraySet
    next_cell: int
    unreached: int


def grow_cells(workspace: Workspace, rows: Adjacency, seed: np.uint64, per_vertex: ArraySet) -> Cells:
    """Fast-growing parts of the graph get large cells."""
    store = workspace.store
    runner = workspace.runner
    run_count = max(len(rows.parts) // _PARTITIONS_A_RUN, 1)
    runs = [rows.only(run) for run in even_runs(len(rows.parts), run_count)]
    partition_size = rows.bounds[-1] / len(rows.parts)
    gathered, count = _gather_small_components(workspace, rows, per_vertex, int(partition_size) // _CELLS_A_PARTITION)
    tasks = [partial(_first_state, store, per_vertex, gathered, run.span) for run in runs]
    state = Stacked(runner.map("order", tasks), "state")
    odds = _CELLS_A_PARTITION / partition_size
    for sweep in itertools.count():
        seeding = kernels.Seeding(stream(int(seed), sweep), odds, hops=2 * sweep, next_cell=count, stride=len(runs))
        sweep_run = partial(_sweep, store, state, sweep % 2 == 1)
        # The runs take turns at the numbers of new cells.
        sweeps = [partial(sweep_run, run, seeding._replace(next_cell=count + at)) for at, run in enumerate(runs)]
        swept = runner.map("order", sweeps)
        del sweep_run, sweeps
        store.discard(state.sets)
        state = Stacked([found.state for found in swept], "state")
        count = min(max(count, *(found.next_cell - len(runs) + 1 for found in swept)), int(kernels.CELL))
        if odds > 1 or (sweep > 0 and not any(found.unreached for found in swept)):
            break
        odds *= _DENSER
    cell = Stacked(runner.map("order", [partial(_cells_in, store, piece, count) for piece in state.sets]), "cell")
    store.discard(state.sets)
    return Cells(cell, count)


def _gather_small_components(
    workspace: Workspace, rows: Adjacency, per_vertex: ArraySet, cell_size: int
) -> tuple[ArraySet | None, int]:
    """Components below a cell's size share cells, or else there would be one for each.

    Returns the `state` in which each component's vertices begin, unless there is only one, and the number of cells.
    """
    count = per_vertex.length("share")
    if count < 2:
        return None, 0
    sizes = totals_by_label(workspace, rows, partial(_components_in, per_vertex), count, with_entries=False)
    return workspace.runner.call("order", partial(_shared_cells, workspace.store, sizes, cell_size))


def _components_in(per_vertex: ArraySet, span: slice) -> Array:
    return per_vertex.read("component", span.start, span.stop)


def _shared_cells(store: Store, component_sizes: Callable[[], Array], cell_size: int) -> tuple[ArraySet, int]:
    sizes = component_sizes()
    is_large = sizes >= cell_size
    sizes[is_large] = 0
    cell = np.cumsum(sizes, out=sizes)
    cell //= max(cell_size, 1)
    state = store.arena.adopt({"state": cell}, {"state": np.uint32})
    state["state"][is_large] = kernels.UNREACHED
    return store.save_temporary(state), int(cell[-1]) + 1


def _first_state(store: Store, per_vertex: ArraySet, of_component: ArraySet | None, span: slice) -> ArraySet:
    state = store.arena.allocate(span.stop - span.start, np.uint32)
    if of_component is None:
        state[:] = kernels.UNREACHED
    else:
        component = _components_in(per_vertex, span)
        table = of_component.read("state")
        for few in slices(len(state)):
            state[few] = table[component[few]]
    return store.save_temporary({"state": state})


def _sweep(store: Store, before: Stacked, backwards: bool, rows: Adjacency, seeding: kernels.Seeding) -> _Swept:
    own = store.arena.adopt({"state": before.around(rows.span)[rows.span]})
    unreached = 0
    for start, neighbour, first in rows.sweep(backwards):
        states = kernels.States(before.around(rows.span, neighbour), own["state"], rows.span.start)
        next_cell, missed = kernels.grow(start, neighbour, first, backwards, seeding, states)
        seeding = seeding._replace(next_cell=next_cell)
        unreached += missed
    return _Swept(store.save_temporary(own), seeding.next_cell, unreached)


def _cells_in(store: Store, piece: ArraySet, count: int) -> ArraySet:
    """A vertex that no cell has reached counts towards the last."""
    cell = store.arena.allocate(piece.length("state"), np.uint32)
    np.bitwise_and(piece.read("state"), kernels.CELL, out=cell)
    return store.save_temporary({"cell": np.minimum(cell, count - 1, out=cell)})
