"""Effective resistances: by solving, for pairs and among terminals, and by projection, for every edge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .batch import Job, outcomes_of, solve_columns
from .graph import strides
from .pieces import Piece, Shelf
from .projections import sketch
from .site import Site
from .solver import Goal, Outcome
from .splitting import estimate_resistances
from .stages.arrays import Array
from .system import System

# The rows of two ends, and their resistance.
Batch = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Resistances:
    """`projections` is 0 if they are exact to the tolerance of the solves."""

    batches: Iterator[Batch]
    outcomes: list[Outcome]
    projections: int = 0


def _fill_currents(into: Array, out_of: Array, fixed: Array, block: Array) -> None:
    block[:] = 0
    block[into, np.arange(len(into))] = 1
    block[out_of, np.arange(len(out_of))] -= 1
    # Fixed vertices are part of the ground.
    block[fixed] = 0


def _take_entries(shelf: Shelf, rows: Array, columns: Any, x: Array) -> Piece:
    return shelf.post(shelf.arena.adopt({"x": x[rows, columns]}))


def _solve(
    site: Site,
    system: System,
    goal: Goal,
    into: Array,
    out_of: Array,
    entries: Callable[[range], tuple[Array, Any]],
) -> tuple[list[Piece], list[Outcome]]:
    """Drive a unit current in each column, and keep some entries of each block of potentials."""
    fixed = system.graph.fixed["row"] if system.graph.fixed else into[:0]

    def job(span: range) -> Job:
        fill = partial(_fill_currents, into[span.start : span.stop], out_of[span.start : span.stop], fixed)
        return Job(fill, partial(_take_entries, site.shelf, *entries(span)))

    solved = solve_columns(site, system, goal, range(len(into)), job)
    return [block.taken for block in solved], outcomes_of(solved)


def _apart(system: System, u: Array, v: Array) -> Array:
    """Whether no path joins them, not even through the ground."""
    component, share = system.graph.per_vertex["component"], system.graph.per_vertex["share"]
    return (component[u] != component[v]) & (share[component[u]] + share[component[v]] > 0)


def between(site: Site, system: System, goal: Goal, pairs: Array) -> Resistances:
    """One solve for each pair, or one for each vertex if those are fewer."""
    resistance = np.where(_apart(system, *pairs.T), np.inf, 0.0)
    wanted = np.flatnonzero((resistance == 0) & (pairs[:, 0] != pairs[:, 1]))
    distinct, back = np.unique(np.sort(pairs[wanted], axis=1), axis=0, return_inverse=True)
    terminals, column = np.unique(distinct, return_inverse=True)
    if len(terminals) < len(distinct):
        # Column t holds L⁺e_t. A pair needs each end's column at both ends.
        order = np.argsort(column.ravel(), kind="stable")
        column, into, out_of = column.ravel()[order], terminals, terminals[:0]
        ends = np.column_stack([distinct.ravel(), distinct[:, ::-1].ravel()])[order]
    else:
        order = column = np.arange(len(distinct))
        ends, into, out_of = distinct, distinct[:, 0], distinct[:, 1]

    def entries(span: range) -> tuple[Array, Array]:
        mine = slice(*np.searchsorted(column, [span.start, span.stop]))
        return ends[mine], column[mine, None] - span.start

    pieces, outcomes = _solve(site, system, goal, into, out_of, entries)
    if len(wanted):
        drops = np.empty(len(order))
        drops[order] = np.concatenate([piece["x"][:, 0] - piece["x"][:, 1] for piece in pieces])
        resistance[wanted] = drops.reshape(len(distinct), -1).sum(axis=1)[back.ravel()]
    return Resistances(iter([(pairs[:, 0], pairs[:, 1], resistance)]), outcomes)


def among(site: Site, system: System, goal: Goal, terminals: Array) -> Resistances:
    """Each unordered pair once, from one solve for each terminal."""
    pieces, outcomes = _solve(site, system, goal, terminals, terminals[:0], lambda _: (terminals, slice(None)))
    count = len(terminals)
    green = site.arena.allocate((count, count), np.float64)
    np.concatenate([piece["x"] for piece in pieces], axis=1, out=green)

    def batches() -> Iterator[Batch]:
        for span in strides(count, max(1, (1 << 18) // count)):
            i, j = np.nonzero(np.arange(span.start, span.stop)[:, None] < np.arange(count))
            i += span.start
            resistance = (green[i, i] - green[j, i]) + (green[j, j] - green[i, j])
            u, v = terminals[i], terminals[j]
            yield u, v, np.where(_apart(system, u, v), np.inf, resistance)

    return Resistances(batches(), outcomes)


def edge_batches(system: System) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each partition: its edges' smaller ends, larger ends and weights, and which entries those are."""
    for rows, first in system.graph.rows():
        owner = np.repeat(np.arange(first, first + len(rows.start) - 1, dtype=np.uint32), np.diff(rows.start))
        upper = owner < rows.neighbour
        yield owner[upper], rows.neighbour[upper], rows.weight[upper], upper


def default_projections(rank: int) -> int:
    """An edge's relative error is about √(2/q), and that of the sum of leverage scores √(2/(q·rank))."""
    return max(128, math.ceil(80_000 / max(rank, 1)))


def of_edges(
    site: Site, system: System, goals: tuple[Goal, Goal], seed: np.uint64, projections: int | None
) -> Resistances:
    """`goals` are for exact solves, which a small graph gets, and for projections."""
    graph = system.graph
    if projections is None:
        projections = default_projections(graph.vertices - graph.components)
        if graph.vertices <= projections:
            pairs = np.concatenate([np.column_stack(batch[:2]) for batch in edge_batches(system)])
            return between(site, system, goals[0], pairs.astype(np.int64))
    solved = sketch(site, system, goals[1], seed, projections)

    def batches() -> Iterator[Batch]:
        blocks = [block.taken for block in solved]
        for (rows, first), (u, v, weight, upper) in zip(graph.rows(), edge_batches(system), strict=True):
            estimate = estimate_resistances(site.shelf, rows.start, rows.neighbour, first, blocks)[upper]
            # No edge has more resistance in the graph than on its own.
            estimate = np.minimum(estimate, 1 / weight)
            for span in list(strides(len(u))) or [slice(0)]:
                yield u[span], v[span], estimate[span]

    return Resistances(batches(), outcomes_of(solved), projections)
