"""Repairing a factor in which sampling has cut fragments off the graph.

The last vertex of a component of the sampled graph has no edge left, so its row has no pivot (it is stored as
infinite). That is right once for each of the input's components that has no ground. Any other such row ends a fragment,
and would hide part of the solution from the iteration. So it is tied to the ground, with its vertex's weighted degree
as its pivot.
"""

import math
from dataclasses import replace

import numpy as np

from ..model.factor import Factor, RowGroup
from ..model.graph import Graph
from ..operators.partitions import Partition, input_partitions, local_partitions
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from ..store.store import Store


def repaired(store: Store, graph: Graph, factor: Factor) -> Factor:
    """The factor with a pivot for the last row of each fragment, and with the number of those in `repaired`."""
    coarse = _coarse_pivots(store, factor)
    may_float = graph.share > 0
    ties: list[float] = []
    parts = []
    if factor.parts:
        for partition in local_partitions(graph, factor):
            group = partition.stored.group
            tail = partition.stored.links.read("tail")
            pivot = np.concatenate([group.pivots.read("pivot"), coarse[tail]])
            ties += _tie_fragments(partition, np.argsort(partition.places()), pivot, may_float)
            coarse[tail] = pivot[group.count :]
            group = _with_pivots(store, f"{partition.index}", group, pivot[: group.count])
            parts.append(replace(partition.stored, group=group))
    else:
        # Without a local first round, every vertex is coarse.
        for whole in input_partitions(graph):
            positions = factor.coarse_positions(whole.span)
            pivot = coarse[positions]
            ties += _tie_fragments(whole, np.arange(whole.count), pivot, may_float)
            coarse[positions] = pivot
    rounds = _rounds_with_pivots(store, factor.rounds, coarse)
    reach = factor.reach + 1 / min(ties, default=math.inf)
    return replace(factor, parts=parts, rounds=rounds, repaired=len(ties), reach=reach)


def _coarse_pivots(store: Store, factor: Factor) -> Array:
    """A copy of the pivots of all coarse rounds, by position."""
    groups = [group for of_round in factor.rounds for group in of_round]
    pivot = store.arena.allocate(sum(group.count for group in groups), np.float64)
    np.concatenate([group.pivots.read("pivot") for group in groups], out=pivot)
    return pivot


def _tie_fragments(partition: Partition, rows: Array, pivot: Array, may_float: Array) -> list[float]:
    """Give a pivot to each of a partition's vertices that ends a fragment, and return those new pivots.

    `pivot[i]` belongs to row `rows[i]` of the partition's reduced matrix, and is changed in place. `may_float` marks
    the components that have no ground, and whose one rightful row without a pivot has not been met yet. It is updated
    too.
    """
    component = partition.component()[partition.exact :][rows]
    roots = np.flatnonzero(np.isinf(pivot))
    _, first_in_component = np.unique(component[roots], return_index=True)
    first_roots = roots[first_in_component]
    rightful = first_roots[may_float[component[first_roots]]]
    cut_off = np.setdiff1d(roots, rightful)
    may_float[component[roots]] = False

    matrix = partition.reduced_matrix()
    degree = np.empty(len(pivot))
    row_sums(matrix.rows, degree)
    if len(matrix.ground):
        degree += np.abs(matrix.ground)
    pivot[cut_off] = degree[rows][cut_off] * matrix.scale
    return pivot[cut_off].tolist()


def _rounds_with_pivots(store: Store, rounds: list[list[RowGroup]], coarse: Array) -> list[list[RowGroup]]:
    """The coarse `rounds`, each of whose groups gets its stretch of the `coarse` pivots."""
    new_rounds = []
    first = 0
    for groups in rounds:
        new_groups = []
        for group in groups:
            new_groups.append(_with_pivots(store, f"at-{first}", group, coarse[first : first + group.count]))
            first += group.count
        new_rounds.append(new_groups)
    return new_rounds


def _with_pivots(store: Store, name: str, group: RowGroup, pivot: Array) -> RowGroup:
    """A group with these pivots. They are saved only if they differ from its own."""
    if np.array_equal(group.pivots.read("pivot"), pivot):
        return group
    return replace(group, pivots=store.save(f"repaired-{name}", {"pivot": pivot.copy()}))
