"""Many levels inside one partition: Algorithm 6, with the partition's rim as the terminals."""

from typing import NamedTuple

import numpy as np

from ...runtime.arena import Arena
from ...stages.assemble import by_degree, by_region
from ...stages.graphs.cells import breadth_first, scattered
from ...stages.graphs.pool import MOST_LEVELS
from ...stages.graphs.rims import Cut, crossing
from ...stages.local_graph import LocalGraph, VertexRows
from ...stages.split import split_uniformly
from ...stages.support.arrays import Array, EliminatedRows, LevelInfo, LevelRows, MatrixRows
from ...stages.support.bits import WALK
from ..kept_levels import PartKeeper
from ..order.partitions import InputPart
from ..settings import LevelSettings
from .exact_rows import ExactRows

# Levels end when the inner vertices are this share of the rim. Going on would only make the rim dense.
_INNER_SHARE = 0.5
# A large graph goes on all the same: what is left must be in a solve's memory, and is read twice in each iteration.
_INNER_SHARE_IF_LARGE = 0.1


class Eliminated(NamedTuple):
    """Rows of F, the `order` in which the factor has them, and their `vertices` in that order."""

    rows: EliminatedRows
    order: Array
    vertices: Array


class Remainder(NamedTuple):
    """The edges that are `left` inside a partition, and its `cut`."""

    left: VertexRows
    cut: Cut


class LocalLevels:
    """Vertices count from the partition's start. `alive` has those that exact levels leave, in an order with locality.

    `sizes` counts the graph without its cut, before each level and after the last. A partition that is the whole graph
    stops at `fewest` vertices.
    """

    def __init__(
        self,
        rows: MatrixRows | LevelRows,
        kept: Array,
        bounds: list[int],
        part: int,
        fewest: int,
        settings: LevelSettings,
        arena: Arena,
        keeper: PartKeeper | None,
    ) -> None:
        self._settings, self._arena, self._keeper, self._seed = settings, arena, keeper, settings.stream(WALK, part)
        self._first, self._ground, self._fewest = bounds[part], bounds[-1], fewest if len(bounds) == 2 else None
        across, self._kept = crossing(rows.start, rows.neighbour, self._first, self._ground)[0], kept.copy()
        self._across, self._rim, self._kept[across] = len(across), np.count_nonzero(np.diff(across)) + 1, True
        self.sizes: list[LevelInfo] = []
        self.alive = np.arange(len(kept), dtype=np.uint32)
        if scattered(rows.start, rows.neighbour, self._first):
            self.alive = breadth_first(rows.start, rows.neighbour, self._first)

    def run_exact(self, given: InputPart, allowed: bool) -> tuple[ExactRows, Eliminated]:
        settings, allocate = self._settings, self._arena.allocate
        exact = ExactRows(given, self._first, self.alive, self._kept, settings.scale, self._arena)
        while allowed and len(self.alive) > (self._fewest or 0) and len(candidates := exact.candidates()):
            edges, before, kept = (len(exact.rows.weight) - self._across) // 2, exact.count, None
            copies = settings.copies * (edges + int(np.count_nonzero(exact.ground)))
            if self._keeper:
                rows = split_uniformly(exact.rows, exact.ground, self._ground, exact.scale, settings.copies, allocate)
                kept = self._graph(rows).edges()
            exact.eliminate(candidates)
            self.sizes.append(LevelInfo(len(self.alive), edges, exact.count - before, copies))
            self._keep(kept, exact.taken().vertices[before:])
            self.alive = exact.alive
        vertices, taken = exact.taken()
        order = by_degree(taken.start, [level.eliminated for level in self.sizes])
        return exact, Eliminated(taken, order, vertices[order])

    def run_sampled(self, rows: LevelRows) -> tuple[Eliminated, Remainder]:
        row, at = crossing(rows.start, rows.neighbour, self._first, self._ground)
        cut, graph = Cut(row, *(array[at] for array in rows[1:])), self._graph(rows)
        del rows
        if self._fewest is None:
            # Any that are inner go through one level, so that rounds make progress.
            share = _INNER_SHARE_IF_LARGE if self._settings.is_large else _INNER_SHARE
            fewest = min(graph.waiting - 1, int(share * self._rim))
        else:
            fewest = self._fewest - int(np.count_nonzero(self._kept))
        while graph.waiting > max(fewest, 0):
            kept, before = graph.edges() if self._keeper else None, graph.eliminated
            graph.eliminate(max(fewest, 0), 1 if kept else MOST_LEVELS)
            self._keep(kept, graph.taken().vertices[before:])
        (left, last), (vertices, found) = graph.finish(), graph.taken()
        self._keep(left, vertices[:0])
        self.sizes += [*graph.levels, last]
        taken, order = EliminatedRows(*found[:3]), by_degree(found.start, [level.eliminated for level in graph.levels])
        order = by_region(taken, vertices, order, self.alive, len(self._kept))
        return Eliminated(taken, order, vertices[order]), Remainder(left, cut)

    def _graph(self, rows: LevelRows) -> LocalGraph:
        place = self._first, self._ground, self.alive, self._kept
        return LocalGraph(rows, *place, self._settings.cap, self._seed, self._arena.allocate)

    def _keep(self, edges: VertexRows | None, taken: Array) -> None:
        if self._keeper and edges:
            self._keeper.level(edges, taken)
