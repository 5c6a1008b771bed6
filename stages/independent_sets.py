"""The sampled levels of a local round: Algorithms 3 and 4, for an F that has no edge inside.

Such an F is 5-DD, and each terminal walk through it is two edges long. So a level needs no separate steps. `sweep`
visits the vertices in turn, and takes each one that has a low degree and no neighbour taken in this level. To take a
vertex is to

1. gather its row from the pool, which merges parallel edges,
2. sort that row by weight, and write it out as a row of the factor, and
3. let each edge walk on along a heavier one, as `coupled_walks.py` would, and add those samples to the pool.

Kernels cannot allocate. So a sweep stops where it runs out of room, and `local_graph.py` makes more and calls it again.
"""

from typing import Any, NamedTuple

import numpy as np

from .graphs.pool import BLOCK, COPY_BITS, EDGE, FIRST_SLOT, GONE, MOST_COPIES, Pool, append, fetch_row, gather_row
from .support.arrays import Array, LevelRows
from .support.bits import FAINTEST, GOLDEN, GOLDEN_RATIO, mix, rank_bits, uniform
from .support.jit import inline, kernel
from .support.machine import fetch, greater, lesser, short_loops
from .support.sorting import pick, sort_row

# Until a row is gathered, only an *estimate* of its degree is known, in which an edge counts as `EDGE`, or 4. A sample
# counts less, because about a quarter of the samples are parallel to an existing edge.
_SAMPLED_EDGE = 3
# Samples are collected until there are this many, or the row ends, and are then appended in one long loop.
PENDING_SAMPLES = 1024
# The bins of the histogram of estimates. The last one takes all larger ones.
ESTIMATES = 1024
# How many vertices ahead rows are fetched. About one in ten is taken.
_AHEAD = 16
NO_ROW = -1

# Where a sweep stands between two calls.
STATE = np.dtype(
    [
        ("level", "i8"),
        # How many vertices can still be taken, and which of them this level visits next.
        ("waiting", "i8"),
        ("next", "i8"),
        # The largest estimate of a degree that this level takes.
        ("most_estimate", "i8"),
        # The top of the pool's stack of free blocks, and the rows of the factor so far.
        ("top", "i8"),
        ("rows", "i8"),
        # If a sweep ran out of room after it had gathered a row: that row's degree, and the free blocks that it needs.
        # Otherwise `degree` is NO_ROW.
        ("degree", "i8"),
        ("needed_blocks", "i8"),
    ]
)


class Rule(NamedTuple):
    """How levels are made, and when a sweep ends."""

    # A level takes degrees up to this quantile.
    share: float
    # The most copies that a merged edge keeps.
    cap: int
    seed: np.uint64
    # The sweep ends between two levels: when at most `inner_to_leave` vertices can still be taken, when it has reached
    # `last_level`, or when the top of the pool's stack of free blocks has fallen to `lowest_top`.
    inner_to_leave: int
    last_level: int
    lowest_top: int


class Scratch(NamedTuple):
    """Room for the work on one row."""

    # The row as it was gathered, its sort keys, and their order.
    row: Array
    key: Array
    order: Array
    # Once it is sorted, the weight from each entry on.
    tail: Array
    # Samples that are not yet in the pool. Each has one end as its `neighbour`, and its copies as its `tag`. The other
    # end is at the same index of `order`, which is free once the row is sorted.
    samples: Array
    # How many vertices have each estimate of a degree.
    histogram: Array


class Changes(NamedTuple):
    """What the sizes of the levels are computed from. Each array has an item for each level.

    `edges` and `copies` are the differences from the level before, so their running sums are the sizes. `first_row` is
    the level's first row of the factor. Parallel edges count as one, but are found only when their row is gathered. So
    that is when an edge is counted, for the level that made it.
    """

    edges: Array
    copies: Array
    first_row: Array


@inline
def _survey(pool: Pool, waiting: Array, count: int, share: float, histogram: Array) -> tuple[int, int]:
    """Remove the eliminated vertices from `waiting[:count]`, before a level begins.

    Returns how many are left, and the `share` quantile of their estimated degrees.
    """
    short_loops()
    for estimate in range(ESTIMATES):
        histogram[estimate] = 0
    left = np.uint64(0)
    for index in range(count):
        vertex = waiting[index]
        # Which vertices are gone is unpredictable, so this is written without a branch.
        is_left = pool.slot[vertex] != GONE
        waiting[left] = vertex
        histogram[np.uint32(lesser(greater(pool.head[vertex].estimate, 0), ESTIMATES - 1))] += is_left
        left += np.uint64(is_left)
    seen = 0
    for estimate in range(ESTIMATES - 1):
        seen += histogram[estimate]
        if seen >= share * left:
            return np.int64(left), estimate
    return np.int64(left), 2**31


@inline
def _is_eligible(pool: Pool, vertex: int, level: int, most_estimate: int) -> bool:
    """Whether a vertex may join this level's F: it has no neighbour there yet, and its estimated degree is low."""
    head = pool.head[vertex]
    return (head.barred <= level) & (head.estimate <= most_estimate)


@inline
def _fetch_heads(pool: Pool, vertices: Array, index: int, count: int) -> np.uint32:
    """Prefetch the heads and links of the vertices far after `index`. Returns a nearer one, whose row to prefetch."""
    fetch(pool.link, pool.head[vertices[np.uint64(lesser(index + 3 * _AHEAD, count - 1))]].first)
    fetch(pool.head, vertices[np.uint64(lesser(index + 6 * _AHEAD, count - 1))])
    return vertices[np.uint64(lesser(index + _AHEAD, count - 1))]


@inline
def _copies_of(record: Any, cap: int) -> int:
    """The copies of a gathered edge: their sum, limited to `cap` or to those of its first record if that has more."""
    return lesser(record.copies, greater(cap, record.tag & MOST_COPIES))


@inline
def _detach(pool: Pool, row: Array, degree: int, level: int, seed: np.uint64, key: Array, changes: Changes) -> None:
    """Update the neighbours of a vertex that is being eliminated, whose gathered `row` has `degree` edges.

    Each neighbour is barred from this level's F, and has its slot cleared and its estimated degree lowered. Each edge
    is counted in `changes`, and gets the `key` by which the row will be sorted.
    """
    short_loops()
    ground = len(pool.head) - 1
    draw = seed
    edges = 0
    for index in range(degree):
        neighbour = row[index].neighbour
        head = pool.head[neighbour]
        pool.slot[neighbour] = 0
        head.barred = level + 1
        head.estimate -= EDGE
        fetch(pool.records, head.end)

        is_edge = np.int64(neighbour != ground)
        changes.edges[np.uint32(row[index].tag >> COPY_BITS)] += is_edge
        edges += is_edge

        # Nearly equal weights rank at random.
        draw = np.uint64(draw * GOLDEN + np.uint64(1))
        coarse_weight = np.uint64(rank_bits(row[index].weight) >> 6)
        tie_break = draw >> np.uint64(54)
        key[index] = (coarse_weight << np.uint64(10)) | tie_break
    changes.edges[level + 1] -= edges


@inline
def _write_sorted(row: Array, degree: int, cap: int, scratch: Scratch, out: LevelRows, first: np.uint64) -> None:
    """Write a gathered row to `out` from the entry `first` on, with its lightest edge first.

    `scratch.tail[i]` gets the row's weight from its entry i on. The copies are written to the start of `out.copies`.
    """
    short_loops()
    sort_row(scratch.key, degree, scratch.order)
    tail = 0.0
    for from_end in range(degree):
        index = np.uint64(degree - 1 - from_end)
        record = row[scratch.order[index]]
        tail += record.weight
        scratch.tail[index] = tail
        out.neighbour[first + index] = record.neighbour
        out.weight[first + index] = record.weight
        out.copies[index] = _copies_of(record, cap)


@inline
def _append_samples(
    pool: Pool, top: np.uint64, scratch: Scratch, count: np.uint64, level: int, cap: int
) -> tuple[np.uint64, int]:
    """Add the pending samples to the rows of both their ends. Returns the pool's top, and the copies added."""
    short_loops()
    copies = 0
    for index in range(count):
        sample = scratch.samples[index]
        one_end = scratch.order[index]
        other_end = sample.neighbour
        tag = (level + 1) << COPY_BITS | lesser(sample.tag, cap)
        weight = greater(sample.weight, FAINTEST)
        copies += tag & MOST_COPIES
        top = append(pool, top, one_end, other_end, tag, weight, _SAMPLED_EDGE)
        top = append(pool, top, other_end, one_end, tag, weight, _SAMPLED_EDGE)
    return top, copies


@inline
def _walk(
    pool: Pool,
    top: np.uint64,
    scratch: Scratch,
    degree: int,
    cap: int,
    level: int,
    offset: float,
    out: LevelRows,
    first: np.uint64,
) -> tuple[np.uint64, int]:
    """Sample the clique that replaces a vertex, from the row that `_write_sorted` has just written.

    The exact clique has the weight wᵢwⱼ/Σw between the neighbours i and j. Edge i takes the sum of those weights over
    all heavier edges j, and divides it among its copies. Each copy then goes to one such j, chosen by weight.

    The samples are added to the pool. Returns the pool's top, and the number of copies added.
    """
    short_loops()
    tail = scratch.tail
    pending = np.uint64(0)
    made = 0
    for index in range(degree - 1):
        entry = first + np.uint64(index)
        copies = np.int64(out.copies[np.uint64(index)])
        heavier = tail[np.uint64(index + 1)]
        weight = out.weight[entry] * (heavier / tail[0])
        # Evenly spread draws, within an edge and along a row, keep each neighbour's degree near its mean.
        offset += GOLDEN_RATIO
        offset = offset - 1.0 if offset >= 1.0 else offset
        ways_on = degree - index - 1
        if ways_on == 1 or (ways_on == 2 and (copies > 1 or index == 0)):
            # At most two heavier edges are left. Taking each, with its exact weight, costs no more than two copies and
            # adds no variance.
            for step in range(entry + np.uint64(1), first + np.uint64(degree)):
                share = out.weight[step] / heavier
                sample = scratch.samples[pending]
                sample.neighbour = out.neighbour[step]
                sample.weight = weight * share
                sample.tag = greater(1, int(copies * share + 0.5))
                scratch.order[pending] = out.neighbour[entry]
                pending += np.uint64(1)
        else:
            stride = heavier / copies
            weight_of_copy = weight / copies
            previous = np.uint64(0)
            run = 0
            for copy in range(copies):
                chosen = pick(tail, index + 1, degree, (copy + offset) * stride)
                # Copies that reach the same terminal are consecutive, and share a record. Whether this one does is
                # unpredictable, so this is written without a branch.
                run = run * (chosen == previous) + 1
                pending += np.uint64(chosen != previous)
                previous = chosen
                sample = scratch.samples[pending - np.uint64(1)]
                sample.neighbour = out.neighbour[first + chosen]
                sample.weight = weight_of_copy * run
                sample.tag = run
                scratch.order[pending - np.uint64(1)] = out.neighbour[entry]
        if pending >= PENDING_SAMPLES or ways_on == 1:
            top, appended = _append_samples(pool, top, scratch, pending, level, cap)
            made += appended
            pending = np.uint64(0)
    return top, made


@kernel
def sweep(
    pool: Pool,
    waiting: Array,
    rule: Rule,
    states: Array,
    scratch: Scratch,
    changes: Changes,
    taken: Array,
    out: LevelRows,
) -> bool:
    """Run levels on the `waiting` vertices, going on from the state in `states[0]`.

    Returns True when the `rule` ends the sweep. Returns False if the pool or `out` is full: the caller must then
    enlarge it and call again. The eliminated vertices are appended to `taken`, and their rows to `out`, whose `copies`
    are only those of the latest row.
    """
    short_loops()
    state = states[0]
    row = scratch.row[FIRST_SLOT:]
    top = np.uint64(state.top)
    rows = state.rows
    while True:
        level = state.level
        if state.next == 0 and state.degree == NO_ROW:
            state.waiting, state.most_estimate = _survey(pool, waiting, state.waiting, rule.share, scratch.histogram)
            changes.first_row[level] = rows
            state.top = top
            state.rows = rows
            if state.waiting <= rule.inner_to_leave or level >= rule.last_level or np.int64(top) <= rule.lowest_top:
                return True

        count = state.waiting
        most_estimate = state.most_estimate
        degree = state.degree
        for index in range(state.next, count):
            vertex = waiting[index]
            if degree == NO_ROW:
                coming = _fetch_heads(pool, waiting, index, count)
                if _is_eligible(pool, coming, level, most_estimate):
                    fetch_row(pool, coming)
                if not _is_eligible(pool, vertex, level, most_estimate):
                    continue
                top, degree = gather_row(pool, top, vertex, scratch.row)

            first = np.uint64(out.start[rows])
            copies = 0
            for entry in range(degree):
                copies += row[entry].copies
            most_samples = lesser(degree * degree // 2, copies + 1)
            needed_blocks = 2 * most_samples // BLOCK + degree + 2
            if np.int64(top) < needed_blocks or np.int64(first) + degree > len(out.weight):
                state.next = index
                state.degree = degree
                state.needed_blocks = needed_blocks
                state.top = top
                state.rows = rows
                return False

            seed = mix(rule.seed, vertex)
            _detach(pool, row, degree, level, seed, scratch.key, changes)
            _write_sorted(row, degree, rule.cap, scratch, out, first)
            top, made = _walk(pool, top, scratch, degree, rule.cap, level, uniform(seed), out, first)
            changes.copies[level + 1] += made - copies
            pool.slot[vertex] = GONE
            taken[rows] = vertex
            out.start[rows + 1] = np.int64(first) + degree
            rows += 1
            degree = NO_ROW

        state.level = level + 1
        state.next = 0
        state.degree = NO_ROW


@kernel
def drain(
    pool: Pool, top: int, vertices: Array, cap: int, gathered: Array, edges_by_level: Array, out: LevelRows
) -> None:
    """Empty the pool into `out`, which then has each edge once: in the row of its earlier end among the `vertices`."""
    short_loops()
    ground = len(pool.head) - 1
    row = gathered[FIRST_SLOT:]
    own_top = np.uint64(top)
    end = np.uint64(0)
    for index in range(len(vertices)):
        fetch_row(pool, _fetch_heads(pool, vertices, index, len(vertices)))
        own_top, degree = gather_row(pool, own_top, vertices[index], gathered)
        for entry in range(degree):
            record = row[entry]
            pool.slot[record.neighbour] = 0
            edges_by_level[np.uint32(record.tag >> COPY_BITS)] += np.int64(record.neighbour != ground)
            out.neighbour[end] = record.neighbour
            out.weight[end] = record.weight
            out.copies[end] = _copies_of(record, cap)
            end += np.uint64(1)
        pool.slot[vertices[index]] = GONE
        out.start[index + 1] = end
