"""Columns' outcomes as users see them: a result, and warnings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..doubts import warn
from ..errors import plural
from ..stages.support.arrays import Array
from .goal import Goal, Outcome

_NOTABLE_PROJECTION = 1e-10
_NOTABLE_RESIDUAL = 1e-5
_WIDE_DECADES = 8


@dataclass(frozen=True)
class SolveResult:
    """Solutions, and for each column how it went. For a single vector these are scalars.

    Attributes
    ----------
    x
        The solutions, shaped like the right-hand sides, or their rows `at` some vertices. None if they went to a file.
    iterations
        How many the solve took.
    residual
        ‖b − Lx‖₂/‖b‖₂, recomputed in float64, for the projected b.
    converged
        Whether the estimate `max_error` is at most the larger of 100 times the tolerance and 1e-10, and the tolerance
        is met too. Only the default `rtol` may be missed, where rounding x to float64 puts it out of reach.
    error
        An estimate of ‖x − L⁺b‖_L/‖L⁺b‖_L.
    max_error
        An estimate of ‖x − L⁺b‖∞/‖x‖∞.
    boundary_currents
        With fixed vertices, the net current out of each, by rising row. It has a column for each right-hand side.

    Examples
    --------
    >>> import schurwalk
    >>> result = schurwalk.solve(schurwalk.gallery.grid((3,)), [[1, 2], [0, 0], [-1, -2]])
    >>> result.x.shape, result.converged
    ((3, 2), array([ True,  True]))
    """

    x: Any
    iterations: Any
    residual: Any
    converged: Any
    error: Any
    max_error: Any = None
    boundary_currents: Any = None


def result_of(outcomes: list[Outcome], x: Array | None, single: bool = False) -> SolveResult:
    """Gather the columns' figures into arrays, or into scalars if b was a `single` vector."""
    kinds = {"iterations": int, "residual": float, "converged": bool, "error": float, "max_error": float}
    if single:
        figures = {name: getattr(outcomes[0], name) for name in kinds}
        return SolveResult(None if x is None else x[:, 0], **figures)
    figures = {name: np.array([getattr(outcome, name) for outcome in outcomes], kind) for name, kind in kinds.items()}
    return SolveResult(x, **figures)


def complex_outcome(*parts: Outcome) -> Outcome:
    """The outcome of a complex column, from those of its real and its imaginary part."""
    norm = math.hypot(*(part.norm for part in parts))
    residual = math.hypot(*(part.residual * (part.norm / norm) for part in parts if part.norm))
    worst = Outcome._make(map(max, *parts))
    return worst._replace(residual=residual, converged=all(part.converged for part in parts), norm=norm)


def warn_of_projection(outcomes: list[Outcome], where: Callable[[int], str]) -> None:
    """Warn of right-hand sides that were not in the range of L. `where` gives a sentence on one of them."""
    if sensitive := sum(outcome.sensitive and outcome.converged for outcome in outcomes):
        warn(
            "rounding",
            f"{plural(sensitive, 'right-hand side')} of {len(outcomes):,} summed to zero only within rounding. "
            "The weights span so many decades that x depends on that rounding: it is right for the projected b, "
            "but may be far from what was meant.",
        )
    removed = {column: found.removed for column, found in enumerate(outcomes) if found.removed > _NOTABLE_PROJECTION}
    if removed:
        worst = max(removed, key=removed.__getitem__)
        warn(
            "unbalanced",
            f"{plural(len(removed), 'right-hand side')} of {len(outcomes):,} did not sum to zero on a component "
            f"without a ground. They were projected, which removed up to {removed[worst]:.3g} of their norm."
            + where(worst),
        )


def cause_of_miss(outcome: Outcome, goal: Goal, decades: float | None) -> str:
    """A clause for a warning, which says why a column did not converge. `decades` is the range of the weights."""
    if not goal.trusted:
        return "this store is of format 1, which cannot hold so wide a range of weights; rebuild it with --fresh"
    if outcome.iterations >= goal.maxiter:
        return f"it reached maxiter, {goal.maxiter}"
    if outcome.max_error <= (goal.max_error or 0):
        return "its entries are right, but rounding in float64 puts the tolerance out of reach"
    span = f", as the weights span {decades:.0f} decades" if decades and decades > _WIDE_DECADES else ""
    return f"it stopped improving: rounding in float64 puts the answer out of reach{span}"


def warn_of_misses(outcomes: list[Outcome], goal: Goal, decades: float | None) -> None:
    """Warn of columns that did not converge, and of those whose residual is high only because x is rounded.

    `decades` is the range of the graph's weights, which may explain a miss.
    """

    def badness(column: int) -> tuple[bool, float]:
        """A large error is worse than any residual."""
        outcome = outcomes[column]
        return outcome.max_error > (goal.max_error or math.inf), outcome.residual

    missed = [column for column, outcome in enumerate(outcomes) if not outcome.converged]
    if missed:
        column = max(missed, key=badness)
        worst = outcomes[column]
        aims = [f"{name} {value:g}" for name, value in (("rtol", goal.rtol), ("epsilon", goal.epsilon)) if value]
        warn(
            "not-converged",
            f"{plural(len(missed), 'column')} of {len(outcomes):,} did not converge to {' and '.join(aims)}. "
            f"The worst is column {column}, with a residual of {worst.residual:.3g} and an estimated largest error of "
            f"{worst.max_error:.3g}: {cause_of_miss(worst, goal, decades)}.",
        )
    notable = max(goal.rtol or math.inf, _NOTABLE_RESIDUAL)
    blurred = [outcome.residual for outcome in outcomes if outcome.converged and outcome.residual > notable]
    if blurred:
        warn(
            "rounding",
            f"{plural(len(blurred), 'column')} of {len(outcomes):,} converged, but rounding x to float64 leaves "
            f"a residual of up to {max(blurred):.3g}. Its entries are right, but not their smallest differences.",
        )
