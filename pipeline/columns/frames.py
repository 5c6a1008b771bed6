"""Saving solutions in a solve's own order, for later passes over the edges.

A saved frame has all the potentials that the rows of some partitions refer to. If the first round is local, each
partition has a frame with its own potentials and those of its halo. Otherwise one frame holds all potentials.
"""

from collections.abc import Sequence

import numpy as np

from ..operators.matrix import Matrix
from ..operators.operators import Operators
from ..operators.partitions import LocalPartition, Partition
from ..operators.vectors import Vector
from ..runtime.runner import stop_if_abandoned
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store
from .streams import Gather
from .transfer import Transfer, column_by_row


def framed_partitions(operators: Operators) -> list[Sequence[Partition]]:
    """The partitions of each frame."""
    if operators.local:
        return [[partition] for partition in operators.local]
    return [operators.partitions]


def first_row(partition: Partition) -> int:
    """Where a partition's own rows begin in its frame."""
    return 0 if isinstance(partition, LocalPartition) else partition.first


def save_frames(store: Store, operators: Operators, x: Vector, exponent: Array) -> list[ArraySet]:
    """Save the first `len(exponent)` columns of x as frames, with column j multiplied by 2^`exponent[j]`.

    The whole team calls this, and the result lists the frames of all its members.
    """
    frame_of = Matrix(operators).frames(x)
    # Without locality, all partitions have the same frame.
    partitions = operators.own_local if operators.local else operators.partitions[:1]
    saved = []
    for partition in partitions:
        stop_if_abandoned()
        rows = frame_of(partition).values
        scaled = store.arena.allocate((len(rows), len(exponent)), np.float64)
        np.ldexp(rows[:, : len(exponent)], exponent, out=scaled)
        saved.append(store.save(f"frame-{partition.index}", {"x": scaled}))
    return operators.team.concatenate(saved)


def row_frames(store: Store, operators: Operators) -> list[ArraySet]:
    """Save frames with a single column, which holds each vertex's row number in the input."""
    matrix = Matrix(operators)
    rows = column_by_row(operators, lambda span: np.arange(span.start, span.stop))
    with_halos = matrix.potentials(1, resident=0.0 if rows.whole is None else 1.0)
    operators.light_sweep(lambda partition: with_halos.write(partition.index, rows.read(partition.index)), rows)
    matrix.copy_to_halos(with_halos)
    return save_frames(store, operators, with_halos, np.zeros(1, int))


def by_input_row(operators: Operators, found: list[ArraySet], name: str) -> Array:
    """Gather values that were computed frame by frame into one array, in the order of the input's rows.

    `found` has an entry for each frame, whose array `name` has a value for each of that frame's own rows.
    """
    result = operators.arena.allocate(operators.graph.vertices, np.float64)
    is_small = 4 * result.nbytes < operators.arena.free()
    vector = Matrix(operators).currents(1, resident=1.0 if is_small else 0.0)
    for partitions, arrays in zip(framed_partitions(operators), in_turn(found), strict=True):
        for partition in partitions:
            first = first_row(partition)
            vector.write(partition.index, arrays.read(name, first, first + partition.count)[:, None])
    Transfer(operators, 1).unload(vector, Gather(result[:, None]).write)
    return result
