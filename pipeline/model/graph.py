"""The input graph as ingest leaves it."""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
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
    """A partition's edges, each once."""

    # Each edge's smaller end.
    source: Array
    # Its larger end.
    target: Array
    # Its weight.
    weight: Array
    # For each entry of the partition's rows, whether it lies above the diagonal, and so is listed here.
    entries: Array


@dataclass(frozen=True)
class AsGiven:
    """How a user's matrix A became the graph's M, which is diag(left) A diag(right), or minus that."""

    # Whether M has the minus sign.
    negated: bool = False
    # Whether some weights of M are negative.
    signed: bool = False
    # Whether A is symmetric and of one sign. If it is not, its eigenvectors are refused.
    symmetric: bool = True
    # The arrays `left` and `right`. None if both are all ones.
    scales: ArraySet | None = None
    # The rows of A that only state a value, and were cut loose. For each entry here, x[`column`] is
    # b[`column`] / `diagonal`, and `weight` times that adds to a `row` of b.
    boundary: ArraySet | None = None

    @property
    def plain(self) -> bool:
        """Whether A is a graph's own matrix, up to its sign."""
        return not (self.signed or self.scales or self.boundary)

    def left(self, span: slice) -> Array:
        """The factors by which some rows of A were multiplied, with the minus sign if M is `negated`."""
        sign = -1.0 if self.negated else 1.0
        return sign * self._scale("left", span)

    def right(self, span: slice) -> Array:
        """The factors by which some columns of A were multiplied."""
        return self._scale("right", span)

    def _scale(self, name: str, span: slice) -> Array:
        if self.scales:
            return self.scales.read(name, span.start, span.stop)
        return np.ones(span.stop - span.start)


@dataclass(frozen=True)
class Graph:
    """The matrix L + diag(ground), in partitions. It is the manifest of the stage `input`.

    The fields with a default are None in stores that were written without them.
    """

    # The number of vertices, and so of rows.
    vertices: int
    # The number of distinct edges, including those at fixed vertices.
    edges: int
    # The number of connected components, before fixed vertices were cut loose.
    components: int
    # Partition p holds the rows `bounds[p]:bounds[p + 1]`.
    bounds: list[int]
    # For each partition, its compressed rows: `start`, `neighbour` and `weight`. Fixed vertices have no edges here.
    parts: list[ArraySet]
    # Each vertex's `ground` (empty if none has one) and `component`, and each component's `share`.
    per_vertex: ArraySet
    # The power of two that centres the weights around 1.
    scale: float
    # The number of entries that a partition is meant to have.
    partition: int
    # The user's own ids for the vertices.
    ids: Ids
    # For each vertex with a fixed potential: its `row`, its `value`, its own `ground`, and whether it is `earthed`,
    # which means that a perfect ground fixes it at 0.
    fixed: ArraySet | None
    # The names of the columns of fixed values, if they have any.
    fixed_names: list[str] | None
    # The edges from free vertices to fixed ones: the `row` of one end, the other's index in `fixed`, and the `weight`.
    couplings: list[ArraySet]
    # What ingest has to tell of how it read the input.
    notes: list[str]
    # The doubts that ingest had about the input.
    warnings: list[Doubt]
    # How many powers of ten the weights span. Format 1 does not say.
    decades: float | None = None
    # The most entries that later rounds may join into one partition. Format 1 does not say.
    largest: int | None = None
    # The signs of the grounds before the edges to fixed vertices were added to them: "none" if all were 0, "mixed" if
    # some were negative, and "positive" otherwise. None if no vertex is fixed.
    grounds: str | None = None
    # How the user's matrix became this one. None if it was taken as it is.
    given: AsGiven | None = None
    # True if the key `fixed` was given, but lists no vertex.
    fixed_empty: bool | None = None
    # The nominal budget, in bytes, of the run that read the graph. Formats 1 and 2 do not say.
    budget: int | None = None
    # The edges between fixed vertices, in the form of `couplings`. Formats 1 and 2 did not keep them.
    ties: list[ArraySet] | None = None
    # True if the input was a matrix. Formats 1 and 2 do not say.
    from_matrix: bool | None = None

    @property
    def nominal_budget(self) -> int:
        """The nominal budget of the run that read the graph, or for an old store an estimate from its partitions.

        Later runs use it in place of their own for choices that affect the results, so that their results are
        identical.
        """
        return self.budget or budget_for_partitions(self.largest or self.partition)

    @property
    def as_given(self) -> AsGiven:
        """How the user's matrix became this one, which may be with no change at all."""
        return self.given or AsGiven()

    @property
    def known_decades(self) -> float:
        """How many powers of ten the weights span, or 0 if the store does not say."""
        return self.decades or 0

    @property
    def signed(self) -> bool:
        """Whether some weights are negative."""
        return self.as_given.signed

    @property
    def spans(self) -> list[slice]:
        """The rows of each partition."""
        return [slice(first, last) for first, last in itertools.pairwise(self.bounds)]

    def parts_in(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """Yield the number and the rows of each partition whose first row lies in `rows`."""
        begin = bisect.bisect_left(self.bounds, rows.start)
        end = bisect.bisect_left(self.bounds, rows.stop)
        for index in range(begin, end):
            yield index, slice(*self.bounds[index : index + 2])

    @property
    def recognised(self) -> str:
        """In words, what ingest found the user's matrix to be. Empty if it was taken as it is."""
        return "; ".join(self.notes) if self.given else ""

    def require_plain(self, what: str) -> None:
        """Refuse a matrix that is not a graph's own. `what` names, in the plural, the results that need one."""
        if not self.as_given.plain:
            raise InputError(
                f"{what} need a graph: an adjacency matrix, or a Laplacian or SDDM matrix or its negative. "
                f"This matrix can only be solved: {self.recognised}."
            )

    @property
    def grounded(self) -> bool:
        return self.per_vertex.length("ground") > 0

    @property
    def ground(self) -> Array:
        """Each vertex's conductance to the ground. Empty unless the graph is `grounded`."""
        return self.per_vertex["ground"]

    @property
    def component(self) -> Array:
        """Each vertex's component, once the fixed vertices are cut loose."""
        return self.per_vertex["component"]

    @property
    def share(self) -> Array:
        """For each component, 1/size if it floats, which means that it has no ground, and 0 otherwise."""
        return self.per_vertex["share"]

    def rows(self) -> Iterator[tuple[MatrixRows, int]]:
        """Read the partitions one after the other. Yields each one's rows, and its first vertex."""
        return matrix_rows(self.parts, self.bounds)

    def upper_edges(self) -> Iterator[UpperEdges]:
        """The entries above the diagonal, a partition at a time."""
        for rows, first in self.rows():
            last = first + len(rows.start) - 1
            source = np.repeat(np.arange(first, last, dtype=np.uint32), np.diff(rows.start))
            upper = source < rows.neighbour
            yield UpperEdges(source[upper], rows.neighbour[upper], rows.weight[upper], upper)


def size_in_words(vertices: int, edges: int, components: int | None = None) -> str:
    """A graph's counts as users see them, as in "1,200 vertices, 3,400 edges, 1 component"."""
    counts = [plural(vertices, "vertex", "vertices"), plural(edges, "edge")]
    if components is not None:
        counts.append(plural(components, "component"))
    return ", ".join(counts)


def matrix_rows(parts: list[ArraySet], bounds: list[int]) -> Iterator[tuple[MatrixRows, int]]:
    """As `Graph.rows`, for partitions that need not belong to a `Graph`."""
    for part, first in zip(in_turn(parts), bounds, strict=False):
        yield MatrixRows(**part.load()), first


def find_components(parts: list[ArraySet], bounds: list[int], arena: Arena) -> tuple[Array, int]:
    """Return each vertex's connected component and the number of components. It reads each partition once."""
    component = arena.allocate(bounds[-1], np.uint32)
    components.separate(component)
    for part, first in zip(in_turn(parts), bounds, strict=False):
        components.join(part.read("start"), part.read("neighbour"), first, component)
    return component, components.number(component)


def per_vertex(component: Array, count: int, ground: Array, arena: Arena) -> dict[str, Array]:
    """The arrays of `Graph.per_vertex`, from each vertex's `ground` and its `component`, of which there are `count`."""
    grounded = arena.zeros(count, np.bool_)
    for span in slices(len(ground)):
        grounded[component[span][ground[span] != 0]] = True
    share = arena.zeros(count, np.float64)
    components.floating_shares(component, grounded, share)
    return {"ground": ground if grounded.any() else ground[:0], "component": component, "share": share}


def balanced_bounds(loads: Iterator[Array], total: float, parts: int, vertices: int) -> list[int]:
    """Cut the vertices into at most `parts` ranges of about equal load, and return the bounds of the ranges.

    `loads` yields the load of each vertex, in consecutive runs, and `total` is the sum of all loads.
    """
    if not vertices:
        return [0, 0]
    goals = total * np.arange(1, parts) / parts
    cuts = cuts_at_goals(loads, goals, vertices_before=0, load_before=0) if parts > 1 else []
    return sorted({0, vertices, *cuts})


def cuts_at_goals(loads: Iterator[Array], goals: Array, vertices_before: int, load_before: int) -> list[int]:
    """Where to cut: after each vertex at which the running sum of the loads reaches one of the `goals`.

    The `loads` come in runs. They follow `vertices_before` other vertices, whose loads sum to `load_before`.
    """
    cuts = []
    for load in loads:
        if not len(load):
            continue
        running = np.cumsum(load, dtype=np.int64)
        goals_here = goals[(goals > load_before) & (goals <= load_before + running[-1])]
        reached_at = np.searchsorted(running, (goals_here - load_before).astype(np.int64))
        cuts += (vertices_before + 1 + reached_at).tolist()
        vertices_before += len(load)
        load_before += int(running[-1])
    return cuts
