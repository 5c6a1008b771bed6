"""A graph and its factor as one process sees them during a solve, and the passes over their partitions."""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..model.factor import Factor
from ..model.graph import Graph
from ..runtime.arena import Arena
from ..runtime.team import Tally, Team
from ..runtime.threads import for_each
from ..store.manifests import array_sets_in, digest
from .groups import coarse_rounds
from .later_rounds import LaterRounds
from .partitions import Partition, even_shares, input_partitions, local_partitions
from .rims import Homes, Rims, SharedRims
from .shared_rounds import SharedRounds
from .vectors import Prefetchable

SomePartition = TypeVar("SomePartition", bound=Partition)
# With fewer vertices than this, a pass that touches each row once ends before another thread has woken.
_WORTH_WAKING = 1 << 17


class Operators:
    """A graph and its factor, cut into the partitions and groups that a solve passes over.

    `steps` is the number of Jacobi steps in a level with inner edges. `threads` share each pass, and the members of a
    `team` divide the partitions among them. The results have the same bytes for any number of either.

    `local` lists the partitions of the first round, and is empty unless that round was local. `partitions` is the same
    list, or else the partitions of the input. `rounds` has the groups of all other rounds.

    Member r of the team works on the partitions `shares[r]`. This process's parts of `partitions` and `local` are `own`
    and `own_local`, and `later` is its part of `rounds`. All members must make their operators at the same time.
    """

    def __init__(self, graph: Graph, factor: Factor, jacobi_steps: int, arena: Arena, team: Team | None = None) -> None:
        self.graph = graph
        self.factor = factor
        self.jacobi_steps = jacobi_steps
        self.arena = arena
        self.threads = 1
        self.team = team or Team()
        self.local = local_partitions(graph, factor)
        self.partitions: Sequence[Partition] = self.local or input_partitions(graph)
        self.rounds = coarse_rounds(factor.rounds, itertools.count(len(self.local)))
        self.coarse_vertices = sum(group.count for groups in self.rounds for group in groups)
        self.has_exact_levels = any(partition.exact for partition in self.local)
        if self.team.size == 1:
            self.shares = [range(len(self.partitions))]
            self.rims = Rims(arena, self.coarse_vertices)
            self.later = LaterRounds(self.rounds)
        else:
            self.shares = even_shares(self.local, self.team.size)
            homes = Homes(self.team, arena, self.local, self.shares)
            self.rims = SharedRims(homes)
            loads = [sum(self.local[index].load for index in share) for share in self.shares]
            self.later = SharedRounds(self.rounds, homes, loads, jacobi_steps)
        self.share = self.shares[self.team.rank]
        self.own = self.partitions[self.share.start : self.share.stop]
        self.own_local = self.local[self.share.start : self.share.stop]
        self._directions = itertools.cycle((1, -1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Operators, (self.graph, self.factor, self.jacobi_steps, self.arena)

    def on_threads(self, threads: int) -> "Operators":
        """A shallow copy of the operators, whose passes are shared among this number of `threads`."""
        other = copy.copy(self)
        other.threads = threads
        return other

    def __copy__(self) -> "Operators":
        other = object.__new__(Operators)
        vars(other).update(vars(self), _directions=itertools.cycle((1, -1)))
        return other

    def digest(self) -> str:
        """A hash that changes if the graph or the factor does."""
        graph = self.graph
        sets = array_sets_in([graph, [group.pivots for group in self.factor.groups]])
        contents = sorted(saved.digest() for saved in sets)
        negated = graph.given and graph.given.negated
        return digest([contents, graph.ids.first, repr(graph.ids.grid), self.jacobi_steps, negated])

    def sweep(self, work: Callable[[Partition], Any], *reads: Prefetchable) -> None:
        """Do `work` on each of this process's partitions, in no particular order.

        `reads` are what it will read, so that the disk can be a partition ahead.
        """
        self.sweep_over(self.own, work, reads, self.threads)

    def light_sweep(self, work: Callable[[Partition], Any], *reads: Prefetchable) -> None:
        """A sweep for work that touches each row only once. On a small graph, that is not worth waking threads for."""
        self.sweep_over(self.own, work, reads, self.threads if self.graph.vertices >= _WORTH_WAKING else 1)

    def sweep_over(
        self,
        partitions: Sequence[SomePartition],
        work: Callable[[SomePartition], Any],
        reads: Sequence[Prefetchable],
        threads: int,
    ) -> None:
        """Do `work` on each of the `partitions`, and prefetch the `reads` for it.

        Sweeps alternate in direction, so that each begins with the partitions that the last one left in the caches.
        """

        def prefetch(partition: SomePartition) -> None:
            for source in reads:
                source.prefetch(partition.index)

        for_each(work, partitions[:: next(self._directions)], threads, prefetch)

    def tally(self, width: int, rows: int = 1) -> Tally:
        """A new `Tally`, in which each partition has `rows` numbers for each of `width` columns."""
        return Tally(self.team, len(self.partitions), rows, width)

    def lengths(self, rows: Callable[[Partition], int]) -> list[int]:
        """The lengths of a vector's segments: `rows(partition)` for this process's partitions, and 0 for the others."""
        return [rows(partition) if partition.index in self.share else 0 for partition in self.partitions]
