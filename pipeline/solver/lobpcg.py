"""The least eigenpairs of L y = λ B y, for a diagonal B, by Knyazev's LOBPCG with the chain as its preconditioner.

Each step takes the best vectors in the span of the last ones (X), their last change (P), and their preconditioned
residuals (W). X and P stay B-orthonormal, as Hetmaniuk and Lehoucq keep them. Each of the three, and L times each, is
some *panels* of columns, which are passed a partition at a time.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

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
from ..stages.vectors import updates
from ..store.arrays import ArraySet

# Columns beyond those that are wanted make up for a small gap after the last.
_GUARDS = 4
# A direction that keeps less than the root of this share of its length beside the others is rounding.
_DEPENDENT = 1e-11
# L times X is updated along with X. After so many steps it is made anew, which ends the drift.
_REFRESH = 12
# Steps that may go by without halving the worst residual.
_PATIENCE = 150
_CACHED_VALUES = 1 << 15


class Ritz(NamedTuple):
    """Rising values in the graph's own units, the norms of their residuals over the largest, and the steps taken."""

    values: Array
    residual: Array
    iterations: int


class Lobpcg:
    """`mass` gives B by the rows of the input. Where it is 0, the vectors are too. None stands for the identity."""

    def __init__(self, operators: Operators, count: int, mass: Callable[[slice], Array] | None, seed: int) -> None:
        columns = count + max(_GUARDS, count // 4)
        panels = math.ceil(columns / WIDTHS[0])
        self._count, self._width, self._seed = count, 4 * math.ceil(columns / panels / 4), seed
        self._columns, self._operators = panels * self._width, operators
        self._system = system = System(operators, STREAMED, self._width, self._width)
        self._masses = masses_of(system, mass) if mass else None
        vectors = iter(self._vectors(6 * panels + 1))
        work = next(vectors)
        self._preconditioner = WholePreconditioner(operators, self._width, lambda: work, False)
        self._w, self._lw, self._x, self._lx, self._p, self._lp = (
            list(itertools.islice(vectors, panels)) for _ in range(6)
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

    def run(self, rtol: float, maxiter: int, report: Callable[[str], None]) -> Ritz:
        self._system.each(self._start, reading())
        mark, waited = np.inf, 0
        for step in itertools.count(1):
            self._search()
            values, coefficients = self._rayleigh_ritz()
            residual = self._combine(values, coefficients)
            mark, waited = (residual.max(), 0) if residual.max() < mark / 2 else (mark, waited + 1)
            hopeless = step >= maxiter or waited > _PATIENCE or not np.isfinite(residual).all()
            if hopeless or residual.max() <= rtol or step % _REFRESH == 0:
                for vector, image in zip(self._x + self._p, self._lx + self._lp, strict=True):
                    self._multiply(vector, image)
                residual = self._combine(values, None)
                if hopeless or residual.max() <= rtol:
                    break
            report(f"eigenvectors: iteration {step}, residual {residual.max():.1e}")
        return Ritz(values[: self._count] / self._operators.graph.scale, residual, step)

    def write(self, result: Array) -> None:
        """The vectors, by the rows of the input."""
        transfer = self._system.transfer
        for vector, span in zip(self._x, slices(self._count, self._width), strict=False):
            for part in self._operators.parts:
                vector.write(part, 0, transfer.unplaced(part, vector.own(part)))
            transfer.unload(vector, span.stop - span.start, Gather(result[:, span]))

    def _mass(self, part: Part) -> Array | None:
        return self._masses.mass.get(part) if self._masses else None

    def _start(self, part: Part) -> None:
        """Random residuals, which wait in the place of L W."""
        random, mass = np.random.default_rng(stream(self._seed, EIGEN, part.index)), self._mass(part)
        for vector in self._x + self._lx + self._p + self._lp + self._lw:
            rows = vector.blank(part)[: part.count]
            rows[:] = 0
            if vector in self._lw:
                random.standard_normal(out=rows)
                rows *= 1 if mass is None else np.sqrt(mass)
            vector.put(part, rows)

    def _search(self) -> None:
        """W from the residuals, and L W."""
        system, every = self._system, np.ones(self._width, bool)
        for w, lw in zip(self._w, self._lw, strict=True):
            self._precondition(lw, w)
            # Beside a tiny eigenvalue, W is mostly X again, and the rest would drown in the Gram matrix.
            overlap = system.total(partial(self._overlap, w), reading(w, *self._x))
            system.each(partial(self._subtract, w, overlap), reading(w, *self._x), backwards=True)
            system.centre(w, every, self._masses)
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

    def _overlap(self, w: Vector, part: Part) -> Array:
        rows, mass = w.own(part), self._mass(part)
        rows = rows if mass is None else self._system.weighted(rows, mass)
        return np.vstack([x.own(part).T @ rows for x in self._x])

    def _subtract(self, w: Vector, overlap: Array, part: Part) -> None:
        rows = w.own(part)
        for x, share in zip((x.own(part) for x in self._x), np.split(overlap, len(self._x)), strict=True):
            for span in self._spans(part):
                rows[span] -= x[span] @ share
        w.put(part, rows)

    def _spans(self, part: Part) -> Iterator[slice]:
        return slices(part.count, max(256, _CACHED_VALUES // (3 * self._columns)))

    def _rayleigh_ritz(self) -> tuple[Array, Array]:
        """The least values in the span of X, P and W, and the coefficients of the next X and P."""
        basis, images, columns = self._x + self._p + self._w, self._lx + self._lp + self._lw, self._columns

        def work(part: Part) -> Array:
            found, mass = np.zeros((2, 3 * columns, 3 * columns)), self._mass(part)
            left, right = ([vector.own(part) for vector in side] for side in (basis, images))
            for span in self._spans(part):
                s, ls = (np.concatenate([rows[span] for rows in side], axis=1) for side in (left, right))
                found[0] += s.T @ (s if mass is None else s * mass[span])
                found[1] += s.T @ ls
            return found

        gram, energy = self._system.total(work, reading(*basis, *images))
        values, coefficients = np.full(columns, np.nan), np.zeros((3 * columns, 2 * columns))
        if not np.isfinite(gram + energy).all():
            return values, coefficients
        unit = np.nan_to_num(gram.diagonal() ** -0.5, posinf=0)
        shares, directions = np.linalg.eigh(gram * unit * unit[:, None])
        orthonormal = unit[:, None] * directions[:, shares > _DEPENDENT] / np.sqrt(shares[shares > _DEPENDENT])
        found, rotation = np.linalg.eigh(orthonormal.T @ (energy + energy.T) @ orthonormal / 2)
        x, rest = np.split(orthonormal @ rotation, [min(columns, len(found))], axis=1)
        p = rest @ np.linalg.qr(rest.T @ gram[:, :columns])[0] if rest.size and gram[0, 0] else rest[:, :0]
        values[: x.shape[1]], coefficients[:, : x.shape[1]], coefficients[:, columns:][:, : p.shape[1]] = (
            found[:columns],
            x,
            p,
        )
        return values, coefficients

    def _combine(self, values: Array, coefficients: Array | None) -> Array:
        """The next X and P, unless they stay, and X's residuals. Returns the wanted ones' relative norms."""
        basis, images, panels = self._x + self._p + self._w, self._lx + self._lp + self._lw, len(self._x)
        shifts = np.nan_to_num(values).reshape(panels, -1)

        def work(part: Part) -> Array:
            squares, mass = np.zeros(shifts.shape), self._mass(part)
            left, right = ([vector.own(part) for vector in side] for side in (basis, images))
            for span in self._spans(part):
                for side in () if coefficients is None else (left, right):
                    new = np.concatenate([rows[span] for rows in side], axis=1) @ coefficients
                    for rows, columns in zip(side, slices(new.shape[1], self._width), strict=False):
                        rows[span] = new[:, columns]
                for at, shift in enumerate(shifts):
                    x, r = left[at][span] * shift, right[2 * panels + at][span]
                    np.subtract(right[at][span], x if mass is None else x * mass[span], out=r)
                    weighted = r if mass is None else r / np.where(mass[span] > 0, mass[span], np.inf)
                    squares[at] += np.einsum("ij,ij->j", r, weighted)
            for vector, rows in zip(basis[: 2 * panels] + images, left[: 2 * panels] + right, strict=True):
                vector.put(part, rows)
            return squares

        norms = np.sqrt(self._system.total(work, reading(*basis, *images)).ravel()[: self._count])
        return norms / abs(values[self._count - 1])
