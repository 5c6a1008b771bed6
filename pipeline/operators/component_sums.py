"""Sums over each component of the graph, with the same bits however a team shares the rows.

Each partition's rows are summed on their own, and those sums are added in the order of the partitions. So members do
nearly all of the work at the same time, and take turns only for the last step.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.slicing import slices
from ..stages.graphs import components
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks
from ..stages.vectors.blocks import LOST, ONE_NORM, TOTAL
from .operators import Operators

# Components are added this many at a time, which keeps the temporaries under 2 MB.
_FEW_COMPONENTS = 1 << 12


class _PartialSums(NamedTuple):
    """The `sums` over one partition, for each of the components that are `present` in it."""

    present: Array
    sums: Array


class ComponentSums:
    """Accumulates the sum of each of `width` columns over each component.

    Each member must `add` consecutive partitions in their order, and a member of higher rank must have later
    partitions. The result has the shape (components, 3, width). Its three rows for a component are those of
    `blocks.add_to_components`: the sum, what rounding took from the sum, and the 1-norm.
    """

    def __init__(self, operators: Operators, width: int) -> None:
        self._arena = operators.arena
        self._team = operators.team
        self._width = width
        count = max(operators.graph.per_vertex.length("share"), 1)
        self._sums = self._arena.zeros((count, 3, width), np.float64)
        self._slots = self._arena.zeros(count, np.uint32)
        self._waiting: list[_PartialSums] = []

    def add(self, rows: Array, component: Array, peaks: Array) -> None:
        """Add one partition's `rows`, and raise `peaks` to their largest magnitudes.

        `component` has each row's component, and is empty if there is only one.
        """
        present = np.zeros(1, np.uint32)
        place = NO_INDEX
        if len(component):
            present = self._arena.allocate(min(len(component), len(self._slots)), np.uint32)
            place = self._arena.allocate(len(component), np.uint32)
            present = present[: components.list_present(component, self._slots, present, place)]
        sums = self._arena.zeros((len(present), 3, self._width), np.float64)
        blocks.add_to_components(rows, place, sums, peaks, (0,) * self._width)
        self._waiting.append(_PartialSums(present, sums))
        # The leader comes first, and so need not wait.
        if self._team.leads:
            self._add_waiting(self._sums)

    def total(self) -> Array:
        """Add up the sums of all members, and return the result. Every member must call this exactly once."""
        self._team.in_turn(self._add_waiting, self._sums)
        return self._sums

    def _add_waiting(self, sums: Array) -> None:
        for partial in self._waiting:
            for span in slices(len(partial.present), _FEW_COMPONENTS):
                present = partial.present[span]
                sums[present] = _added(sums[present], partial.sums[span])
        self._waiting = []


def _added(first: Array, second: Array) -> Array:
    """Add two arrays of component sums. Knuth's two-sum finds the rounding error, which is added to the row `LOST`."""
    added = np.empty_like(first)
    total = first[:, TOTAL] + second[:, TOTAL]
    from_second = total - first[:, TOTAL]
    error = (first[:, TOTAL] - (total - from_second)) + (second[:, TOTAL] - from_second)
    added[:, TOTAL] = total
    added[:, LOST] = first[:, LOST] + second[:, LOST] + error
    added[:, ONE_NORM] = first[:, ONE_NORM] + second[:, ONE_NORM]
    return added
