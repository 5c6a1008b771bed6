"""Judging and mending a solution in arithmetic that loses no current. Only badly scaled problems come here."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..passes.operators import Part
from ..passes.preconditioner import WholePreconditioner
from ..passes.system import SPARE, System
from ..passes.vectors import Vector, reading
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.vectors import conserving
from ..store.arrays import ArraySet
from .goal import Goal
from .iteration import History

# Cycles in a row that may fail to gain a factor of 2, each with a wider interval than the last.
_ATTEMPTS = 3


class Check(NamedTuple):
    """For each column: ‖r‖₂, the ‖r‖₂ that rounding x can leave, rᵀWr, bᵀx, and the peaks of |Wr| and |x|."""

    norm: Array
    floor: Array
    energy: Array
    work: Array
    z_peak: Array
    x_peak: Array


def _factor_sets(part: Part) -> list[ArraySet]:
    return part.exact_sets() + part.sampled_sets()


class Checker:
    def __init__(self, system: System, r: Vector) -> None:
        self.system, self.r, self._noise = system, r, system.vector(SPARE)
        self._preconditioner = WholePreconditioner(system.operators, system.width, partial(system.vector, SPARE), True)

    def check(self) -> Check:
        """Sets r. The estimates include all that rounding can have hidden."""
        found, currents = self._apply(None, None), self._preconditioner.currents
        energy = self._total_energy(
            self.system.total(self._noise_down, reading(self._noise, sets=_factor_sets, gives=currents))
        )
        hidden = self.system.each(
            lambda part: self._peaks(part, None, None), reading(sets=_factor_sets, takes=currents[:1])
        ).max(axis=0)[0]
        return found._replace(
            energy=(np.sqrt(np.abs(found.energy)) + np.sqrt(np.abs(energy))) ** 2, z_peak=found.z_peak + hidden
        )

    def chebyshev(
        self, goal: Goal, history: History, chosen: Array, interval: Array, distance: Callable[[Check], Array]
    ) -> None:
        """Iterate without inner products, which see only the heaviest part of a graph, until `distance` is under 1.

        `interval` should hold each column's spectrum of W L. It is widened after each cycle that gains too little.
        """
        system, active, (low, high) = self.system, chosen.copy(), interval
        direction, steps = system.vector(SPARE), system.sums(3)
        age, failures, rho, began = np.zeros((4, system.width))
        for step in itertools.count():
            centre, radius, fresh = (high + low) / 2, (high - low) / 2, age == 0
            previous, rho = rho, np.where(fresh, radius / centre, 1 / (2 * centre / radius - rho))
            steps[0], steps[1] = np.where(fresh, 1 / centre, 2 * rho / radius), np.where(fresh, 0, rho * previous)
            steps[2] = step > 0
            steps[:2, ~active] = 0
            found = self._apply(direction, steps)
            history.iterations += active
            history.record(active, found.norm / system.size, None)
            began, age = np.where(fresh, found.z_peak, began), age + 1
            grew = found.z_peak > 100 * began
            ended = grew | (age > 4 * np.sqrt(high / low))
            failed = ended & ~(found.z_peak < began / 2)
            rose = found.z_peak > 2 * began
            high, low = np.where(failed & rose, 3 * high, high), np.where(failed & ~rose, low / 4, low)
            age, failures = np.where(ended, 0, age), np.where(failed, failures + 1, np.where(ended, 0, failures))
            active &= (distance(found) > 0.25) & np.isfinite(found.z_peak + found.norm)
            active &= (failures < _ATTEMPTS) & (history.iterations < goal.maxiter)
            if not active.any():
                return

    def _apply(self, direction: Vector | None, steps: Array | None) -> Check:
        """The residual of x, and z = W r. With a `direction` d, then d = s₀ z + s₁ d and x += d."""
        system, shared = self.system, self.system.published(self.system.x)
        currents = self._preconditioner.currents
        sums = system.total(
            partial(self._residual_down, shared),
            reading(
                system.x, system.b, sets=lambda part: [part.rows, *_factor_sets(part)], takes=[shared], gives=currents
            ),
        )
        energy = self._total_energy(sums[2])
        peaks = system.each(
            lambda part: self._peaks(part, direction, steps),
            reading(system.x, sets=_factor_sets, takes=currents[:1]),
            backwards=True,
        )
        return Check._make([*np.sqrt(sums[:2]), energy, np.abs(sums[3]), *peaks.max(axis=0)])

    def _rows(self, part: Part) -> Array:
        return self.system.operators.arena.allocate((part.count, self.system.width), np.float64)

    def _total_energy(self, of_parts: Array) -> Array:
        return of_parts + self._preconditioner.across()

    def _residual_down(self, shared: Array, part: Part) -> Array:
        system, sums = self.system, self.system.sums(4)
        high, noise, b = self._rows(part), self._noise.blank(part), system.b.get(part)
        low, (x, first) = self._rows(part), system.with_neighbours(part, system.x, shared)
        conserving.residual(
            *part.matrix(), x, first, b, system.means, system.component(part), high, low, noise, sums, system.lanes
        )
        for span in slices(part.count, 1 << 14):
            noise[span] += np.abs(b[span]) * system.slack
            centred = b[span] - system.means[system.component(part)[span] if len(system.share) > 1 else 0]
            sums[3] += np.cumsum(centred * x[first:][span], axis=0)[-1]
        self.r.write(part, 0, high)
        self._noise.put(part, noise)
        sums[2] = self._preconditioner.down(part, high, low)
        return sums

    def _noise_down(self, part: Part) -> Array:
        noise = self._noise.get(part)
        return self._preconditioner.down(part, noise, self.system.operators.arena.zeros(noise.shape, np.float64))

    def _peaks(self, part: Part, direction: Vector | None, steps: Array | None) -> Array:
        system, z = self.system, self._preconditioner.up(part)
        x = system.x.own(part)
        peaks = np.array([np.abs([v.max(axis=0, initial=0), v.min(axis=0, initial=0)]).max(axis=0) for v in (z, x)])
        if direction and steps is not None:
            d, moving = direction.get(part) if steps[2, 0] else direction.blank(part), steps[0] != 0
            for span in slices(part.count, 1 << 14):
                d[span] = np.where(moving, steps[0] * z[span] + np.where(steps[1] != 0, steps[1] * d[span], 0), 0)
                x[span] += d[span]
            direction.put(part, d)
            system.x.put(part, x)
        return peaks
