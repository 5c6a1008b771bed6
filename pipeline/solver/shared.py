"""One solve on several workers of a cluster. Each keeps a share of the partitions: their rows of the chain and of x.

The workers and the client are a team, and all run `solve_block`. The client leads, and has no partitions.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import SchurwalkError
from ..operators.holding import hold
from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..runtime.actors import WorkerLost
from ..runtime.cluster_team import Leader
from ..runtime.runner import Runner
from ..runtime.team import Team
from ..store.workspace import Workspace
from .block import Job, Solved, precision_for, solve_block
from .goal import Goal
from .planning import blocks_of, usable_bytes

# How many times in a row one block may lose a worker.
_MOST_LOSSES = 8


class SharedChain:
    """A chain whose partitions are on the workers at some `addresses`. They keep it from one solve to the next."""

    def __init__(self, operators: Operators, runner: Runner, addresses: list[str]) -> None:
        self.addresses = addresses
        shares = _even_shares(operators, len(addresses))
        loop = partial(_follow_orders, operators, runner.threads_per_worker)
        self.team = Leader(runner, addresses[: len(shares)], [range(0), *shares], loop)
        self.operators = _in_team(operators, self.team, runner.threads)
        self.sizes = max(self.team.gather(Sizes.of(self.operators))[1:])

    def solve(self, layout: BlockLayout, goal: Goal, columns: range, job: Job, workspace: Workspace) -> Solved:
        self.team.broadcast(partial(_solve_share, layout, goal, columns, job.for_members()))
        hold(self.operators, usable_bytes(workspace.arena) // 2)
        return solve_block(self.operators, layout, goal, columns, job, workspace.progress)


def solve_shared(
    workspace: Workspace,
    operators: Operators,
    goal: Goal,
    columns: Sequence[int],
    job: Callable[[range], Job],
    finished: Callable[[Solved], None],
) -> list[Solved]:
    """One block after the other. A block that loses a worker goes on with the others, and has the same bytes."""
    runner = workspace.runner
    done: list[Solved] = []
    losses = 0
    while left := columns[sum(len(solved.columns) for solved in done) :]:
        try:
            chain = _take_shared_chain(runner, operators)
            room = usable_bytes(workspace.arena)
            layout = choose_layout(chain.sizes, len(left), 1, room, precision_for(operators, goal))
            for block in blocks_of(left, layout.width):
                done.append(chain.solve(layout, goal, block, job(block), workspace))
                finished(done[-1])
                losses = 0
            runner.kept = chain
        except WorkerLost as lost:
            losses += 1
            if losses > _MOST_LOSSES:
                raise SchurwalkError(
                    f"workers were lost again and again in one block ({lost}): see their logs"
                ) from None
            workspace.progress.say("a worker was lost; the others load its share")
            # The scheduler may not know of it yet.
            time.sleep(losses / 4)
    return done


def _take_shared_chain(runner: Runner, operators: Operators) -> SharedChain:
    """The runner's own, if that is still right. It is given back only by a solve that leaves the team in step."""
    addresses = runner.addresses()
    kept = runner.take_kept()
    if kept and kept.addresses == addresses and kept.operators.factor is operators.factor:
        return kept
    del kept
    return SharedChain(operators, runner, addresses)


def _even_shares(operators: Operators, workers: int) -> list[range]:
    """Runs of partitions, as neighbours have most of their rims in common."""
    loads = np.cumsum([partition.reduced_arrays.bytes + partition.count for partition in operators.partitions])
    inner_cuts = np.searchsorted(loads, loads[-1] * np.arange(1, workers) / workers, "right")
    cuts = np.unique([0, *inner_cuts, len(loads)])
    return [range(*span) for span in itertools.pairwise(cuts.tolist())]


def _in_team(operators: Operators, team: Team, threads: int) -> Operators:
    return Operators(operators.graph, operators.factor, operators.steps, operators.arena, team).on_threads(threads)


def _follow_orders(whole: Operators, threads: int, team: Team) -> None:
    """A worker's loop. It ends when the leader lets go of the team."""
    operators = _in_team(whole, team, threads)
    team.gather(Sizes.of(operators))
    while True:
        order = team.scatter([])
        order(operators)


def _solve_share(layout: BlockLayout, goal: Goal, columns: range, job: Job, operators: Operators) -> None:
    hold(operators, layout.held)
    solve_block(operators, layout, goal, columns, job, None)
