"""A graph's vertices, size and locality, from one pass over its lines that keeps none of them.

A plan uses this to check a job's inputs, and to foretell its disk and time, before any graph is built.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..formats.edges import Edges, EdgeSource
from ..model.vertices import Vertices
from ..options import GraphOptions
from ..stages.graphs.components import cluster
from ..stages.support.arrays import Array
from ..store.chunks import encode_chunk
from ..store.store import Store
from .numbering import IdMode, Numbering, with_cheapest_ids

# Clusters of this size hold over a third of a mesh's cycles, and hardly any of an expander's.
_CLUSTER = 2000
# A graph is local if at least this share of its cycles close within clusters.
_CLOSED = 0.15
# With fewer edges between the clusters than this share of the vertices, a graph is nearly a tree.
_REFUSED = 0.3
# Only the first vertices are looked at if there is no room for all, but at least this many.
_FEWEST = 1 << 22
# So many entries show how well a graph compresses.
_SAMPLED = 1 << 16
# They come from so many batches, as a raster has one for each direction of its links.
_SAMPLED_BATCHES = 4
# Up to this mean degree, a graph that is no raster is taken for flat.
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
        if self.dimensions:
            return self.dimensions == 2
        return 2 * self.edges <= _FLAT_DEGREE * self.vertices


def survey_source(
    source: EdgeSource, options: GraphOptions, store: Store, thorough: bool
) -> tuple[Survey, Vertices | None]:
    """Read a source once, and return its survey and its vertices.

    Only a `thorough` survey numbers the vertices and looks at locality. Any other returns None for the vertices, and
    takes the graph for local.
    """
    return with_cheapest_ids(options, partial(_survey, source, options, store, thorough))


def _survey(
    source: EdgeSource, options: GraphOptions, store: Store, thorough: bool, mode: IdMode
) -> tuple[Survey, Vertices | None]:
    """One attempt of `survey_source`, which takes the ids to be of one kind."""
    arena = store.arena
    stream = source.open(options, arena, mode == "names")
    numbering = Numbering(store, stream, options, mode)
    locality = _Locality(store) if thorough else None
    appears = np.zeros(0, np.uint32)
    samples: list[_Sample] = []
    extremes = _Extremes()
    for edges in stream.batches:
        if not len(edges.source):
            continue
        sources, targets = numbering.codes(edges)
        if len(samples) < _SAMPLED_BATCHES:
            samples.append(_sample(edges, sources, targets))
        if edges.weight is not None and options.weights != "none":
            extremes.add(edges.weight[sources != targets])
        if locality:
            locality.add(sources, targets)
        if thorough and stream.vertices is None:
            appears = arena.grown(appears, numbering.provisional_count)
            appears[sources] = 1
            appears[targets] = 1

    lines = numbering.lines
    vertices: Vertices | None = None
    if thorough:
        numbering.check_claim()
        numbered = numbering.number(appears[: numbering.provisional_count])
        count = len(numbered.line_counts) if stream.vertices is None else stream.vertices
        vertices = Vertices(numbered.ids, count, arena)
    else:
        count = stream.vertices or numbering.interner.count or min(numbering.highest + 1, 2 * lines)
    neighbour_bytes, weight_bytes = _entry_bytes(samples) if samples else (0, 0)
    survey = Survey(
        vertices=count,
        edges=lines // 2 if stream.matrix and not stream.mirrored else lines,
        local=locality is None or locality.local,
        neighbour_bytes=neighbour_bytes,
        weight_bytes=weight_bytes,
        decades=extremes.decades,
        dimensions=len(stream.grid.shape) if stream.grid else None,
    )
    return survey, vertices


class _Sample(NamedTuple):
    """The provisional numbers of some edges' ends, and their weights."""

    source: Array
    target: Array
    weight: Array


def _sample(edges: Edges, sources: Array, targets: Array) -> _Sample:
    """The first edges of a batch, as copies, so that the batch can be freed."""
    weight = np.ones(len(sources)) if edges.weight is None else edges.weight
    return _Sample(sources[:_SAMPLED].copy(), targets[:_SAMPLED].copy(), weight[:_SAMPLED].astype(np.float64))


def _entry_bytes(samples: list[_Sample]) -> tuple[float, float]:
    """The bytes that a neighbour and a weight take in a store, found by compressing the rows of some edges."""
    source, target, weight = (np.concatenate(arrays) for arrays in zip(*samples, strict=True))
    # A store has each edge in the rows of both its ends.
    row = np.concatenate([source, target])
    neighbour = np.concatenate([target, source]).astype(np.uint32)
    entries = np.lexsort((neighbour, row))[:_SAMPLED]

    def compressed(values: Array) -> float:
        pieces, _ = encode_chunk(values, len(values))
        return sum(map(len, pieces)) / len(values)

    return compressed(neighbour[entries]), compressed(np.tile(weight, 2)[entries])


class _Extremes:
    """The least and the largest size of the weights so far, apart from zeros and those that are not finite."""

    def __init__(self) -> None:
        self._lightest = math.inf
        self._heaviest = 0.0

    def add(self, weight: Array) -> None:
        sizes = np.abs(weight, dtype=np.float64)
        sizes = sizes[(sizes > 0) & (sizes < math.inf)]
        self._lightest = min(self._lightest, float(sizes.min(initial=math.inf)))
        self._heaviest = max(self._heaviest, float(sizes.max(initial=0)))

    @property
    def decades(self) -> float:
        if not self._heaviest:
            return 0
        return math.log10(self._heaviest) - math.log10(self._lightest)


class _Locality:
    """Grows clusters along the edges as they come, and counts those that close a cycle or would make one too large."""

    def __init__(self, store: Store) -> None:
        # Room that is never touched costs nothing. It must not become a file, as it is read at random.
        self._above = store.arena.allocate(min(max(store.arena.free() // 5, _FEWEST), 2**31 - 1), np.int32)
        # So many vertices have been made clusters of their own.
        self._cleared = 0
        self._closed = 0
        self._refused = 0
        # Whether most edges of the first batch go from a smaller number to a larger.
        self._is_rising: bool | None = None

    def add(self, sources: Array, targets: Array) -> None:
        """Take in a batch of edges, by the provisional numbers of their ends."""
        # One direction is enough, and the other would pass for a cycle.
        if self._is_rising is None:
            self._is_rising = bool(2 * np.count_nonzero(sources < targets) >= len(sources))
        if not self._is_rising:
            sources, targets = targets, sources
        seen = max(self._cleared, int(sources.max()) + 1, int(targets.max()) + 1)
        reached = min(seen, len(self._above))
        self._above[self._cleared : reached] = -1
        self._cleared = reached
        closed, refused = cluster(sources, targets, _CLUSTER, self._above[:reached])
        self._closed += closed
        self._refused += refused

    @property
    def local(self) -> bool:
        """Whether the graph is like a mesh or nearly a tree, so that some order gives it compact partitions."""
        mostly_closed = self._closed >= _CLOSED * (self._closed + self._refused)
        return mostly_closed or self._refused < _REFUSED * self._cleared
