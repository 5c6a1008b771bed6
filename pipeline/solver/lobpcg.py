"""The least eigenpairs of L y = λ B y, for a diagonal B, by Knyazev's LOBPCG with the chain as its preconditioner.

Each step takes the best vectors in the span of the last ones (X), their last change (P), and their preconditioned
residuals (W). X and P stay B-orthonormal, as Hetmaniuk and Lehoucq keep them. Each of the three, and L times each, is
some *panels* of columns, which are passed a partition at a time.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..passes.layout import STREAMED, WIDTHS, Sizes
from ..passes.operators import Operators, Part
from ..passes.preconditioner import WholePreconditioner
from ..passes.system import System
from ..passes.transfer import Gather
from ..passes.units import masses_of
from ..passes.vectors import Vector, reading
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.support.bits import EIGEN, stream
from ..stages.vectors import panels, updates
from ..store.arrays import ArraySet

# Columns beyond those that are wanted make up for a small gap after the last.
_GUARDS = 4
# A direction that keeps less than the root of this share of its length beside the others is rounding.
_DEPENDENT = 1e-11
# L times X is updated along with X. It is made anew after so many steps, and after any that magnifies its errors so
# much. Beside a faint bridge every step does, as all columns of W then point nearly one way.
_REFRESH, _MOST_MAGNIFIED = 12, 1e3
# Steps that may go by without halving the worst residual.
_PATIENCE, _PATIENCE_AT_FLOOR = 150, 6
# Rounding leaves residuals of up to this share of the largest value in the block.
_FLOOR = 1e-11


def guard_count(wanted: int) -> int:
    """How many columns to iterate on beyond those that are `wanted`."""
    return max(_GUARDS, wanted // 4)


class Lobpcg:
    """`mass` gives B by the rows of the input. Where it is 0, the vectors are too. None stands for the identity."""

    def __init__(self, operators: Operators, count: int, mass: Callable[[slice], Array] | None, seed: int) -> None:
        columns = count + guard_count(count)
        pieces = math.ceil(columns / WIDTHS[0])
        self._count, self._width, self._seed = count, 4 * math.ceil(columns / pieces / 4), seed
        self._step, self._columns, self._operators = 0, pieces * self._width, operators
        self._system = system = System(operators, STREAMED, self._width, self._width)
        self._masses = masses_of(system, mass) if mass else None
        vectors = iter(self._vectors(6 * pieces + 1))
        work = next(vectors)
        self._preconditioner = WholePreconditioner(operators, self._width, lambda: work, False)
        self._w, self._lw, self._x, self._lx, self._p, self._lp = (
            list(itertools.islice(vectors, pieces)) for _ in range(6)
        )

    def _vectors(self, count: int) -> list[Vector]:
        """As many in memory as fit beside the tasks, and then the chain."""
        operators, row = self._operators, 8 * self._width
        arena, parts, sizes = operators.arena, operators.parts, Sizes.of(operators)
        size = row * sum(part.count + part.halo for part in parts)
        spare = operators.threads * (2 * sizes.part_bytes + (count + 4) * row * sizes.part) + 2 * row * sizes.coarse
        if arena.free() < count * size + spare + arena.limit // 8:
            operators.hold(0)
        counts, halos = [part.count for part in parts], [part.halo * bool(part.stored) for part in parts]
        fitting = min(count, max(0, arena.free() - spare - arena.limit // 8) // max(size, 1))
        vectors = [Vector(arena, counts, halos, self._width, np.float64, at < fitting) for at in range(count)]
        held = sum(
            array.nbytes for arrays in operators.streamed() + operators.seldom() for array in arrays.held.values()
        )
        operators.hold(held + max(0, arena.free() - spare - arena.limit // 8))
        return vectors

    def run(self, rtol: float, maxiter: int, report: Callable[[str], None]) -> tuple[Array, int]:
        """Iterate until the residuals are `rtol` of the largest value. Returns the values, and the steps taken."""
        self._clear(self._x + self._lx + self._p + self._lp + self._lw)
        self._system.each(lambda part: self._draw(part, np.ones(self._columns, bool)), reading(*self._lw))
        mark, waited = np.inf, 0
        for step in itertools.count(1):
            self._step = step
            self._search()
            values, residual = self._advance()
            mark, waited = (residual.max(), 0) if residual.max() < mark / 2 else (mark, waited + 1)
            # The wanted values may be so faint that their residuals cannot fall to a share of them.
            at_floor = residual.max() * abs(values[self._count - 1]) <= _FLOOR * np.nanmax([0, *values])
            patience = _PATIENCE_AT_FLOOR if at_floor or values[self._count - 1] <= 0 else _PATIENCE
            hopeless = step >= maxiter or waited > patience or np.isnan(values[0])
            if hopeless or residual.max() <= rtol or step % _REFRESH == 0:
                self._clear(self._w + self._lw)
                self._refresh_images()
                values, residual = self._advance()
                if hopeless or residual.max() <= rtol:
                    break
            report(f"eigenvectors: iteration {step}, residual {residual.max():.1e}")
        return values[: self._count] / self._operators.graph.scale, step

    def _refresh_images(self) -> None:
        """Make L X and L P anew, which ends the drift of their updates."""
        for vector, image in zip(self._x + self._p, self._lx + self._lp, strict=True):
            self._multiply(vector, image)

    def write(self, result: Array) -> None:
        """The vectors, by the rows of the input."""
        transfer = self._system.transfer
        for vector, span in zip(self._x, slices(self._count, self._width), strict=False):
            for part in self._operators.parts:
                vector.write(part, 0, transfer.unplaced(part, vector.own(part)))
            transfer.unload(vector, span.stop - span.start, Gather(result[:, span]))

    def _mass(self, part: Part) -> Array:
        return self._masses.mass.get(part)[:, 0] if self._masses else np.empty(0)

    def _clear(self, vectors: list[Vector]) -> None:
        def work(part: Part) -> None:
            for vector in vectors:
                (rows := vector.blank(part))[:] = 0
                vector.put(part, rows)

        self._system.each(work, reading())

    def _draw(self, part: Part, wanted: Array) -> None:
        """Random residuals, for the columns that X lacks."""
        random, mass = np.random.default_rng(stream(self._seed, EIGEN, part.index, self._step)), self._mass(part)
        for lw, columns in zip(self._lw, np.split(wanted, len(self._lw)), strict=True):
            rows = lw.own(part)
            for span in slices(part.count, 1 << 13):
                drawn = random.random(rows[span].shape) - 0.5
                np.copyto(rows[span], drawn * np.sqrt(mass[span, None]) if len(mass) else drawn, where=columns)
            lw.put(part, rows)

    def _centre(self, vector: Vector) -> None:
        self._system.centre(vector, np.ones(self._width, bool), self._masses)

    def _search(self) -> None:
        """W from the residuals, and L W."""
        for w, lw in zip(self._w, self._lw, strict=True):
            self._precondition(lw, w)
            # Beside a tiny eigenvalue, W is mostly X again, and the rest would drown in the Gram matrix.
            overlap = self._inner(self._x, [w], True)
            coefficients = np.vstack([np.eye(self._width), -overlap])
            self._system.each(partial(self._subtract, w, coefficients), reading(w, *self._x), backwards=True)
            self._centre(w)
            self._multiply(w, lw)

    def _precondition(self, r: Vector, w: Vector) -> None:
        def sets(part: Part) -> list[ArraySet]:
            return part.exact_sets() + part.sampled_sets()

        system, preconditioner = self._system, self._preconditioner
        system.each(lambda part: preconditioner.down(part, r.own(part)), reading(r, sets=sets))
        preconditioner.across()
        system.each(lambda part: w.write(part, 0, preconditioner.up(part)), reading(sets=sets), backwards=True)

    def _multiply(self, vector: Vector, image: Vector) -> None:
        system, shared = self._system, self._system.published(vector)

        def work(part: Part) -> None:
            rows = image.blank(part)[: part.count]
            updates.product(
                *part.matrix(), *system.with_neighbours(part, vector, shared), rows, system.sums(), system.lanes
            )
            image.put(part, rows)

        system.each(work, reading(vector, sets=lambda part: [part.rows]))

    def _inner(self, left: list[Vector], right: list[Vector], weighted: bool) -> Array:
        """Where the two sides are as long, the result is symmetric."""
        symmetric, width = len(left) == len(right) > 1, self._width

        def work(part: Part) -> Array:
            sums, rows = np.zeros((len(right), len(left) * width, width)), tuple(vector.own(part) for vector in left)
            others = rows if right is left else tuple(vector.own(part) for vector in right)
            panels.inner_products(
                rows, others, self._mass(part) if weighted else np.empty(0), symmetric, sums, self._system.lanes
            )
            return np.hstack(list(sums))

        found = self._system.total(work, reading(*left, *right))
        return np.triu(found) + np.triu(found, 1).T if symmetric else found

    def _recombine(self, vectors: list[Vector], coefficients: Array, part: Part) -> tuple[Array, ...]:
        rows, count = tuple(vector.own(part) for vector in vectors), coefficients.shape[1] // self._width
        panels.recombine(
            rows, np.array(np.hsplit(coefficients, count)), self._system.sums(2 * count), self._system.lanes
        )
        for vector, changed in zip(vectors[:count], rows, strict=False):
            vector.put(part, changed)
        return rows

    def _subtract(self, w: Vector, coefficients: Array, part: Part) -> None:
        self._recombine([w, *self._x], coefficients, part)

    def _advance(self) -> tuple[Array, Array]:
        """The next X and P, and X's residuals in the place of L W. Returns the values, and the relative residuals."""
        system, basis, images = self._system, self._x + self._p + self._w, self._lx + self._lp + self._lw
        # Any rounding in the null space would grow into an eigenvector.
        for vector in self._x + self._p:
            self._centre(vector)
        gram = self._inner(basis, basis, True)
        values, coefficients = _rayleigh_ritz(gram, self._inner(basis, images, False))
        shifts = np.nan_to_num(values).reshape(len(self._x), 1, -1)

        def work(part: Part) -> Array:
            squares, mass = np.zeros(shifts.shape), self._mass(part)
            x, lx = (self._recombine(side, coefficients, part) for side in (basis, images))
            for at, (lw, r) in enumerate(zip(self._lw, lx[2 * len(shifts) :], strict=True)):
                panels.residuals(x[at], lx[at], shifts[at], mass, r, squares[at], system.lanes)
                lw.put(part, r)
            if np.isnan(values[-1]):
                self._draw(part, np.isnan(values))
            return squares

        norms = np.sqrt(system.total(work, reading(*basis, *images)).ravel()[: self._count])
        if np.abs(coefficients * np.sqrt(gram.diagonal())[:, None]).max() > _MOST_MAGNIFIED:
            self._refresh_images()
        return values, np.nan_to_num(norms / abs(values[self._count - 1]), nan=np.inf)


def _rayleigh_ritz(gram: Array, energy: Array) -> tuple[Array, Array]:
    """The least values in the span of X, P and W, with NaN for any that it lacks, and the next X and P in it."""
    columns = len(gram) // 3
    values, coefficients = np.full(columns, np.nan), np.zeros((3 * columns, 2 * columns))
    if not np.isfinite(gram + energy).all():
        return values, coefficients
    unit = np.nan_to_num(gram.diagonal() ** -0.5, posinf=0)
    shares, directions = np.linalg.eigh(gram * unit * unit[:, None])
    orthonormal = unit[:, None] * directions[:, shares > _DEPENDENT] / np.sqrt(shares[shares > _DEPENDENT])
    found, rotation = np.linalg.eigh(orthonormal.T @ energy @ orthonormal)
    x, rest = np.hsplit(orthonormal @ rotation, [min(columns, len(found))])
    p = rest @ np.linalg.qr(rest.T @ gram[:, :columns])[0] if rest.size and gram[0, 0] else rest[:, :0]
    values[: x.shape[1]], coefficients[:, : x.shape[1]] = found[:columns], x
    coefficients[:, columns : columns + p.shape[1]] = p
    return values, coefficients
