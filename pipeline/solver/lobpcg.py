"""The least eigenpairs of L y = λ B y, by Knyazev's LOBPCG with the chain as its preconditioner.

Each step takes the best vectors in the span of the last ones (X), their last change (P), and their preconditioned
residuals (W). X and P stay B-orthonormal, as Hetmaniuk and Lehoucq keep them. Each of the three is stored as panels of
columns. So are its product with L, which is called its *image*, and its product with D⁻¹B, where D is B's diagonal.
If B is diagonal, D⁻¹B is the identity, and that product needs no panels of its own.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..columns.streams import Gather
from ..columns.transfer import Transfer
from ..operators.layout import WIDTHS
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.support.bits import EIGEN, stream
from ..stages.vectors import panels as kernels
from .mass import Mass
from .panels import Panels, PanelSpace
from .snapshots import Snapshots

# Columns beyond those that are wanted make up for a small gap after the last.
_GUARDS = 4
# A direction is dropped as linearly dependent if its eigenvalue in the normalised Gram matrix is below this.
_DEPENDENT = 1e-11
# L X is updated along with X, and so gathers rounding errors. It is recomputed every `_REFRESH` steps, and after any
# step that magnifies those errors by over `_MOST_MAGNIFIED`. On a graph with a faint bridge every step does, as all
# columns of W then point nearly one way.
_REFRESH = 12
_MOST_MAGNIFIED = 1e3
# Steps that may go by without halving the worst residual: in general, and once that is as low as rounding allows.
_PATIENCE = 150
_PATIENCE_AT_FLOOR = 6
# Rounding leaves residuals of up to this share of the largest value in the block.
_FLOOR = 1e-11


def guard_count(wanted: int) -> int:
    """How many columns to iterate on beyond those that are `wanted`."""
    return max(_GUARDS, wanted // 4)


class Lobpcg:
    """Finds the `count` least eigenpairs: `run` iterates, and `write` then hands over the vectors.

    The vectors are 0 in the rows where the `mass` is 0.
    """

    def __init__(self, operators: Operators, count: int, mass: Mass, seed: int) -> None:
        columns = count + guard_count(count)
        panel_count = math.ceil(columns / WIDTHS[0])
        self._operators = operators
        self._count = count
        self._seed = seed
        self._step = 0
        self._width = 4 * math.ceil(columns / panel_count / 4)
        self._space = PanelSpace(operators, self._width, (9 if mass.entries else 6) * panel_count, mass)
        # The first are used most, and are the likeliest to be in memory.
        panels = iter(self._space.panels)

        def take() -> Panels:
            return list(itertools.islice(panels, panel_count))

        self._w = take()
        self._lw = take()
        self._x = take()
        self._lx = take()
        self._p = take()
        self._lp = take()
        # The kernels apply a diagonal B themselves, so its products need no panels of their own.
        self._bw = take() if mass.entries else self._w
        self._bx = take() if mass.entries else self._x
        self._bp = take() if mass.entries else self._p

    def run(
        self, rtol: float, maxiter: int, report: Callable[[int, float], None], snapshots: Snapshots
    ) -> tuple[Array, int]:
        """Iterate until the residuals are at most `rtol` times the largest wanted value, or stop improving.

        Returns the values, and the number of steps taken. A refresh recomputes everything from X and P, so a snapshot
        is made just before one, and holds only those two.
        """
        lasting = {f"panel-{at}": panel for at, panel in enumerate(self._x + self._p)}
        if saved := snapshots.restore(lasting):
            self._step = int(saved["step"].item())
            best = saved["best"].item()
            waited = int(saved["waited"].item())
            values, residual = self._refresh()
            is_done = residual.max() <= rtol
        else:
            every_column = np.ones(len(self._x) * self._width, bool)
            self._operators.sweep(partial(self._draw_residuals, every_column))
            best = np.inf
            waited = 0
            is_done = False
        while not is_done:
            self._step += 1
            self._find_search_directions()
            values, residual = self._advance()
            if residual.max() < best / 2:
                best = residual.max()
                waited = 0
            else:
                waited += 1
            hopeless = self._step >= maxiter or waited > self._patience(values, residual) or np.isnan(values[0])
            if hopeless or residual.max() <= rtol or self._step % _REFRESH == 0:
                if not hopeless:
                    numbers = {"step": self._step, "best": best, "waited": waited}
                    snapshots.save_if_due(lasting, {name: np.array([number]) for name, number in numbers.items()})
                values, residual = self._refresh()
                is_done = hopeless or residual.max() <= rtol
            report(self._step, float(residual.max()))
        return values[: self._count] / self._operators.graph.scale, self._step

    def write(self, result: Array) -> None:
        """Write the eigenvectors to `result`, in the input's order of rows. That uses up X, so `run` cannot follow."""

        def take(columns: slice, rows: slice, block: Array) -> None:
            Gather(result[:, columns]).write(rows, block[:, : columns.stop - columns.start])

        for panel, columns in zip(self._x, slices(self._count, self._width), strict=False):
            Transfer(self._operators, self._width).unload(panel, partial(take, columns))

    def _patience(self, values: Array, residual: Array) -> int:
        """How many steps may go by without halving the worst residual.

        Only a few may once the residuals are as low as rounding allows, as tiny eigenvalues can put `rtol` out of
        reach.
        """
        last_wanted = values[self._count - 1]
        at_floor = residual.max() * abs(last_wanted) <= _FLOOR * np.nanmax([0, *values])
        return _PATIENCE_AT_FLOOR if at_floor or last_wanted <= 0 else _PATIENCE

    def _refresh(self) -> tuple[Array, Array]:
        """Recompute the images of X and P, and take a step without W. Returns what `_advance` does."""
        for panel in self._w + self._lw + self._bw:
            panel.clear()
        self._refresh_images()
        return self._advance()

    def _refresh_images(self) -> None:
        """Recompute the products of X and P with L and with D⁻¹B, which removes the errors of updating them."""
        for panel, image, weighed in zip(self._x + self._p, self._lx + self._lp, self._bx + self._bp, strict=True):
            self._space.multiply(panel, image)
            self._space.weigh(panel, weighed)

    def _draw_residuals(self, wanted: Array, partition: Partition) -> None:
        """Draw random residuals on one partition, for the columns in the mask `wanted`, which X does not have yet."""
        random = np.random.default_rng(stream(self._seed, EIGEN, partition.index, self._step))
        mass = self._space.mass(partition)
        for panel, columns in zip(self._lw, np.split(wanted, len(self._lw)), strict=True):
            rows = panel.read(partition.index)
            for span in slices(partition.count, 1 << 13):
                drawn = random.random(rows[span].shape) - 0.5
                np.copyto(rows[span], drawn * np.sqrt(mass[span, None]) if len(mass) else drawn, where=columns)
            panel.write(partition.index, rows)

    def _find_search_directions(self) -> None:
        """Precondition the residuals to get W, and compute its products. L W overwrites the residuals."""
        space = self._space
        for w, lw, bw in zip(self._w, self._lw, self._bw, strict=True):
            space.precondition(lw, w)
            # Beside a tiny eigenvalue, W is mostly X again, and the rest would drown in the Gram matrix.
            overlap = space.inner_products(self._bx, [w], weighted=True)
            without_overlap = np.vstack([np.eye(self._width), -overlap])
            self._operators.sweep(partial(space.recombine, [w, *self._x], without_overlap), w, *self._x)
            space.centre(w)
            space.multiply(w, lw)
            space.weigh(w, bw)

    def _advance(self) -> tuple[Array, Array]:
        """Take the Rayleigh–Ritz step that gives the next X and P, and leave X's residuals in the panels of L W.

        Returns the values of all columns, and the residuals of the wanted ones, relative to the largest wanted value.
        """
        space = self._space
        basis: Panels = self._x + self._p + self._w
        images: Panels = self._lx + self._lp + self._lw
        weighed: Panels = basis if self._bx is self._x else self._bx + self._bp + self._bw
        # Any rounding in the null space would grow into an eigenvector.
        for panel in self._x + self._p:
            space.centre(panel)
        gram = space.inner_products(basis, weighed, weighted=True)
        values, coefficients = _rayleigh_ritz(gram, space.inner_products(basis, images, weighted=False))
        shifts = np.nan_to_num(values).reshape(len(self._x), 1, -1)
        squares = self._operators.tally(self._width, rows=len(self._x))

        def update(partition: Partition) -> None:
            own = slice(0, partition.count)
            mass = space.mass(partition)
            x = space.recombine(basis, coefficients, partition)
            lx = space.recombine(images, coefficients, partition)
            bx = x if weighed is basis else space.recombine(weighed, coefficients, partition)
            for at, (panel, r) in enumerate(zip(self._lw, lx[-len(self._lw) :], strict=True)):
                sums = squares.of(partition.index)[at : at + 1]
                kernels.residuals(bx[at][own], lx[at][own], shifts[at], mass, r, sums, (0,) * self._width)
                panel.write(partition.index, r)
            if np.isnan(values[-1]):
                self._draw_residuals(np.isnan(values), partition)

        self._operators.sweep(update, *basis, *images)
        norms = np.sqrt(squares.total().ravel()[: self._count])
        if np.abs(coefficients * np.sqrt(gram.diagonal())[:, None]).max() > _MOST_MAGNIFIED:
            self._refresh_images()
        return values, np.nan_to_num(norms / abs(values[self._count - 1]), nan=np.inf)


def _rayleigh_ritz(gram: Array, energy: Array) -> tuple[Array, Array]:
    """Solve the eigenproblem in the span of the basis S = [X P W], given `gram` = SᵀBS and `energy` = SᵀLS.

    Returns the least Ritz value for each column of X, with NaN where the span has too few dimensions, and the
    coefficients that combine S into the next X and P.
    """
    columns = len(gram) // 3
    values = np.full(columns, np.nan)
    coefficients = np.zeros((3 * columns, 2 * columns))
    if not np.isfinite(gram + energy).all():
        return values, coefficients

    # An orthonormal basis of the span, without the directions that are only rounding.
    unit = np.nan_to_num(gram.diagonal() ** -0.5, posinf=0)
    shares, directions = np.linalg.eigh(gram * unit * unit[:, None])
    independent = shares > _DEPENDENT
    orthonormal = unit[:, None] * directions[:, independent] / np.sqrt(shares[independent])

    ritz_values, rotation = np.linalg.eigh(orthonormal.T @ energy @ orthonormal)
    found = min(columns, len(ritz_values))
    x, rest = np.hsplit(orthonormal @ rotation, [found])
    values[:found] = ritz_values[:found]
    coefficients[:, :found] = x

    # P is what the last X has outside the new one. The first step has no last X.
    if rest.size and gram[0, 0]:
        p = rest @ np.linalg.qr(rest.T @ gram[:, :columns]).Q
        coefficients[:, columns : columns + p.shape[1]] = p
    return values, coefficients
