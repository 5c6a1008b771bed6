"""A partition's graph while its sampled levels run.

`independent_sets.sweep` does the eliminating. This module allocates and enlarges its arrays, and counts the levels'
sizes.
"""

from typing import NamedTuple

import numpy as np

from .graphs.pool import (
    BLOCK,
    FIRST_SLOT,
    GATHERED,
    GONE,
    HEAD,
    MOST_COPIES,
    MOST_LEVELS,
    RECORD,
    Pool,
    fill_pool,
    mirror,
)
from .independent_sets import ESTIMATES, NO_ROW, PENDING_SAMPLES, STATE, Changes, Rule, Scratch, drain, sweep
from .support.arrays import Allocate, Array, LevelInfo, LevelRows, trimmed
from .support.machine import WINDOW

# A level takes degrees up to this quantile. A higher one adds more edges and, on road networks, iterations.
_SHARE = 0.35
# A new pool has this many records for each entry. Levels need about 2.5 at their peak, and memory that is never touched
# costs little.
_RECORDS = 3
# Parallel edges are merged once the pool holds this many times the blocks that it began with.
_BLOATED = 4


class VertexRows(NamedTuple):
    """Row i belongs to `vertices[i]`. Neighbours count from the partition's start, and the ground follows its last."""

    vertices: Array
    rows: LevelRows


class LocalGraph:
    """The multigraph inside one partition, which sampled levels change in place.

    Call `eliminate` until few enough vertices are `waiting`, and then `finish`. `taken()` has the rows of the factor.
    """

    def __init__(
        self,
        rows: LevelRows,
        first: int,
        ground: int,
        order: Array,
        terminal: Array,
        cap: int,
        seed: np.uint64,
        allocate: Allocate,
    ) -> None:
        """Copy the `rows` of a partition that begins at the vertex `first`, without the entries to other partitions.

        Only the vertices in `order` have rows, and they are visited in that order. Those marked as `terminal` are never
        taken. A merged edge keeps at most `cap` copies.
        """
        # The sizes of the finished levels, as far as `finish` has counted them.
        self.levels: list[LevelInfo] = []
        self._allocate = allocate
        self._cap = min(cap, int(MOST_COPIES))
        self._seed = seed
        self._terminal = terminal
        self._alive = order

        count = len(terminal)
        self._head = allocate(count + 1, HEAD)
        self._slot = allocate(count + 1, np.uint32)
        self._slot[-1] = 0
        longest = count + WINDOW + PENDING_SAMPLES + FIRST_SLOT
        self._scratch = Scratch(
            row=allocate(longest, GATHERED),
            key=allocate(longest, np.uint64),
            order=allocate(2 * longest, np.uint32),
            tail=allocate(longest, np.float64),
            samples=allocate(longest, RECORD),
            histogram=np.empty(ESTIMATES, np.int64),
        )
        self._states = np.zeros(1, STATE)
        self._state = self._states[0]
        self._taken = self._empty_rows(len(order), entries=3 * len(rows.weight), copies=count + 1)
        self._load(rows, first, ground, has_each_edge_once=False)

    @property
    def waiting(self) -> int:
        """How many vertices can still be taken."""
        return int(self._state["waiting"])

    @property
    def eliminated(self) -> int:
        return int(self._state["rows"])

    def eliminate(self, inner_to_leave: int, levels: int = MOST_LEVELS) -> None:
        """Run up to `levels` levels, and stop once at most `inner_to_leave` vertices are waiting.

        It also stops if parallel edges have bloated the pool. The next call merges those first.
        """
        if self._state["top"] <= self._lowest_top or self._state["level"] == MOST_LEVELS:
            # Loading the graph anew merges its parallel edges, and counts its levels from 0 again.
            left, _ = self.finish()
            self._load(left.rows, 0, len(self._terminal), has_each_edge_once=True)
            del left
        last_level = min(int(self._state["level"]) + levels, MOST_LEVELS)
        while True:
            rule = Rule(_SHARE, self._cap, self._seed, inner_to_leave, last_level, self._lowest_top)
            if sweep(self._pool, self._waiting, rule, self._states, self._scratch, self._changes, *self._taken):
                return
            if self._state["top"] < self._state["needed_blocks"]:
                self._enlarge_pool()
            else:
                self._enlarge_taken_rows()

    def taken(self) -> VertexRows:
        """The eliminated vertices, and the rows that they had then."""
        return VertexRows(self._taken.vertices[: self.eliminated], trimmed(self._taken.rows, self.eliminated))

    def edges(self) -> VertexRows:
        """Each edge that is left, once. The graph stays as it is."""
        pool = self._pool._replace(free=self._pool.free.copy(), slot=self._pool.slot.copy())
        return self._drain(pool, self._changes.edges.copy())

    def finish(self) -> tuple[VertexRows, LevelInfo]:
        """Empty the graph, and append the sizes of the levels that have run to `levels`.

        Returns the edges that were left, each once, and the size of the graph that they make.
        """
        left = self._drain(self._pool, self._changes.edges)
        counted = slice(0, int(self._state["level"]) + 1)
        taken_before = self._changes.first_row[counted] - self._changes.first_row[0]
        vertices = (len(self._alive) - taken_before).tolist()
        edges = np.cumsum(self._changes.edges[counted]).tolist()
        eliminated = [*np.diff(taken_before).tolist(), 0]
        copies = np.cumsum(self._changes.copies[counted]).tolist()
        *finished, last = map(LevelInfo, vertices, edges, eliminated, copies)
        self.levels += finished
        self._alive = left.vertices
        del self._pool
        return left, last

    def _load(self, rows: LevelRows, first: int, ground: int, has_each_edge_once: bool) -> None:
        """Put the rows of the vertices that are alive into a new pool, and begin at level 0."""
        records = 2 * len(rows.weight) if has_each_edge_once else len(rows.weight)
        blocks = _RECORDS * records // BLOCK + len(self._alive) + 4
        link = self._allocate(blocks, np.uint32)
        free = self._allocate(blocks, np.uint32)
        free[:] = np.arange(blocks, dtype=np.uint32)[::-1]
        self._pool = Pool(self._allocate(blocks * BLOCK, RECORD), link, free, self._head, self._slot)
        top, copies = fill_pool(self._pool, self._alive, rows, first, ground, has_each_edge_once)
        self._waiting = self._alive[~self._terminal[self._alive]]
        self._lowest_top = blocks - _BLOATED * (blocks - top) - PENDING_SAMPLES

        most_levels = min(len(self._alive), MOST_LEVELS)
        self._changes = Changes(*np.zeros((3, most_levels + 2), np.int64))
        self._changes.first_row[0] = self.eliminated
        self._changes.copies[0] = copies
        self._state["level"] = 0
        self._state["waiting"] = len(self._waiting)
        self._state["next"] = 0
        self._state["top"] = top
        self._state["degree"] = NO_ROW

    def _drain(self, pool: Pool, edges_by_level: Array) -> VertexRows:
        """Empty a `pool` into new rows that have each edge once. Each is counted in `edges_by_level`."""
        alive = self._alive[pool.slot[self._alive] != GONE]
        top = int(self._state["top"])
        # Each edge that is loaded gets two records, except one to the ground.
        most_edges = (len(pool.free) - top) * BLOCK // 2 + len(alive)
        left = self._empty_rows(len(alive), entries=most_edges, copies=most_edges)
        left.vertices[:] = alive
        drain(pool, top, alive, self._cap, self._scratch.row, edges_by_level, left.rows)
        return VertexRows(left.vertices, trimmed(left.rows))

    def _empty_rows(self, count: int, entries: int, copies: int) -> VertexRows:
        rows = LevelRows(
            start=self._allocate(count + 1, np.uint32),
            neighbour=self._allocate(entries, np.uint32),
            weight=self._allocate(entries, np.float64),
            copies=self._allocate(copies, np.uint32),
        )
        rows.start[0] = 0
        return VertexRows(self._allocate(count, np.uint32), rows)

    def _longer(self, array: Array, length: int) -> Array:
        longer = self._allocate(length, array.dtype)
        longer[: len(array)] = array
        return longer

    def _enlarge_taken_rows(self) -> None:
        """Enlarge the arrays for the rows of the factor by half, and by the row that did not fit."""
        rows = self._taken.rows
        entries = len(rows.weight) * 3 // 2 + int(self._state["degree"])
        longer = rows._replace(
            neighbour=self._longer(rows.neighbour, entries), weight=self._longer(rows.weight, entries)
        )
        self._taken = self._taken._replace(rows=longer)

    def _enlarge_pool(self) -> None:
        """Enlarge the pool by half, and by the blocks that the gathered row needs. The new blocks are all free."""
        pool = self._pool
        top = int(self._state["top"])
        before = len(pool.free)
        added = before // 2 + int(self._state["needed_blocks"])
        link = self._longer(pool.link, before + added)
        free = self._longer(pool.free, before + added)
        free[top + 1 : top + 1 + added] = np.arange(before, before + added)[::-1]
        records = self._longer(pool.records, (before + added) * BLOCK)
        self._pool = Pool(records, link, free, pool.head, pool.slot)
        self._state["top"] += added
        self._lowest_top += added


def whole_rows(edges: VertexRows, place: Array, allocate: Allocate) -> LevelRows:
    """The graph of some `edges`, with each in the rows of both its ends. Vertices are numbered by `place`."""
    entries = 2 * len(edges.rows.weight)
    rows = LevelRows(
        start=allocate(len(edges.vertices) + 2, np.uint32),
        neighbour=allocate(entries, edges.rows.neighbour.dtype),
        weight=allocate(entries, edges.rows.weight.dtype),
        copies=allocate(entries, edges.rows.copies.dtype),
    )
    rows.start[:] = 0
    mirror(edges.vertices, edges.rows, place, rows)
    return trimmed(rows, len(edges.vertices))
