"""The assembled chain."""

from dataclasses import dataclass

from ..store.arrays import ArraySet
from .level import LevelInfo


@dataclass(frozen=True)
class Factor:
    """`rows[k]` are the partitions of level k's F. `order` has each vertex's `position` and each row's `inverse`.

    The last level is `exact`, or else only a diagonal. `repaired` counts the parts that sampling cut off.
    """

    levels: list[LevelInfo]
    rows: list[list[ArraySet]]
    order: ArraySet
    exact: bool
    repaired: int

    @property
    def entries(self) -> int:
        return sum(part.length("outer") + part.length("inner") for level in self.rows for part in level)
