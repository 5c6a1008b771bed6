"""Many levels inside one partition: Algorithm 6 (ApproxSchur), with the partition's rim as the terminals.

    set the cut aside
    while many inner vertices are left
        F = an independent set of inner vertices of low degree        in place of Algorithm 3 (5DDSubset)
        replace the edges at F by samples of the walks through F      Algorithm 4 (TerminalWalks)

An independent set has no weight inside it, so it is 5-DD, and each terminal walk through it is two edges long. Both
steps of a level are one sweep of `stages/independent_sets.py`, over a `LocalGraph` that it changes in place.

Algorithm 6 goes on until only terminals are left. These levels stop earlier, and leave the rest to the next round. In
the first round, the exact levels of `exact_rows.py` may come before them.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arena import Arena
from ...stages.assemble import by_degree, by_region
from ...stages.exact_levels import Candidates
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

# Levels end when the number of inner vertices has fallen to this fraction of the rim's. Going on would only make the
# rim dense.
_INNER_SHARE = 0.5
# A large graph goes further, because a solve must keep what is left in memory, and reads it twice in each iteration.
_INNER_SHARE_IF_LARGE = 0.1


class Eliminated(NamedTuple):
    """What some levels have eliminated."""

    # The rows of each level's F, as they were taken.
    rows: EliminatedRows
    # The order in which the factor has those rows, and their vertices in that order.
    order: Array
    vertices: Array


class Remainder(NamedTuple):
    """The edges that are `left` inside a partition after its levels, and its `cut`."""

    left: VertexRows
    cut: Cut


class LocalLevels:
    """Runs the levels of partition `part`, which has these `rows`: perhaps `run_exact`, and then `run_sampled`.

    Its vertices count from the partition's start. Those on the rim are never eliminated, nor are those marked as
    `kept`. A partition that is the whole graph has no rim, and stops at `fewest` vertices. A `keeper` is given the
    edges of each level.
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
        self._settings = settings
        self._arena = arena
        self._keeper = keeper
        self._seed = settings.stream(WALK, part)
        # The numbers that the whole level has for this partition's vertex 0, and for the ground.
        self._first = bounds[part]
        self._ground = bounds[-1]
        is_whole_graph = len(bounds) == 2
        self._fewest = fewest if is_whole_graph else None

        cut_rows = crossing(rows.start, rows.neighbour, self._first, self._ground)[0]
        self._cut_entries = len(cut_rows)
        # The cut's rows rise, so each change is one more vertex on the rim. An empty cut counts as one vertex.
        self._rim_size = np.count_nonzero(np.diff(cut_rows)) + 1
        self._terminal = kept.copy()
        self._terminal[cut_rows] = True

        # The size of the partition without its cut, before each level and after the last.
        self.sizes: list[LevelInfo] = []
        # The vertices that exact levels have left, in an order that keeps neighbours near each other.
        self.alive = np.arange(len(kept), dtype=np.uint32)
        if scattered(rows.start, rows.neighbour, self._first):
            self.alive = breadth_first(rows.start, rows.neighbour, self._first)

    def run_exact(self, given: InputPart, allowed: bool) -> tuple[ExactRows, Eliminated]:
        """Run exact levels while they pay, if any are `allowed`. Returns the matrix that is left, and their rows."""
        exact = ExactRows(given, self._first, self.alive, self._terminal, self._settings.scale, self._arena)
        while allowed and len(self.alive) > (self._fewest or 0):
            candidates = exact.candidates()
            if candidates is None:
                break
            self._run_exact_level(exact, candidates)
        vertices, rows, _ = exact.taken()
        order = by_degree(rows.start, [level.eliminated for level in self.sizes])
        return exact, Eliminated(rows, order, vertices[order])

    def run_sampled(self, rows: LevelRows) -> tuple[Eliminated, Remainder]:
        """Run sampled levels on the partition's split `rows`. Returns their rows of F, and the graph that is left.

        The `rows` are freed before the levels begin, unless the caller keeps a reference to them.
        """
        cut = self._cut_of(rows)
        graph = self._graph_of(rows)
        del rows

        inner_to_leave = max(self._inner_to_leave(graph), 0)
        while graph.waiting > inner_to_leave:
            self._run_sampled_levels(graph, inner_to_leave)

        left, last_size = graph.finish()
        taken = graph.taken()
        if self._keeper:
            self._keeper.save_level(left, eliminated=taken.vertices[:0])
        self.sizes += [*graph.levels, last_size]
        return self._in_factor_order(taken, graph.levels), Remainder(left, cut)

    def _run_exact_level(self, exact: ExactRows, candidates: Candidates) -> None:
        """Run one level, and note its size. Its multi-edges are those that a uniform split would give it."""
        edges = (len(exact.rows.weight) - self._cut_entries) // 2
        multi_edges = self._settings.copies * (edges + int(np.count_nonzero(exact.ground)))
        before = exact.eliminated
        if self._keeper:
            edges_before = self._split_edges(exact)
            exact.eliminate(candidates)
            self._keeper.save_level(edges_before, eliminated=exact.taken().vertices[before:])
        else:
            exact.eliminate(candidates)
        self.sizes.append(LevelInfo(len(self.alive), edges, exact.eliminated - before, multi_edges))
        self.alive = exact.alive

    def _split_edges(self, exact: ExactRows) -> VertexRows:
        """The edges that exact levels have left so far, in the form that the keeper takes."""
        copies = self._settings.copies
        rows = split_uniformly(exact.rows, exact.ground, self._ground, exact.scale, copies, self._arena.allocate)
        return self._graph_of(rows).edges()

    def _cut_of(self, rows: LevelRows) -> Cut:
        row, entries = crossing(rows.start, rows.neighbour, self._first, self._ground)
        return Cut(row, rows.neighbour[entries], rows.weight[entries], rows.copies[entries])

    def _graph_of(self, rows: LevelRows) -> LocalGraph:
        """A copy of the rows without their cut, in which levels can eliminate."""
        cap = self._settings.cap
        allocate = self._arena.allocate
        return LocalGraph(rows, self._first, self._ground, self.alive, self._terminal, cap, self._seed, allocate)

    def _inner_to_leave(self, graph: LocalGraph) -> int:
        """The number of inner vertices at which the sampled levels end. It may be negative."""
        if self._fewest is not None:
            return self._fewest - int(np.count_nonzero(self._terminal))
        share = _INNER_SHARE_IF_LARGE if self._settings.is_large else _INNER_SHARE
        # At least one level runs if any vertex is inner, so that rounds make progress.
        return min(graph.waiting - 1, int(share * self._rim_size))

    def _run_sampled_levels(self, graph: LocalGraph, inner_to_leave: int) -> None:
        """Run as many levels as the graph can in one go, or only one if the keeper must see each."""
        if self._keeper:
            edges_before = graph.edges()
            before = graph.eliminated
            graph.eliminate(inner_to_leave, 1)
            self._keeper.save_level(edges_before, eliminated=graph.taken().vertices[before:])
        else:
            graph.eliminate(inner_to_leave, MOST_LEVELS)

    def _in_factor_order(self, taken: VertexRows, levels: list[LevelInfo]) -> Eliminated:
        """The rows that sampled `levels` have taken, with an order in which a solve passes them quickly."""
        rows = EliminatedRows(taken.rows.start, taken.rows.neighbour, taken.rows.weight)
        order = by_degree(rows.start, [level.eliminated for level in levels])
        order = by_region(rows, taken.vertices, order, self.alive, len(self._terminal))
        return Eliminated(rows, order, taken.vertices[order])
