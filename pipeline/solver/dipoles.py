"""Effective resistances from unit currents between two vertices, each judged by its own error."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import plural, warn
from ..options import SolveOptions
from ..passes.transfer import Source
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from .batch import Gather, outcomes_of, solve_columns
from .block import Job
from .factorized import Factorized
from .goal import Outcome
from .results import cause_of_miss

_EPSILON = float(np.finfo(np.float64).eps)


def pairs_of(count: int) -> Iterator[tuple[Array, Array]]:
    """All i < j, in batches."""
    for span in slices(count, max(1, (1 << 18) // count)):
        i, j = np.nonzero(np.arange(span.start, span.stop)[:, None] < np.arange(count))
        yield i + span.start, j


def _fill_currents(into: Array, out_of: Array, fixed: Array, rows: slice, block: Array) -> None:
    block[:] = 0
    for ends, sign in ((into, 1), (out_of, -1)):
        # Fixed vertices are part of the ground.
        mine = np.flatnonzero((ends >= rows.start) & (ends < rows.stop) & ~np.isin(ends, fixed))
        block[ends[mine] - rows.start, mine] += sign


def _gathering(store: Store, rows: Array, columns: Array, width: int) -> Gather:
    """A sink whose result is `x[rows, columns]`."""
    wanted, place = np.unique(rows, return_inverse=True)
    x = store.arena.allocate((len(wanted), width), np.float64)
    return Gather(
        x, lambda x: store.save_temporary(store.arena.adopt({"x": x[place.reshape(rows.shape), columns]})), wanted
    )


class _Columns(NamedTuple):
    """For each column: the drop between its two ends, and bounds on its error in the L-norm and in any entry."""

    drop: Array
    energy: Array
    entry: Array


class DipoleSolver:
    """Vertices are rows of the graph. A resistance whose error may be above the tolerance comes out as NaN."""

    def __init__(self, factorized: Factorized, options: SolveOptions) -> None:
        self.factorized, self.graph, self._outcomes = factorized, factorized.graph, list[Outcome]()
        self.goal = replace(factorized.goal(options), strict=False, centred=False)

    def _circuit(self, vertices: Array) -> Array:
        """The component, where all that have a ground are one."""
        component = self.graph.component[vertices].astype(np.int64)
        return np.where(self.graph.share[component] > 0, component, -1)

    def apart(self, u: Array, v: Array) -> Array:
        """Whether no path joins them, not even through the ground."""
        return self._circuit(u) != self._circuit(v)

    def _solve(
        self, into: Array, out_of: Array, entries: Callable[[range], tuple[Array, Array]]
    ) -> tuple[list[ArraySet], Callable[[Array], _Columns]]:
        """Each block's `entries`, and a function from the columns' drops to their bounds."""
        workspace = self.factorized.workspace.working(stored=False)
        fixed = self.graph.fixed["row"] if self.graph.fixed else into[:0]

        def job(span: range) -> Job:
            fill = partial(_fill_currents, into[span.start : span.stop], out_of[span.start : span.stop], fixed)
            return Job(Source(fill), partial(_gathering, workspace.store, *entries(span), len(span)))

        solved = solve_columns(workspace, self.factorized.operators, self.goal, range(len(into)), job)
        outcomes = outcomes_of(solved)
        self._outcomes += outcomes

        def bounds(drop: Array) -> _Columns:
            # No potential is farther from another, or from the ground, than the two ends are.
            error, entry = (np.array([getattr(o, name) for o in outcomes]) for name in ("error", "max_error"))
            with np.errstate(invalid="ignore"):
                return _Columns(
                    drop, error * np.sqrt(np.abs(drop)), np.where(entry < 0.1, entry * np.abs(drop), np.inf)
                )

        return [block.taken for block in solved], bounds

    def _sound(self, resistance: Array, columns: _Columns, *which: Array) -> Array:
        energy, entry, size = (
            sum(np.abs(values[index]) for index in which) for values in (columns.energy, columns.entry, columns.drop)
        )
        with np.errstate(all="ignore"):
            error = np.fmin(energy / np.sqrt(resistance), 2 * entry / resistance) + 4 * _EPSILON * size / resistance
        return self.goal.trusted & (resistance > 0) & (error <= 4 * (self.goal.max_error or 0))

    def _both_fixed(self, u: Array, v: Array) -> Array:
        fixed = self.graph.fixed["row"] if self.graph.fixed else u[:0]
        return np.isin(u, fixed) & np.isin(v, fixed)

    def directly(self, u: Array, v: Array) -> Array:
        """From one solve for each pair."""
        ends = np.column_stack([u, v])
        blocks, bounds = self._solve(u, v, lambda span: (ends[span.start : span.stop], np.arange(len(span))[:, None]))
        drop = np.concatenate([np.zeros(0), *(np.subtract(*block.read("x").T) for block in blocks)])
        return np.where(self._sound(drop, bounds(drop), np.arange(len(u))) | self._both_fixed(u, v), drop, np.nan)

    def _references(self, terminals: Array) -> Array:
        """For each terminal, the index of the one at which its current leaves: the first in its circuit."""
        _, first, circuit = np.unique(self._circuit(terminals), return_index=True, return_inverse=True)
        return first[circuit]

    def _mended(self, found: Array, columns: _Columns, terminals: Array, i: Array, j: Array) -> Array:
        """A small resistance can drown in the difference of two large ones. It then gets a solve of its own."""
        u, v = terminals[i], terminals[j]
        found[apart := self.apart(u, v)] = np.inf
        again = np.flatnonzero(~(apart | self._sound(found, columns, i, j) | self._both_fixed(u, v)))
        found[again] = self.directly(u[again], v[again]) if len(again) else 0
        return found

    def through_terminals(self, terminals: Array, i: Array, j: Array) -> Array:
        """For pairs of indices into `terminals`, from one solve for each of those."""
        references, every = self._references(terminals), np.arange(len(terminals))
        # A pair needs each end's column at both ends. A column's own drop is one more such difference.
        column, other = np.concatenate([i, j, every]), np.concatenate([j, i, references])
        order = np.argsort(column, kind="stable")
        column, ends = column[order], terminals[np.column_stack([column, other])[order]]

        def entries(span: range) -> tuple[Array, Array]:
            mine = slice(*np.searchsorted(column, [span.start, span.stop]))
            return ends[mine], column[mine, None] - span.start

        blocks, bounds = self._solve(terminals, terminals[references], entries)
        drops = np.empty(len(order))
        drops[order] = np.concatenate([np.subtract(*block.read("x").T) for block in blocks])
        return self._mended(drops[: len(i)] + drops[len(i) : 2 * len(i)], bounds(drops[2 * len(i) :]), terminals, i, j)

    def among(self, terminals: Array) -> Array:
        """A square array with the resistance of terminals i < j at [i, j]."""
        count, references = len(terminals), self._references(terminals)
        blocks, bounds = self._solve(
            terminals, terminals[references], lambda span: (terminals[:, None], np.arange(len(span)))
        )
        table = self.factorized.workspace.arena.allocate((count, count), np.float64)
        np.concatenate([block.read("x") for block in blocks], axis=1, out=table)
        columns = bounds(table.diagonal() - table[references, np.arange(count)])
        for i, j in pairs_of(count):
            found = (table[i, i] - table[j, i]) + (table[j, j] - table[i, j])
            table[i, j] = self._mended(found, columns, terminals, i, j)
        return table

    def judged(self, failed: int) -> list[Outcome]:
        """Warn of the `failed` resistances. The solves count as converged if there are none."""
        if not failed:
            return [outcome._replace(converged=True) for outcome in self._outcomes]
        worst = max(self._outcomes, key=lambda outcome: outcome.max_error)
        warn(
            f"{plural(failed, 'resistance')} did not converge, and {'is' if failed == 1 else 'are'} given as nan. "
            f"In the worst solve, {cause_of_miss(worst, self.goal, self.graph.decades)}."
        )
        return [outcome._replace(converged=outcome.converged and outcome is not worst) for outcome in self._outcomes]
