"""A graph's rows as they were given: with the edges of its fixed vertices, which ingest has cut out of the matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..runtime.runner import stop_if_abandoned
from ..stages.support.arrays import Array, MatrixRows
from ..store.arrays import ArraySet
from .graph import Graph

# Rows are handled in runs of about this many entries, which keeps NumPy's temporaries to a few megabytes.
_RUN_ENTRIES = 1 << 17


class Links(NamedTuple):
    """Edges from the rows `source` to the rows `target`, normally sorted by source and then by target."""

    source: Array
    target: Array
    weight: Array

    @classmethod
    def joined(cls, pieces: list["Links"]) -> "Links":
        """Concatenate some `pieces`, of which there may be none. The result is not sorted again: see `in_order`."""
        nothing = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls._make(np.concatenate(arrays) for arrays in zip(nothing, *pieces, strict=True))

    def only(self, wanted: Array | slice) -> "Links":
        return Links(self.source[wanted], self.target[wanted], self.weight[wanted])

    def in_order(self) -> "Links":
        """The same edges, sorted by source and then by target."""
        # A stable sort merges runs that are in order already.
        key = self.source.astype(np.uint64) << np.uint64(32) | self.target.astype(np.uint64)
        return self.only(np.argsort(key, kind="stable"))

    def leaving(self, rows: slice) -> "Links":
        """The edges whose source is one of some `rows`."""
        begin, end = np.searchsorted(self.source, [rows.start, rows.stop])
        return self.only(slice(begin, end))


class RowRun(NamedTuple):
    """Some consecutive `rows`, all `links` that leave them, and each row's own conductance to `ground`."""

    rows: slice
    links: Links
    ground: Array


def lacks_fixed_edges(graph: Graph) -> bool:
    """Whether the graph had edges between fixed vertices that its store, being of format 1 or 2, did not keep."""
    if graph.fixed is None or graph.ties is not None:
        return False
    between_free = sum(part.length("weight") for part in graph.parts) // 2
    cut = sum(coupling.length("weight") for coupling in graph.couplings)
    return between_free + cut < graph.edges


def knows_fixed_rows(graph: Graph) -> bool:
    """Whether the graph has all the edges and the grounds of its fixed vertices."""
    if graph.fixed is None or "ground" in graph.fixed.fields:
        return True
    return graph.grounds == "none" and not lacks_fixed_edges(graph)


def too_old_for(what: str) -> InputError:
    """The error for a store too old to have kept its fixed vertices' edges or grounds. `what` names the results."""
    return InputError(
        f"this store is of an earlier format, which did not keep all that {what} need of its fixed vertices. "
        "Rebuild it with --fresh (in Python, fresh=True)."
    )


def grounds_of_fixed(graph: Graph) -> Array:
    """Each fixed vertex's own conductance to the ground, or zeros if the store did not keep those."""
    assert graph.fixed is not None
    if "ground" in graph.fixed.fields:
        return graph.fixed.read("ground")
    return np.zeros(graph.fixed.length("row"))


def whole_rows(graph: Graph) -> Iterator[RowRun]:
    """All rows in order, a few megabytes at a time. Each edge comes twice, once from either end."""
    fixed = _FixedRows(graph)
    for (matrix, first), span in zip(graph.rows(), graph.spans, strict=True):
        cut_in_partition = fixed.links_leaving(span)
        ground = fixed.own_grounds(span)
        for local in _runs(matrix.start):
            stop_if_abandoned()
            rows = slice(first + local.start, first + local.stop)
            links = _links_of(matrix, local, first)
            cut = cut_in_partition.leaving(rows)
            if len(cut.source):
                links = Links.joined([links, cut]).in_order()
            yield RowRun(rows, links, ground[local])


def whole_edges(graph: Graph) -> Iterator[Links]:
    """Yield each edge once, with its lower row as the source. The first batch is empty, so there is always one."""
    yield Links.joined([])
    for run in whole_rows(graph):
        yield run.links.only(run.links.source < run.links.target)


def _runs(start: Array) -> Iterator[slice]:
    """Cut compressed rows into runs of at most `_RUN_ENTRIES` entries and rows. A longer row is a run by itself."""
    count = len(start) - 1
    begin = 0
    while begin < count:
        last_entry = start.dtype.type(min(int(start[begin]) + _RUN_ENTRIES, int(start[-1])))
        end = int(np.searchsorted(start, last_entry, "right")) - 1
        end = min(max(end, begin + 1), begin + _RUN_ENTRIES)
        yield slice(begin, end)
        begin = end


def _links_of(matrix: MatrixRows, local: slice, first: int) -> Links:
    """The entries of some rows of a partition that begins at row `first`. `local` counts from there."""
    start = matrix.start[local.start : local.stop + 1]
    entries = slice(start[0], start[-1])
    source = np.repeat(np.arange(first + local.start, first + local.stop), np.diff(start))
    return Links(source, matrix.neighbour[entries].astype(np.int64), matrix.weight[entries])


class _Cut(NamedTuple):
    """A saved list of edges that ingest cut out of the matrix."""

    # The arrays `row`, `fixed` and `weight`.
    saved: ArraySet
    # The range of rows in which the edges begin, and that in which their fixed ends lie.
    rows: slice
    fixed_rows: slice


class _FixedRows:
    """Gives back what ingest changed for the sake of fixed vertices: the edges that it cut, and the grounds."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._fixed = graph.fixed.read("row") if graph.fixed else np.empty(0, np.int64)
        self._couplings = [self._surveyed(saved) for saved in graph.couplings]
        self._ties = [self._surveyed(saved) for saved in graph.ties or []]

    def links_leaving(self, rows: slice) -> Links:
        """The cut edges that leave the `rows` of a partition, in order."""
        pieces = [self._links(cut.saved) for cut in (*self._couplings, *self._ties) if _overlap(cut.rows, rows)]
        # A coupling is saved only in the direction that leaves its free end.
        for cut in self._couplings:
            if _overlap(cut.fixed_rows, rows):
                source, target, weight = self._links(cut.saved)
                inside = (target >= rows.start) & (target < rows.stop)
                pieces.append(Links(target, source, weight).only(inside))
        return Links.joined(pieces).in_order()

    def own_grounds(self, rows: slice) -> Array:
        """The grounds of a partition's `rows` as they were given, before ingest added the edges to fixed vertices."""
        graph = self._graph
        ground = graph.per_vertex.arena.zeros(rows.stop - rows.start, np.float64)
        if not graph.grounded or graph.grounds == "none":
            return ground
        ground[:] = graph.per_vertex.read("ground", rows.start, rows.stop)
        for cut in self._couplings:
            if _overlap(cut.rows, rows):
                np.subtract.at(ground, cut.saved.read("row") - rows.start, cut.saved.read("weight"))
        if graph.fixed:
            inside = (self._fixed >= rows.start) & (self._fixed < rows.stop)
            ground[self._fixed[inside] - rows.start] = grounds_of_fixed(graph)[inside]
        return ground

    def _links(self, saved: ArraySet) -> Links:
        return Links(saved.read("row").astype(np.int64), self._fixed[saved.read("fixed")], saved.read("weight"))

    def _surveyed(self, saved: ArraySet) -> _Cut:
        """Read a list of cut edges once, to learn which rows it concerns."""
        source, target, _ = self._links(saved)
        return _Cut(saved, slice(source.min(), source.max() + 1), slice(target.min(), target.max() + 1))


def _overlap(one: slice, other: slice) -> bool:
    return one.start < other.stop and other.start < one.stop
