"""Effective resistances from dipoles: unit currents that enter at one vertex and leave at another.

A pair's resistance is the drop of potential between its ends. Where pairs share their ends, one solve for each end
serves them all, by superposition. Each resistance is judged by a bound on its own error.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import plural
from ..runtime.slicing import slices
from ..solver.goal import Outcome
from ..solver.results import cause_of_miss
from ..stages.support.arrays import Array
from .potentials import ZERO, Differences, Entries, Injections, Potentials

_EPSILON = float(np.finfo(np.float64).eps)
# About so many pairs are listed at a time.
_BATCH_PAIRS = 1 << 18


def pairs_of(count: int) -> Iterator[tuple[Array, Array]]:
    """All pairs of indices i < j below `count`, in batches of two arrays."""
    for span in slices(count, max(1, _BATCH_PAIRS // count)):
        i, j = np.nonzero(np.arange(span.start, span.stop)[:, None] < np.arange(count))
        yield i + span.start, j


def solves_for(pairs: Array) -> int:
    """How many solves some pairs take: one for each pair, or one for each of their ends if those are fewer."""
    return min(len(pairs), len(np.unique(pairs)))


class _Bounds(NamedTuple):
    """For each column, the `drop` between its two ends, and bounds on its error.

    `energy` bounds the error's L-norm, and `entry` bounds its largest entry.
    """

    drop: Array
    energy: Array
    entry: Array


class Dipoles(NamedTuple):
    """For each pair its resistance, and the potentials of one ampere from its first end to its second."""

    resistance: Array
    potentials: Differences


class DipoleSolver:
    """Finds resistances, and adds the solves that they take to `potentials`.

    Vertices are rows of the graph. A resistance whose error may be above the tolerance comes out as NaN.
    """

    def __init__(self, potentials: Potentials) -> None:
        self.potentials = potentials
        self.goal = potentials.goal

    def between(self, pairs: Array) -> Dipoles:
        """The dipoles of some pairs, from one solve for each pair, or one for each vertex if those are fewer.

        The resistance is infinite between two circuits, and zero from a vertex to itself. Both have zero potentials.
        """
        pairs = self.potentials.factorized.vertices.representatives(pairs)
        resistance = np.where(self._are_apart(pairs), np.inf, 0.0)
        wanted = np.flatnonzero((resistance == 0) & (pairs[:, 0] != pairs[:, 1]))
        distinct, inverse = np.unique(np.sort(pairs[wanted], axis=1), axis=0, return_inverse=True)
        terminals, ends = np.unique(distinct, return_inverse=True)
        if len(terminals) < len(distinct):
            i, j = ends.reshape(-1, 2).T
            found = self._through_terminals(terminals, i, j)
        else:
            found = self._directly(distinct[:, 0], distinct[:, 1])
        resistance[wanted] = found.resistance[inverse.ravel()]
        columns = np.full((2, len(pairs)), ZERO)
        columns[:, wanted] = found.potentials.only(inverse.ravel())
        # Each pair was solved from its lower end.
        plus, minus = np.where(pairs[:, 0] > pairs[:, 1], columns[::-1], columns)
        return Dipoles(resistance, Differences(plus, minus))

    def among(self, terminals: Array) -> Array:
        """A square array with the resistance of terminals i < j at [i, j]. Its other entries mean nothing."""
        count = len(terminals)
        references = self.references(terminals)
        # At first, the table has the potential that the current of terminal i gives terminal j.
        columns, table = self.potentials.solve(
            Injections.between(terminals, terminals[references]), Entries(terminals[None])
        )
        bounds = self._bounds(columns, table.diagonal() - table[np.arange(count), references])
        for i, j in pairs_of(count):
            resistance = (table[i, i] - table[i, j]) + (table[j, j] - table[j, i])
            resistance = np.where(references[i] == references[j], resistance, np.inf)
            found = Dipoles(resistance, Differences(columns[i], columns[j]))
            self._mend(found, bounds, terminals, i, j)
            table[i, j] = found.resistance
        return table

    def references(self, terminals: Array) -> Array:
        """For each terminal, the index of the terminal where its current leaves, which is the first in its circuit."""
        _, first, circuit = np.unique(self.potentials.circuit(terminals), return_index=True, return_inverse=True)
        return first[circuit]

    def judged(self, failed: int) -> list[Outcome]:
        """The outcomes of all solves, given that `failed` resistances came out as NaN.

        If none did, every solve counts as converged. Otherwise this warns, and marks the worst solve as a miss.
        """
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

    def _directly(self, u: Array, v: Array) -> Dipoles:
        """The dipoles from each `u[i]` to `v[i]`, with one solve for each pair."""
        every = np.arange(len(u))
        columns, ends = self.potentials.solve(Injections.between(u, v), Entries(np.column_stack([u, v]), every))
        drop = ends[:, 0] - ends[:, 1]
        is_accurate = self._is_accurate(drop, self._bounds(columns, drop), [every]) | self._both_fixed(u, v)
        return Dipoles(np.where(is_accurate, drop, np.nan), Differences.of(columns))

    def _through_terminals(self, terminals: Array, i: Array, j: Array) -> Dipoles:
        """The dipoles from `terminals[i]` to `terminals[j]`, by superposition of one solve for each terminal.

        The two ends of each pair must be in the same circuit.
        """
        references = self.references(terminals)
        # A pair needs the drop from i to j in the column of i, and that from j to i in the column of j. The bounds need
        # the drop from each terminal to its reference.
        column = np.concatenate([i, j, np.arange(len(terminals))])
        other = np.concatenate([j, i, references])
        order = np.argsort(column, kind="stable")
        entries = Entries(terminals[np.column_stack([column, other])[order]], column[order])
        columns, ends = self.potentials.solve(Injections.between(terminals, terminals[references]), entries)
        drops = np.empty(len(column))
        drops[order] = ends[:, 0] - ends[:, 1]
        from_i, from_j, to_references = np.split(drops, [len(i), 2 * len(i)])
        found = Dipoles(from_i + from_j, Differences(columns[i], columns[j]))
        self._mend(found, self._bounds(columns, to_references), terminals, i, j)
        return found

    def _mend(self, found: Dipoles, bounds: _Bounds, terminals: Array, i: Array, j: Array) -> None:
        """Replace those of the `found` dipoles that are not accurate, each by a solve of its own.

        A small resistance can drown in the difference of two large ones.
        """
        u, v = terminals[i], terminals[j]
        is_accurate = np.isinf(found.resistance) | self._is_accurate(found.resistance, bounds, [i, j])
        is_accurate |= self._both_fixed(u, v)
        again = np.flatnonzero(~is_accurate)
        if len(again):
            mended = self._directly(u[again], v[again])
            found.resistance[again] = mended.resistance
            found.potentials.plus[again] = mended.potentials.plus
            found.potentials.minus[again] = mended.potentials.minus

    def _bounds(self, columns: Array, drop: Array) -> _Bounds:
        """Absolute bounds for some solved `columns`, from their relative errors and the `drop` between their ends."""
        outcomes = self.potentials.outcomes
        error = np.array([0.0 if column == ZERO else outcomes[column].error for column in columns])
        max_error = np.array([0.0 if column == ZERO else outcomes[column].max_error for column in columns])
        with np.errstate(invalid="ignore"):
            energy = error * np.sqrt(np.abs(drop))
            # No potential is farther from another, or from the ground, than the two ends are.
            entry = np.where(max_error < 0.1, max_error * np.abs(drop), np.inf)
        return _Bounds(drop, energy, entry)

    def _is_accurate(self, resistance: Array, bounds: _Bounds, terms: list[Array]) -> Array:
        """Whether the bound on each resistance's relative error is within the goal.

        `terms` has one array for each column that a resistance is made of: one for a direct solve, and two for a
        superposition. Each array gives, for every resistance, that column's index in `bounds`.
        """

        def summed(values: Array) -> Any:
            return sum(np.abs(values[index]) for index in terms)

        energy = summed(bounds.energy)
        entry = summed(bounds.entry)
        size = summed(bounds.drop)
        with np.errstate(all="ignore"):
            error = np.fmin(energy / np.sqrt(resistance), 2 * entry / resistance)
            # The sum of the drops is rounded, too.
            error += 4 * _EPSILON * size / resistance
        return self.goal.trusted & (resistance > 0) & (error <= 4 * (self.goal.max_error or 0))

    def _are_apart(self, pairs: Array) -> Array:
        """Whether the ends of each pair are in different circuits."""
        one, other = self.potentials.circuit(pairs.T)
        return one != other

    def _both_fixed(self, u: Array, v: Array) -> Array:
        return np.isin(u, self.potentials.fixed) & np.isin(v, self.potentials.fixed)
