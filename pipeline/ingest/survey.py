"""A graph's size and locality, from one pass over its lines that keeps none of them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..formats.edges import EdgeSource
from ..options import GraphOptions
from ..stages.graphs.components import cluster
from ..store.store import Store
from .numbering import Numbering, with_cheapest_ids

# Clusters of this size hold over a third of a mesh's cycles, and hardly any of an expander's.
_CLUSTER, _CLOSED = 2000, 0.15
# With fewer edges between the clusters than this share of the vertices, a graph is nearly a tree.
_REFUSED = 0.3
# Only the first vertices are looked at if there is no room for all, but at least this many.
_FEWEST = 1 << 22


class Survey(NamedTuple):
    """Upper bounds that count repeats, and a guess at whether any order gives compact partitions."""

    vertices: int
    edges: int
    local: bool


def survey_source(source: EdgeSource, options: GraphOptions, store: Store, locality: bool) -> Survey:
    """Unless its `locality` is asked for, a graph counts as local."""
    return with_cheapest_ids(options, partial(_survey, source, options, store, locality))


def _survey(source: EdgeSource, options: GraphOptions, store: Store, locality: bool, mode: str) -> Survey:
    stream = source.open(options, store.arena, mode == "names")
    numbering, counts, step = Numbering(store, stream, options, mode), np.zeros(2, np.int64), 0
    # Room that is never touched costs nothing. It must not become a file, as it is read at random.
    above, cleared = store.arena.allocate(min(max(store.arena.free() // 5, _FEWEST), 2**31 - 1) * locality, np.int32), 0
    for edges in stream.batches:
        if len(edges.source):
            ends = numbering.codes(edges)
            # One direction is enough, and the other would pass for a cycle.
            step = step or (1 if 2 * np.count_nonzero(ends[0] < ends[1]) >= len(ends[0]) else -1)
            reached = min(max(cleared, *(int(ids.max()) + 1 for ids in ends)), len(above))
            above[cleared:reached], cleared = -1, reached
            counts += cluster(*ends[::step], _CLUSTER, above[:cleared]) if locality else 0
    lines, (closed, refused) = numbering.lines, counts.tolist()
    vertices = stream.vertices or numbering.interner.count or min(numbering.highest + 1, 2 * lines)
    local = closed >= _CLOSED * (closed + refused) or refused < _REFUSED * cleared
    return Survey(vertices, lines // 2 if stream.matrix and not stream.mirrored else lines, local)
