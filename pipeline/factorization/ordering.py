"""Ordering the vertices so that each partition is a compact patch. Users never see this order."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import plural
from ..model.graph import Graph
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.graphs import cells as kernels
from ..stages.graphs.shuffle import group_by_row
from ..stages.support.arrays import Array, MatrixRows
from ..stages.support.bits import CELLS, stream
from ..store.arrays import ArraySet, in_turn, laid_out, look_up
from ..store.store import Store
from ..store.workspace import Workspace
from .settings import LevelSettings

# Shares of the vertices that are on a rim: with so few the ids are good, and with so many local levels gain nothing.
GOOD_RIM, HOPELESS_RIM = 0.25, 0.65
_SAMPLED_PARTS = 4
# The first sweep seeds this many cells for each partition. Each later one seeds what is left more densely.
_CELLS_PER_PART, _DENSER = 64, 3


class InputPart(NamedTuple):
    """A partition of the input, with each vertex's `row` there. `ground` is empty if the graph has none."""

    rows: MatrixRows
    ground: Array
    component: Array
    row: Array


@dataclass(frozen=True)
class Partitions:
    """The graph as the first round takes it. If it has an `order`, its `parts` hold the per-vertex arrays too.

    `local` says that few enough vertices are on a rim.
    """

    bounds: list[int]
    parts: list[ArraySet]
    per_vertex: ArraySet
    local: bool
    order: ArraySet | None = None

    def load(self, part: int) -> InputPart:
        arrays, (first, last) = self.parts[part].load(), self.bounds[part : part + 2]
        if self.order is None:
            arrays |= {name: self.per_vertex.read(name, first, last) for name in ("ground", "component")}
            arrays["row"] = np.arange(first, last, dtype=np.uint32)
        return InputPart(
            MatrixRows(*map(arrays.__getitem__, MatrixRows._fields)), *map(arrays.__getitem__, _PER_VERTEX)
        )

    def input_rows(self, ids: Array) -> Array:
        return ids if self.order is None else look_up(self.parts, "row", self.bounds, ids)


_PER_VERTEX = InputPart._fields[1:]


class _Plan(NamedTuple):
    """The new partitions, the `partition` of each vertex, and its new number, `rank`."""

    bounds: list[int]
    order: ArraySet
    rank: ArraySet


class _Sent(NamedTuple):
    """Rows by new number. Partition p receives those from `offset[p]` to `offset[p + 1]`, and so for `entry`."""

    arrays: ArraySet
    offset: Array
    entry: Array


def partitions_of(workspace: Workspace, graph: Graph, settings: LevelSettings) -> Partitions:
    if stored := workspace.store.read("order", Partitions):
        return stored
    given = Partitions(graph.bounds, graph.parts, graph.per_vertex, len(graph.parts) == 1)
    # Algorithm 3 draws from the whole graph, and the last level takes it whole.
    if given.local or settings.options.select == "random" or graph.vertices <= settings.options.last_level:
        return given
    with workspace.progress.stage("order"):
        rim = _rim_share(graph, None)
        given = replace(given, local=rim < HOPELESS_RIM)
        if rim <= GOOD_RIM:
            return given
        store, factor = workspace.store.under("order"), workspace.store.under("factor")
        plan = workspace.runner.call("order", partial(_plan, store, factor, graph, settings.stream(CELLS), rim))
        if plan is None:
            return given
        ordered = replace(given, bounds=plan.bounds, parts=_shuffle(workspace.under("order"), given, plan), local=True)
        workspace.store.commit("order", ordered := replace(ordered, order=plan.order))
        store.discard_temporary()
    workspace.progress.say(f"ordered for locality: {plural(len(ordered.parts), 'partition')}")
    return ordered


def _rim_share(graph: Graph, partition: Array | None) -> float:
    """By a sample of the rows. Without each vertex's `partition`, they are the graph's own."""
    rim = rows = 0
    for part in np.unique((np.arange(1, 2 * _SAMPLED_PARTS, 2) * len(graph.parts)) // (2 * _SAMPLED_PARTS)):
        first, last = graph.bounds[part : part + 2]
        start, neighbour = graph.parts[part].read("start"), graph.parts[part].read("neighbour")
        filled = np.flatnonzero(start[1:] > start[:-1])
        if partition is None:
            # Neighbours rise.
            on_rim = (neighbour[start[filled]] < first) | (neighbour[start[filled + 1] - 1] >= last)
        else:
            outside = partition[neighbour] != np.repeat(partition[first:last], np.diff(start))
            on_rim = np.logical_or.reduceat(outside, start[filled]) if len(filled) else outside
        rim, rows = rim + int(np.count_nonzero(on_rim)), rows + len(filled)
    return rim / max(rows, 1)


def _adjacency(graph: Graph, backwards: bool = False) -> Iterator[tuple[Array, Array, int]]:
    step = -1 if backwards else 1
    for part, first in zip(in_turn(graph.parts[::step]), graph.bounds[:-1][::step], strict=True):
        yield part.read("start"), part.read("neighbour"), first


def _grow_cells(graph: Graph, seed: np.uint64, arena: Arena) -> tuple[Array, int]:
    """Each vertex's cell, and how many there are. Fast-growing parts of the graph get large cells."""
    state, size = arena.allocate(graph.vertices, np.uint32), graph.vertices // len(graph.parts)
    state[:] = kernels.UNREACHED
    cells = _gather_small_components(graph, state, size // _CELLS_PER_PART, arena)
    odds = _CELLS_PER_PART / size
    for sweep in itertools.count():
        unreached = 0
        for start, neighbour, first in _adjacency(graph, sweep % 2 == 1):
            draws = stream(int(seed), sweep), odds, 2 * sweep
            cells, missed = kernels.grow(start, neighbour, first, sweep % 2 == 1, *draws, cells, state)
            unreached += missed
        if (not unreached and sweep) or odds > 1:
            break
        odds *= _DENSER
    state &= kernels.CELL
    return np.minimum(state, cells - 1, out=state), cells


def _gather_small_components(graph: Graph, state: Array, size: int, arena: Arena) -> int:
    """Components below a cell's `size` share cells, or else there would be one for each."""
    count = graph.per_vertex.length("share")
    if count < 2:
        return 0
    sizes = arena.zeros(count, np.int64)
    for span in slices(graph.vertices, 1 << 22):
        np.add.at(sizes, graph.per_vertex.read("component", span.start, span.stop), 1)
    small = sizes < size
    cell = np.cumsum(np.multiply(sizes, small, out=sizes), out=sizes)
    cell //= max(size, 1)
    for span in slices(graph.vertices, 1 << 20):
        component = graph.per_vertex.read("component", span.start, span.stop)
        np.copyto(state[span], cell[component], "unsafe", where=small[component])
    return int(cell[-1]) + 1


def _plan(store: Store, factor: Store, graph: Graph, seed: np.uint64, rim: float) -> _Plan | None:
    """None if no order helps, as on an expander."""
    arena = store.arena
    cell, cells = _grow_cells(graph, seed, arena)
    # A cell of a mesh touches about 15 others, and one of an expander hundreds.
    room = 24 * cells
    load, pairs = np.zeros(cells, np.int64), arena.zeros(1 << (3 * room // 2).bit_length(), np.uint64)
    for start, neighbour, first in _adjacency(graph):
        if not (room := kernels.contract(start, neighbour, first, cell, load, pairs, room)):
            return None
    records = arena.zeros((24 * cells - room, 2), np.uint64)
    records[:, 0] = pairs[pairs > 0]
    del pairs
    of_cell = kernels.bisect(*group_by_row([records], 0, cells, arena.allocate), load, len(graph.parts))
    of_cell = np.unique(of_cell[load > 0]).searchsorted(of_cell).astype(np.uint32)
    sizes = np.zeros(len(graph.parts) + 1, np.int64)
    for span in slices(graph.vertices):
        cell[span] = of_cell[cell[span]]
        sizes += np.bincount(cell[span], minlength=len(sizes))
    if _rim_share(graph, cell) >= min(HOPELESS_RIM, 0.8 * rim):
        return None
    partition = arena.allocate(graph.vertices, np.uint16 if len(sizes) < 2**16 else np.uint32)
    partition[:] = cell
    order = factor.save("order", {"partition": partition})
    bounds = np.append(0, np.cumsum(sizes[sizes > 0]))
    kernels.rank_in_groups(cell, bounds.copy(), cell)
    rank = ArraySet(laid_out({"rank": cell}), arena, {"rank": cell})
    return _Plan(bounds.tolist(), order, store.save_temporary(rank.held) if store.exchange else rank)


def _shuffle(workspace: Workspace, given: Partitions, plan: _Plan) -> list[ArraySet]:
    """Senders take several partitions each, so that what a receiver reads from one is not small."""
    store, count = workspace.store, len(given.parts)
    room = workspace.arena.limit // (16 * workspace.budget.workers) // max(part.bytes for part in given.parts)
    groups = slices(count, max(1, min(room, count // 32)))
    tasks = [partial(_send, store, given, range(span.start, span.stop), plan) for span in groups]
    sent = workspace.runner.map("order", tasks)
    plan.rank.held = {}
    receivers = []
    for part in range(len(plan.bounds) - 1):
        mine = [_Sent(s.arrays, s.offset[part : part + 2], s.entry[part : part + 2]) for s in sent]
        receivers.append(partial(_receive, store, part, [s for s in mine if s.offset[0] < s.offset[1]]))
    return workspace.runner.map("order", receivers)


def _joined(parts: list[InputPart], arena: Arena) -> InputPart:
    def join(arrays: list[Array]) -> Array:
        return np.concatenate(arrays, out=arena.allocate(sum(map(len, arrays)), arrays[0].dtype))

    if len(parts) == 1 and parts[0].rows.start[0] == 0:
        return parts[0]
    degree = join([np.zeros(1, np.uint32), *(np.diff(part.rows.start) for part in parts)])
    entries = (join([getattr(part.rows, name) for part in parts]) for name in ("neighbour", "weight"))
    per_vertex = (join([getattr(part, name) for part in parts]) for name in _PER_VERTEX)
    return InputPart(MatrixRows(np.cumsum(degree, out=degree), *entries), *per_vertex)


def _arrays(part: InputPart) -> dict[str, Array]:
    return part.rows._asdict() | {name: getattr(part, name) for name in _PER_VERTEX}


def _send(store: Store, given: Partitions, parts: range, plan: _Plan) -> _Sent:
    part, rank = _joined([given.load(index) for index in parts], store.arena), plan.rank["rank"]
    mine = rank[given.bounds[parts.start] : given.bounds[parts.stop]]
    order = np.argsort(mine)
    rows = MatrixRows(*(store.arena.allocate(len(array), array.dtype) for array in part.rows))
    kernels.move_rows(part.rows, order, rank, rows)
    moved = {name: array[order[: len(array)]] for name in _PER_VERTEX for array in [getattr(part, name)]}
    offset = np.searchsorted(mine[order], plan.bounds)
    return _Sent(store.save_temporary(rows._asdict() | store.arena.adopt(moved)), offset, rows.start[offset])


def _receive(store: Store, part: int, received: list[_Sent]) -> ArraySet:
    def read(sent: _Sent) -> InputPart:
        (begin, end), entries = sent.offset.tolist(), sent.entry.tolist()
        start = sent.arrays.read("start", begin, end + 1)
        rows = MatrixRows(start, *(sent.arrays.read(name, *entries) for name in ("neighbour", "weight")))
        return InputPart(rows, *(sent.arrays.read(name, begin, end) for name in _PER_VERTEX))

    return store.save(f"rows-{part}", _arrays(_joined([read(sent) for sent in received], store.arena)))
