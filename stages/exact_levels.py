"""Exact levels: an independent set of low degrees gives way to its cliques, in float64. Nothing is ever subtracted.

Eliminating a vertex whose edges have the weights w joins each two of its neighbours, i and j, by wᵢwⱼ/Σw. A level is
`take_independent` and then `add_cliques`. In both, the partition begins at the vertex `first`, its weights and grounds
must still be multiplied by `scale`, and `ground` is empty if there is none.

A partition keeps its numbering, in which eliminated vertices have empty rows. Entries that leave it are only copied.
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Array, EliminatedRows, MatrixRows
from .support.bits import FAINTEST
from .support.jit import inline, kernel
from .support.machine import greater, lesser, short_loops

# A vertex's `state` in one level. BARRED ones have a neighbour that is taken. One that is has TAKEN plus its row.
FREE, BARRED, TAKEN = range(3)


class Taken(NamedTuple):
    """The `vertices` eliminated so far, and their rows. Labels count from the partition's start; the ground is last."""

    vertices: Array
    rows: EliminatedRows


@kernel
def take_independent(
    rows: MatrixRows, ground: Array, scale: float, first: int, candidates: Array, count: int, state: Array, taken: Taken
) -> tuple[int, int]:
    """Take each candidate that has no neighbour taken, and append its row to the `count` that are there.

    Returns the new count, and a bound on the entries that the cliques will add.
    """
    short_loops()
    out = taken.rows
    fill = 0
    for vertex in candidates:
        if state[vertex] != FREE:
            continue
        end = np.uint64(out.start[count])
        for entry in range(rows.start[vertex], rows.start[vertex + 1]):
            neighbour = np.uint32(rows.neighbour[entry] - first)
            out.label[end] = neighbour
            out.weight[end] = rows.weight[entry] * scale
            state[neighbour] = BARRED
            end += np.uint64(1)
        if len(ground) and ground[vertex] > 0:
            out.label[end] = len(state)
            out.weight[end] = ground[vertex] * scale
            end += np.uint64(1)
        state[vertex] = TAKEN + count
        taken.vertices[count] = vertex
        out.start[count + 1] = end
        count += 1
        degree = np.int64(rows.start[vertex + 1] - rows.start[vertex])
        fill += degree * (degree - 1)
    return count, fill


@inline
def _add_to_row(
    left: MatrixRows, slot: Array, begin: int, end: int, first: int, label: int, weight: float
) -> np.uint32:
    """Add a weight to the row that is being written, from `begin` to `end`. Returns its new end.

    Whether the row has this neighbour is a coin toss. So a new entry is always prepared, and kept only if it is needed.
    """
    is_new = np.uint32(slot[label] <= begin)
    left.neighbour[end] = first + label
    left.weight[end] = 0.0
    own_slot = np.uint32(slot[label] + is_new * (end + 1 - slot[label]))
    slot[label] = own_slot
    left.weight[np.uint32(own_slot - 1)] += weight
    return np.uint32(end + is_new)


@kernel
def add_cliques(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    first: int,
    state: Array,
    taken: EliminatedRows,
    slot: Array,
    left: MatrixRows,
    left_ground: Array,
) -> None:
    """Write the rows and the grounds that are `left`.

    `slot` must start at zero. It has one more than the place of each neighbour's latest entry.
    """
    short_loops()
    count = np.uint32(len(state))
    end = np.uint32(0)
    left.start[0] = 0
    for vertex in range(count):
        begin = end
        to_ground = 0.0
        if state[vertex] < TAKEN:
            to_ground = ground[vertex] * scale if len(ground) else 0.0
            for entry in range(rows.start[vertex], rows.start[vertex + 1]):
                neighbour = np.uint32(rows.neighbour[entry] - first)
                if neighbour >= count or state[neighbour] < TAKEN:
                    left.neighbour[end] = rows.neighbour[entry]
                    left.weight[end] = rows.weight[entry] * scale
                    end = np.uint32(end + 1)
                    slot[lesser(neighbour, count)] = end

        if state[vertex] == BARRED:
            for entry in range(rows.start[vertex], rows.start[vertex + 1]):
                neighbour = np.uint32(rows.neighbour[entry] - first)
                if neighbour >= count or state[neighbour] < TAKEN:
                    continue
                # The vertex takes over its share of each of the eliminated neighbour's other edges.
                row = np.uint32(state[neighbour] - TAKEN)
                pivot = 0.0
                for onward in range(taken.start[row], taken.start[row + 1]):
                    pivot += taken.weight[onward]
                share = rows.weight[entry] * scale / pivot
                for onward in range(taken.start[row], taken.start[row + 1]):
                    label = taken.label[onward]
                    weight = greater(share * taken.weight[onward], FAINTEST)
                    if label == count:
                        to_ground += weight
                    elif label != vertex:
                        end = _add_to_row(left, slot, begin, end, first, label, weight)

        left.start[vertex + 1] = end
        if len(ground):
            left_ground[vertex] = to_ground
