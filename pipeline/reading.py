"""The first pass of ingest: check a source's lines, number its vertices, and cut it into partitions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .budget import Budget, partition_count
from .errors import InputError, plural
from .formats.edges import Edges, EdgeSource, NotIntegers
from .graph import MAX_VERTICES, balanced_bounds, strides
from .options import GraphOptions
from .pieces import Piece, Shelf
from .runner import checkpoint
from .stages.arrays import Array
from .stages.shuffle import count_ends
from .stages.symmetrize import pack_edges
from .vertices import Interner, arrow_strings, string_buffers

ACCEPTED = (
    "schurwalk takes an adjacency matrix (no negative entry), or a symmetric Laplacian or SDDM matrix "
    "(no positive entry off the diagonal, and each diagonal entry at least the rest of its row)"
)
# A file may claim this many vertices, plus a hundred for each of its entries.
_SPARE_VERTICES = 10**7


@dataclass
class Outline:
    """What is known of a graph before its rows are built. `kind` is adjacency, laplacian, sddm or matrix."""

    name: str
    kind: str
    bounds: list[int]
    partition: int
    ids: dict[str, Any]
    precision: float
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Lines:
    """A source as records of provisional vertex numbers. `rank` maps those to rows, unless they are rows."""

    outline: Outline
    batches: list[Piece]
    rank: Piece | None
    matrix: bool
    mirrored: bool


class _SparseIds(Exception):
    pass


def read_lines(shelf: Shelf, budget: Budget, source: EdgeSource, options: GraphOptions) -> Lines:
    """Try the cheapest kind of id first. Another kind nearly always shows in the first batch."""
    mode = "names" if options.ids == "names" else "dense"
    while True:
        try:
            return _Reader(shelf, source, options, mode).read(budget)
        except _SparseIds:
            mode = "sparse"
        except NotIntegers:
            mode = "names"


class _Reader:
    def __init__(self, shelf: Shelf, source: EdgeSource, options: GraphOptions, mode: str) -> None:
        self.shelf, self.arena, self.options, self.mode = shelf, shelf.arena, options, mode
        self.stream = source.open(options, shelf.arena, mode == "names")
        self.matrix = self.stream.matrix or options.kind in ("laplacian", "sddm")
        self.interner = Interner(shelf.arena)
        self.highest, self.lines, self.loops = -1, 0, 0
        self.first: dict[str, str] = {}

    def read(self, budget: Budget) -> Lines:
        stream = self.stream
        if (stream.vertices or 0) > MAX_VERTICES:
            raise InputError(f"{stream.claim}: {stream.vertices:,} vertices are more than the limit, {MAX_VERTICES:,}")
        batches = [self._pack(edges) for edges in stream.batches if len(edges.source)]
        kind = self._kind()
        degree, ids, rank = self._number(batches)
        entries = 2 * self.lines + len(degree)
        partition = budget.partition_entries(entries)
        loads = (degree[span] + 1 for span in strides(len(degree)))
        bounds = balanced_bounds(loads, entries, partition_count(entries, partition), len(degree))
        outline = Outline(stream.name, kind, bounds, partition, ids, stream.precision, stream.notes, stream.warnings)
        if kind == "adjacency" and self.loops:
            outline.notes.append(f"dropped {plural(self.loops, 'loop')}")
        return Lines(
            outline,
            batches,
            None if rank is None else self.shelf.post({"rank": rank}),
            self.matrix,
            stream.mirrored,
        )

    def _pack(self, edges: Edges) -> Piece:
        checkpoint()
        source, target = self._codes(edges)
        records = self.arena.allocate((len(source), 2), np.uint64)
        loops = source == target
        pack_edges(source, target, self._weights(edges, loops), records)
        self.lines += len(source)
        self.loops += int(np.count_nonzero(loops))
        return self.shelf.post({"records": records})

    def _codes(self, edges: Edges) -> tuple[Array, Array]:
        stream, ends = self.stream, (edges.source, edges.target)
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
                raise _SparseIds
            return ends[0].astype(np.uint32), ends[1].astype(np.uint32)
        if self.interner.count + 2 * len(ends[0]) > MAX_VERTICES:
            raise InputError(f"{edges.place(0)}: more vertices than the limit, {MAX_VERTICES:,}")
        if self.mode == "sparse":
            return self.interner.add_integers(ends[0]), self.interner.add_integers(ends[1])
        import pyarrow as pa

        line_by_line = np.arange(2 * len(ends[0])).reshape(2, -1).T.ravel()
        codes = self.interner.add_names(pa.concat_arrays(ends).take(line_by_line))
        return codes[0::2].copy(), codes[1::2].copy()

    def _weights(self, edges: Edges, loops: Array) -> Array:
        stream, weight = self.stream, edges.weight
        if weight is None:
            self.first.setdefault("positive", f"{edges.place(0)}: the entries have no values")
            return np.ones(len(loops))

        def describe(offends: Array) -> str:
            at = int(offends.argmax())
            u, v = (str(ids[at]) for ids in (edges.source, edges.target))
            if stream.matrix and stream.mirrored:
                # Only one triangle is stored, and the other has the earlier row.
                u, v = sorted((u, v), key=int)
            entry = f"in row {u} the entry of column {v}" if stream.matrix else f"the weight of edge {u} - {v}"
            return f"{edges.place(at)}: {entry} is {weight[at]:g}"

        if not (finite := np.isfinite(weight)).all():
            raise InputError(f"{describe(~finite)}; weights must be finite numbers, not NaN or infinite")
        negative = weight < 0
        if not self.matrix and negative.any():
            raise InputError(f"{describe(negative)}; weights cannot be negative")
        if self.matrix:
            positive = weight > 0
            signs = {"positive": positive & ~loops, "negative": negative & ~loops}
            for sign, found in (signs | {"diagonal": positive & loops, "negative diagonal": negative & loops}).items():
                if sign not in self.first and found.any():
                    self.first[sign] = describe(found)
        if self.options.weights == "none":
            return np.abs(np.sign(weight))
        if self.options.weights == "resistance":
            # In a matrix, a zero is no edge.
            with np.errstate(divide="ignore", over="ignore"):
                inverse = np.where(loops | (self.matrix & (weight == 0)), 0.0, 1 / weight)
            if not (finite := np.isfinite(inverse)).all():
                raise InputError(f"{describe(~finite)}; a resistance must be above zero. Merge its two ends.")
            return inverse
        return np.require(weight, np.float64, ["C", "W"])

    def _kind(self) -> str:
        first = self.first
        kind: str | None = self.options.kind
        if not self.matrix:
            return "adjacency"
        if "negative diagonal" in first:
            raise InputError(f"{first['negative diagonal']}, a negative diagonal; {ACCEPTED}")
        if kind == "adjacency" and "negative" in first:
            raise InputError(f"{first['negative']}, but an adjacency matrix has no negative weights")
        if kind in ("laplacian", "sddm") and "positive" in first:
            raise InputError(f"{first['positive']}, but kind {kind} allows no positive entry off the diagonal")
        if "positive" in first and "negative" in first:
            raise InputError(
                f"mixed signs off the diagonal, positive ({first['positive']}) and negative "
                f"({first['negative']}); {ACCEPTED}"
            )
        if self.options.weights == "none":
            return "adjacency"
        kind = kind or matrix_kind("positive" in first, "negative" in first or "diagonal" in first)
        if kind != "adjacency" and self.options.weights == "resistance":
            raise InputError(f"{self.stream.name}: weights: resistance is for edge lists and adjacency matrices")
        return kind

    def _number(self, batches: list[Piece]) -> tuple[Array, dict[str, Any], Array | None]:
        """Each row's count of lines, the ids, and the map from provisional numbers to rows."""
        stream, arena = self.stream, self.arena
        if (stream.vertices or 0) > _SPARE_VERTICES + 100 * self.lines and stream.size:
            raise InputError(
                f"{stream.claim}: {stream.vertices:,} vertices with only {plural(self.lines, 'entry', 'entries')} "
                f"are past the limit of {_SPARE_VERTICES:,} plus 100 an entry"
            )
        declared = stream.vertices is not None
        degree = arena.zeros(stream.vertices if declared else max(self.highest + 1, self.interner.count), np.uint32)
        for batch in batches:
            count_ends(batch["records"], 0, degree)
            batch.release()
        if declared:
            return degree, self._keep_ids(stream.labels) if stream.labels else {"first": stream.base}, None
        if self.mode == "names":
            return self._number_names(degree)
        ids, rank = arena.allocate(np.count_nonzero(degree), np.int64), arena.allocate(len(degree), np.uint32)
        if self.mode == "sparse":
            ids[:] = self.interner.strings()["data"].view(np.int64)
            ids.sort()
        else:
            found = 0
            for span in strides(len(degree)):
                present = np.flatnonzero(degree[span]) + span.start
                ids[found : found + len(present)] = present
                found += len(present)
        ranked = arena.allocate(len(ids), np.uint32)
        for span in strides(len(ids)):
            codes = self.interner.add_integers(ids[span]) if self.mode == "sparse" else ids[span]
            rank[codes], ranked[span] = np.arange(span.start, span.stop), degree[codes]
        return (
            ranked,
            self._keep_ids({"id": ids}),
            None if self.mode == "dense" and len(ids) == len(degree) else rank,
        )

    def _number_names(self, degree: Array) -> tuple[Array, dict[str, Any], Array | None]:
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
            return degree[order], self._keep_ids({"data": data, "offset": offset}), rank
        if 2 * count > len(names):
            odd = names[pc.index(digits, False).as_py()].as_py()
            self.stream.warnings.append(
                f"{self.stream.name}: most ids are integers, but {odd!r:.60} is not, so all are read as names and "
                "rows come by first appearance. If that is meant, set ids: names."
            )
        self._doubt_names(names, degree)
        return degree, self._keep_ids(strings), None

    def _doubt_names(self, names: Any, degree: Array) -> None:
        """Warn of a header that passed for an edge, and of one name in two spellings."""
        import pyarrow.compute as pc

        stream = self.stream
        if stream.may_hide_header and degree[:2].tolist() == [1, 1] and degree.max() > 1:
            stream.warnings.append(
                f"{stream.name}: {names[0].as_py()!r:.40} and {names[1].as_py()!r:.40} on the first line occur nowhere "
                "else, and are read as an edge. Set header to true or false."
            )
        for span in strides(len(names)):
            plain = pc.utf8_normalize(names[span], "NFKC")
            if (differs := pc.not_equal(plain, names[span])).true_count:
                codes = self.interner.add_names(plain.filter(differs))
                if codes.min() < len(names):
                    stream.warnings.append(
                        f"{stream.name}: {names[int(codes.min())].as_py()!r:.60} is also written with other Unicode "
                        "characters (accents or spaces), and the two spellings count as two vertices."
                    )
                    return

    def _keep_ids(self, arrays: dict[str, Array]) -> dict[str, Any]:
        if "id" not in arrays:
            return {"names": self.shelf.keep("ids", arrays)}
        ids = arrays["id"]
        if not len(ids) or int(ids[-1]) - int(ids[0]) == len(ids) - 1:
            return {"first": int(ids[0]) if len(ids) else 0}
        return {"numbers": self.shelf.keep("ids", arrays)}


def matrix_kind(positive: bool, otherwise_nonzero: bool) -> str:
    """By the signs off the diagonal. A matrix with only a diagonal is SDDM."""
    return "matrix" if otherwise_nonzero and not positive else "adjacency"
