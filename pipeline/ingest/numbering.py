"""Numbering a source's vertices: provisionally while it is read, and by rows once all ids are known.

Integer ids become rows in rising order, and names in the order of their first appearance. A source that declares its
vertices, as a matrix does, has its rows from the start. For any other, the provisional numbers depend on the mode:

- "dense": the ids are small integers, and serve as they are.
- "sparse": they are any integers, and a hash table numbers them as they appear.
- "names": they are strings, and are numbered in the same way.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import Edges, EdgeStream, NotIntegers
from ..model.graph import MAX_VERTICES, balanced_bounds
from ..model.vertices import Ids, Interner, arrow_strings, string_buffers
from ..options import GraphOptions
from ..runtime.slicing import slices
from ..stages.graphs.shuffle import count_ends
from ..stages.graphs.symmetrize import renumber_edges
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store
from .doubts import doubt_spellings

T = TypeVar("T")
IdMode = Literal["dense", "sparse", "names"]
# A file may claim this many vertices, plus a hundred for each of its entries.
_SPARE_VERTICES = 10**7
# Ids up to this, or up to a quarter of the file's bytes, count as dense.
_ALWAYS_DENSE = 1 << 22


class SparseIds(Exception):
    """The ids are too far apart to index a table. Ingest starts again and hashes them."""


def with_cheapest_ids(options: GraphOptions, read: Callable[[IdMode], T]) -> T:
    """Call `read` with the cheapest mode, and again with another if the ids do not suit it.

    That wastes little, as another kind of id nearly always shows in the first batch.
    """
    mode: IdMode = "names" if options.ids == "names" else "dense"
    while True:
        try:
            return read(mode)
        except SparseIds:
            mode = "sparse"
        except NotIntegers:
            mode = "names"


def renumbered_batch(store: Store, batch: ArraySet, numbers: Array) -> ArraySet:
    """A saved copy of a batch of records, with `numbers[v]` in place of each end v."""
    records = store.arena.allocate((batch.length("records"), 2), np.uint64)
    renumber_edges(batch.read("records"), numbers, records)
    return store.save_temporary({"records": records})


class Numbered(NamedTuple):
    """Each row's count of lines, the ids, and the map from provisional numbers to rows, unless they are rows."""

    line_counts: Array
    ids: Ids
    rank: Array | None


class RowNumbers(NamedTuple):
    """How many rows there are, their ids, and the `rank` that maps provisional numbers to rows, unless they are rows.

    `bounds(total, parts)` cuts the rows into so many partitions. `total` is the number of rows plus entries.
    """

    vertices: int
    ids: Ids
    rank: ArraySet | None
    bounds: Callable[[int, int], list[int]]


class Numbering:
    """The numbers of one stream's vertices: `codes` gives provisional ones for each batch, and `finish` the rows."""

    def __init__(self, store: Store, stream: EdgeStream, options: GraphOptions, mode: IdMode) -> None:
        self.store = store
        self.arena = store.arena
        self.stream = stream
        self.options = options
        self.mode = mode
        self.interner = Interner(store.arena)
        # The highest dense id so far, and the count of lines.
        self.highest = -1
        self.lines = 0
        if (stream.vertices or 0) > MAX_VERTICES:
            raise InputError(f"{stream.claim}: {stream.vertices:,} vertices are more than the limit, {MAX_VERTICES:,}")

    def codes(self, edges: Edges) -> tuple[Array, Array]:
        """The provisional numbers of a batch's sources and targets."""
        self.lines += len(edges.source)
        if self.stream.vertices is not None:
            return self._declared_codes(edges, self.stream.vertices)
        if self.mode == "dense":
            return self._dense_codes(edges)
        if self.interner.count + 2 * len(edges.source) > MAX_VERTICES:
            raise InputError(f"{edges.place(0)}: more vertices than the limit, {MAX_VERTICES:,}")
        if self.mode == "sparse":
            return self.interner.add_integers(edges.source), self.interner.add_integers(edges.target)
        return self._name_codes(edges)

    def _declared_codes(self, edges: Edges, count: int) -> tuple[Array, Array]:
        base = self.stream.base
        for ids in (edges.source, edges.target):
            if ids.min() < base or ids.max() >= base + count:
                at = int(np.argmax((ids < base) | (ids >= base + count)))
                raise InputError(
                    f"{edges.place(at)}: vertex {ids[at]} is outside the declared range, {base} to {base + count - 1}"
                )
        return (edges.source - base).astype(np.uint32), (edges.target - base).astype(np.uint32)

    def _dense_codes(self, edges: Edges) -> tuple[Array, Array]:
        self.highest = max(self.highest, int(edges.source.max()), int(edges.target.max()))
        lowest = min(edges.source.min(), edges.target.min())
        limit = min(max(_ALWAYS_DENSE, self.stream.size // 4), MAX_VERTICES)
        if lowest < 0 or self.highest > limit:
            raise SparseIds
        return edges.source.astype(np.uint32), edges.target.astype(np.uint32)

    def _name_codes(self, edges: Edges) -> tuple[Array, Array]:
        import pyarrow as pa

        # Sources and targets take turns, so that names are numbered as they appear in the file.
        line_by_line = np.arange(2 * len(edges.source)).reshape(2, -1).T.ravel()
        codes = self.interner.add_names(pa.concat_arrays((edges.source, edges.target)).take(line_by_line))
        return codes[0::2].copy(), codes[1::2].copy()

    @property
    def provisional_count(self) -> int:
        """How many provisional numbers there may be so far."""
        if self.stream.vertices is not None:
            return self.stream.vertices
        return max(self.highest + 1, self.interner.count)

    def check_claim(self) -> None:
        """Refuse a file that declares far more vertices than its lines could have."""
        stream = self.stream
        if (stream.vertices or 0) > _SPARE_VERTICES + 100 * self.lines and stream.size:
            raise InputError(
                f"{stream.claim}: {stream.vertices:,} vertices with only {plural(self.lines, 'entry', 'entries')} "
                f"are past the limit of {_SPARE_VERTICES:,} plus 100 an entry"
            )

    def check_count(self, vertices: int) -> None:
        """Refuse a file whose pieces together have too many vertices."""
        if vertices > MAX_VERTICES:
            raise InputError(f"{self.stream.name} has more vertices than the limit, {MAX_VERTICES:,}")

    def finish(self, batches: list[ArraySet]) -> RowNumbers:
        """Number the rows, once all the `batches` of records have been read."""
        self.check_claim()
        line_counts = self.arena.zeros(self.provisional_count, np.uint32)
        for batch in in_turn(batches):
            count_ends(batch.read("records"), 0, line_counts)
        line_counts, ids, rank = self.number(line_counts)

        def bounds(total: int, parts: int) -> list[int]:
            row_sizes = (line_counts[span] + 1 for span in slices(len(line_counts)))
            return balanced_bounds(row_sizes, total, parts, len(line_counts))

        saved_rank = None if rank is None else self.store.save_temporary({"rank": rank})
        return RowNumbers(len(line_counts), ids, saved_rank, bounds)

    def number(self, line_counts: Array) -> Numbered:
        """Give the vertices their rows, and save their ids.

        `line_counts` counts the lines of each provisional number. One without any is no vertex, unless it is declared.
        """
        if self.stream.vertices is not None:
            return Numbered(line_counts, self.declared_ids(), None)
        if self.mode == "names":
            return self._number_names(line_counts)
        return self._number_integers(line_counts)

    def declared_ids(self) -> Ids:
        """Save the ids of a source that declares its vertices. The stream lets go of its labels."""
        stream = self.stream
        ids = self._save_ids(stream.labels) if stream.labels else Ids(stream.base)
        merged = self.store.save("merged", stream.merged) if stream.merged else None
        stream.labels = None
        return replace(ids, grid=stream.grid, merged=merged)

    def _number_integers(self, line_counts: Array) -> Numbered:
        """Rows for dense or sparse ids, in rising order."""
        ids = self.arena.allocate(np.count_nonzero(line_counts), np.int64)
        rank = self.arena.allocate(len(line_counts), np.uint32)
        if self.mode == "sparse":
            ids[:] = self.interner.strings()["data"].view(np.int64)
            ids.sort()
        else:
            _list_nonzero(line_counts, ids)
        counts_by_row = self.arena.allocate(len(ids), np.uint32)
        for span in slices(len(ids)):
            # The interner knows all these ids, so it only looks them up.
            codes = self.interner.add_integers(ids[span]) if self.mode == "sparse" else ids[span]
            rank[codes] = np.arange(span.start, span.stop)
            counts_by_row[span] = line_counts[codes]
        already_rows = self.mode == "dense" and len(ids) == len(line_counts)
        return Numbered(counts_by_row, self._save_ids({"id": ids}), None if already_rows else rank)

    def _number_names(self, line_counts: Array) -> Numbered:
        """Rows for names, which keep their provisional numbers unless all of them spell integers."""
        import pyarrow.compute as pc

        strings = self.interner.strings()
        names = arrow_strings(**strings)
        digits = pc.match_substring_regex(names, r"^[0-9]+$")
        integers = digits.true_count if self.options.ids != "names" else 0
        if integers and integers == len(names):
            return self._number_by_value(names, line_counts)
        if 2 * integers > len(names):
            odd = names[pc.index(digits, False).as_py()].as_py()
            self.stream.warnings.append(
                Doubt(
                    "names",
                    f"{self.stream.name}: most ids are integers, but {odd!r:.60} is not, so all are read as names and "
                    "rows come by first appearance. If that is meant, set ids: names.",
                )
            )
        self._doubt_names(names, line_counts)
        return Numbered(line_counts, self._save_ids(strings), None)

    def _number_by_value(self, names: Any, line_counts: Array) -> Numbered:
        """Integers with leading zeros, or past 2⁶³, keep their spelling but still get rows by rising value."""
        import pyarrow as pa
        import pyarrow.compute as pc

        bare = pc.utf8_ltrim(names, "0")
        order = pc.sort_indices(
            pa.table({"length": pc.utf8_length(bare), "digits": bare}),
            [("length", "ascending"), ("digits", "ascending")],
        )
        data, offset = string_buffers(names.take(order))
        order = order.to_numpy()
        rank = np.empty(len(order), np.uint32)
        rank[order] = np.arange(len(order))
        return Numbered(line_counts[order], self._save_ids({"data": data, "offset": offset}), rank)

    def _doubt_names(self, names: Any, line_counts: Array) -> None:
        """Warn of a header that passed for an edge, and of one name in two spellings."""
        stream = self.stream
        if stream.may_hide_header and line_counts[:2].tolist() == [1, 1] and line_counts.max() > 1:
            stream.warnings.append(
                Doubt(
                    "header",
                    f"{stream.name}: {names[0].as_py()!r:.40} and {names[1].as_py()!r:.40} on the first line occur "
                    "nowhere else, and are read as an edge. Set header to true or false.",
                )
            )
        stream.warnings += doubt_spellings(stream.name, names, self.arena)

    def _save_ids(self, arrays: dict[str, Array]) -> Ids:
        """Save names, or the rising integers `id`. Of consecutive integers, the first is enough."""
        if "id" not in arrays:
            return Ids(names=self.store.save("ids", arrays))
        ids = arrays["id"]
        if not len(ids):
            return Ids(first=0)
        if int(ids[-1]) - int(ids[0]) == len(ids) - 1:
            return Ids(first=int(ids[0]))
        return Ids(numbers=self.store.save("ids", arrays))


def _list_nonzero(values: Array, places: Array) -> None:
    """Fill `places` with those of the values that are not zero. Unlike `np.flatnonzero`, it makes no large array."""
    filled = 0
    for span in slices(len(values)):
        present = np.flatnonzero(values[span]) + span.start
        places[filled : filled + len(present)] = present
        filled += len(present)
