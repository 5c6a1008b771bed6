"""The solutions for many sparse right-hand sides, or *sources*, at a few vertices, or *sensors*, by reciprocity.

A is symmetric, so the solution for b at the sensor s is gᵀb, where g is the solution for one ampere into s. That takes
one solve for each sensor. Only the rows of g at which some b has an entry are kept. If no entry of g is off by more
than δ, gᵀb is off by at most δ‖b‖₁.

This error must be small beside ‖x‖∞, the largest entry of the whole solution, which is never computed. The values at
the sensors bound ‖x‖∞ from below, and so does each entry of b: row i of A x = b gives |bᵢ| ≤ 2 Aᵢᵢ ‖x‖∞.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..circuits.readings import Reading, Readings, solve_and_read
from ..columns import sparse
from ..columns.right_hand_sides import sparse_columns, zero_columns
from ..model.graph import Graph
from ..solver.factorized import Factorized
from ..solver.goal import Goal, Outcome
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .problem import Problem

# The bound above is 5 to 30 times too high for a dipole on a grid, so the sensors' solves aim this much lower.
_MARGIN = 100
# Where that is not enough, they aim at about what float64 can give.
_FINEST_ERROR = 1e-13
# Such a solve takes about as long as this many ordinary ones.
_COST_OF_FINEST = 3
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
# The budget needed for each row that has a source. Two blocks of 16 columns keep 256 bytes for such a row, and may take
# at most half of the budget.
_BUDGET_A_ROW = 512


def reciprocal_sources(graph: Graph, problem: Problem, sensors: int) -> Any:
    """The right-hand sides as a sparse matrix, if reciprocity applies to them and saves solves. Otherwise None."""
    columns = problem.columns
    is_own_system = graph.as_given.plain and graph.ids.joined is None
    if not is_own_system or columns.sparse is None or problem.guess or not fewer_solves(problem, sensors):
        return None
    sources = columns.sparse()
    return sources if _BUDGET_A_ROW * len(np.unique(sources.indices)) <= graph.nominal_budget else None


def fewer_solves(problem: Problem, sensors: int) -> bool:
    """Whether solving for the `sensors` takes fewer solves than solving for the sources.

    It is False if the columns have different fixed values, which reciprocity cannot handle.
    """
    count = problem.columns.count
    values = problem.values
    if values is None or not values.any():
        return sensors < count
    # The fixed values need one solve of their own.
    return sensors + 1 < count and all(np.array_equal(values[:, 0], column) for column in values.T)


class Reciprocal(NamedTuple):
    """The `values`, with a row for each sensor and a column for each source, and how many `solves` they took.

    Each source has an outcome, whose error is a bound that follows from the errors of the sensors' solves.
    """

    values: Array
    outcomes: list[Outcome]
    solves: int


def by_reciprocity(
    workspace: Workspace, factorized: Factorized, goal: Goal, problem: Problem, sources: Any, sensors: Array
) -> Reciprocal:
    """The solutions for all `sources` at the `sensors`, which must be sorted and distinct.

    A column whose error may be too large is marked as not converged, for the caller to solve directly. If solving the
    sensors again more finely would be cheaper than that, this does so first.
    """
    assert goal.max_error is not None
    survey = _Survey(workspace, factorized, goal, problem.values, sources, sensors)
    first_aim = max(goal.max_error / _MARGIN, _FINEST_ERROR)
    found = survey.solved_to(first_aim)
    misses = np.array([outcome.max_error / goal.max_error for outcome in found.outcomes if not outcome.converged])
    within_reach = np.count_nonzero(misses < first_aim / _FINEST_ERROR)
    if within_reach <= _COST_OF_FINEST * len(sensors):
        return found
    again = survey.solved_to(_FINEST_ERROR)
    return again._replace(solves=found.solves + again.solves)


class _Sizes(NamedTuple):
    """The sizes of each source's b and x.

    `one_norm` is ‖b‖₁, `norm` and `removed` are as in `Outcome`, and `least_peak` is a lower bound on ‖x‖∞.
    """

    one_norm: Array
    norm: Array
    removed: Array
    least_peak: Array


class _Survey:
    """Solves for the sensors at the given `rows`, and derives from that what they read for each of the `sources`."""

    def __init__(
        self, workspace: Workspace, factorized: Factorized, goal: Goal, values: Array | None, sources: Any, rows: Array
    ) -> None:
        self._workspace = workspace
        self._factorized = factorized
        self._graph = factorized.graph
        self._goal = goal
        self._fixed_values = values
        self._sensors = rows
        self._source_rows = np.unique(sources.indices).astype(np.int64)
        self._sources = sparse.on_rows(sources, self._source_rows)
        self._sizes = _sizes_of(self._graph, self._sources, self._source_rows)

    def solved_to(self, max_error: float) -> Reciprocal:
        """Solve for each sensor to this error, and bound from that the error of each source's readings."""
        goal = replace(self._goal, max_error=max_error)
        workspace = self._workspace.under(f"sensors-{max_error:.0e}")
        of_sensors = self._of_sensors(workspace, goal)
        values = of_sensors.values.T
        solves = of_sensors.outcomes
        with np.errstate(invalid="ignore"):
            error = self._largest_error(solves) * self._sizes.one_norm
        least_peak = self._sizes.least_peak
        if self._fixed_values is not None and self._fixed_values.any():
            of_fixed = self._of_fixed_values(workspace.under("fixed"), goal)
            values += of_fixed.values
            solves = solves + of_fixed.outcomes
            error += self._largest_error(of_fixed.outcomes)
            least_peak = np.maximum(least_peak, np.abs(self._fixed_values[:, 0]).max())
        least_peak = np.fmax(least_peak, np.maximum(values.max(axis=0), -values.min(axis=0)) - error)
        return Reciprocal(values, self._judged(solves, error, least_peak), len(solves))

    def _of_sensors(self, workspace: Workspace, goal: Goal) -> Readings:
        """Solve for one ampere into each sensor, and keep the product gᵀb of each solution with every source."""
        count = len(self._sensors)
        amperes = sparse.from_entries(self._sensors, np.arange(count), np.ones(count), (self._graph.vertices, count))
        zeros = None if self._fixed_values is None else np.broadcast_to(0.0, (len(self._fixed_values), count))
        reading = Reading(self._source_rows, self._sources.shape[1], lambda _, g: self._sources.T @ g)
        return self._solve(workspace, goal, Problem(sparse_columns(amperes), zeros), reading)

    def _of_fixed_values(self, workspace: Workspace, goal: Goal) -> Readings:
        """Solve for the fixed values without any source, and keep the solution at the sensors."""
        assert self._fixed_values is not None
        problem = Problem(zero_columns(1, single=False), self._fixed_values[:, :1], sourceless=True)
        return self._solve(workspace, goal, problem, Reading(self._sensors, len(self._sensors), lambda _, x: x))

    def _solve(self, workspace: Workspace, goal: Goal, problem: Problem, reading: Reading) -> Readings:
        job = partial(problem.job, self._graph)
        return solve_and_read(workspace, self._factorized.operators, goal, problem.columns.count, job, reading)

    def _largest_error(self, solves: list[Outcome]) -> float:
        """A bound on the absolute error of any entry in some solutions.

        It is infinite if a solve missed even the user's own goal, since its estimate of the error then proves nothing.
        """
        errors = []
        for solve in solves:
            distance = self._goal.distance(
                residual=np.array(solve.residual),
                floor=np.array(0.0),
                error=np.array(solve.error),
                max_error=np.array(solve.max_error),
            )
            is_sound = solve.converged or (self._goal.trusted and distance <= 1)
            errors.append((solve.max_error + _ROUNDING) * solve.peak if is_sound else np.inf)
        return float(np.max(errors))

    def _judged(self, solves: list[Outcome], error: Array, least_peak: Array) -> list[Outcome]:
        """An outcome for each source, from a bound on its absolute `error` and a lower bound on its ‖x‖∞.

        A source has no iterations and no residual of its own, so it gets the worst of those among the `solves`.
        """
        with np.errstate(all="ignore"):
            max_error = np.where(error == 0, 0.0, np.fmin(error / least_peak, np.inf))
        worst = Outcome(
            iterations=max(solve.iterations for solve in solves),
            residual=max(solve.residual for solve in solves),
            converged=False,
            error=max(solve.error for solve in solves),
            max_error=np.inf,
            removed=0.0,
            sensitive=False,
            norm=0.0,
            history=[],
        )
        allowed = self._goal.max_error or 0
        figures = zip(max_error.tolist(), self._sizes.removed.tolist(), self._sizes.norm.tolist(), strict=True)
        return [
            worst._replace(converged=bound <= allowed, max_error=bound, removed=removed, norm=norm)
            for bound, removed, norm in figures
        ]


def _sizes_of(graph: Graph, sources: Any, rows: Array) -> _Sizes:
    """Measure each column of `sources`, a sparse matrix that holds only the given `rows` of the graph.

    Entries at fixed vertices have no effect on x, and are ignored.
    """
    count = sources.shape[1]
    entries = sources.tocoo()
    column = entries.col.astype(np.int64)
    is_free = ~np.isin(rows, graph.fixed["row"]) if graph.fixed else np.ones(len(rows), bool)
    value = np.where(is_free[entries.row], entries.data, 0.0)
    # Each column is scaled to a largest entry of 1, so that its squares neither overflow nor vanish.
    scale = np.full(count, np.finfo(np.float64).tiny)
    np.maximum.at(scale, column, np.abs(value))
    value = value / scale[column]

    component = graph.per_vertex.read("component")[rows][entries.row].astype(np.int64)
    shares = graph.per_vertex.read("share")
    groups, group_of_entry = np.unique(column * len(shares) + component, return_inverse=True)
    column_of_group, component_of_group = np.divmod(groups, len(shares))
    sums = np.bincount(group_of_entry, value, len(groups))
    means = sums * shares[component_of_group]
    squares = np.bincount(column, value**2, count)
    removed_squares = np.bincount(column_of_group, sums * means, count)

    diagonal = _diagonal_at(graph, rows)[entries.row]
    centred = np.abs(value - means[group_of_entry])
    least_peak = np.zeros(count)
    np.maximum.at(least_peak, column, np.divide(centred, 2 * diagonal, out=np.zeros(len(value)), where=diagonal > 0))
    return _Sizes(
        one_norm=scale * np.bincount(column, np.abs(value), count),
        norm=scale * np.sqrt(np.maximum(squares - removed_squares, 0)),
        removed=np.sqrt(np.divide(removed_squares, squares, out=np.zeros(count), where=squares > 0)),
        least_peak=scale * least_peak,
    )


def _diagonal_at(graph: Graph, rows: Array) -> Array:
    """The matrix's diagonal at some `rows`, which are in rising order."""
    diagonal = np.zeros(len(rows))
    for part, span in zip(graph.parts, graph.spans, strict=True):
        mine = slice(*np.searchsorted(rows, [span.start, span.stop]))
        if mine.start == mine.stop:
            continue
        local = rows[mine] - span.start
        start = part.read("start")
        degree = (start[local + 1] - start[local]).astype(np.int64)
        owner = np.repeat(np.arange(len(local)), degree)
        entries_before = np.cumsum(degree) - degree
        place_in_row = np.arange(len(owner)) - entries_before[owner]
        entry = start[local][owner] + place_in_row
        diagonal[mine] = np.bincount(owner, part.read("weight")[entry], len(local))
        if graph.grounded:
            diagonal[mine] += np.abs(graph.per_vertex.read("ground", span.start, span.stop)[local])
    return diagonal
