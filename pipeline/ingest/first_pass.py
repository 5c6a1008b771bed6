"""The first pass of ingest: check a source's weights, pack its lines, and lay out the partitions."""

import contextlib
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import Edges, EdgeSource
from ..formats.files import FileSource
from ..formats.paths import absolute, is_readable
from ..model.graph import MAX_VERTICES, AsGiven
from ..model.vertices import Ids
from ..options import GraphOptions
from ..runtime.budget import Budget, partition_count
from ..runtime.runner import checkpoint
from ..stages.graphs.symmetrize import pack_edges, renumber_edges
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from .counting import Batches, number_in_tasks
from .numbering import Numbering, RowNumbers, with_cheapest_ids

_PIECES_PER_WORKER = 8


@dataclass
class GraphOutline:
    """What is known of a graph before its rows are built. `kind` is adjacency, laplacian, sddm or matrix."""

    name: str
    kind: str
    bounds: list[int]
    partition: int
    largest: int
    budget: int
    ids: Ids
    precision: float
    from_matrix: bool
    notes: list[str] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)
    given: AsGiven | None = None


@dataclass(frozen=True)
class Lines:
    """A source as records of provisional vertex numbers. `rank` maps those to rows, unless they are rows.

    An `irregular` matrix has other signs than a Laplacian. `shorts` are lines of zero resistance.
    """

    outline: GraphOutline
    batches: list[ArraySet]
    rank: ArraySet | None
    mirrored: bool
    undirected: bool
    simple: bool
    irregular: bool = False
    shorts: int = 0


class _Piece(NamedTuple):
    """What one task read. Its `strings` are the ids that its numbers stand for, unless those are the ids."""

    batches: list[ArraySet]
    strings: ArraySet | None
    lines: int
    highest: int
    loops: int
    shorts: int
    first: dict[str, str]
    warnings: list[Doubt]


def read_lines(ledger: Ledger, source: EdgeSource, options: GraphOptions) -> Lines:
    """In pieces at once, if it can be. The result is the same."""
    runner = ledger.workspace.runner
    store = ledger.store
    if isinstance(source, FileSource):
        path = absolute(source.name)
        runner.require_shared(path, partial(is_readable, path))
    read_all = partial(_read, store, ledger.workspace.budget, source, options)

    def read(mode: str) -> Lines:
        if isinstance(source, FileSource) and runner.workers > 1:
            count = min(source.open(options, store.arena, mode == "names").pieces, _PIECES_PER_WORKER * runner.workers)
            tasks = [partial(_read_piece, store, source.piece(index, count), options, mode) for index in range(count)]
            # Only a reading from the start knows the line of a fault, and can weigh a doubt.
            with contextlib.suppress(InputError):
                if count > 1:
                    pieces = ledger.map("read", tasks, _Piece, variant=mode)
                    if mode != "names" and runner.has_many_workers:
                        lines = _numbered_in_tasks(ledger, _Reader(store, source, options, mode), pieces)
                    else:
                        lines = runner.call("read", partial(read_all, mode, pieces))
                    # Those with numbers of their own have been copied.
                    ledger.drop(batch for piece in pieces if piece.strings for batch in piece.batches)
                    return lines
        return runner.call("read", partial(read_all, mode, None), here=source.in_memory)

    return with_cheapest_ids(options, read)


def _read_piece(store: Store, source: EdgeSource, options: GraphOptions, mode: str) -> _Piece:
    reader = _Reader(store, source, options, mode)
    batches, numbering = reader.batches(), reader.numbering
    strings = store.save_temporary(numbering.interner.strings()) if numbering.interner.count else None
    return _Piece(
        batches,
        strings,
        numbering.lines,
        numbering.highest,
        reader.loops,
        reader.shorts,
        reader.first,
        reader.stream.warnings,
    )


def _read(
    store: Store, budget: Budget, source: EdgeSource, options: GraphOptions, mode: str, pieces: list[_Piece] | None
) -> Lines:
    reader = _Reader(store, source, options, mode)
    batches = reader.batches() if pieces is None else reader.joined(pieces)
    kind = reader.kind()
    return reader.finish(budget, kind, reader.numbering.finish(batches), batches)


def _numbered_in_tasks(ledger: Ledger, reader: "_Reader", pieces: list[_Piece]) -> Lines:
    reader.add_up(pieces)
    kind = reader.kind()
    by_piece = [Batches(piece.batches, piece.strings) for piece in pieces]
    return reader.finish(ledger.workspace.budget, kind, *number_in_tasks(ledger, reader.numbering, by_piece))


class _Reader:
    def __init__(self, store: Store, source: EdgeSource, options: GraphOptions, mode: str) -> None:
        self.store, self.arena, self.options = store, store.arena, options
        self.stream = source.open(options, store.arena, mode == "names")
        self.matrix = self.stream.matrix or options.kind in ("laplacian", "sddm")
        self.numbering, self.loops = Numbering(store, self.stream, options, mode), 0
        self.first, self.shorts = dict[str, str](), 0

    def batches(self) -> list[ArraySet]:
        return [self._pack(edges) for edges in self.stream.batches if len(edges.source)]

    def add_up(self, pieces: list[_Piece]) -> None:
        """Take note of what the tasks have found, as if this had read their pieces."""
        numbering = self.numbering
        numbering.lines = sum(piece.lines for piece in pieces)
        numbering.highest = max(piece.highest for piece in pieces)
        doubts = {warning for piece in pieces for warning in piece.warnings} - set(self.stream.warnings)
        if doubts or not numbering.lines or not self.stream.plausible(numbering.lines):
            raise InputError(f"{self.stream.name} must be read as a whole")
        for piece in pieces:
            self.loops += piece.loops
            self.shorts += piece.shorts
            self.first = piece.first | self.first

    def joined(self, pieces: list[_Piece]) -> list[ArraySet]:
        """The batches of all the pieces, with the same provisional numbers."""
        self.add_up(pieces)
        numbering = self.numbering
        batches = []
        for piece in pieces:
            codes = numbering.interner.add(**piece.strings.load()) if piece.strings else None
            for batch in piece.batches:
                if codes is not None:
                    records = self.arena.allocate((batch.length("records"), 2), np.uint64)
                    renumber_edges(batch.read("records"), codes, records)
                    batch = self.store.save_temporary({"records": records})
                batches.append(batch)
        if numbering.interner.count > MAX_VERTICES:
            raise InputError(f"{self.stream.name} has more vertices than the limit, {MAX_VERTICES:,}")
        return batches

    def finish(self, budget: Budget, kind: str, rows: RowNumbers, batches: list[ArraySet]) -> Lines:
        stream = self.stream
        entries = 2 * self.numbering.lines + rows.vertices
        partition = budget.partition_entries(entries)
        bounds = rows.bounds(entries, partition_count(entries, partition))
        outline = GraphOutline(
            stream.name,
            kind,
            bounds,
            partition,
            budget.largest_partition,
            budget.nominal,
            rows.ids,
            stream.precision,
            self.matrix,
            stream.notes,
            stream.warnings,
        )
        if kind == "adjacency" and self.loops:
            outline.notes.append(f"dropped {plural(self.loops, 'loop')}")
        return Lines(
            outline,
            batches,
            rows.rank,
            stream.mirrored,
            stream.undirected,
            stream.simple,
            kind != "adjacency" and not {"positive", "negative diagonal"}.isdisjoint(self.first),
            self.shorts,
        )

    def _pack(self, edges: Edges) -> ArraySet:
        checkpoint()
        source, target = self.numbering.codes(edges)
        records = self.arena.allocate((len(source), 2), np.uint64)
        loops = source == target
        pack_edges(source, target, self._weights(edges, loops), records)
        self.loops += int(np.count_nonzero(loops))
        return self.store.save_temporary({"records": records})

    def _weights(self, edges: Edges, loops: Array) -> Array:
        stream, weight = self.stream, edges.weight
        if stream.grid and weight is not None:
            # A raster's links are conductances already.
            return weight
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
            self.shorts += int(np.count_nonzero(np.isinf(inverse)))
            return np.where(np.isinf(inverse), np.inf, inverse)
        return np.require(weight, np.float64, ["C", "W"])

    def kind(self) -> str:
        first = self.first
        kind: str | None = self.options.kind
        if not self.matrix:
            return "adjacency"
        if kind == "adjacency" and "negative" in first:
            raise InputError(f"{first['negative']}, but an adjacency matrix has no negative weights")
        if self.options.weights == "none":
            return "adjacency"
        negative = "negative" in first or "negative diagonal" in first
        kind = kind or ("matrix" if negative else matrix_kind("positive" in first, "diagonal" in first))
        if kind != "adjacency" and self.options.weights == "resistance":
            raise InputError(f"{self.stream.name}: weights: resistance is for edge lists and adjacency matrices")
        return kind


def matrix_kind(positive: bool, otherwise_nonzero: bool) -> str:
    """By the signs off the diagonal. A matrix with only a diagonal is SDDM."""
    return "matrix" if otherwise_nonzero and not positive else "adjacency"
