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
from typing import NamedTuple

import numpy as np

from ..passes.operators import Part
from ..passes.substitution import Preconditioner
from ..passes.system import System
from ..passes.vectors import Vector, reading
from ..stages.support.arrays import Array
from ..stages.vectors import updates
from .goal import Goal, Quality

# A run gains no more in the residual than this before rounding takes over. The next starts from the true residual.
_RUN_GAIN = 1e-14
# Iterations that may go by without halving the distance from the goal:
# with a chain that is likely to be good, and with any other.
_PATIENCE = 30, 200
# The estimate is checked again after the run, with the least eigenvalue: one that the run finds, or a known one.
_MARGIN = 0.3, 0.8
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


def ritz_extremes(alpha: list[float], beta: list[float]) -> Quality | None:
    """The extreme eigenvalues of the Lanczos matrix that the coefficients of CG define."""
    a, b = np.array(alpha[:300]), np.array(beta[1:300])
    if not len(a) or not (np.all(a > 0) and np.all(b >= 0) and np.isfinite((1 / a).sum() + a.sum() + b.sum())):
        return None
    matrix = np.diag(1 / a + np.append(0, b / a[:-1])) + np.diag(np.sqrt(b) / a[:-1], -1)
    values = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else [0.0]
    return Quality(float(values[0]), float(values[-1])) if values[0] > 0 else None


class Iteration:
    """Improves the system's x, of which `r` is the residual."""

    def __init__(self, system: System, goal: Goal, history: History, r: Vector, precise: bool) -> None:
        self.system, self.goal, self.history, self.r, self.precise = system, goal, history, r, precise
        dtype = np.float64 if precise else np.float32
        self.p, self.q = system.vector("p", dtype, halo=True), system.vector("q", np.float64)
        self.preconditioner = Preconditioner(system.operators, system.width, dtype, partial(self.q.narrowed, dtype))

    def run(self, chosen: Array, smallest: Array) -> Run:
        """`smallest` is the least eigenvalue of W L, as far as it is known."""
        system, goal, history, factor = self.system, self.goal, self.history, self.system.operators.factor
        doubtful = self.precise & ((smallest < 0.1) | (not factor.exact))
        patience = np.where(doubtful, *_PATIENCE[::-1]) * (math.exp(2 * goal.delta) if goal.richardson else 1)
        active, steps, found, waited = chosen.copy(), system.sums(2), system.sums(4), np.zeros(system.width)
        coefficients: list[tuple[Array, Array, Array]] = []
        rho, gained, mark = np.full(system.width, np.inf), np.zeros(system.width), np.full((2, system.width), np.inf)
        for step in itertools.count():
            previous, (squares, rho) = rho, self._down(steps[:1], not step)
            norm, steps[1] = np.sqrt(squares), np.where(active & (not goal.richardson), rho / previous, 0.0)
            z_peak, x_peak = self._up(steps, not step)
            if not step:
                floor = _RUN_GAIN * norm
                target = np.maximum(0.99 * (goal.rtol or np.inf) * system.size, floor)
                # Light rows may need more. But a diagonal would amplify what rounding left outside the range of L.
                exhausted = floor * (_RUN_GAIN if factor.exact else 1)
                # Rounding in L p, whose currents are at most √(heaviest · energy), and in b.
                gap = _EPSILON * (system.size + np.sqrt(factor.heaviest * np.abs(rho))) + system.slack * system.size
            else:
                history.record(active, norm / system.size, goal.rtol)
            noise = gap + np.finfo(np.float64 if self.precise else np.float32).eps * norm
            found[:, active] = np.array([rho, z_peak, x_peak, noise])[:, active]
            allowed = _MARGIN[bool(goal.quality or factor.smallest)] * (goal.max_error or np.inf) * smallest * x_peak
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
            curvature = self._product()
            alpha = np.where(history.iterations, 1 / math.cosh(goal.delta), 1.0) if goal.richardson else rho / curvature
            active &= np.isfinite(alpha) & (alpha > 0)
            steps[0] = np.where(active, alpha, 0.0)
            gained += np.where(active, alpha * (2 * rho - alpha * curvature), 0.0)
            coefficients.append((active.copy(), steps[0].copy(), steps[1].copy()))
            history.iterations += active
        spectra = [
            None
            if goal.richardson
            else ritz_extremes(*([c[k][column] for c in coefficients if c[0][column]] for k in (1, 2)))
            for column in range(system.width)
        ]
        return Run._make([*found, gained, spectra])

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

        squares, energy = system.total(work, reading(self.r, self.q, rows=True))
        return squares, energy + self.preconditioner.across()

    def _up(self, steps: Array, fresh: bool) -> Array:
        """The second half of z = W r, x += α p and p = z + β p. Returns the peaks of |z| and |x|."""
        system = self.system

        def work(part: Part) -> Array:
            p, x, peaks = self.p.blank(part) if fresh else self.p.get(part), system.x.own(part), system.sums(2)
            updates.turn(*self.preconditioner.up(part), p[: part.count], x, steps, fresh, peaks, system.lanes)
            if part.group:
                system.publish(part, p, self.preconditioner.coarse)
            self.p.put(part, p)
            if not fresh:
                system.x.put(part, x)
            return peaks

        return system.each(work, reading(self.p, system.x, *self.preconditioner.work, rows=True), backwards=True).max(
            axis=0
        )

    def _product(self) -> Array:
        """q = L p. Returns pᵀq."""
        system = self.system
        shared = self.preconditioner.coarse if system.operators.factor.parts else system.published(self.p)

        def work(part: Part) -> Array:
            q, sums = self.q.blank(part), system.sums()
            p = system.with_neighbours(part, self.p, shared)
            updates.product(*part.matrix(), system.operators.graph.scale, *p, q, sums, system.lanes)
            self.q.put(part, q)
            return sums[0]

        return system.total(work, reading(self.p, matrix=True))
