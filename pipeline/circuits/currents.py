"""Currents and voltages on the whole graph, from potentials that were saved as frames (see `columns/frames.py`).

A pass has one task for each frame. The potentials of a pair of terminals are the difference of two saved columns, so a
few solves serve many pairs. A task takes those differences in batches, and holds only the columns of one batch.
"""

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
from ..runtime.runner import stop_if_abandoned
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

# A residual is current that is not accounted for. Rounding may leave this fraction of the injected current.
_LEAK = 1e-6
# So many rows of a frame are copied, or handed to the kernel, at a time.
_FEW_ROWS = 1 << 14
# So many values of a single column are read at a time.
_READ_VALUES = 1 << 20


class EdgeCurrents(NamedTuple):
    """Some edges and their currents. The ends are rows of the input, and `source` is the lower one."""

    source: Array
    target: Array
    current: Array


@dataclass(frozen=True)
class _Frame:
    """The saved potentials that the rows of some partitions refer to."""

    parts: Sequence[Partition]
    # For each block of solves, the index of its first column, and its potentials.
    firsts: list[int]
    blocks: list[ArraySet]
    # Each vertex's row in the input, if the pass needs that.
    rows: ArraySet | None

    @property
    def size(self) -> int:
        """The number of its rows, with those of the halo."""
        if self.blocks:
            return self.blocks[0].length("x")
        return sum(part.count + part.halo for part in self.parts)

    @property
    def count(self) -> int:
        """The number of the partitions' own rows, which come first."""
        return sum(part.count for part in self.parts)

    def columns(self, wanted: Array, arena: Arena) -> Array:
        """Read the sorted `wanted` columns into the layout that the kernel takes.

        Column 0 is zero, the wanted columns follow, and more zeros pad the width to a multiple of `GROUP`.
        """
        x = arena.zeros((self.size, _padded_width(len(wanted))), np.float64)
        cuts = np.searchsorted(wanted, [*self.firsts, np.inf])
        for block in np.flatnonzero(np.diff(cuts)):
            saved = self.blocks[block].read("x")
            begin, end = cuts[block : block + 2]
            in_block = wanted[begin:end] - self.firsts[block]
            for span in slices(len(x), _FEW_ROWS):
                x[span, 1 + begin : 1 + end] = saved[span, in_block]
        return x


def _padded_width(columns: int) -> int:
    """The least multiple of `GROUP` that has room for `columns` columns and one more of zeros."""
    return (columns // GROUP + 1) * GROUP


class _Batch(NamedTuple):
    """Some differences that together need only a few columns."""

    # Which of all the differences these are.
    indices: Array
    # The rising columns that they need, without `ZERO`.
    columns: Array
    # The differences in terms of `_Frame.columns(columns)`, where `ZERO` is column 0.
    differences: Differences


def _batches(differences: Differences, bucket_size: int) -> Iterator[_Batch]:
    """Split the differences into batches that each need at most 2 · `bucket_size` columns.

    A difference of `ZERO` and `ZERO` drives no current, and is left out.
    """
    pairs = np.array(differences)
    keys = _batch_keys(pairs, bucket_size)
    for key in np.unique(keys[keys >= 0]):
        indices = np.flatnonzero(keys == key)
        columns = np.unique([ZERO, *pairs[:, indices].ravel()])
        plus, minus = np.searchsorted(columns, pairs[:, indices])
        yield _Batch(indices, columns[1:], Differences(plus, minus))


def _batch_keys(pairs: Array, bucket_size: int) -> Array:
    """For each difference, a number that names the two buckets of its columns, or −1 if both columns are `ZERO`.

    `pairs` has the two rows `plus` and `minus`. The columns that are used fill the buckets in rising order.
    """
    used = np.unique(pairs[pairs != ZERO])
    # `ZERO` is in every batch, so it counts as the other column of its pair.
    bucket = np.searchsorted(used, np.where(pairs == ZERO, pairs[::-1], pairs)) // bucket_size
    keys = bucket.min(axis=0) * len(used) + bucket.max(axis=0)
    return np.where((pairs == ZERO).all(axis=0), -1, keys)


def _add_batch(
    rows: MatrixRows,
    ground: Array,
    x: Array,
    first: int,
    differences: Differences,
    spared: Array,
    found: Currents,
    arena: Arena,
) -> None:
    """Add to `found` the currents that some differences of the columns of `x` drive through a matrix's `rows`.

    The potentials of row 0 are `x[first]`. `spared` has for each difference the rows at which it does not count, or −1.
    """
    flows = flow_space(rows.start, x.shape[1], arena.allocate)
    tiles = Tiles.of(differences.plus, differences.minus)
    count = len(found.total)
    spared_rows = np.unique(spared[spared >= 0]).tolist()
    done = 0
    for row in [*spared_rows, count]:
        # Every difference counts up to the next spared row.
        for span in slices(row - done, _FEW_ROWS):
            stop_if_abandoned()
            add_currents(rows, ground, x, first, done + span.start, done + span.stop, tiles, flows, found)
        if row < count:
            counting = differences.only((spared != row).all(axis=1))
            add_currents(rows, ground, x, first, row, row + 1, Tiles.of(counting.plus, counting.minus), flows, found)
        done = row + 1


def _frame_currents(
    store: Store, name: str, frame: _Frame, differences: Differences, spared: Array, edges: bool
) -> ArraySet:
    """Save the `total` and the `largest` current of each of a frame's own rows, and with `edges` its `EdgeCurrents`.

    `spared` has for each difference the rows of the input at which it does not count.
    """
    arena = store.arena
    total, largest = arena.zeros((2, frame.count), np.float64)
    along = [arena.zeros(part.matrix_arrays.length("weight") if edges else 0, np.float64) for part in frame.parts]
    input_row = frame.rows.read("x")[:, 0].astype(np.int64) if frame.rows else np.empty(0, np.int64)
    order = np.argsort(input_row[: frame.count])
    for batch in _batches(differences, _bucket_size(frame)):
        x = frame.columns(batch.columns, arena)
        in_frame = _places_among(input_row, order, spared[batch.indices])
        for part, entries in zip(frame.parts, along, strict=True):
            rows, ground, _ = part.matrix()
            own = _own_rows(part)
            in_part = np.where((in_frame >= own.start) & (in_frame < own.stop), in_frame - own.start, -1)
            found = Currents(total[own], largest[own], entries)
            _add_batch(rows, ground, x, own.start, batch.differences, in_part, found, arena)
    arrays = {"total": total, "largest": largest}
    if edges:
        arrays |= arena.adopt(_edge_currents(frame, input_row, along)._asdict())
    return store.save(name, arrays)


def _bucket_size(frame: _Frame) -> int:
    """The `bucket_size` for a frame's batches, which is half of the most columns that a task holds at once.

    It follows the size of the partitions and not the memory budget, because the batches decide the order of the sums,
    and so their last bits.
    """
    graph = frame.parts[0].graph
    task_bytes = ENTRY_BYTES * (graph.largest or graph.partition)
    return max(GROUP - 1, task_bytes // (32 * max(frame.size, 1)))


def _own_rows(part: Partition) -> slice:
    """Where a partition's own rows are in its frame."""
    first = first_row(part)
    return slice(first, first + part.count)


def _places_among(values: Array, order: Array, keys: Array) -> Array:
    """The index of each key in `values`, or −1 if it is not there.

    `order` lists the indices that are searched, sorted by their values.
    """
    places = places_in(values[order], keys)
    return np.append(order, -1)[places]


def _edge_currents(frame: _Frame, input_row: Array, along: list[Array]) -> EdgeCurrents:
    """List a frame's edges with their currents. `along` has the currents of each partition's entries.

    An edge is listed only at the end that has the lower row in the input, so it appears once among all frames.
    """
    listed = []
    for part, entries in zip(frame.parts, along, strict=True):
        rows = part.matrix().rows
        source = np.repeat(input_row[_own_rows(part)], np.diff(rows.start))
        target = input_row[rows.neighbour]
        rising = source < target
        listed.append(EdgeCurrents(source[rising], target[rising], entries[rising]))
    sources, targets, currents = zip(*listed, strict=True)
    return EdgeCurrents(np.concatenate(sources), np.concatenate(targets), np.concatenate(currents))


def _frame_voltages(store: Store, frame: _Frame, difference: Differences) -> ArraySet:
    """Save the `voltage` of each of a frame's own rows, for a single difference."""
    voltage = store.arena.zeros(frame.count, np.float64)
    for batch in _batches(difference, bucket_size=2):
        x = frame.columns(batch.columns, store.arena)[: frame.count]
        plus, minus = batch.differences
        np.subtract(x[:, plus[0]], x[:, minus[0]], out=voltage)
    return store.save_temporary({"voltage": voltage})


def _frame_power(frame: _Frame, column: int) -> float:
    """A frame's part of the power that one column dissipates."""
    block = int(np.searchsorted(frame.firsts, column, "right")) - 1
    # The kernel reads the first column that it is given.
    x = frame.blocks[block].read("x")[:, column - frame.firsts[block] :]
    return math.fsum(dissipated_power(part.matrix().rows, x, first_row(part)) for part in frame.parts)


@dataclass(frozen=True)
class Flows:
    """The currents that `Meter.currents` found, which can be read by vertex or by edge.

    `found` has the saved arrays of each frame. `at_fixed` has the currents through the fixed vertices, and `to_fixed`
    those along the edges between free and fixed vertices.
    """

    operators: Operators
    found: list[ArraySet]
    at_fixed: Currents
    to_fixed: EdgeCurrents

    def at_vertices(self, largest: bool = False) -> Array:
        """The current through each row of the input: the sum over the differences, or else the `largest` of them."""
        name = "largest" if largest else "total"
        graph = self.operators.graph
        currents = by_input_row(self.operators, self.found, name)
        if graph.fixed:
            currents[graph.fixed["row"]] = getattr(self.at_fixed, name)
        return Vertices(graph.ids, graph.vertices, self.operators.arena).copy_to_joined_rows(currents)

    def on_edges(self) -> Iterator[EdgeCurrents]:
        """The summed current of every edge, in batches and in no particular order."""
        for arrays in in_turn(self.found):
            for span in slices(arrays.length("current"), _READ_VALUES):
                yield EdgeCurrents(
                    source=arrays.read("source", span.start, span.stop),
                    target=arrays.read("target", span.start, span.stop),
                    current=arrays.read("current", span.start, span.stop),
                )
        yield self.to_fixed


class Meter:
    """Reads currents and voltages off potentials that were kept as frames."""

    def __init__(self, potentials: Potentials) -> None:
        self._potentials = potentials
        self._operators = potentials.factorized.operators
        self._unsaved = potentials.workspace.working(stored=False)
        self._rows: list[ArraySet] = []
        # A pass reads the matrix once and the factor never, so their memory serves better for potentials.
        if not self._unsaved.arena.roomy():
            hold(self._operators, 0)

    def _frames(self, with_rows: bool) -> list[_Frame]:
        """All frames. If `with_rows` is set, they include each vertex's row in the input, which is computed once."""
        blocks = self._potentials.blocks
        if with_rows and not self._rows:
            self._rows = row_frames(self._unsaved.store, self._operators)
        firsts = [block.first for block in blocks]
        frames = []
        for index, parts in enumerate(framed_partitions(self._operators)):
            saved = [block.frames[index] for block in blocks]
            frames.append(_Frame(parts, firsts, saved, self._rows[index] if with_rows else None))
        return frames

    def currents(
        self, differences: Differences, spared: Array | None = None, edges: bool = False, saved: bool = False
    ) -> Flows:
        """The currents that the `differences` drive through the vertices, and with `edges` also along the edges.

        Row i of `spared` lists the vertices whose current leaves out difference i. With `saved`, each frame's result is
        kept in the workspace's store, so that an interrupted pass can resume.
        """
        if spared is None:
            spared = np.empty((len(differences.plus), 0), np.int64)
        checksums = [checksum(np.ascontiguousarray(array).ravel()) for array in (*differences, spared)]
        # The differences only number columns, so the name must also say what those columns are the potentials of.
        name = digest([edges, *checksums, *self._potentials.digests])
        workspace = self._potentials.workspace.under(name) if saved else self._unsaved
        tasks = [
            partial(_frame_currents, workspace.store, f"found-{index}", frame, differences, spared, edges)
            for index, frame in enumerate(self._frames(with_rows=edges or spared.size > 0))
        ]
        found = workspace.resumable("currents", tasks, ArraySet)
        at_fixed, to_fixed = self._currents_of_fixed(differences, spared)
        return Flows(self._operators, found, at_fixed, to_fixed)

    def _currents_of_fixed(self, differences: Differences, spared: Array) -> tuple[Currents, EdgeCurrents]:
        """The currents through the fixed vertices, and along their edges.

        They are cut out of the matrix, so their rows are made again from the edges that were cut. In that small
        matrix the fixed vertices come first, and then the free ones `beside` them.
        """
        fixed = self._potentials.fixed
        row, index, weight = cut_edges(self._operators.graph.couplings)
        order = np.argsort(index, kind="stable")
        beside = np.unique(row)
        row = row[order]
        index = index[order]
        rows = MatrixRows(
            start=np.searchsorted(index, np.arange(len(fixed) + 1)).astype(np.uint32),
            neighbour=(len(fixed) + np.searchsorted(beside, row)).astype(np.uint32),
            weight=weight[order],
        )
        found = Currents(total=np.zeros(len(fixed)), largest=np.zeros(len(fixed)), along=np.zeros(len(row)))
        if len(row):
            no_ground = np.zeros(0)
            for batch in _batches(differences, bucket_size=8 * GROUP - 1):
                x = self._potentials_around_fixed(beside, batch.columns)
                among_fixed = _places_among(fixed, np.argsort(fixed), spared[batch.indices])
                _add_batch(rows, no_ground, x, 0, batch.differences, among_fixed, found, self._unsaved.arena)
        return found, EdgeCurrents(np.minimum(row, fixed[index]), np.maximum(row, fixed[index]), found.along)

    def _potentials_around_fixed(self, beside: Array, columns: Array) -> Array:
        """Some `columns` of potentials, laid out as by `_Frame.columns`, for the small matrix of the fixed vertices.

        The fixed vertices come first, at 0 V. The sorted rows `beside` them follow.
        """
        arena = self._unsaved.arena
        fixed_count = len(self._potentials.fixed)
        x = arena.zeros((fixed_count + len(beside), _padded_width(len(columns))), np.float64)
        for frame in self._frames(with_rows=True):
            assert frame.rows is not None
            place = places_in(beside, frame.rows.read("x")[: frame.count, 0])
            x[fixed_count + place[place >= 0]] = frame.columns(columns, arena)[np.flatnonzero(place >= 0)]
        return x

    def voltages(self, difference: Differences, reference: int | None) -> Array:
        """The voltage of each row of the input, for a single difference.

        If a `reference` row is given, the voltages of its component are shifted to put it at 0 V.
        """
        store = self._unsaved.store
        tasks = [partial(_frame_voltages, store, frame, difference) for frame in self._frames(with_rows=False)]
        voltage = by_input_row(self._operators, self._unsaved.runner.map("voltages", tasks), "voltage")
        if reference is not None:
            offset = voltage[reference]
            for span, is_inside in self.component_of(reference):
                voltage[span][is_inside] -= offset
        return voltage

    def power(self, column: int) -> float:
        """What one column dissipates in the edges: the sum of weight · drop². The grounds do not count."""
        tasks = [partial(_frame_power, frame, column) for frame in self._frames(with_rows=False)]
        return math.fsum(self._unsaved.runner.map("power", tasks))

    def component_of(self, row: int) -> Iterator[tuple[slice, Array]]:
        """Go through the input in spans, and say which rows of each are in the same component as `row`."""
        per_vertex = self._operators.graph.per_vertex
        own = per_vertex.read("component", row, row + 1)
        for span in slices(per_vertex.length("component"), _READ_VALUES):
            yield span, per_vertex.read("component", span.start, span.stop) == own


def judged_currents(potentials: Potentials, differences: Differences) -> list[Outcome]:
    """The outcomes of all solves, judged by the current that they leave unaccounted for. Warns if that is too much.

    A column that none of the `differences` uses counts as converged.
    """
    used = set(np.concatenate(differences).tolist())
    goal = potentials.goal
    tolerance = max(goal.rtol or 0, _LEAK)
    outcomes = [
        outcome._replace(converged=column not in used or outcome.residual <= tolerance)
        for column, outcome in enumerate(potentials.outcomes)
    ]
    missed = [outcome for outcome in outcomes if not outcome.converged]
    if missed:
        worst = max(missed, key=lambda outcome: outcome.residual)
        warn(
            "not-converged",
            f"the currents did not converge: {plural(len(missed), 'solve')} of {len(outcomes):,} left up to "
            f"{worst.residual:.3g} of the current unaccounted for. "
            f"{cause_of_miss(worst, goal, potentials.graph.decades).capitalize()}.",
        )
    return outcomes
