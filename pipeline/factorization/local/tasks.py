"""The tasks of a local round. Each runs Algorithm 6 (ApproxSchur) on one partition, and saves what it made.

`LocalRound.from_input` is the task of the first round, which begins with the input's rows, and so has exact levels and
the splitting to do. `LocalRound.from_level` is that of any later round.

A vertex has several numbers on its way. Its *row* is its number in the input, which `Origins` carries along. In a level
it has a number of that level, and inside a task it counts from its partition's start. When the levels have run, it gets
a *place*: first come the vertices of exact levels, then those of sampled levels, and then those that are left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...model.factor import ExactLevels, FactorPart, PivotSummary, RowGroup
from ...model.level import Level, Origins
from ...runtime.arena import Arena
from ...stages.graphs.rims import Cut
from ...stages.local_graph import whole_rows
from ...stages.support.arrays import Array, LevelInfo, LevelRows, MatrixRows
from ...store.arrays import ArraySet, look_up
from ...store.store import Store
from ..kept_levels import PartKeeper
from ..order.partitions import InputPart
from ..settings import LevelSettings
from ..splitting import Splitter
from .levels import Eliminated, LocalLevels, Remainder
from .solve_order import SolveOrder, save_factor_rows


@dataclass(frozen=True)
class LocalResult:
    """What a partition's local levels made. It is saved as a manifest, so its fields are part of the store's format."""

    # The rows of the sampled levels, if they are wanted, and a summary of the pivots of all levels.
    group: RowGroup | None
    pivots: PivotSummary
    # Each vertex's place, as the array `position`.
    vertex: ArraySet
    # The `LevelRows` and `Origins` of the vertices that are left, which are numbered from 0 in the order of places.
    left: ArraySet
    origins: ArraySet
    # The `Cut`, and the sum of its copies. Its rows are those of `left`, and its neighbours have the level's numbers.
    cut: ArraySet
    cut_copies: int
    # The size of the partition without its cut, before each level and after the last.
    levels: list[LevelInfo]
    # With `keep_levels`, the names of the saved edges of each of those, and lastly of the cut.
    kept_levels: list[str]
    # In a chain's first round, the partition's part of the factor. Until assembly, its `links` have only the `halo`, in
    # the numbers of level 0.
    part: FactorPart | None = None

    @cached_property
    def eliminated(self) -> int:
        return sum(level.eliminated for level in self.levels)

    @property
    def left_vertices(self) -> int:
        return self.origins.length("row")

    @property
    def left_entries(self) -> int:
        """The number of entries that the partition hands on to the next level, including those of its cut."""
        return self.left.length("neighbour") + self.cut_entries

    @property
    def cut_entries(self) -> int:
        return self.cut.length("row")


@dataclass(frozen=True)
class LocalRound:
    """What the tasks of one round share. Its methods are the tasks."""

    # Where they save what is left, the rows of F, and each level's edges. The last two may not be wanted.
    store: Store
    factor: Store | None
    edges: Store | None
    settings: LevelSettings
    # Partition p has the vertices `bounds[p]:bounds[p + 1]`.
    bounds: list[int]
    # A partition that is the whole graph stops at so many vertices.
    fewest: int

    def from_input(self, splitter: Splitter, part: int) -> LocalResult:
        """Run the first round on a partition of the input."""
        given = splitter.partitions.load(part)
        task = _Task(self, part, given.rows, splitter.origins(given))

        # Exact levels need grounds of at least 0. A row that is not diagonally dominant has a negative one.
        may_be_exact = self.factor is not None and self.settings.exact and given.ground.min(initial=0) >= 0
        after_exact, exact = task.levels.run_exact(given, may_be_exact)
        reduced = given._replace(rows=after_exact.rows, ground=after_exact.ground)

        # The split rows get no name here, so that `run_sampled` can free them.
        sampled, remainder = task.levels.run_sampled(splitter.split(reduced, after_exact.scale, self.store.arena))

        result = task.save(exact.vertices, sampled, remainder, splitter.partitions.input_rows)
        if self.factor is None:
            return result
        return task.save_for_solves(result, given, reduced, exact, remainder.cut)

    def from_level(self, level: Level, part: int) -> LocalResult:
        """Run a later round on a partition of the `level` that the round before has left."""
        rows = LevelRows(**level.parts[part].load())
        task = _Task(self, part, rows, Origins(**level.origins[part].load()))
        sampled, remainder = task.levels.run_sampled(_widened(rows, self.store.arena))
        no_exact_vertices = sampled.vertices[:0]
        input_rows = partial(look_up, level.origins, "row", level.bounds)
        return task.save(no_exact_vertices, sampled, remainder, input_rows)


class _Task:
    """One partition in one round: its `levels`, and the saving of what they make."""

    def __init__(self, local_round: LocalRound, part: int, rows: MatrixRows | LevelRows, origins: Origins) -> None:
        settings = local_round.settings
        self._round = local_round
        self._part = part
        self._origins = origins
        self._arena = local_round.store.arena
        self._keeper = PartKeeper(local_round.edges, settings, part, origins.row) if local_round.edges else None
        self.levels = LocalLevels(
            rows, origins.kept, local_round.bounds, part, local_round.fewest, settings, self._arena, self._keeper
        )
        self._vertices = len(origins.row)
        # Room for each vertex's place, and lastly the ground's. `save` fills it.
        self._place = self._arena.allocate(self._vertices + 1, np.uint32)

    def save(
        self, exact_vertices: Array, sampled: Eliminated, remainder: Remainder, input_rows: Callable[[Array], Array]
    ) -> LocalResult:
        """Save the sampled levels' rows of F, and all that the join needs.

        `input_rows` gives the input's rows of vertices of the level, which may be in other partitions.
        """
        store = self._round.store
        settings = self._round.settings
        left, cut = remainder
        if self._keeper:
            self._keeper.save_cut(cut, input_rows(cut.neighbour))
        self._assign_places(exact_vertices, sampled.vertices, left.vertices)
        group, pivots = self._save_sampled_rows(sampled, len(exact_vertices))

        among_left = self._place - np.uint32(self._vertices - len(left.vertices))
        left_rows = whole_rows(left, among_left, self._arena.allocate)
        left_cut = _with_rows_renumbered(cut, among_left)
        left_origins = Origins(self._origins.row[left.vertices], self._origins.kept[left.vertices])
        return LocalResult(
            group=group,
            pivots=pivots,
            vertex=self._save(store, "vertex", {"position": self._place[:-1]}),
            left=self._save(store, "left", settings.narrowed(left_rows._asdict(), self._arena)),
            origins=self._save(store, "left-origins", left_origins._asdict()),
            cut=self._save(store, "cut", settings.narrowed(left_cut._asdict(), self._arena)),
            cut_copies=int(cut.copies.sum()),
            levels=self.levels.sizes,
            kept_levels=self._keeper.names if self._keeper else [],
        )

    def save_for_solves(
        self, result: LocalResult, given: InputPart, reduced: InputPart, exact: Eliminated, cut: Cut
    ) -> LocalResult:
        """Add the partition's `FactorPart` to the `result` of `save`.

        It has the `given` matrix in the order of a solve's vectors. After `exact` levels, it also has their rows, and
        the `reduced` matrix that they left.
        """
        store = self._round.factor
        assert store and result.group
        adopt = self._arena.adopt
        exact_count = len(exact.vertices)
        order = self._solve_order(exact.vertices, cut)
        by_vertex = {"component": given.component[order.vertices], "position": order.position}
        stored = FactorPart(
            group=result.group,
            matrix=self._save(store, "matrix", order.matrix(given.rows, given.ground, skipped=0)),
            vertex=self._save(store, "vertex", adopt(by_vertex)),
            places=self._save(
                store, "places", adopt({"place": self._place[self.levels.alive] - np.uint32(exact_count)})
            ),
            links=self._save(self._round.store, "halo", {"halo": order.halo}),
        )
        if not exact_count:
            return replace(result, part=stored)
        group, pivots = save_factor_rows(store, "exact", self._part, exact, order.position, np.float64, rounded=False)
        matrix = self._save(store, "reduced", order.matrix(reduced.rows, reduced.ground, skipped=exact_count))
        stored = replace(stored, exact=ExactLevels(group, matrix))
        return replace(result, part=stored, pivots=pivots.then(result.pivots))

    def _assign_places(self, exact: Array, sampled: Array, left: Array) -> None:
        """Number these three lists of vertices in turn, and then the ground."""
        ground = self._vertices
        self._place[np.concatenate([exact, sampled, left, [ground]])] = np.arange(self._vertices + 1)

    def _save_sampled_rows(self, sampled: Eliminated, exact_count: int) -> tuple[RowGroup | None, PivotSummary]:
        """Save the sampled levels' rows as rows of the factor, if one is wanted.

        They name their neighbours by places that count from the first sampled row.
        """
        store = self._round.factor
        if store is None:
            return None, PivotSummary(reach=0.0, heaviest=0.0, roots=0)
        settings = self._round.settings
        place = self._place[:-1] - np.uint32(exact_count)
        return save_factor_rows(store, "rows", self._part, sampled, place, settings.dtype, settings.rounded)

    def _solve_order(self, exact_vertices: Array, cut: Cut) -> SolveOrder:
        """The order of the rows in a solve's vectors: the exact rows first, and then the others with locality."""
        position = self._arena.allocate(self._vertices, np.uint32)
        position[np.concatenate([exact_vertices, self.levels.alive])] = np.arange(self._vertices, dtype=np.uint32)
        return SolveOrder.of(position, self._round.bounds[self._part], cut.row, cut.neighbour, self._arena)

    def _save(self, store: Store, name: str, arrays: dict[str, Array]) -> ArraySet:
        return store.save(f"{name}-{self._part}", arrays)


def _widened(rows: LevelRows, arena: Arena) -> LevelRows:
    """A copy of saved rows, in the types that local levels work in."""
    return LevelRows(**arena.adopt(rows._asdict(), {"weight": np.float64, "copies": np.uint32}))


def _with_rows_renumbered(cut: Cut, number: Array) -> Cut:
    """The cut with a new `number` for each of its rows, and sorted so that they rise again."""
    order = np.argsort(number[cut.row], kind="stable")
    return Cut(number[cut.row[order]], cut.neighbour[order], cut.weight[order], cut.copies[order])
