"""What every reader of graphs produces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..doubts import Doubt
from ..model.grid import Grid
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..stages.support.arrays import Array

BATCH = 1 << 18
# A piece has at least so many bytes of text, more than any header, or an eighth as many rows of a table.
PIECE_BYTES = 1 << 24
# The last sentence of a warning with the code `weights`, which any stated `weights` settles.
STATE_WEIGHTS = "Set weights to conductance, resistance or none."


class Piece(NamedTuple):
    """One `of` so many equal stretches of a file."""

    number: int
    of: int

    def within(self, length: int) -> slice:
        return slice(length * self.number // self.of, length * (self.number + 1) // self.of)


class NotIntegers(Exception):
    """Some id is a name. Ingest starts again and asks for names."""


class Edges(NamedTuple):
    """Ends are int64 arrays, or Arrow strings if names were asked for. `place(i)` says where entry i stands."""

    source: Any
    target: Any
    weight: Array | None
    place: Callable[[int], str]


@dataclass
class EdgeStream:
    """A graph being read.

    `vertices`, if declared (at the place `claim`), run from `base`. They may have `labels`, and a `grid` and `merged`
    cells as in `Ids`. In a `matrix`, signs and the diagonal have meaning. If `mirrored`, an entry stands for both
    directions. In an `undirected` list, the two directions of a pair are repeats, of which a `simple` one claims to
    have none. `size` is a file's bytes. It can be read in up to so many `pieces`, if their count of lines
    is `plausible`.
    """

    name: str
    batches: Iterator[Edges]
    vertices: int | None = None
    base: int = 0
    claim: str = ""
    labels: dict[str, Array] | None = None
    grid: Grid | None = None
    merged: dict[str, Array] | None = None
    matrix: bool = False
    mirrored: bool = False
    undirected: bool = False
    simple: bool = False
    may_hide_header: bool = False
    size: int = 0
    pieces: int = 1
    plausible: Callable[[int], bool] = bool
    precision: float = float(np.finfo(np.float64).eps)
    notes: list[str] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)


class EdgeSource(Protocol):
    name: str
    in_memory: bool

    def fingerprint(self, leavings: bool = False) -> str:
        """Changes if the contents do. In a folder, what a file manager has left counts only with `leavings`."""

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream: ...


def precision_of(dtype: Any) -> float:
    return float(max(np.finfo(dtype if np.dtype(dtype).kind == "f" else float).eps, np.finfo(float).eps))
