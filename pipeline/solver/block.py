"""Solving one block to its goal, with no more care than its columns need.

A run in float32 settles ordinary problems. Where rounding may have fooled it, or it missed, the solution is checked
without losing any current, and improved by runs in float64 and then by Chebyshev iteration.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..passes.frames import save_frames
from ..passes.system import SPARE, Bounds, System
from ..passes.transfer import Sink, Source
from ..passes.units import Units
from ..passes.vectors import Vector
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from .checking import Check, Checker
from .goal import Goal, Outcome, Quality
from .iteration import History, Iteration
from .stopping import trusted_spectrum
from .translation import Translation

# Even Lanczos estimates that are not plausible count if error and rounding are this low.
_CLEAN = 1e-6
_SOME_DIGITS = 0.1
# A run sees the residual of the graph's rows. That of the users' rows is measured after it, and should pass.
_UNSURE_AIM = 0.2
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)


class Job(NamedTuple):
    """`sink` makes the receiver of the solutions, where the job runs. `bounds` hold without sources of current.

    If there is a store for `frames`, they are saved there too. The iteration may start from a `guess`. With a
    `translation`, both sides are the users' own.
    """

    source: Source
    sink: Callable[[], Sink]
    bounds: Bounds | None = None
    frames: Store | None = None
    guess: Source | None = None
    translation: Translation | None = None


class Block:
    """`residual`, `error` and `max_error` are each column's latest, relative to b and x."""

    def __init__(self, system: System, goal: Goal, report: Callable[[str], None] | None = None) -> None:
        self.system, self.goal, self.history = system, goal, History(system.width, report)
        self.residual, self.floor, self.error, self.max_error, self._peak = np.zeros((5, system.width))
        self._precise, factor = goal.precise or system.operators.precise, system.operators.factor
        self._units: Units | None = None
        self._r: Vector | None = None
        known = goal.quality or Quality(factor.smallest or 1.0, 1.0)
        self.spectrum = np.array(known)[:, None].repeat(system.width, axis=1)

    def solve(self, job: Job) -> tuple[list[Outcome], Any, list[ArraySet]]:
        system, translation = self.system, job.translation
        sink = translation.sink(job.sink) if translation else job.sink()
        with np.errstate(all="ignore"):
            system.load(translation.source if translation else job.source)
            active, norm, removed = ~(system.size == 0), np.ldexp(system.size, system.exponent), system.removed
            if translation and translation.measures:
                self._units, norm, system.aim = Units(system), translation.size, _UNSURE_AIM
                self._norm, removed = norm, np.maximum(removed[: len(norm)], translation.removed)
            if job.guess:
                self._run_from(translation.guess(job.guess) if translation else job.guess, active, job.bounds)
            else:
                self._first_run(active, job.bounds)
            if (active := active & ~(self._distance() <= 1)).any():
                self._refine(active, job.bounds)
            # If x depends on where b's rounding error goes, that error is projected away like any other sum.
            if (sensitive := (system.slack > 0) & ~(self._distance() <= 1)).any():
                system.project_fully(sensitive)
                system.reset(sensitive)
                self._refine(sensitive, job.bounds)
            converged = self._distance() <= 1
            frames = save_frames(job.frames, system) if job.frames else []
            largest = system.unload(sink)
        # Undoing the scaling can overflow, or lose the digits.
        lost = ~np.isfinite(largest) | ((largest < _SMALLEST_NORMAL * 2.0**-30) & (system.size != 0))
        self.residual[lost] = self.max_error[lost] = np.inf
        outcomes = [
            Outcome(
                iterations=int(self.history.iterations[c]),
                residual=float(self.residual[c]),
                converged=bool(converged[c] and not lost[c] and self.goal.trusted),
                error=float(self.error[c]),
                max_error=float(self.max_error[c]),
                removed=float(removed[c]),
                norm=float(norm[c]),
                sensitive=bool(sensitive[c]),
                # One curve is enough for a plot.
                history=[] if c else self.history.residuals[c],
            )
            for c in range(system.columns)
        ]
        return outcomes, sink.close(), frames

    def _distance(self) -> Array:
        return self.goal.distance(self.residual, self.floor, self.error, self.max_error)

    def _first_run(self, active: Array, bounds: Bounds | None) -> None:
        system, goal, factor = self.system, self.goal, self.system.operators.factor
        run = Iteration(system, goal, self.history, system.x, self._precise).run(active, self.spectrum[0])
        clean = run.z_peak + run.noise * factor.reach < _CLEAN * run.x_peak
        for column, found in enumerate(() if goal.quality else run.spectra):
            self.spectrum[:, column] = trusted_spectrum(found, self.spectrum[0, column], clean[column])
        moved = self._settle(active, bounds)
        residual = self._gauged(system.residual(self.r if self._units else None)) / system.yardstick
        energy = (np.sqrt(np.abs(run.energy)) + run.noise * math.sqrt(factor.reach)) ** 2
        error = np.sqrt(energy / self.spectrum[0] / run.gained)
        max_error = ((run.z_peak + run.noise * factor.reach) / self.spectrum[0] + moved) / run.x_peak * system.magnified
        self._update(active, residual, 0 * residual, error, max_error)

    def _run_from(self, guess: Source, active: Array, bounds: Bounds | None) -> None:
        """A guess may hide errors of any size, so it always ends in a full check."""
        system, goal = self.system, self.goal
        system.start_from(guess)
        if (worse := ~((norm := system.residual(self.r)) < system.size)).any():
            system.reset(worse)
            norm = system.residual(self.r)
        going, peak = active & (self._gauged(norm) > (goal.rtol or 0) * system.yardstick), system.peaks(system.x)
        run = Iteration(system, goal, self.history, self.r, self._precise).run(going, self.spectrum[0], peak)
        for column, found in enumerate(() if goal.quality else run.spectra):
            # A short run has not seen the whole spectrum.
            self.spectrum[:, column] = min(trusted_spectrum(f, self.spectrum[0, column]) for f in (found, None))
        system.add(self.r, going)
        self._settle(active, bounds)
        self._check(active)

    @property
    def r(self) -> Vector:
        self._r = self._r or self.system.vector(SPARE)
        return self._r

    def _gauged(self, norm: Array) -> Array:
        """`norm` is that of r."""
        if self._units:
            self._units.gauge(self.r, norm, self._norm)
        return norm

    def _settle(self, active: Array, bounds: Bounds | None) -> Array:
        if self.goal.centred:
            self.system.centre(self.system.x, active, self._units.masses if self._units else None)
        return self.system.clip(bounds, active) if bounds else np.zeros(self.system.width)

    def _update(self, active: Array, *values: Array) -> None:
        for mine, found in zip((self.residual, self.floor, self.error, self.max_error), values, strict=True):
            np.fmin(found, np.inf, out=mine, where=active)

    def _measures(self, check: Check) -> tuple[Array, ...]:
        size, smallest = self.system.yardstick, self.spectrum[0]
        error = np.sqrt(np.abs(check.energy) / smallest / check.work)
        return (
            check.norm / size,
            check.floor / size,
            error,
            check.z_peak / smallest / check.x_peak * self.system.magnified,
        )

    def _check(self, active: Array) -> None:
        check = Checker(self.system, self.r).check()
        self._peak = check.x_peak
        self._gauged(check.norm)
        self._update(active, *self._measures(check))

    def _unfinished(self, active: Array) -> Array:
        return active & ~(self._distance() <= 1) & (self.history.iterations < self.goal.maxiter)

    def _start_again(self, active: Array) -> None:
        """Zero is a better start than a solution without one right digit."""
        if (broken := active & ~(self.max_error * self.spectrum[0] < _SOME_DIGITS)).any():
            self.system.reset(broken)
            self._check(broken)

    def _refine(self, chosen: Array, bounds: Bounds | None) -> None:
        system, goal = self.system, self.goal
        self._check(chosen)
        # A residual at the floor of rounding is accepted only after a run has tried to lower it.
        active = self._unfinished(chosen) | (
            chosen & (self.residual > (goal.rtol or np.inf)) & (self.residual > self.floor / 8)
        )
        # From zero, a run in float64 would only repeat the first.
        active &= (self.history.iterations < goal.maxiter) & ((self.max_error < _SOME_DIGITS) | (not self._precise))
        while active.any():
            before = self._distance()
            self._start_again(active)
            if not system.operators.factor.exact:
                system.centre(self.r, active)
            Iteration(system, goal, self.history, self.r, True).run(active, self.spectrum[0], self._peak)
            system.add(self.r, active)
            self._settle(active, bounds)
            self._check(active)
            active = self._unfinished(active) & (self._distance() < before / 2) & (self.max_error < _SOME_DIGITS)
        # What is left of the residual alone is rounding, which no method lowers.
        wrong = goal.distance(0 * self.residual, self.floor, self.error, self.max_error) > 1
        if (active := self._unfinished(chosen) & (wrong | (self.residual > self.floor))).any():
            self._start_again(active)
            interval = np.array([0.7 * self.spectrum[0].clip(max=0.5), 1.3 * self.spectrum[1].clip(3, 30)])
            lenient = replace(goal, strict=False)
            Checker(system, self.r).chebyshev(
                goal, self.history, active, interval, lambda c: lenient.distance(*self._measures(c))
            )
            self._settle(active, bounds)
            self._check(active)
