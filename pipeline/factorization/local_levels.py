"""Many levels inside one partition, in one task: Algorithm 6, with the partition's rim as the terminals."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..model.factor import PivotSummary, RowGroup
from ..model.level import Level, LevelInfo, Origins, level_of, save_level_part
from ..runtime.budget import Budget
from ..stages.assemble import Elimination, factor_rows, lift
from ..stages.graphs.rims import cut_loose, renumber_matrix
from ..stages.merge import survey
from ..stages.support.arrays import Array, EliminatedRows, LevelRows, MatrixRows
from ..store.arrays import ArraySet, look_up
from ..store.store import Store
from ..store.workspace import Workspace
from .kept_levels import save_edges, save_level
from .level_step import eliminate_level
from .ordering import InputPart
from .settings import LevelSettings
from .splitting import Splitter

# Levels end when the inner vertices are this share of the rim. Going on would only make the rim dense.
_INNER_SHARE = 0.5


@dataclass(frozen=True)
class LocalResult:
    """What a partition's local levels made.

    `vertex` has each vertex's `position`: in the order of elimination, and then among those `left`. `cut` has the
    entries across, from the latter. `levels` counts the graph without the cut, before each level and after the
    last, and `kept_levels` names their saved edges. In the first round, `matrix` is as in `FactorPart`, with `cut`
    holding its `halo`.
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
    matrix: ArraySet | None = None

    @property
    def eliminated(self) -> int:
        return sum(level.eliminated for level in self.levels)


@dataclass(frozen=True)
class LocalRound:
    """What the tasks of a round share. `factor` takes the rows, unless none are wanted, and `levels` the kept edges."""

    store: Store
    factor: Store | None
    levels: Store | None
    budget: Budget
    settings: LevelSettings
    bounds: list[int]
    fewest: int

    def from_input(self, splitter: Splitter, part: int) -> LocalResult:
        given = splitter.partitions.load(part)
        rows, origins = splitter.split(given, self.store.arena)
        return self._run(part, rows, origins, splitter.partitions.input_rows, given)

    def from_level(self, level: Level, part: int) -> LocalResult:
        rows, origins = LevelRows(**level.parts[part].load()), Origins(**level.origins[part].load())
        return self._run(part, rows, origins, partial(look_up, level.origins, "row", level.bounds), None)

    def _run(
        self,
        part: int,
        rows: LevelRows,
        origins: Origins,
        input_rows: Callable[[Array], Array],
        given: InputPart | None,
    ) -> LocalResult:
        arena, first, rim = self.store.arena, self.bounds[part], np.zeros(len(origins.row), np.bool_)
        crossing = survey(rows, first, self.bounds[-1], rim)[1]
        rows, cut = cut_loose(rows, first, self.bounds[-1], crossing, arena.allocate)
        inside = Workspace.within_task(arena, self.budget)
        level = level_of(
            [save_level_part(inside.store, 0, rows, Origins(origins.row, origins.kept | rim), 0, len(rim))],
            [0, len(rim)],
        )
        del rows
        fewest = self._fewest(len(rim), int(np.count_nonzero(rim | origins.kept)), int(np.count_nonzero(rim)))
        settings = replace(self.settings, partition=1 << 62, place=(*self.settings.place, part))
        infos: list[LevelInfo] = []
        labels, taken, names = [], [], []
        while level.vertices > fewest:
            step = eliminate_level(inside, settings, level, len(infos))
            names += self._keep(part, len(infos), level, step.label)
            labels.append(step.label["label"])
            taken.append(EliminatedRows(**step.eliminated[0].load()))
            infos.append(level.info(level.vertices - step.next.vertices))
            level = step.next
        names += self._keep(part, len(infos), level, None)
        if self.levels:
            ends, nobody = (origins.row[cut.row], input_rows(cut.neighbour)), origins.row[:0]
            names.append(save_edges(self.levels, self._name(part, "cut"), self.settings, *ends, cut, nobody, nobody))
        offsets = list(itertools.accumulate((info.eliminated for info in infos), initial=0))
        position, levels = np.arange(offsets[-1], len(rim), dtype=np.uint32), list[Elimination]()
        for label, rows_of_f, offset in reversed(list(zip(labels, taken, offsets, strict=False))):
            levels.insert(0, Elimination(rows_of_f, position))
            position = lift(label, position, offset, arena.allocate)
        group, summary = self._save_rows(part, levels, offsets)
        across, vertex = cut._replace(row=position[cut.row] - np.uint32(offsets[-1]))._asdict(), {"position": position}
        matrix = None
        if given and self.factor:
            matrix, vertex["component"], across["halo"] = _in_order(self.factor, part, given, first, position, crossing)
        stays = position >= offsets[-1]
        return LocalResult(
            group=group,
            pivots=summary,
            vertex=(self.factor or self.store).save(f"vertex-{part}", vertex),
            left=self.store.save(f"left-{part}", level.parts[0].load()),
            origins=self.store.save(f"left-origins-{part}", {"row": origins.row[stays], "kept": origins.kept[stays]}),
            cut=self.store.save(f"cut-{part}", across),
            cut_copies=int(cut.copies.sum()),
            levels=[*infos, level.info(0)],
            kept_levels=names,
            matrix=matrix,
        )

    def _fewest(self, vertices: int, terminals: int, rim: int) -> int:
        """The vertices at which to stop. Any that are inner go through one level, so that rounds make progress."""
        if len(self.bounds) == 2:
            return self.fewest
        return max(terminals, min(vertices - 1, terminals + int(_INNER_SHARE * rim)))

    def _name(self, part: int, what: Any) -> str:
        return f"round-{self.settings.place[0]}-part-{part}-{what}"

    def _keep(self, part: int, depth: int, level: Level, label: ArraySet | None) -> list[str]:
        return [save_level(self.levels, self._name(part, depth), self.settings, level, label, 0)] if self.levels else []

    def _save_rows(
        self, part: int, levels: list[Elimination], offsets: list[int]
    ) -> tuple[RowGroup | None, PivotSummary]:
        if self.factor is None:
            return None, PivotSummary(0.0, 0.0, 0)
        nothing = np.zeros(0, np.uint32)
        empty = Elimination(
            EliminatedRows(np.zeros(1, np.uint32), nothing, nothing.astype(self.settings.dtype)), nothing
        )
        rows, pivot = factor_rows(levels or [empty], offsets, self.settings.rounded, self.store.arena.allocate)
        saved = self.factor.save(f"rows-{part}", rows._asdict()), self.factor.save(f"pivots-{part}", {"pivot": pivot})
        return RowGroup([saved[0]], saved[1]), PivotSummary.of(pivot, offsets)


def _in_order(
    store: Store, part: int, given: InputPart, first: int, position: Array, crossing: int
) -> tuple[ArraySet, Array, Array]:
    """The partition's matrix, components and halo, in the order of elimination."""
    allocate, order = store.arena.allocate, np.empty_like(position)
    order[position] = np.arange(len(position), dtype=np.uint32)
    rows, halo = MatrixRows(*(allocate(len(array), array.dtype) for array in given.rows)), allocate(crossing, np.uint32)
    renumber_matrix(given.rows, first, position, order, rows, halo)
    ground, component = (
        np.take(array, order[: len(array)], out=allocate(len(array), array.dtype), mode="clip")
        for array in (given.ground, given.component)
    )
    return store.save(f"matrix-{part}", rows._asdict() | {"ground": ground}), component, halo
