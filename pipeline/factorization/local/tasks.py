"""The tasks of a local round: run a partition's levels, and save what they made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...model.factor import ExactLevels, FactorPart, PivotSummary, RowGroup
from ...model.level import Level, Origins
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
    """What a partition's local levels made.

    `vertex` has each vertex's `position`: in the order of elimination, and then among those `left`. `cut` has the
    entries across, from the latter. `levels` counts the graph without the cut, before each level and after the last,
    and `kept_levels` names their saved edges. The first round of a chain has its `part` of the factor, whose `links`
    have only the `halo`, by this level's numbers.
    """

    group: RowGroup | None
    pivots: PivotSummary
    vertex: ArraySet
    left: ArraySet
    origins: ArraySet
    cut: ArraySet
    cut_copies: int
    levels: list[LevelInfo]
    kept_levels: list[str]
    part: FactorPart | None = None

    @property
    def eliminated(self) -> int:
        return sum(level.eliminated for level in self.levels)


@dataclass(frozen=True)
class LocalRound:
    """What the tasks of a round share. `factor` takes the rows, unless none are wanted, and `levels` the kept edges."""

    store: Store
    factor: Store | None
    levels: Store | None
    settings: LevelSettings
    bounds: list[int]
    fewest: int

    def from_input(self, splitter: Splitter, part: int) -> LocalResult:
        given = splitter.partitions.load(part)
        task = _Task(self, part, given.rows, splitter.origins(given))
        # A diagonal that falls short is no graph, so its Schur complement is not ours to take.
        allowed = bool(self.factor) and self.settings.exact and given.ground.min(initial=0) >= 0
        exact, first = task.levels.run_exact(given, allowed)
        reduced = given._replace(rows=exact.rows, ground=exact.ground)
        sampled, rest = task.levels.run_sampled(splitter.split(reduced, exact.scale, self.store.arena))
        result = task.save(first.vertices, sampled, rest, splitter.partitions.input_rows)
        return task.save_for_solves(result, given, reduced, first, rest.cut) if self.factor else result

    def from_level(self, level: Level, part: int) -> LocalResult:
        rows = LevelRows(**level.parts[part].load())
        task = _Task(self, part, rows, Origins(**level.origins[part].load()))
        adopt, wide = self.store.arena.adopt, {"weight": np.float64, "copies": np.uint32}
        sampled, rest = task.levels.run_sampled(LevelRows(**adopt(rows._asdict(), wide)))
        return task.save(sampled.vertices[:0], sampled, rest, partial(look_up, level.origins, "row", level.bounds))


class _Task:
    def __init__(self, shared: LocalRound, part: int, rows: MatrixRows | LevelRows, origins: Origins) -> None:
        self.shared, self.part, self.origins, self.arena = shared, part, origins, shared.store.arena
        self.keeper = PartKeeper(shared.levels, shared.settings, part, origins.row) if shared.levels else None
        self.levels = LocalLevels(
            rows, origins.kept, shared.bounds, part, shared.fewest, shared.settings, self.arena, self.keeper
        )
        self.count = len(origins.row)
        # Each vertex's place in the order of elimination. The ground is last.
        self.place = self.arena.allocate(self.count + 1, np.uint32)

    def _save(self, store: Store, name: str, arrays: dict[str, Array]) -> ArraySet:
        return store.save(f"{name}-{self.part}", arrays)

    def save(
        self, exact: Array, sampled: Eliminated, rest: Remainder, input_rows: Callable[[Array], Array]
    ) -> LocalResult:
        """`exact` has the vertices of the exact levels."""
        (left, cut), store, settings = rest, self.shared.store, self.shared.settings
        if self.keeper:
            self.keeper.cut(cut, input_rows(cut.neighbour))
        self.place[np.concatenate([exact, sampled.vertices, left.vertices, [self.count]])] = np.arange(self.count + 1)
        place, among_left = (
            self.place[:-1] - np.uint32(len(exact)),
            self.place - np.uint32(self.count - len(left.vertices)),
        )
        group = None
        summary = PivotSummary(0.0, 0.0, 0)
        if factor := self.shared.factor:
            group, summary = save_factor_rows(
                factor, "rows", self.part, sampled, place, settings.dtype, settings.rounded
            )
        rows, across = whole_rows(left, among_left, self.arena.allocate), _by_row(cut, among_left)
        origins = {name: array[left.vertices] for name, array in self.origins._asdict().items()}
        return LocalResult(
            group=group,
            pivots=summary,
            vertex=self._save(store, "vertex", {"position": self.place[:-1]}),
            left=self._save(store, "left", settings.narrowed(rows._asdict(), self.arena)),
            origins=self._save(store, "left-origins", origins),
            cut=self._save(store, "cut", settings.narrowed(across._asdict(), self.arena)),
            cut_copies=int(cut.copies.sum()),
            levels=self.levels.sizes,
            kept_levels=self.keeper.names if self.keeper else [],
        )

    def save_for_solves(
        self, result: LocalResult, given: InputPart, reduced: InputPart, exact: Eliminated, cut: Cut
    ) -> LocalResult:
        """A solve's vectors have the exact rows first, and then the others in an order with locality."""
        store = self.shared.factor
        assert store and result.group
        adopt = self.arena.adopt
        alive = self.levels.alive
        exact_count = len(exact.vertices)
        position = self.arena.allocate(self.count, np.uint32)
        position[np.concatenate([exact.vertices, alive])] = np.arange(self.count, dtype=np.uint32)
        order = SolveOrder.of(position, self.shared.bounds[self.part], cut.row, cut.neighbour, self.arena)
        by_vertex = {"component": given.component[order.vertices], "position": position}
        stored = FactorPart(
            group=result.group,
            matrix=self._save(store, "matrix", order.matrix(given.rows, given.ground, skipped=0)),
            vertex=self._save(store, "vertex", adopt(by_vertex)),
            places=self._save(store, "places", adopt({"place": self.place[alive] - np.uint32(exact_count)})),
            links=self._save(self.shared.store, "halo", {"halo": order.halo}),
        )
        if not exact_count:
            return replace(result, part=stored)
        group, summary = save_factor_rows(store, "exact", self.part, exact, position, np.float64, rounded=False)
        left = self._save(store, "reduced", order.matrix(reduced.rows, reduced.ground, skipped=exact_count))
        stored = replace(stored, exact=ExactLevels(group, left))
        return replace(result, part=stored, pivots=summary.then(result.pivots))


def _by_row(cut: Cut, number: Array) -> Cut:
    """With its rows given a new `number`, and rising again."""
    order = np.argsort(number[cut.row], kind="stable")
    return Cut(number[cut.row[order]], *(array[order] for array in cut[1:]))
