"""A level of the chain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..runtime.runner import checkpoint
from ..stages.merge import survey
from ..stages.support.arrays import LevelRows
from ..store.arrays import ArraySet
from ..store.store import Store


class LevelInfo(NamedTuple):
    """A level's size, and how many of its vertices it eliminates. `multi_edges` counts every copy."""

    vertices: int
    edges: int
    eliminated: int
    multi_edges: int


@dataclass(frozen=True)
class Level:
    """A multigraph in partitions. `crossing` entries join two partitions; `kept` marks Schur terminals."""

    bounds: list[int]
    parts: list[ArraySet]
    entries: int
    edges: int
    crossing: int
    multi_edges: int
    kept: ArraySet | None

    @property
    def vertices(self) -> int:
        return self.bounds[-1]

    def rows(self) -> Iterator[tuple[LevelRows, int]]:
        for part, first in zip(self.parts, self.bounds, strict=False):
            checkpoint()
            yield LevelRows(**part.load()), first

    def info(self, eliminated: int) -> LevelInfo:
        return LevelInfo(self.vertices, self.edges, eliminated, self.multi_edges)


class LevelPart(NamedTuple):
    """A saved partition, with its entries to the ground and to other partitions, and its multi-edges' ends."""

    rows: ArraySet
    grounded: int
    crossing: int
    ends: int


def save_level_part(store: Store, part: int, rows: LevelRows, first: int, vertices: int) -> LevelPart:
    return LevelPart(store.save(f"graph-{part}", rows._asdict()), *survey(rows, first, vertices))


def level_of(parts: list[LevelPart], bounds: list[int], kept: ArraySet | None) -> Level:
    entries = sum(part.rows.length("neighbour") for part in parts)
    edges = (entries - sum(part.grounded for part in parts)) // 2
    crossing, ends = sum(part.crossing for part in parts), sum(part.ends for part in parts)
    return Level(bounds, [part.rows for part in parts], entries, edges, crossing, ends // 2, kept)


def level_table(levels: list[LevelInfo]) -> str:
    lines = [f"{'level':>5} {'vertices':>13} {'edges':>15} {'eliminated':>13}"]
    lines += [f"{depth:>5} {v.vertices:>13,} {v.edges:>15,} {v.eliminated:>13,}" for depth, v in enumerate(levels)]
    return "\n".join(lines)
