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
    columns = {name: [part[name] for part in parts] for name in parts[0]}
    columns["start"] = [np.zeros(1, np.uint32), *map(np.diff, columns["start"])]
    joined = {
        name: np.concatenate(arrays, out=arena.allocate(sum(map(len, arrays)), arrays[0].dtype))
        for name, arrays in columns.items()
    }
    np.cumsum(joined["start"], out=joined["start"])
    return joined


def rows_between(parts: list[ArraySet], bounds: list[int], first: int, last: int) -> MatrixRows:
    """The rows `first:last` of a graph, whichever of its partitions they are in."""
    stretches = []
    for part, (begin, end) in zip(parts, itertools.pairwise(bounds), strict=True):
        if begin < last and first < end:
            start = part.read("start", max(first, begin) - begin, min(last, end) - begin + 1)
            entries = {name: part.read(name, int(start[0]), int(start[-1])) for name in ("neighbour", "weight")}
            stretches.append({"start": start} | entries)
    return MatrixRows(**joined_rows(stretches, parts[0].arena))
