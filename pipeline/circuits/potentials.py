"""The potentials of currents that enter at a few vertices: a growing set of columns, which are saved as they come."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..columns.streams import Gather, Source
from ..options import SolveOptions
from ..solver.batch import SavedBlock, outcomes_of, solve_saved
from ..solver.block import Job
from ..solver.factorized import Factorized
from ..solver.goal import Goal, Outcome
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from ..store.store import Store
from ..store.workspace import Workspace

# The index of a column of zeros.
ZERO = -1


class Injections(NamedTuple):
    """`amperes` enter at each `row`, in its `column` of `width`."""

    width: int
    row: Array
    column: Array
    amperes: Array

    @classmethod
    def between(cls, into: Array, out_of: Array) -> "Injections":
        """A column for each pair."""
        columns = np.arange(len(into))
        every = cls(len(into), np.append(into, out_of), np.tile(columns, 2), np.repeat([1.0, -1.0], len(into)))
        return every.only(np.tile(into != out_of, 2))

    def only(self, wanted: Array) -> "Injections":
        return Injections(self.width, self.row[wanted], self.column[wanted], self.amperes[wanted])

    def fill(self, first: int, rows: slice, block: Array) -> None:
        """Some rows of the columns from `first` on."""
        mine, block[:] = self.only((self.row >= rows.start) & (self.row < rows.stop)), 0
        np.add.at(block, (mine.row - rows.start, mine.column - first), mine.amperes)


class Differences(NamedTuple):
    """Potentials that are each the column `plus` less the column `minus`."""

    plus: Array
    minus: Array

    @classmethod
    def of(cls, columns: Any) -> "Differences":
        return cls(np.asarray(columns, np.int64), np.full(len(columns), ZERO))

    def only(self, wanted: Any) -> "Differences":
        return Differences(self.plus[wanted], self.minus[wanted])


class Entries(NamedTuple):
    """The potentials at the 2-D `rows`. Row i is of `columns[i]`, which rise. Without those, one row is of all."""

    rows: Array
    columns: Array | None = None

    def within(self, span: range) -> tuple[Array, Array]:
        if self.columns is None:
            return np.broadcast_to(self.rows, (len(span), self.rows.shape[1])), np.arange(len(span))[:, None]
        mine = slice(*np.searchsorted(self.columns, [span.start, span.stop]))
        return self.rows[mine], self.columns[mine, None] - span.start


def _gathering(store: Store, rows: Array, columns: Array, width: int) -> Gather:
    """A sink whose result is `x[rows, columns]`."""
    wanted, place = np.unique(rows, return_inverse=True)
    x = store.arena.allocate((len(wanted), width), np.float64)
    return Gather(
        x, lambda x: store.save("taken", store.arena.adopt({"x": x[place.reshape(rows.shape), columns]})), wanted
    )


class Potentials:
    """Up to a constant on each component without a ground. With `frames`, they are kept whole, for `currents`."""

    def __init__(self, workspace: Workspace, factorized: Factorized, options: SolveOptions, frames: bool) -> None:
        self.workspace, self.factorized, self.graph, self.frames = workspace, factorized, factorized.graph, frames
        self.graph.require_plain("resistances and currents")
        self.goal = replace(factorized.goal(options), strict=False, centred=False)
        self.fixed = self.graph.fixed["row"] if self.graph.fixed else np.empty(0, np.int64)
        self.blocks: list[SavedBlock] = []

    @property
    def outcomes(self) -> list[Outcome]:
        return outcomes_of(self.blocks)

    def without_frames(self) -> "Potentials":
        """A new set, of which only entries are kept."""
        other = copy.copy(self)
        other.blocks, other.frames = [], False
        return other

    def solve(self, injections: Injections, entries: Entries, rtol: float | None = None) -> tuple[Array, Array]:
        """The indices of the new columns, and their `entries`. One without any current is `ZERO`."""
        # Fixed vertices are part of the ground.
        injections = injections.only(~np.isin(injections.row, self.fixed))
        live, columns = np.unique(injections.column), np.full(injections.width, ZERO)
        wanted = np.isin(np.arange(injections.width) if entries.columns is None else entries.columns, live)
        if entries.columns is not None:
            entries = Entries(entries.rows[wanted], np.searchsorted(live, entries.columns[wanted]))
        injections = injections._replace(width=len(live), column=np.searchsorted(live, injections.column))
        columns[live], found = (
            len(self.outcomes) + np.arange(len(live)),
            self.workspace.arena.zeros((len(wanted), entries.rows.shape[1]), np.float64),
        )
        places = np.flatnonzero(wanted)
        for block in self._solved(injections, entries, replace(self.goal, rtol=rtol or self.goal.rtol)):
            mine, places = np.split(places, [block.taken.length("x")])
            found[mine] = block.taken.read("x")
        return columns, found

    def _solved(self, injections: Injections, entries: Entries, goal: Goal) -> list[SavedBlock]:
        lists = [np.ascontiguousarray(a).ravel() for a in (*injections[1:], *entries) if a is not None]
        name = digest([repr(goal), self.frames, injections.width, *map(checksum, lists)])

        def job(store: Store, span: range) -> Job:
            mine = injections.only((injections.column >= span.start) & (injections.column < span.stop))
            sink = _gathering(store, *entries.within(span), len(span))
            return Job(Source.portable(partial(mine.fill, span.start)), sink, frames=store if self.frames else None)

        blocks = solve_saved(self.workspace.under(name), self.factorized.operators, goal, injections.width, job)
        first = len(self.outcomes)
        self.blocks += [block._replace(first=first + block.first) for block in blocks]
        return blocks

    def circuit(self, rows: Array) -> Array:
        """The component, where all that have a ground are one."""
        component = self.graph.per_vertex.read("component")[rows].astype(np.int64)
        return np.where(self.graph.per_vertex.read("share")[component] > 0, component, -1)
