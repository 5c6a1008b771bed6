"""Levels whose F has no edge inside, so that it is 5-DD and each terminal walk is two edges long.

One sweep selects F, samples its walks as `coupled_walks` would, and adds them to the graph in place.
"""

from typing import NamedTuple

import numpy as np

from .graphs.pool import (
    BLOCK,
    COPY_BITS,
    EDGE,
    FIRST_SLOT,
    GONE,
    MOST_COPIES,
    Pool,
    append,
    fetch_row,
    gather_row,
)
from .support.arrays import Array, LevelRows
from .support.bits import FAINTEST, GOLDEN, GOLDEN_RATIO, mix, rank_bits, uniform
from .support.jit import inline, kernel
from .support.machine import WINDOW, count_above, fetch, short_loops

# About a quarter of the samples are parallel to an edge that is there.
_SAMPLED_EDGE = 3
_INDEX_BITS = np.uint64(28)
_INDEX = np.uint64(2**28 - 1)
# Up to this degree, counting the larger keys beats a sort.
_SHORT = 128
# Samples wait to be appended, which keeps the loop over them long.
WAITING_SAMPLES = 1024
DEGREES = 1024
# How many vertices ahead rows are fetched. About one in ten is taken.
_AHEAD = 16
# A sweep's progress. `degree` is that of a row that is gathered but had no room, or −1. `room` is what it needs.
STATE = np.dtype([(name, "i8") for name in ("level", "waiting", "at", "most", "top", "rows", "degree", "room")])


class Rule(NamedTuple):
    """Levels go on until `fewest` vertices wait, until level `last`, or until the pool's top is down to `lowest`.

    A level takes degrees up to the `share` quantile. Merged edges keep `cap` copies. To `drain` is to take every
    vertex and no walk, which lists each edge of the graph once.
    """

    drain: bool
    share: float
    cap: int
    seed: np.uint64
    fewest: int
    last: int
    lowest: int


class Scratch(NamedTuple):
    """Room for one row: gathered, with its sort keys and their order, and its weight from each entry on."""

    row: Array
    key: Array
    order: Array
    tail: Array
    samples: Array
    degrees: Array


class Changes(NamedTuple):
    """For each level, the edges and copies that it has more than the one before, and its first row."""

    edges: Array
    copies: Array
    begin: Array


@inline
def _survey(pool: Pool, waiting: Array, count: int, share: float, degrees: Array) -> tuple[int, int]:
    """Drop the eliminated from `waiting`. Returns how many are left, and the `share` quantile of their degrees."""
    short_loops()
    for degree in range(DEGREES):
        degrees[degree] = 0
    left = np.uint64(0)
    for index in range(count):
        v = waiting[left] = waiting[index]
        alive = pool.slot[v] != GONE
        degrees[np.uint32(min(max(pool.head[v].degree, 0), DEGREES - 1))] += alive
        left += np.uint64(alive)
    seen = 0
    for degree in range(DEGREES - 1):
        seen += degrees[degree]
        if seen >= share * left:
            return np.int64(left), degree
    return np.int64(left), 2**31


@inline
def _sort(key: Array, count: int, order: Array) -> None:
    """The keys end with their own index, and are followed by zeros."""
    short_loops()
    if count <= _SHORT:
        for i in range(count):
            larger = count_above(key, 0, key[i])
            for at in range(WINDOW, count, WINDOW):
                larger += count_above(key, at, key[i])
            order[np.uint64(count - 1 - larger)] = i
        return
    # Shell's sort, with Tokuda's ratio.
    gap = count
    while gap > 1:
        gap = max(1, gap * 4 // 9)
        for i in range(gap, count):
            mine, at = key[i], i
            while at >= gap and key[at - gap] > mine:
                key[at], at = key[at - gap], at - gap
            key[at] = mine
    for i in range(count):
        order[i] = key[i] & _INDEX


@inline
def _pick(tail: Array, begin: int, end: int, threshold: float) -> np.uint64:
    """The last entry from `begin` on whose tail exceeds the threshold. Zeros follow `end`."""
    short_loops()
    at, count = begin, end - begin
    while count > WINDOW:
        half = count >> 1
        at += half * (tail[np.uint64(at + half)] > threshold)
        count -= half
    return np.uint64(at + max(count_above(tail, at, threshold) - 1, 0))


@inline
def _walk(
    pool: Pool,
    top: np.uint64,
    scratch: Scratch,
    degree: int,
    rule: Rule,
    level: int,
    offset: float,
    out: LevelRows,
    first: np.uint64,
) -> tuple[np.uint64, int]:
    """Each edge of a sorted row steps on along a heavier one. Returns the pool's top, and the copies made."""
    short_loops()
    tail, samples, ended, made = scratch.tail, scratch.samples, np.uint64(0), 0
    for index in range(degree - 1):
        i = np.uint64(index)
        copies, beyond = np.int64(out.copies[i]), tail[np.uint64(index + 1)]
        weight = out.weight[first + i] * (beyond / tail[0])
        # Evenly spread draws, within an edge and along a row, keep each neighbour's degree near its mean.
        offset += GOLDEN_RATIO
        offset -= offset >= 1.0
        # Two ways on cost no more than two copies, so both are taken, without any variance.
        if index + 2 == degree or (index + 3 == degree and (copies > 1 or index == 0)):
            for j in range(np.uint64(index + 1), np.uint64(degree)):
                share, sample = out.weight[first + j] / beyond, samples[ended]
                sample.neighbour, sample.weight = out.neighbour[first + j], weight * share
                sample.tag = max(1, int(copies * share + 0.5))
                scratch.order[ended] = out.neighbour[first + i]
                ended += np.uint64(1)
        else:
            step, previous, run, weight = beyond / copies, np.uint64(0), 0, weight / copies
            for copy in range(copies):
                j = _pick(tail, index + 1, degree, (copy + offset) * step)
                # Copies that reach one terminal are neighbours in this loop, and share a record.
                run, ended, previous = run * (j == previous) + 1, ended + np.uint64(j != previous), j
                sample = samples[ended - np.uint64(1)]
                sample.neighbour, sample.tag, sample.weight = out.neighbour[first + j], run, weight * run
                scratch.order[ended - np.uint64(1)] = out.neighbour[first + i]
        if ended >= WAITING_SAMPLES or index == degree - 2:
            for at in range(ended):
                u, v, sample = scratch.order[at], samples[at].neighbour, samples[at]
                tag, weight = (level + 1) << COPY_BITS | min(sample.tag, rule.cap), max(sample.weight, FAINTEST)
                made += tag & MOST_COPIES
                top = append(
                    pool, append(pool, top, u, v, tag, weight, _SAMPLED_EDGE), v, u, tag, weight, _SAMPLED_EDGE
                )
            ended = np.uint64(0)
    return top, made


@kernel
def sweep(
    pool: Pool,
    waiting: Array,
    rule: Rule,
    states: Array,
    scratch: Scratch,
    changes: Changes,
    vertices: Array,
    out: LevelRows,
) -> bool:
    """Run levels on the `waiting` vertices, and list those taken, with their rows. False asks for more room.

    Except in a drain, `out.copies` has only the latest row.
    """
    short_loops()
    state, ground, row, key = states[0], len(pool.head) - 1, scratch.row[FIRST_SLOT:], scratch.key
    top, rows = np.uint64(state.top), state.rows
    while True:
        level = state.level
        if state.at == 0 and state.degree < 0:
            state.waiting, most = _survey(pool, waiting, state.waiting, rule.share, scratch.degrees)
            state.most, changes.begin[level], state.top, state.rows = most, rows, top, rows
            if state.waiting <= rule.fewest or level >= rule.last or np.int64(top) <= rule.lowest:
                return True
        count, most, degree = state.waiting, state.most, state.degree
        for index in range(state.at, count):
            v = waiting[index]
            if degree < 0:
                far = pool.head[waiting[np.uint64(min(index + 3 * _AHEAD, count - 1))]]
                fetch(pool.link, far.first)
                fetch(pool.head, waiting[np.uint64(min(index + 6 * _AHEAD, count - 1))])
                near = waiting[np.uint64(min(index + _AHEAD, count - 1))]
                if rule.drain | (pool.head[near].barred <= level) & (pool.head[near].degree <= most):
                    fetch_row(pool, near)
                if not rule.drain and (pool.head[v].barred > level) | (pool.head[v].degree > most):
                    continue
                top, degree = gather_row(pool, top, v, scratch.row)
            first, copies, grounded = np.uint64(out.start[rows]), 0, 0
            for i in range(degree):
                copies += row[i].copies
            walks = min(degree * degree // 2, copies + 1)
            room = 0 if rule.drain else 2 * walks // BLOCK + degree + 2
            if np.int64(top) < room or np.int64(first) + degree > len(out.weight):
                state.at, state.degree, state.room, state.top, state.rows = index, degree, room, top, rows
                return False
            draw = seed = mix(rule.seed, v)
            for i in range(degree):
                u, draw = row[i].neighbour, np.uint64(draw * GOLDEN + np.uint64(1))
                head = pool.head[u]
                pool.slot[u], head.barred, head.degree = 0, level + 1, head.degree - EDGE
                fetch(pool.records, head.end)
                changes.edges[np.uint32(row[i].tag >> COPY_BITS)] += u != ground
                grounded += u == ground
                # Equal weights rank at random.
                rank = np.uint64(rank_bits(row[i].weight) >> 6) << np.uint64(10) | draw >> np.uint64(54)
                key[i], scratch.order[i] = rank << _INDEX_BITS | np.uint64(i), i
            changes.edges[level + 1] -= degree - grounded
            changes.copies[level + 1] -= copies
            for i in range(WINDOW):
                key[np.uint64(degree + i)], scratch.tail[np.uint64(degree + i)] = 0, 0.0
            _sort(key, 0 if rule.drain else degree, scratch.order)
            tail = 0.0
            for back in range(degree):
                i = np.uint64(degree - 1 - back)
                record, at = row[scratch.order[i]], first + i
                scratch.tail[i] = tail = tail + record.weight
                out.neighbour[at], out.weight[at] = record.neighbour, record.weight
                out.copies[at if rule.drain else i] = min(record.copies, max(rule.cap, record.tag & MOST_COPIES))
            if not rule.drain:
                top, made = _walk(pool, top, scratch, degree, rule, level, uniform(seed), out, first)
                changes.copies[level + 1] += made
            pool.slot[v], vertices[rows], out.start[rows + 1] = GONE, v, np.int64(first) + degree
            rows, degree = rows + 1, -1
        state.level, state.at, state.degree = level + 1, 0, -1
