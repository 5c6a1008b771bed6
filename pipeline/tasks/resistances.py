"""The task `resistances`: by solving, for pairs and among terminals, and by projection, for every edge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pydantic

from ..errors import plural
from ..factorization.splitting import estimate_resistances
from ..formats.keyed import read_pairs, read_terminals
from ..formats.writers import TABLES, write_table
from ..model.graph import Graph
from ..model.vertices import distinct_terminals
from ..options import Count, Fraction, PathText, SolveOptions, exactly_one
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..session import Session
from ..solver.batch import Job, outcomes_of, solve_columns
from ..solver.factorized import DEFAULT_RTOL, Factorized
from ..solver.goal import Outcome
from ..solver.projections import sketch
from ..solver.results import result_of, warn_of_misses
from ..stages.support.arrays import Array
from ..stages.support.bits import PROJECT, stream
from ..store.arrays import ArraySet
from ..store.store import Store
from .base import Done, Task

# The solves behind estimated resistances add far less error than the projections do.
_PROJECTION_ERROR = 1e-3
_LEAST_PROJECTIONS = 128


class ResistancesTask(Task):
    suffixes = TABLES
    inputs = "pairs", "among"

    pairs: PathText | None = None
    among: PathText | None = None
    edges: bool = False
    projections: Count | None = None
    rtol: Fraction | None = None

    @pydantic.model_validator(mode="after")
    def _one_mode(self) -> "ResistancesTask":
        exactly_one(self, "pairs", "among", "edges")
        if self.projections and not self.edges:
            raise ValueError("projections go with edges")
        return self

    def prepare(self, session: Session) -> Callable[[], Done]:
        vertices = session.vertices
        if self.pairs:
            find = partial(between, pairs=read_pairs(self.pairs, vertices, self))
        elif self.among:
            terminals = distinct_terminals(read_terminals(self.among, vertices, self), vertices, self.among)
            find = partial(among, terminals=terminals)
        else:
            find = partial(of_edges, projections=self.projections)
        return lambda: self._write(session.factorized, find)

    def _write(self, factorized: Factorized, find: Callable[[Factorized, SolveOptions], "Resistances"]) -> Done:
        labels = factorized.vertices.labels
        with factorized.workspace.progress.stage("resistances"):
            found = find(factorized, SolveOptions(rtol=self.rtol))
            batches = ([labels(batch.source), labels(batch.target), batch.resistance] for batch in found.batches)
            write_table(self.out, ["source", "target", "resistance"], batches)
        description = f"exact to rtol {self.rtol or DEFAULT_RTOL:g}, from {plural(len(found.outcomes), 'solve')}"
        if found.projections:
            description = (
                f"estimates from {plural(found.projections, 'projection')}, "
                f"with a standard deviation of up to {math.sqrt(2 / found.projections):.0%}"
            )
        return Done(description, result_of(found.outcomes, None))

    def columns(self, arena: Arena) -> int:
        return _LEAST_PROJECTIONS if self.edges else 0


class Batch(NamedTuple):
    """The rows of two ends, and their resistance."""

    source: Array
    target: Array
    resistance: Array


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


def _take_entries(store: Store, rows: Array, columns: Any, x: Array) -> ArraySet:
    return store.save_temporary(store.arena.adopt({"x": x[rows, columns]}))


def _solve(
    factorized: Factorized,
    options: SolveOptions,
    into: Array,
    out_of: Array,
    entries: Callable[[range], tuple[Array, Any]],
) -> tuple[list[ArraySet], list[Outcome]]:
    """Drive a unit current in each column, and keep some entries of each block of potentials."""
    workspace, operators, goal = (
        factorized.workspace.working(stored=False),
        factorized.operators,
        factorized.goal(options),
    )
    fixed = operators.graph.fixed["row"] if operators.graph.fixed else into[:0]

    def job(span: range) -> Job:
        fill = partial(_fill_currents, into[span.start : span.stop], out_of[span.start : span.stop], fixed)
        return Job(fill, partial(_take_entries, workspace.store, *entries(span)))

    solved = solve_columns(workspace, operators, goal, range(len(into)), job)
    warn_of_misses(outcomes_of(solved), goal)
    return [block.taken for block in solved], outcomes_of(solved)


def _apart(graph: Graph, u: Array, v: Array) -> Array:
    """Whether no path joins them, not even through the ground."""
    component, share = graph.component, graph.share
    return (component[u] != component[v]) & (share[component[u]] + share[component[v]] > 0)


def between(factorized: Factorized, options: SolveOptions, pairs: Array) -> Resistances:
    """One solve for each pair, or one for each vertex if those are fewer."""
    resistance = np.where(_apart(factorized.graph, *pairs.T), np.inf, 0.0)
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

    blocks, outcomes = _solve(factorized, options, into, out_of, entries)
    if len(wanted):
        drops = np.empty(len(order))
        drops[order] = np.concatenate([block["x"][:, 0] - block["x"][:, 1] for block in blocks])
        resistance[wanted] = drops.reshape(len(distinct), -1).sum(axis=1)[back.ravel()]
    return Resistances(iter([Batch(pairs[:, 0], pairs[:, 1], resistance)]), outcomes)


def among(factorized: Factorized, options: SolveOptions, terminals: Array) -> Resistances:
    """Each unordered pair once, from one solve for each terminal."""
    blocks, outcomes = _solve(factorized, options, terminals, terminals[:0], lambda _: (terminals, slice(None)))
    count = len(terminals)
    green = factorized.workspace.arena.allocate((count, count), np.float64)
    np.concatenate([block["x"] for block in blocks], axis=1, out=green)

    def batches() -> Iterator[Batch]:
        for span in slices(count, max(1, (1 << 18) // count)):
            i, j = np.nonzero(np.arange(span.start, span.stop)[:, None] < np.arange(count))
            i += span.start
            resistance = (green[i, i] - green[j, i]) + (green[j, j] - green[i, j])
            u, v = terminals[i], terminals[j]
            yield Batch(u, v, np.where(_apart(factorized.graph, u, v), np.inf, resistance))

    return Resistances(batches(), outcomes)


def default_projections(rank: int) -> int:
    """An edge's relative error is about √(2/q), and that of the sum of leverage scores √(2/(q·rank))."""
    return max(_LEAST_PROJECTIONS, math.ceil(80_000 / max(rank, 1)))


def of_edges(factorized: Factorized, options: SolveOptions, projections: int | None) -> Resistances:
    """Estimates from random projections. By default, a small graph gets exact values."""
    graph = factorized.graph
    if projections is None:
        projections = default_projections(graph.vertices - graph.components)
        if graph.vertices <= projections:
            pairs = np.concatenate([np.column_stack([edges.source, edges.target]) for edges in graph.upper_edges()])
            return between(factorized, options, pairs.astype(np.int64))
    workspace, goal = (
        factorized.workspace.working(stored=False),
        factorized.goal(SolveOptions(epsilon=_PROJECTION_ERROR)),
    )
    solved = sketch(workspace, factorized.operators, goal, stream(factorized.options.seed, PROJECT, 1), projections)
    warn_of_misses(outcomes_of(solved), goal)

    def batches() -> Iterator[Batch]:
        blocks = [block.taken for block in solved]
        for (rows, first), edges in zip(graph.rows(), graph.upper_edges(), strict=True):
            estimate = estimate_resistances(workspace.store, rows.start, rows.neighbour, first, blocks)[edges.entries]
            # No edge has more resistance in the graph than on its own.
            estimate = np.minimum(estimate, 1 / edges.weight)
            for span in list(slices(len(estimate))) or [slice(0)]:
                yield Batch(edges.source[span], edges.target[span], estimate[span])

    return Resistances(batches(), outcomes_of(solved), projections)
