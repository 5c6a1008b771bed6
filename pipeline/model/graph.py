"""The input graph as ingest leaves it."""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError
from ..runtime.arena import Arena
from ..runtime.budget import budget_for_partitions
from ..runtime.slicing import slices
from ..stages.graphs import components
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet, in_turn
from .vertices import Ids

# Labels are 32-bit, and the ground takes one.
MAX_VERTICES = 2**32 - 16


class UpperEdges(NamedTuple):
    """A partition's edges, each once: their smaller and larger ends and weights, and which `entries` those are."""

    source: Array
    target: Array
    weight: Array
    entries: Array


@dataclass(frozen=True)
class AsGiven:
    """How a user's matrix A became the graph's M.

    M = diag(left) A diag(right), with both in `scales`, or minus that if `negated`. Rows of A that only state a value
    are cut loose: in `boundary`, x[`column`] is b[`column`] / `diagonal`, and `weight` times that adds to a `row` of
    b. Some weights of a `signed` M are negative. Unless A is `symmetric` and of one sign, it has
    no eigenvectors for us.
    """

    negated: bool = False
    signed: bool = False
    symmetric: bool = True
    scales: ArraySet | None = None
    boundary: ArraySet | None = None

    @property
    def plain(self) -> bool:
        """Whether A is a graph's own matrix, up to its sign."""
        return not (self.signed or self.scales or self.boundary)

    def left(self, span: slice) -> Array:
        """With the sign."""
        return (-1.0 if self.negated else 1.0) * self._scale("left", span)

    def right(self, span: slice) -> Array:
        return self._scale("right", span)

    def _scale(self, name: str, span: slice) -> Array:
        return self.scales.read(name, span.start, span.stop) if self.scales else np.ones(span.stop - span.start)


@dataclass(frozen=True)
class Graph:
    """The matrix L + diag(ground). Partition p holds the rows `bounds[p]:bounds[p + 1]`.

    `edges` and `components` count the graph as given; in `parts`, fixed vertices are cut loose.
    `per_vertex` has `ground` (empty without one), `component`, and each component's `share`: 1/size if it
    floats, else 0. `scale` centres the weights around 1, and `decades` is how many they span. `partition` is the
    entries per partition, and `largest` the most that later rounds may join. Format 1 has neither that nor `decades`.
    With fixed vertices, `grounds` says what other grounds there are: none, positive or mixed. `fixed_empty` is set if
    the key `fixed` was given, but lists no vertex. `couplings` are the edges from free vertices to fixed ones, and
    `ties` those between fixed ones. Formats 1 and 2 have neither `ties` nor a `budget`, and do not say whether the
    graph came `from_matrix`.
    """

    vertices: int
    edges: int
    components: int
    bounds: list[int]
    parts: list[ArraySet]
    per_vertex: ArraySet
    scale: float
    partition: int
    ids: Ids
    fixed: ArraySet | None
    fixed_names: list[str] | None
    couplings: list[ArraySet]
    notes: list[str]
    warnings: list[Doubt]
    decades: float | None = None
    largest: int | None = None
    grounds: str | None = None
    given: AsGiven | None = None
    fixed_empty: bool | None = None
    budget: int | None = None
    ties: list[ArraySet] | None = None
    from_matrix: bool | None = None

    @property
    def nominal_budget(self) -> int:
        """That of the run which read the graph. All who use its store go by this one, and so get the same bytes."""
        return self.budget or budget_for_partitions(self.largest or self.partition)

    @property
    def signed(self) -> bool:
        return bool(self.given and self.given.signed)

    @property
    def spans(self) -> list[slice]:
        return [slice(*span) for span in itertools.pairwise(self.bounds)]

    def parts_in(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """The number and the rows of each partition that begins within some `rows`."""
        for index in range(bisect.bisect_left(self.bounds, rows.start), bisect.bisect_left(self.bounds, rows.stop)):
            yield index, slice(*self.bounds[index : index + 2])

    @property
    def recognised(self) -> str:
        return "; ".join(self.notes) if self.given else ""

    def require_plain(self, what: str) -> None:
        if self.given and not self.given.plain:
            raise InputError(
                f"{what} need a graph: an adjacency matrix, or a Laplacian or SDDM matrix or its negative. "
                f"This matrix can only be solved: {self.recognised}."
            )

    @property
    def grounded(self) -> bool:
        return self.per_vertex.length("ground") > 0

    @property
    def ground(self) -> Array:
        return self.per_vertex["ground"]

    @property
    def component(self) -> Array:
        return self.per_vertex["component"]

    @property
    def share(self) -> Array:
        return self.per_vertex["share"]

    def rows(self) -> Iterator[tuple[MatrixRows, int]]:
        return matrix_rows(self.parts, self.bounds)

    def upper_edges(self) -> Iterator[UpperEdges]:
        for rows, first in self.rows():
            owner = np.repeat(np.arange(first, first + len(rows.start) - 1, dtype=np.uint32), np.diff(rows.start))
            upper = owner < rows.neighbour
            yield UpperEdges(owner[upper], rows.neighbour[upper], rows.weight[upper], upper)


def matrix_rows(parts: list[ArraySet], bounds: list[int]) -> Iterator[tuple[MatrixRows, int]]:
    for part, first in zip(in_turn(parts), bounds, strict=False):
        yield MatrixRows(**part.load()), first


def find_components(parts: list[ArraySet], bounds: list[int], arena: Arena) -> tuple[Array, int]:
    component = arena.allocate(bounds[-1], np.uint32)
    components.separate(component)
    for part, first in zip(in_turn(parts), bounds, strict=False):
        components.join(part.read("start"), part.read("neighbour"), first, component)
    return component, components.number(component)


def per_vertex(component: Array, count: int, ground: Array, arena: Arena) -> dict[str, Array]:
    grounded = arena.zeros(count, np.bool_)
    for span in slices(len(ground)):
        grounded[component[span][ground[span] != 0]] = True
    share = arena.zeros(count, np.float64)
    components.floating_shares(component, grounded, share)
    return {"ground": ground if grounded.any() else ground[:0], "component": component, "share": share}


def balanced_bounds(loads: Iterator[Array], total: float, parts: int, vertices: int) -> list[int]:
    """Cut the vertices, whose `loads` come in runs and sum to `total`, into at most `parts` equal ranges."""
    if not vertices:
        return [0, 0]
    goals = total * np.arange(1, parts) / parts
    return sorted({0, vertices, *cuts_at_goals(loads if parts > 1 else iter(()), goals, 0, 0)})


def cuts_at_goals(loads: Iterator[Array], goals: Array, vertices_before: int, load_before: int) -> list[int]:
    """The ends of the vertices at which the running sum of some runs of `loads` reaches one of the `goals`."""
    cuts = []
    for load in loads:
        if len(load):
            running = np.cumsum(load, dtype=np.int64)
            here = goals[(goals > load_before) & (goals <= load_before + running[-1])]
            cuts += (vertices_before + 1 + np.searchsorted(running, (here - load_before).astype(np.int64))).tolist()
            vertices_before += len(load)
            load_before += int(running[-1])
    return cuts
