"""Exact levels: an independent set of low degrees gives way to its cliques, in float64. Nothing is subtracted.

A partition keeps its numbering, in which eliminated vertices have empty rows. Entries that leave it are only copied.
"""

from typing import NamedTuple

import numpy as np

from .support.arrays import Array, EliminatedRows, MatrixRows
from .support.bits import FAINTEST
from .support.jit import kernel
from .support.machine import short_loops

FREE, BARRED, TAKEN = range(3)


class Taken(NamedTuple):
    """The `vertices` eliminated so far, and their rows. Labels count from the partition's start; the ground is last."""

    vertices: Array
    rows: EliminatedRows


@kernel
def take_independent(
    rows: MatrixRows, ground: Array, scale: float, first: int, candidates: Array, count: int, state: Array, taken: Taken
) -> tuple[int, int]:
    """Take each candidate without a neighbour taken, and append its row to the `count` that are there.

    Returns the new count, and a bound on the entries that the cliques add.
    """
    short_loops()
    out, fill = taken.rows, 0
    for v in candidates:
        if state[v] == FREE:
            end, degree = np.uint64(out.start[count]), np.int64(rows.start[v + 1] - rows.start[v])
            for i in range(rows.start[v], rows.start[v + 1]):
                u = out.label[end] = np.uint32(rows.neighbour[i] - first)
                out.weight[end], state[u], end = rows.weight[i] * scale, BARRED, end + np.uint64(1)
            if len(ground) and ground[v] > 0:
                out.label[end], out.weight[end], end = len(state), ground[v] * scale, end + np.uint64(1)
            state[v], taken.vertices[count], out.start[count + 1] = TAKEN + count, v, end
            count, fill = count + 1, fill + degree * (degree - 1)
    return count, fill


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
    """The rows that are `left`. `slot` starts at zero, and has one more than each neighbour's latest entry."""
    short_loops()
    count, end = np.uint32(len(state)), np.uint32(0)
    left.start[0] = 0
    for v in range(count):
        begin, grounded = end, ground[v] * scale if len(ground) else 0.0
        for i in range(rows.start[v], rows.start[v + 1] if state[v] < TAKEN else rows.start[v]):
            u = np.uint32(rows.neighbour[i] - first)
            if u >= count or state[u] < TAKEN:
                left.neighbour[end], left.weight[end] = rows.neighbour[i], rows.weight[i] * scale
                slot[min(u, count)] = end = np.uint32(end + 1)
        for i in range(rows.start[v], rows.start[v + 1] if state[v] == BARRED else rows.start[v]):
            u = np.uint32(rows.neighbour[i] - first)
            if u < count and state[u] >= TAKEN:
                row, total = np.uint32(state[u] - TAKEN), 0.0
                for j in range(taken.start[row], taken.start[row + 1]):
                    total += taken.weight[j]
                share = rows.weight[i] * scale / total
                for j in range(taken.start[row], taken.start[row + 1]):
                    t, weight = taken.label[j], max(share * taken.weight[j], FAINTEST)
                    if t == count:
                        grounded += weight
                    elif t != v:
                        new = np.uint32(slot[t] <= begin)
                        left.neighbour[end], left.weight[end] = first + t, 0.0
                        slot[t] = at = np.uint32(slot[t] + new * (end + 1 - slot[t]))
                        left.weight[np.uint32(at - 1)] += weight
                        end = np.uint32(end + new)
        left.start[v + 1] = end
        if len(ground):
            left_ground[v] = grounded if state[v] < TAKEN else 0.0
