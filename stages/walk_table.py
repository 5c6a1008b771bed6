"""The rows of F prepared for walking, and the records that both samplers share.

A *sample* is two words: its two terminals, then its weight tagged with its copies. A *walk* under way is
four: where it stands and its other end; the key of its first edge; its random state; its value and flags.
A walk carries all that it needs, so any partition can continue it, with the same outcome.
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Allocate, Array, EliminatedRows, LevelRows
from .support.bits import edge_hash, high, pack, rank_bits, tagged
from .support.jit import inline, kernel
from .support.sorting import sort_row, sort_space

# Any order is unbiased. Ranking edges inside F lower keeps walks from bouncing along one that is the heaviest
# at both its ends, which would leave a bridge with a vanishing weight.
_INNER_DISCOUNT = 0.25


class WalkTable(NamedTuple):
    """Rows of F, lightest edge first. `key` orders all edges; `tail[i]` is the row's weight from i on."""

    start: Array
    label: Array
    weight: Array
    copies: Array
    key: Array
    tail: Array

    @property
    def eliminated(self) -> EliminatedRows:
        return EliminatedRows(self.start, self.label, self.weight)


def walk_table(rows: LevelRows, first: int, label: Array, seed: np.uint64, allocate: Allocate) -> tuple[WalkTable, int]:
    """The table of a partition's rows in F, and a bound on the walks that can start there."""
    mine = label[first : first + len(rows.start) - 1]
    found = np.flatnonzero(mine > label[-1])
    taken = np.empty_like(found)
    taken[mine[found] - mine[found].min(initial=2**32 - 1)] = found
    start = np.zeros(len(taken) + 1, np.uint32)
    np.cumsum(rows.start[taken + 1] - rows.start[taken], out=start[1:])
    kinds = np.uint32, rows.weight.dtype, rows.copies.dtype, np.uint64, np.float64
    table = WalkTable(start, *(allocate(int(start[-1]), kind) for kind in kinds))
    return table, _fill(rows, first, taken, label, seed, *sort_space(start, allocate), table)


@kernel
def _fill(
    rows: LevelRows,
    first: int,
    taken: Array,
    label: Array,
    seed: np.uint64,
    key: Array,
    order: Array,
    table: WalkTable,
) -> int:
    walks, ground = len(taken), label[-1]
    for row in range(len(taken)):
        source, target = rows.start[taken[row]], table.start[row]
        degree = np.int64(table.start[row + 1] - target)
        me = label[first + taken[row]]
        for i in range(degree):
            other = label[rows.neighbour[source + i]]
            weight = rows.weight[source + i] * np.float32(_INNER_DISCOUNT if other > ground else 1.0)
            key[i] = pack(high(edge_hash(seed, me, other)), rank_bits(weight))
        sort_row(key, degree, order)
        tail = 0.0
        for i in range(degree - 1, -1, -1):
            old, new = np.uint64(source + order[i]), np.uint64(target + i)
            tail += rows.weight[old]
            table.label[new] = label[rows.neighbour[old]]
            table.weight[new] = rows.weight[old]
            table.copies[new] = rows.copies[old]
            table.key[new] = key[order[i]]
            table.tail[new] = tail
            walks += np.int64(rows.copies[old]) << (table.label[new] > ground)
    return walks


@inline
def pick(tail: Array, begin: int, end: int, draw: float) -> np.uint64:
    """Choose an entry in [begin, end) by weight; `end` is the end of its row and `draw` is in [0, 1)."""
    at, count = np.int64(begin), np.int64(end) - np.int64(begin)
    threshold = draw * tail[np.uint64(at)]
    while count > 1:
        half = count >> 1
        at += half * (tail[np.uint64(at + half)] > threshold)
        count -= half
    return np.uint64(at)


@inline
def put_sample(samples: Array, at: int, u: int, v: int, weight: float, copies: int) -> None:
    samples[np.uint64(at), 0] = pack(u, v)
    samples[np.uint64(at), 1] = tagged(weight, copies)


@inline
def put_walk(
    walks: Array, at: int, here: int, other: int, key: np.uint64, state: np.uint64, value: float, flags: int
) -> None:
    walks[np.uint64(at), 0] = pack(here, other)
    walks[np.uint64(at), 1] = key
    walks[np.uint64(at), 2] = state
    walks[np.uint64(at), 3] = tagged(value, flags)
