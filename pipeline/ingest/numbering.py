"""Numbering a source's vertices: provisionally while it is read, and by rows once all ids are known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import Edges, EdgeStream, NotIntegers
from ..model.graph import MAX_VERTICES, balanced_bounds
from ..model.vertices import Ids, Interner, arrow_strings, string_buffers
from ..options import GraphOptions
from ..runtime.slicing import slices
from ..stages.graphs.shuffle import count_ends
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store
from .doubts import doubt_spellings

T = TypeVar("T")
# A file may claim this many vertices, plus a hundred for each of its entries.
_SPARE_VERTICES = 10**7


class SparseIds(Exception):
    """The ids are too far apart to index a table. Ingest starts again and hashes them."""


def with_cheapest_ids(options: GraphOptions, read: Callable[[str], T]) -> T:
    """Try the cheapest mode of `Numbering` first. Another kind of id nearly always shows in the first batch."""
    mode = "names" if options.ids == "names" else "dense"
    while True:
        try:
            return read(mode)
        except SparseIds:
            mode = "sparse"
        except NotIntegers:
            mode = "names"


class Numbered(NamedTuple):
    """Each row's count of lines, the ids, and the map from provisional numbers to rows, unless they are rows."""

    degree: Array
    ids: Ids
    rank: Array | None


class RowNumbers(NamedTuple):
    """How many rows there are, their ids, and the `rank` that maps provisional numbers to rows, unless they are rows.

    `bounds(total, parts)` cuts the rows into so many partitions, where rows and entries are a `total`.
    """

    vertices: int
    ids: Ids
    rank: ArraySet | None
    bounds: Callable[[int, int], list[int]]


class Numbering:
    """`mode` is "dense", "sparse" or "names". It does not matter where the source declares its vertices."""

    def __init__(self, store: Store, stream: EdgeStream, options: GraphOptions, mode: str) -> None:
        self.store, self.arena, self.stream, self.options, self.mode = store, store.arena, stream, options, mode
        self.interner, self.highest, self.lines = Interner(store.arena), -1, 0
        if (stream.vertices or 0) > MAX_VERTICES:
            raise InputError(f"{stream.claim}: {stream.vertices:,} vertices are more than the limit, {MAX_VERTICES:,}")

    def codes(self, edges: Edges) -> tuple[Array, Array]:
        stream, ends = self.stream, (edges.source, edges.target)
        self.lines += len(edges.source)
        if stream.vertices is not None:
            for ids in ends:
                if ids.min() < stream.base or ids.max() >= stream.base + stream.vertices:
                    at = int(np.argmax((ids < stream.base) | (ids >= stream.base + stream.vertices)))
                    raise InputError(
                        f"{edges.place(at)}: vertex {ids[at]} is outside the declared range, "
                        f"{stream.base} to {stream.base + stream.vertices - 1}"
                    )
            return (ends[0] - stream.base).astype(np.uint32), (ends[1] - stream.base).astype(np.uint32)
        if self.mode == "dense":
            self.highest = max(self.highest, *(int(ids.max()) for ids in ends))
            if min(ids.min() for ids in ends) < 0 or self.highest > min(max(1 << 22, stream.size // 4), MAX_VERTICES):
                raise SparseIds
            return ends[0].astype(np.uint32), ends[1].astype(np.uint32)
        if self.interner.count + 2 * len(ends[0]) > MAX_VERTICES:
            raise InputError(f"{edges.place(0)}: more vertices than the limit, {MAX_VERTICES:,}")
        if self.mode == "sparse":
            return self.interner.add_integers(ends[0]), self.interner.add_integers(ends[1])
        import pyarrow as pa

        line_by_line = np.arange(2 * len(ends[0])).reshape(2, -1).T.ravel()
        codes = self.interner.add_names(pa.concat_arrays(ends).take(line_by_line))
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

    def finish(self, batches: list[ArraySet]) -> RowNumbers:
        """Number the rows, once all the `batches` of records have been read."""
        self.check_claim()
        degree = self.arena.zeros(self.provisional_count, np.uint32)
        for batch in in_turn(batches):
            count_ends(batch.read("records"), 0, degree)
        degree, ids, rank = self.number(degree)

        def bounds(total: int, parts: int) -> list[int]:
            return balanced_bounds((degree[span] + 1 for span in slices(len(degree))), total, parts, len(degree))

        return RowNumbers(len(degree), ids, None if rank is None else self.store.save_temporary({"rank": rank}), bounds)

    def number(self, degree: Array) -> Numbered:
        """`degree` counts the lines of each provisional number. One without any is no vertex, unless it is declared."""
        if self.stream.vertices is not None:
            return Numbered(degree, self.declared_ids(), None)
        return self._number_undeclared(degree)

    def declared_ids(self) -> Ids:
        """Those of a source that declares its vertices."""
        stream = self.stream
        ids = self._save_ids(stream.labels) if stream.labels else Ids(stream.base)
        merged = self.store.save("merged", stream.merged) if stream.merged else None
        stream.labels = None
        return replace(ids, grid=stream.grid, merged=merged)

    def _number_undeclared(self, degree: Array) -> Numbered:
        arena = self.arena
        if self.mode == "names":
            return self._number_names(degree)
        ids, rank = arena.allocate(np.count_nonzero(degree), np.int64), arena.allocate(len(degree), np.uint32)
        if self.mode == "sparse":
            ids[:] = self.interner.strings()["data"].view(np.int64)
            ids.sort()
        else:
            found = 0
            for span in slices(len(degree)):
                present = np.flatnonzero(degree[span]) + span.start
                ids[found : found + len(present)] = present
                found += len(present)
        ranked = arena.allocate(len(ids), np.uint32)
        for span in slices(len(ids)):
            codes = self.interner.add_integers(ids[span]) if self.mode == "sparse" else ids[span]
            rank[codes], ranked[span] = np.arange(span.start, span.stop), degree[codes]
        already_rows = self.mode == "dense" and len(ids) == len(degree)
        return Numbered(ranked, self._save_ids({"id": ids}), None if already_rows else rank)

    def _number_names(self, degree: Array) -> Numbered:
        import pyarrow as pa
        import pyarrow.compute as pc

        strings = self.interner.strings()
        names = arrow_strings(**strings)
        digits = pc.match_substring_regex(names, r"^[0-9]+$")
        count = digits.true_count if self.options.ids != "names" else 0
        if count and count == len(names):
            # Integers with leading zeros, or past 2⁶³, keep their spelling but still count by rising value.
            bare = pc.utf8_ltrim(names, "0")
            order = pc.sort_indices(
                pa.table({"a": pc.utf8_length(bare), "b": bare}), [("a", "ascending"), ("b", "ascending")]
            )
            data, offset = string_buffers(names.take(order))
            order = order.to_numpy()
            rank = np.empty(len(order), np.uint32)
            rank[order] = np.arange(len(order))
            return Numbered(degree[order], self._save_ids({"data": data, "offset": offset}), rank)
        if 2 * count > len(names):
            odd = names[pc.index(digits, False).as_py()].as_py()
            self.stream.warnings.append(
                Doubt(
                    "names",
                    f"{self.stream.name}: most ids are integers, but {odd!r:.60} is not, so all are read as names and "
                    "rows come by first appearance. If that is meant, set ids: names.",
                )
            )
        self._doubt_names(names, degree)
        return Numbered(degree, self._save_ids(strings), None)

    def _doubt_names(self, names: Any, degree: Array) -> None:
        """Warn of a header that passed for an edge, and of one name in two spellings."""
        stream = self.stream
        if stream.may_hide_header and degree[:2].tolist() == [1, 1] and degree.max() > 1:
            stream.warnings.append(
                Doubt(
                    "header",
                    f"{stream.name}: {names[0].as_py()!r:.40} and {names[1].as_py()!r:.40} on the first line occur "
                    "nowhere else, and are read as an edge. Set header to true or false.",
                )
            )
        stream.warnings += doubt_spellings(stream.name, names, self.arena)

    def _save_ids(self, arrays: dict[str, Array]) -> Ids:
        if "id" not in arrays:
            return Ids(names=self.store.save("ids", arrays))
        ids = arrays["id"]
        if not len(ids) or int(ids[-1]) - int(ids[0]) == len(ids) - 1:
            return Ids(int(ids[0]) if len(ids) else 0)
        return Ids(numbers=self.store.save("ids", arrays))
