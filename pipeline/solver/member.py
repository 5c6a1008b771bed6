"""The loop that every worker of a team runs. It keeps its share of the chain, and solves the blocks that it is sent."""

import time
from functools import partial
from typing import NamedTuple

from ..operators.holding import hold
from ..operators.layout import BlockLayout, Sizes, layout_of
from ..operators.operators import Operators
from ..runtime.mailbox import CLIENT, WorkerTeam
from ..runtime.progress import Iterated, Progress
from ..runtime.runner import Runner
from .block import Job, precision_for, solve_block
from .errands import on_arrival
from .goal import Goal
from .planning import room_for_blocks

# The client hears of an iteration only if so many seconds have passed since it last did.
_STATUS_EVERY = 0.25


class Order(NamedTuple):
    """The client's order to a team: `blocks` of one `width`, to be solved at the same time.

    Only a team with a single member gets more than one block.
    """

    goal: Goal
    width: int
    blocks: list[tuple[range, Job]]


class Remark(NamedTuple):
    """A `line` for the client's `Progress`."""

    line: str


class _Relay(Progress):
    """The `Progress` of a team's leader, which sends its news to the client to be shown there."""

    def __init__(self, team: WorkerTeam) -> None:
        super().__init__()
        self._team = team
        self._told = -_STATUS_EVERY

    @property
    def is_shown(self) -> bool:
        return True

    def say(self, line: str) -> None:
        self._team.tell_client(Remark(line))

    def iterated(self, news: Iterated) -> None:
        self._team.check()
        if time.monotonic() - self._told >= _STATUS_EVERY:
            self._told = time.monotonic()
            self._team.tell_client(news)


def follow_orders(whole: Operators, team: WorkerTeam) -> None:
    """A member's loop: solve the blocks that the client orders, until it disbands the team.

    The leader tells the client of each block that is `Solved`.
    """
    operators = Operators(whole.graph, whole.factor, whole.jacobi_steps, whole.arena, team)
    while True:
        order: Order = team.receive(CLIENT)
        layout = _laid_out(operators.on_threads(team.threads), order)
        tasks = [partial(_solve, operators, team, layout, order.goal, *block) for block in order.blocks]
        Runner("threads", layout.at_once, Progress()).map("solve", tasks)
        team.tell_client(None, is_last=True)


def _laid_out(operators: Operators, order: Order) -> BlockLayout:
    """Lay out an order's blocks in this member's memory, and load as much of its share of the chain as fits."""
    at_once = min(len(order.blocks), operators.threads)
    precision = precision_for(operators, order.goal)
    room = room_for_blocks(operators)
    layout = layout_of(Sizes.of(operators), order.width, at_once, operators.threads // at_once, room, precision)
    hold(operators, layout.held)
    return layout


def _solve(operators: Operators, team: WorkerTeam, layout: BlockLayout, goal: Goal, columns: range, job: Job) -> None:
    progress = _Relay(team) if team.leads else None
    job = on_arrival(job, columns, team)
    solved = solve_block(operators.on_threads(layout.threads), layout, goal, columns, job, progress)
    if team.leads:
        team.tell_client(solved)
