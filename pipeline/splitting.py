"""α-splitting, which makes level 0: uniformly (Lemma 3.2), or by estimated leverage scores (Lemma 3.3)."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .graph import Graph, find_components, per_vertex, trimmed
from .level import SUBSAMPLE, Level, Recipe, level_of, surveyed
from .pieces import Piece, Shelf
from .site import Site
from .stages import split as kernels
from .stages.arrays import Array, MatrixRows

# Potentials of random projections, as `sketch` arrays, and the per-vertex arrays of the graph they belong to.
Sketch = dict[str, Any]


def split(site: Site, graph: Graph, recipe: Recipe, sketcher: Callable[[], Sketch], kept: Array | None = None) -> Level:
    if manifest := site.store.read("split"):
        return Level(**manifest)
    sketch = sketcher() if recipe.options.split == "leverage" else None
    with site.progress.stage("split"):
        site.store.remove("split")
        shelf = site.shelf.under("split")
        spans = zip(graph.parts, itertools.pairwise(graph.bounds), strict=True)
        lean = replace(graph, parts=[], couplings=[])
        tasks = [partial(_split, shelf, lean, recipe, sketch, p, piece, *span) for p, (piece, span) in enumerate(spans)]
        marks = None if kept is None else shelf.keep("kept", {"kept": kept})
        level = level_of(site.runner.map("split", tasks), graph.bounds, marks)
        site.store.commit("split", vars(level))
    site.progress.say(f"split ({recipe.options.split}): {level.multi_edges:,} multi-edges")
    return level


def _split(
    shelf: Shelf,
    graph: Graph,
    recipe: Recipe,
    sketch: Sketch | None,
    part: int,
    piece: Piece,
    first: int,
    last: int,
) -> tuple[Piece, tuple[int, int, int]]:
    copies = (np.uint8 if max(recipe.copies, recipe.cap) < 256 else np.uint32)(recipe.copies)
    rows, ground = MatrixRows(**piece.load()), graph.per_vertex["ground"][first:last]
    level = kernels.split_uniformly(rows, ground, graph.vertices, graph.scale, copies, shelf.arena.allocate)
    if sketch:
        resistance = estimate_resistances(shelf, level.start, level.neighbour, first, sketch["blocks"])
        resistance /= graph.scale
        subgraph = sketch["per_vertex"]
        kernels.split_by_leverage(level, first, resistance, subgraph["component"], subgraph["share"], recipe.copies)
    return surveyed(shelf, part, level, first, graph.vertices)


def estimate_resistances(shelf: Shelf, start: Array, neighbour: Array, first: int, blocks: list[Piece]) -> Array:
    """The mean squared drop of the projections' potentials along each entry."""
    squares = shelf.arena.zeros(len(neighbour), np.float64)
    for block in blocks:
        kernels.add_squared_drops(start, neighbour, first, block["sketch"], squares)
    squares /= sum(block.fields["sketch"][1][1] for block in blocks)
    return squares


def subsampled(site: Site, graph: Graph, recipe: Recipe) -> Graph:
    """The graph with each edge kept with probability 1/K. Grounds all stay."""
    if recipe.options.subsample == 1:
        return graph
    if manifest := site.store.read("input"):
        return Graph(**manifest)
    site.store.remove("input")
    shelf, seed = site.shelf.under("input"), recipe.stream(SUBSAMPLE)
    tasks = [
        partial(_subsample, shelf, part, piece, graph.bounds[part], 1 / recipe.options.subsample, seed)
        for part, piece in enumerate(graph.parts)
    ]
    thinned = replace(graph, parts=site.runner.map("subsample", tasks), ids={"first": 0}, fixed=None, couplings=[])
    thinned = site.runner.call("components", partial(_with_components, shelf, thinned))
    site.store.commit("input", vars(thinned))
    return thinned


def _subsample(shelf: Shelf, part: int, piece: Piece, first: int, share: float, seed: np.uint64) -> Piece:
    rows = MatrixRows(**piece.load())
    kept = MatrixRows(*(shelf.arena.allocate(len(array), array.dtype) for array in rows))
    kernels.subsample(rows, first, share, seed, kept)
    return shelf.keep(f"rows-{part}", trimmed(kept))


def _with_components(shelf: Shelf, graph: Graph) -> Graph:
    component, count = find_components(graph.parts, graph.bounds, shelf.arena)
    ground = shelf.arena.allocate(len(graph.per_vertex["ground"]), np.float64)
    # A row that rounding left short could make the subgraph indefinite.
    np.maximum(graph.per_vertex["ground"], 0, out=ground)
    edges = sum(part.fields["weight"][1][0] for part in graph.parts) // 2
    arrays = shelf.keep("vertices", per_vertex(component, count, ground, shelf.arena))
    return replace(graph, edges=edges, components=count, per_vertex=arrays)
