"""α-splitting, which makes level 0: uniformly (Lemma 3.2), or by estimated leverage scores (Lemma 3.3)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..model.graph import Graph, find_components, per_vertex, trimmed
from ..model.level import Level, LevelPart, level_of, save_level_part
from ..model.vertices import Ids
from ..stages import split as kernels
from ..stages.support.arrays import Array, MatrixRows
from ..stages.support.bits import SUBSAMPLE
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .settings import LevelSettings


@dataclass(frozen=True)
class Sketch:
    """Potentials of random projections, as `sketch` arrays, and the components of the graph they belong to."""

    blocks: list[ArraySet]
    per_vertex: ArraySet


def split(
    workspace: Workspace,
    graph: Graph,
    settings: LevelSettings,
    sketcher: Callable[[], Sketch],
    kept: Array | None = None,
) -> Level:
    if stored := workspace.store.read("split", Level):
        return stored
    sketch = sketcher() if settings.options.split == "leverage" else None
    with workspace.progress.stage("split"):
        workspace.store.remove("split")
        store = workspace.store.under("split")
        spans = zip(graph.parts, itertools.pairwise(graph.bounds), strict=True)
        lean = replace(graph, parts=[], couplings=[])
        tasks = [
            partial(_split, store, lean, settings, sketch, p, saved, *span) for p, (saved, span) in enumerate(spans)
        ]
        marks = None if kept is None else store.save("kept", {"kept": kept})
        level = level_of(workspace.runner.map("split", tasks), graph.bounds, marks)
        workspace.store.commit("split", level)
    workspace.progress.say(f"split ({settings.options.split}): {level.multi_edges:,} multi-edges")
    return level


def _split(
    store: Store,
    graph: Graph,
    settings: LevelSettings,
    sketch: Sketch | None,
    part: int,
    saved: ArraySet,
    first: int,
    last: int,
) -> LevelPart:
    copies = (np.uint8 if max(settings.copies, settings.cap) < 256 else np.uint32)(settings.copies)
    rows, ground = MatrixRows(**saved.load()), graph.ground[first:last]
    level = kernels.split_uniformly(rows, ground, graph.vertices, graph.scale, copies, store.arena.allocate)
    if sketch:
        resistance = estimate_resistances(store, level.start, level.neighbour, first, sketch.blocks)
        resistance /= graph.scale
        subgraph = sketch.per_vertex
        kernels.split_by_leverage(level, first, resistance, subgraph["component"], subgraph["share"], settings.copies)
    return save_level_part(store, part, level, first, graph.vertices)


def estimate_resistances(store: Store, start: Array, neighbour: Array, first: int, blocks: list[ArraySet]) -> Array:
    """The mean squared drop of the projections' potentials along each entry."""
    squares = store.arena.zeros(len(neighbour), np.float64)
    for block in blocks:
        kernels.add_squared_drops(start, neighbour, first, block["sketch"], squares)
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
    return store.save(f"rows-{part}", trimmed(kept))


def _with_components(store: Store, graph: Graph) -> Graph:
    component, count = find_components(graph.parts, graph.bounds, store.arena)
    ground = store.arena.allocate(len(graph.ground), np.float64)
    # A row that rounding left short could make the subgraph indefinite.
    np.maximum(graph.ground, 0, out=ground)
    edges = sum(part.length("weight") for part in graph.parts) // 2
    arrays = store.save("vertices", per_vertex(component, count, ground, store.arena))
    return replace(graph, edges=edges, components=count, per_vertex=arrays)
