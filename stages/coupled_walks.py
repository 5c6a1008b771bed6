"""Coupled terminal walks: an unbiased sample of the Schur complement, with less variance than Algorithm 4's.

The Schur complement is a sum over terminal walks (Lemma 3.7). Here each walk belongs wholly to its lightest edge e.
From e, a walk *climbs*: it steps only along edges that come after e in the order. Its value, which will be the weight
of its sample, is multiplied at each step by the fraction of the vertex's weight that those edges hold. See
docs/method.md.

In all kernels, labels above `ground` are in F, and row 0 of the table has the label `first`. `walk_table.py` describes
the records in `walks` and `samples`.
"""

import numpy as np

from .support.arrays import Array
from .support.bits import GOLDEN_RATIO, from_rank_bits, high, low, mix, pack, tag_of, uniform, value_of
from .support.jit import inline, kernel
from .support.machine import greater
from .support.sorting import pick
from .walk_table import ENDS, KEY, STATE, VALUE, WalkTable, put_sample, put_walk

# A walk is dropped once its value is below this fraction of the weight by which its first edge is ranked.
_NEGLIGIBLE = 1e-9
# The flags of a walk that accounts for crossing its first edge again. It may step along that edge, and gives a sample
# only if it has done so.
_MAY_RECROSS = 1
_MUST_RECROSS = 2
_LARGEST_HALF_WORD = 4294967295.0


@inline
def _start_inside(
    table: WalkTable, here: int, entry: int, place: int, row_seed: np.uint64, offset: float, walks: Array, going: int
) -> int:
    """Start the walks for the copies of an edge inside F. `place` is the index of its `entry` within the row.

    They are appended to the `going` records in `walks`. Returns the new number of those.
    """
    other = table.label[entry]
    copies = np.int64(table.copies[entry])
    share = 1.0 / copies
    value = table.weight[entry] * share
    for copy in range(copies):
        state = mix(row_seed, pack(place, copy))
        # The end with the lower label starts the walk that climbs from both ends. The high half of the state decides
        # the first step, so it is spread evenly over the copies.
        if here < other:
            evenly_spread = pack(low(state), np.uint32((copy + offset) * share * _LARGEST_HALF_WORD))
            put_walk(walks, going, here, other, table.key[entry], evenly_spread, value, 0)
            going += 1
        # Each end starts a walk that crosses the edge again, for a random half of the copies.
        state = mix(state, 1)
        if state & np.uint64(1):
            put_walk(walks, going, here, other, table.key[entry], state, value, _MAY_RECROSS | _MUST_RECROSS)
            going += 1
    return going


@kernel
def start_walks(
    table: WalkTable, first: int, ground: int, seed: np.uint64, samples: Array, walks: Array
) -> tuple[int, int]:
    """Start the walks of every copy of every edge in the table.

    An edge to a terminal takes its first step here, and gives a sample if that reaches another terminal. Returns the
    number of `samples`, and the number of `walks` that `continue_walks` must finish.
    """
    sample_count = 0
    going = 0
    for row in range(len(table.start) - 1):
        here = first + row
        begin = np.int64(table.start[row])
        end = np.int64(table.start[row + 1])
        row_seed = mix(seed, here)
        offset = uniform(row_seed)
        for entry in range(begin, end):
            other = table.label[entry]
            copies = np.int64(table.copies[entry])
            # Evenly spread draws, within an edge and along a row, keep each neighbour's degree near its mean.
            offset += GOLDEN_RATIO
            offset = offset - 1.0 if offset >= 1.0 else offset
            ways_on = end - entry - 1
            if other > ground:
                going = _start_inside(table, here, entry, entry - begin, row_seed, offset, walks, going)
            elif (
                ways_on == 2
                and (copies > 1 or entry == begin)
                and greater(table.label[entry + 1], table.label[entry + 2]) <= ground
            ):
                # Only two heavier edges are left, and both lead to terminals. Taking both, with their exact weights,
                # costs no more than two copies and adds no variance.
                for step in (entry + 1, entry + 2):
                    value = table.weight[entry] * (table.weight[step] / table.tail[begin])
                    run = greater(1, int(copies * (table.weight[step] / table.tail[entry + 1]) + 0.5))
                    put_sample(samples, sample_count, other, table.label[step], value, run)
                    sample_count += 1
            elif ways_on:
                share = 1.0 / copies
                heavier = table.tail[entry + 1]
                value = table.weight[entry] * share * (heavier / table.tail[begin])
                previous = other
                run = 0
                for copy in range(copies):
                    there = table.label[pick(table.tail, entry + 1, end, (copy + offset) * share * heavier)]
                    if there > ground:
                        state = mix(row_seed, pack(entry - begin, copy))
                        put_walk(walks, going, there, other, table.key[entry], state, value, 0)
                        going += 1
                    else:
                        # Copies that reach the same terminal are consecutive, and share a record. Whether this one does
                        # is unpredictable, so this is written without a branch.
                        is_repeat = there == previous
                        run = run * is_repeat + 1
                        sample_count += not is_repeat
                        put_sample(samples, sample_count - 1, other, there, value * run, run)
                        previous = there
    return sample_count, going


@inline
def _first_after(key: Array, begin: int, end: int, threshold: np.uint64) -> int:
    """The first entry of a non-empty row whose key exceeds the threshold, or `end`. It bisects without a branch."""
    at = begin
    count = end - begin
    while count > 1:
        half = count >> 1
        at += half * (key[np.uint64(at + half)] <= threshold)
        count -= half
    return at + (key[np.uint64(at)] <= threshold)


@kernel
def continue_walks(
    table: WalkTable, first: int, ground: int, walks: Array, samples: Array, sample_count: int, leaving: Array
) -> tuple[int, int]:
    """Let each walk climb until both its ends are terminals, until it is dropped, or until it leaves this partition.

    A finished walk is appended to the `sample_count` records in `samples`, and one that leaves is written to
    `leaving`, which may be the same array as `walks`. Returns the new number of samples, and that of walks that left.
    """
    leaving_count = 0
    for walk in range(len(walks)):
        here = low(walks[walk, ENDS])
        other = high(walks[walk, ENDS])
        key = walks[walk, KEY]
        state = walks[walk, STATE]
        value = value_of(walks[walk, VALUE])
        flags = tag_of(walks[walk, VALUE])
        negligible = _NEGLIGIBLE * from_rank_bits(high(key))
        while True:
            if here <= ground:
                if flags & _MUST_RECROSS:
                    break
                if other <= ground:
                    if here != other:
                        put_sample(samples, sample_count, here, other, value, 1)
                        sample_count += 1
                    break
                # This end has reached C, and the other climbs now.
                here, other = other, here
                flags = 0
            row = np.uint32(here - first)
            if row >= len(table.start) - 1:
                put_walk(leaving, leaving_count, here, other, key, state, value, flags)
                leaving_count += 1
                break

            begin = np.int64(table.start[row])
            end = np.int64(table.start[row + 1])
            last_barred_key = key - np.uint64(1) if flags & _MAY_RECROSS else key
            allowed = _first_after(table.key, begin, end, last_barred_key)
            if allowed == end or value < negligible:
                break
            value *= table.tail[allowed] / table.tail[begin]
            step = pick(table.tail, allowed, end, uniform(state) * table.tail[allowed])
            if table.key[step] == key:
                flags &= ~_MUST_RECROSS
            here = table.label[step]
            state = mix(state, 2)
    return sample_count, leaving_count
