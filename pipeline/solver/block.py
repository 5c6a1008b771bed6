"""One block of right-hand sides, from its source to its sink."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..columns.frames import save_frames
from ..columns.loading import LoadedSides
from ..columns.streams import Sink, Source
from ..columns.translation import Translation
from ..operators.layout import BlockLayout
from ..operators.operators import Operators
from ..operators.precision import FLOAT64, Precision, precision_of
from ..operators.vectors import Vector
from ..runtime.budget import is_large
from ..runtime.progress import Iterated, Progress
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from . import cycles
from .checkpoints import CheckpointPlace, Checkpoints, SavedCheckpoints
from .goal import Goal, Outcome
from .history import History
from .refinement import Refinement
from .runs import RunSetup
from .solution import Bounds

# A solution whose largest entry is below this has lost most of its digits to underflow.
_UNDERFLOW = float(np.finfo(np.float64).tiny) * 2.0**-30


class Job(NamedTuple):
    """What to solve in one block, and what becomes of the solutions."""

    source: Source
    sink: Sink
    # The range in which the solutions must lie. It is known only if no current is injected.
    bounds: Bounds | None = None
    # Where the solutions are also to be saved as frames.
    frames: Store | None = None
    # An initial guess at the solutions.
    guess: Source | None = None
    # Whether the source, the guess and the sink are in the users' own system, and need a `Translation` to the graph's.
    is_translated: bool = False
    # In that system, the potentials of the fixed vertices.
    fixed_values: Array | None = None
    # Where the block may save its progress.
    checkpoints: CheckpointPlace | None = None
    # Is called with b and x before x goes to the sink, while both are in the solve's own order and units.
    inspect: Callable[[LoadedSides, Vector], None] | None = None


class Solved(NamedTuple):
    """A finished block: its columns' outcomes, the result of its sink, and its frames if they were asked for."""

    columns: range
    outcomes: list[Outcome]
    taken: list[Any]
    frames: list[ArraySet]


def precision_for(operators: Operators, goal: Goal) -> Precision:
    """The precision of a block's first run."""
    return FLOAT64 if goal.richardson or goal.precise else precision_of(operators)


def solve_block(
    operators: Operators, layout: BlockLayout, goal: Goal, columns: range, job: Job, progress: Progress | None
) -> Solved:
    """Solve some `columns`. Every member of the operators' team calls this, and the leader's result counts."""
    width = 1 if len(columns) == 1 else layout.width
    source = job.source
    guess = job.guess
    sink = job.sink
    translation = None
    if job.is_translated:
        translation = Translation(operators.graph, operators.arena, source, sink, len(columns), job.fixed_values)
        source = translation.source
        guess = guess and translation.guess(guess)
        sink = translation
    precision = precision_for(operators, goal)
    history = History(width)
    if progress and progress.is_shown:
        cycle_length = cycles.USUAL_LENGTH if precision.split else 0
        history = History(width, partial(_report, progress, columns), progress.clock, cycle_length)
    checkpoints = _checkpoints(operators, layout, columns, job, progress)
    setup = RunSetup(operators, layout, precision, history, checkpoints)
    with np.errstate(all="ignore"):
        b = LoadedSides(operators, source, len(columns), width, layout.resident.sides)
        users = translation.norms(operators.team, width) if translation else None
        norm = users.size if users else np.ldexp(b.size, b.exponent)
        removed = np.maximum(b.removed, users.removed) if users else b.removed
        refinement = Refinement(setup, b, goal, job.bounds, users.size if users else None)
        refinement.solve(guess)
        converged = refinement.converged()
        x = refinement.solution.x
        frames = save_frames(job.frames, operators, x, b.to_users()[: len(columns)]) if job.frames else []
        if job.inspect:
            job.inspect(b, x)
        largest = b.unload(x, sink)
    # Undoing the scaling can overflow, or lose the digits.
    lost = ~np.isfinite(largest) | ((largest < _UNDERFLOW) & (b.size != 0))
    accuracy = refinement.accuracy
    accuracy.residual[lost] = accuracy.max_error[lost] = np.inf
    outcomes = [
        Outcome(
            iterations=int(history.iterations[column]),
            residual=float(accuracy.residual[column]),
            converged=bool(converged[column] and not lost[column] and goal.trusted),
            error=float(accuracy.error[column]),
            max_error=float(accuracy.max_error[column]),
            removed=float(removed[column]),
            norm=float(norm[column]),
            sensitive=bool(refinement.sensitive[column]),
            history=history.curve if column == 0 else [],
            peak=float(largest[column]),
        )
        for column in range(len(columns))
    ]
    return Solved(columns, outcomes, operators.team.concatenate(sink.close()), frames)


def _report(progress: Progress, columns: range, iterations: int, residual: float, share: float | None) -> None:
    progress.iterated(Iterated(columns, iterations, residual, share))


def is_worth_checkpoints(operators: Operators) -> bool:
    """Whether the graph is large. A block of a smaller graph is solved too soon to be worth saving on the way."""
    return is_large(operators.graph.vertices, operators.graph.nominal_budget)


def _checkpoints(
    operators: Operators, layout: BlockLayout, columns: range, job: Job, progress: Progress | None
) -> Checkpoints:
    """Choose a block's checkpoints.

    They save nothing unless the job has a place for them, the graph is large, and either the iteration uses the disk
    anyway or the place asks for them `even_in_memory`.
    """
    place = job.checkpoints
    if place is None or not is_worth_checkpoints(operators) or not (layout.traffic or place.even_in_memory):
        return Checkpoints()
    place = place._replace(job=f"{place.job}: {columns}, in a block of {layout.width}")
    return SavedCheckpoints(operators, place, (progress or Progress()).say)
