"""A level of the chain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..stages.merge import survey
from ..stages.support.arrays import Array, LevelInfo, LevelRows
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store

_SHOWN = 10


@dataclass(frozen=True)
class Level:
    """A multigraph in partitions. `crossing` entries join two partitions, and `rim` vertices have such an entry.

    For each partition, `origins` has its vertices' rows in the input, as `row`, and marks in `kept` those that must
    not be eliminated.
    """

    bounds: list[int]
    parts: list[ArraySet]
    origins: list[ArraySet]
    entries: int
    edges: int
    crossing: int
    rim: int
    multi_edges: int

    @property
    def vertices(self) -> int:
        return self.bounds[-1]

    def rows(self) -> Iterator[tuple[LevelRows, int]]:
        for part, first in zip(in_turn(self.parts), self.bounds, strict=False):
            yield LevelRows(**part.load()), first

    def info(self, eliminated: int) -> LevelInfo:
        return LevelInfo(self.vertices, self.edges, eliminated, self.multi_edges)


class Origins(NamedTuple):
    row: Array
    kept: Array


class LevelPart(NamedTuple):
    """A saved partition, with its entries to the ground and to other partitions, its rim, and its multi-edges' ends."""

    rows: ArraySet
    origins: ArraySet
    grounded: int
    crossing: int
    rim: int
    ends: int


def save_level_part(store: Store, part: int, rows: LevelRows, origins: Origins, first: int, vertices: int) -> LevelPart:
    rim = np.zeros(len(origins.row), np.bool_)
    grounded, crossing, ends = survey(rows, first, vertices, rim)
    saved = store.save(f"graph-{part}", rows._asdict()), store.save(f"origins-{part}", origins._asdict())
    return LevelPart(*saved, grounded, crossing, int(np.count_nonzero(rim & ~origins.kept)), ends)


def level_of(parts: list[LevelPart], bounds: list[int]) -> Level:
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
    """Of a long chain, only the first levels, some evenly spread ones, and the last."""
    step = 1 if len(levels) <= 5 * _SHOWN else len(levels) // _SHOWN
    shown = [(depth, v) for depth, v in enumerate(levels) if depth < _SHOWN or depth % step == 0 or v is levels[-1]]
    lines = [f"{'level':>5} {'vertices':>13} {'edges':>15} {'eliminated':>13}"]
    lines += [f"{depth:>5} {v.vertices:>13,} {v.edges:>15,} {v.eliminated:>13,}" for depth, v in shown]
    return "\n".join(lines + [f"({len(shown)} of the {len(levels):,} levels)"] * (step > 1))
