"""The equations of one block: its right-hand sides and solutions, and the passes that measure and move them.

The matrix is scaled to weights around 1 and each column of b to a largest entry near 1, by powers of two.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.lanes import fetching
from .layout import BlockLayout
from .operators import NO_INDEX, Operators, Part
from .transfer import Sink, Source, Transfer
from .vectors import Reading, Vector, no_sets, reading, vector_of

_EPSILON = float(np.finfo(np.float64).eps)
# From this many decades of weights on, spreading the rounding error of b's sum over the vertices would swamp x.
_SWAMPING_DECADES = 15
_MOSTLY_MEAN = 0.99
_ROUNDED_SUM = 8 * _EPSILON
# Sums of a slab cannot overflow below this.
_LARGEST_ENTRY = 2.0**960
SPARE = "spare"
# So many rows of a block make a temporary of 2 MB.
_FEW_ROWS = 1 << 14
# A pass over fewer numbers ends before another thread has woken.
_WORTH_WAKING = 1 << 18


class Bounds(NamedTuple):
    """For each column, the range that the maximum principle allows."""

    low: Array
    high: Array


class Masses(NamedTuple):
    """Each vertex's weight in a mean, and each component's `share`: one over their sum if it floats, else 0."""

    mass: Vector
    share: Array


class System:
    """After `load`: b is `b` less each component's `means`. `size` is its norm, and `removed` the share that went.

    `slack` is the share of b that is left unbalanced, because it is only rounding.

    The users' relative residual is ‖r‖ / `yardstick`, and their relative error that of x times `magnified`. A run
    goes for its `aim` times the tolerance.
    """

    def __init__(self, operators: Operators, layout: BlockLayout, width: int, columns: int) -> None:
        self.operators, self.layout, self.width, self.columns = operators, layout, width, columns
        self.lanes, self.transfer = (0,) * width, Transfer(operators, width)
        self.share = operators.graph.per_vertex["share"]
        self.x, self.b = self.vector("x", halo=True), self.vector("b")
        self.magnified, self.aim = np.ones(width), 0.99
        self.ones, self.nothing = np.ones((1, width)), np.empty((0, width))

    def vector(self, name: str, dtype: Any = np.float64, reduced: bool = False, halo: bool = False) -> Vector:
        """With all rows, or those that exact levels leave. The `halo` of a reduced one is kept, and of others room."""
        arena, parts = self.operators.arena, self.operators.parts
        counts = [part.count + (halo * part.halo - part.exact) * reduced for part in parts]
        size = sum(counts) * self.width * 8
        # The layout leaves out what only hard problems need.
        resident = name in self.layout.resident or (name == SPARE and 2 * size * self.layout.at_once < arena.free())
        return vector_of(
            self.operators, counts, [part.halo * (halo and not reduced) for part in parts], self.width, dtype, resident
        )

    def sums(self, rows: int = 1) -> Array:
        return np.zeros((rows, self.width))

    def each(self, work: Callable[[Part], Any], ahead: Reading, backwards: bool = False) -> Array:
        """The partitions' results, in their order. Going `backwards` finds in the caches what the last pass left."""
        if self.operators.spread:
            return self.operators.spread.each(work, ahead, backwards)
        light = ahead.sets is no_sets and self.operators.graph.vertices * self.width < _WORTH_WAKING
        return np.array(self.operators.over_own(work, ahead.start, backwards, light))

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        """One partition after the other adds to the same `sums`."""
        return (self.operators.spread or self.operators).in_turn(work, sums)

    def total(self, work: Callable[[Part], Any], ahead: Reading) -> Array:
        # NumPy's own sum would add a single column in another order.
        return sum(self.each(work, ahead))  # type: ignore[return-value]

    def component(self, part: Part) -> Array:
        return part.component() if len(self.share) > 1 else NO_INDEX

    def _component_sums(self) -> Array:
        return self.operators.arena.zeros((3 * max(len(self.share), 1), self.width), np.float64)

    def _means(self, sums: Array, share: Array | None = None) -> Array:
        means = self.operators.arena.zeros((len(sums) // 3, self.width), np.float64)
        np.add(sums[0::3], sums[1::3], out=means)
        means[: len(self.share)] *= (self.share if share is None else share)[:, None]
        return means

    def load(self, source: Source) -> None:
        """Read b. x then holds the residual of zero, for a run to turn into the solution."""
        sums, peaks, graph = self._component_sums(), self.sums(), self.operators.graph

        def see(rows: slice, block: Array) -> None:
            component = graph.per_vertex.read("component", rows.start, rows.stop) if len(self.share) > 1 else NO_INDEX
            updates.add_up(block, component, sums, peaks, self.lanes)

        self.transfer.load(source, self.columns, self.b, see)
        self.exponent = np.frexp(peaks[0])[1].clip(-1020, 1020)
        factor = np.ldexp(self.ones, -self.exponent)
        if (peaks > _LARGEST_ENTRY).any():
            sums[:] = 0
            for part in self.operators.parts:
                scaled = self.transfer.placed(part, self.b.own(part)) * factor
                updates.add_up(scaled, self.component(part), sums, self.sums(), self.lanes)
        else:
            sums *= factor
        self.means, self.slack = self._means(sums), np.zeros(self.width)
        if (graph.decades or 0) >= _SWAMPING_DECADES:
            self._leave_rounding(sums)

        def start(part: Part) -> Array:
            b, x, squares = self.b.get(part), self.x.blank(part)[: part.count], self.sums()
            updates.move(b, NO_INDEX, x, part.position(), part.count, self.lanes)
            updates.shift(x, factor, self.sums(), NO_INDEX, self.nothing, b, squares, self.lanes)
            updates.shift(b, self.ones, self.means, self.component(part), self.nothing, x, squares, self.lanes)
            self.b.put(part, b)
            self.x.put(part, x)
            return squares[0]

        self.size = self.yardstick = np.sqrt(self.total(start, reading(self.b)))
        removed = np.zeros(self.width)
        for span in slices(len(self.share), _FEW_ROWS):
            sizes = np.divide(1, self.share[span], where=self.share[span] > 0, out=np.zeros(span.stop - span.start))
            removed += np.cumsum(self.means[span] ** 2 * sizes[:, None], axis=0)[-1]
        removed = np.sqrt(removed)
        self.removed = np.where(removed > 0, removed / np.hypot(self.size, removed), 0.0)
        if (self.removed > _MOSTLY_MEAN).any():
            self._project_again(self.x, self.removed > _MOSTLY_MEAN)

    def _leave_rounding(self, sums: Array) -> None:
        self._exact_means = self.operators.arena.adopt({"means": self.means})["means"]
        for span in slices(len(self.means), _FEW_ROWS):
            total, lost, size = sums.reshape(-1, 3, self.width)[span].transpose(1, 0, 2)
            imbalance = np.nan_to_num(np.abs(total + lost) / size) * (self.means[span] != 0)
            rounded = imbalance <= _ROUNDED_SUM
            self.means[span][rounded], self.slack = 0, np.maximum(self.slack, (imbalance * rounded).max(axis=0))

    def _project_again(self, r: Vector, columns: Array) -> None:
        """A large mean leaves rounding errors that have a mean of their own. Subtracting it is nearly exact."""
        self.centre(r, columns)
        self.means[:, columns], squares = 0, np.zeros(self.width)
        for part in self.operators.parts:
            b, rows, sums = self.b.get(part), r.own(part), self.sums()
            b[:, columns] = rows[:, columns]
            self.b.put(part, b)
            updates.shift(rows, self.ones, self.sums(), NO_INDEX, self.nothing, rows, sums, self.lanes)
            squares += sums[0]
        self.size[columns] = np.sqrt(squares[columns])

    def project_fully(self, columns: Array) -> None:
        """Give up the `slack` of some columns."""
        np.copyto(self.means, self._exact_means, where=columns)
        self.slack[columns] = 0

    def centre(self, vector: Vector, active: Array, masses: Masses | None = None) -> None:
        """Remove the means of floating components from the active columns."""
        if not self.share.any():
            return

        def add(part: Part, sums: Array) -> None:
            rows = self.weighted(vector.own(part), masses.mass.get(part)) if masses else vector.own(part)
            updates.add_up(rows, self.component(part), sums, self.sums(), self.lanes)

        means = self._means(self.in_turn(add, self._component_sums()), masses.share if masses else None)
        means[:, ~active] = 0

        def subtract(part: Part) -> None:
            rows = vector.own(part)
            updates.shift(rows, self.ones, means, self.component(part), self.nothing, rows, self.sums(), self.lanes)
            vector.put(part, rows)

        self.each(subtract, reading(vector), backwards=True)

    def weighted(self, rows: Array, factors: Array) -> Array:
        return np.multiply(rows, factors, out=self.operators.arena.allocate(rows.shape, np.float64))

    def peaks(self, vector: Vector) -> Array:
        def raise_to(part: Part, found: Array) -> None:
            updates.add_up(vector.own(part), NO_INDEX, self.sums(3), found, self.lanes)

        return self.in_turn(raise_to, self.sums())[0]

    def start_from(self, guess: Source) -> None:
        """Read x."""
        self.transfer.load(guess, self.columns, self.x, lambda *_: None)
        for part in self.operators.parts:
            rows = self.x.own(part)
            np.ldexp(self.transfer.placed(part, rows), -self.to_user(), out=rows)
            self.x.put(part, rows)

    def clip(self, bounds: Bounds, active: Array) -> Array:
        """Bring x into its range; return how far that moved it. Floating components and fixed vertices stay at 0."""
        low, high = (np.ldexp(bound, -self.to_user()[: len(bound)]) for bound in bounds)

        def work(part: Part) -> Array:
            rows, start = self.x.own(part), part.rows.read("start")
            x, grounded = rows[:, : self.columns], self.share[part.component()] == 0
            free = (grounded & (start[1:] > start[:-1]))[:, None] | (x != 0)
            clipped = np.where(free & active[: self.columns], x.clip(low, high), x)
            moved = np.abs(clipped - x).max(axis=0, initial=0)
            x[:] = clipped
            self.x.put(part, rows)
            return np.pad(moved, (0, self.width - self.columns))

        return self.each(work, reading(self.x)).max(axis=0)

    def reset(self, columns: Array) -> None:
        def work(part: Part) -> None:
            rows = self.x.get(part)
            rows[:, columns] = 0
            self.x.put(part, rows)

        if columns.any():
            self.each(work, reading(self.x))

    def add(self, change: Vector, columns: Array) -> None:
        """x += `change`, in some columns."""

        def work(part: Part) -> None:
            x = self.x.own(part)
            np.add(x, change.own(part), out=x, where=columns)
            self.x.put(part, x)

        self.each(work, reading(self.x, change))

    def published(self, vector: Vector) -> Array:
        """A vector's values where the partitions' neighbours find them."""
        if vector.whole is not None and not self.operators.factor.parts:
            return vector.whole
        shared = self.operators.coarse(self.width, np.float64)

        def publish(part: Part) -> None:
            if part.group:
                rows = np.flatnonzero(part.places() >= part.group.count).astype(np.uint32)
                updates.move(vector.own(part)[part.exact :], rows, shared, part.tail(), len(rows), self.lanes)
            else:
                shared[part.first : part.first + part.count] = vector.own(part)

        self.each(publish, reading(vector, gives=[shared]))
        return shared

    def with_neighbours(self, part: Part, vector: Vector, shared: Array) -> tuple[Array, int]:
        """An array that the partition's rows of L index, and where its own values begin there."""
        if not part.stored:
            return shared, part.first
        rows, halo = vector.get(part), part.stored.links.read("halo")
        updates.move(shared, halo, rows[part.count :], NO_INDEX, len(halo), self.lanes)
        return rows, 0

    def residual(self, into: Vector | None = None) -> Array:
        """‖b − Lx‖₂. The residual itself may go `into` a vector."""
        shared = self.published(self.x)

        def work(part: Part) -> Array:
            q, sums = self.operators.arena.allocate((part.count, self.width), np.float64), self.sums()
            x, first = self.with_neighbours(part, self.x, shared)
            updates.product(*part.matrix(), x, first, q, sums, fetching(x))
            updates.shift(self.b.get(part), self.ones, self.means, self.component(part), q, q, sums, self.lanes)
            if into:
                into.write(part, 0, q)
            return sums[0]

        return np.sqrt(self.total(work, reading(self.x, self.b, sets=lambda part: [part.rows], takes=[shared])))

    def to_user(self) -> Array:
        """Each column's power of two from x to the users' units."""
        return self.exponent + round(math.log2(self.operators.graph.scale))

    def unload(self, sink: Sink) -> Array:
        """Hand over x in the users' units and order. Returns each column's largest magnitude."""
        exponent = self.to_user()
        simple = np.abs(exponent).max() < 1000

        def finish(part: Part) -> Array:
            x, peaks = self.x.own(part), self.sums()
            rows = self.transfer.unplaced(part, x)
            if simple:
                updates.shift(
                    rows, np.ldexp(self.ones, exponent), self.sums(), NO_INDEX, self.nothing, x, self.sums(), self.lanes
                )
            else:
                np.ldexp(rows, exponent, out=x)
            updates.add_up(x, NO_INDEX, self.sums(3), peaks, self.lanes)
            self.x.put(part, x)
            return peaks[0]

        largest = self.each(finish, reading(self.x)).max(axis=0)
        self.transfer.unload(self.x, self.columns, sink)
        return largest
