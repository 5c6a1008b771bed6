"""Conjugate gradients and Richardson iteration (Algorithm 5) on one block of right-hand sides.

Columns share the passes over the matrix and nothing else. A finished one is frozen, so its bytes do not
depend on the others, on the block's width, or on the number of workers.
"""

import math

import numpy as np

from ..stages.support.arrays import Array
from ..stages.vectors import updates
from ..stages.vectors.updates import Vectors
from .goal import Goal, Outcome, Quality
from .operators import Operators, dot, lanes_of

# A pass gains no more than this before rounding takes over. The next starts from the true residual.
_PASS_GAIN = 1e-14
# Iterations that may go by without halving the residual, in float32 and in float64.
_PATIENCE = 30, 200


def ritz_extremes(alpha: list[float], beta: list[float]) -> Quality | None:
    """The extreme eigenvalues of the Lanczos matrix that the coefficients of CG define."""
    a, b = np.array(alpha[:300]), np.array(beta[1:300])
    if not len(a) or not (np.all(a > 0) and np.all(b >= 0) and np.isfinite(a.sum() + b.sum())):
        return None
    matrix = np.diag(1 / a + np.append(0, b / a[:-1])) + np.diag(np.sqrt(b) / a[:-1], -1)
    values = np.linalg.eigvalsh(matrix)
    return Quality(float(values[0]), float(values[-1])) if values[0] > 0 else None


class Block:
    """The state of a solve. Fill `b`, call `solve`, and read `x`."""

    def __init__(self, operators: Operators, width: int, goal: Goal, precise: bool = False) -> None:
        self.operators, self.goal, self.width = operators, goal, width
        self.precise = precise or goal.precise
        # The vectors read at random come first: what no longer fits in memory goes to files.
        shape, nothing = (operators.graph.vertices, width), np.empty((0, width))
        vectors, self.spare = operators.vectors(width, np.float64 if self.precise else np.float32, nothing, nothing)
        self.r, self.x, self.b = (operators.arena.allocate(shape, np.float64) for _ in range(3))
        self.vectors = vectors._replace(x=self.x, r=self.r)
        self.iterations = np.zeros(width, int)
        self.history: list[list[float]] = [[] for _ in range(width)]
        self.spectra: list[Quality | None] = [goal.quality] * width

    def solve(self) -> list[Outcome]:
        with np.errstate(all="ignore"):
            unit, size, removed = self._normalise()
            residual = self._refine(size)
            error = self._error(size)
            updates.rescale(self.x, unit[None], self.x, lanes_of(self.x))
            relative = np.where(size > 0, residual / size, 0.0)
            # Undoing the scaling can overflow.
            relative[~np.isfinite(_magnitude(self.x))] = np.inf
        goal = self.goal
        converged = np.isfinite(relative) & (relative <= (goal.rtol or np.inf))
        if goal.epsilon:
            converged &= error <= goal.epsilon
        columns = zip(
            self.iterations.tolist(),
            relative.tolist(),
            converged.tolist(),
            error.tolist(),
            removed.tolist(),
            self.history,
            strict=True,
        )
        return [Outcome(*column) for column in columns]

    def _normalise(self) -> tuple[Array, Array, Array]:
        """Scale b near 1 by powers of two, which is exact, and project it. Returns unit, norm and share lost."""
        unit = np.ldexp(1.0, np.frexp(_magnitude(self.b))[1].clip(-1000, 1000))
        updates.rescale(self.b, 1 / unit[None], self.b, lanes_of(self.b))
        every = np.ones(self.width, bool)
        removed = self.operators.project(self.b, every)
        size = np.sqrt(dot(self.b, self.b))
        # A large mean leaves rounding errors that have a mean of their own.
        if (again := removed > 1e-3 * size).any():
            self.operators.project(self.b, again)
            size = np.sqrt(dot(self.b, self.b))
        return unit, size, np.where(removed > 0, removed / np.hypot(size, removed), 0.0)

    def _refine(self, size: Array) -> Array:
        """Iterate, then go on in float64 from the true residual for as long as that helps."""
        target = (self.goal.rtol or np.inf) * size
        self.x[:] = 0
        self.r[:] = self.b
        residual, active = size.copy(), size > 0
        while True:
            self._iterate(active, residual, 0.99 * target, size)
            before, residual = residual, self._true_residual(active)
            if (broken := active & ~np.isfinite(residual)).any():
                self.x[:, broken] = 0
                residual = self._true_residual(broken)
            helped = (residual < before / 2) | (not self.precise)
            active &= helped & ((residual > target) | broken) & (self.iterations < self.goal.maxiter)
            if not active.any():
                return residual
            self.operators.project(self.r, active)
            if not self.precise:
                self.precise = True
                del self.vectors, self.spare
                self.vectors, self.spare = self.operators.vectors(self.width, np.float64, self.x, self.r)

    def _true_residual(self, active: Array) -> Array:
        self.operators.project(self.x, active)
        self.operators.residual(self.b, self.x, self.r)
        return np.sqrt(dot(self.r, self.r))

    def _iterate(self, chosen: Array, norm: Array, target: Array, size: Array) -> None:
        operators, goal, vectors = self.operators, self.goal, self.vectors
        active, floor, least = chosen.copy(), _PASS_GAIN * norm, goal.least
        patience = _PATIENCE[self.precise] * (math.exp(2 * goal.delta) if goal.richardson else 1)
        mark, waited, rho = norm.copy(), np.zeros(self.width), np.full(self.width, np.inf)
        coefficients: list[tuple[Array, Array, Array]] = []
        vectors.p[:] = 0
        operators.load(self.r, vectors.work)
        while active.any():
            previous, rho = rho, operators.forward(vectors.work, self.spare)
            operators.backward(vectors.work, vectors.z, self.spare)
            alpha, beta = self._turn(vectors, active, rho, previous)
            coefficients.append((active.copy(), alpha, beta))
            norm = np.sqrt(operators.advance(vectors, alpha))
            self.iterations += active
            for column in np.flatnonzero(active):
                self.history[column].append(float(norm[column] / size[column]))
            halved = norm < mark / 2
            mark, waited = np.where(halved, norm, mark), np.where(halved, 0, waited + 1)
            active &= (norm > target) | (self.iterations < least)
            active &= (norm > floor) & (alpha != 0) & (waited < patience) & (self.iterations < goal.maxiter)
        for column in np.flatnonzero(chosen):
            steps = [(a[column] / operators.graph.scale, b[column]) for on, a, b in coefficients if on[column]]
            self.spectra[column] = self.spectra[column] or ritz_extremes(*map(list, zip(*steps, strict=True)))

    def _turn(self, vectors: Vectors, active: Array, rho: Array, previous: Array) -> tuple[Array, Array]:
        """Set the next direction; return the step along it, and how much of the last one it keeps."""
        beta = np.where(active & (not self.goal.richardson), rho / previous, 0.0)
        curvature = self.operators.turn(vectors, beta)
        if self.goal.richardson:
            alpha = np.where(self.iterations, 1 / math.cosh(self.goal.delta), 1.0) * self.operators.graph.scale
        else:
            alpha = rho / curvature
        return np.where(active & np.isfinite(alpha), alpha, 0.0), beta

    def _error(self, size: Array) -> Array:
        """‖x − L⁺b‖²_L = rᵀ L⁺ r ≤ rᵀ W r / λ_min, and ‖L⁺b‖²_L is about bᵀ x."""
        self.operators.load(self.r, self.vectors.work)
        energy = np.abs(self.operators.forward(self.vectors.work, self.spare)) * self.operators.graph.scale
        smallest = np.array([found.smallest if found else np.nan for found in self.spectra])
        return np.where(size > 0, np.sqrt(energy / smallest / np.abs(dot(self.b, self.x))), 0.0)


def _magnitude(block: Array) -> Array:
    magnitude = np.zeros(block.shape[1])
    updates.largest(block, magnitude)
    return magnitude
