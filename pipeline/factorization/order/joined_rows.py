"""The rows of several partitions as one."""

import numpy as np

from ...runtime.arena import Arena
from ...stages.support.arrays import Array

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
