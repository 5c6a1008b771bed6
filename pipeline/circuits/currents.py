"""Currents and voltages on the whole graph, from saved potentials: one task for each frame."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..columns.frames import by_input_row, first_row, framed_partitions, row_frames
from ..doubts import warn
from ..errors import plural
from ..model.vertices import Vertices, places_in
from ..operators.holding import hold
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..runtime.arena import Arena
from ..runtime.budget import ENTRY_BYTES
from ..runtime.runner import checkpoint
from ..runtime.slicing import slices
from ..solver.goal import Outcome
from ..solver.results import cause_of_miss
from ..stages.support.arrays import Array, MatrixRows
from ..stages.vectors.currents import GROUP, Currents, Tiles, add_currents, dissipated_power, flow_space
from ..store.arrays import ArraySet, checksum, in_turn
from ..store.manifests import digest
from ..store.store import Store
from .fixed_currents import cut_edges
from .potentials import ZERO, Differences, Potentials

# A residual is current that is not accounted for. Rounding may leave this much of it, in a share of what is injected.
_LEAK = 1e-6


class EdgeCurrents(NamedTuple):
    """Rows of both ends, the lower first."""

    source: Array
    target: Array
    current: Array


@dataclass(frozen=True)
class _Frame:
    """Some partitions, each block's first column and potentials, and perhaps the `rows` of the input that they are."""

    parts: Sequence[Partition]
    firsts: list[int]
    blocks: list[ArraySet]
    rows: ArraySet | None

    @property
    def size(self) -> int:
        return self.blocks[0].length("x") if self.blocks else sum(part.count + part.halo for part in self.parts)

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    def columns(self, wanted: Array, arena: Arena) -> Array:
        """A column of zeros, the rising `wanted` ones, and zeros to the end of a group."""
        x = arena.zeros((self.size, (len(wanted) // GROUP + 1) * GROUP), np.float64)
        cuts = np.searchsorted(wanted, [*self.firsts, np.inf])
        for block in np.flatnonzero(np.diff(cuts)):
            found, (begin, end) = self.blocks[block].read("x"), cuts[block : block + 2]
            for span in slices(len(x), 1 << 14):
                x[span, 1 + begin : 1 + end] = found[span, wanted[begin:end] - self.firsts[block]]
        return x


def _batches(differences: Differences, most: int) -> Iterator[tuple[Array, Array, Differences]]:
    """Some of the differences at a time: their indices, their 2 · `most` columns or fewer, and they in those."""
    every = np.array(differences)
    used = np.unique(every[every != ZERO])
    bucket = np.searchsorted(used, np.where(every == ZERO, every[::-1], every)) // most
    key = np.where((every == ZERO).all(axis=0), -1, bucket.min(axis=0) * len(used) + bucket.max(axis=0))
    for value in np.unique(key[key >= 0]):
        mine = np.flatnonzero(key == value)
        columns = np.unique([ZERO, *every[:, mine].ravel()])
        yield mine, columns[1:], Differences(*np.searchsorted(columns, every[:, mine]))


def _add(
    rows: MatrixRows,
    ground: Array,
    x: Array,
    first: int,
    local: Differences,
    spared: Array,
    found: Currents,
    arena: Arena,
) -> None:
    """`spared` has for each difference the rows at which it does not count, or −1."""
    flows, tiles, done, count = (
        flow_space(rows.start, x.shape[1], arena.allocate),
        Tiles.of(*local),
        0,
        len(found.total),
    )
    for row in [*np.unique(spared[spared >= 0]).tolist(), count]:
        for span in slices(row - done, 1 << 14):
            checkpoint()
            add_currents(rows, ground, x, first, done + span.start, done + span.stop, tiles, flows, found)
        if row < count:
            others = Tiles.of(*local.only((spared != row).all(axis=1)))
            add_currents(rows, ground, x, first, row, row + 1, others, flows, found)
        done = row + 1


def _frame_currents(
    store: Store, name: str, frame: _Frame, differences: Differences, ends: Array, edges: bool
) -> ArraySet:
    arena = store.arena
    graph = frame.parts[0].graph
    total, largest = arena.zeros((2, frame.count), np.float64)
    along = [arena.zeros(part.matrix_arrays.length("weight") * edges, np.float64) for part in frame.parts]
    row = frame.rows.read("x")[:, 0].astype(np.int64) if frame.rows else np.empty(0, np.int64)
    order = np.argsort(row[: frame.count])
    # By the size of partitions and not by the budget, as the order of the sums has a say in their last bits.
    most = max(GROUP - 1, ENTRY_BYTES * (graph.largest or graph.partition) // (32 * max(frame.size, 1)))
    for mine, columns, local in _batches(differences, most):
        x, at = frame.columns(columns, arena), places_in(row[order], ends[mine])
        at = np.append(order, -1)[at]
        for part, entries in zip(frame.parts, along, strict=True):
            (rows, ground, _), own = part.matrix(), slice(first_row(part), first_row(part) + part.count)
            spared = np.where((at >= own.start) & (at < own.stop), at - own.start, -1)
            _add(rows, ground, x, own.start, local, spared, Currents(total[own], largest[own], entries), arena)
    arrays = {"total": total, "largest": largest}
    if edges:
        listed = []
        for part, entries in zip(frame.parts, along, strict=True):
            rows = part.matrix().rows
            u, v = np.repeat(row[first_row(part) :][: part.count], np.diff(rows.start)), row[rows.neighbour]
            listed.append(EdgeCurrents(u[u < v], v[u < v], entries[u < v]))
        arrays |= arena.adopt(EdgeCurrents(*map(np.concatenate, zip(*listed, strict=True)))._asdict())
    return store.save(name, arrays)


def _frame_voltages(store: Store, frame: _Frame, difference: Differences) -> ArraySet:
    voltage = store.arena.zeros(frame.count, np.float64)
    for _, columns, local in _batches(difference, 2):
        x = frame.columns(columns, store.arena)[: frame.count]
        np.subtract(x[:, local.plus[0]], x[:, local.minus[0]], out=voltage)
    return store.save_temporary({"voltage": voltage})


def _frame_power(frame: _Frame, column: int) -> float:
    block = int(np.searchsorted(frame.firsts, column, "right")) - 1
    x = frame.blocks[block].read("x")[:, column - frame.firsts[block] :]
    return math.fsum(dissipated_power(part.matrix().rows, x, first_row(part)) for part in frame.parts)


@dataclass(frozen=True)
class Flows:
    """What a pass found. `at_fixed` has the fixed vertices' currents, and `to_fixed` those of their edges."""

    operators: Operators
    found: list[ArraySet]
    at_fixed: Currents
    to_fixed: EdgeCurrents

    def at_vertices(self, largest: bool = False) -> Array:
        name, fixed = "largest" if largest else "total", self.operators.graph.fixed
        currents = by_input_row(self.operators, self.found, name)
        if fixed:
            currents[fixed["row"]] = getattr(self.at_fixed, name)
        graph = self.operators.graph
        return Vertices(graph.ids, graph.vertices, self.operators.arena).spread(currents)

    def on_edges(self) -> Iterator[EdgeCurrents]:
        """In no particular order."""
        for arrays in in_turn(self.found):
            for span in slices(arrays.length("current"), 1 << 20):
                yield EdgeCurrents(*(arrays.read(name, span.start, span.stop) for name in EdgeCurrents._fields))
        yield self.to_fixed


class Meter:
    """Reads currents and voltages off potentials that were kept as frames."""

    def __init__(self, potentials: Potentials) -> None:
        self._potentials, self._operators = potentials, potentials.factorized.operators
        self._unsaved = potentials.workspace.working(stored=False)
        self._rows: list[ArraySet] = []
        # A pass reads the matrix once and the factor never, so their memory serves better for potentials.
        if not self._unsaved.arena.roomy():
            hold(self._operators, 0)

    def _frames(self, rows: bool) -> list[_Frame]:
        blocks = self._potentials.blocks
        if rows and not self._rows:
            self._rows = row_frames(self._unsaved.store, self._operators)
        return [
            _Frame(parts, [b.first for b in blocks], [b.frames[at] for b in blocks], self._rows[at] if rows else None)
            for at, parts in enumerate(framed_partitions(self._operators))
        ]

    def currents(
        self, differences: Differences, spared: Array | None = None, edges: bool = False, saved: bool = False
    ) -> Flows:
        """Summed over the differences, each without its row of `spared` vertices. If `saved`, the pass resumes."""
        ends = np.empty((len(differences.plus), 0), np.int64) if spared is None else spared
        name = digest([edges, *(checksum(np.ascontiguousarray(array).ravel()) for array in (*differences, ends))])
        mine = self._potentials.workspace.under(name) if saved else self._unsaved
        tasks = [
            partial(_frame_currents, mine.store, f"found-{at}", frame, differences, ends, edges)
            for at, frame in enumerate(self._frames(edges or ends.size > 0))
        ]
        return Flows(self._operators, mine.resumable("currents", tasks, ArraySet), *self._of_fixed(differences, ends))

    def _of_fixed(self, differences: Differences, ends: Array) -> tuple[Currents, EdgeCurrents]:
        """Fixed vertices are cut out of the matrix, so their rows are made again from the edges that were cut."""
        fixed = self._potentials.fixed
        arena = self._unsaved.arena
        row, index, weight = cut_edges(self._operators.graph.couplings)
        order, beside = np.argsort(index, kind="stable"), np.unique(row)
        row, index, found = row[order], index[order], Currents._make(map(np.zeros, (len(fixed), len(fixed), len(row))))
        start = np.searchsorted(index, np.arange(len(fixed) + 1)).astype(np.uint32)
        rows = MatrixRows(start, (len(fixed) + np.searchsorted(beside, row)).astype(np.uint32), weight[order])
        for mine, columns, local in _batches(differences, 8 * GROUP - 1) if len(row) else ():
            x = arena.zeros((len(fixed) + len(beside), (len(columns) // GROUP + 1) * GROUP), np.float64)
            for frame in self._frames(True):
                assert frame.rows is not None
                at = places_in(beside, frame.rows.read("x")[: frame.count, 0])
                x[len(fixed) + at[at >= 0]] = frame.columns(columns, arena)[np.flatnonzero(at >= 0)]
            at = places_in(np.sort(fixed), ends[mine])
            _add(rows, np.zeros(0), x, 0, local, np.append(np.argsort(fixed), -1)[at], found, arena)
        return found, EdgeCurrents(np.minimum(row, fixed[index]), np.maximum(row, fixed[index]), found.along)

    def voltages(self, difference: Differences, reference: int | None) -> Array:
        """Of one difference. In the component of the row `reference`, they are against that."""
        tasks = [partial(_frame_voltages, self._unsaved.store, frame, difference) for frame in self._frames(False)]
        voltage = by_input_row(self._operators, self._unsaved.runner.map("voltages", tasks), "voltage")
        if reference is not None:
            offset = voltage[reference]
            for span, mine in self.component_of(reference):
                voltage[span] -= offset * mine
        return voltage

    def power(self, column: int) -> float:
        """What one column dissipates in the edges: the sum of weight · drop². The grounds do not count."""
        tasks = [partial(_frame_power, frame, column) for frame in self._frames(False)]
        return math.fsum(self._unsaved.runner.map("power", tasks))

    def component_of(self, row: int) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, and which of them are in its component."""
        per_vertex = self._operators.graph.per_vertex
        own = per_vertex.read("component", row, row + 1)
        for span in slices(per_vertex.length("component"), 1 << 20):
            yield span, per_vertex.read("component", span.start, span.stop) == own


def judged_currents(potentials: Potentials, differences: Differences) -> list[Outcome]:
    """Warn of columns that leave current unaccounted for. Only those that are used count."""
    used, goal = set(np.concatenate(differences).tolist()), potentials.goal
    outcomes = [
        outcome._replace(converged=column not in used or outcome.residual <= max(goal.rtol or 0, _LEAK))
        for column, outcome in enumerate(potentials.outcomes)
    ]
    if missed := [outcome for outcome in outcomes if not outcome.converged]:
        worst = max(missed, key=lambda outcome: outcome.residual)
        warn(
            "not-converged",
            f"the currents did not converge: {plural(len(missed), 'solve')} of {len(outcomes):,} left up to "
            f"{worst.residual:.3g} of the current unaccounted for. "
            f"{cause_of_miss(worst, goal, potentials.graph.decades).capitalize()}.",
        )
    return outcomes
