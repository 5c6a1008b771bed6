"""What the tasks that make levels need to know of the options and the graph."""

from dataclasses import dataclass

import numpy as np

from ..model.graph import Graph
from ..options import ChainOptions
from ..runtime.arena import Arena
from ..runtime.budget import is_large
from ..stages.support.arrays import FLOAT32_DECADES, Array
from ..stages.support.bits import stream

# Exact levels are allowed if the weights span at most this many decades. What underflows is then too small to matter.
_EXACT_DECADES = 250


@dataclass(frozen=True)
class LevelSettings:
    """The options of a chain, with all that follows from them for one graph."""

    options: ChainOptions
    # The paper's 1/α, and the most copies that an edge keeps when parallel ones are merged into it.
    copies: int
    cap: int
    # The input's number of vertices, and the factor by which the levels multiply its weights.
    vertices: int
    scale: float
    # The entries that a new partition should have, which each round sets for itself, and the most that it may have.
    partition: int
    largest: int
    # A graph that is large for its budget is built for the least traffic in a solve.
    is_large: bool
    # The type of the saved levels' weights, and whether the factor has them rounded, to take less room.
    dtype: str
    rounded: bool
    # Whether the first levels may be exact.
    exact: bool
    # The number of the round, once inside one. Each round draws its own random numbers.
    round_number: int | None = None

    @classmethod
    def of(cls, options: ChainOptions, graph: Graph) -> "LevelSettings":
        """The settings with which a build of this graph begins."""
        copies = options.split_copies(graph.vertices, graph.edges, graph.known_decades)
        fits_float32 = graph.decades is not None and graph.decades <= FLOAT32_DECADES
        # In float64, a graph that is its own last level takes a single iteration.
        narrow = fits_float32 and graph.vertices > options.last_level
        return cls(
            options=options,
            copies=copies,
            cap=options.copy_cap(copies),
            vertices=graph.vertices,
            scale=graph.scale,
            partition=graph.partition,
            largest=graph.largest or graph.partition,
            is_large=is_large(graph.vertices, graph.nominal_budget),
            dtype="float32" if narrow else "float64",
            rounded=len(graph.parts) > 1 and options.walks == "coupled",
            exact=options.split == "uniform" and not graph.signed and graph.known_decades <= _EXACT_DECADES,
        )

    @property
    def local(self) -> bool:
        """Whether rounds may be local. The paper's own selection and walks take the whole graph, a level at a time."""
        return self.options.select == "greedy" and self.options.walks == "coupled"

    def narrowed(self, arrays: dict[str, Array], arena: Arena) -> dict[str, Array]:
        """Copies of a level's arrays, with `weight` and `copies` in the types that levels are saved in."""
        copies_dtype = "uint8" if max(self.copies, self.cap) < 256 else "uint32"
        saved = arena.adopt(arrays, {"weight": self.dtype, "copies": copies_dtype})
        # A weight that underflowed would cut the graph.
        np.maximum(saved["weight"], np.finfo(self.dtype).tiny, out=saved["weight"])
        return saved

    def stream(self, purpose: int, *key: int) -> np.uint64:
        """The seed of the random numbers for one `purpose` in this round. Each `key` has a seed of its own."""
        round_key = () if self.round_number is None else (self.round_number,)
        return stream(self.options.seed, purpose, len(round_key), *round_key, *key)
