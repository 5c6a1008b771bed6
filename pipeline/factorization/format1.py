"""Stores of format 1. A finished one is used as it is, and an unfinished one is moved to the present format.

Each level of format 1 is a wide round. So its factor has no local first round, and all of its vertices are coarse.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..ingest.weights import weight_range
from ..model.factor import Factor, PivotSummary, RowGroup
from ..model.graph import Graph
from ..model.level import LevelPart, Origins, level_of, save_level_part
from ..runtime.arena import Arena
from ..stages.support.arrays import FLOAT32_DECADES, Array, LevelInfo, LevelRows
from ..store.arrays import ArraySet, PackedArrays
from ..store.manifests import array_sets_in, with_array_sets
from ..store.store import FORMAT_VERSION, Store
from .rounds import Round, stage_name, stored_rounds

# Format 1 raised every scaled weight to at least 2⁻⁹⁰. A pivot below this number suggests that it raised some.
_RAISED = 2.0**-80


@dataclass(frozen=True)
class _Factor:
    """The manifest of `factor`. `order` has the `inverse` of each pivot too."""

    levels: list[LevelInfo]
    rows: list[list[ArraySet]]
    order: ArraySet
    exact: bool
    repaired: int


@dataclass(frozen=True)
class _Level:
    """A level's graph, which does not know its vertices' rows in the input."""

    bounds: list[int]
    parts: list[ArraySet]
    entries: int
    edges: int
    crossing: int
    multi_edges: int
    kept: ArraySet | None


@dataclass(frozen=True)
class _Step:
    """The manifest of a finished level, in a stage `level-0000` and so on."""

    summary: LevelInfo
    label: ArraySet
    eliminated: list[ArraySet]
    next: _Level


def stored_factor(store: Store) -> Factor | None:
    """The factor of a store of any format."""
    if store.folder is None or store.root().format_version > 1:
        return store.read("factor", Factor)
    old = store.read("factor", _Factor)
    return _converted(old, store.arena) if old else None


def _converted(old: _Factor, arena: Arena) -> Factor:
    """A factor of format 1 in the present form. Its rows stay in the store, and its pivots are temporaries."""
    rounds = []
    summaries = []
    first = 0
    for level, rows in zip(old.levels, old.rows, strict=True):
        pivot = arena.allocate(level.eliminated, np.float64)
        with np.errstate(divide="ignore"):
            np.divide(1, old.order.read("inverse", first, first + len(pivot)), out=pivot)
        first += len(pivot)
        if old.exact and rows is old.rows[-1]:
            # Each row of an exact last level is a level of its own.
            summaries.append(PivotSummary.of(pivot, reach=float((1 / pivot).sum())))
        else:
            summaries.append(PivotSummary.of(pivot))
        pivots = Store(arena).save_temporary({"pivot": pivot})
        rounds.append([RowGroup(rows, pivots)])
    return Factor(
        levels=old.levels,
        parts=[],
        rounds=rounds,
        order=old.order,
        exact=old.exact,
        repaired=old.repaired,
        reach=sum(summary.reach for summary in summaries),
        heaviest=max(summary.heaviest for summary in summaries),
    )


def raised_weights(graph: Graph, factor: Factor) -> bool:
    """Whether this is a chain of format 1 whose lightest weights may have been raised.

    Such a chain does not see those edges as they are, so its estimates of a solution's error cannot be trusted.
    """
    return graph.decades is None and factor.reach > 1 / _RAISED


def stored_levels(store: Store) -> list[LevelInfo]:
    """The finished levels of an unfinished store of any format."""
    levels = [level for done in stored_rounds(store) for level in done.levels]
    return levels or [step.summary for step in _steps(store)]


def _steps(store: Store) -> list[_Step]:
    """The finished levels of a store of format 1."""
    steps: list[_Step] = []
    while step := store.read(f"level-{len(steps):04d}", _Step):
        steps.append(step)
    return steps


def migrate(store: Store, graph: Graph) -> Graph:
    """Move an unfinished store to the present format, and return its graph as it is saved then.

    The input is kept, and the finished levels become rounds. The root's version changes only after that, so a run
    that is killed earlier just migrates again.
    """
    root = store.root()
    packed = [arrays for arrays in array_sets_in(graph) if isinstance(arrays, PackedArrays)]
    if packed:
        graph = _migrate_input(store, graph)
    store.discard(packed)
    for stage in store.stages():
        if not stage.startswith(("input", "level-")):
            store.remove(stage)
    # A wider range needs levels in float64, so those start again from the input.
    if graph.known_decades <= FLOAT32_DECADES:
        _migrate_levels(store, graph)
    store.commit("", replace(root, format_version=FORMAT_VERSION))
    for stage in store.stages():
        if stage.startswith("level-"):
            store.remove(stage)
    return graph


def _migrate_input(store: Store, graph: Graph) -> Graph:
    """Save the graph's arrays anew, and commit it with the range of its weights, which format 1 did not note."""
    lightest = min(rows.weight.min(initial=np.inf) for rows, _ in graph.rows())
    heaviest = max(rows.weight.max(initial=0) for rows, _ in graph.rows())
    stage = store.under("input")
    names = (f"moved-{index}" for index in itertools.count())
    graph = with_array_sets(graph, lambda arrays: stage.save(next(names), arrays.load()))
    graph = replace(graph, decades=weight_range(lightest, heaviest, graph.ground).decades)
    store.commit("input", graph)
    return graph


def _migrate_levels(store: Store, graph: Graph) -> None:
    """Commit each finished level as a wide round. Only the last one needs the graph that it leaves."""
    steps = _steps(store)
    # The input's rows of the vertices that are left.
    row = np.arange(graph.vertices, dtype=np.uint32)
    for index, step in enumerate(steps):
        stage = store.under(stage_name(index))
        label = step.label.read("label")
        row = row[label[:-1] < label[-1]]
        parts = _migrate_parts(stage, step.next, row) if step is steps[-1] else []
        eliminated = [stage.save(f"eliminated-{part}", rows.load()) for part, rows in enumerate(step.eliminated)]
        saved_label = stage.save("label", {"label": label})
        done = Round(
            levels=[step.summary],
            kept_levels=[[]],
            next=level_of(parts, step.next.bounds),
            label=saved_label,
            eliminated=eliminated,
        )
        store.commit(stage_name(index), done)


def _migrate_parts(stage: Store, level: _Level, row: Array) -> list[LevelPart]:
    """Save a level's partitions anew, with each vertex's `row` in the input."""
    parts = []
    for part, (first, last) in enumerate(itertools.pairwise(level.bounds)):
        origins = Origins(row[first:last], kept=np.zeros(last - first, np.bool_))
        parts.append(save_level_part(stage, part, LevelRows(**level.parts[part].load()), origins, first, len(row)))
    return parts
