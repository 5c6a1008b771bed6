"""What the tasks that make levels need to know of the options."""

from dataclasses import dataclass

import numpy as np

from ..options import ChainOptions
from ..stages.support.bits import stream


@dataclass(frozen=True)
class LevelSettings:
    """The options, with 1/α (`copies`) and the most copies of a merged edge (`cap`) worked out."""

    options: ChainOptions
    copies: int
    cap: int
    partition: int

    @classmethod
    def of(cls, options: ChainOptions, vertices: int, partition: int) -> "LevelSettings":
        return cls(options, options.split_copies(vertices), options.copy_cap(vertices), partition)

    def stream(self, purpose: int, depth: int = 0) -> np.uint64:
        return stream(self.options.seed, purpose, depth)
