"""Columns' outcomes as users see them: a result, and warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import plural, warn
from ..stages.support.arrays import Array
from .goal import Goal, Outcome

_NOTABLE_PROJECTION = 1e-10


@dataclass(frozen=True)
class SolveResult:
    """SolutionOutput, and for each column how it went. For a single vector these are scalars.

    Attributes
    ----------
    x
        The solutions, shaped like the right-hand sides. None if they went to a file.
    iterations
    residual
        ‖b − Lx‖₂/‖b‖₂, recomputed in float64, for the projected b.
    converged
    error
        An estimate of ‖x − L⁺b‖_L/‖L⁺b‖_L.
    """

    x: Any
    iterations: Any
    residual: Any
    converged: Any
    error: Any


def result_of(outcomes: list[Outcome], x: Array | None, single: bool = False) -> SolveResult:
    kinds = {"iterations": int, "residual": float, "converged": bool, "error": float}
    if single:
        return SolveResult(None if x is None else x[:, 0], *(getattr(outcomes[0], name) for name in kinds))
    return SolveResult(x, *(np.array([getattr(o, name) for o in outcomes], kind) for name, kind in kinds.items()))


def warn_of_projection(outcomes: list[Outcome]) -> None:
    removed = [outcome.removed for outcome in outcomes if outcome.removed > _NOTABLE_PROJECTION]
    if removed:
        warn(
            f"{plural(len(removed), 'right-hand side')} of {len(outcomes):,} did not sum to zero on a component "
            f"without a ground. They were projected, which removed up to {max(removed):.3g} of their norm."
        )


def warn_of_misses(outcomes: list[Outcome], goal: Goal) -> None:
    missed = [column for column, outcome in enumerate(outcomes) if not outcome.converged]
    if not missed:
        return
    column = max(missed, key=lambda c: outcomes[c].residual)
    worst = outcomes[column]
    aims = [f"{name} {value:g}" for name, value in (("rtol", goal.rtol), ("epsilon", goal.epsilon)) if value]
    cause = (
        f"it reached maxiter, {goal.maxiter}"
        if worst.iterations >= goal.maxiter
        else "it stopped improving, as happens when rounding in float64 puts the tolerance out of reach"
    )
    warn(
        f"{plural(len(missed), 'column')} of {len(outcomes):,} did not converge to {' and '.join(aims)}. "
        f"The worst is column {column}, with a residual of {worst.residual:.3g}: {cause}."
    )
