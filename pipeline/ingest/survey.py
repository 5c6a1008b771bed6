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


class Survey(NamedTuple):
    """Upper bounds that count repeats, and a guess at whether any order gives compact partitions."""

    vertices: int
    edges: int
    local: bool


def survey_source(source: EdgeSource, options: GraphOptions, store: Store) -> Survey:
    return with_cheapest_ids(options, partial(_survey, source, options, store))


def _survey(source: EdgeSource, options: GraphOptions, store: Store, mode: str) -> Survey:
    stream = source.open(options, store.arena, mode == "names")
    numbering, above, size = Numbering(store, stream, options, mode), np.zeros(0, np.uint32), np.zeros(0, np.uint16)
    counts, step = np.zeros(2, np.int64), 0
    for edges in stream.batches:
        if len(edges.source):
            ends = numbering.codes(edges)
            # One direction is enough, and the other would pass for a cycle.
            step = step or (1 if 2 * np.count_nonzero(ends[0] < ends[1]) >= len(ends[0]) else -1)
            highest = max(int(ids.max()) for ids in ends)
            above, size = (store.arena.grown(array, highest + 1) for array in (above, size))
            counts += cluster(*ends[::step], _CLUSTER, above, size)
    lines, (closed, refused) = numbering.lines, counts.tolist()
    vertices = stream.vertices or numbering.interner.count or min(numbering.highest + 1, 2 * lines)
    local = closed >= _CLOSED * (closed + refused) or refused < _REFUSED * vertices
    return Survey(vertices, lines // 2 if stream.matrix and not stream.mirrored else lines, local)
