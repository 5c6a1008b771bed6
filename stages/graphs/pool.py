"""A multigraph whose rows can grow, so that a level costs only as much as the rows that it eliminates.

A row is a chain of small blocks of records, oldest first. An edge has a record in the rows of both its ends. Parallel
edges, and edges to eliminated vertices, stay until the row is gathered. The ground is the last vertex.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, LevelRows
from ..support.jit import inline, kernel
from ..support.machine import fetch, lesser, short_loops

# A block is two cache lines. Smaller ones cost more links, and larger ones more misses.
BLOCK_BITS = 3
BLOCK = 1 << BLOCK_BITS
# A record's `tag` has its copies in this many low bits, and above those the level that made it.
COPY_BITS = 20
MOST_COPIES = np.uint32(2**COPY_BITS - 1)
MOST_LEVELS = 2 ** (32 - COPY_BITS) - 2
RECORD = np.dtype([("neighbour", "u4"), ("tag", "u4"), ("weight", "f8")], align=True)
# A gathered edge has the tag of its first record, and the sums of the weights and the copies of all.
GATHERED = np.dtype([*RECORD.descr, ("copies", "i8")], align=True)
HEAD = np.dtype(
    [
        # The row's first block, and the place of its next record.
        ("first", "u4"),
        ("end", "u4"),
        # An estimate of the degree, in which an edge counts as EDGE.
        ("estimate", "i4"),
        # One more than the last level that took a neighbour.
        ("barred", "u4"),
    ],
    align=True,
)
EDGE = 4
# A vertex's `slot` is its index in the row that is being gathered, or 0 if it is not in that row. Eliminated vertices
# have the slot GONE, so the edges to them add up in an item that is never read.
GONE = 1
FIRST_SLOT = 2
# How many rows ahead are fetched.
_AHEAD = 8


class Pool(NamedTuple):
    """The blocks of records of all rows, and each vertex's `head` and `slot`."""

    records: Array
    # For each block, the next one of its row.
    link: Array
    # A stack of the unused blocks. Callers keep the index of its top.
    free: Array
    head: Array
    slot: Array


@inline
def append(pool: Pool, top: np.uint64, vertex: int, neighbour: int, tag: int, weight: float, gain: int) -> np.uint64:
    """Add a record to a vertex's row, and a `gain` to its `estimate`. Returns the new top of the free blocks."""
    head = pool.head[vertex]
    at = head.end
    spare = pool.free[top]
    record = pool.records[at]
    record.neighbour = neighbour
    record.tag = tag
    record.weight = weight
    # Whether the block is full now is unpredictable, so this is written without a branch.
    is_full = at & (BLOCK - 1) == BLOCK - 1
    pool.link[np.uint32(at >> BLOCK_BITS)] = spare
    head.end = np.uint32(spare << BLOCK_BITS) if is_full else np.uint32(at + 1)
    head.estimate += gain
    return top - np.uint64(is_full)


@kernel
def fill_pool(pool: Pool, vertices: Array, rows: LevelRows, first: int, ground: int, upper: bool) -> tuple[int, int]:
    """Fill an empty pool with the rows of some `vertices`, without the entries that leave the partition.

    The partition begins at the vertex `first`, and `ground` is the ground's number in `rows`. If `upper`, row i belongs
    to `vertices[i]`, and each edge is in only one row. Otherwise row v belongs to vertex v, and each edge is in the
    rows of both its ends. Returns the top of the free blocks, and the total copies of all edges.
    """
    short_loops()
    top = np.uint64(len(pool.free) - 1)
    own_ground = np.uint32(len(pool.head) - 1)
    for index in range(len(vertices) + 1):
        head = pool.head[vertices[index] if index < len(vertices) else own_ground]
        head.first = pool.free[top]
        head.end = pool.free[top] << BLOCK_BITS
        head.estimate = 0
        head.barred = 0
        top -= np.uint64(1)

    last = len(vertices) - 1
    all_copies = 0
    for index in range(len(vertices)):
        coming = vertices[lesser(index + _AHEAD, last)]
        if not upper:
            fetch(rows.start, vertices[lesser(index + 2 * _AHEAD, last)])
            fetch(rows.neighbour, rows.start[coming])
            fetch(rows.weight, rows.start[coming])
            fetch(rows.copies, rows.start[coming])
        fetch(pool.records, pool.head[coming].end)

        vertex = vertices[index]
        row = np.uint32(index) if upper else vertex
        pool.slot[vertex] = 0
        for entry in range(rows.start[row], rows.start[row + 1]):
            is_ground = rows.neighbour[entry] == ground
            neighbour = own_ground if is_ground else np.uint32(rows.neighbour[entry] - first)
            if (neighbour < own_ground) | is_ground:
                all_copies += np.int64(rows.copies[entry]) if upper | (vertex < neighbour) else 0
                tag = lesser(rows.copies[entry], MOST_COPIES)
                top = append(pool, top, vertex, neighbour, tag, rows.weight[entry], EDGE)
                if upper:
                    top = append(pool, top, neighbour, vertex, tag, rows.weight[entry], EDGE)
    return np.int64(top), all_copies


@inline
def _fetch_block(pool: Pool, block: np.uint64) -> None:
    fetch(pool.records, block << np.uint64(BLOCK_BITS))
    fetch(pool.records, (block << np.uint64(BLOCK_BITS)) + np.uint64(BLOCK // 2))


@inline
def fetch_row(pool: Pool, vertex: int) -> None:
    """Start fetching all of a vertex's records."""
    short_loops()
    block = np.uint64(pool.head[vertex].first)
    last_block = np.uint64(pool.head[vertex].end >> BLOCK_BITS)
    while True:
        _fetch_block(pool, block)
        if block == last_block:
            return
        block = np.uint64(pool.link[block])


@inline
def gather_row(pool: Pool, top: np.uint64, vertex: int, row: Array) -> tuple[np.uint64, int]:
    """Merge a vertex's records into `row`, from FIRST_SLOT on, and free its blocks.

    Returns the top of the free blocks, and the degree. The caller must clear the neighbours' slots.
    """
    short_loops()
    block = np.uint64(pool.head[vertex].first)
    end = np.uint64(pool.head[vertex].end)
    filled = np.uint64(FIRST_SLOT)
    while True:
        is_last = block == end >> np.uint64(BLOCK_BITS)
        following = np.uint64(pool.link[block])
        _fetch_block(pool, following)
        begin = block << np.uint64(BLOCK_BITS)
        for at in range(begin, end if is_last else begin + np.uint64(BLOCK)):
            record = pool.records[at]
            neighbour = record.neighbour
            tag = record.tag
            weight = record.weight
            # Whether the edge is new is unpredictable. So the next slot is always prepared, and kept only if needed.
            blank = row[filled]
            blank.neighbour = neighbour
            blank.tag = tag
            blank.weight = 0.0
            blank.copies = 0
            is_new = np.uint64(pool.slot[neighbour] == 0)
            slot = np.uint64(pool.slot[neighbour]) + is_new * filled
            pool.slot[neighbour] = slot
            row[slot].weight += weight
            row[slot].copies += tag & MOST_COPIES
            filled += is_new
        top += np.uint64(1)
        pool.free[top] = block
        if is_last:
            return top, np.int64(filled) - FIRST_SLOT
        block = following


@inline
def _put_entry(rows: LevelRows, cursor: Array, row: int, neighbour: int, weight: float, copies: int) -> None:
    at = cursor[row]
    rows.neighbour[at] = neighbour
    rows.weight[at] = weight
    rows.copies[at] = copies
    cursor[row] = at + 1


@kernel
def mirror(vertices: Array, upper: LevelRows, place: Array, rows: LevelRows) -> None:
    """Fill `rows` with each edge in the rows of both its ends, from `upper` rows that have each edge once.

    Row i of `upper` belongs to `vertices[i]`, and vertex v gets the new number `place[v]`. The ground has the place
    after the last vertex, and no row. `rows.start` must be zeros, and have one item to spare.
    """
    short_loops()
    count = len(vertices)
    # Shifted by one, each row's cursor ends where the next row starts.
    cursor = rows.start[1:]
    for index in range(count):
        cursor[place[vertices[index]] + 1] += upper.start[index + 1] - upper.start[index]
        for entry in range(upper.start[index], upper.start[index + 1]):
            cursor[lesser(place[upper.neighbour[entry]] + 1, count)] += 1
    for row in range(count):
        cursor[row + 1] += cursor[row]

    for index in range(count):
        one_end = place[vertices[index]]
        for entry in range(upper.start[index], upper.start[index + 1]):
            other_end = place[upper.neighbour[entry]]
            _put_entry(rows, cursor, one_end, other_end, upper.weight[entry], upper.copies[entry])
            if other_end < count:
                _put_entry(rows, cursor, other_end, one_end, upper.weight[entry], upper.copies[entry])
