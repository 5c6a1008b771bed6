"""Putting new weights under a factor that is kept.

A local factor has its own copy of the matrix, in the order of a solve, and its exact levels must be exact for the new
weights too. Both are made anew. The sampled rows stay, as the preconditioner.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.factor import ExactLevels, Factor, FactorPart
from ...model.graph import Graph
from ...stages.graphs.rims import crossing
from ...store.arrays import ArraySet
from ...store.manifests import array_sets_in, with_array_sets
from ...store.store import Store
from ...store.workspace import Workspace
from ..local.levels import LocalLevels
from ..local.solve_order import SolveOrder, save_factor_rows
from ..order.joined_rows import rows_between
from ..order.partitions import InputPart, Partitions
from ..settings import LevelSettings


def reweighted(
    workspace: Workspace, graph: Graph, settings: LevelSettings, factor: Factor, ordered: Partitions | None
) -> Factor | None:
    """The `factor` with the new graph's matrix and exact levels in place of its own.

    If the factor has a new order of the vertices, `ordered` must have the graph's rows in that order. Returns None if
    new edges have changed a halo, or the choice of the vertices in the exact levels.
    """
    bounds = factor.local_bounds
    load = ordered.load if ordered else partial(_input_part, graph, bounds)
    tasks = [
        partial(_reweighted_part, workspace.store, settings, load, bounds, *numbered)
        for numbered in enumerate(factor.parts)
    ]
    parts = [part for part in workspace.runner.map("reweight", tasks) if part]
    if len(parts) == len(factor.parts):
        return replace(factor, parts=parts, order=ordered.order if ordered else factor.order)
    workspace.store.discard(set(array_sets_in(parts)) - set(array_sets_in(factor)))
    return None


def with_own_copies(workspace: Workspace, factor: Factor, borrowed: set[ArraySet]) -> Factor:
    """The factor with a copy of each of its `borrowed` arrays, so that it outlives the chain that lent them."""
    originals = list(dict.fromkeys(arrays for arrays in array_sets_in(factor) if arrays in borrowed))
    tasks = [partial(_copied, workspace.store, f"kept-{at}", arrays) for at, arrays in enumerate(originals)]
    copies = dict(zip(originals, workspace.runner.map("copy", tasks, here=not workspace.runner.remote), strict=True))
    return with_array_sets(factor, lambda arrays: copies.get(arrays, arrays))


def _copied(store: Store, name: str, arrays: ArraySet) -> ArraySet:
    loaded = arrays.load()
    # What is held in another arena would not count against this one's budget.
    return store.save(name, loaded if arrays.arena is store.arena else store.arena.adopt(loaded))


def _input_part(graph: Graph, bounds: list[int], part: int) -> InputPart:
    first, last = bounds[part : part + 2]
    return InputPart(
        rows=rows_between(graph.parts, graph.bounds, first, last),
        ground=graph.per_vertex.read("ground", first, last),
        component=graph.per_vertex.read("component", first, last),
        row=np.arange(first, last, dtype=np.uint32),
    )


def _reweighted_part(
    store: Store,
    settings: LevelSettings,
    load: Callable[[int], InputPart],
    bounds: list[int],
    part: int,
    old: FactorPart,
) -> FactorPart | None:
    """One partition of the factor, with its matrix and its exact levels made anew from the rows that `load` gives.

    None if those rows do not fit the `old` partition's halo or exact levels.
    """
    arena = store.arena
    given = load(part)
    position = old.vertex.read("position")
    cut_rows, cut_entries = crossing(given.rows.start, given.rows.neighbour, bounds[part], bounds[-1])
    order = SolveOrder.of(position, bounds[part], cut_rows, given.rows.neighbour[cut_entries], arena)
    # No edge has gone, so a halo of the same size is the same halo.
    if len(order.halo) != old.links.length("halo"):
        return None
    exact_levels = None
    if old.exact:
        no_terminals = np.zeros(len(position), np.bool_)
        levels = LocalLevels(given.rows, no_terminals, bounds, part, settings.options.last_level, settings, arena, None)
        left, taken = levels.run_exact(given, allowed=True)
        count = len(taken.vertices)
        if count != old.exact.group.count or not np.array_equal(taken.vertices, order.vertices[:count]):
            return None
        group, _ = save_factor_rows(store, "exact", part, taken, position, np.float64, rounded=False)
        reduced = order.matrix(left.rows, left.ground, skipped=count)
        exact_levels = ExactLevels(group, store.save(f"reduced-{part}", reduced))
    matrix = store.save(f"matrix-{part}", order.matrix(given.rows, given.ground, skipped=0))
    return replace(old, matrix=matrix, exact=exact_levels)
