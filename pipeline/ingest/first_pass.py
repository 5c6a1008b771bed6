"""The first pass of ingest: check a source's weights, pack its lines, and lay out the partitions.

The lines are saved in batches of records, as `stages/graphs/symmetrize.py` describes them. Their ends are provisional
numbers, since the rows are known only once every id has been seen.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, plural
from ..formats.edges import Edges, EdgeSource, EdgeStream
from ..formats.files import FileSource
from ..formats.paths import absolute, is_readable
from ..model.graph import AsGiven
from ..model.vertices import Ids, Vertices
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.budget import Budget, partition_count
from ..runtime.runner import stop_if_abandoned
from ..stages.graphs.symmetrize import pack_edges
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.ledger import Ledger
from ..store.store import Store
from .counting import Batches, number_in_tasks
from .numbering import IdMode, Numbering, RowNumbers, renumbered_batch, with_cheapest_ids

_PIECES_PER_WORKER = 8


@dataclass
class GraphOutline:
    """What is known of a graph before its rows are built. Later steps add to it, and it ends up in the `Graph`."""

    name: str
    # What the diagonal means. In an "adjacency" it is loops, which are dropped, and in a "laplacian" it is ignored.
    # In "sddm", its excess over the rest of a row is a ground. A "matrix" is either of those two, by component.
    kind: str
    # Partition p has the rows `bounds[p]:bounds[p + 1]`.
    bounds: list[int]
    # The entries of a partition, the most that later rounds may join, and the nominal budget that both come from.
    partition: int
    largest: int
    budget: int
    ids: Ids
    # The relative rounding of the source's numbers.
    precision: float
    from_matrix: bool
    notes: list[str] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)
    # How the user's matrix was changed, if it was.
    given: AsGiven | None = None

    @property
    def spans(self) -> list[slice]:
        """The rows of each partition."""
        return [slice(first, last) for first, last in itertools.pairwise(self.bounds)]

    def vertices(self, arena: Arena) -> Vertices:
        """The translation between rows and the user's ids."""
        return Vertices(self.ids, self.bounds[-1], arena)

    def note_loops(self, count: int) -> None:
        """Tell the user of so many entries on the diagonal, if they are dropped as loops."""
        if self.kind == "adjacency" and count:
            self.notes.append(f"dropped {plural(count, 'loop')}")


@dataclass(frozen=True)
class Lines:
    """A source that has been read: its lines, in `batches` of records, and what they showed."""

    outline: GraphOutline
    batches: list[ArraySet]
    # The row of each provisional number, or None if those numbers are the rows.
    rank: ArraySet | None
    # As in `EdgeStream`.
    mirrored: bool
    undirected: bool
    simple: bool
    # Whether it is a system with other signs than a Laplacian has.
    irregular: bool = False
    # How many lines have zero resistance.
    shorts: int = 0


class _Piece(NamedTuple):
    """What one task found in its piece of a file. The counts are those of its `_Reader` and its `Numbering`."""

    batches: list[ArraySet]
    # The ids that its provisional numbers stand for, or None if those numbers mean the same in all pieces.
    strings: ArraySet | None
    lines: int
    highest: int
    loops: int
    zeros: int
    shorts: int
    # Its reader's `first_of_sign`.
    first: dict[str, str]
    warnings: list[Doubt]


def read_lines(ledger: Ledger, source: EdgeSource, options: GraphOptions) -> Lines:
    """Read a source and number its vertices. Workers share a file in pieces if they can, with the same result."""
    if isinstance(source, FileSource):
        path = absolute(source.name)
        ledger.workspace.runner.require_shared(path, partial(is_readable, path))
    return with_cheapest_ids(options, partial(_read_in_mode, ledger, source, options))


def _read_in_mode(ledger: Ledger, source: EdgeSource, options: GraphOptions, mode: IdMode) -> Lines:
    """One attempt of `read_lines`, which takes the ids to be of one kind."""
    workspace = ledger.workspace
    runner = workspace.runner
    if isinstance(source, FileSource) and runner.workers > 1:
        possible = source.open(options, ledger.store.arena, mode == "names").pieces
        count = min(possible, _PIECES_PER_WORKER * runner.workers)
        if count > 1:
            # Only a reading from the start knows the line of a fault, and can weigh a doubt.
            with contextlib.suppress(InputError):
                return _read_in_pieces(ledger, source, options, mode, count)
    read_whole = partial(_read, ledger.store, workspace.budget, source, options, mode, None)
    return runner.call("read", read_whole, here=source.in_memory)


def _read_in_pieces(ledger: Ledger, source: FileSource, options: GraphOptions, mode: IdMode, count: int) -> Lines:
    """Have `count` tasks read a piece each, and then number the vertices of all the pieces."""
    workspace = ledger.workspace
    store = ledger.store
    tasks = [partial(_read_piece, store, source.piece(index, count), options, mode) for index in range(count)]
    pieces = ledger.map("read", tasks, _Piece, variant=mode)
    if mode != "names" and workspace.runner.has_many_workers:
        lines = _numbered_in_tasks(ledger, _Reader(store, source, options, mode), pieces)
    else:
        lines = workspace.runner.call("read", partial(_read, store, workspace.budget, source, options, mode, pieces))
    # Those with numbers of their own have been copied.
    ledger.drop(batch for piece in pieces if piece.strings for batch in piece.batches)
    return lines


def _read_piece(store: Store, source: EdgeSource, options: GraphOptions, mode: IdMode) -> _Piece:
    """The task that reads one piece of a file."""
    reader = _Reader(store, source, options, mode)
    batches = reader.batches()
    numbering = reader.numbering
    strings = store.save_temporary(numbering.interner.strings()) if numbering.interner.count else None
    return _Piece(
        batches=batches,
        strings=strings,
        lines=numbering.lines,
        highest=numbering.highest,
        loops=reader.loops,
        zeros=reader.zeros,
        shorts=reader.shorts,
        first=reader.first_of_sign,
        warnings=reader.stream.warnings,
    )


def _read(
    store: Store, budget: Budget, source: EdgeSource, options: GraphOptions, mode: IdMode, pieces: list[_Piece] | None
) -> Lines:
    """The task that numbers all the vertices. It reads the source itself, unless others have read its `pieces`."""
    reader = _Reader(store, source, options, mode)
    batches = reader.batches() if pieces is None else reader.joined(pieces)
    kind = reader.kind()
    return reader.finish(budget, kind, reader.numbering.finish(batches), batches)


def _numbered_in_tasks(ledger: Ledger, reader: "_Reader", pieces: list[_Piece]) -> Lines:
    """As `_read` with pieces, but many workers share the numbering."""
    reader.add_up(pieces)
    kind = reader.kind()
    by_piece = [Batches(piece.batches, piece.strings) for piece in pieces]
    rows, batches = number_in_tasks(ledger, reader.numbering, by_piece)
    return reader.finish(ledger.workspace.budget, kind, rows, batches)


class _Reader:
    """Opens a source, packs its lines into records, and keeps count of what they show."""

    def __init__(self, store: Store, source: EdgeSource, options: GraphOptions, mode: IdMode) -> None:
        self.store = store
        self.options = options
        self.stream = source.open(options, store.arena, mode == "names")
        self.is_matrix = self.stream.matrix or options.kind in ("laplacian", "sddm")
        self.numbering = Numbering(store, self.stream, options, mode)
        self.loops = 0
        # The lines of a list that have the weight 0. In a matrix, a zero is the usual way to say "no edge".
        self.zeros = 0
        self.shorts = 0
        # For each sign that occurs, its first entry in the words of a message. The keys are "positive" and "negative"
        # off the diagonal, and "diagonal" and "negative diagonal" on it.
        self.first_of_sign: dict[str, str] = {}

    def batches(self) -> list[ArraySet]:
        """Read all the lines, and return them as saved batches of records."""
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
            self.zeros += piece.zeros
            self.shorts += piece.shorts
            self.first_of_sign = piece.first | self.first_of_sign

    def joined(self, pieces: list[_Piece]) -> list[ArraySet]:
        """The batches of all the pieces, with provisional numbers that mean the same in all."""
        self.add_up(pieces)
        interner = self.numbering.interner
        batches: list[ArraySet] = []
        for piece in pieces:
            if piece.strings:
                codes = interner.add(**piece.strings.load())
                batches += [renumbered_batch(self.store, batch, codes) for batch in piece.batches]
            else:
                batches += piece.batches
        self.numbering.check_count(interner.count)
        return batches

    def kind(self) -> str:
        """The outline's `kind`, from the options or else from the signs, once all the lines have been seen."""
        signs = self.first_of_sign
        kind: str | None = self.options.kind
        if not self.is_matrix:
            return "adjacency"
        if kind == "adjacency" and "negative" in signs:
            raise InputError(f"{signs['negative']}, but an adjacency matrix has no negative weights")
        if self.options.weights == "none":
            return "adjacency"
        if kind is None:
            has_negative = "negative" in signs or "negative diagonal" in signs
            kind = "matrix" if has_negative else matrix_kind("positive" in signs, "diagonal" in signs)
        if kind != "adjacency" and self.options.weights == "resistance":
            raise InputError(f"{self.stream.name}: weights: resistance is for edge lists and adjacency matrices")
        return kind

    def finish(self, budget: Budget, kind: str, rows: RowNumbers, batches: list[ArraySet]) -> Lines:
        """Cut the numbered `rows` into partitions that suit the `budget`, and gather all that is known."""
        stream = self.stream
        entries = 2 * self.numbering.lines + rows.vertices
        partition = budget.partition_entries(entries)
        bounds = rows.bounds(entries, partition_count(entries, partition))
        outline = GraphOutline(
            name=stream.name,
            kind=kind,
            bounds=bounds,
            partition=partition,
            largest=budget.largest_partition,
            budget=budget.nominal,
            ids=rows.ids,
            precision=stream.precision,
            from_matrix=self.is_matrix,
            notes=stream.notes,
            warnings=stream.warnings,
        )
        outline.note_loops(self.loops)
        if self.zeros:
            outline.notes.append(f"dropped {plural(self.zeros, 'line')} of weight 0")
        has_other_signs = "positive" in self.first_of_sign or "negative diagonal" in self.first_of_sign
        return Lines(
            outline=outline,
            batches=batches,
            rank=rows.rank,
            mirrored=stream.mirrored,
            undirected=stream.undirected,
            simple=stream.simple,
            irregular=kind != "adjacency" and has_other_signs,
            shorts=self.shorts,
        )

    def _pack(self, edges: Edges) -> ArraySet:
        """Save one batch of lines as records."""
        stop_if_abandoned()
        source, target = self.numbering.codes(edges)
        records = self.store.arena.allocate((len(source), 2), np.uint64)
        loops = source == target
        weight = self._weights(edges, loops)
        pack_edges(source, target, weight, records)
        self.loops += int(np.count_nonzero(loops))
        if not self.is_matrix and not self.stream.grid:
            self.zeros += int(np.count_nonzero((weight == 0) & ~loops))
        return self.store.save_temporary({"records": records})

    def _weights(self, edges: Edges, loops: Array) -> Array:
        """Check a batch's weights, and return them as conductances. `loops` marks its lines on the diagonal."""
        weight = edges.weight
        if weight is None:
            self.first_of_sign.setdefault("positive", f"{edges.place(0)}: the entries have no values")
            return np.ones(len(loops))
        if self.stream.grid:
            # A raster's links are conductances already.
            return weight
        describe = partial(_describe_first, self.stream, edges, weight)
        finite = np.isfinite(weight)
        if not finite.all():
            raise InputError(f"{describe(~finite)}; weights must be finite numbers, not NaN or infinite")
        negative = weight < 0
        if self.is_matrix:
            self._note_signs(weight > 0, negative, loops, describe)
        elif negative.any():
            raise InputError(f"{describe(negative)}; weights cannot be negative")
        if self.options.weights == "none":
            return np.abs(np.sign(weight))
        if self.options.weights == "resistance":
            return self._conductances(weight, loops)
        return np.require(weight, np.float64, ["C", "W"])

    def _note_signs(self, positive: Array, negative: Array, loops: Array, describe: Callable[[Array], str]) -> None:
        """Add to `first_of_sign` the signs that this batch is the first to have."""
        signs = {
            "positive": positive & ~loops,
            "negative": negative & ~loops,
            "diagonal": positive & loops,
            "negative diagonal": negative & loops,
        }
        for sign, marked in signs.items():
            if sign not in self.first_of_sign and marked.any():
                self.first_of_sign[sign] = describe(marked)

    def _conductances(self, resistance: Array, loops: Array) -> Array:
        """Invert a batch's resistances. A zero is a short, of infinite conductance, but in a matrix it is no edge."""
        no_edge = loops | (resistance == 0) if self.is_matrix else loops
        with np.errstate(divide="ignore", over="ignore"):
            inverse = np.where(no_edge, 0.0, 1 / resistance)
        is_short = np.isinf(inverse)
        self.shorts += int(np.count_nonzero(is_short))
        # The inverse of −0 is −∞.
        return np.where(is_short, np.inf, inverse)


def _describe_first(stream: EdgeStream, edges: Edges, weight: Array, marked: Array) -> str:
    """The place, the ends and the weight of the first `marked` line of a batch, for a message."""
    at = int(marked.argmax())
    u, v = str(edges.source[at]), str(edges.target[at])
    if stream.matrix and stream.mirrored:
        # Only one triangle is stored, and the other has the earlier row.
        u, v = sorted((u, v), key=int)
    entry = f"in row {u} the entry of column {v}" if stream.matrix else f"the weight of edge {u} - {v}"
    return f"{edges.place(at)}: {entry} is {weight[at]:g}"


def matrix_kind(positive: bool, otherwise_nonzero: bool) -> str:
    """The kind of a matrix that the user has not stated.

    With a `positive` entry off the diagonal, or with no entry at all, it is an adjacency. Any other is a system, even
    if it has only a diagonal.
    """
    return "matrix" if otherwise_nonzero and not positive else "adjacency"
