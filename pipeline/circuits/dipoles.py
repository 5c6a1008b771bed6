"""Effective resistances from unit currents between two vertices, each judged by its own error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import plural
from ..runtime.slicing import slices
from ..solver.goal import Outcome
from ..solver.results import cause_of_miss
from ..stages.support.arrays import Array
from .potentials import ZERO, Differences, Entries, Injections, Potentials

_EPSILON = float(np.finfo(np.float64).eps)


def pairs_of(count: int) -> Iterator[tuple[Array, Array]]:
    """All i < j, in batches."""
    for span in slices(count, max(1, (1 << 18) // count)):
        i, j = np.nonzero(np.arange(span.start, span.stop)[:, None] < np.arange(count))
        yield i + span.start, j


def solves_for(pairs: Array) -> int:
    """One for each pair, or for each of their ends if those are fewer."""
    return min(len(pairs), len(np.unique(pairs)))


class _Columns(NamedTuple):
    """For each column: the drop between its two ends, and bounds on its error in the L-norm and in any entry."""

    drop: Array
    energy: Array
    entry: Array


class Dipoles(NamedTuple):
    """For each pair its resistance, and the potentials of one ampere from its first end to its second."""

    resistance: Array
    potentials: Differences


class DipoleSolver:
    """Vertices are rows of the graph. A resistance whose error may be above the tolerance comes out as NaN."""

    def __init__(self, potentials: Potentials) -> None:
        self.potentials, self.goal = potentials, potentials.goal

    def _bounds(self, columns: Array, drop: Array) -> _Columns:
        # No potential is farther from another, or from the ground, than the two ends are.
        every = self.potentials.outcomes
        error, entry = (
            np.array([0.0 if c == ZERO else getattr(every[c], name) for c in columns])
            for name in ("error", "max_error")
        )
        with np.errstate(invalid="ignore"):
            return _Columns(drop, error * np.sqrt(np.abs(drop)), np.where(entry < 0.1, entry * np.abs(drop), np.inf))

    def _sound(self, resistance: Array, columns: _Columns, *which: Array) -> Array:
        energy, entry, size = (
            sum(np.abs(values[index]) for index in which) for values in (columns.energy, columns.entry, columns.drop)
        )
        with np.errstate(all="ignore"):
            error = np.fmin(energy / np.sqrt(resistance), 2 * entry / resistance) + 4 * _EPSILON * size / resistance
        return self.goal.trusted & (resistance > 0) & (error <= 4 * (self.goal.max_error or 0))

    def _both_fixed(self, u: Array, v: Array) -> Array:
        return np.isin(u, self.potentials.fixed) & np.isin(v, self.potentials.fixed)

    def between(self, pairs: Array) -> Dipoles:
        """One solve for each pair, or one for each vertex if those are fewer. Where no current flows, both are zero."""
        pairs = self.potentials.factorized.vertices.standing(pairs)
        resistance = np.where(np.not_equal(*self.potentials.circuit(pairs.T)), np.inf, 0.0)
        wanted = np.flatnonzero((resistance == 0) & (pairs[:, 0] != pairs[:, 1]))
        distinct, back = np.unique(np.sort(pairs[wanted], axis=1), axis=0, return_inverse=True)
        terminals, column = np.unique(distinct, return_inverse=True)
        if len(terminals) < len(distinct):
            found = self._through_terminals(terminals, *column.reshape(-1, 2).T)
        else:
            found = self._directly(*distinct.T)
        resistance[wanted], columns = found.resistance[back.ravel()], np.full((2, len(pairs)), ZERO)
        columns[:, wanted] = found.potentials.only(back.ravel())
        return Dipoles(resistance, Differences(*np.where(pairs[:, 0] > pairs[:, 1], columns[::-1], columns)))

    def _directly(self, u: Array, v: Array) -> Dipoles:
        every = np.arange(len(u))
        columns, ends = self.potentials.solve(Injections.between(u, v), Entries(np.column_stack([u, v]), every))
        drop = np.subtract(*ends.T)
        sound = self._sound(drop, self._bounds(columns, drop), every) | self._both_fixed(u, v)
        return Dipoles(np.where(sound, drop, np.nan), Differences.of(columns))

    def references(self, terminals: Array) -> Array:
        """For each terminal, the index of the one at which its current leaves: the first in its circuit."""
        _, first, circuit = np.unique(self.potentials.circuit(terminals), return_index=True, return_inverse=True)
        return first[circuit]

    def _mend(self, found: Dipoles, bounds: _Columns, terminals: Array, i: Array, j: Array) -> None:
        """A small resistance can drown in the difference of two large ones. It then gets a solve of its own."""
        u, v = terminals[i], terminals[j]
        sound = np.isinf(found.resistance) | self._sound(found.resistance, bounds, i, j) | self._both_fixed(u, v)
        if len(again := np.flatnonzero(~sound)):
            found.resistance[again], (found.potentials.plus[again], found.potentials.minus[again]) = self._directly(
                u[again], v[again]
            )

    def _through_terminals(self, terminals: Array, i: Array, j: Array) -> Dipoles:
        """For pairs of indices into `terminals`, each within a circuit."""
        references, every = self.references(terminals), np.arange(len(terminals))
        # A pair needs each end's column at both ends. A column's own drop is one more such difference.
        column, other = np.concatenate([i, j, every]), np.concatenate([j, i, references])
        order, drops = np.argsort(column, kind="stable"), np.empty(len(column))
        entries = Entries(terminals[np.column_stack([column, other])[order]], column[order])
        columns, ends = self.potentials.solve(Injections.between(terminals, terminals[references]), entries)
        drops[order] = np.subtract(*ends.T)
        found = Dipoles(drops[: len(i)] + drops[len(i) : 2 * len(i)], Differences(columns[i], columns[j]))
        self._mend(found, self._bounds(columns, drops[2 * len(i) :]), terminals, i, j)
        return found

    def among(self, terminals: Array) -> Array:
        """A square array with the resistance of terminals i < j at [i, j]."""
        count, references = len(terminals), self.references(terminals)
        columns, table = self.potentials.solve(
            Injections.between(terminals, terminals[references]), Entries(terminals[None])
        )
        bounds = self._bounds(columns, table.diagonal() - table[np.arange(count), references])
        for i, j in pairs_of(count):
            resistance = (table[i, i] - table[i, j]) + (table[j, j] - table[j, i])
            found = Dipoles(
                np.where(references[i] == references[j], resistance, np.inf), Differences(columns[i], columns[j])
            )
            self._mend(found, bounds, terminals, i, j)
            table[i, j] = found.resistance
        return table

    def judged(self, failed: int) -> list[Outcome]:
        """Warn of the `failed` resistances. The solves count as converged if there are none."""
        outcomes = self.potentials.outcomes
        if not failed:
            return [outcome._replace(converged=True) for outcome in outcomes]
        worst = max(outcomes, key=lambda outcome: outcome.max_error)
        warn(
            "not-converged",
            f"{plural(failed, 'resistance')} did not converge, and {'is' if failed == 1 else 'are'} given as nan. "
            f"In the worst solve, {cause_of_miss(worst, self.goal, self.potentials.graph.decades)}.",
        )
        return [outcome._replace(converged=outcome.converged and outcome is not worst) for outcome in outcomes]
