"""Choosing a 5-DD set F: every vertex of F has at most a fifth of its weight inside F (Definition 3.1).

Algorithm 3 is `draw_candidates` and then `take_dominant`. The default presets use `take_greedily` in its place, which
finds a far larger F. `assign_labels` then numbers the vertices for the walks.

The array `room` is the state of a selection, with one number for each vertex that it decides on. That number is FREE
(infinite) for a vertex outside F, and finite for one in F. The array ends with three more entries, which stand for all
earlier vertices, for all later ones, and for the ground.
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Array, LevelRows
from .support.bits import mix, uniform
from .support.jit import inline, kernel
from .support.machine import lesser

FREE = np.float32(np.inf)
# The last entries of `room`, and how many those are.
EARLIER = -3
LATER = -2
_GROUND = -1
OUTSIDE = 3
# Rounding the room to float32 must never make it larger.
_ROUND_DOWN = 1 - 2.0**-22
# `assign_labels` sorts by degree within windows of this many vertices.
_WINDOW = 1024


class Run(NamedTuple):
    """The `first` vertex that a selection decides on, and the number that the `ground` has in the level."""

    first: int
    ground: int


@inline
def _entry(room: Array, run: Run, vertex: int) -> np.uint64:
    """The entry of `room` that stands for a vertex."""
    own = np.uint32(vertex - run.first)
    if own < len(room) - OUTSIDE:
        return np.uint64(own)
    if vertex == run.ground:
        return np.uint64(len(room) + _GROUND)
    return np.uint64(len(room) + (EARLIER if vertex < run.first else LATER))


@kernel
def take_greedily(rows: LevelRows, first: int, order: Array, confined: bool, run: Run, room: Array) -> None:
    """Visit the rows of a partition in `order`, and take each one that keeps F 5-DD.

    The `room` of a vertex in F is the weight that it may still gain inside F. With `confined`, no edge inside F leaves
    this partition, so that no walk does.
    """
    count = len(rows.start) - 1
    for row in order:
        total = 0.0
        inside = 0.0
        blocked = False
        # This loop has no branch on `taken`, which is unpredictable.
        for entry in range(rows.start[row], rows.start[row + 1]):
            neighbour = rows.neighbour[entry]
            weight = rows.weight[entry]
            their_room = room[_entry(room, run, neighbour)]
            taken = their_room != FREE
            total += weight
            inside += weight * np.float32(taken)
            blocked |= (their_room < weight) | (confined & taken & (np.uint32(neighbour - first) >= count))
        if blocked | (5 * inside > total):
            continue
        room[first + row - run.first] = (total / 5 - inside) * _ROUND_DOWN
        if inside > 0:
            for entry in range(rows.start[row], rows.start[row + 1]):
                own = np.uint32(rows.neighbour[entry] - run.first)
                if own < len(room) - OUTSIDE:
                    room[own] = (np.float64(room[own]) - rows.weight[entry]) * _ROUND_DOWN


@kernel
def draw_candidates(kept: Array, eligible: int, wanted: int, seed: np.uint64, candidate: Array) -> None:
    """Algorithm 3's F′: mark a uniform sample of exactly `wanted` of the `eligible` vertices not `kept`."""
    for vertex in range(len(candidate) - 1):
        candidate[vertex] = False
        if not kept[vertex]:
            if uniform(mix(seed, vertex)) * eligible < wanted:
                candidate[vertex] = True
                wanted -= 1
            eligible -= 1
    candidate[-1] = False


@kernel
def take_dominant(rows: LevelRows, first: int, candidate: Array, room: Array) -> int:
    """Algorithm 3's filter: take the candidates with at most a fifth of their weight inside F′."""
    taken = 0
    for row in range(len(rows.start) - 1):
        room[first + row] = FREE
        if candidate[first + row]:
            total = 0.0
            inside = 0.0
            for entry in range(rows.start[row], rows.start[row + 1]):
                total += rows.weight[entry]
                if candidate[rows.neighbour[entry]]:
                    inside += rows.weight[entry]
            if 5 * inside <= total:
                room[first + row] = 0
                taken += 1
    return taken


@inline
def _degree(start: Array, row: int) -> np.int64:
    return np.int64(start[row + 1] - start[row])


@kernel
def count_degrees(start: Array, kept: Array, count: Array) -> None:
    """Add the degrees of the rows not `kept` to a histogram. Its last bin takes all larger ones."""
    for row in range(len(start) - 1):
        if not kept[row]:
            count[lesser(_degree(start, row), len(count) - 1)] += 1


@kernel
def order_by_degree(start: Array, kept: Array, top: int, cursor: Array, order: Array) -> None:
    """List the rows that are not `kept` in `order`, by rising degree. Degrees above `top` count as `top`.

    The rows of degree d are written from `cursor[d]` on. Those whose degree is beyond the end of `cursor` are left out.
    """
    for row in range(len(start) - 1):
        degree = lesser(_degree(start, row), top)
        if degree < len(cursor) and not kept[row]:
            order[cursor[degree]] = row
            cursor[degree] += 1


@kernel
def count_taken(room: Array) -> int:
    """How many of these vertices are in F."""
    taken = 0
    for vertex in range(len(room)):
        taken += 1 if room[vertex] != FREE else 0
    return taken


@kernel
def assign_labels(start: Array, room: Array, next_in_c: int, next_in_f: int, cursor: Array, label: Array) -> None:
    """Label a partition's vertices: those of C from `next_in_c` on, and those of F from `next_in_f` on.

    The labels nearly follow the old order, which keeps locality. Within short windows F is sorted by degree, so that
    the loops over its rows have predictable lengths. `cursor` is scratch space, with an item for each degree that is
    told apart and one for C.
    """
    top = len(cursor) - 2
    for begin in range(0, len(label), _WINDOW):
        window = range(begin, lesser(begin + _WINDOW, len(label)))
        for group in range(len(cursor)):
            cursor[group] = 0
        for vertex in window:
            # C is one more group, after the degrees.
            label[vertex] = top + 1 if room[vertex] == FREE else lesser(_degree(start, vertex), top)
            cursor[label[vertex]] += 1
        # Each group's size becomes its first label.
        for group in range(top + 1):
            size = cursor[group]
            cursor[group] = next_in_f
            next_in_f += size
        size = cursor[top + 1]
        cursor[top + 1] = next_in_c
        next_in_c += size
        for vertex in window:
            group = label[vertex]
            label[vertex] = cursor[group]
            cursor[group] += 1


@kernel
def count_left(start: Array, label: Array, terminals: int) -> tuple[int, int]:
    """Returns how many of these rows are in C, and that number plus the number of their entries."""
    left = 0
    entries = 0
    for row in range(len(label)):
        if label[row] < terminals:
            left += 1
            entries += _degree(start, row)
    return left, left + entries
