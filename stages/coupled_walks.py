"""Coupled terminal walks: an unbiased sample of the Schur complement with less variance than Algorithm 4.

The Schur complement is a sum over terminal walks (Lemma 3.7). Here each walk belongs to its lightest edge
e. From e, a walk *climbs*: it steps only along edges after e in the order, and its weight shrinks by the
share of the vertex's weight that those edges hold. See docs/method.md.

Labels above `ground` are in F; row 0 of the table has the label `first`.
"""

import numpy as np

from .support.arrays import Array
from .support.bits import GOLDEN_RATIO, high, low, mix, pack, ranked, tag_of, uniform, value_of
from .support.jit import inline, kernel
from .walk_table import WalkTable, pick, put_sample, put_walk

_NEGLIGIBLE = 1e-9

# An edge inside F can be crossed again. Such a walk may step along its own edge, and counts only if it did.
_MAY_RECROSS, _MUST_RECROSS = 1, 2


@kernel
def start_walks(
    table: WalkTable, first: int, ground: int, seed: np.uint64, samples: Array, walks: Array
) -> tuple[int, int]:
    """Take the first step of every copy; return how many samples ended and how many walks go on."""
    ended, going = 0, 0
    for row in range(len(table.start) - 1):
        me, begin, end = first + row, np.int64(table.start[row]), np.int64(table.start[row + 1])
        row_seed = mix(seed, me)
        offset = uniform(row_seed)
        for i in range(begin, end):
            other, copies = table.label[i], np.int64(table.copies[i])
            share = 1.0 / copies
            # Evenly spread draws, within an edge and along a row, keep each neighbour's degree near its mean.
            offset += GOLDEN_RATIO
            offset -= offset >= 1.0
            if other > ground:
                value = table.weight[i] * share
                for copy in range(copies):
                    state = mix(row_seed, pack(i - begin, copy))
                    if me < other:
                        spread = pack(low(state), np.uint32((copy + offset) * share * 4294967295.0))
                        put_walk(walks, going, me, other, table.key[i], spread, value, 0)
                        going += 1
                    state = mix(state, 1)
                    if state & np.uint64(1):
                        flags = _MAY_RECROSS | _MUST_RECROSS
                        put_walk(walks, going, me, other, table.key[i], state, value, flags)
                        going += 1
            elif i + 3 == end and (copies > 1 or i == begin) and max(table.label[i + 1], table.label[i + 2]) <= ground:
                # Two ways on cost no more than two copies, so both are taken, without any variance.
                for j in (i + 1, i + 2):
                    value = table.weight[i] * (table.weight[j] / table.tail[begin])
                    run = max(1, int(copies * (table.weight[j] / table.tail[i + 1]) + 0.5))
                    put_sample(samples, ended, other, table.label[j], value, run)
                    ended += 1
            elif i + 1 < end:
                value = table.weight[i] * share * (table.tail[i + 1] / table.tail[begin])
                previous, run = other, 0
                for copy in range(copies):
                    there = table.label[pick(table.tail, i + 1, end, (copy + offset) * share)]
                    if there > ground:
                        state = mix(row_seed, pack(i - begin, copy))
                        put_walk(walks, going, there, other, table.key[i], state, value, 0)
                        going += 1
                    else:
                        # Copies that reach one terminal are neighbours in this loop, and share a record.
                        repeat = there == previous
                        run = run * repeat + 1
                        ended += not repeat
                        put_sample(samples, ended - 1, other, there, value * run, run)
                        previous = there
    return ended, going


@inline
def _first_after(key: Array, begin: int, end: int, threshold: np.uint64) -> int:
    """The first entry of a non-empty row whose key exceeds the threshold, or `end`."""
    at, count = begin, end - begin
    while count > 1:
        half = count >> 1
        at += half * (key[np.uint64(at + half)] <= threshold)
        count -= half
    return at + (key[np.uint64(at)] <= threshold)


@kernel
def continue_walks(
    table: WalkTable, first: int, ground: int, walks: Array, samples: Array, ended: int, leaving: Array
) -> tuple[int, int]:
    """Climb until both ends are terminals or the walk leaves this partition.

    Appends to `samples` from `ended` on; returns its new length and that of `leaving`, which may be `walks`.
    """
    left = 0
    for w in range(len(walks)):
        here, other, key, state = low(walks[w, 0]), high(walks[w, 0]), walks[w, 1], walks[w, 2]
        value, flags = value_of(walks[w, 3]), tag_of(walks[w, 3])
        negligible = _NEGLIGIBLE * ranked(high(key))
        while True:
            if here <= ground:
                if flags & _MUST_RECROSS:
                    break
                if other <= ground:
                    if here != other:
                        put_sample(samples, ended, here, other, value, 1)
                        ended += 1
                    break
                here, other, flags = other, here, 0
            row = np.uint32(here - first)
            if row >= len(table.start) - 1:
                put_walk(leaving, left, here, other, key, state, value, flags)
                left += 1
                break
            begin, end = np.int64(table.start[row]), np.int64(table.start[row + 1])
            allowed = _first_after(table.key, begin, end, key - np.uint64(flags & _MAY_RECROSS))
            if allowed == end or value < negligible:
                break
            value *= table.tail[allowed] / table.tail[begin]
            step = pick(table.tail, allowed, end, uniform(state))
            if table.key[step] == key:
                flags &= ~_MUST_RECROSS
            here, state = table.label[step], mix(state, 2)
    return ended, left
