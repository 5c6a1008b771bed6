"""α-splitting, which makes level 0: uniformly (Lemma 3.2), or by estimated leverage scores (Lemma 3.3).

Each edge becomes parallel copies of low leverage, so that no single sample matters much. The copies are only counted:
an entry keeps its whole weight, and says among how many copies that is shared.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..model.graph import Graph, find_components, per_vertex
from ..model.level import LevelPart, Origins, save_level_part
from ..model.vertices import Ids
from ..runtime.arena import Arena
from ..stages import split as kernels
from ..stages.support.arrays import Array, LevelRows, MatrixRows, trimmed
from ..stages.support.bits import SUBSAMPLE
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .order.partitions import InputPart, Partitions
from .settings import LevelSettings


@dataclass(frozen=True)
class Sketch:
    """What leverage scores are estimated from. It is the manifest of the stage `sketch`.

    Each of the `blocks` has an array `sketch`, with the subgraph's potentials under some random projections. There are
    no blocks if those solves did not converge. `per_vertex` has the subgraph's `component` and `share`.
    """

    blocks: list[ArraySet]
    per_vertex: ArraySet


@dataclass(frozen=True)
class Splitter:
    """Makes partitions of level 0 inside the tasks that use them.

    Without a `sketch`, the split is uniform. `kept` has the rows of the terminals of a Schur complement.
    """

    partitions: Partitions
    settings: LevelSettings
    sketch: Sketch | None
    kept: Array

    def split(self, given: InputPart, scale: float, arena: Arena) -> LevelRows:
        """Split a partition's edges into copies. The result has float64 weights, times `scale`, and uint32 copies."""
        settings = self.settings
        level = kernels.split_uniformly(
            given.rows, given.ground, settings.vertices, scale, settings.copies, arena.allocate
        )
        if self.sketch and self.sketch.blocks:
            self._set_copies_by_leverage(level, given.row, self.sketch, arena)
        return level

    def origins(self, given: InputPart) -> Origins:
        """The input's rows of a partition's vertices, and which of them must be kept."""
        return Origins(given.row, np.isin(given.row, self.kept))

    def save(self, store: Store, part: int) -> LevelPart:
        """The task that splits one partition of the input, and saves it as one of level 0."""
        given = self.partitions.load(part)
        rows = self.split(given, self.settings.scale, store.arena)
        origins = self.origins(given)
        rows = LevelRows(**self.settings.narrowed(rows._asdict(), store.arena))
        return save_level_part(store, part, rows, origins, self.partitions.bounds[part], self.settings.vertices)

    def _set_copies_by_leverage(self, level: LevelRows, own_rows: Array, sketch: Sketch, arena: Arena) -> None:
        """Give each entry ⌈τ/α⌉ copies, for its leverage τ. The sketch knows vertices by their rows in the input."""
        settings = self.settings
        neighbour = level.neighbour.copy()
        is_vertex = level.neighbour < settings.vertices
        neighbour[is_vertex] = self.partitions.input_rows(neighbour[is_vertex])
        resistance = estimate_resistances(arena, level.start, neighbour, own_rows, sketch.blocks)
        resistance /= settings.scale
        component = sketch.per_vertex["component"]
        share = sketch.per_vertex["share"]
        by_input_rows = level._replace(neighbour=neighbour)
        kernels.split_by_leverage(by_input_rows, own_rows, resistance, component, share, settings.copies)


def estimate_resistances(arena: Arena, start: Array, neighbour: Array, owner: Array, blocks: list[ArraySet]) -> Array:
    """Each entry's effective resistance, as the mean squared drop of the projections' potentials along it.

    Row i is that of vertex `owner[i]`. The `blocks` have the potentials.
    """
    squares = arena.zeros(len(neighbour), np.float64)
    for block in blocks:
        kernels.add_squared_drops(start, neighbour, owner, block["sketch"], squares)
    squares /= sum(block.fields["sketch"].shape[1] for block in blocks)
    return squares


def subsampled(workspace: Workspace, graph: Graph, settings: LevelSettings) -> Graph:
    """The graph with each edge kept with probability 1/K. Grounds all stay."""
    if settings.options.subsample == 1:
        return graph
    if stored := workspace.store.read("input", Graph):
        return stored
    workspace.store.remove("input")
    store = workspace.store.under("input")
    seed = settings.stream(SUBSAMPLE)
    share = 1 / settings.options.subsample
    tasks = [
        partial(_subsample, store, part, saved, graph.bounds[part], share, seed)
        for part, saved in enumerate(graph.parts)
    ]
    parts = workspace.runner.map("subsample", tasks)
    thinned = replace(graph, parts=parts, ids=Ids(0), fixed=None, couplings=[])
    thinned = workspace.runner.call("components", partial(_with_components, store, thinned))
    workspace.store.commit("input", thinned)
    return thinned


def _subsample(store: Store, part: int, saved: ArraySet, first: int, share: float, seed: np.uint64) -> ArraySet:
    """The task that saves about this `share` of the edges of one partition, which begins at vertex `first`."""
    rows = MatrixRows(**saved.load())
    kept = MatrixRows._make(store.arena.allocate(len(array), array.dtype) for array in rows)
    kernels.subsample(rows, first, share, seed, kept)
    return store.save(f"rows-{part}", trimmed(kept)._asdict())


def _with_components(store: Store, graph: Graph) -> Graph:
    """A graph that has lost edges, with its edges counted and its components found anew."""
    component, count = find_components(graph.parts, graph.bounds, store.arena)
    ground = store.arena.allocate(len(graph.ground), np.float64)
    # A ground that rounding made slightly negative could make the subgraph indefinite.
    np.maximum(graph.ground, 0, out=ground)
    edges = sum(part.length("weight") for part in graph.parts) // 2
    arrays = store.save("vertices", per_vertex(component, count, ground, store.arena))
    return replace(graph, edges=edges, components=count, per_vertex=arrays)
