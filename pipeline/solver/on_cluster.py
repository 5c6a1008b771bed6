"""Solving a batch on a cluster. The client hands out blocks to teams of workers, and holds no vector itself.

Teams keep their shares of the chain from one block, and from one solve, to the next. They are formed anew when a
worker is lost or joins. Since no byte of a result depends on the team, a block can go on with any other.
"""

import collections
import contextlib
import queue
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..columns.streams import Gather
from ..errors import InputError, SchurwalkError
from ..operators.operators import Operators
from ..runtime.mailbox import WorkerLost
from ..runtime.progress import Iterated
from ..runtime.remote_team import LOOK_EVERY, News, RemoteTeam
from ..store.store import Store
from ..store.workspace import Workspace
from .block import Job, Solved, is_worth_checkpoints, precision_for
from .checkpoints import CheckpointPlace, checkpoint_stage
from .errands import RowsSolved, RowsWanted, done_for_member, for_travel
from .goal import Goal
from .line_up import LineUp, line_up
from .member import Order, Remark, follow_orders
from .planning import blocks_of, usable_bytes

# A solve fails if workers are lost more often than this, plus the number of workers, while no block is finished.
_MOST_LOSSES = 8


class KeptTeams(NamedTuple):
    """Idle `teams` that are kept for the next solve, as they still hold the chain of these `operators`."""

    operators: Operators
    teams: list[RemoteTeam]

    def disband(self) -> None:
        for team in self.teams:
            team.disband()


class _Block(NamedTuple):
    """The `columns` of an interrupted block, and the `width` that it must keep for its checkpoints to match."""

    columns: range
    width: int


class _Assignment:
    """What a team is doing: the `jobs` of its unfinished blocks, and how many of its `members` are still at it."""

    def __init__(self, width: int, jobs: dict[range, Job], members: int) -> None:
        self.width = width
        self.jobs = jobs
        self.members = members


class ClusterSolve:
    """The client's side of solving one batch on a cluster.

    `job` makes the job for each block's range of columns. `finished` is called with each block as soon as it is solved.
    """

    def __init__(
        self,
        workspace: Workspace,
        operators: Operators,
        goal: Goal,
        job: Callable[[range], Job],
        finished: Callable[[Solved], None],
    ) -> None:
        self._workspace = workspace
        self._runner = workspace.runner
        self._operators = operators
        self._goal = goal
        self._job = job
        self._finished = finished
        self._inbox = queue.Queue[News]()
        self._idle: list[RemoteTeam] = []
        self._busy: dict[RemoteTeam, _Assignment] = {}
        # The columns that no team has had yet, and the blocks whose team was lost.
        self._waiting: list[int] = []
        self._interrupted = collections.deque[_Block]()
        self._solved: list[Solved] = []
        self._losses = 0
        self._line_ups: dict[int, LineUp] = {}
        # For the checkpoints of jobs that have no place for them.
        self._scratch: Store | None = None

    def run(self, columns: Sequence[int]) -> list[Solved]:
        """Solve some rising columns, and return their blocks in order."""
        self._waiting = list(columns)
        self._take_kept_teams()
        with contextlib.ExitStack() as cleaning:
            if is_worth_checkpoints(self._operators):
                # Without a folder that all workers see, a block that loses one of them starts anew.
                with contextlib.suppress(InputError):
                    self._scratch = cleaning.enter_context(self._workspace.shared_scratch())
            cleaning.callback(self._disband_busy_teams)
            while self._waiting or self._interrupted or self._busy:
                self._hand_out_blocks(len(columns))
                self._serve_until_a_team_is_free()
                self._workspace.progress.count_tasks(
                    "solve", sum(len(done.columns) for done in self._solved), len(columns)
                )
        self._runner.kept = KeptTeams(self._operators, self._idle)
        return sorted(self._solved, key=lambda solved: solved.columns.start)

    def _take_kept_teams(self) -> None:
        """Take over the last solve's teams if they are intact and hold the same factor, and disband the others."""
        kept: KeptTeams | None = self._runner.take_kept()
        for team in kept.teams if kept else []:
            # An update shares its workers with the earlier chain, but never its factor.
            if kept and kept.operators.factor is self._operators.factor and team.is_intact:
                self._idle.append(team)
            else:
                team.disband()

    def _hand_out_blocks(self, columns: int) -> None:
        """Give blocks to the idle teams that fit the line-up, and start its missing teams on the free workers."""
        if not (self._waiting or self._interrupted):
            return
        workers = self._runner.addresses()
        plan = self._line_up(columns, len(workers))
        sizes = plan.team_sizes
        for team in self._busy:
            if sizes:
                sizes.remove(min(sizes, key=lambda size: abs(size - len(team.workers))))
        ready = []
        spare = []
        for team in self._idle:
            is_intact = team.is_intact
            if is_intact and len(team.workers) in sizes and set(team.workers) <= set(workers):
                sizes.remove(len(team.workers))
                ready.append(team)
            elif is_intact and not sizes:
                spare.append(team)
            else:
                team.disband()
        self._idle = ready + spare
        taken = {worker for team in (*self._idle, *self._busy) for worker in team.workers}
        free = [worker for worker in workers if worker not in taken]
        for team in ready:
            self._give_work(team, plan)
        for size in sizes:
            if size <= len(free) and (self._waiting or self._interrupted):
                self._start_team(free[:size], plan)
                del free[:size]

    def _line_up(self, columns: int, workers: int) -> LineUp:
        """Divide a number of `workers` into teams.

        The choice depends on all the `columns` of the batch, and not on those left, so that teams stay as they are.
        """
        if workers not in self._line_ups:
            room = usable_bytes(self._workspace.arena)
            precision = precision_for(self._operators, self._goal)
            threads = self._runner.threads_per_worker
            self._line_ups[workers] = line_up(self._operators, columns, workers, threads, room, precision)
        return self._line_ups[workers]

    def _start_team(self, workers: list[str], plan: LineUp) -> None:
        try:
            team = self._runner.start_team(workers, partial(follow_orders, self._operators))
        except WorkerLost as loss:
            self._count_loss(loss)
            return
        self._idle.append(team)
        self._give_work(team, plan)

    def _give_work(self, team: RemoteTeam, plan: LineUp) -> None:
        """Order an idle team to solve an interrupted block, or else the next waiting columns, if there are any."""
        if self._interrupted:
            columns, width = self._interrupted.popleft()
            blocks = [columns]
        else:
            width = plan.width
            blocks = blocks_of(self._waiting[: width * plan.at_once], width)[: plan.at_once]
            del self._waiting[: sum(map(len, blocks))]
        if blocks:
            jobs = {columns: self._with_own_fence(self._job(columns), columns) for columns in blocks}
            self._idle.remove(team)
            self._busy[team] = _Assignment(width, jobs, len(team.workers))
            team.give_order(Order(self._goal, width, [(span, for_travel(jobs[span])) for span in jobs]), self._inbox)

    def _with_own_fence(self, job: Job, columns: range) -> Job:
        """Give a job a place for its checkpoints, behind a new fence, if they are possible and worth saving.

        A worker that was given up for lost may wake, and the fence keeps it from touching its successors' checkpoints.
        """
        place = job.checkpoints
        if place is None and self._scratch:
            place = CheckpointPlace(self._scratch.under(checkpoint_stage(columns)), "")
        if place is None or not is_worth_checkpoints(self._operators):
            return job._replace(checkpoints=None)
        return job._replace(checkpoints=place._replace(store=place.store.with_new_fence(), even_in_memory=True))

    def _serve_until_a_team_is_free(self) -> None:
        """Handle the members' messages until a team is no longer busy, and give up the teams that have lost a worker.

        This also returns after `LOOK_EVERY` seconds, so that workers that have joined can be put to use.
        """
        teams = len(self._busy)
        deadline = time.monotonic() + LOOK_EVERY
        while 0 < teams == len(self._busy) and (seconds := deadline - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                self._take_in(self._inbox.get(timeout=seconds))
        for team in [team for team in self._busy if not team.is_intact]:
            self._give_up(team, WorkerLost("the scheduler has lost it"))

    def _take_in(self, news: News) -> None:
        """Act on one message from a member of a team. A message of None says that the member has ended its work."""
        team = news.team
        if (assignment := self._busy.get(team)) is None:
            # It comes from a team that was given up.
            return
        match contents := news.contents():
            case WorkerLost():
                self._give_up(team, contents)
            case BaseException():
                raise contents
            case RowsWanted() | RowsSolved():
                team.answer(news.rank, done_for_member(contents, assignment.jobs[contents.columns]), self._inbox)
            case Iterated():
                self._workspace.progress.iterated(contents)
            case Remark(line):
                self._workspace.progress.say(line)
            case Solved():
                self._finish(contents, assignment.jobs.pop(contents.columns))
            case None:
                assignment.members -= 1
                if not assignment.members:
                    del self._busy[team]
                    self._idle.append(team)

    def _finish(self, solved: Solved, job: Job) -> None:
        if isinstance(job.sink, Gather):
            solved = solved._replace(taken=job.sink.close())
        self._finished(solved)
        self._solved.append(solved)
        self._losses = 0
        if job.checkpoints:
            job.checkpoints.store.remove_fence()
            job.checkpoints.store.remove_all()

    def _give_up(self, team: RemoteTeam, loss: WorkerLost) -> None:
        """Disband a team that has lost a worker, and queue its unfinished blocks for other teams."""
        assignment = self._busy.pop(team)
        team.disband()
        for columns, job in assignment.jobs.items():
            self._interrupted.append(_Block(columns, assignment.width))
            if job.checkpoints:
                job.checkpoints.store.remove_fence()
        self._count_loss(loss)

    def _count_loss(self, loss: WorkerLost) -> None:
        """Report a lost worker and wait briefly, or raise an error if too many were lost without any progress."""
        self._losses += 1
        if self._losses > _MOST_LOSSES + len(self._runner.addresses()):
            raise SchurwalkError(f"workers were lost again and again in one block ({loss}): see their logs")
        self._workspace.progress.say("a worker was lost; others take over its work")
        # The scheduler may not know of it yet.
        time.sleep(min(self._losses, _MOST_LOSSES) / 4)

    def _disband_busy_teams(self) -> None:
        """Disband the teams that are still at work, of which there are some only after an error or an interrupt."""
        for team in self._busy:
            team.disband()
