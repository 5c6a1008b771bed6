"""One run of conjugate gradients or Richardson iteration (Algorithm 5) on a block.

Columns share the passes over the matrix and nothing else. A finished one is frozen, so its bytes do not
depend on the others, on the block's width, or on the number of workers.
"""

import datetime
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..passes.operators import NO_INDEX, Part
from ..passes.preconditioner import Preconditioner
from ..passes.substitution import Substitution
from ..passes.system import System
from ..passes.vectors import Vector, no_sets, reading
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.lanes import fetching
from ..store.arrays import ArraySet
from .goal import Goal, Quality
from .stopping import Stopping

_ROUNDED_ENERGY = 1e-9
_NO_PIVOTS = np.empty(0)


class Run(NamedTuple):
    """For each column at its end: rᵀWr, the peaks of |Wr| and |x|, and the norm of the current that rounding may hide.

    `gained` is the energy xᵀLx that the run added, and `spectra` its Lanczos estimates. An `indefinite` one met
    a direction of negative energy.
    """

    energy: Array
    z_peak: Array
    x_peak: Array
    noise: Array
    gained: Array
    spectra: list[Quality | None]
    indefinite: Array


class History:
    """Each column's iterations and residuals so far."""

    def __init__(self, width: int, report: Callable[[str], None] | None = None) -> None:
        self.iterations = np.zeros(width, int)
        self.residuals: list[list[float]] = [[] for _ in range(width)]
        self._report, self._began = report, time.monotonic()

    def __reduce__(self) -> tuple[Any, ...]:
        """Passes that go to a worker take their owner along, but never need this."""
        return History, (0,)

    def record(self, active: Array, relative: Array, target: float | None) -> None:
        for column in np.flatnonzero(active):
            self.residuals[column].append(float(relative[column]))
        if self._report and active.any() and 0 < (worst := relative[active].max()) < math.inf:
            line = f"solve: iteration {self.iterations.max()}, residual {worst:.1e}"
            if target and target < worst < 0.5:
                left = (time.monotonic() - self._began) * (math.log(target) / math.log(worst) - 1)
                line += f", about {datetime.timedelta(seconds=round(left))} left for this block"
            self._report(line)


class Iteration:
    """Turns the residual in `vector` into the change of x that removes it.

    The exact levels are passed once at either end. In between, the vectors have only the rows that those leave.
    """

    def __init__(self, system: System, goal: Goal, history: History, vector: Vector, precise: bool) -> None:
        self.system, self.goal, self.history, self.vector, self.precise = system, goal, history, vector, precise
        dtype, self.x = (
            np.float64 if precise else np.float32,
            vector.skipping([p.exact for p in system.operators.parts]),
        )
        self.p = system.vector("p", dtype, reduced=True, halo=True)
        self.q, self.r = system.vector("q", reduced=True), system.vector("r", reduced=True)
        self.preconditioner = Preconditioner(
            system.operators, system.width, dtype, partial(system.vector, "w", dtype, True)
        )

    def run(self, chosen: Array, smallest: Array, known_peak: Array | float = 0.0) -> Run:
        """`smallest` is the least eigenvalue of W L, as far as it is known. `known_peak` is that of |x| so far."""
        system, goal, history = self.system, self.goal, self.history
        active, steps, found, gained = chosen, system.sums(2), system.sums(4), self._reduce()
        norm, rho = self._down(steps[:1], True)
        indefinite, length = np.zeros(system.width, bool), np.zeros(system.width)
        stopping = Stopping(system, goal, self.precise, smallest, norm, np.abs(rho) + gained)
        for step in itertools.count():
            # After what is likely the last step, the product is not needed.
            multiplied = bool(system.operators.factor.parts) and bool((active & (norm > stopping.target)).any())
            z_peak, x_peak, curvature = self._up(steps, not step, multiplied)
            x_peak = np.maximum(x_peak, known_peak)
            found[:, active] = np.array([rho, z_peak, x_peak, stopping.noise(norm)])[:, active]
            if not (active := stopping.going_on(active, history.iterations, norm, z_peak, x_peak)).any():
                break
            curvature = curvature if multiplied else self._product()
            alpha = np.where(history.iterations, 1 / math.cosh(goal.delta), 1.0) if goal.richardson else rho / curvature
            # pᵀW⁻¹p, against which pᵀLp is an eigenvalue.
            length = np.abs(rho) + steps[1] ** 2 * length
            indefinite |= active & (curvature < -_ROUNDED_ENERGY * length)
            active = active & np.isfinite(alpha) & (alpha > 0)
            steps[0] = np.where(active, alpha, 0.0)
            gained += np.where(active, alpha * (2 * rho - alpha * curvature), 0.0)
            stopping.record(active, *steps)
            history.iterations += active
            previous, (norm, rho) = rho, self._down(steps[:1], False)
            steps[1] = np.where(active & (not goal.richardson), rho / previous, 0.0)
            history.record(active, norm / system.size, goal.rtol)
        found[2] = np.maximum(self._extend(), known_peak)
        return Run._make([*found, gained, [stopping.spectrum(column) for column in range(system.width)], indefinite])

    def _reduce(self) -> Array:
        """Pass the exact levels, and set r. Returns their share of rᵀWr."""
        system = self.system

        def work(part: Part) -> Array:
            rows, energy = self.vector.own(part), np.zeros(system.width)
            if part.stored and part.stored.exact:
                energy = Substitution(system.operators, rows).forward(part.stored.exact.group, 0)
                self.vector.put(part, rows)
            self.r.write(part, 0, rows[part.exact :])
            return energy

        return system.total(work, reading(self.vector, sets=Part.exact_sets))

    def _extend(self) -> Array:
        """Pass them back. Returns the peaks of the result."""
        system = self.system

        def work(part: Part) -> Array:
            rows, peaks = self.vector.own(part), system.sums()
            if part.stored and part.stored.exact:
                Substitution(system.operators, rows).backward(part.stored.exact.group, 0)
                self.vector.put(part, rows)
            updates.add_up(rows, NO_INDEX, system.sums(3), peaks, system.lanes)
            return peaks[0]

        return system.each(work, reading(self.vector, sets=Part.exact_sets)).max(axis=0)

    def _down(self, alpha: Array, fresh: bool) -> tuple[Array, Array]:
        """r −= α q, and the first half of W r, or all of a diagonal. Returns ‖r‖ and rᵀWr."""
        system, operators = self.system, self.system.operators

        def work(part: Part) -> Array:
            r, q, sums = self.r.get(part), system.nothing if fresh else self.q.get(part), system.sums(2)
            pivot = operators.factor.rounds[0][part.index].pivots.read("pivot") if operators.diagonal else _NO_PIVOTS
            energy = self.preconditioner.down(
                part, lambda inlet: updates.advance(r, q, alpha, pivot, inlet.places, inlet.b, sums, system.lanes)
            )
            sums[1] += energy
            if not fresh:
                self.r.put(part, r)
            return sums

        sets = Part.sampled_sets if operators.factor.parts else no_sets
        squares, energy = system.total(work, reading(self.r, self.q, sets=sets, gives=self.preconditioner.currents))
        return np.sqrt(squares), energy if operators.diagonal else energy + self.preconditioner.across()

    def _up(self, steps: Array, fresh: bool, multiply: bool) -> tuple[Array, Array, Array]:
        """The second half of z = W r, x += α p, p = z + β p, and perhaps q = L p.

        Returns the peaks of |z| and |x|, and pᵀq. Each partition keeps p on its halo too, so the product need not wait
        for its neighbours.
        """
        system, preconditioner = self.system, self.preconditioner

        def work(part: Part) -> Array:
            p, x = (vector.blank(part) if fresh else vector.get(part) for vector in (self.p, self.x))
            found = system.sums(3)
            if part.stored:
                halo = preconditioner.coarse, part.stored.links.read("halo")
                updates.turn(*halo, p[len(x) :], system.nothing, steps, fresh, found, system.lanes)
            updates.turn(*preconditioner.up(part), p[: len(x)], x, steps, fresh, found, system.lanes)
            self.p.put(part, p)
            self.x.put(part, x)
            if multiply:
                found[2] = self._multiply(part, p, 0)
            return found

        def read(part: Part) -> list[ArraySet]:
            return part.sampled_sets() + [part.reduced_rows] * multiply

        sets = read if system.operators.factor.parts else no_sets
        found = system.each(
            work,
            reading(*(self.p, self.x) * (not fresh), *preconditioner.work, sets=sets, takes=[preconditioner.coarse]),
            backwards=True,
        )
        return found[:, 0].max(axis=0), found[:, 1].max(axis=0), found[:, 2].cumsum(axis=0)[-1]

    def _multiply(self, part: Part, p: Array, first: int) -> Array:
        q, sums = self.q.blank(part), self.system.sums()
        updates.product(*part.reduced_matrix(), p, first, q, sums, fetching(p))
        self.q.put(part, q)
        return sums[0]

    def _product(self) -> Array:
        """q = L p, as a pass of its own. Returns pᵀq."""
        shared = None if self.system.operators.factor.parts else self.system.published(self.p)

        def work(part: Part) -> Array:
            return (
                self._multiply(part, self.p.get(part), 0)
                if shared is None
                else self._multiply(part, shared, part.first)
            )

        return self.system.total(work, reading(self.p, sets=lambda part: [part.reduced_rows]))
