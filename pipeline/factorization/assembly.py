"""Chain assembly: the rounds' rows of F, renumbered in elimination order, become the factor.

That is the result of Algorithm 1 (BlockCholesky), in the form in which Algorithm 2 (ApplyCholesky) reads it.

A local first round has saved its rows in their final form. The vertices that it leaves, or all if the first round is
wide, make the *coarse* graph. Each of those gets a *position*, which is its place in the order of elimination. A
round's rows name vertices that later rounds eliminate, so the work goes from the last level backwards.

1. Eliminate the last level exactly. Its vertices take the last positions.
2. For each coarse round, find the positions of its vertices from those of the next level, and renumber its rows.
3. Tell each partition of a local first round the positions of its tail and of its halo.
4. If sampling has cut the graph, repair the factor (`repair.py`).
"""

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

# A solve takes far longer to go through a piece of this size than to open it, and a few fit the processor's cache.
_PIECE_ENTRIES = 1 << 19


class _Assembled(NamedTuple):
    """One round's rows of the factor, in `groups` that do not depend on each other, and their pivots' `summaries`."""

    groups: list[RowGroup]
    summaries: list[PivotSummary]


class _Piece(NamedTuple):
    """Some renumbered `rows` of a wide round, and their `pivots` as a temporary."""

    rows: ArraySet
    pivots: ArraySet


def assemble(workspace: Workspace, graph: Graph, settings: LevelSettings, rounds: list[Round], last: Level) -> Factor:
    """Save the factor of a graph, from its `rounds` and the `last` level that they left. The caller commits it."""
    store = workspace.store
    runner = workspace.runner
    local_first = rounds[0].leftovers if rounds else None
    coarse_rounds = rounds[1:] if local_first else rounds
    assembled, positions = _assemble_coarse(workspace, settings, coarse_rounds, last)
    by_round = [done.summaries for done in assembled]

    parts: list[FactorPart] = []
    if local_first:
        tasks = [partial(_linked_part, store, local_first, part, positions) for part in range(len(local_first.results))]
        parts = runner.map("assemble", tasks)
        by_round.append([result.pivots for result in local_first.results])
        order = rounds[0].order
    else:
        order = store.save("order", positions.load())

    levels = [level for done in rounds for level in done.levels]
    summaries = [summary for of_round in by_round for summary in of_round]
    factor = Factor(
        levels=[*levels, last.info(last.vertices)],
        parts=parts,
        rounds=[done.groups for done in assembled],
        order=order,
        exact=True,
        repaired=0,
        # A path through the factor's rows meets only one group of each round.
        reach=sum(max(summary.reach for summary in of_round) for of_round in by_round),
        heaviest=max(summary.heaviest for summary in summaries),
    )
    store.discard_temporary()

    # Each component without a ground has one row without a pivot. Any further one ends a fragment that was cut off.
    floating_components = np.count_nonzero(graph.per_vertex.read("share"))
    if sum(summary.roots for summary in summaries) == floating_components:
        return factor
    return runner.call("assemble", partial(repaired, store, graph, factor))


def _assemble_coarse(
    workspace: Workspace, settings: LevelSettings, rounds: list[Round], last: Level
) -> tuple[list[_Assembled], ArraySet]:
    """Assemble the coarse vertices' part of the factor.

    Returns the rows of each coarse round and then of the last level, and the positions of the coarse vertices.
    """
    store = workspace.store
    runner = workspace.runner
    eliminated = [sum(level.eliminated for level in done.levels) for done in rounds]
    # The first position of each round, and then that of the last level.
    offsets = list(itertools.accumulate(eliminated, initial=0))
    last_rows, positions = runner.call("assemble", partial(_last_level, store, last, offsets[-1], settings.dtype))
    assembled = [last_rows]
    for index in reversed(range(len(rounds))):
        done = rounds[index]
        offset = offsets[index]
        name = f"coarse-{index}"
        later = positions
        positions = runner.call("assemble", partial(_positions, store, done, later, offset))
        if done.leftovers:
            rows = _assemble_local(workspace, name, done.leftovers, later, offset)
        else:
            rows = _assemble_wide(workspace, name, done.eliminated or [], later, offset, settings)
        assembled.insert(0, rows)
    return assembled, positions


def _last_level(store: Store, last: Level, offset: int, dtype: str) -> tuple[_Assembled, ArraySet]:
    """Eliminate the last level exactly. Returns its rows, and its vertices' positions, which begin at `offset`."""
    allocate = store.arena.allocate
    eliminated, place = eliminate_exactly([rows for rows, _ in last.rows()], last.vertices, allocate)
    unchanged = np.arange(last.vertices, dtype=np.uint32)
    rows = kernels.factor_rows(eliminated, unchanged, unchanged, 0, dtype, False, allocate)
    summary = PivotSummary.of(rows.pivot, kernels.reach(rows, last.vertices))
    rows.outer.neighbour[:] += offset
    saved_rows = store.save("last", factor_arrays(rows))
    saved_pivots = store.save("last-pivots", {"pivot": rows.pivot})
    positions = store.save_temporary({"position": place + np.uint32(offset)})
    return _Assembled([RowGroup([saved_rows], saved_pivots)], [summary]), positions


def _positions(store: Store, done: Round, later: ArraySet, offset: int) -> ArraySet:
    """The positions of the vertices that a round began with.

    Those that it eliminated begin at `offset`. `later` has the positions of the level that it left.
    """
    if done.label:
        position = kernels.positions_from_labels(
            done.label.read("label"), later.read("position"), offset, store.arena.allocate
        )
        return store.save_temporary({"position": position})
    leftovers = done.leftovers
    assert leftovers is not None
    position = store.arena.allocate(leftovers.bounds[-1], np.uint32)
    for result, first, first_left in zip(leftovers.results, leftovers.bounds, leftovers.offsets, strict=False):
        by_place = _positions_by_place(result, offset, first_left, later)
        position[first : first + len(by_place)] = by_place[result.vertex.read("position")]
        offset += result.eliminated
    return store.save_temporary({"position": position})


def _positions_by_place(result: LocalResult, offset: int, first_left: int, later: ArraySet) -> Array:
    """The positions of the vertices of one partition of a local round, in the order of their places in it.

    Those that it eliminated begin at `offset`. The others are the next level's vertices from `first_left` on.
    """
    of_eliminated = np.arange(offset, offset + result.eliminated, dtype=np.uint32)
    of_left = later.read("position", first_left, first_left + result.left_vertices)
    return np.concatenate([of_eliminated, of_left])


def _assemble_local(workspace: Workspace, name: str, leftovers: Leftovers, later: ArraySet, offset: int) -> _Assembled:
    """Renumber the rows of a local round, which begin at position `offset`. Each partition's are one group."""
    tasks = []
    for part, (result, first_left) in enumerate(zip(leftovers.results, leftovers.offsets, strict=False)):
        tasks.append(partial(_local_rows, workspace.store, f"{name}-{part}", result, offset, first_left, later))
        offset += result.eliminated
    groups = workspace.runner.map("assemble", tasks)
    return _Assembled(groups, [result.pivots for result in leftovers.results])


def _local_rows(
    store: Store, name: str, result: LocalResult, offset: int, first_left: int, later: ArraySet
) -> RowGroup:
    """The task that saves one partition's rows again, with positions in place of its own places."""
    assert result.group is not None
    rows = result.group.rows[0].load()
    by_place = _positions_by_place(result, offset, first_left, later)
    renumbered = store.arena.allocate(len(rows["outer"]), np.uint32)
    rows["outer"] = np.take(by_place, rows["outer"], out=renumbered, mode="clip")
    saved_rows = store.save(name, rows)
    saved_pivots = store.save(f"{name}-pivots", result.group.pivots.load())
    return RowGroup([saved_rows], saved_pivots)


def _assemble_wide(
    workspace: Workspace, name: str, eliminated: list[ArraySet], later: ArraySet, offset: int, settings: LevelSettings
) -> _Assembled:
    """Renumber the `eliminated` rows of a wide round, which begin at position `offset`. They are a single group."""
    store = workspace.store
    tasks = [
        partial(_wide_rows, store, f"{name}-{index}", saved, later, offset, settings.rounded)
        for index, saved in enumerate(_in_pieces(eliminated, settings.largest))
    ]
    pieces = workspace.runner.map("assemble", tasks)
    return workspace.runner.call("assemble", partial(_as_one_group, store, name, pieces))


def _in_pieces(eliminated: list[ArraySet], largest: int) -> list[list[ArraySet]]:
    """Group consecutive partitions' rows of F into pieces of about equal sizes.

    A single partition has only a few such rows, and a solve pays for every piece that it opens.
    """
    entries = np.array([rows.length("label") + 1 for rows in eliminated])
    cuts = even_cuts(entries, partition_count(entries.sum(), min(largest, _PIECE_ENTRIES)))
    return [eliminated[begin:end] for begin, end in itertools.pairwise(cuts)]


def _wide_rows(store: Store, name: str, saved: list[ArraySet], later: ArraySet, offset: int, rounded: bool) -> _Piece:
    """The task that saves several partitions' rows of F as one piece, with positions in place of labels."""
    rows = EliminatedRows(**joined_rows([arrays.load() for arrays in saved], store.arena))
    order = np.arange(len(rows.start) - 1, dtype=np.uint32)
    dtype = rows.weight.dtype
    renumbered = kernels.factor_rows(rows, order, later["position"], offset, dtype, rounded, store.arena.allocate)
    return _Piece(store.save(name, factor_arrays(renumbered)), store.save_temporary({"pivot": renumbered.pivot}))


def _as_one_group(store: Store, name: str, pieces: list[_Piece]) -> _Assembled:
    """The task that saves the pivots of a wide round's pieces as one array."""
    pivot = store.arena.allocate(sum(piece.pivots.length("pivot") for piece in pieces), np.float64)
    np.concatenate([piece.pivots.read("pivot") for piece in pieces], out=pivot)
    group = RowGroup([piece.rows for piece in pieces], store.save(f"{name}-pivots", {"pivot": pivot}))
    return _Assembled([group], [PivotSummary.of(pivot)])


def _linked_part(store: Store, first_round: Leftovers, part: int, coarse: ArraySet) -> FactorPart:
    """The task that finishes a partition of the first round: it links its tail and halo to their `coarse` positions."""
    unlinked = first_round.results[part].part
    assert unlinked is not None
    position = coarse["position"]
    first, last = first_round.offsets[part : part + 2]
    links = {
        "tail": position[first:last],
        "halo": position[first_round.renamed(unlinked.links.read("halo"))],
    }
    return replace(unlinked, links=store.save(f"links-{part}", store.arena.adopt(links)))
