"""A level of the chain: the multigraph that the eliminations so far have left, saved in partitions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.merge import survey
from ..stages.support.arrays import Array, LevelInfo, LevelRows
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store

# The table of a long chain shows this many of its first levels, and about as many of the later ones.
_SHOWN = 10
_LONGEST_FULL_TABLE = 5 * _SHOWN


@dataclass(frozen=True)
class Level:
    """A multigraph in partitions."""

    # Partition p holds the vertices `bounds[p]:bounds[p + 1]`.
    bounds: list[int]
    # For each partition, the arrays of its `LevelRows`.
    parts: list[ArraySet]
    # For each partition, the arrays of its `Origins`.
    origins: list[ArraySet]
    # The number of entries in all rows: two for an edge between vertices, and one for an edge to the ground.
    entries: int
    # The number of edges between vertices, however many copies each has.
    edges: int
    # The number of entries that join two partitions.
    crossing: int
    # The number of vertices that have such an entry, apart from those that are kept.
    rim: int
    # The number of copies of all edges, including those to the ground.
    multi_edges: int

    @property
    def vertices(self) -> int:
        return self.bounds[-1]

    def rows(self) -> Iterator[tuple[LevelRows, int]]:
        """Read the partitions one after the other. Yields each one's rows, and its first vertex."""
        for part, first in zip(in_turn(self.parts), self.bounds, strict=False):
            yield LevelRows(**part.load()), first

    def info(self, eliminated: int) -> LevelInfo:
        return LevelInfo(self.vertices, self.edges, eliminated, self.multi_edges)


class Origins(NamedTuple):
    """Where the vertices of a partition come from."""

    # Each vertex's row in the input.
    row: Array
    # Whether it must not be eliminated.
    kept: Array


class LevelPart(NamedTuple):
    """A saved partition of a level, and what it adds to the level's counts."""

    # The arrays of its `LevelRows`.
    rows: ArraySet
    # The arrays of its `Origins`.
    origins: ArraySet
    # The number of its entries that lead to the ground.
    grounded: int
    # The number of those that lead to other partitions.
    crossing: int
    # The number of its vertices that have such an entry, apart from those that are kept.
    rim: int
    # Twice the copies of its edges to the ground, plus the copies of its other entries. Over all partitions, this
    # counts each copy twice.
    ends: int


def save_level_part(store: Store, part: int, rows: LevelRows, origins: Origins, first: int, vertices: int) -> LevelPart:
    """Save partition number `part` of a level, and count what it adds to the level's totals.

    The partition begins at vertex `first`. `vertices` is the size of the whole level, and so the number of the ground.
    """
    is_on_rim = np.zeros(len(origins.row), np.bool_)
    grounded, crossing, ends = survey(rows, first, vertices, is_on_rim)
    saved_rows = store.save(f"graph-{part}", rows._asdict())
    saved_origins = store.save(f"origins-{part}", origins._asdict())
    rim = int(np.count_nonzero(is_on_rim & ~origins.kept))
    return LevelPart(saved_rows, saved_origins, grounded, crossing, rim, ends)


def level_of(parts: list[LevelPart], bounds: list[int]) -> Level:
    """The level that some saved partitions make up."""
    entries = sum(part.rows.length("neighbour") for part in parts)
    return Level(
        bounds=bounds,
        parts=[part.rows for part in parts],
        origins=[part.origins for part in parts],
        entries=entries,
        edges=(entries - sum(part.grounded for part in parts)) // 2,
        crossing=sum(part.crossing for part in parts),
        rim=sum(part.rim for part in parts),
        multi_edges=sum(part.ends for part in parts) // 2,
    )


def level_table(levels: list[LevelInfo]) -> str:
    """The levels' sizes as text. Of a long chain it shows the first levels, some evenly spread ones, and the last."""
    step = 1 if len(levels) <= _LONGEST_FULL_TABLE else len(levels) // _SHOWN
    rows = [
        f"{depth:>5} {level.vertices:>13,} {level.edges:>15,} {level.eliminated:>13,}"
        for depth, level in enumerate(levels)
        if depth < _SHOWN or depth % step == 0 or level is levels[-1]
    ]
    header = f"{'level':>5} {'vertices':>13} {'edges':>15} {'eliminated':>13}"
    lines = [header, *rows]
    if step > 1:
        lines.append(f"({len(rows)} of the {len(levels):,} levels)")
    return "\n".join(lines)
