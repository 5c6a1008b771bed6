"""Giving a pivot to each fragment that sampling has cut off.

A row without a pivot ends a component of the sampled chain, and only one for each component without a ground is right.
Any other would hide part of the solution from the iteration, so it is tied to the ground by its vertex's degree.
"""

import math
from dataclasses import replace

import numpy as np

from ..model.factor import Factor, RowGroup
from ..model.graph import Graph
from ..passes.operators import Operators
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from ..store.store import Store


def repaired(store: Store, graph: Graph, factor: Factor) -> Factor:
    groups = [group for found in factor.rounds for group in found]
    coarse = store.arena.allocate(sum(group.count for group in groups), np.float64)
    np.concatenate([group.pivots.read("pivot") for group in groups], out=coarse)
    may_float, ties, parts = graph.share > 0, [], []
    for index, part in enumerate(Operators(graph, factor, 1, store.arena).parts):
        tail, own = part.tail(), part.group.pivots.read("pivot") if part.group else coarse[:0]
        pivot, order = np.concatenate([own, coarse[tail]]), np.argsort(part.places()) if part.group else slice(None)
        component = part.component()[part.exact :][order]
        roots = np.flatnonzero(np.isinf(pivot))
        first = roots[np.unique(component[roots], return_index=True)[1]]
        cut = np.setdiff1d(roots, first[may_float[component[first]]])
        may_float[component[roots]] = False
        matrix, degree = part.reduced_matrix(), np.empty(len(pivot))
        row_sums(matrix.rows, degree)
        pivot[cut] = (degree + (np.abs(matrix.ground) if len(matrix.ground) else 0))[order][cut] * matrix.scale
        coarse[tail] = pivot[len(own) :]
        ties += pivot[cut].tolist()
        if part.group:
            parts.append(
                replace(factor.parts[index], group=_with_pivots(store, f"{index}", part.group, pivot[: len(own)]))
            )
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


def _with_pivots(store: Store, name: str, group: RowGroup, pivot: Array) -> RowGroup:
    if np.array_equal(group.pivots.read("pivot"), pivot):
        return group
    return replace(group, pivots=store.save(f"repaired-{name}", {"pivot": pivot.copy()}))
