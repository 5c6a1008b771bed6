"""One block of right-hand sides, from its source to its sink."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..columns.frames import save_frames
from ..columns.loading import LoadedSides
from ..columns.streams import Gather, Sink, Source
from ..columns.translation import Translation
from ..operators.layout import BlockLayout
from ..operators.operators import Operators
from ..operators.precision import FLOAT64, Precision, precision_of
from ..runtime.budget import is_large
from ..runtime.progress import Progress
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from .checkpoints import CheckpointPlace, Checkpoints, SavedCheckpoints
from .goal import Goal, Outcome
from .history import History
from .refinement import Refinement
from .runs import Iteration
from .solution import Bounds

# A solution whose largest entry is below this has lost most of its digits to underflow.
_UNDERFLOW = float(np.finfo(np.float64).tiny) * 2.0**-30


class Job(NamedTuple):
    """What to solve in one block, and what becomes of the solutions."""

    source: Source
    # Makes the receiver of the solutions, in the process where the block is solved.
    sink: Callable[[], Sink]
    # The range of the solutions, if there are no sources of current.
    bounds: Bounds | None = None
    # Where the solutions are also to be saved as frames.
    frames: Store | None = None
    # Where the iteration starts.
    guess: Source | None = None
    # With this, the source, the guess and the sink have the users' own system, which is not the graph's.
    translation: Translation | None = None
    # Where the block may save its progress.
    checkpoints: CheckpointPlace | None = None

    def for_members(self) -> "Job":
        """The job as the other members of a team get it. Only the leader reads the sources and writes the sink."""
        guess = _LEADERS_SOURCE if self.guess else None
        return self._replace(source=_LEADERS_SOURCE, sink=_leaders_sink, guess=guess, translation=None)


class Solved(NamedTuple):
    """A finished block: its columns' outcomes, the result of its sink, and its frames if they were asked for."""

    columns: range
    outcomes: list[Outcome]
    taken: Any
    frames: list[ArraySet]


class _UsersNorms(NamedTuple):
    """For each column, the norm of the users' b, and the share that was projected away before the solve saw it."""

    size: Array
    removed: Array


def precision_for(operators: Operators, goal: Goal) -> Precision:
    """That of a block's first run."""
    return FLOAT64 if goal.richardson or goal.precise else precision_of(operators)


def solve_block(
    operators: Operators, layout: BlockLayout, goal: Goal, columns: range, job: Job, progress: Progress | None
) -> Solved:
    """Solve some `columns`. Every member of the operators' team calls this, and the leader's result counts."""
    width = 1 if len(columns) == 1 else layout.width
    translation = job.translation
    source = translation.source if translation else job.source
    guess = translation.guess(job.guess) if translation and job.guess else job.guess
    sink = translation.sink(job.sink) if translation else job.sink()
    history = History(width, progress.status if progress else None)
    checkpoints = _checkpoints(operators, layout, columns, job, progress)
    iteration = Iteration(operators, layout, precision_for(operators, goal), history, checkpoints)
    with np.errstate(all="ignore"):
        b = LoadedSides(operators, source, len(columns), width, layout.resident.sides)
        users = operators.team.broadcast(_users_norms(translation, width))
        norm = users.size if users else np.ldexp(b.size, b.exponent)
        removed = np.maximum(b.removed, users.removed) if users else b.removed
        refinement = Refinement(iteration, b, goal, job.bounds, users.size if users else None)
        sensitive = refinement.solve(guess)
        converged = refinement.converged()
        x = refinement.solution.x
        frames = save_frames(job.frames, operators, x, b.to_users()[: len(columns)]) if job.frames else []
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
            sensitive=bool(sensitive[column]),
            history=history.curve if column == 0 else [],
        )
        for column in range(len(columns))
    ]
    return Solved(columns, outcomes, sink.close(), frames)


def _checkpoints(
    operators: Operators, layout: BlockLayout, columns: range, job: Job, progress: Progress | None
) -> Checkpoints:
    """A block of a small graph, or one that is all in memory, is over too soon to be worth the writing."""
    if (
        job.checkpoints is None
        or layout.traffic == 0
        or not is_large(operators.graph.vertices, operators.graph.nominal_budget)
    ):
        return Checkpoints()
    place = job.checkpoints._replace(job=f"{job.checkpoints.job}: {columns}, in a block of {layout.width}")
    return SavedCheckpoints(operators, place, (progress or Progress()).say)


def _users_norms(translation: Translation | None, width: int) -> _UsersNorms | None:
    """None where the solve's own norms are the users'."""
    if translation is None or not translation.measures:
        return None
    padding = 0, width - len(translation.size)
    return _UsersNorms(np.pad(translation.size, padding), np.pad(translation.removed, padding))


def _read_by_leader(rows: slice, block: Array) -> None:
    raise AssertionError("only a team's leader reads the sources")


def _leaders_sink() -> Sink:
    return Gather(np.empty((0, 0)))


_LEADERS_SOURCE = Source(_read_by_leader)
