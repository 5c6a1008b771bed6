"""The end of a local round: joining what neighbouring partitions left, so that old rims become inner.

The next level of Algorithm 1 (BlockCholesky) is the sum of the partitions' approximate Schur complements and the cut.
Its vertices are those that are left, numbered partition by partition.

1. `Leftovers.groups` decides which consecutive partitions become one.
2. `Leftovers.join` is the task for one such group. It renumbers the far ends of the cut, and writes each vertex's row
   with its entries of the cut after it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...model.level import LevelPart, Origins, save_level_part
from ...runtime.arena import Arena
from ...runtime.budget import partition_count
from ...stages.graphs import rims
from ...stages.graphs.rims import Cut
from ...stages.support.arrays import Array, LevelRows
from ...store.arrays import look_up
from ...store.store import Store
from ..order.patches import even_cuts
from .tasks import LocalResult

# The largest fraction of a level's vertices on a rim for which a local round is run. Beyond it, one would eliminate
# little.
JOINED_RIM = 0.45


@dataclass(frozen=True)
class Leftovers:
    """The `results` of a local round's tasks, and the `bounds` of the partitions that they had."""

    results: list[LocalResult]
    bounds: list[int]

    @property
    def offsets(self) -> list[int]:
        """Where each partition's vertices begin in the next level, and where the last one's end."""
        return list(itertools.accumulate((result.left_vertices for result in self.results), initial=0))

    def renamed(self, ids: Array) -> Array:
        """The next level's numbers for vertices of this one that are left."""
        # A partition's places begin with the vertices that it has eliminated.
        shift = np.array(self.offsets[:-1]) - [result.eliminated for result in self.results]
        place = look_up([result.vertex for result in self.results], "position", self.bounds, ids)
        return (place + shift[np.searchsorted(self.bounds, ids, side="right") - 1]).astype(np.uint32)

    def groups(self, size: int, largest: int) -> list[int]:
        """Cuts between the partitions: those from `cuts[g]` to `cuts[g + 1]` are to be joined into partition g.

        A group has about `size` entries. It may grow to `largest`, if that is needed to shrink its rim.
        """
        loads = np.array([result.left_entries + result.left_vertices + 1 for result in self.results])
        count = partition_count(loads.sum(), size)
        while count > 1:
            # Try about half as many groups. An even number keeps two workers busy.
            fewer = min(2 * math.ceil(count / 4), count - 1)
            if loads.sum() > fewer * largest:
                break
            # Stop only if groups have two partitions on average, as one that stays alone has little left to eliminate.
            if 2 * count <= len(loads) and self._rim_share(even_cuts(loads, count)) <= JOINED_RIM:
                break
            count = fewer
        return even_cuts(loads, count).tolist()

    def join(self, store: Store, part: int, begin: int, end: int) -> LevelPart:
        """Save what the partitions `begin:end` have left as partition `part` of the next level."""
        results = self.results[begin:end]
        offsets = self.offsets
        ground = offsets[-1]
        joined = _room_for_rows(results, store.arena)
        cuts = [Cut._make(result.cut.read(name) for name in Cut._fields) for result in results]
        far_ends = self.renamed(np.concatenate([cut.neighbour for cut in cuts]))
        for result, cut, first in zip(results, cuts, offsets[begin:end], strict=True):
            renamed_cut = cut._replace(neighbour=far_ends[: len(cut.row)])
            far_ends = far_ends[len(cut.row) :]
            first_row = first - offsets[begin]
            rims.append_rows(LevelRows(**result.left.load()), renamed_cut, first, ground, first_row, joined)
        origins = Origins(
            row=np.concatenate([result.origins.read("row") for result in results]),
            kept=np.concatenate([result.origins.read("kept") for result in results]),
        )
        return save_level_part(store, part, joined, origins, offsets[begin], ground)

    def _rim_share(self, cuts: Array) -> float:
        """The share of the vertices that would be on a rim with these cuts, judged by the group in the middle."""
        middle = (len(cuts) - 1) // 2
        begin, end = cuts[middle : middle + 2]
        rim = 0
        for result in self.results[begin:end]:
            row = result.cut.read("row")
            neighbour = result.cut.read("neighbour")
            leaves_group = (neighbour < self.bounds[begin]) | (neighbour >= self.bounds[end])
            rim += len(np.unique(row[leaves_group]))
        return rim / max(self.offsets[end] - self.offsets[begin], 1)


def _room_for_rows(results: list[LocalResult], arena: Arena) -> LevelRows:
    """Room for the rows that some partitions have left and for their cuts, in the types that they were saved in."""
    vertices = sum(result.left_vertices for result in results)
    entries = sum(result.left_entries for result in results)
    saved = results[0].left.fields
    rows = LevelRows(
        start=arena.allocate(vertices + 1, np.uint32),
        neighbour=arena.allocate(entries, saved["neighbour"].dtype),
        weight=arena.allocate(entries, saved["weight"].dtype),
        copies=arena.allocate(entries, saved["copies"].dtype),
    )
    rows.start[0] = 0
    return rows
