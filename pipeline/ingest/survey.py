"""A graph's vertices, size and locality, from one pass over its lines that keeps none of them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..formats.edges import EdgeSource
from ..model.vertices import Vertices
from ..options import GraphOptions
from ..stages.graphs.components import cluster
from ..stages.support.arrays import Array
from ..store.chunks import encode_chunk
from ..store.store import Store
from .numbering import Numbering, with_cheapest_ids

# Clusters of this size hold over a third of a mesh's cycles, and hardly any of an expander's.
_CLUSTER, _CLOSED = 2000, 0.15
# With fewer edges between the clusters than this share of the vertices, a graph is nearly a tree.
_REFUSED = 0.3
# Only the first vertices are looked at if there is no room for all, but at least this many.
_FEWEST = 1 << 22
# So many entries show how well a graph compresses.
_SAMPLED = 1 << 16
# They come from so many batches, as a raster has one for each direction of its links.
_SAMPLED_BATCHES = 4
_FLAT_DEGREE = 4.5


class Survey(NamedTuple):
    """Upper bounds on a graph's size, which count repeats, and a guess at whether any order gives compact partitions.

    In a store, an entry's neighbour takes `neighbour_bytes` and its weight `weight_bytes`. The weights span
    `decades`. Only a raster has `dimensions`.
    """

    vertices: int
    edges: int
    local: bool
    neighbour_bytes: float = 0
    weight_bytes: float = 0
    decades: float = 0
    dimensions: int | None = None

    @property
    def is_flat(self) -> bool:
        """Whether it seems to have two dimensions or fewer, as maps, roads and 2D grids do."""
        return self.dimensions == 2 if self.dimensions else 2 * self.edges <= _FLAT_DEGREE * self.vertices


def survey_source(
    source: EdgeSource, options: GraphOptions, store: Store, thorough: bool
) -> tuple[Survey, Vertices | None]:
    """Only a `thorough` survey numbers the vertices and looks at locality. To any other, a graph counts as local."""
    return with_cheapest_ids(options, partial(_survey, source, options, store, thorough))


def _survey(
    source: EdgeSource, options: GraphOptions, store: Store, thorough: bool, mode: str
) -> tuple[Survey, Vertices | None]:
    arena = store.arena
    stream = source.open(options, arena, mode == "names")
    numbering = Numbering(store, stream, options, mode)
    locality = _Locality(store) if thorough else None
    appears = np.zeros(0, np.uint32)
    sample: list[tuple[Array, Array, Array]] = []
    lightest = math.inf
    heaviest = 0.0
    for edges in stream.batches:
        if not len(edges.source):
            continue
        ends = numbering.codes(edges)
        if len(sample) < _SAMPLED_BATCHES:
            first = slice(_SAMPLED)
            weight = np.ones(len(ends[0])) if edges.weight is None else edges.weight
            sample.append((ends[0][first].copy(), ends[1][first].copy(), weight[first].astype(np.float64)))
        if edges.weight is not None and options.weights != "none":
            sizes = np.abs(edges.weight[ends[0] != ends[1]], dtype=np.float64)
            sizes = sizes[(sizes > 0) & (sizes < math.inf)]
            lightest = min(lightest, float(sizes.min(initial=math.inf)))
            heaviest = max(heaviest, float(sizes.max(initial=0)))
        if locality:
            locality.add(ends)
        if thorough and stream.vertices is None:
            appears = arena.grown(appears, numbering.provisional_count)
            for codes in ends:
                appears[codes] = 1
    lines = numbering.lines
    count = stream.vertices or numbering.interner.count or min(numbering.highest + 1, 2 * lines)
    vertices = None
    if thorough:
        numbering.check_claim()
        numbered = numbering.number(appears[: numbering.provisional_count])
        count = len(numbered.degree) if stream.vertices is None else stream.vertices
        vertices = Vertices(numbered.ids, count, arena)
    edge_count = lines // 2 if stream.matrix and not stream.mirrored else lines
    decades = math.log10(heaviest) - math.log10(lightest) if heaviest else 0
    neighbour_bytes, weight_bytes = _entry_bytes(sample) if sample else (0, 0)
    local = locality is None or locality.local
    dimensions = len(stream.grid.shape) if stream.grid else None
    return Survey(count, edge_count, local, neighbour_bytes, weight_bytes, decades, dimensions), vertices


def _entry_bytes(sample: list[tuple[Array, Array, Array]]) -> tuple[float, float]:
    """What a neighbour and a weight take once they are compressed, from the ends and the weights of some edges."""
    source, target, weight = (np.concatenate(arrays) for arrays in zip(*sample, strict=True))
    # A store has each edge in the rows of both its ends.
    row = np.concatenate([source, target])
    neighbour = np.concatenate([target, source]).astype(np.uint32)
    entries = np.lexsort((neighbour, row))[:_SAMPLED]

    def compressed(values: Array) -> float:
        return sum(map(len, encode_chunk(values, len(values))[0])) / len(values)

    return compressed(neighbour[entries]), compressed(np.tile(weight, 2)[entries])


class _Locality:
    """Grows clusters along the edges as they come, and counts those that close a cycle or would make one too large."""

    def __init__(self, store: Store) -> None:
        # Room that is never touched costs nothing. It must not become a file, as it is read at random.
        self._above = store.arena.allocate(min(max(store.arena.free() // 5, _FEWEST), 2**31 - 1), np.int32)
        self._cleared = 0
        self._closed = 0
        self._refused = 0
        self._direction = 0

    def add(self, ends: tuple[Array, Array]) -> None:
        if not self._direction:
            # One direction is enough, and the other would pass for a cycle.
            self._direction = 1 if 2 * np.count_nonzero(ends[0] < ends[1]) >= len(ends[0]) else -1
        reached = min(max(self._cleared, *(int(codes.max()) + 1 for codes in ends)), len(self._above))
        self._above[self._cleared : reached] = -1
        self._cleared = reached
        closed, refused = cluster(*ends[:: self._direction], _CLUSTER, self._above[:reached])
        self._closed += closed
        self._refused += refused

    @property
    def local(self) -> bool:
        mostly_closed = self._closed >= _CLOSED * (self._closed + self._refused)
        return mostly_closed or self._refused < _REFUSED * self._cleared
