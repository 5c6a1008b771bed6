"""What the tasks that make levels need to know of the options and the graph."""

from dataclasses import dataclass

import numpy as np

from ..model.graph import Graph
from ..options import ChainOptions
from ..runtime.arena import Arena
from ..runtime.budget import is_large
from ..stages.support.arrays import FLOAT32_DECADES, Array
from ..stages.support.bits import stream

# Up to this range of weights, what underflows in an exact level is too faint to matter.
_EXACT_DECADES = 250


@dataclass(frozen=True)
class LevelSettings:
    """The options, with 1/α (`copies`) and the most copies of a merged edge (`cap`) worked out.

    `vertices`, `scale` and `largest` are the graph's, and `partition` is this round's. `dtype` holds the levels'
    weights, which the factor has `rounded` if the graph is large. The first levels may be `exact`. `place` is the round
    and partition, which draw their own streams. A graph that `is_large` for its budget is built for the least traffic
    in a solve.
    """

    options: ChainOptions
    copies: int
    cap: int
    vertices: int
    scale: float
    partition: int
    largest: int
    is_large: bool
    dtype: str
    rounded: bool
    exact: bool
    place: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: ChainOptions, graph: Graph) -> "LevelSettings":
        copies = options.split_copies(graph.vertices, graph.edges, graph.decades or 0)
        # In float64, a graph that is its own last level takes a single iteration.
        narrow = graph.decades is not None and graph.decades <= FLOAT32_DECADES and graph.vertices > options.last_level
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
            exact=options.split == "uniform" and not graph.signed and (graph.decades or 0) <= _EXACT_DECADES,
        )

    @property
    def local(self) -> bool:
        """Whether rounds may be local. The paper's own selection and walks take the whole graph, a level at a time."""
        return self.options.select == "greedy" and self.options.walks == "coupled"

    def narrowed(self, arrays: dict[str, Array], arena: Arena) -> dict[str, Array]:
        """Copies of a level's arrays, in the types that it is saved in."""
        kinds = {"weight": self.dtype, "copies": "uint8" if max(self.copies, self.cap) < 256 else "uint32"}
        saved = arena.adopt(arrays, kinds)
        # A weight that underflowed would cut the graph.
        np.maximum(saved["weight"], np.finfo(self.dtype).tiny, out=saved["weight"])
        return saved

    def stream(self, purpose: int, *key: int) -> np.uint64:
        return stream(self.options.seed, purpose, len(self.place), *self.place, *key)
