"""Which arrays of the chain stay in memory between passes. The others are read and decoded each time."""

from ..runtime.threads import for_each
from ..runtime.uncached import chain_outgrows_cache
from ..store.arrays import ArraySet
from .operators import Operators


def read_twice(operators: Operators) -> list[ArraySet]:
    """The arrays of the later rounds, which an iteration reads once backwards and once forwards.

    Those of the last round come first.
    """
    return [arrays for group in reversed(operators.later.groups) for arrays in group.sets]


def read_each_iteration(operators: Operators) -> list[ArraySet]:
    """All that an iteration reads, with the sets that are most worth holding first."""
    if operators.local:
        indices = [arrays for part in operators.own_local for arrays in (part.stored.links, part.stored.places)]
    else:
        indices = [*filter(None, [operators.factor.order]), operators.graph.per_vertex]
    first_round = [arrays for partition in operators.own_local for arrays in partition.group.sets]
    matrix = [partition.reduced_arrays for partition in operators.own]
    return indices + read_twice(operators) + first_round + matrix


def read_at_the_ends(operators: Operators) -> list[ArraySet]:
    """The arrays that a block reads only before and after its iterations."""
    sets = [partition.stored.vertex for partition in operators.own_local]
    # These arrays cover all vertices. A member of a larger team reads only a part of them, and does not hold them.
    if operators.local and operators.team.size == 1:
        sets += [*filter(None, [operators.factor.order]), operators.graph.per_vertex]
    for partition in operators.own_local:
        if partition.exact_group:
            sets += [*partition.exact_group.sets, partition.matrix_arrays]
    return sets


def held_bytes(operators: Operators) -> int:
    """The bytes of the arrays that `hold` manages which are in memory now."""
    sets = read_each_iteration(operators) + read_at_the_ends(operators)
    return sum(array.nbytes for arrays in sets for array in arrays.held.values())


def hold(operators: Operators, room: int) -> None:
    """Keep as much of the chain in memory as fits in `room` bytes, and release the rest."""
    missing = []
    streamed = []
    for arrays in read_each_iteration(operators) + read_at_the_ends(operators):
        if arrays.bytes > room:
            arrays.release()
            streamed.append(arrays)
            continue
        room -= arrays.bytes
        if not arrays.resident:
            missing.append(arrays)
    bypass = chain_outgrows_cache(sum(arrays.size for arrays in streamed))
    for arrays in streamed:
        arrays.bypass_cache(bypass)
    for_each(ArraySet.hold, missing, operators.threads, lambda arrays: arrays.prefetch())
