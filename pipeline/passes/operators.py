"""A graph and its factor as a solve sees them: partitions that are read when their turn comes."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..model.factor import Factor, FactorPart, RowGroup
from ..model.graph import Graph
from ..runtime.arena import Arena
from ..runtime.runner import checkpoint, thread_pool
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet, in_turn
from ..store.manifests import array_sets_in, digest

T = TypeVar("T")
# Rounding in float32 adds an error whose energy is about 1e-14 times the contrast.
_FLOAT32_CONTRAST = 1e13
# Above this mean degree, a product with float64 is the quicker one, and rounding would cost a diagonal iterations.
_DENSE = 64
# Decoding a set takes about twice as long as a single column's pass over it.
_LOADED_AHEAD = 2
NO_INDEX = np.empty(0, np.uint32)


class Matrix(NamedTuple):
    """Rows and their grounds, and the factor that scales both."""

    rows: MatrixRows
    ground: Array
    scale: float


def _matrix_rows(arrays: ArraySet) -> MatrixRows:
    return MatrixRows(arrays.read("start"), arrays.read("neighbour"), arrays.read("weight"))


@dataclass(frozen=True)
class Part:
    """The vertices `first:first + count` of a solve's vectors. Without a `stored` part, they are the graph's own."""

    index: int
    first: int
    count: int
    graph: Graph
    order: ArraySet | None
    stored: FactorPart | None

    @property
    def group(self) -> RowGroup | None:
        return self.stored.group if self.stored else None

    @property
    def rows(self) -> ArraySet:
        return self.stored.matrix if self.stored else self.graph.parts[self.index]

    @property
    def exact(self) -> int:
        """How many of its vertices, the first, are eliminated exactly."""
        return self.stored.exact.group.count if self.stored and self.stored.exact else 0

    @property
    def halo(self) -> int:
        return self.stored.links.length("halo") if self.stored else 0

    @property
    def reduced_rows(self) -> ArraySet:
        return self.stored.exact.matrix if self.stored and self.stored.exact else self.rows

    def sampled_sets(self) -> list[ArraySet]:
        return [*self.stored.group.rows, self.stored.group.pivots, self.stored.places] if self.stored else []

    def exact_sets(self) -> list[ArraySet]:
        exact = self.stored and self.stored.exact
        return [*exact.group.rows, exact.group.pivots] if exact else []

    def matrix(self) -> Matrix:
        ground = self.rows.read("ground") if self.stored else self._own("ground")
        return Matrix(_matrix_rows(self.rows), ground, self.graph.scale)

    def reduced_matrix(self) -> Matrix:
        """What the exact rows leave."""
        rows = self.reduced_rows
        return self.matrix() if rows is self.rows else Matrix(_matrix_rows(rows), rows.read("ground"), 1.0)

    def component(self) -> Array:
        return self.stored.vertex.read("component") if self.stored else self._own("component")

    def position(self) -> Array:
        """Where each of its rows, in the input's order, stands in a vector."""
        return self.stored.vertex.read("position") if self.stored else NO_INDEX

    def places(self) -> Array:
        """Where each row that exact levels leave stands in the order of elimination."""
        return self.stored.places.read("place") if self.stored else NO_INDEX

    def tail(self) -> Array:
        """The coarse positions of the vertices that it does not eliminate."""
        if self.stored:
            return self.stored.links.read("tail")
        if self.order:
            return self.order.read("position", self.first, self.first + self.count)
        return np.arange(self.first, self.first + self.count, dtype=np.uint32)

    def _own(self, name: str) -> Array:
        return self.graph.per_vertex.read(name, self.first, self.first + self.count)


@dataclass(frozen=True)
class Operators:
    """`steps` are Jacobi's. Each pass over the partitions is spread over `threads`, which changes no byte.

    On a cluster, the partitions may be `spread` over workers. Each has only its `share` of them, and no coarse rounds.
    """

    graph: Graph
    factor: Factor
    steps: int
    arena: Arena
    threads: int = 1
    spread: Any = None
    share: range | None = None

    @functools.cached_property
    def parts(self) -> list[Part]:
        stored: Sequence[FactorPart | None] = self.factor.parts or [None] * len(self.graph.parts)
        sizes = [part.vertex.length("position") for part in self.factor.parts]
        bounds = list(itertools.accumulate(sizes, initial=0)) if sizes else self.graph.bounds
        spans = enumerate(zip(stored, itertools.pairwise(bounds), strict=True))
        return [Part(i, first, last - first, self.graph, self.factor.order, part) for i, (part, (first, last)) in spans]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("parts", "rounds")}

    @property
    def own(self) -> list[Part]:
        """Those that this process passes over."""
        return [] if self.spread else self.parts if self.share is None else [self.parts[index] for index in self.share]

    @functools.cached_property
    def rounds(self) -> list[list[tuple[RowGroup, int]]]:
        """The coarse groups, each with its first position."""
        bases = itertools.accumulate((group.count for groups in self.factor.rounds for group in groups), initial=0)
        return [[(group, next(bases)) for group in groups] for groups in self.factor.rounds]

    def coarse(self, width: int, dtype: Any) -> Array:
        """Room for values by coarse position. A pass must declare that it takes or gives them."""
        array = self.arena.allocate((self.coarse_vertices, width), dtype)
        return self.spread.register(array) if self.spread else array

    @property
    def coarse_vertices(self) -> int:
        return sum(group.count for groups in self.factor.rounds for group in groups)

    @property
    def precise(self) -> bool:
        """Whether all vectors are float64."""
        factor = self.factor
        stored_wide = factor.rounds[-1][0].rows[0].fields["outer_weight"].row_bytes == 8
        dense = not factor.exact and 2 * self.graph.edges > _DENSE * self.graph.vertices
        return stored_wide or dense or factor.reach * factor.heaviest > _FLOAT32_CONTRAST

    @property
    def diagonal(self) -> bool:
        """Whether the factor is only pivots, with a group for each partition."""
        return not self.factor.exact and self.factor.order is None

    def digest(self) -> str:
        """Changes if the graph or the factor does."""
        sets = array_sets_in([self.graph, [group.pivots for group in self.factor.groups]])
        ids, given = self.graph.ids, self.graph.given
        return digest(
            [sorted(saved.digest() for saved in sets), ids.first, repr(ids.grid), self.steps, given and given.negated]
        )

    def streamed(self) -> list[ArraySet]:
        """What each iteration reads, with the sets that are most worth holding first."""
        factor, stored = self.factor, [part.stored for part in self.own if part.stored]
        coarse = [] if self.share else [group for groups in factor.rounds for group in groups]
        small = [arrays for part in stored for arrays in (part.links, part.places)]
        small += [] if factor.parts else [*filter(None, [factor.order]), self.graph.per_vertex]
        groups = ([part.group for part in stored] + coarse)[::-1]
        twice = [arrays for group in groups for arrays in (group.pivots, *group.rows)]
        return small + twice + [part.reduced_rows for part in self.own]

    def seldom(self) -> list[ArraySet]:
        """What a block reads at its start and its end."""
        stored = [part.stored for part in self.own if part.stored]
        exact = [(part.exact.group, part.matrix) for part in stored if part.exact]
        return [part.vertex for part in stored] + [s for g, rows in exact for s in (g.pivots, *g.rows, rows)]

    def hold(self, room: int) -> None:
        """Keep in memory as much as fits in `room` bytes, and let go of the rest."""
        fitting = []
        for arrays in self.streamed() + self.seldom():
            if arrays.bytes <= room:
                room -= arrays.bytes
                fitting += [] if arrays.resident else [arrays]
            else:
                arrays.release()
        self.each(ArraySet.hold, fitting)

    def each(
        self,
        work: Callable[[Any], T],
        items: Sequence[Any],
        ahead: Callable[[Any], None] | None = None,
        alone: bool = False,
    ) -> list[T]:
        """`work` on independent items. `ahead` starts the reads of one whose turn comes next."""
        results: list[Any] = [None] * len(items)
        threads, waiting = 1 if alone else min(self.threads, len(items)), iter(range(len(items)))

        def run() -> None:
            with np.errstate(all="ignore"):
                for index in waiting:
                    checkpoint()
                    if ahead and index + threads < len(items):
                        ahead(items[index + threads])
                    results[index] = work(items[index])

        if threads <= 1:
            run()
            return results
        others = [thread_pool(self.threads - 1, "helper").submit(run) for _ in range(threads - 1)]
        try:
            run()
        finally:
            # After a failure, the helpers find nothing more to do.
            collections.deque(waiting, 0)
            wait(others)
        for other in others:
            other.result()
        return results

    def over_own(
        self, work: Callable[[Part], T], ahead: Callable[[Part], None], backwards: bool, alone: bool = False
    ) -> list[T]:
        step = -1 if backwards else 1
        return self.each(work, self.own[::step], ahead, alone)[::step]

    def in_turn(self, work: Callable[[Part, Array], None], sums: Array) -> Array:
        for part in self.own:
            checkpoint()
            work(part, sums)
        return sums

    def ahead(self, load: Callable[[ArraySet], T], sets: Sequence[ArraySet]) -> Iterator[T]:
        """Each set loaded, in order. Helpers load the next ones that are on disk."""
        if self.threads == 1 or len(sets) == 1 or all(arrays.resident for arrays in sets):
            yield from map(load, in_turn(sets))
            return
        pool, loading = thread_pool(self.threads, "loader"), collections.deque[Future[T]]()
        for arrays in in_turn(sets):
            loading.append(pool.submit(load, arrays))
            if len(loading) > _LOADED_AHEAD:
                yield loading.popleft().result()
        while loading:
            yield loading.popleft().result()
