"""Kron reduction: the exact Schur complement of a graph onto some terminals, from one solve for each of them.

The terminals are cut out of the graph, as fixed vertices are. With one of them at 1 V and the others at 0, the current
that arrives at each other terminal is the weight of their edge in the complement. One more solve, with the ground at
1 V, gives their grounds. Each diagonal entry is then a sum of positive numbers, and loses no digit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..columns import sparse
from ..columns.streams import Sink, Source, clear_rows
from ..doubts import warn
from ..errors import InputError, plural
from ..ingest.components import components_of
from ..ingest.cutting import CutRows, cut_fixed
from ..model.adjacency import Adjacency
from ..model.graph import Graph, per_vertex
from ..options import SolveOptions
from ..runtime.budget import Budget, show_bytes
from ..solver.block import Job
from ..solver.factorized import ERROR_FACTOR, Factorized
from ..solver.goal import DEFAULT_RTOL, Goal, Outcome
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.workspace import Workspace
from .fixed_currents import cut_edges
from .readings import Reading, Readings, solve_and_read

# An entry's error is a few times that of a solve, so the solves aim lower than the entries do.
_FIRST_RTOL = DEFAULT_RTOL / 100
# This is about the least relative error that float64 can reach.
_FINEST_ERROR = 1e-15
# The memory for each entry of the complement. It covers the readings, the dense complement and its errors, and the
# sparse result with the lists that it is made from.
_BYTES_AN_ENTRY = 56


def check_size(terminals: int, budget: Budget) -> None:
    """Refuse a complement on so many terminals if it would not fit in the budget."""
    needed = _BYTES_AN_ENTRY * terminals**2
    if needed > budget.arena:
        raise InputError(
            f"the exact complement on {plural(terminals, 'terminal')} is dense, and takes about {show_bytes(needed)}, "
            f"which is too much for a memory budget of {show_bytes(budget.total)}. Raise memory, list fewer terminals, "
            "or give an epsilon above 0."
        )


@dataclass(frozen=True)
class Interior:
    """The manifest of a graph whose terminals were cut loose: its rows, and the arrays of `Graph.per_vertex`."""

    rows: CutRows
    per_vertex: ArraySet

    @classmethod
    def of(cls, workspace: Workspace, graph: Graph, terminals: Array) -> "Interior":
        """Cut the terminals out of a graph and save the rest, unless the store has that already."""
        store = workspace.store
        if stored := store.read("interior", cls):
            return stored
        mine = workspace.under("interior")
        ground = store.arena.zeros(graph.vertices, np.float64)
        if graph.grounded:
            ground[:] = graph.per_vertex.read("ground")
        rows = cut_fixed(mine, Adjacency(graph.parts, graph.bounds), terminals, ground)
        components = components_of(mine, Adjacency(rows.parts, graph.bounds))
        arrays = per_vertex(components.of_vertex.whole(), components.number, ground, store.arena)
        interior = cls(rows, mine.store.save("vertices", arrays))
        store.commit("interior", interior)
        return interior

    def as_graph(self, graph: Graph) -> Graph:
        """The graph of the other vertices, to solve with. Any fixed vertices of `graph` act only as grounds in it."""
        return replace(graph, parts=self.rows.parts, per_vertex=self.per_vertex, fixed=None, couplings=[], ties=None)


class Complement(NamedTuple):
    """The complement as a SciPy CSR array in the order of the terminals, and the outcomes of the solves behind it."""

    matrix: Any
    outcomes: list[Outcome]


def kron_reduction(
    graph: Graph, terminals: Array, interior: Interior, solver: Callable[[], tuple[Workspace, Factorized]]
) -> Complement:
    """The Schur complement of `graph` onto the `terminals`.

    `solver()` gives the place for the solves, and the chain of the `interior`. It is called only if some edge joins a
    terminal to the interior.
    """
    import scipy.sparse

    count = len(terminals)
    weights = _edges(interior.rows.ties, graph.vertices, count)[terminals].toarray()
    grounds = graph.per_vertex.read("ground")[terminals] if graph.grounded else np.zeros(count)
    outcomes: list[Outcome] = []
    if interior.rows.couplings:
        workspace, factorized = solver()
        couplings = _edges(interior.rows.couplings, graph.vertices, count)
        paths = _Paths(workspace, factorized, graph, terminals, couplings)
        outcomes = paths.add_to(weights, grounds)
    diagonal = weights.sum(axis=1) + grounds
    np.negative(weights, out=weights)
    np.fill_diagonal(weights, diagonal)
    return Complement(scipy.sparse.csr_array(weights), outcomes)


def _edges(saved: list[ArraySet], rows: int, terminals: int) -> Any:
    """The saved cut edges as a sparse matrix of weights, with a row for each vertex and a column for each terminal."""
    row, terminal, weight = cut_edges(saved)
    return sparse.from_entries(row, terminal, weight, (rows, terminals))


class _Paths:
    """Solves for the conductances that paths through the interior add between the terminals, and to the ground.

    `couplings` is the matrix of the edges from the interior to the terminals, with a column for each terminal.
    """

    def __init__(
        self, workspace: Workspace, factorized: Factorized, graph: Graph, terminals: Array, couplings: Any
    ) -> None:
        self._workspace = workspace
        self._factorized = factorized
        self._graph = graph
        self._terminals = terminals
        self._couplings = couplings
        beside = np.unique(couplings.indices).astype(np.int64)
        into_terminals = sparse.on_rows(couplings, beside).T
        self._reading = Reading(beside, len(terminals), lambda _, x: into_terminals @ x)
        self._goal = replace(factorized.goal(SolveOptions(rtol=_FIRST_RTOL)), strict=False, centred=False)

    def add_to(self, weights: Array, grounds: Array) -> list[Outcome]:
        """Add the interior's conductances to the terminals' `weights` and `grounds`, and return the solves' outcomes.

        A column that is too coarse is solved again as finely as float64 allows. This warns if some entry's error may
        still exceed what a default solve allows.

        Let xᵢ be the solution for terminal i, and δ the error of another terminal's solution. The current from that
        other into i is off by xᵢᵀAδ, which is at most the product of their A-norms. This error is judged relative to
        the diagonal entries of the two terminals.
        """
        count = len(self._terminals)
        # The last column is the ground's.
        every = np.arange(count + 1 if self._graph.grounded else count)
        currents = self._workspace.arena.zeros((count, count + 1), np.float64)
        outcomes = self._solve("first", every, self._goal, currents)
        errors = self._errors(currents, outcomes, weights, grounds)
        coarse = every[errors > DEFAULT_RTOL]
        if len(coarse):
            finest = replace(self._goal, rtol=_FINEST_ERROR, max_error=_FINEST_ERROR)
            for column, outcome in zip(coarse, self._solve("finest", coarse, finest, currents), strict=True):
                outcomes[column] = outcome
            errors = self._errors(currents, outcomes, weights, grounds)

        between = currents[:, :count]
        # Each edge's weight is found by the solves of both its ends. Take it from the more accurate one.
        rank = np.argsort(np.argsort([outcome.error for outcome in outcomes[:count]], kind="stable"))
        weights += np.maximum(np.where(rank < rank[:, None], between, between.T), 0)
        np.fill_diagonal(weights, 0)
        grounds += currents[:, count]
        is_right = errors <= ERROR_FACTOR * DEFAULT_RTOL
        if not is_right.all():
            warn(
                "not-converged",
                f"the exact complement did not converge: {plural(int(np.sum(~is_right)), 'row')} may be off by "
                f"up to {errors.max():.3g} of the diagonal. Rounding in float64 puts a better one out of reach.",
            )
        return [outcome._replace(converged=bool(right)) for outcome, right in zip(outcomes, is_right, strict=True)]

    def _errors(self, currents: Array, outcomes: list[Outcome], weights: Array, grounds: Array) -> Array:
        """For each solve, a bound on the error of the entries that it gives, relative to the complement's diagonal."""
        count = len(self._terminals)
        # A terminal's current into itself is the energy of its solution.
        energy = np.abs(currents.diagonal())
        others = np.ones(currents.shape, bool)
        np.fill_diagonal(others, False)
        diagonal = np.abs(currents).sum(axis=1, where=others) + weights.sum(axis=1) + np.abs(grounds)
        # A terminal that is alone in a component without a ground has a row of exact zeros.
        gain = np.sqrt(np.divide(energy, diagonal, out=np.zeros(count), where=diagonal > 0))
        error = np.array([outcome.error if self._goal.trusted else np.inf for outcome in outcomes])
        with np.errstate(invalid="ignore"):
            bounds = np.where(gain > 0, error[:count] * gain * gain.max(), 0.0)
        if len(outcomes) == count:
            return bounds
        # The ground's solution is at most 1 V, so an error in its entries moves a current by no more than this.
        coupling = np.asarray(self._couplings.sum(axis=0))
        share = np.divide(coupling, diagonal, out=np.zeros(count), where=diagonal > 0)
        of_ground = outcomes[count]
        return np.append(bounds, of_ground.max_error * of_ground.peak * share.max())

    def _solve(self, name: str, columns: Array, goal: Goal, currents: Array) -> list[Outcome]:
        """Solve some rising `columns`, and write into those columns of `currents` what arrives at each terminal."""
        count = len(self._terminals)
        workspace = self._workspace.under(name)
        sources = self._couplings[:, columns[columns < count]]

        def of_terminals(span: range, sink: Sink) -> Job:
            return Job(sparse.source_of_columns(sources, span), sink)

        found = [self._read(workspace.under("terminals"), goal, sources.shape[1], of_terminals)]
        if columns[-1] == count:
            ground = Source(self._fill_ground)
            found.append(self._read(workspace.under("ground"), goal, 1, lambda _, sink: Job(ground, sink)))
        currents[:, columns] = np.hstack([readings.values for readings in found])
        return [outcome for readings in found for outcome in readings.outcomes]

    def _read(self, workspace: Workspace, goal: Goal, count: int, job: Callable[[range, Sink], Job]) -> Readings:
        return solve_and_read(workspace, self._factorized.operators, goal, count, job, self._reading)

    def _fill_ground(self, rows: slice, block: Array) -> None:
        """Write the right-hand side for the ground at 1 V. It is zero at the terminals and the fixed vertices."""
        graph = self._graph
        block[:, 0] = graph.per_vertex.read("ground", rows.start, rows.stop)
        clear_rows(block, self._terminals, rows)
        if graph.fixed:
            clear_rows(block, graph.fixed["row"], rows)
