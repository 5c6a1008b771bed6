"""Scaling rows and columns alike, so that a symmetric matrix becomes diagonally dominant.

With the diagonal D, the factors r do that where e = Mr / Dr is not negative. The least eigenvector of M against D is
such an r, if M is positive semidefinite and has no positive entry off the diagonal. For a normalized Laplacian it is
the root of the degrees. Noda's iteration finds it: inverse iteration, shifted by the least e, which is an SDDM solve.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, indefinite
from ..model.graph import AsGiven, Graph, find_components, matrix_rows
from ..model.vertices import Vertices
from ..options import GraphOptions
from ..runtime.progress import Progress
from ..stages.support.arrays import Array
from ..stages.vectors.products import multiply_column
from ..store.store import Store
from ..store.workspace import Workspace
from .diagonal import falls_short, finish_graph, shortfall
from .first_pass import GraphOutline
from .rows import ASYMMETRY, SummedRows, owners, save_rows

# Turns one column of right-hand sides into its solution, and says whether that converged.
Solve = Callable[[Graph, Array], bool]
_EPSILON = float(np.finfo(np.float64).eps)
# Jacobi sweeps settle what is local, at a twentieth of a step's cost each.
_SWEEPS, _DAMPING, _STEPS = 20, 0.7, 60
# Under this, a spread of e that no longer halves is rounding.
_STALLED = 1e-11
# With positive entries, rows beside a boundary fall short without any scaling. Such a share of all does no harm.
_HARMLESS = 0.1


class _Spread(NamedTuple):
    """For each component, bounds on its least eigenvalue: the least e, and the Rayleigh quotient."""

    low: Array
    high: Array


def made_dominant(
    workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], solve: Solve
) -> list[SummedRows]:
    balances = (found.balance.load() for found in rows)
    if not any(falls_short(outline, **balance).any() for balance in balances):
        return rows
    with np.errstate(all="ignore"):
        scaling = _Scaling(workspace, outline, rows)
        if not (scaling.active.any() and scaling.find(solve, workspace.progress)):
            return rows
        scaled = scaling.finished()
    workspace.store.discard([found.part for found in rows])
    return scaled


class _Scaling:
    """Only the `active` components are scaled."""

    def __init__(self, workspace: Workspace, outline: GraphOutline, rows: list[SummedRows]) -> None:
        store = workspace.store
        # For the graphs of single steps, which are not kept.
        self._local = workspace.local()
        self._store, self._outline, self._parts, arena = store, outline, [found.part for found in rows], store.arena
        self._spans = [slice(*span) for span in itertools.pairwise(outline.bounds)]
        self._given, self._label = outline.given or AsGiven(), Vertices(outline.ids, outline.bounds[-1], arena).label
        self._component, count = find_components(self._parts, outline.bounds, arena)
        self._diagonal, self._excess, self._r, self._e = arena.allocate((4, outline.bounds[-1]), np.float64)
        self._r[:], (sizes, lacking) = 1, np.zeros((2, count))
        for found, span in zip(rows, self._spans, strict=True):
            diagonal, total = found.balance.read("diagonal"), found.balance.read("total")
            if (empty := (short := falls_short(outline, diagonal, total)) & (diagonal == 0)).any():
                raise indefinite(
                    outline.name, f"row {self._label(span.start + empty.argmax())} has a zero diagonal", True
                )
            self._diagonal[span], self._excess[span] = np.where(diagonal, diagonal, 1), diagonal - total
            np.add.at(sizes, self._component[span], 1.0)
            np.add.at(lacking, self._component[span][short], 1.0)
        self.active = lacking > _HARMLESS * sizes * self._given.signed
        self._floor = max(8 * outline.precision, ASYMMETRY * _EPSILON)

    def _measure(self) -> _Spread:
        """Sets e."""
        r, (low, work, mass) = self._r, np.zeros((3, len(self.active)))
        low[:] = np.inf
        for (rows, first), span in zip(matrix_rows(self._parts, self._outline.bounds), self._spans, strict=True):
            e, component, own = self._e[span], self._component[span], self._diagonal[span] * r[span]
            multiply_column(rows, self._excess[span], r, first, e)
            np.add.at(work, component, e * r[span])
            np.add.at(mass, component, own * r[span])
            np.minimum.at(low, component, np.divide(e, own, out=e))
        return _Spread(low, work / mass)

    def _multiply(self, chosen: Array, factor: Callable[[slice], Array]) -> None:
        for span in self._spans:
            self._r[span] *= np.where(chosen[self._component[span]], factor(span), 1)

    def _guess(self) -> None:
        """The factors of an unweighted normalized Laplacian, and of scaled columns, cost nothing to try."""

        def by_degree(span: slice) -> Array:
            return np.sqrt(np.diff(self._parts[self._spans.index(span)].read("start")).clip(1))

        for guess in (by_degree, lambda span: 1 / np.abs(self._given.left(span)))[: 1 + bool(self._given.scales)]:
            before, old = self._measure(), self._store.arena.adopt({"r": self._r})["r"]
            self._multiply(self.active, lambda span: guess(span) / self._r[span])  # noqa: B023
            worse = ~(self._measure().low > before.low)
            for span in self._spans:
                np.copyto(self._r[span], old[span], where=worse[self._component[span]])

    def find(self, solve: Solve, progress: Progress) -> bool:
        """False if positive entries stand in the way."""
        self._guess()
        gap, going = np.full(len(self.active), np.inf), self.active.copy()
        for step in range(_SWEEPS + _STEPS):
            self._spread = low, high = self._measure()
            if (negative := self.active & (high < -shortfall(self._outline))).any():
                row = self._label(int(np.argmax(self._component == negative.argmax())))
                raise indefinite(self._outline.name, f"the rows connected to row {row} have a negative eigenvalue")
            stalled = (step > _SWEEPS) & (high - low < _STALLED) & (high - low > gap / 2)
            gap = high - low
            if not (going := going & (low <= self._floor) & (gap > ASYMMETRY * _EPSILON) & ~stalled).any():
                return True
            if step < _SWEEPS:
                self._multiply(going, lambda span: 1 - _DAMPING * self._e[span].clip(max=1))
            elif not self._step(going, solve):
                break
            progress.status(f"scaling the matrix: its rows fall short by {-low[going].min():.1e}")
        if self._given.signed:
            return False
        raise InputError(
            f"{self._outline.name} is not diagonally dominant, and no scaling was found that makes it so. "
            "Use scipy.sparse.linalg.cg or spsolve."
        )

    def _scaled(self, store: Store, name: str, excess: Callable[[slice], Array]) -> list[SummedRows]:
        """`excess` is in shares of the diagonal."""
        found, r = [], self._r
        for part, (rows, first) in enumerate(matrix_rows(self._parts, self._outline.bounds)):
            span, weight = self._spans[part], store.arena.allocate(len(rows.weight), np.float64)
            np.multiply(rows.weight, r[owners(rows.start, first)] * r[rows.neighbour], out=weight)
            ground = excess(span) * self._diagonal[span] * r[span] ** 2
            found.append(save_rows(store, f"{name}-{part}", rows._replace(weight=weight), ground, True))
        return found

    def _step(self, going: Array, solve: Solve) -> bool:
        """Solved for the change of r, so that the solver's error shrinks with it."""
        (low, high), store, component = self._spread, self._local.store, self._component
        shift, change = low - (high - low) / 100, store.arena.allocate((len(self._r), 1), np.float64)
        for span in self._spans:
            mine = component[span]
            change[span, 0] = going[mine] * (high[mine] - self._e[span]) * self._diagonal[span] * self._r[span] ** 2
        rows = self._scaled(store, "rows", lambda s: np.where(going[component[s]], self._e[s] - shift[component[s]], 1))
        outline = replace(self._outline, kind="sddm", notes=[], warnings=[], given=AsGiven(signed=self._given.signed))
        converged = solve(finish_graph(self._local, outline, rows, GraphOptions()), change)
        if not np.isfinite(change).all() or (self._given.signed and not (converged and change.min() > -1)):
            return False
        # What is smaller is the solver's error.
        self._multiply(going, lambda span: np.maximum(1 + change[span, 0], 1e-4))
        return True

    def finished(self) -> list[SummedRows]:
        store, outline, (low, high) = self._store, self._outline, self._spread
        singular = self.active & (low <= self._floor)
        if (least := high[singular].min(initial=0)) < -self._floor:
            outline.warnings.append(
                Doubt(
                    "rounding",
                    f"{outline.name} has an eigenvalue of {least:.1g} times its diagonal. That is taken for rounding, "
                    "and the matrix as singular.",
                )
            )
        rows = self._scaled(store, "scaled", lambda span: self._e[span] * ~singular[self._component[span]])
        left, given = self._e, self._given
        for span in self._spans:
            left[span] = self._r[span] * (given.scales.read("left", span.start, span.stop) if given.scales else 1)
        outline.given = replace(given, scales=store.save("scales", store.arena.adopt({"left": left, "right": self._r})))
        store.discard([given.scales] if given.scales else [])
        outline.notes.append("its rows and columns are scaled, as in a normalized Laplacian")
        return rows
