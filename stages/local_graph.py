"""A partition's graph while its levels run: the memory and the counts around `independent_sets.sweep`."""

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
from .independent_sets import DEGREES, STATE, WAITING_SAMPLES, Changes, Rule, Scratch, sweep
from .support.arrays import Allocate, Array, LevelInfo, LevelRows, trimmed
from .support.machine import WINDOW

# A level takes the lower part of the degrees. A larger share costs fill and, on roads, iterations.
_SHARE = 0.35
# Records for each entry at the start. Levels need about 2.5 at their peak, and room that is never used costs little.
_RECORDS = 3
# Parallel edges are merged once the pool holds this many times the blocks that it began with.
_BLOATED = 4


class VertexRows(NamedTuple):
    """Row i belongs to `vertices[i]`. Neighbours count from the partition's start, and the ground follows it."""

    vertices: Array
    rows: LevelRows


class LocalGraph:
    """`levels` has the finished levels, and `taken()` their rows of F."""

    def __init__(
        self,
        rows: LevelRows,
        first: int,
        ground: int,
        order: Array,
        kept: Array,
        cap: int,
        seed: np.uint64,
        allocate: Allocate,
    ) -> None:
        """Only the vertices in `order` have rows, and those `kept` are never taken.

        Entries to other partitions are left out.
        """
        self._allocate, self._cap, self._seed, self._kept = allocate, min(cap, int(MOST_COPIES)), seed, kept
        self.levels: list[LevelInfo] = []
        count, self._alive = len(kept), order
        self._head, self._slot = allocate(count + 1, HEAD), allocate(count + 1, np.uint32)
        self._slot[-1] = 0
        longest = count + WINDOW + WAITING_SAMPLES + FIRST_SLOT
        kinds = GATHERED, np.uint64, np.uint32, np.float64, RECORD
        self._scratch = Scratch._make([*(allocate(longest, kind) for kind in kinds), np.empty(DEGREES, np.int64)])
        self._state = np.zeros(1, STATE)
        self._taken = self._empty_rows(len(order), 3 * len(rows.weight), count + 1)
        self._load(rows, first, ground, False)

    @property
    def waiting(self) -> int:
        """The vertices that can still be taken."""
        return int(self._state["waiting"][0])

    @property
    def eliminated(self) -> int:
        return int(self._state["rows"][0])

    def eliminate(self, fewest: int, levels: int = MOST_LEVELS) -> None:
        """Run some levels, but none once only `fewest` vertices wait."""
        if self._state["top"][0] <= self._lowest or self._state["level"][0] == MOST_LEVELS:
            self._load(self.finish()[0].rows, 0, len(self._kept), True)
        last = min(int(self._state["level"][0]) + levels, MOST_LEVELS)
        while True:
            rule = Rule(False, _SHARE, self._cap, self._seed, fewest, last, self._lowest)
            if sweep(self._pool, self._waiting, rule, self._state, self._scratch, self._changes, *self._taken):
                return
            self._taken = self._with_room(self._taken, self._state)

    def taken(self) -> VertexRows:
        return VertexRows(self._taken.vertices[: self.eliminated], trimmed(self._taken.rows, self.eliminated))

    def edges(self) -> VertexRows:
        """Each edge that is left, once. The graph stays as it is."""
        return self._drain(
            Pool(self._pool.records, self._pool.link, *map(np.copy, self._pool[2:])),
            Changes._make(map(np.copy, self._changes)),
        )

    def finish(self) -> tuple[VertexRows, LevelInfo]:
        """As `edges`, with the size of the graph. It is then empty, and `levels` is up to date."""
        depth, before = int(self._state["level"][0]), len(self._alive)
        begin = self._changes.begin[: depth + 1] - self._changes.begin[0]
        left = self._drain(self._pool, self._changes)
        edges, copies = (np.cumsum(change[: depth + 1]).tolist() for change in self._changes[:2])
        *done, last = map(LevelInfo, (before - begin).tolist(), edges, [*np.diff(begin).tolist(), 0], copies)
        self.levels += done
        self._alive = left.vertices
        del self._pool
        return left, last

    def _load(self, rows: LevelRows, first: int, ground: int, upper: bool) -> None:
        blocks = _RECORDS * (1 + upper) * len(rows.weight) // BLOCK + len(self._alive) + 4
        link, free = self._allocate(blocks, np.uint32), self._allocate(blocks, np.uint32)
        free[:] = np.arange(blocks, dtype=np.uint32)[::-1]
        self._pool = Pool(self._allocate(blocks * BLOCK, RECORD), link, free, self._head, self._slot)
        top, copies = fill_pool(self._pool, self._alive, rows, first, ground, upper)
        self._waiting = self._alive[~self._kept[self._alive]]
        self._lowest = blocks - _BLOATED * (blocks - top) - WAITING_SAMPLES
        self._changes = Changes(*np.zeros((3, min(len(self._alive) + 2, MOST_LEVELS + 2)), np.int64))
        self._changes.begin[0], self._changes.copies[0] = self.eliminated, copies
        self._state[0] = 0, len(self._waiting), 0, 0, top, self.eliminated, -1, 0

    def _drain(self, pool: Pool, changes: Changes) -> VertexRows:
        alive, state = self._alive[pool.slot[self._alive] != GONE], self._state.copy()
        state["waiting"], state["rows"] = len(alive), 0
        # Only an edge to the ground has a single record that counts.
        most = (len(pool.free) - int(state["top"][0])) * BLOCK // 2 + len(alive)
        left = self._empty_rows(len(alive), most, most)
        rule = Rule(True, 1.0, self._cap, self._seed, 0, MOST_LEVELS + 1, -1)
        drained = sweep(pool, alive, rule, state, self._scratch, changes, *left)
        assert drained
        return VertexRows(left.vertices, trimmed(left.rows))

    def _empty_rows(self, count: int, entries: int, copies: int) -> VertexRows:
        sizes = zip((count + 1, entries, entries, copies), (np.uint32, np.uint32, np.float64, np.uint32), strict=True)
        rows = LevelRows._make(self._allocate(*size) for size in sizes)
        rows.start[0] = 0
        return VertexRows(self._allocate(count, np.uint32), rows)

    def _longer(self, array: Array, length: int) -> Array:
        longer = self._allocate(length, array.dtype)
        longer[: len(array)] = array
        return longer

    def _with_room(self, taken: VertexRows, state: Array) -> VertexRows:
        """Make room for the row that had none."""
        pool, top, room = self._pool, int(state["top"][0]), int(state["room"][0])
        if top >= room:
            size = len(taken.rows.weight) * 3 // 2 + int(state["degree"][0])
            longer = {name: self._longer(getattr(taken.rows, name), size) for name in ("neighbour", "weight")}
            return VertexRows(taken.vertices, taken.rows._replace(**longer))
        had, more = len(pool.free), len(pool.free) // 2 + room
        link, free = self._longer(pool.link, had + more), self._longer(pool.free, had + more)
        free[top + 1 : top + 1 + more] = np.arange(had, had + more)[::-1]
        self._pool = Pool(self._longer(pool.records, (had + more) * BLOCK), link, free, pool.head, pool.slot)
        state["top"] += more
        self._lowest += more
        return taken


def whole_rows(edges: VertexRows, place: Array, allocate: Allocate) -> LevelRows:
    """The graph of some `edges`, as `mirror` makes it."""
    size = 2 * len(edges.rows.weight)
    start = allocate(len(edges.vertices) + 2, np.uint32)
    start[:] = 0
    rows = LevelRows(start, *(allocate(size, array.dtype) for array in edges.rows[1:]))
    mirror(*edges, place, rows)
    return trimmed(rows, len(edges.vertices))
