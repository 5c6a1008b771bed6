"""Giving a pivot to each fragment that sampling has cut off.

A row without a pivot ends a component of the sampled chain, and only one for each component without a ground is right.
Any other would hide part of the solution from the iteration, so it is tied to the ground by its vertex's degree.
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
    """The factor with a pivot for each row that lacks one and must not."""
    groups = [group for found in factor.rounds for group in found]
    coarse = store.arena.allocate(sum(group.count for group in groups), np.float64)
    np.concatenate([group.pivots.read("pivot") for group in groups], out=coarse)
    may_float = graph.share > 0
    ties: list[float] = []
    parts = []
    for partition in local_partitions(graph, factor):
        group = partition.stored.group
        tail = partition.stored.links.read("tail")
        pivot = np.concatenate([group.pivots.read("pivot"), coarse[tail]])
        ties += _tie_fragments(partition, np.argsort(partition.places()), pivot, may_float)
        coarse[tail] = pivot[group.count :]
        group = _with_pivots(store, f"{partition.index}", group, pivot[: group.count])
        parts.append(replace(partition.stored, group=group))
    for whole in [] if factor.parts else input_partitions(graph):
        positions = factor.coarse_positions(whole.span)
        pivot = coarse[positions]
        ties += _tie_fragments(whole, np.arange(whole.count), pivot, may_float)
        coarse[positions] = pivot
    rounds: list[list[RowGroup]] = []
    first_row = 0
    for found in factor.rounds:
        rounds.append([])
        for group in found:
            rounds[-1].append(
                _with_pivots(store, f"at-{first_row}", group, coarse[first_row : first_row + group.count])
            )
            first_row += group.count
    reach = factor.reach + 1 / min(ties, default=math.inf)
    return replace(factor, parts=parts, rounds=rounds, repaired=len(ties), reach=reach)


def _tie_fragments(partition: Partition, rows: Array, pivot: Array, may_float: Array) -> list[float]:
    """Fill in the `pivot` of some `rows` of a partition's reduced matrix, and return the pivots that were made.

    A component `may_float` until its one rightful row without a pivot has been met.
    """
    component = partition.component()[partition.exact :][rows]
    roots = np.flatnonzero(np.isinf(pivot))
    first_roots = roots[np.unique(component[roots], return_index=True)[1]]
    cut_off = np.setdiff1d(roots, first_roots[may_float[component[first_roots]]])
    may_float[component[roots]] = False
    matrix = partition.reduced_matrix()
    degree = np.empty(len(pivot))
    row_sums(matrix.rows, degree)
    if len(matrix.ground):
        degree += np.abs(matrix.ground)
    pivot[cut_off] = degree[rows][cut_off] * matrix.scale
    return pivot[cut_off].tolist()


def _with_pivots(store: Store, name: str, group: RowGroup, pivot: Array) -> RowGroup:
    if np.array_equal(group.pivots.read("pivot"), pivot):
        return group
    return replace(group, pivots=store.save(f"repaired-{name}", {"pivot": pivot.copy()}))
