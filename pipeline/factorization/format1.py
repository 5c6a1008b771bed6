"""Stores of format 1. A finished one is used as it is, and an unfinished one is moved to the present format.

Its levels are wide rounds, and its factor has the whole graph as the coarse one.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..ingest.weights import weight_range
from ..model.factor import Factor, PivotSummary, RowGroup
from ..model.graph import Graph
from ..model.level import Origins, level_of, save_level_part
from ..stages.support.arrays import FLOAT32_DECADES, LevelInfo, LevelRows
from ..store.arrays import ArraySet, PackedArrays
from ..store.manifests import array_sets_in, with_array_sets
from ..store.store import FORMAT_VERSION, Store
from .rounds import Round, stage_name, stored_rounds

# Format 1 raised lighter weights to 2⁻⁹⁰, after scaling. A pivot near that shows a chain that is blind to them.
_RAISED = 2.0**-80


@dataclass(frozen=True)
class _Factor:
    levels: list[LevelInfo]
    rows: list[list[ArraySet]]
    order: ArraySet
    exact: bool
    repaired: int


@dataclass(frozen=True)
class _Level:
    bounds: list[int]
    parts: list[ArraySet]
    entries: int
    edges: int
    crossing: int
    multi_edges: int
    kept: ArraySet | None


@dataclass(frozen=True)
class _Step:
    summary: LevelInfo
    label: ArraySet
    eliminated: list[ArraySet]
    next: _Level


def stored_factor(store: Store) -> Factor | None:
    """The factor of a store of any format."""
    if store.folder is None or store.root().format_version > 1:
        return store.read("factor", Factor)
    if not (old := store.read("factor", _Factor)):
        return None
    rounds, summaries, first = [], [], 0
    for level, rows in zip(old.levels, old.rows, strict=True):
        pivot = store.arena.allocate(level.eliminated, np.float64)
        with np.errstate(divide="ignore"):
            np.divide(1, old.order.read("inverse", first, first + len(pivot)), out=pivot)
        first += len(pivot)
        # Each row of an exact last level is a level of its own.
        summaries.append(
            PivotSummary.of(pivot, float((1 / pivot).sum()) if old.exact and rows is old.rows[-1] else None)
        )
        rounds.append([RowGroup(rows, Store(store.arena).save_temporary({"pivot": pivot}))])
    reach, heaviest = sum(found.reach for found in summaries), max(found.heaviest for found in summaries)
    return Factor(old.levels, [], rounds, old.order, old.exact, old.repaired, reach, heaviest)


def raised_weights(graph: Graph, factor: Factor) -> bool:
    """Whether this is a chain of format 1 that cannot vouch for its solutions."""
    return graph.decades is None and factor.reach > 1 / _RAISED


def stored_levels(store: Store) -> list[LevelInfo]:
    """The finished levels of an unfinished store of any format."""
    return [level for done in stored_rounds(store) for level in done.levels] or [step.summary for step in _steps(store)]


def _steps(store: Store) -> list[_Step]:
    steps: list[_Step] = []
    while step := store.read(f"level-{len(steps):04d}", _Step):
        steps.append(step)
    return steps


def migrate(store: Store, graph: Graph) -> Graph:
    """Keep the input, and the finished levels as rounds. Until the root changes, a kill only repeats this."""
    root, mine = store.root(), store.under("input")
    names = (f"moved-{index}" for index in itertools.count())
    old = [arrays for arrays in array_sets_in(graph) if isinstance(arrays, PackedArrays)]
    if old:
        lightest = min(rows.weight.min(initial=np.inf) for rows, _ in graph.rows())
        heaviest = max(rows.weight.max(initial=0) for rows, _ in graph.rows())
        graph = with_array_sets(graph, lambda arrays: mine.save(next(names), arrays.load()))
        graph = replace(graph, decades=weight_range(lightest, heaviest, graph.ground).decades)
        store.commit("input", graph)
    store.discard(old)
    for stage in store.stages():
        if not stage.startswith(("input", "level-")):
            store.remove(stage)
    # A wider range needs levels in float64, so those start again from the input.
    if (graph.decades or 0) <= FLOAT32_DECADES:
        _migrate_levels(store, graph)
    store.commit("", replace(root, format_version=FORMAT_VERSION))
    for stage in store.stages():
        if stage.startswith("level-"):
            store.remove(stage)
    return graph


def _migrate_levels(store: Store, graph: Graph) -> None:
    steps, row = _steps(store), np.arange(graph.vertices, dtype=np.uint32)
    for index, step in enumerate(steps):
        mine, label, left = store.under(stage_name(index)), step.label.read("label"), step.next
        row, parts = row[label[:-1] < label[-1]], []
        for part, (first, last) in enumerate(itertools.pairwise(left.bounds if step is steps[-1] else [])):
            origins = Origins(row[first:last], np.zeros(last - first, np.bool_))
            parts.append(save_level_part(mine, part, LevelRows(**left.parts[part].load()), origins, first, len(row)))
        eliminated = [mine.save(f"eliminated-{part}", rows.load()) for part, rows in enumerate(step.eliminated)]
        saved = mine.save("label", {"label": label})
        done = Round([step.summary], [[]], level_of(parts, left.bounds), label=saved, eliminated=eliminated)
        store.commit(stage_name(index), done)
