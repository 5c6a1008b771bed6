"""A multigraph whose rows can grow, so that a level costs only as much as the rows that it eliminates.

A row is a chain of small blocks of records, oldest first. An edge has a record in the rows of both its ends. Parallel
edges, and edges to eliminated vertices, stay until the row is gathered. The ground is the last vertex.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, LevelRows
from ..support.jit import inline, kernel
from ..support.machine import fetch, short_loops

# Two cache lines. Smaller blocks cost more links, and larger ones more misses.
BLOCK_BITS = 3
BLOCK = 1 << BLOCK_BITS
# A record's `tag` holds the level that made it, over its copies.
COPY_BITS = 20
MOST_COPIES = np.uint32(2**COPY_BITS - 1)
MOST_LEVELS = 2 ** (32 - COPY_BITS) - 2
RECORD = np.dtype([("neighbour", "u4"), ("tag", "u4"), ("weight", "f8")], align=True)
# A gathered edge has the tag of its first record, and the sums of all.
GATHERED = np.dtype([*RECORD.descr, ("copies", "i8")], align=True)
# `degree` is an estimate, in quarters of an edge. `barred` is one more than the last level that took a neighbour.
HEAD = np.dtype([("first", "u4"), ("end", "u4"), ("degree", "i4"), ("barred", "u4")], align=True)
EDGE = 4
# How many rows ahead are fetched.
_AHEAD = 8
# A vertex's `slot` is its place in the row being gathered. The eliminated share one that nobody reads.
GONE, FIRST_SLOT = 1, 2


class Pool(NamedTuple):
    """`link` gives each block's successor. `free` is a stack of blocks, whose top index callers keep."""

    records: Array
    link: Array
    free: Array
    head: Array
    slot: Array


@inline
def append(pool: Pool, top: np.uint64, v: int, u: int, tag: int, weight: float, degree: int) -> np.uint64:
    """Add a record to row v. Whether its block is full is a coin toss, so this is written without a branch."""
    head = pool.head[v]
    at, spare = head.end, pool.free[top]
    record, full = pool.records[at], at & (BLOCK - 1) == BLOCK - 1
    record.neighbour, record.tag, record.weight = u, tag, weight
    pool.link[np.uint32(at >> BLOCK_BITS)] = spare
    head.end = np.uint32(spare << BLOCK_BITS) if full else np.uint32(at + 1)
    head.degree += degree
    return top - np.uint64(full)


@kernel
def fill_pool(pool: Pool, vertices: Array, rows: LevelRows, first: int, ground: int, upper: bool) -> tuple[int, int]:
    """Give some vertices their rows, less the entries that leave the partition, which begins at `first`.

    `upper` rows come in the order of `vertices`, and list each edge once. Returns the top of `free`, and the copies.
    """
    short_loops()
    top, count = np.uint64(len(pool.free) - 1), np.uint32(len(pool.head) - 1)
    for index in range(len(vertices) + 1):
        head = pool.head[vertices[index] if index < len(vertices) else count]
        head.first, head.end, head.degree, head.barred = pool.free[top], pool.free[top] << BLOCK_BITS, 0, 0
        top -= np.uint64(1)
    copies = 0
    for index in range(len(vertices)):
        v = vertices[index]
        row = np.uint32(index) if upper else v
        if not upper:
            fetch(rows.start, vertices[min(index + 2 * _AHEAD, len(vertices) - 1)])
            coming = rows.start[vertices[min(index + _AHEAD, len(vertices) - 1)]]
            fetch(rows.neighbour, coming)
            fetch(rows.weight, coming)
            fetch(rows.copies, coming)
        fetch(pool.records, pool.head[vertices[min(index + _AHEAD, len(vertices) - 1)]].end)
        pool.slot[v] = 0
        for i in range(rows.start[row], rows.start[row + 1]):
            u = count if rows.neighbour[i] == ground else np.uint32(rows.neighbour[i] - first)
            if (u < count) | (rows.neighbour[i] == ground):
                ends = v, u
                copies += np.int64(rows.copies[i]) * (upper | (v < u))
                for _ in range(1 + upper):
                    top = append(pool, top, ends[0], ends[1], min(rows.copies[i], MOST_COPIES), rows.weight[i], EDGE)
                    ends = ends[1], ends[0]
    return np.int64(top), copies


@inline
def gather_row(pool: Pool, top: np.uint64, v: int, row: Array) -> tuple[np.uint64, int]:
    """Merge v's records into `row`, from FIRST_SLOT on, and free its blocks. The caller clears the slots.

    Returns the top of `free`, and the degree.
    """
    short_loops()
    block, end, filled = np.uint64(pool.head[v].first), np.uint64(pool.head[v].end), np.uint64(FIRST_SLOT)
    while True:
        last, following = block == end >> np.uint64(BLOCK_BITS), np.uint64(pool.link[block])
        fetch(pool.records, following << np.uint64(BLOCK_BITS))
        fetch(pool.records, (following << np.uint64(BLOCK_BITS)) + np.uint64(BLOCK // 2))
        begin = block << np.uint64(BLOCK_BITS)
        for i in range(begin, end if last else begin + np.uint64(BLOCK)):
            record, blank = pool.records[i], row[filled]
            u, tag, weight = record.neighbour, record.tag, record.weight
            blank.neighbour, blank.tag, blank.weight, blank.copies = u, tag, 0.0, 0
            # Whether the edge is new is a coin toss, so this is written without a branch.
            new = np.uint64(pool.slot[u] == 0)
            pool.slot[u] = at = np.uint64(pool.slot[u]) + new * filled
            row[at].weight += weight
            row[at].copies += tag & MOST_COPIES
            filled += new
        top += np.uint64(1)
        pool.free[top] = block
        if last:
            return top, np.int64(filled) - FIRST_SLOT
        block = following


@kernel
def mirror(vertices: Array, upper: LevelRows, place: Array, rows: LevelRows) -> None:
    """Whole rows, numbered by `place`, from the `upper` rows of some vertices. `rows.start` is zeros, and one more."""
    short_loops()
    count, cursor = len(vertices), rows.start[1:]
    for index in range(count):
        cursor[place[vertices[index]] + 1] += upper.start[index + 1] - upper.start[index]
        for i in range(upper.start[index], upper.start[index + 1]):
            cursor[min(place[upper.neighbour[i]] + 1, count)] += 1
    for row in range(count):
        cursor[row + 1] += cursor[row]
    for index in range(count):
        for i in range(upper.start[index], upper.start[index + 1]):
            v, u = place[vertices[index]], place[upper.neighbour[i]]
            for _ in range(1 + (u < count)):
                at = cursor[v]
                rows.neighbour[at], rows.weight[at], rows.copies[at] = u, upper.weight[i], upper.copies[i]
                cursor[v], v, u = at + 1, u, v


@inline
def fetch_row(pool: Pool, v: int) -> None:
    short_loops()
    block, last = np.uint64(pool.head[v].first), np.uint64(pool.head[v].end >> BLOCK_BITS)
    while True:
        fetch(pool.records, block << np.uint64(BLOCK_BITS))
        fetch(pool.records, (block << np.uint64(BLOCK_BITS)) + np.uint64(BLOCK // 2))
        if block == last:
            return
        block = np.uint64(pool.link[block])
