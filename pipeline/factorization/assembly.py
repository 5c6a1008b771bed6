"""Chain assembly: the rounds' rows of F, renumbered in elimination order, become the factor."""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.factor import Factor, FactorPart, PivotSummary, RowGroup, factor_arrays
from ..model.graph import Graph
from ..model.level import Level
from ..runtime.budget import partition_count
from ..stages import assemble as kernels
from ..stages.last_level import eliminate_exactly
from ..stages.support.arrays import Array, EliminatedRows
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .local.joining import Leftovers
from .local.tasks import LocalResult
from .order.joined_rows import joined_rows
from .order.patches import even_cuts
from .repair import repaired
from .rounds import Round
from .settings import LevelSettings

# A piece of this size takes far longer to pass than to open, and a few of them fit the processor's cache.
_PIECE_ENTRIES = 1 << 19


class _Renumbered(NamedTuple):
    rows: ArraySet
    pivots: ArraySet


def assemble(workspace: Workspace, graph: Graph, settings: LevelSettings, rounds: list[Round], last: Level) -> Factor:
    store, runner = workspace.store, workspace.runner
    top = rounds[0].leftovers if rounds else None
    coarse = rounds[1:] if top else rounds
    levels = [level for done in rounds for level in done.levels] + [last.info(last.vertices)]
    offsets = list(itertools.accumulate((sum(v.eliminated for v in done.levels) for done in coarse), initial=0))
    end, summary, position = runner.call("assemble", partial(_last_level, store, last, offsets[-1], settings.dtype))
    groups, summaries = [[end]], [[summary]]
    # Where a round's vertices stand is known from the last round backwards.
    for index in reversed(range(len(coarse))):
        done, offset, name = coarse[index], offsets[index], f"coarse-{index}"
        later, position = position, runner.call("assemble", partial(_positions, store, done, position, offset))
        if done.leftovers:
            results = done.leftovers.results
            firsts = itertools.accumulate((result.eliminated for result in results), initial=offset)
            places = enumerate(zip(results, firsts, done.leftovers.offsets, strict=False))
            tasks = [partial(_local_rows, store, f"{name}-{p}", *place, later) for p, place in places]
            groups.insert(0, runner.map("assemble", tasks))
            summaries.insert(0, [result.pivots for result in results])
        else:
            pieces = enumerate(_in_pieces(done.eliminated or [], settings.largest))
            wide = [
                partial(_wide_rows, store, f"{name}-{p}", rows, later, offset, settings.rounded) for p, rows in pieces
            ]
            group, summary = runner.call("assemble", partial(_group, store, name, runner.map("assemble", wide)))
            groups.insert(0, [group])
            summaries.insert(0, [summary])
    parts: list[FactorPart] = []
    if top:
        order = rounds[0].order
        parts = runner.map("assemble", [partial(_part, store, top, p, position) for p in range(len(top.results))])
        summaries.append([result.pivots for result in top.results])
    else:
        order = store.save("order", position.load())
    factor = Factor(
        levels=levels,
        parts=parts,
        rounds=groups,
        order=order,
        exact=True,
        repaired=0,
        reach=sum(max(summary.reach for summary in found) for found in summaries),
        heaviest=max(summary.heaviest for found in summaries for summary in found),
    )
    store.discard_temporary()
    roots = sum(summary.roots for found in summaries for summary in found)
    if roots == np.count_nonzero(graph.per_vertex.read("share")):
        return factor
    return runner.call("assemble", partial(repaired, store, graph, factor))


def _last_level(store: Store, last: Level, offset: int, dtype: str) -> tuple[RowGroup, PivotSummary, ArraySet]:
    eliminated, place = eliminate_exactly([rows for rows, _ in last.rows()], last.vertices, store.arena.allocate)
    order = np.arange(last.vertices, dtype=np.uint32)
    rows = kernels.factor_rows(eliminated, order, order, 0, dtype, False, store.arena.allocate)
    summary = PivotSummary.of(rows.pivot, kernels.reach(rows, last.vertices))
    rows.outer.neighbour[:] += offset
    group = RowGroup([store.save("last", factor_arrays(rows))], store.save("last-pivots", {"pivot": rows.pivot}))
    return group, summary, store.save_temporary({"position": place + np.uint32(offset)})


def _positions(store: Store, done: Round, later: ArraySet, offset: int) -> ArraySet:
    if done.label:
        position = kernels.lift(done.label.read("label"), later.read("position"), offset, store.arena.allocate)
        return store.save_temporary({"position": position})
    assert done.leftovers is not None
    bounds = done.leftovers.bounds
    position = store.arena.allocate(bounds[-1], np.uint32)
    for result, first, left in zip(done.leftovers.results, bounds, done.leftovers.offsets, strict=False):
        table = _coarse_positions(result, offset, left, later)
        position[first : first + len(table)] = table[result.vertex.read("position")]
        offset += result.eliminated
    return store.save_temporary({"position": position})


def _coarse_positions(result: LocalResult, first: int, left: int, later: ArraySet) -> Array:
    """By local position. The eliminated begin at `first`, and the others at `left` in the next level."""
    own = np.arange(first, first + result.eliminated, dtype=np.uint32)
    return np.concatenate([own, later.read("position", left, left + result.origins.length("row"))])


def _local_rows(store: Store, name: str, result: LocalResult, first: int, left: int, later: ArraySet) -> RowGroup:
    assert result.group is not None
    rows, table = result.group.rows[0].load(), _coarse_positions(result, first, left, later)
    rows["outer"] = np.take(table, rows["outer"], out=store.arena.allocate(len(rows["outer"]), np.uint32), mode="clip")
    return RowGroup([store.save(name, rows)], store.save(f"{name}-pivots", result.group.pivots.load()))


def _in_pieces(eliminated: list[ArraySet], largest: int) -> list[list[ArraySet]]:
    """Group a level's rows of F. Each partition has only a few, and a solve pays for every piece that it reads."""
    entries = np.array([rows.length("label") + 1 for rows in eliminated])
    cuts = even_cuts(entries, partition_count(entries.sum(), min(largest, _PIECE_ENTRIES)))
    return [eliminated[begin:end] for begin, end in itertools.pairwise(cuts)]


def _wide_rows(
    store: Store, name: str, saved: list[ArraySet], later: ArraySet, offset: int, rounded: bool
) -> _Renumbered:
    rows = EliminatedRows(**joined_rows([arrays.load() for arrays in saved], store.arena))
    order = np.arange(len(rows.start) - 1, dtype=np.uint32)
    found = kernels.factor_rows(
        rows, order, later["position"], offset, rows.weight.dtype, rounded, store.arena.allocate
    )
    return _Renumbered(store.save(name, factor_arrays(found)), store.save_temporary({"pivot": found.pivot}))


def _group(store: Store, name: str, pieces: list[_Renumbered]) -> tuple[RowGroup, PivotSummary]:
    pivot = store.arena.allocate(sum(piece.pivots.length("pivot") for piece in pieces), np.float64)
    np.concatenate([piece.pivots.read("pivot") for piece in pieces], out=pivot)
    group = RowGroup([piece.rows for piece in pieces], store.save(f"{name}-pivots", {"pivot": pivot}))
    return group, PivotSummary.of(pivot)


def _part(store: Store, top: Leftovers, part: int, coarse: ArraySet) -> FactorPart:
    begun, position = top.results[part].part, coarse["position"]
    assert begun is not None
    links = {
        "tail": position[slice(*top.offsets[part : part + 2])],
        "halo": position[top.renamed(begun.links.read("halo"))],
    }
    return replace(begun, links=store.save(f"links-{part}", store.arena.adopt(links)))
