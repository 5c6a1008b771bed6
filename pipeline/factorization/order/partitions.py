"""The partitions of the first round: the input's own, several of them together, or those of a new order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import plural
from ...model.adjacency import Adjacency
from ...model.factor import Factor
from ...model.graph import Graph
from ...runtime import costs
from ...runtime.forecast import BUILD
from ...stages.support.arrays import Array, MatrixRows
from ...stages.support.bits import CELLS
from ...store.arrays import ArraySet, look_up
from ...store.pieces import save_in_pieces
from ...store.workspace import Workspace
from ..settings import LevelSettings
from .cells import grow_cells
from .joined_rows import joined_rows
from .patches import GOOD_RIM, GOOD_RIM_IF_LARGE, HOPELESS_RIM, best_cuts, find_patches, rim_share
from .renumbering import Ranking, ranked, ranked_again, shuffle_rows

# An earlier order is not used again if the graph has over this many times the edges that it had, or if the fraction of
# its vertices on a rim has grown by more than this.
_MORE_EDGES = 1.25
_MORE_RIM = 0.05


class InputPart(NamedTuple):
    """A partition of the input, with each vertex's `row` there. `ground` is empty if the graph has none."""

    rows: MatrixRows
    ground: Array
    component: Array
    row: Array


@dataclass(frozen=True)
class Partitions:
    """The input, cut into the partitions of the first round."""

    # Partition p has the vertices `bounds[p]:bounds[p + 1]`, whose rows are in `parts[cuts[p]:cuts[p + 1]]`.
    bounds: list[int]
    cuts: list[int]
    parts: list[ArraySet]
    # The graph's own per-vertex arrays, in the input's order.
    per_vertex: ArraySet
    # Whether few enough vertices are on a rim for a local round.
    local: bool
    # In a new order, the `partition` of each row of the input. The `parts` then hold the per-vertex arrays too.
    order: ArraySet | None = None
    # About what share of the vertices is on a rim, if that is known.
    rim: float | None = None

    @property
    def count(self) -> int:
        return len(self.cuts) - 1

    @property
    def entries(self) -> list[int]:
        """The number of entries in each partition."""
        of_parts = [part.length("neighbour") for part in self.parts]
        return np.add.reduceat(of_parts, self.cuts[:-1]).tolist()

    def arrays(self, part: int) -> dict[str, Array]:
        """A partition's rows and its per-vertex arrays, by their names."""
        begin, end = self.cuts[part : part + 2]
        arrays = joined_rows([saved.load() for saved in self.parts[begin:end]], self.per_vertex.arena)
        if self.order is not None:
            return arrays
        first, last = self.bounds[part : part + 2]
        arrays["ground"] = self.per_vertex.read("ground", first, last)
        arrays["component"] = self.per_vertex.read("component", first, last)
        arrays["row"] = np.arange(first, last, dtype=np.uint32)
        return arrays

    def load(self, part: int) -> InputPart:
        arrays = self.arrays(part)
        rows = MatrixRows(arrays["start"], arrays["neighbour"], arrays["weight"])
        return InputPart(rows, arrays["ground"], arrays["component"], arrays["row"])

    def input_rows(self, ids: Array) -> Array:
        """The rows that some vertices have in the input, from their numbers in these partitions."""
        return ids if self.order is None else look_up(self.parts, "row", self.bounds, ids)


def partitions_of(workspace: Workspace, graph: Graph, settings: LevelSettings) -> Partitions:
    """Choose partitions with short rims, in a new order if that is needed.

    If there are none, or the options allow no local round, the result is the input's own, and is not `local`.
    """
    if stored := workspace.store.read("order", Partitions):
        return stored
    given = _as_given(graph, settings)
    # No search is needed for a single partition, without local rounds, or for a graph that is its own last level.
    if given.local or not settings.local or graph.vertices <= settings.options.last_level:
        return given
    with workspace.progress.stage("order"):
        cuts, rim = best_cuts(Adjacency(graph.parts, graph.bounds), settings.largest)
        good_rim = GOOD_RIM_IF_LARGE if settings.is_large else GOOD_RIM
        if rim > good_rim:
            rest = costs.FIRST_ROUND + costs.after_first_round(None)
            with workspace.progress.part(BUILD, costs.ORDERING, rest):
                ranking = _better_order(workspace.under("order"), graph, settings, rim)
                if ranking:
                    return _reordered(workspace, graph, given, ranking)
        workspace.store.under("order").discard_temporary()
    if rim >= HOPELESS_RIM:
        return given
    return replace(given, bounds=np.take(graph.bounds, cuts).tolist(), cuts=cuts, local=True, rim=float(rim))


def partitions_like(
    workspace: Workspace, graph: Graph, settings: LevelSettings, old_graph: Graph, old: Factor
) -> Partitions | None:
    """Put a graph into the order of an `old` chain on the same vertices.

    Returns None if that chain did not reorder its vertices for a local round, or if its order suits this graph badly.
    """
    if not (old.parts and old.order and settings.local):
        return None
    if stored := workspace.store.read("order", Partitions):
        is_the_same = stored.order and np.array_equal(stored.order.read("partition"), old.order.read("partition"))
        return stored if is_the_same else None
    if graph.edges > _MORE_EDGES * old_graph.edges or graph.nominal_budget < old_graph.nominal_budget:
        return None
    partition = old.order.read("partition")
    count = len(old.parts)
    rim = rim_share(Adjacency(graph.parts, graph.bounds), partition, count)
    old_rim = rim_share(Adjacency(old_graph.parts, old_graph.bounds), partition, count)
    if rim > old_rim + _MORE_RIM:
        return None
    del partition
    ranking = ranked_again(workspace.under("order"), old.order, graph.spans, count, float(rim))
    return _reordered(workspace, graph, _as_given(graph, settings), ranking)


def _as_given(graph: Graph, settings: LevelSettings) -> Partitions:
    """The input's own partitions. They are known to suit a local round only if there is just one."""
    count = len(graph.parts)
    is_local = settings.local and count == 1
    return Partitions(graph.bounds, list(range(count + 1)), graph.parts, graph.per_vertex, is_local)


def _reordered(workspace: Workspace, graph: Graph, given: Partitions, ranking: Ranking) -> Partitions:
    """Move the rows to the partitions of a new order, and finish the stage `order`."""
    store = workspace.store.under("order")
    # A solve needs each vertex's partition.
    dtype = np.uint16 if len(graph.parts) < 2**15 else np.uint32
    partition = ranking.partition.as_column()._replace(dtype=dtype)
    order = save_in_pieces(workspace.under("factor"), "order", {"partition": partition})
    store.discard(ranking.partition.sets)
    parts = shuffle_rows(workspace.under("order"), given.arrays, Adjacency(graph.parts, graph.bounds), ranking)
    cuts = list(range(len(parts) + 1))
    ordered = Partitions(ranking.bounds, cuts, parts, graph.per_vertex, local=True, order=order, rim=ranking.rim)
    workspace.store.commit("order", ordered)
    store.discard_temporary()
    workspace.progress.say(f"ordered for locality: {plural(len(parts), 'partition')}")
    return ordered


def _better_order(workspace: Workspace, graph: Graph, settings: LevelSettings, rim: float) -> Ranking | None:
    """Look for an order in which the share of the vertices on a rim is clearly below the present `rim`."""
    rows = Adjacency(graph.parts, graph.bounds)
    cells = grow_cells(workspace, rows, settings.stream(CELLS), graph.per_vertex)
    patches = find_patches(workspace, rows, cells, settings.largest, rim)
    return ranked(workspace, cells, patches) if patches else None
