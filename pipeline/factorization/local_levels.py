"""Many levels inside one partition, in one task: Algorithm 6, with the partition's rim as the terminals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..model.factor import ExactLevels, FactorPart, PivotSummary, RowGroup, factor_arrays
from ..model.level import Level, Origins
from ..stages.assemble import by_degree, by_region, factor_rows, reach
from ..stages.graphs.cells import breadth_first, scattered
from ..stages.graphs.pool import MOST_LEVELS
from ..stages.graphs.rims import Cut, crossing, renumber_matrix
from ..stages.local_graph import LocalGraph, VertexRows, whole_rows
from ..stages.split import split_uniformly
from ..stages.support.arrays import Array, EliminatedRows, LevelInfo, LevelRows, MatrixRows
from ..stages.support.bits import WALK
from ..store.arrays import ArraySet, look_up
from ..store.store import Store
from .exact_rows import ExactRows
from .kept_levels import save_edges
from .partitions import InputPart
from .settings import LevelSettings
from .splitting import Splitter

# Levels end when the inner vertices are this share of the rim. Going on would only make the rim dense.
_INNER_SHARE = 0.5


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
        given, partitions, arena = splitter.partitions.load(part), splitter.partitions, self.store.arena
        task = _Partition(self, part, given.rows, splitter.origins(given))
        exact = ExactRows(given, self.bounds[part], task.alive, task.kept, self.settings.scale, arena)
        # A diagonal that falls short is no graph, so its Schur complement is not ours to take.
        if self.factor and self.settings.exact and given.ground.min(initial=0) >= 0:
            task.run_exact(exact)
        task.run_sampled(splitter.split(given._replace(rows=exact.rows, ground=exact.ground), exact.scale, arena))
        result = task.save(partitions.input_rows)
        return task.save_for_solves(result, given, exact) if self.factor else result

    def from_level(self, level: Level, part: int) -> LocalResult:
        rows = LevelRows(**self.store.arena.adopt(level.parts[part].load(), {"weight": "f8", "copies": "u4"}))
        task = _Partition(self, part, rows, Origins(**level.origins[part].load()))
        task.run_sampled(rows)
        del rows
        return task.save(partial(look_up, level.origins, "row", level.bounds))


class _Partition:
    """One task's work. Vertices count from the partition's start, and are visited in the order of `alive`."""

    def __init__(self, shared: LocalRound, part: int, rows: MatrixRows | LevelRows, origins: Origins) -> None:
        self.shared, self.part, self.origins, self.arena = shared, part, origins, shared.store.arena
        self.first, self.count, self.ground = shared.bounds[part], len(origins.row), shared.bounds[-1]
        self.kept = np.zeros(self.count, np.bool_)
        self.kept[crossing(rows.start, rows.neighbour, self.first, self.ground)[0]] = True
        self.rim = int(np.count_nonzero(self.kept))
        self.kept |= origins.kept
        search = scattered(rows.start, rows.neighbour, self.first)
        self.alive = (
            breadth_first(rows.start, rows.neighbour, self.first) if search else np.arange(self.count, dtype=np.uint32)
        )
        self.levels: list[LevelInfo] = []
        self.names: list[str] = []
        # The vertices in the order of elimination, a stretch at a time.
        self.order: list[Array] = []

    def run_exact(self, exact: ExactRows) -> None:
        settings, fewest = self.shared.settings, self.shared.fewest * (len(self.shared.bounds) == 2)
        across = len(crossing(exact.rows.start, exact.rows.neighbour, self.first, self.ground)[0])
        while len(exact.alive) > fewest and len(candidates := exact.candidates()):
            edges, before, alive = (len(exact.rows.weight) - across) // 2, exact.count, exact.alive
            copies = settings.copies * (edges + int(np.count_nonzero(exact.ground)))
            whole = self.shared.levels and split_uniformly(
                exact.rows, exact.ground, self.ground, exact.scale, settings.copies, self.arena.allocate
            )
            exact.eliminate(candidates)
            self.levels.append(LevelInfo(len(alive), edges, exact.count - before, copies))
            if whole:
                self._keep(self._graph(whole, alive).edges(), exact.taken().vertices[before:])
        self.alive, taken = exact.alive, exact.taken()
        self.exact_order = by_degree(taken.rows.start, [level.eliminated for level in self.levels])
        self.order.append(taken.vertices[self.exact_order])

    def _graph(self, rows: LevelRows, alive: Array) -> LocalGraph:
        settings = self.shared.settings
        seed = settings.stream(WALK, self.part)
        return LocalGraph(rows, self.first, self.ground, alive, self.kept, settings.cap, seed, self.arena.allocate)

    def run_sampled(self, rows: LevelRows) -> None:
        row, at = crossing(rows.start, rows.neighbour, self.first, self.ground)
        self.cut, graph = Cut(row, *(array[at] for array in rows[1:])), self._graph(rows, self.alive)
        del rows
        if len(self.shared.bounds) == 2:
            fewest = max(0, self.shared.fewest - int(np.count_nonzero(self.kept)))
        else:
            # Any that are inner go through one level, so that rounds make progress.
            fewest = max(0, min(graph.waiting - 1, int(_INNER_SHARE * self.rim)))
        while graph.waiting > fewest:
            edges, before = graph.edges() if self.shared.levels else None, graph.eliminated
            graph.eliminate(fewest, 1 if edges else MOST_LEVELS)
            if edges:
                self._keep(edges, graph.taken().vertices[before:])
        (self.left, last), self.taken = graph.finish(), graph.taken()
        taken, order = (
            EliminatedRows(*self.taken.rows[:3]),
            by_degree(self.taken.rows.start, [level.eliminated for level in graph.levels]),
        )
        self.sampled_order = by_region(taken, self.taken.vertices, order, self.alive, self.count)
        self.levels += [*graph.levels, last]
        self.order += [self.taken.vertices[self.sampled_order], self.left.vertices]
        self.position = self.arena.allocate(self.count, np.uint32)
        self.position[np.concatenate(self.order)] = np.arange(self.count, dtype=np.uint32)
        by_row = np.argsort(self.position[self.cut.row], kind="stable")
        self.cut = Cut._make(array[by_row] for array in self.cut)

    def _keep(self, edges: VertexRows, taken: Array) -> None:
        row = np.append(self.origins.row, np.uint32(self.shared.settings.vertices))
        ends = np.repeat(row[edges.vertices], np.diff(edges.rows.start)), row[edges.rows.neighbour]
        self._save_edges(
            len(self.names), np.minimum(*ends), np.maximum(*ends), edges.rows, row[edges.vertices], row[taken]
        )

    def _save_edges(self, what: int | str, *arrays: Any) -> None:
        shared = self.shared
        if shared.levels:
            name = f"round-{shared.settings.place[0]}-part-{self.part}-{what}"
            self.names.append(save_edges(shared.levels, name, shared.settings, *arrays))

    def save(self, input_rows: Callable[[Array], Array]) -> LocalResult:
        shared, origins, part, left, cut = self.shared, self.origins, self.part, self.left, self.cut
        if shared.levels:
            self._keep(left, left.vertices[:0])
            self._save_edges("cut", origins.row[cut.row], input_rows(cut.neighbour), cut, cut.row[:0], cut.row[:0])
        gone, settings = self.count - len(left.vertices), shared.settings
        exact, place = (
            gone - len(self.taken.vertices),
            np.append(self.position, np.uint32(self.count)) - np.uint32(gone),
        )
        rest = settings.narrowed(whole_rows(left, place, self.arena.allocate)._asdict(), self.arena)
        sampled = EliminatedRows(*self.taken.rows[:3])
        position = self.position - np.uint32(exact)
        group, summary = self._save_rows(
            "rows", sampled, self.sampled_order, position, settings.dtype, settings.rounded
        )
        return LocalResult(
            group=group,
            pivots=summary,
            vertex=shared.store.save(f"vertex-{part}", {"position": self.position}),
            left=shared.store.save(f"left-{part}", rest),
            origins=shared.store.save(
                f"left-origins-{part}", {k: v[left.vertices] for k, v in origins._asdict().items()}
            ),
            cut=shared.store.save(
                f"cut-{part}", settings.narrowed(cut._replace(row=place[cut.row])._asdict(), self.arena)
            ),
            cut_copies=int(cut.copies.sum()),
            levels=self.levels,
            kept_levels=self.names,
        )

    def _save_rows(
        self, name: str, rows: EliminatedRows, order: Array, position: Array, dtype: Any, rounded: bool
    ) -> tuple[RowGroup | None, PivotSummary]:
        if not (store := self.shared.factor):
            return None, PivotSummary(0.0, 0.0, 0)
        found = factor_rows(rows, order, position, 0, dtype, rounded, self.arena.allocate)
        saved = store.save(f"{name}-{self.part}", factor_arrays(found))
        group = RowGroup([saved], store.save(f"{name}-pivots-{self.part}", {"pivot": found.pivot}))
        return group, PivotSummary.of(found.pivot, reach(found, self.count))

    def save_for_solves(self, result: LocalResult, given: InputPart, exact: ExactRows) -> LocalResult:
        """A solve's vectors have the exact rows first, and then the others in an order with locality."""
        store, adopt, first = self.shared.factor, self.arena.adopt, exact.count
        assert store is not None
        order, position = np.concatenate([*self.order[:-2], self.alive]), self.arena.allocate(self.count, np.uint32)
        position[order] = np.arange(self.count, dtype=np.uint32)
        halo, outside = np.unique(self.cut.neighbour, return_inverse=True)

        def in_order(rows: MatrixRows, ground: Array, skip: int) -> dict[str, Array]:
            sizes = zip((self.count - skip + 1, len(rows.weight), len(rows.weight)), rows, strict=True)
            moved = MatrixRows._make(self.arena.allocate(size, array.dtype) for size, array in sizes)
            beyond = (outside + self.count - skip).astype(np.uint32)
            renumber_matrix(rows, self.first, position - np.uint32(skip), order[skip:], beyond, moved)
            return moved._asdict() | adopt({"ground": ground[order[skip:]] if len(ground) else ground})

        assert result.group is not None
        stored = FactorPart(
            group=result.group,
            matrix=store.save(f"matrix-{self.part}", in_order(given.rows, given.ground, 0)),
            vertex=store.save(
                f"vertex-{self.part}", adopt({"component": given.component[order], "position": position})
            ),
            places=store.save(f"places-{self.part}", adopt({"place": self.position[self.alive] - np.uint32(first)})),
            links=self.shared.store.save(f"halo-{self.part}", {"halo": halo}),
        )
        if not first:
            return replace(result, part=stored)
        group, summary = self._save_rows("exact", exact.taken().rows, self.exact_order, position, np.float64, False)
        assert group is not None
        reduced = store.save(f"reduced-{self.part}", in_order(exact.rows, exact.ground, first))
        return replace(
            result, part=replace(stored, exact=ExactLevels(group, reduced)), pivots=summary.then(result.pivots)
        )
