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

# The edges or rows that a reader of arrays hands over at a time.
BATCH = 1 << 18
# The least size of a piece of text, in bytes, which is longer than any header. A row of a binary table counts as 8.
PIECE_BYTES = 1 << 24
# The last sentence of a warning with the code `weights`, which any stated `weights` settles.
STATE_WEIGHTS = "Set weights to conductance, resistance or none."


class Piece(NamedTuple):
    """The stretch with this `number`, from 0, when an input is cut into `of` equal stretches for parallel reading."""

    number: int
    of: int

    def within(self, length: int) -> slice:
        """This piece's slice of `length` bytes, row groups or files."""
        return slice(length * self.number // self.of, length * (self.number + 1) // self.of)


class NotIntegers(Exception):
    """Some id is a name. Ingest starts again and asks for names."""


class Edges(NamedTuple):
    """A batch of edges. Their ends are int64 arrays, or Arrow strings if names were asked for.

    `place(i)` says where edge i stands in the input, for a message.
    """

    source: Any
    target: Any
    weight: Array | None
    place: Callable[[int], str]


@dataclass
class EdgeStream:
    """A graph that is being read: its edges in batches, and what the input says about them."""

    name: str
    batches: Iterator[Edges]
    # The count of vertices if the input declares it, the id of the first vertex, and for messages, where the count
    # stands.
    vertices: int | None = None
    base: int = 0
    claim: str = ""
    # The ids of the declared vertices, and their grid and merged cells, as in `Ids`.
    labels: dict[str, Array] | None = None
    grid: Grid | None = None
    merged: dict[str, Array] | None = None
    # Whether the input is a matrix and not a list of edges, so that signs and the diagonal have meaning.
    matrix: bool = False
    # Whether an entry stands for its mirror image too, so that each pair is listed once.
    mirrored: bool = False
    # Whether the two directions of a pair are repeats, which add up.
    undirected: bool = False
    # Whether the input claims to have no repeats.
    simple: bool = False
    # Whether the first edge may be a header that was not recognised.
    may_hide_header: bool = False
    # The bytes of the input.
    size: int = 0
    # The most pieces in which the input can be read. If `plausible` rejects their total number of lines, ingest reads
    # it again as a whole.
    pieces: int = 1
    plausible: Callable[[int], bool] = bool
    # The machine epsilon of the weights, as the input holds them.
    precision: float = float(np.finfo(np.float64).eps)
    # A reader may add to these until its last batch.
    notes: list[str] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)


class EdgeSource(Protocol):
    """A file or a Python object that holds a graph, and can be read any number of times."""

    name: str
    in_memory: bool

    def fingerprint(self, leavings: bool = False) -> str:
        """A hash of the contents. In a folder, what a file manager has left counts only with `leavings`."""

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        """Start to read. Without `names`, a list raises `NotIntegers` at the first id that is no integer."""


def precision_of(dtype: Any) -> float:
    """The machine epsilon of values of this type, once they have been converted to float64."""
    floating = dtype if np.dtype(dtype).kind == "f" else float
    return float(max(np.finfo(floating).eps, np.finfo(float).eps))
