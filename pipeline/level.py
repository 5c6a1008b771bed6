"""A level of the chain, and the recipe by which levels are made."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .options import ChainOptions
from .pieces import Piece, Shelf
from .runner import checkpoint
from .stages.arrays import LevelRows
from .stages.bits import stream
from .stages.merge import survey

# The purposes of the random streams.
SELECT, ORDER, WALK, SUBSAMPLE, PROJECT, PROBE = range(6)


@dataclass(frozen=True)
class Recipe:
    """The options, with 1/α (`copies`) and the most copies of a merged edge (`cap`) worked out."""

    options: ChainOptions
    copies: int
    cap: int
    partition: int

    @classmethod
    def of(cls, options: ChainOptions, vertices: int, partition: int) -> "Recipe":
        return cls(options, options.split_copies(vertices), options.copy_cap(vertices), partition)

    def stream(self, purpose: int, depth: int = 0) -> np.uint64:
        return stream(self.options.seed, purpose, depth)


@dataclass(frozen=True)
class Level:
    """A multigraph in partitions. `crossing` entries join two partitions; `kept` marks Schur terminals."""

    bounds: list[int]
    parts: list[Piece]
    entries: int
    edges: int
    crossing: int
    multi_edges: int
    kept: Piece | None

    @property
    def vertices(self) -> int:
        return self.bounds[-1]

    def rows(self) -> Iterator[tuple[LevelRows, int]]:
        for part, first in zip(self.parts, self.bounds, strict=False):
            checkpoint()
            yield LevelRows(**part.load()), first

    def summary(self, eliminated: int) -> dict[str, int]:
        sizes = {"vertices": self.vertices, "edges": self.edges, "eliminated": eliminated}
        return sizes | {"multi_edges": self.multi_edges}


def surveyed(shelf: Shelf, part: int, rows: LevelRows, first: int, vertices: int) -> tuple[Piece, tuple[int, int, int]]:
    """Put a level's partition on the shelf, with the counts that `level_of` adds up."""
    return shelf.keep(f"graph-{part}", rows._asdict()), survey(rows, first, vertices)


def level_of(results: list[tuple[Piece, tuple[int, int, int]]], bounds: list[int], kept: Piece | None) -> Level:
    parts = [piece for piece, _ in results]
    entries = sum(piece.fields["neighbour"][1][0] for piece in parts)
    grounded, crossing, ends = (sum(column) for column in zip(*(counts for _, counts in results), strict=True))
    return Level(bounds, parts, entries, (entries - grounded) // 2, crossing, ends // 2, kept)
