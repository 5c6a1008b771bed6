"""Chain assembly: the levels' rows of F, renumbered in elimination order, become the factor."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.factor import Factor
from ..model.graph import Graph
from ..model.level import Level
from ..stages import assemble as kernels
from ..stages.last_level import eliminate_exactly
from ..stages.support.arrays import EliminatedRows
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .elimination import Step

_NO_POSITIONS = np.empty(0, np.uint32)


class _Renumbered(NamedTuple):
    rows: ArraySet
    inverse: ArraySet


def assemble(workspace: Workspace, graph: Graph, steps: list[Step], last: Level) -> Factor:
    store, labels = workspace.store, [step.label for step in steps]
    levels = [step.summary for step in steps] + [last.info(last.vertices)]
    offsets = list(itertools.accumulate((level.eliminated for level in levels), initial=0))
    positions = workspace.runner.call("assemble", partial(_positions, store, labels, offsets))
    places = [(depth, part) for depth, step in enumerate(steps) for part in range(len(step.eliminated))]
    tasks = [
        partial(_renumber, store, f"rows-{d}-{p}", steps[d].eliminated[p], positions[d + 1], offsets[d])
        for d, p in places
    ]
    tasks.append(partial(_last_level, store, last, offsets[-2]))
    done = workspace.runner.map("assemble", tasks)
    rows: list[list[ArraySet]] = [[] for _ in levels]
    for (depth, _), part in zip([*places, (len(steps), 0)], done, strict=True):
        rows[depth].append(part.rows)
    inverses = [part.inverse for part in done]
    order, repaired = workspace.runner.call("assemble", partial(_order, store, graph, positions[0], inverses))
    return Factor(levels, rows, order, True, repaired)


def _positions(store: Store, labels: list[ArraySet], offsets: list[int]) -> list[ArraySet]:
    """Where each level's vertices stand in elimination order. That is known from the last level backwards."""
    found = [store.save_temporary({"position": np.arange(offsets[-2], offsets[-1], dtype=np.uint32)})]
    for label, offset in zip(reversed(labels), reversed(offsets[:-2]), strict=True):
        position = store.arena.allocate(len(label["label"]) - 1, np.uint32)
        kernels.lift_positions(label["label"], found[0]["position"], offset, position)
        found.insert(0, store.save_temporary({"position": position}))
    return found


def _last_level(store: Store, last: Level, offset: int) -> _Renumbered:
    eliminated = eliminate_exactly([rows for rows, _ in last.rows()], last.vertices)
    rows, inverse = kernels.factor_rows(eliminated, _NO_POSITIONS, offset, True, store.arena.allocate)
    return _Renumbered(store.save("rows-last", rows._asdict()), store.save_temporary({"inverse": inverse}))


def _renumber(store: Store, name: str, saved: ArraySet, later: ArraySet, offset: int) -> _Renumbered:
    eliminated = EliminatedRows(**saved.load())
    rows, inverse = kernels.factor_rows(eliminated, later["position"], offset, False, store.arena.allocate)
    return _Renumbered(store.save(name, rows._asdict()), store.save_temporary({"inverse": inverse}))


def _order(store: Store, graph: Graph, positions: ArraySet, inverses: list[ArraySet]) -> tuple[ArraySet, int]:
    position, inverse = positions["position"], store.arena.allocate(graph.vertices, np.float64)
    np.concatenate([saved["inverse"] for saved in inverses], out=inverse)
    ground, component, share = graph.ground, graph.component, graph.share
    may_float = np.greater(share, 0, out=store.arena.allocate(len(share), np.bool_))
    repaired = 0
    for rows, first in graph.rows():
        mine = slice(first, first + len(rows.start) - 1)
        repaired += kernels.ground_cut_pieces(
            rows.start,
            rows.weight,
            ground[mine],
            graph.scale,
            position[mine],
            component[mine],
            may_float,
            inverse,
        )
    return store.save("order", {"position": position, "inverse": inverse}), repaired
