"""Translating between the users' system and the graph's, a slab of rows at a time.

The two differ where vertices are fixed, where zero resistances join several vertices into one, and where a matrix was
negated, scaled or rid of rows that only state a value (see `AsGiven`). A `Translation` stands between a solve and the
users' source and sink.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..ingest.boundary import drive
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..runtime.team import Team
from ..stages.support.arrays import Array
from .streams import Gather, Sink, Source, clear_rows

# So many rows of a block make a temporary of 8 MB.
_FEW_ROWS = 1 << 16


class UsersNorms(NamedTuple):
    """For each column, the norm of the users' b, and the fraction of b that the translation projected away."""

    size: Array
    removed: Array


def needs_translation(graph: Graph, fixed_values: Array | None) -> bool:
    """Whether the users' system differs from the graph's."""
    return fixed_values is not None or graph.given is not None or graph.ids.joined is not None


class Translation:
    """Translates one block of `columns` right-hand sides into the graph's system, and its solutions back.

    The attribute `source` gives the graph's b, and the object itself is the sink of the graph's x. `fixed_values` has
    the potentials of the fixed vertices.

    In some systems, rows of b add to other rows, or the null space is not the graph's. All of b must then be read once
    beforehand, in a *survey*, and so a single member of a team reads and writes the whole block.
    """

    def __init__(
        self, graph: Graph, arena: Arena, source: Source, sink: Sink, columns: int, fixed_values: Array | None
    ) -> None:
        self._graph = graph
        self._arena = arena
        self._users_source = source
        self._users_sink = sink
        self._columns = columns
        self._fixed_values = fixed_values
        self._given = graph.as_given
        self._vertices = Vertices(graph.ids, graph.vertices, arena)
        joined = graph.ids.joined
        boundary = self._given.boundary

        self._is_weighted = bool(self._given.scales or joined)
        self._has_own_norms = self._is_weighted or boundary is not None
        self._has_own_null_space = self._is_weighted and bool(graph.share.any())
        # The rows of b that add to others, and their values.
        self._linked_rows = np.empty(0, np.int64)
        if joined:
            self._linked_rows = np.unique(joined["row"])
        elif boundary:
            self._linked_rows = np.unique(boundary["column"])
        self._linked = arena.allocate((len(self._linked_rows), columns), np.float64)
        # The coefficient of each component's null vector in b, and the norm of b's whole part in the null space.
        self._along_null = arena.zeros((len(graph.share) if self._has_own_null_space else 0, columns), np.float64)
        self._removed_norm = np.zeros(columns)
        # The norms of the users' b on each partition that this process has read.
        self._sizes: list[Array] = []
        # The rows that others are joined to, and their solutions.
        self._standing_rows = np.unique(joined["into"]) if joined else np.empty(0, np.int64)
        standing_x = arena.allocate((len(self._standing_rows), columns), np.float64)
        self._standing = Gather(standing_x, rows=self._standing_rows)

        self._needs_survey = bool(joined or boundary or self._has_own_null_space)
        self.source = source._replace(fill=self._fill, is_indivisible=self._needs_survey)
        self.granule = max(graph.vertices, 2) if self._needs_survey else sink.granule

    def norms(self, team: Team, width: int) -> UsersNorms | None:
        """The norms of the users' b, padded to `width` columns. None if they are the same as those of the graph's b.

        The whole team calls this, after it has read `source`.
        """
        if not self._has_own_norms:
            return None
        partition_sizes = np.reshape(team.concatenate(self._sizes), (-1, self._columns))
        size = _norm(np.zeros(self._columns), partition_sizes)
        removed_norm = team.broadcast(self._removed_norm)
        removed = np.where(removed_norm > 0, removed_norm / np.hypot(size, removed_norm), 0.0)
        padding = 0, width - self._columns
        return UsersNorms(np.pad(size, padding), np.pad(removed, padding))

    def guess(self, source: Source) -> Source:
        """Wrap a source of guesses at the users' x, so that it gives guesses at the graph's x."""
        return source._replace(fill=partial(self._fill_guess, source))

    def write(self, rows: slice, block: Array) -> None:
        """Turn some rows of the graph's x into the users', and hand them to the users' sink."""
        graph = self._graph
        if self._given.scales:
            block *= self._given.right(rows)[:, None]
        if self._given.boundary:
            inside, places = _within(self._linked_rows, rows)
            block[places] = self._linked[inside]
        if graph.fixed and self._fixed_values is not None:
            inside, places = _within(graph.fixed["row"], rows)
            block[places] = self._fixed_values[inside]
        if joined := graph.ids.joined:
            self._standing.write(rows, block)
            inside, places = _within(joined["row"], rows)
            block[places] = self._standing.x[np.searchsorted(self._standing_rows, joined["into"][inside])]
        self._users_sink.write(rows, block)

    def close(self) -> list[Any]:
        return self._users_sink.close()

    def _fill(self, rows: slice, block: Array) -> None:
        """Read some rows of the users' b, and turn them into the graph's."""
        if self._needs_survey and rows.start == 0:
            self._survey()
        self._users_source.fill(rows, block)
        if not (self._graph.given or self._is_weighted):
            self._add_fixed_currents(rows, block)
            return
        for _, partition in self._graph.parts_in(rows):
            self._sizes.append(np.zeros(self._columns))
            for span in slices(partition.stop - partition.start, _FEW_ROWS):
                few = slice(partition.start + span.start, partition.start + span.stop)
                self._translate(few, block[few.start - rows.start : few.stop - rows.start])

    def _survey(self) -> None:
        """Read all of b once, to collect its rows that add to others, and its part outside the matrix's range."""
        graph = self._graph
        null_squares = self._arena.zeros(len(self._along_null), np.float64)
        for span in graph.spans:
            block = self._arena.allocate((span.stop - span.start, self._columns), np.float64)
            self._users_source.fill(span, block)
            Gather(self._linked, rows=self._linked_rows).write(span, block)
            if self._has_own_null_space:
                null = self._given.left(span)
                component = self._component(np.arange(span.start, span.stop))
                np.add.at(null_squares, component, null**2)
                for column in range(self._columns):
                    np.add.at(self._along_null[:, column], component, null * block[:, column])
        if boundary := self._given.boundary:
            _, first_mentions = np.unique(boundary["column"], return_index=True)
            self._linked /= boundary["diagonal"][first_mentions, None]
        if self._has_own_null_space:
            self._along_null *= np.where(graph.share * null_squares > 0, 1 / null_squares, 0)[:, None]
            self._removed_norm = _norm(self._removed_norm, self._along_null * np.sqrt(null_squares)[:, None])
            if graph.ids.joined:
                self._linked -= self._along_null[self._component(self._linked_rows)]

    def _translate(self, rows: slice, block: Array) -> None:
        """Turn a few rows of the users' b into the graph's, in place, and add them to the norm of their partition."""
        left = self._given.left(rows)[:, None]
        if self._has_own_null_space:
            block -= left * self._along_null[self._component(np.arange(rows.start, rows.stop))]
        if joined := self._graph.ids.joined:
            clear_rows(block, joined["row"], rows)
            inside, places = _within(joined["into"], rows)
            np.add.at(block, places, self._linked[inside])
        block *= left
        self._add_fixed_currents(rows, block)
        if self._has_own_norms:
            self._sizes[-1] = _norm(self._sizes[-1], block / left)
        if boundary := self._given.boundary:
            clear_rows(block, self._linked_rows, rows)
            inside, places = _within(boundary["row"], rows)
            values = self._linked[np.searchsorted(self._linked_rows, boundary["column"][inside])]
            np.add.at(block, places, left[places] * boundary["weight"][inside, None] * values)

    def _add_fixed_currents(self, rows: slice, block: Array) -> None:
        """Add to some rows of b the currents that the fixed vertices drive into them."""
        values = self._fixed_values
        if values is None:
            return
        assert self._graph.fixed is not None
        if scales := self._given.scales:
            values = values / scales["right"][self._graph.fixed["row"], None]
        drive(self._graph, values, rows, block)

    def _fill_guess(self, source: Source, rows: slice, block: Array) -> None:
        """Read some rows of the users' guess, and turn them into the graph's unknowns."""
        source.fill(rows, block)
        block /= self._given.right(rows)[:, None]
        # These vertices are cut loose in the graph.
        if fixed := self._graph.fixed:
            clear_rows(block, fixed["row"], rows)
        if joined := self._graph.ids.joined:
            clear_rows(block, joined["row"], rows)

    def _component(self, rows: Array) -> Array:
        """The component of each row. A joined row has that of the row which stands for it."""
        return self._graph.component[self._vertices.representatives(rows)]


def _within(listed: Array, rows: slice) -> tuple[Array, Array]:
    """The indices of those `listed` rows that are in a slab, and their places in the slab."""
    inside = np.flatnonzero((listed >= rows.start) & (listed < rows.stop))
    return inside, listed[inside] - rows.start


def _norm(so_far: Array, rows: Array) -> Array:
    """Extend each column's norm `so_far` by some more `rows`.

    No square is formed that could overflow, and the rounding does not depend on how the rows were cut.
    """
    return np.hypot.reduce(np.vstack([so_far, rows]), axis=0)
