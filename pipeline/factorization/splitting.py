"""α-splitting, which makes level 0: uniformly (Lemma 3.2), or by estimated leverage scores (Lemma 3.3)."""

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
    """Potentials of random projections, as `sketch` arrays, and the components of the graph they belong to.

    It has no blocks if their solves failed.
    """

    blocks: list[ArraySet]
    per_vertex: ArraySet


@dataclass(frozen=True)
class Splitter:
    """Makes partitions of level 0 inside the tasks that use them. `kept` has the Schur terminals' rows."""

    partitions: Partitions
    settings: LevelSettings
    sketch: Sketch | None
    kept: Array

    def split(self, given: InputPart, scale: float, arena: Arena) -> LevelRows:
        """In float64, times `scale`, with copies in uint32."""
        settings = self.settings
        level = kernels.split_uniformly(
            given.rows, given.ground, settings.vertices, scale, settings.copies, arena.allocate
        )
        if self.sketch and self.sketch.blocks:
            neighbour, proper = level.neighbour.copy(), level.neighbour < settings.vertices
            neighbour[proper] = self.partitions.input_rows(neighbour[proper])
            resistance = estimate_resistances(arena, level.start, neighbour, given.row, self.sketch.blocks)
            resistance /= settings.scale
            components = self.sketch.per_vertex["component"], self.sketch.per_vertex["share"]
            by_input_rows = level._replace(neighbour=neighbour)
            kernels.split_by_leverage(by_input_rows, given.row, resistance, *components, settings.copies)
        return level

    def origins(self, given: InputPart) -> Origins:
        return Origins(given.row, np.isin(given.row, self.kept))

    def save(self, store: Store, part: int) -> LevelPart:
        given = self.partitions.load(part)
        rows, origins = self.split(given, self.settings.scale, store.arena), self.origins(given)
        rows = LevelRows(**self.settings.narrowed(rows._asdict(), store.arena))
        return save_level_part(store, part, rows, origins, self.partitions.bounds[part], self.settings.vertices)


def estimate_resistances(arena: Arena, start: Array, neighbour: Array, owner: Array, blocks: list[ArraySet]) -> Array:
    """The mean squared drop of the projections' potentials along each entry."""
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
    store, seed = workspace.store.under("input"), settings.stream(SUBSAMPLE)
    tasks = [
        partial(_subsample, store, part, saved, graph.bounds[part], 1 / settings.options.subsample, seed)
        for part, saved in enumerate(graph.parts)
    ]
    thinned = replace(graph, parts=workspace.runner.map("subsample", tasks), ids=Ids(0), fixed=None, couplings=[])
    thinned = workspace.runner.call("components", partial(_with_components, store, thinned))
    workspace.store.commit("input", thinned)
    return thinned


def _subsample(store: Store, part: int, saved: ArraySet, first: int, share: float, seed: np.uint64) -> ArraySet:
    rows = MatrixRows(**saved.load())
    kept = MatrixRows(*(store.arena.allocate(len(array), array.dtype) for array in rows))
    kernels.subsample(rows, first, share, seed, kept)
    return store.save(f"rows-{part}", trimmed(kept)._asdict())


def _with_components(store: Store, graph: Graph) -> Graph:
    component, count = find_components(graph.parts, graph.bounds, store.arena)
    ground = store.arena.allocate(len(graph.ground), np.float64)
    # A row that rounding left short could make the subgraph indefinite.
    np.maximum(graph.ground, 0, out=ground)
    edges = sum(part.length("weight") for part in graph.parts) // 2
    arrays = store.save("vertices", per_vertex(component, count, ground, store.arena))
    return replace(graph, edges=edges, components=count, per_vertex=arrays)
