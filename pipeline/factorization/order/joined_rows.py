"""The rows of several partitions as one."""

import itertools

import numpy as np

from ...runtime.arena import Arena
from ...stages.support.arrays import Array, MatrixRows
from ...store.arrays import ArraySet

Arrays = dict[str, Array]


def joined_rows(parts: list[Arrays], arena: Arena) -> Arrays:
    """Each array of some `parts`, end to end, with a `start` that counts through all their entries."""
    if len(parts) == 1 and parts[0]["start"][0] == 0:
        return parts[0]
    joined = {}
    for name in parts[0]:
        pieces = [part[name] for part in parts]
        if name == "start":
            # The rows' lengths, which are added up below.
            pieces = [np.zeros(1, np.uint32), *map(np.diff, pieces)]
        length = sum(len(piece) for piece in pieces)
        joined[name] = np.concatenate(pieces, out=arena.allocate(length, pieces[0].dtype))
    np.cumsum(joined["start"], out=joined["start"])
    return joined


def rows_between(parts: list[ArraySet], bounds: list[int], first: int, last: int) -> MatrixRows:
    """The rows `first:last` of a graph, whichever of its partitions they are in."""
    stretches = []
    for part, (begin, end) in zip(parts, itertools.pairwise(bounds), strict=True):
        if begin < last and first < end:
            first_row = max(first, begin) - begin
            last_row = min(last, end) - begin
            start = part.read("start", first_row, last_row + 1)
            neighbour = part.read("neighbour", int(start[0]), int(start[-1]))
            weight = part.read("weight", int(start[0]), int(start[-1]))
            stretches.append({"start": start, "neighbour": neighbour, "weight": weight})
    return MatrixRows(**joined_rows(stretches, parts[0].arena))
