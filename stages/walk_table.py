"""The rows of F prepared for walking, and the records that both samplers of a wide round share.

A *sample* is a finished walk, and so a new edge of the next level. A *walk* is one that is still under way. Its record
has all of its state, so any task can continue it, with the same outcome. Both are rows of 64-bit words:

    sample    its two terminals | its weight, tagged with its copies
    walk      where it stands, and its other end | the key of its first edge | its random state | its value and flags
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Allocate, Array, EliminatedRows, LevelRows
from .support.bits import edge_hash, high, pack, rank_bits, tagged
from .support.jit import inline, kernel
from .support.machine import WINDOW
from .support.sorting import sort_row, sort_space

# The words of a walk.
ENDS, KEY, STATE, VALUE = range(4)
# Any order of the edges is unbiased. Ranking those inside F lower keeps walks from bouncing along one that is the
# heaviest at both its ends, which would leave a bridge with a vanishing weight.
_INNER_DISCOUNT = 0.25


class WalkTable(NamedTuple):
    """Rows of F, each with its lightest edge first."""

    start: Array
    # The neighbour's label: below the ground's in C, and above it in F.
    label: Array
    weight: Array
    copies: Array
    # The edge's place in the order of all edges. Both of its ends have the same key.
    key: Array
    # The weight of the row from this entry on. It has the room at its end that `pick` needs.
    tail: Array

    @property
    def eliminated(self) -> EliminatedRows:
        return EliminatedRows(self.start, self.label, self.weight)


def walk_table(rows: LevelRows, first: int, label: Array, seed: np.uint64, allocate: Allocate) -> tuple[WalkTable, int]:
    """The table of a partition's rows in F, and a bound on the walks that can start there.

    The partition begins at the vertex `first`. `label` has the whole level's labels, and lastly the ground's.
    """
    own_labels = label[first : first + len(rows.start) - 1]
    in_f = np.flatnonzero(own_labels > label[-1])
    by_label = np.empty_like(in_f)
    by_label[own_labels[in_f] - own_labels[in_f].min(initial=2**32 - 1)] = in_f

    start = np.zeros(len(by_label) + 1, np.uint32)
    np.cumsum(rows.start[by_label + 1] - rows.start[by_label], out=start[1:])
    entries = int(start[-1])
    table = WalkTable(
        start=start,
        label=allocate(entries, np.uint32),
        weight=allocate(entries, rows.weight.dtype),
        copies=allocate(entries, rows.copies.dtype),
        key=allocate(entries, np.uint64),
        tail=allocate(entries + WINDOW, np.float64),
    )
    table.tail[entries:] = 0
    key, order = sort_space(start, allocate)
    return table, _fill(rows, first, by_label, label, seed, key, order, table)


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
    """Copy the rows that are `taken` into the table, sorted by their keys. Returns the bound on their walks."""
    walks = len(taken)
    ground = label[-1]
    for row in range(len(taken)):
        source = rows.start[taken[row]]
        target = table.start[row]
        degree = np.int64(table.start[row + 1] - target)
        own_label = label[first + taken[row]]
        for index in range(degree):
            other = label[rows.neighbour[source + index]]
            weight = rows.weight[source + index] * np.float32(_INNER_DISCOUNT if other > ground else 1.0)
            # Equal weights rank at random.
            key[index] = pack(high(edge_hash(seed, own_label, other)), rank_bits(weight))
        sort_row(key, degree, order)

        tail = 0.0
        for index in range(degree - 1, -1, -1):
            old = np.uint64(source + order[index])
            new = np.uint64(target + index)
            tail += rows.weight[old]
            table.label[new] = label[rows.neighbour[old]]
            table.weight[new] = rows.weight[old]
            table.copies[new] = rows.copies[old]
            table.key[new] = key[order[index]]
            table.tail[new] = tail
            # A copy of an edge inside F may start two walks at each end.
            walks += np.int64(rows.copies[old]) * (2 if table.label[new] > ground else 1)
    return walks


@inline
def put_sample(samples: Array, at: int, one_end: int, other_end: int, weight: float, copies: int) -> None:
    samples[np.uint64(at), 0] = pack(one_end, other_end)
    samples[np.uint64(at), 1] = tagged(weight, copies)


@inline
def put_walk(
    walks: Array, at: int, here: int, other: int, key: np.uint64, state: np.uint64, value: float, flags: int
) -> None:
    walks[np.uint64(at), ENDS] = pack(here, other)
    walks[np.uint64(at), KEY] = key
    walks[np.uint64(at), STATE] = state
    walks[np.uint64(at), VALUE] = tagged(value, flags)
