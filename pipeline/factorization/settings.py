"""What the tasks that make levels need to know of the options and the graph."""

from dataclasses import dataclass

import numpy as np

from ..model.graph import Graph
from ..options import ChainOptions
from ..stages.support.arrays import FLOAT32_DECADES
from ..stages.support.bits import stream


@dataclass(frozen=True)
class LevelSettings:
    """The options, with 1/α (`copies`) and the most copies of a merged edge (`cap`) worked out.

    `vertices`, `scale` and `largest` are the graph's, and `partition` is this round's. `dtype` holds the levels'
    weights, which the factor has `rounded` if the graph is large. `place` is the round and partition, which draw
    their own streams.
    """

    options: ChainOptions
    copies: int
    cap: int
    vertices: int
    scale: float
    partition: int
    largest: int
    dtype: str
    rounded: bool
    place: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: ChainOptions, graph: Graph) -> "LevelSettings":
        return cls(
            options=options,
            copies=options.split_copies(graph.vertices, graph.edges),
            cap=options.copy_cap(graph.vertices, graph.edges),
            vertices=graph.vertices,
            scale=graph.scale,
            partition=graph.partition,
            largest=graph.largest or graph.partition,
            dtype="float32" if graph.decades is not None and graph.decades <= FLOAT32_DECADES else "float64",
            rounded=len(graph.parts) > 1 and options.walks == "coupled",
        )

    def stream(self, purpose: int, *key: int) -> np.uint64:
        return stream(self.options.seed, purpose, len(self.place), *self.place, *key)
