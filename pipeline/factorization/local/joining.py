"""Joining what neighbouring partitions left, so that old rims become inner."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...model.level import LevelPart, Origins, save_level_part
from ...runtime.budget import partition_count
from ...stages.graphs import rims
from ...stages.graphs.rims import Cut
from ...stages.support.arrays import Array, LevelRows
from ...store.arrays import look_up
from ...store.store import Store
from ..order.patches import even_cuts
from .tasks import LocalResult

# With more of its vertices on the rim, a round would mostly carry them along.
JOINED_RIM = 0.45


@dataclass(frozen=True)
class Leftovers:
    """A local round's results, and the partitions that it had."""

    results: list[LocalResult]
    bounds: list[int]

    @property
    def offsets(self) -> list[int]:
        """Where each partition's vertices begin in the next level."""
        return list(itertools.accumulate((result.origins.length("row") for result in self.results), initial=0))

    def renamed(self, ids: Array) -> Array:
        """The next level's numbers for vertices of this one that are left."""
        shift = np.array(self.offsets[:-1]) - [result.eliminated for result in self.results]
        position = look_up([result.vertex for result in self.results], "position", self.bounds, ids)
        return (position + shift[np.searchsorted(self.bounds, ids, side="right") - 1]).astype(np.uint32)

    def groups(self, size: int, largest: int) -> list[int]:
        """Cuts between the partitions, into groups of about `size` entries.

        They grow to `largest` to shrink their rims.
        """
        loads = np.array(
            [r.left.length("neighbour") + r.cut.length("row") + r.origins.length("row") + 1 for r in self.results]
        )
        count = partition_count(loads.sum(), size)
        # Even counts keep two workers busy.
        while count > 1 and loads.sum() <= (fewer := min(2 * -(-count // 4), count - 1)) * largest:
            # A partition that stays alone has little left to eliminate.
            if 2 * count <= len(loads) and self._rim_share(even_cuts(loads, count)) <= JOINED_RIM:
                break
            count = fewer
        return even_cuts(loads, count).tolist()

    def _rim_share(self, cuts: Array) -> float:
        """In the group at the middle."""
        (begin, end), rim = cuts[(len(cuts) - 1) // 2 :][:2], 0
        for result in self.results[begin:end]:
            row, neighbour = result.cut.read("row"), result.cut.read("neighbour")
            rim += len(np.unique(row[(neighbour < self.bounds[begin]) | (neighbour >= self.bounds[end])]))
        return rim / max(self.offsets[end] - self.offsets[begin], 1)

    def join(self, store: Store, part: int, begin: int, end: int) -> LevelPart:
        mine, offsets, allocate = self.results[begin:end], self.offsets, store.arena.allocate
        size = sum(result.left.length("neighbour") + result.cut.length("row") for result in mine)
        kinds = (mine[0].left.fields[name].dtype for name in LevelRows._fields[1:])
        rows = LevelRows(
            allocate(offsets[end] - offsets[begin] + 1, np.uint32), *(allocate(size, kind) for kind in kinds)
        )
        rows.start[0] = 0
        cuts = [Cut(*map(result.cut.read, Cut._fields)) for result in mine]
        renamed = self.renamed(np.concatenate([cut.neighbour for cut in cuts]))
        for result, cut, first in zip(mine, cuts, offsets[begin:], strict=False):
            cut, renamed = cut._replace(neighbour=renamed[: len(cut.row)]), renamed[len(cut.row) :]
            rims.append_rows(LevelRows(**result.left.load()), cut, first, offsets[-1], first - offsets[begin], rows)
        origins = Origins(*(np.concatenate([result.origins.read(name) for result in mine]) for name in Origins._fields))
        return save_level_part(store, part, rows, origins, offsets[begin], offsets[-1])
