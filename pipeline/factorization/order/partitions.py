"""The partitions of the first round: the input's own, several of them together, or those of a new order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import plural
from ...model.graph import Graph
from ...stages.support.arrays import Array, MatrixRows
from ...stages.support.bits import CELLS
from ...store.arrays import ArraySet, look_up
from ...store.store import Store
from ...store.workspace import Workspace
from ..settings import LevelSettings
from .patches import GOOD_RIM, GOOD_RIM_IF_LARGE, HOPELESS_RIM, Adjacency, best_cuts, find_patches
from .renumbering import Ranking, joined_rows, shuffle_rows


class InputPart(NamedTuple):
    """A partition of the input, with each vertex's `row` there. `ground` is empty if the graph has none."""

    rows: MatrixRows
    ground: Array
    component: Array
    row: Array


@dataclass(frozen=True)
class Partitions:
    """Partition p is `parts[cuts[p]:cuts[p + 1]]`. With an `order`, those hold the per-vertex arrays too.

    `local` says that few enough vertices are on a rim.
    """

    bounds: list[int]
    cuts: list[int]
    parts: list[ArraySet]
    per_vertex: ArraySet
    local: bool
    order: ArraySet | None = None

    @property
    def entries(self) -> list[int]:
        return np.add.reduceat([part.length("neighbour") for part in self.parts], self.cuts[:-1]).tolist()

    def arrays(self, part: int) -> dict[str, Array]:
        sets, (first, last) = self.parts[slice(*self.cuts[part : part + 2])], self.bounds[part : part + 2]
        arrays = joined_rows([found.load() for found in sets], self.per_vertex.arena)
        if self.order is None:
            arrays |= {name: self.per_vertex.read(name, first, last) for name in ("ground", "component")}
            arrays["row"] = np.arange(first, last, dtype=np.uint32)
        return arrays

    def load(self, part: int) -> InputPart:
        arrays = self.arrays(part)
        return InputPart(MatrixRows(*map(arrays.pop, MatrixRows._fields)), **arrays)

    def input_rows(self, ids: Array) -> Array:
        return ids if self.order is None else look_up(self.parts, "row", self.bounds, ids)


def partitions_of(workspace: Workspace, graph: Graph, settings: LevelSettings) -> Partitions:
    if stored := workspace.store.read("order", Partitions):
        return stored
    count = len(graph.parts)
    given = Partitions(
        graph.bounds, list(range(count + 1)), graph.parts, graph.per_vertex, settings.local and count == 1
    )
    # The last level takes the graph whole.
    if given.local or not settings.local or graph.vertices <= settings.options.last_level:
        return given
    with workspace.progress.stage("order"):
        rows, store = Adjacency(graph.parts, graph.bounds), workspace.store.under("order")
        cuts, rim = best_cuts(rows, settings.largest)
        plan = None
        if rim > (GOOD_RIM_IF_LARGE if settings.is_large else GOOD_RIM):
            task = partial(_plan, store, workspace.store.under("factor"), graph, settings, rim)
            plan = workspace.runner.call("order", task)
        if plan is None:
            bounds = np.take(graph.bounds, cuts).tolist()
            return replace(given, bounds=bounds, cuts=cuts, local=True) if rim < HOPELESS_RIM else given
        order, ranking = plan
        parts = shuffle_rows(workspace.under("order"), given.arrays, rows, ranking)
        ordered = Partitions(ranking.bounds, list(range(len(parts) + 1)), parts, graph.per_vertex, True, order)
        workspace.store.commit("order", ordered)
        store.discard_temporary()
    workspace.progress.say(f"ordered for locality: {plural(len(ordered.parts), 'partition')}")
    return ordered


def _plan(
    store: Store, factor: Store, graph: Graph, settings: LevelSettings, rim: float
) -> tuple[ArraySet, Ranking] | None:
    """A solve needs each vertex's partition, and the shuffle its new number."""
    rows, seed = Adjacency(graph.parts, graph.bounds), settings.stream(CELLS)
    found = find_patches(rows, settings.largest, rim, seed, store.arena, graph.per_vertex)
    if found is None:
        return None
    dtype = np.uint16 if len(graph.parts) < 2**15 else np.uint32
    order = factor.save("order", store.arena.adopt({"partition": found}, {"partition": dtype}))
    return order, Ranking.of(found, store)
