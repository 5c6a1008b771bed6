"""Bringing the columns of a block to their goal, with no more care than each needs. See docs/accuracy.md.

1. A first run, in the chain's own precision, settles ordinary problems.
2. Where rounding may have fooled it, or it missed, x is checked in arithmetic that loses no current.
3. A column that fails the check gets corrections from runs in float64.
4. If those stall, Chebyshev iteration goes on in the arithmetic of the check.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..columns.loading import LoadedSides
from ..columns.streams import Source
from ..columns.units import ScaledUnits, UsersScale, users_masses
from ..operators.matrix import Matrix
from ..operators.sides import PlainSides
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from .chebyshev import Chebyshev
from .checking import Check, Checker
from .goal import Goal, Quality
from .runs import RunSetup
from .solution import Bounds, Solution
from .spectrum import trusted_spectrum
from .stopping import Run, Targets

# If a run's relative error, with its noise, is below this, even implausible Lanczos estimates are believed.
_CLEAN_ERROR = 1e-6
# A solution with a larger error than this is no better a start than zero.
_SOME_DIGITS = 0.1
# A run aims at this fraction of the tolerance, since the residual is measured again after it, and should pass.
_AIM = 0.99
# It aims lower if the users' rows are not the graph's, as it sees only the residual of the graph's.
_UNSURE_AIM = 0.2
# A residual under this share of its floor is as low as rounding lets it be.
_AT_FLOOR = 1 / 8


class Accuracy(NamedTuple):
    """How accurate each column is. Residuals are relative to b, and errors to x."""

    residual: Array
    # The residual that rounding x to float64 can leave. It is 0 until x has been checked.
    floor: Array
    # The estimated error in the L-norm.
    error: Array
    # The estimated error of the worst entry.
    max_error: Array


class Refinement:
    """Takes one block through the steps above. `solution` has its x, and `accuracy` the latest figures for that x.

    If the users' rows are not the graph's, `users_size` is the norm of their b. If there are `bounds`, x is clipped to
    them. In the methods, `columns` is a mask, which marks those of the block's columns that a step is for.
    """

    def __init__(
        self, setup: RunSetup, b: LoadedSides, goal: Goal, bounds: Bounds | None, users_size: Array | None
    ) -> None:
        operators = setup.operators
        width = b.width
        self.accuracy = Accuracy(*np.zeros((4, width)))
        self.solution = Solution(operators, b, Matrix(operators).potentials(width, resident=0.0))
        # The columns whose x depends on where the rounding of b's sum goes.
        self.sensitive = np.zeros(width, bool)
        self._setup = setup
        self._operators = operators
        self._history = setup.history
        self._b = b
        self._goal = goal
        self._bounds = bounds
        self._r: Vector | None = None
        self._solution_peak = np.zeros(width)
        known = goal.quality or Quality(operators.factor.smallest or 1.0, 1.0)
        self._smallest = np.full(width, known.smallest)
        self._largest = np.full(width, known.largest)

        given = operators.graph.given
        self._users_size = users_size
        self._aim = _AIM if users_size is None else _UNSURE_AIM
        self._users_scale = UsersScale(b.size, np.ones(width))
        self._masses = users_masses(operators) if users_size is not None else None
        self._units = ScaledUnits(operators, given) if users_size is not None and given and given.scales else None

    def solve(self, guess: Source | None) -> None:
        """Solve every column that is not zero."""
        columns = self._b.size != 0
        if guess:
            self._run_from(guess, columns)
        else:
            self._run_from_zero(columns)
        if (missed := columns & ~self.converged()).any():
            self._refine(missed)
        # A sum that is only rounding has so far been left in b, as its `slack`. If such a column still misses its
        # goal, that sum is projected away like any other, and the column is solved again. One that has used up its
        # iterations keeps its x.
        self.sensitive = self._unfinished(self._b.slack > 0)
        if self.sensitive.any():
            self._b.project_fully(self.sensitive)
            self.solution.reset(self.sensitive)
            self._refine(self.sensitive)

    def converged(self) -> Array:
        return self._distance() <= 1

    def _run_from_zero(self, columns: Array) -> None:
        """Make the first run, from x = 0, and estimate the accuracy of its result without a check.

        The run's own bounds on rounding are loose, but enough for an ordinary problem.
        """
        reach = self._operators.factor.reach
        self.solution.x, run = self._setup.solve(self._b, self._targets(columns))
        measures = run.measures
        correction_peak = measures.correction_peak + run.noise * reach
        self._learn_spectrum(run, is_clean=correction_peak < _CLEAN_ERROR * measures.solution_peak)

        moved = self.solution.clip(self._bounds, columns) if self._bounds else np.zeros(len(columns))
        r = self._residual_vector() if self._units else None
        needs_own_residual = self._bounds or self._units or self._operators.has_exact_levels
        if self._goal.centred and self.solution.components.any_floats:
            norm = self.solution.centre_and_measure(columns, self._masses, r)
        elif self._setup.precision.split and not needs_own_residual:
            # The run has ended with the true residual of this very x.
            norm = measures.norm
        else:
            norm = self.solution.residual_norm(r)
        self._update_users_scale(norm)

        energy = (np.sqrt(measures.energy) + run.noise * math.sqrt(reach)) ** 2
        largest_error = correction_peak / self._smallest + moved
        found = Accuracy(
            residual=norm / self._users_scale.size,
            floor=np.zeros(len(columns)),
            error=np.sqrt(energy / self._smallest / run.gained),
            max_error=largest_error / measures.solution_peak * self._users_scale.magnification,
        )
        self._record(columns, found)

    def _run_from(self, guess: Source, columns: Array) -> None:
        """Make the first run from a `guess`, or from zero where that has the smaller residual.

        A guess may hide errors of any size, so this always ends in a full check.
        """
        solution = self.solution
        solution.x = solution.matrix.potentials(self._b.width, self._setup.layout.resident.solution)
        self._b.load_guess(guess, solution.x)
        r = self._residual_vector()
        norm = solution.residual_norm(r)
        if (worse_than_zero := ~(norm < self._b.size)).any():
            solution.reset(worse_than_zero)
            norm = solution.residual_norm(r)
        self._update_users_scale(norm)
        self._solution_peak = solution.peaks()
        unsolved = columns & (norm > (self._goal.rtol or 0) * self._users_scale.size)
        change, run = self._setup.solve(PlainSides(r), self._targets(unsolved))
        solution.add(change, unsolved)
        del change
        if not self._goal.quality:
            # A run from a guess may be too short to see the whole spectrum, so assume no better than a usual chain's.
            for column, found in enumerate(run.spectra):
                known = self._smallest[column]
                spectrum = min(trusted_spectrum(found, known), trusted_spectrum(None, known))
                self._smallest[column], self._largest[column] = spectrum
        self._settle_and_check(columns)

    def _refine(self, columns: Array) -> None:
        """Check the columns, and correct those that fail: by runs in float64, and then by Chebyshev iteration."""
        self._check(columns)
        self._correct_in_float64(columns)
        accuracy = self.accuracy
        # A column that misses only by a residual below its floor is left alone, as no method can lower that.
        has_errors = self._goal.distance(*accuracy._replace(residual=np.zeros(len(columns)))) > 1
        if (stalled := self._unfinished(columns) & (has_errors | (accuracy.residual > accuracy.floor))).any():
            self._correct_by_chebyshev(stalled)

    def _correct_in_float64(self, columns: Array) -> None:
        """Solve for the residual and add that to x, for as long as each such run halves the distance from the goal."""
        accuracy = self.accuracy
        # A residual at the floor of rounding is accepted only after a run has tried to lower it.
        may_fall = (accuracy.residual > (self._goal.rtol or np.inf)) & (accuracy.residual > _AT_FLOOR * accuracy.floor)
        going = (self._unfinished(columns) | (columns & may_fall)) & (self._history.iterations < self._goal.maxiter)
        if self._setup.precision.is_float64:
            # From zero, another run in float64 would only repeat the first.
            going &= accuracy.max_error < _SOME_DIGITS
        setup = self._setup.in_float64()
        while going.any():
            before = self._distance()
            self._drop_useless(going)
            r = self._residual_vector()
            if not self._operators.factor.exact:
                self.solution.components.centre(r, going)
            self.solution.add(setup.solve(PlainSides(r), self._targets(going))[0], going)
            self._settle_and_check(going)
            going = self._unfinished(going) & (self._distance() < before / 2) & (accuracy.max_error < _SOME_DIGITS)

    def _correct_by_chebyshev(self, columns: Array) -> None:
        self._drop_useless(columns)
        # The estimates lie inside the spectrum, and may be far off on a problem that came this far.
        low = 0.7 * self._smallest.clip(max=0.5)
        high = 1.3 * self._largest.clip(3, 30)
        lenient = replace(self._goal, strict=False)
        chebyshev = Chebyshev(self.solution, self._checker(), self._history, self._spare_residence())
        chebyshev.run(columns, low, high, lambda check: lenient.distance(*self._accuracy_of(check)), lenient.maxiter)
        del chebyshev
        self._settle_and_check(columns)

    def _drop_useless(self, columns: Array) -> None:
        """Reset x to zero in the columns that have not one right digit, since zero is then the better start."""
        if (useless := columns & ~(self.accuracy.max_error * self._smallest < _SOME_DIGITS)).any():
            self.solution.reset(useless)
            self._check(useless)

    def _settle_and_check(self, columns: Array) -> None:
        """Clip x to its bounds and centre it, where those are asked for, and then check it."""
        if self._bounds:
            self.solution.clip(self._bounds, columns)
        if self._goal.centred:
            self.solution.centre(columns, self._masses)
        self._check(columns)

    def _check(self, columns: Array) -> None:
        """Judge x for some columns by its true residual, which is left in the residual vector."""
        check = self._checker().check()
        self._solution_peak = check.solution_peak
        self._update_users_scale(check.norm)
        self._record(columns, self._accuracy_of(check))

    def _accuracy_of(self, check: Check) -> Accuracy:
        users_scale = self._users_scale
        return Accuracy(
            residual=check.norm / users_scale.size,
            floor=check.floor / users_scale.size,
            error=np.sqrt(check.energy / self._smallest / check.work),
            max_error=check.correction_peak / self._smallest / check.solution_peak * users_scale.magnification,
        )

    def _record(self, columns: Array, found: Accuracy) -> None:
        for known, values in zip(self.accuracy, found, strict=True):
            # This turns a NaN into infinity.
            np.fmin(values, np.inf, out=known, where=columns)

    def _learn_spectrum(self, run: Run, is_clean: Array) -> None:
        """Take each column's extreme eigenvalues from a run's Lanczos estimates, unless the goal has measured ones."""
        if self._goal.quality:
            return
        for column, found in enumerate(run.spectra):
            spectrum = trusted_spectrum(found, self._smallest[column], is_clean[column])
            self._smallest[column], self._largest[column] = spectrum

    def _update_users_scale(self, norm: Array) -> None:
        """Update the conversion of residuals and errors to the users' units, if their rows are not the graph's.

        `norm` is the norm of the residual. If the matrix was scaled, the residual vector must hold that residual.
        """
        if self._users_size is None:
            return
        users_size = np.ldexp(self._users_size, -self._b.exponent)
        if self._units:
            r = self._residual_vector()
            self._users_scale = self._units.users_scale(self.solution.x, r, norm, users_size, self._b.size)
        else:
            self._users_scale = self._users_scale._replace(size=users_size)

    def _targets(self, columns: Array) -> Targets:
        b = self._b
        return Targets(
            self._goal, columns, self._users_scale, self._aim, b.size, b.slack, self._smallest, self._solution_peak
        )

    def _distance(self) -> Array:
        return self._goal.distance(*self.accuracy)

    def _unfinished(self, columns: Array) -> Array:
        """Those of the `columns` that miss their goal, and have iterations left."""
        return columns & ~self.converged() & (self._history.iterations < self._goal.maxiter)

    def _checker(self) -> Checker:
        return Checker(self.solution, self._residual_vector(), self._spare_residence())

    def _residual_vector(self) -> Vector:
        """The vector for residuals. It is made on first use, as an ordinary solve never needs it."""
        if self._r is None:
            self._r = self.solution.matrix.currents(self._b.width, self._spare_residence())
        return self._r

    def _spare_residence(self) -> float:
        rows = sum(partition.count for partition in self._operators.own)
        return self._setup.layout.spare_residence(self._operators.arena, rows)
