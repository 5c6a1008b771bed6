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
from ..store.arrays import ArraySet, checksum
from ..store.manifests import digest
from ..store.store import Store
from ..store.workspace import Workspace

# The index of a column of zeros.
ZERO = -1


class Injections(NamedTuple):
    """Sparse right-hand sides of `width` columns. Entry i puts `amperes[i]` into `row[i]` of `column[i]`."""

    width: int
    row: Array
    column: Array
    amperes: Array

    @classmethod
    def between(cls, into: Array, out_of: Array) -> "Injections":
        """A column for each pair, with one ampere `into` one row and `out_of` the other. Equal rows leave it empty."""
        count = len(into)
        every = cls(
            width=count,
            row=np.append(into, out_of),
            column=np.tile(np.arange(count), 2),
            amperes=np.repeat([1.0, -1.0], count),
        )
        return every.only(np.tile(into != out_of, 2))

    def only(self, wanted: Array) -> "Injections":
        """The same columns, with only the `wanted` entries."""
        return Injections(self.width, self.row[wanted], self.column[wanted], self.amperes[wanted])

    def fill(self, first: int, rows: slice, block: Array) -> None:
        """Write some `rows` into a block whose first column is `first`. All entries must be in the block's columns."""
        inside = self.only((self.row >= rows.start) & (self.row < rows.stop))
        block[:] = 0
        np.add.at(block, (inside.row - rows.start, inside.column - first), inside.amperes)


class Differences(NamedTuple):
    """Potentials that are each the column `plus` less the column `minus`."""

    plus: Array
    minus: Array

    @classmethod
    def of(cls, columns: Any) -> "Differences":
        """Some columns as they are, with nothing subtracted."""
        return cls(np.asarray(columns, np.int64), np.full(len(columns), ZERO))

    def only(self, wanted: Any) -> "Differences":
        return Differences(self.plus[wanted], self.minus[wanted])


class Entries(NamedTuple):
    """The entries of the solutions that a caller of `Potentials.solve` wants.

    `rows` is 2-D, and `rows[i]` lists the rows that are wanted of the column `columns[i]`. `columns` is sorted, and may
    have repeats. If it is None, `rows[0]` lists the rows that are wanted of every column.
    """

    rows: Array
    columns: Array | None = None

    def within(self, span: range) -> tuple[Array, Array]:
        """The rows and columns with which to index a block that holds a `span` of the columns."""
        if self.columns is None:
            rows = np.broadcast_to(self.rows, (len(span), self.rows.shape[1]))
            return rows, np.arange(len(span))[:, None]
        begin, end = np.searchsorted(self.columns, [span.start, span.stop])
        return self.rows[begin:end], self.columns[begin:end, None] - span.start


def _gathering(store: Store, rows: Array, columns: Array, width: int) -> Gather:
    """A sink for a block of `width` columns, which saves `x[rows, columns]` as its result."""
    wanted, place = np.unique(rows, return_inverse=True)

    def save(x: Array) -> ArraySet:
        return store.save("taken", store.arena.adopt({"x": x[place.reshape(rows.shape), columns]}))

    return Gather(store.arena.allocate((len(wanted), width), np.float64), save, wanted)


class Potentials:
    """A growing set of solved columns. Each is known only up to a constant on every component without a ground.

    With `frames` they are kept whole, for the passes of `currents.py`. Otherwise only the wanted entries are kept.
    """

    def __init__(self, workspace: Workspace, factorized: Factorized, options: SolveOptions, frames: bool) -> None:
        self.workspace = workspace
        self.factorized = factorized
        self.graph = factorized.graph
        self.frames = frames
        self.graph.require_plain("resistances and currents")
        self.goal = replace(factorized.goal(options), strict=False, centred=False)
        self.fixed = self.graph.fixed["row"] if self.graph.fixed else np.empty(0, np.int64)
        self.blocks: list[SavedBlock] = []
        # A hash of what was asked in each call of `solve`. Together they tell these columns from any others.
        self.digests: list[str] = []

    @property
    def outcomes(self) -> list[Outcome]:
        return outcomes_of(self.blocks)

    def without_frames(self) -> "Potentials":
        """An empty set for the same graph and goal, which keeps only the wanted entries."""
        other = copy.copy(self)
        other.blocks = []
        other.digests = []
        other.frames = False
        return other

    def solve(self, injections: Injections, entries: Entries, rtol: float | None = None) -> tuple[Array, Array]:
        """Solve the `injections`. Returns the index of each of their columns in this set, and the wanted `entries`.

        A column without any current is not solved: its index is `ZERO`, and its entries are zero.
        """
        # Fixed vertices are part of the ground.
        injections = injections.only(~np.isin(injections.row, self.fixed))
        live = np.unique(injections.column)
        columns = np.full(injections.width, ZERO)
        columns[live] = len(self.outcomes) + np.arange(len(live))

        # From here on, only the live columns are counted.
        if entries.columns is None:
            is_live = np.isin(np.arange(injections.width), live)
        else:
            is_live = np.isin(entries.columns, live)
            entries = Entries(entries.rows[is_live], np.searchsorted(live, entries.columns[is_live]))
        injections = injections._replace(width=len(live), column=np.searchsorted(live, injections.column))

        found = self.workspace.arena.zeros((len(is_live), entries.rows.shape[1]), np.float64)
        lines = np.flatnonzero(is_live)
        done = 0
        for block in self._solve_blocks(injections, entries, replace(self.goal, rtol=rtol or self.goal.rtol)):
            count = block.taken.length("x")
            found[lines[done : done + count]] = block.taken.read("x")
            done += count
        return columns, found

    def _solve_blocks(self, injections: Injections, entries: Entries, goal: Goal) -> list[SavedBlock]:
        """Solve columns that all have a current, or find them in the store, and add their blocks to this set."""

        def job(store: Store, span: range) -> Job:
            in_block = injections.only((injections.column >= span.start) & (injections.column < span.stop))
            rows, columns = entries.within(span)
            sink = _gathering(store, rows, columns, len(span))
            source = Source.portable(partial(in_block.fill, span.start))
            return Job(source, sink, frames=store if self.frames else None)

        name = self._digest(injections, entries, goal)
        self.digests.append(name)
        workspace = self.workspace.under(name)
        blocks = solve_saved(workspace, self.factorized.operators, goal, injections.width, job)
        first = len(self.outcomes)
        self.blocks += [block._replace(first=first + block.first) for block in blocks]
        return blocks

    def _digest(self, injections: Injections, entries: Entries, goal: Goal) -> str:
        """The name under which some solves are saved: a hash of all that is asked of them."""
        arrays = [injections.row, injections.column, injections.amperes, entries.rows]
        if entries.columns is not None:
            arrays.append(entries.columns)
        checksums = [checksum(np.ascontiguousarray(array).ravel()) for array in arrays]
        return digest([repr(goal), self.frames, injections.width, *checksums])

    def circuit(self, rows: Array) -> Array:
        """Label each row with its circuit, within which current can flow between any two rows.

        A floating component is a circuit, and keeps its number. The ground joins all others into the circuit −1.
        """
        component = self.graph.per_vertex.read("component")[rows].astype(np.int64)
        return np.where(self.graph.per_vertex.read("share")[component] > 0, component, -1)
