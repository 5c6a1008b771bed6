"""Solving many right-hand sides: cut them into blocks that fit, one task each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .errors import plural, warn
from .site import Site
from .solver import Block, Goal, Outcome
from .stages.arrays import Array
from .system import System

WIDTHS = 16, 8, 4, 1
# b, x and r in float64, and three working vectors in float32.
COLUMN_BYTES = 36
_NOTABLE_PROJECTION = 1e-10


class Job(NamedTuple):
    """`fill` writes right-hand sides into an (n, columns) block, and `take` gets its solutions."""

    fill: Callable[[Array], None]
    take: Callable[[Array], Any]


class Solved(NamedTuple):
    columns: range
    outcomes: list[Outcome]
    taken: Any


@dataclass(frozen=True)
class SolveResult:
    """Solutions, and for each column how it went. For a single vector these are scalars.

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


def block_width(vertices: int, columns: int, workers: int, room: int, precise: bool = False) -> tuple[int, int]:
    """The widest block that keeps the workers busy within `room` bytes, and how many fit at once."""
    column = max(1, vertices) * COLUMN_BYTES * (2 if precise else 1)
    share = -(-columns // workers)
    needed = min((width for width in WIDTHS if width >= share), default=WIDTHS[0])
    width = max((w for w in WIDTHS if w <= needed and w * column * workers <= room), default=1)
    return width, max(1, room // (width * column))


def solve_columns(
    site: Site,
    system: System,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None] = lambda _: None,
) -> list[Solved]:
    """Solve the given columns, in rising order. `job` is called here, and its result runs on a worker."""
    workers = site.runner.workers
    room = site.arena.limit * workers if site.runner.remote else site.arena.free()
    width, at_once = block_width(system.graph.vertices, len(columns), workers, room, goal.precise)
    spans: list[range] = []
    for column in columns:
        if spans and spans[-1].stop == column and len(spans[-1]) < width:
            spans[-1] = range(spans[-1].start, column + 1)
        else:
            spans.append(range(column, column + 1))
    idle = 0 if site.runner.remote else workers // max(1, min(len(spans), at_once))
    if idle > 1 and len(system.graph.parts) > 2:
        system = system.shared_by(idle)
    tasks = [partial(_solve_block, system, goal, span, 1 if len(span) == 1 else width, job(span)) for span in spans]
    return site.runner.map("solve", tasks, lambda _, solved: finished(solved), at_once)


def _solve_block(system: System, goal: Goal, span: range, width: int, job: Job) -> Solved:
    block = Block(system, width, goal)
    block.b[:, len(span) :] = 0
    job.fill(block.b[:, : len(span)])
    outcomes = block.solve()[: len(span)]
    # One curve is enough for a plot.
    outcomes[1:] = [outcome._replace(history=[]) for outcome in outcomes[1:]]
    return Solved(span, outcomes, job.take(block.x[:, : len(span)]))


def outcomes_of(solved: list[Solved]) -> list[Outcome]:
    return [outcome for block in solved for outcome in block.outcomes]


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
