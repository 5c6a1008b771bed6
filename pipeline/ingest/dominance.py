"""Scaling rows and columns alike, so that a symmetric matrix becomes diagonally dominant.

For a matrix M with the diagonal D, the factors r do that if no row has a negative e = Mr / Dr. That e is the excess of
the scaled row, as a share of its diagonal.

The least eigenvector of M against D is such an r, if M is positive semidefinite and has no positive entry off the
diagonal. For a normalized Laplacian it is the root of the degrees. So that is tried first, then Jacobi sweeps, and then
Noda's iteration: inverse iteration, shifted by the least e, in which each step is an SDDM solve.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, indefinite
from ..model.graph import AsGiven, Graph, find_components, matrix_rows
from ..options import GraphOptions
from ..runtime.progress import Progress
from ..stages.support.arrays import Array
from ..stages.vectors.products import multiply_column
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .finishing import EPSILON, falls_short, finish_graph, shortfall, zero_diagonal
from .first_pass import GraphOutline
from .rows import ASYMMETRY, SummedRows, parts_of, row_of_entries, save_rows

# Turns one column of right-hand sides into its solution, and says whether that converged.
Solve = Callable[[Graph, Array], bool]
# Jacobi sweeps settle what is local, at a twentieth of a step's cost each.
_SWEEPS = 20
_DAMPING = 0.7
# The most steps of Noda's iteration.
_STEPS = 60
# A step multiplies a factor by at least this. Anything smaller is the solver's error.
_LEAST_MULTIPLIER = 1e-4
# Under this, a spread of e that no longer halves is rounding.
_STALLED = 1e-11
# With positive entries, rows beside a boundary fall short without any scaling. Such a share of all does no harm.
_HARMLESS = 0.1

# A value for each row of a partition, which is given by its span.
_ByPartition = Callable[[slice], Array]


class _Spread(NamedTuple):
    """For each component, bounds on its least eigenvalue: the least e, and the Rayleigh quotient."""

    low: Array
    high: Array


def made_dominant(
    workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], solve: Solve
) -> list[SummedRows]:
    """The `rows` of a system, or scaled ones in their place if some fall short of diagonal dominance.

    The factors go into `outline.given`. A matrix that proves to be indefinite is refused.
    """
    if not any(falls_short(outline, **summed.balance.load()).any() for summed in rows):
        return rows
    with np.errstate(all="ignore"):
        scaling = _Scaling(workspace, outline, rows)
        if not scaling.active.any():
            return rows
        spread = scaling.find(solve, workspace.progress)
        if spread is None:
            return rows
        scaled = scaling.finished(spread)
    workspace.store.discard(parts_of(rows))
    return scaled


class _Scaling:
    """The search for the factors r, in all components at once. Only the `active` ones need it, and the rest keep 1."""

    def __init__(self, workspace: Workspace, outline: GraphOutline, rows: list[SummedRows]) -> None:
        arena = workspace.store.arena
        self._store = workspace.store
        # For the graphs of single steps, which are not kept.
        self._local = workspace.local()
        self._outline = outline
        self._parts = parts_of(rows)
        self._spans = outline.spans
        self._given = outline.given or AsGiven()
        self._label = outline.vertices(arena).label
        # An eigenvalue up to this cannot be told from zero.
        self._floor = max(8 * outline.precision, ASYMMETRY * EPSILON)
        self._component, count = find_components(self._parts, outline.bounds, arena)
        self._diagonal, self._excess, self._r, self._e = arena.allocate((4, outline.bounds[-1]), np.float64)
        self._r[:] = 1
        self.active = self._read_balances(rows, count)

    def _read_balances(self, rows: list[SummedRows], components: int) -> Array:
        """Fill in each row's diagonal and excess. Returns which components have rows that fall short, and need r."""
        sizes, lacking = np.zeros((2, components))
        for summed, span in zip(rows, self._spans, strict=True):
            diagonal = summed.balance.read("diagonal")
            total = summed.balance.read("total")
            short = falls_short(self._outline, diagonal, total)
            empty = short & (diagonal == 0)
            if empty.any():
                raise zero_diagonal(self._outline, self._label(span.start + empty.argmax()))
            self._diagonal[span] = np.where(diagonal, diagonal, 1)
            self._excess[span] = diagonal - total
            np.add.at(sizes, self._component[span], 1.0)
            np.add.at(lacking, self._component[span][short], 1.0)
        if self._given.signed:
            return lacking > _HARMLESS * sizes
        return lacking > 0

    def find(self, solve: Solve, progress: Progress) -> _Spread | None:
        """Improve r until each component is dominant, or as near to it as rounding allows. Returns the last spread.

        If that fails, the result is None for a matrix with positive entries off the diagonal, which is then solved as
        it is. Any other is refused.
        """
        # The factors of an unweighted normalized Laplacian, and of scaled columns, cost nothing to try.
        self._try_factors(self._roots_of_degrees)
        if self._given.scales:
            self._try_factors(lambda span: 1 / np.abs(self._given.left(span)))

        gap = np.full(len(self.active), np.inf)
        going = self.active.copy()
        for step in range(_SWEEPS + _STEPS):
            spread = self._measure()
            self._refuse_negative(spread)
            if step > _SWEEPS:
                going &= ~_has_stalled(spread, last_gap=gap)
            gap = spread.high - spread.low
            going &= (spread.low <= self._floor) & (gap > ASYMMETRY * EPSILON)
            if not going.any():
                return spread
            if step < _SWEEPS:
                self._jacobi_sweep(going)
            elif not self._noda_step(going, spread, solve):
                break
            progress.status(f"scaling the matrix: its rows fall short by {-spread.low[going].min():.1e}")
        if self._given.signed:
            return None
        raise InputError(
            f"{self._outline.name} is not diagonally dominant, and no scaling was found that makes it so. "
            "Use scipy.sparse.linalg.cg or spsolve."
        )

    def finished(self, spread: _Spread) -> list[SummedRows]:
        """Save the scaled rows and their factors, and tell the outline. `spread` is the result of `find`."""
        outline = self._outline
        singular = self.active & (spread.low <= self._floor)
        least = spread.high[singular].min(initial=0)
        if least < -self._floor:
            outline.warnings.append(
                Doubt(
                    "rounding",
                    f"{outline.name} has an eigenvalue of {least:.1g} times its diagonal. That is taken for rounding, "
                    "and the matrix as singular.",
                )
            )

        def excess(span: slice) -> Array:
            # The mask makes a singular component an exact Laplacian.
            return self._e[span] * ~singular[self._component[span]]

        rows = self._save_scaled(self._store, "scaled", excess)
        outline.given = replace(self._given, scales=self._save_factors())
        if self._given.scales:
            self._store.discard([self._given.scales])
        outline.notes.append("its rows and columns are scaled, as in a normalized Laplacian")
        return rows

    def _measure(self) -> _Spread:
        """Compute e for the present r, and bound each component's least eigenvalue."""
        r = self._r
        # The Rayleigh quotient is rᵀMr / rᵀDr, which is energy / mass.
        low, energy, mass = np.zeros((3, len(self.active)))
        low[:] = np.inf
        for (rows, first), span in zip(matrix_rows(self._parts, self._outline.bounds), self._spans, strict=True):
            component = self._component[span]
            diagonal_times_r = self._diagonal[span] * r[span]
            # This holds Mr until it is divided.
            e = self._e[span]
            multiply_column(rows, self._excess[span], r, first, e)
            np.add.at(energy, component, e * r[span])
            np.add.at(mass, component, diagonal_times_r * r[span])
            np.divide(e, diagonal_times_r, out=e)
            np.minimum.at(low, component, e)
        return _Spread(low, energy / mass)

    def _refuse_negative(self, spread: _Spread) -> None:
        """A Rayleigh quotient that is negative beyond rounding shows that the matrix is indefinite."""
        negative = self.active & (spread.high < -shortfall(self._outline))
        if negative.any():
            row = self._label(int(np.argmax(self._component == negative.argmax())))
            raise indefinite(self._outline.name, f"the rows connected to row {row} have a negative eigenvalue")

    def _multiply(self, chosen: Array, multiplier: _ByPartition) -> None:
        """Multiply r, in the `chosen` components."""
        for span in self._spans:
            self._r[span] *= np.where(chosen[self._component[span]], multiplier(span), 1)

    def _roots_of_degrees(self, span: slice) -> Array:
        part = self._parts[self._spans.index(span)]
        return np.sqrt(np.diff(part.read("start")).clip(1))

    def _try_factors(self, guess: _ByPartition) -> None:
        """Take a `guess` for r in the components whose least e it raises."""
        before = self._measure()
        old = self._store.arena.adopt({"r": self._r})["r"]
        self._multiply(self.active, lambda span: guess(span) / self._r[span])
        # A NaN counts as worse.
        worse = ~(self._measure().low > before.low)
        for span in self._spans:
            np.copyto(self._r[span], old[span], where=worse[self._component[span]])

    def _jacobi_sweep(self, going: Array) -> None:
        """One damped sweep on Mr = 0, in the components that are still `going`."""
        self._multiply(going, lambda span: 1 - _DAMPING * self._e[span].clip(max=1))

    def _noda_step(self, going: Array, spread: _Spread, solve: Solve) -> bool:
        """One step of inverse iteration in the components that are still `going`. Returns whether it succeeded.

        It solves for the relative change of r, so that the solver's error shrinks with that change.
        """
        store = self._local.store
        low, high = spread
        # Just below the least e, so that the shifted matrix is strictly dominant.
        shift = low - (high - low) / 100
        # The right-hand side, which the mask zeroes in the other components. `solve` turns it into the change.
        change = store.arena.allocate((len(self._r), 1), np.float64)
        for span in self._spans:
            mine = self._component[span]
            change[span, 0] = going[mine] * (high[mine] - self._e[span]) * self._diagonal[span] * self._r[span] ** 2

        def shifted_excess(span: slice) -> Array:
            component = self._component[span]
            return np.where(going[component], self._e[span] - shift[component], 1)

        rows = self._save_scaled(store, "rows", shifted_excess)
        outline = replace(self._outline, kind="sddm", notes=[], warnings=[], given=AsGiven(signed=self._given.signed))
        converged = solve(finish_graph(self._local, outline, rows, GraphOptions()), change)
        if not np.isfinite(change).all():
            return False
        if self._given.signed and not (converged and change.min() > -1):
            return False
        self._multiply(going, lambda span: np.maximum(1 + change[span, 0], _LEAST_MULTIPLIER))
        return True

    def _save_scaled(self, store: Store, name: str, excess: _ByPartition) -> list[SummedRows]:
        """Save the weights scaled by r at both ends, with grounds that are the share `excess` of their diagonals."""
        r = self._r
        scaled = []
        for part, (rows, first) in enumerate(matrix_rows(self._parts, self._outline.bounds)):
            span = self._spans[part]
            weight = store.arena.allocate(len(rows.weight), np.float64)
            np.multiply(rows.weight, r[row_of_entries(rows.start, first)] * r[rows.neighbour], out=weight)
            ground = excess(span) * self._diagonal[span] * r[span] ** 2
            scaled.append(save_rows(store, f"{name}-{part}", rows._replace(weight=weight), ground, plus_total=True))
        return scaled

    def _save_factors(self) -> ArraySet:
        """Save `AsGiven.scales`: r on the right, and on the left r times any factors that the rows had already."""
        earlier = self._given.scales
        # This overwrites e, which is no longer needed.
        left = self._e
        for span in self._spans:
            if earlier:
                left[span] = self._r[span] * earlier.read("left", span.start, span.stop)
            else:
                left[span] = self._r[span]
        return self._store.save("scales", self._store.arena.adopt({"left": left, "right": self._r}))


def _has_stalled(spread: _Spread, last_gap: Array) -> Array:
    """In which components the bounds are nearly equal, and the last step did not halve the gap between them."""
    gap = spread.high - spread.low
    return (gap < _STALLED) & (gap > last_gap / 2)
