"""Exact levels: each vertex of an independent set of low degrees is replaced by a clique on its neighbours.

Eliminating a vertex whose edges have the weights w joins each two of its neighbours, i and j, by wᵢwⱼ/Σw. This is done
in float64, and needs no subtraction, so nothing cancels. A level is `take_independent` and then `add_cliques`. In both,
the partition begins at the vertex `first`, its weights and grounds must still be multiplied by `scale`, and `ground` is
empty if there is none.

A partition keeps its numbering, in which eliminated vertices have empty rows. Entries that leave it are only copied.
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Array, EliminatedRows, MatrixRows
from .support.bits import FAINTEST
from .support.jit import inline, kernel
from .support.machine import greater, lesser, short_loops

# A vertex's `state` in one level. It is BARRED if a neighbour is taken. If it is taken itself, its state is TAKEN plus
# the index of its row in `Taken`. One more state at the end, which stays FREE, stands for all vertices outside the
# partition.
FREE, BARRED, TAKEN = range(3)


class Candidates(NamedTuple):
    """The vertices that a level may take: those in `alive` that are not `terminal`, up to the degree `most_degree`."""

    alive: Array
    terminal: Array
    most_degree: int


class Taken(NamedTuple):
    """The `vertices` eliminated so far, and their rows. Labels count from the partition's start; the ground is last."""

    vertices: Array
    rows: EliminatedRows
    # The sum of each row's weights.
    pivot: Array


@kernel
def count_degrees(start: Array, alive: Array, terminal: Array, histogram: Array) -> None:
    """Count the vertices that are `alive` and not `terminal` by their degrees. The last bin takes all larger ones."""
    short_loops()
    for vertex in alive:
        degree = np.uint32(start[vertex + 1] - start[vertex])
        histogram[lesser(degree, np.uint32(len(histogram) - 1))] += not terminal[vertex]


@kernel
def take_independent(
    rows: MatrixRows,
    ground: Array,
    scale: float,
    first: int,
    candidates: Candidates,
    count: int,
    state: Array,
    taken: Taken,
) -> tuple[int, int]:
    """Choose F greedily: take each candidate that has no neighbour in F yet, and mark that in `state`.

    Its row is appended to the `count` rows in `taken`. Returns the new count, and a bound on the entries that the
    cliques will add.
    """
    short_loops()
    out = taken.rows
    fill = 0
    for vertex in candidates.alive:
        degree = np.int64(rows.start[vertex + 1] - rows.start[vertex])
        if (state[vertex] != FREE) | candidates.terminal[vertex] | (degree > candidates.most_degree):
            continue
        begin = np.uint64(out.start[count])
        end = begin
        for entry in range(rows.start[vertex], rows.start[vertex + 1]):
            neighbour = np.uint32(rows.neighbour[entry] - first)
            out.label[end] = neighbour
            out.weight[end] = rows.weight[entry] * scale
            state[neighbour] = BARRED
            end += np.uint64(1)
        if len(ground) and ground[vertex] > 0:
            out.label[end] = len(state) - 1
            out.weight[end] = ground[vertex] * scale
            end += np.uint64(1)
        pivot = 0.0
        for entry in range(begin, end):
            pivot += out.weight[entry]
        taken.pivot[count] = pivot
        state[vertex] = TAKEN + count
        taken.vertices[count] = vertex
        out.start[count + 1] = end
        count += 1
        fill += degree * (degree - 1)
    return count, fill


@inline
def _add_to_row(
    left: MatrixRows, slot: Array, begin: int, end: int, first: int, label: int, weight: float
) -> np.uint32:
    """Add a weight to the row that is being written, from `begin` to `end`. Returns its new end.

    Whether the row has this neighbour is unpredictable. So a new entry is always prepared, and kept only if needed.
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
    taken: Taken,
    slot: Array,
    entries_into_f: Array,
    left: MatrixRows,
    left_ground: Array,
) -> None:
    """Write the Schur complement to `left` and `left_ground`, once `take_independent` has chosen F.

    The grounds of eliminated vertices are not written. `slot` and `entries_into_f` are scratch space, each as long as
    `state`. `slot` must start as zeros, and keeps for each neighbour the index of its latest entry in `left`, plus one.
    """
    short_loops()
    count = np.uint32(len(state) - 1)
    end = np.uint32(0)
    left.start[0] = 0
    for vertex in range(count):
        if state[vertex] >= TAKEN:
            left.start[vertex + 1] = end
            continue
        begin = end
        to_ground = ground[vertex] * scale if len(ground) else 0.0

        # Whether a neighbour is taken is unpredictable. So each entry is written both to the new row and to the list of
        # those that lead into F, and is kept in only one of them.
        into_f = np.uint32(0)
        for entry in range(rows.start[vertex], rows.start[vertex + 1]):
            label = lesser(np.uint32(rows.neighbour[entry] - first), count)
            is_taken = np.uint32(state[label] >= TAKEN)
            left.neighbour[end] = rows.neighbour[entry]
            left.weight[end] = rows.weight[entry] * scale
            slot[label] = end + 1
            end = np.uint32(end + 1 - is_taken)
            entries_into_f[into_f] = entry
            into_f = np.uint32(into_f + is_taken)

        # The vertex takes over its share of each eliminated neighbour's other edges.
        for entry in entries_into_f[:into_f]:
            row = np.uint32(state[np.uint32(rows.neighbour[entry] - first)] - TAKEN)
            share = rows.weight[entry] * scale / taken.pivot[row]
            for onward in range(taken.rows.start[row], taken.rows.start[row + 1]):
                label = taken.rows.label[onward]
                weight = greater(share * taken.rows.weight[onward], FAINTEST)
                if label == count:
                    to_ground += weight
                elif label != vertex:
                    end = _add_to_row(left, slot, begin, end, first, label, weight)

        left.start[vertex + 1] = end
        if len(ground):
            left_ground[vertex] = to_ground
