"""Between the users' system and the graph's, a slab of rows at a time: fixed vertices, and all of `AsGiven`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..ingest.boundary import drive
from ..model.graph import AsGiven, Graph
from ..model.vertices import Vertices
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .streams import Gather, Sink, Source


class Translation:
    """For one block of `width` columns. `values` are those of the fixed vertices.

    Once `source` has been read: `size` is the norm of the users' b, and `removed` the share that was projected away.
    """

    def __init__(self, graph: Graph, arena: Arena, source: Source, width: int, values: Array | None) -> None:
        self._graph, self._arena, self._given = replace(graph, parts=[]), arena, graph.given or AsGiven()
        self._users, self._width, self._values = source, width, values
        self.source = source._replace(fill=self._fill)
        self.size, self._lost = np.zeros((2, width))
        # Where neither holds, the solver's own norms and means are the users'.
        self._weighted = bool(self._given.scales or graph.ids.joined)
        self.measures = self._weighted or self._given.boundary is not None

    @property
    def _vertices(self) -> Vertices:
        return Vertices(self._graph.ids, self._graph.vertices, self._arena)

    @property
    def removed(self) -> Array:
        return np.where(self._lost > 0, self._lost / np.hypot(self.size, self._lost), 0.0)

    def _component(self, rows: Array) -> Array:
        return self._graph.component[self._vertices.standing(rows)]

    def _survey(self) -> None:
        """A first reading of b, for its rows that add to others, and its part outside the matrix's range."""
        graph, given, arena, width = self._graph, self._given, self._arena, self._width
        self._floats = self._weighted and bool(graph.share.any())
        links = graph.ids.joined or given.boundary
        self._read = np.unique(links["row" if graph.ids.joined else "column"]) if links else np.empty(0, np.int64)
        self._gathered = arena.allocate((len(self._read), width), np.float64)
        count = len(graph.share) * self._floats
        self._along, mass = arena.zeros((count, width), np.float64), arena.zeros(count, np.float64)
        for span in graph.spans if links or self._floats else ():
            block = arena.allocate((span.stop - span.start, width), np.float64)
            self._users.fill(span, block)
            Gather(self._gathered, rows=self._read).write(span, block)
            if self._floats:
                null, component = given.left(span), self._component(np.arange(span.start, span.stop))
                np.add.at(mass, component, null**2)
                for column in range(width):
                    np.add.at(self._along[:, column], component, null * block[:, column])
        if given.boundary:
            self._gathered /= given.boundary["diagonal"][
                np.unique(given.boundary["column"], return_index=True)[1], None
            ]
        if self._floats:
            self._along *= np.where(graph.share * mass > 0, 1 / mass, 0)[:, None]
            self._lost = _norm(self._lost, self._along * np.sqrt(mass)[:, None])
            self._gathered -= self._along[self._component(self._read)] * bool(graph.ids.joined)

    def _fill(self, rows: slice, block: Array) -> None:
        if not rows.start:
            self._survey()
        self._users.fill(rows, block)
        for span in slices(len(block), 1 << 16) if self._graph.given or self._weighted else [slice(0, len(block))]:
            self._translate(slice(rows.start + span.start, rows.start + span.stop), block[span])

    def _translate(self, rows: slice, block: Array) -> None:
        graph, given = self._graph, self._given
        left = given.left(rows)[:, None] if graph.given or self._weighted else np.ones(1)
        if self._floats:
            block -= left * self._along[self._component(np.arange(rows.start, rows.stop))]
        if joined := graph.ids.joined:
            block[_within(joined["row"], rows)[1]] = 0
            mine, at = _within(joined["into"], rows)
            np.add.at(block, at, self._gathered[mine])
        if graph.given:
            block *= left
        if self._values is not None:
            assert graph.fixed is not None
            right = given.scales["right"][graph.fixed["row"], None] if given.scales else 1
            drive(graph, self._values / right, rows, block)
        if self.measures:
            self.size = _norm(self.size, block / left)
        if boundary := given.boundary:
            block[_within(self._read, rows)[1]] = 0
            mine, at = _within(boundary["row"], rows)
            values = self._gathered[np.searchsorted(self._read, boundary["column"][mine])]
            np.add.at(block, at, left[at] * boundary["weight"][mine, None] * values)

    def guess(self, source: Source) -> Source:
        return source._replace(fill=partial(self._fill_guess, source))

    def _fill_guess(self, source: Source, rows: slice, block: Array) -> None:
        source.fill(rows, block)
        block /= self._given.right(rows)[:, None]
        for loose in filter(None, (self._graph.fixed, self._graph.ids.joined)):
            block[_within(loose["row"], rows)[1]] = 0

    def sink(self, sink: Callable[[], Sink]) -> Sink:
        joined = self._graph.ids.joined
        self._sink, self._firsts = sink(), np.unique(joined["into"]) if joined else np.empty(0, np.int64)
        self._passed = Gather(self._arena.allocate((len(self._firsts), self._width), np.float64), rows=self._firsts)
        return self

    def write(self, rows: slice, block: Array) -> None:
        graph, given = self._graph, self._given
        if given.scales:
            block *= given.right(rows)[:, None]
        if given.boundary:
            mine, at = _within(self._read, rows)
            block[at] = self._gathered[mine]
        if graph.fixed and self._values is not None:
            mine, at = _within(graph.fixed["row"], rows)
            block[at] = self._values[mine]
        if joined := graph.ids.joined:
            self._passed.write(rows, block)
            mine, at = _within(joined["row"], rows)
            block[at] = self._passed.x[np.searchsorted(self._firsts, joined["into"][mine])]
        self._sink.write(rows, block)

    def close(self) -> Any:
        return self._sink.close()


def _within(listed: Array, rows: slice) -> tuple[Array, Array]:
    """Which of the listed rows are in a slab, and where."""
    mine = np.flatnonzero((listed >= rows.start) & (listed < rows.stop))
    return mine, listed[mine] - rows.start


def _norm(so_far: Array, rows: Array) -> Array:
    """It cannot overflow, and its rounding does not depend on the slabs."""
    return np.hypot.reduce(np.vstack([so_far, rows]), axis=0)
