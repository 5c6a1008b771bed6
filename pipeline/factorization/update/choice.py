"""Choosing how much of an earlier chain to keep: all of it, its order, or nothing. See docs/statistics.md."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.factor import Basis, Factor
from ...model.graph import Graph
from ...operators.precision import FLOAT32_CONTRAST
from ...options import ChainOptions
from ...runtime.forecast import BUILD
from ...solver.factorized import Factorized
from ...store.manifests import array_sets_in
from ...store.workspace import Workspace
from ..builder import build, finish, has_levels
from ..order.partitions import Partitions, partitions_like
from ..settings import LevelSettings
from .drift import Drift, bearable_drift
from .reweighting import reweighted, with_own_copies

# The scale is a power of two, and must be neither subnormal nor infinite in float64.
_LARGEST_EXPONENT = 1020


class Updated(NamedTuple):
    """The graph, perhaps with another scale, its factor, and a sentence for the user on what has been reused."""

    graph: Graph
    factor: Factor
    reuse: str


def updated(workspace: Workspace, graph: Graph, options: ChainOptions, earlier: Factorized) -> Updated:
    """A factor for a graph that has the vertices of an `earlier` one, in the same order.

    It keeps the earlier factor if the weights have moved little. Otherwise it builds a new one, in the earlier order of
    the vertices if that still suits. The earlier chain is not changed.
    """
    settings = LevelSettings.of(options, graph)
    store = workspace.store
    if has_levels(store):
        return Updated(graph, build(workspace, graph, options), "went on with the levels that the store had")
    store.commit("building", {})
    with workspace.progress.stage("update"):
        basis = earlier.factor.basis or Basis.of(earlier.graph, earlier.factor)
        drift = bearable_drift(workspace, basis, graph) if _can_serve(earlier, graph, options) else None
        ordered = partitions_like(workspace, graph, settings, earlier.graph, earlier.factor)
        if drift and (kept := _kept(workspace, graph, options, earlier, basis, drift, ordered)):
            workspace.progress.skip(BUILD, 1)
            return kept
    reuse = "sampled anew, in the earlier order" if ordered else "sampled anew"
    return Updated(graph, build(workspace, graph, options, ordered=ordered), reuse)


def _can_serve(earlier: Factorized, graph: Graph, options: ChainOptions) -> bool:
    """Whether the `earlier` chain may be kept as this graph's preconditioner, provided that the weights are close.

    Error estimates must then rely on the chain's usual quality. So it must be complete and sampled in the usual way,
    and the two graphs must have the same null space.
    """
    old = earlier.graph
    factor = earlier.factor
    is_usual = factor.exact and not factor.repaired and options.walks == "coupled" and options.iteration == "cg"
    is_ordinary = (
        old.decades is not None
        and not (old.signed or graph.signed)
        and factor.reach * factor.heaviest <= FLOAT32_CONTRAST
    )
    return (
        is_usual
        and is_ordinary
        and options == earlier.options
        and options.keep_levels == "none"
        # A graph that is its own last level is factored exactly, and at once.
        and graph.vertices > options.last_level
        # Partitions of a larger budget might not fit this one.
        and graph.nominal_budget >= old.nominal_budget
        and np.array_equal(old.per_vertex.read("share"), graph.per_vertex.read("share"))
    )


def _kept(
    workspace: Workspace,
    graph: Graph,
    options: ChainOptions,
    earlier: Factorized,
    basis: Basis,
    drift: Drift,
    ordered: Partitions | None,
) -> Updated | None:
    """Keep the earlier factor as the preconditioner of the new graph, and commit both to the store.

    Returns None if that cannot be done, because the scale would be out of range, or the earlier order, halos or exact
    levels do not fit the new graph.
    """
    old = earlier.factor
    # With this scale, the weights are about those that the factor was sampled from.
    exponent = round(math.log2(basis.scale) - (math.log2(drift.least) + math.log2(drift.largest)) / 2)
    if abs(exponent) > _LARGEST_EXPONENT or (old.parts and old.order and not ordered):
        return None
    graph = replace(graph, scale=2.0**exponent)
    least = drift.least * graph.scale / basis.scale
    mine = workspace.under("factor")
    factor = reweighted(mine, graph, LevelSettings.of(options, graph), old, ordered)
    if factor is None:
        return None
    factor = replace(
        factor,
        basis=basis,
        smallest=min(least, 1.0),
        reach=basis.reach / min(least, 1.0),
        heaviest=max(basis.heaviest, drift.heaviest * graph.scale),
    )
    if workspace.store.folder or workspace.arena is not earlier.workspace.arena:
        factor = with_own_copies(mine, factor, set(array_sets_in([old, basis])))
    workspace.store.commit("input", graph)
    finish(workspace, factor)
    moved = f"{drift.least:.3g} to {drift.largest:.3g} times those that it was sampled from"
    return Updated(graph, factor, f"kept the earlier chain as the preconditioner; the weights are {moved}")
