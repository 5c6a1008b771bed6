"""How far a job has come, saved now and then so that a killed job goes on from there."""

import time
from dataclasses import dataclass

import numpy as np

from ..solver.goal import Outcome
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.workspace import Workspace

_SECONDS_BETWEEN_SAVES = 30


@dataclass
class _State:
    """How far a job has come.

    `groups` counts the finished groups, and `maps` the trials of the next group whose maps are written. `results` has a
    list for each finished group, and `outcomes` has the outcomes of all their solves. `sums` are the cumulative
    currents of those groups by cell, under the names "total" and "largest". `vertices` and `edges` are the size of the
    graph that was solved last.
    """

    groups: int
    maps: int
    results: list[list[float]]
    outcomes: list[Outcome]
    sums: ArraySet | None = None
    vertices: int = 0
    edges: int = 0


class Steps:
    """A job's progress, which is saved in the workspace `work`. Making it loads the `state` of any earlier run."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.state = work.store.read("state", _State) or _State(groups=0, maps=0, results=[], outcomes=[])
        self._saved_at = time.monotonic()
        self._sums = self.state.sums.load() if self.state.sums else {}

    def sums(self, name: str, cells: int) -> Array:
        """The cumulative currents of that `name` by cell, for the caller to update in place.

        The array is allocated only on first use, so that the solves before then can have its memory.
        """
        if name not in self._sums:
            self._sums[name] = self.work.arena.zeros(cells, np.float64)
        return self._sums[name]

    def save(self, always: bool = False) -> None:
        """Save the state if the last save was long enough ago, or in any case with `always`."""
        if not always and time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
            return
        store = self.work.store
        state = self.state
        # The sums change only when a group ends, so they are saved at most once for each.
        old_sums = state.sums
        name = f"sums-{state.groups}"
        if self._sums and state.groups and getattr(old_sums, "name", None) != name:
            state.sums = store.save(name, self._sums)
        store.commit("state", state)
        if old_sums and old_sums is not state.sums:
            store.discard([old_sums])
        self._saved_at = time.monotonic()
