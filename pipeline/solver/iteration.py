"""One run of conjugate gradients or Richardson iteration (Algorithm 5) on a block.

Columns share the passes over the matrix and nothing else. A finished one is frozen, so its bytes do not
depend on the others, on the block's width, or on the number of workers.
"""

import datetime
import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..passes.operators import NO_INDEX, Part
from ..passes.preconditioner import Preconditioner
from ..passes.substitution import Substitution
from ..passes.system import System
from ..passes.vectors import Vector, reading
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..store.arrays import ArraySet
from .goal import Goal, Quality

# A run gains no more in the residual than this before rounding takes over. The next starts from the true residual.
_RUN_GAIN = 1e-14
# Iterations that may go by without halving the distance from the goal:
# with a chain that is likely to be good, and with any other.
_PATIENCE = 30, 200
# A run's Lanczos estimates count if their ratio is at most this. Until then, the spectrum is that of most chains.
PLAUSIBLE, USUAL = 30, Quality(0.3, 4.0)
# The error is judged again after the run, and should pass.
_MARGIN = 0.95
_EPSILON = float(np.finfo(np.float64).eps)


class Run(NamedTuple):
    """For each column at its end: rᵀWr, the peaks of |Wr| and |x|, and the norm of the current that rounding may hide.

    `gained` is the energy xᵀLx that the run added, and `spectra` its Lanczos estimates.
    """

    energy: Array
    z_peak: Array
    x_peak: Array
    noise: Array
    gained: Array
    spectra: list[Quality | None]


class History:
    """Each column's iterations and residuals so far."""

    def __init__(self, width: int, report: Callable[[str], None] | None = None) -> None:
        self.iterations = np.zeros(width, int)
        self.residuals: list[list[float]] = [[] for _ in range(width)]
        self._report, self._began = report, time.monotonic()

    def record(self, active: Array, relative: Array, target: float | None) -> None:
        for column in np.flatnonzero(active):
            self.residuals[column].append(float(relative[column]))
        if self._report and active.any() and 0 < (worst := relative[active].max()) < math.inf:
            line = f"solve: iteration {self.iterations.max()}, residual {worst:.1e}"
            if target and target < worst < 0.5:
                left = (time.monotonic() - self._began) * (math.log(target) / math.log(worst) - 1)
                line += f", about {datetime.timedelta(seconds=round(left))} left for this block"
            self._report(line)


def ritz_extremes(alpha: Sequence[float], beta: Sequence[float]) -> Quality | None:
    """The extreme eigenvalues of the Lanczos matrix that the coefficients of CG define."""
    a, b = np.array(alpha[:300]), np.array(beta[1:300])
    if not len(a) or not (np.all(a > 0) and np.all(b >= 0) and np.isfinite((1 / a).sum() + a.sum() + b.sum())):
        return None
    matrix = np.diag(1 / a + np.append(0, b / a[:-1])) + np.diag(np.sqrt(b) / a[:-1], -1)
    values = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else [0.0]
    return Quality(float(values[0]), float(values[-1])) if values[0] > 0 else None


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
        system, goal, history, factor = self.system, self.goal, self.history, self.system.operators.factor
        doubtful = self.precise & ((smallest < 0.1) | (not factor.exact))
        patience = np.where(doubtful, *_PATIENCE[::-1]) * (math.exp(2 * goal.delta) if goal.richardson else 1)
        active, steps, found, waited = chosen.copy(), system.sums(2), system.sums(4), np.zeros(system.width)
        coefficients: list[tuple[Array, Array, Array]] = []
        rho, gained, mark = np.full(system.width, np.inf), self._reduce(), np.full((2, system.width), np.inf)
        target, least = np.zeros(system.width), smallest * (_MARGIN if goal.quality else USUAL.smallest)
        for step in itertools.count():
            previous, (squares, rho) = rho, self._down(steps[:1], not step)
            norm, steps[1] = np.sqrt(squares), np.where(active & (not goal.richardson), rho / previous, 0.0)
            # After what is likely the last step, the product is not needed.
            multiplied = bool(factor.parts) and bool((active & (norm > target)).any())
            z_peak, x_peak, curvature = self._up(steps, not step, multiplied)
            x_peak = np.maximum(x_peak, known_peak)
            if not step:
                floor = _RUN_GAIN * norm
                target = np.maximum(0.99 * (goal.rtol or np.inf) * system.size, floor)
                # Light rows may need more. But a diagonal would amplify what rounding left outside the range of L.
                exhausted = floor * (_RUN_GAIN if factor.exact else 1)
                # Rounding in L p, whose currents are at most √(heaviest · energy), and in b.
                gap = (
                    _EPSILON * (system.size + np.sqrt(factor.heaviest * (np.abs(rho) + gained)))
                    + system.slack * system.size
                )
            else:
                history.record(active, norm / system.size, goal.rtol)
            noise = gap + np.finfo(np.float64 if self.precise else np.float32).eps * norm
            found[:, active] = np.array([rho, z_peak, x_peak, noise])[:, active]
            for column in np.flatnonzero(active & (norm <= target)) if goal.max_error and not goal.quality else ():
                if (seen := self._spectrum(coefficients, int(column))) and seen.condition * smallest[
                    column
                ] < PLAUSIBLE:
                    least[column] = _MARGIN * min(seen.smallest, smallest[column])
            allowed = (goal.max_error or np.inf) * least * x_peak
            # Noise counts here only where iterating can bring it under the bound.
            error = z_peak + np.where(gap * factor.reach < allowed / 2, noise * factor.reach, 0.0)
            distance = np.array(
                [np.maximum(norm / target, 1), np.maximum(np.nan_to_num(error / allowed, posinf=np.inf), 1)]
            )
            halved = distance < mark / 2
            mark, waited = np.where(halved, distance, mark), np.where(halved.any(axis=0), 0, waited + 1)
            active &= (distance > 1).any(axis=0) | ((history.iterations < goal.least) & (norm > floor)) | (not step)
            active &= (norm > exhausted) & (waited < patience) & (history.iterations < goal.maxiter)
            if not active.any():
                break
            curvature = curvature if multiplied else self._product()
            alpha = np.where(history.iterations, 1 / math.cosh(goal.delta), 1.0) if goal.richardson else rho / curvature
            active &= np.isfinite(alpha) & (alpha > 0)
            steps[0] = np.where(active, alpha, 0.0)
            gained += np.where(active, alpha * (2 * rho - alpha * curvature), 0.0)
            coefficients.append((active.copy(), steps[0].copy(), steps[1].copy()))
            history.iterations += active
        spectra = [self._spectrum(coefficients, column) for column in range(system.width)]
        found[2] = np.maximum(self._extend(), known_peak)
        return Run._make([*found, gained, spectra])

    def _spectrum(self, coefficients: list[tuple[Array, Array, Array]], column: int) -> Quality | None:
        steps = [(alpha[column], beta[column]) for active, alpha, beta in coefficients if active[column]]
        return ritz_extremes(*zip(*steps, strict=True)) if steps and not self.goal.richardson else None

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
        """r −= α q, and the first half of W r. Returns ‖r‖² and rᵀWr."""
        system = self.system

        def work(part: Part) -> Array:
            r, q, sums = self.r.get(part), system.nothing if fresh else self.q.get(part), system.sums(2)
            sums[1] = self.preconditioner.down(
                part, lambda inlet: updates.advance(r, q, alpha, inlet.places, inlet.b, sums, system.lanes)
            )
            if not fresh:
                self.r.put(part, r)
            return sums

        squares, energy = system.total(work, reading(self.r, self.q, sets=Part.sampled_sets))
        return squares, energy + self.preconditioner.across()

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

        def sets(part: Part) -> list[ArraySet]:
            return part.sampled_sets() + [part.reduced_rows] * multiply

        found = system.each(
            work, reading(*(self.p, self.x) * (not fresh), *preconditioner.work, sets=sets), backwards=True
        )
        return found[:, 0].max(axis=0), found[:, 1].max(axis=0), found[:, 2].cumsum(axis=0)[-1]

    def _multiply(self, part: Part, p: Array, first: int) -> Array:
        q, sums = self.q.blank(part), self.system.sums()
        updates.product(*part.reduced_matrix(), p, first, q, sums, self.system.lanes)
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
