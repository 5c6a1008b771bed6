"""A wide level, shared among the members of a team.

Rows of many pieces add to the same later vertex, and the order of that sum decides its last bits. So no member passes
on partial sums. Each takes a copy of every row that concerns a vertex at home with it, in the level's own order:

- the rows that are at home there, and those that pass current to a vertex that is;
- around those, as many rings of neighbours inside F as Jacobi's iteration has steps.

It substitutes through that small level as if there were no other. The results are right for its own vertices, and the
rest are thrown away. Members so repeat each other's work along their borders, and need not talk during the level.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.factor import factor_arrays, factor_rows_of
from ..runtime.arena import Arena
from ..runtime.team import Tally, Team
from ..stages.assemble import Renumbered
from ..stages.graphs.cells import move_rows
from ..stages.support.arrays import Array, FactorRows
from ..stages.vectors import blocks
from ..stages.vectors.lanes import lanes_of
from .borrowing import Borrowing, WorkingRows, positions_in, set_aside
from .groups import Group, Piece
from .later_rounds import LaterRounds
from .rims import Homes, rising
from .routes import Lenders, Route

if TYPE_CHECKING:
    from .substitution import SplitSink, SplitSource, Substitution


class _InOneArray(NamedTuple):
    """A source and sink of split values that keeps them in one array. The `group`'s segments must count from 0."""

    group: Group
    values: Array

    def read(self, index: int) -> Array:
        return self.values[self.group.pieces[index].span]

    def blank(self, index: int) -> Array:
        return self.read(index)

    def write(self, index: int, rows: Array) -> None:
        """Nothing is to be done, as the rows were computed in their place."""

    def prefetch(self, index: int) -> None:
        """Nothing is to be done, as the rows are in memory."""


class Overlap(LaterRounds):
    """One member's part of a wide level: a `copy` of the rows that it needs, and the level's pieces that it `owns`.

    Split values are computed and used in the copy, but between the two substitutions they are kept by the owners of
    their pieces. The routes `to_owners` and `from_owners` take them there and back.
    """

    def __init__(self, copy: Group, owns: list[Piece], to_owners: Route, from_owners: Route) -> None:
        super().__init__([[copy]] if copy.pieces else [])
        self._arena = copy.pivots.arena
        self._copy = copy
        self._to_owners = to_owners
        self._from_owners = from_owners
        ends = list(itertools.accumulate((piece.count for piece in owns), initial=0))
        self._owned_rows = ends[-1]
        # Where each of its own segments stands when they are laid end to end.
        self._spans = {piece.segment: slice(*ends[at : at + 2]) for at, piece in enumerate(owns)}
        self.segments = set(self._spans)
        self.working_rows = copy.count + self._owned_rows

    def forward(self, substitution: "Substitution", currents: Array, sink: "SplitSink", energies: Tally) -> None:
        made = self._arena.allocate((self._copy.count, substitution.width), substitution.dtype)
        ignored = Tally(Team(), len(self._copy.pieces), 1, substitution.width)
        super().forward(substitution, currents, _InOneArray(self._copy, made), ignored)
        owned = self._arena.allocate((self._owned_rows, substitution.width), substitution.dtype)
        self._to_owners.give_back(made, owned)
        for segment, span in self._spans.items():
            blocks.add_squares(owned[span], energies.of(segment), lanes_of(owned))
            rows = sink.blank(segment)
            rows[:] = owned[span]
            sink.write(segment, rows)

    def backward(self, substitution: "Substitution", source: "SplitSource", potentials: Array) -> None:
        owned = self._arena.allocate((self._owned_rows, substitution.width), substitution.dtype)
        for segment, span in self._spans.items():
            owned[span] = source.read(segment)
        used = self._arena.zeros((self._copy.count, substitution.width), substitution.dtype)
        self._from_owners.fetch(owned, used)
        super().backward(substitution, _InOneArray(self._copy, used), potentials)


def overlap_of(level: Group, owners: list[int], homes: Homes, jacobi_steps: int) -> tuple[Overlap, Borrowing]:
    """Make this member's part of a `level`, and the routes for its working array.

    `owners` has the rank that owns each of the level's pieces. The whole team calls this together.
    """
    team = homes.team
    arena = homes.arena
    owns = [piece for piece, owner in zip(level.pieces, owners, strict=True) if owner == team.rank]
    at_home = level.positions[homes.are_here(level.positions)]
    feeding = team.deliver(_rows_feeding_each_member(level, owns, homes))
    copied = _with_rings(level, rising([at_home, *feeding.values()]), jacobi_steps, arena)
    # Backwards, only the rows at home and their rings matter.
    needed = _with_rings(level, at_home, jacobi_steps, arena)

    working = WorkingRows(homes, itertools.chain([copied], _neighbours(level, copied, "outer", arena)))
    neighbours = working.positions[len(copied) :]
    fed_here = neighbours[homes.are_here(neighbours)]
    borrowing = Borrowing(
        rows=len(working.positions),
        currents_in=working.route(np.concatenate([copied, fed_here])),
        currents_out=working.route(fed_here),
        potentials_in=working.route(positions_in(_neighbours(level, needed, "outer", arena), len(homes.member), arena)),
        potentials_out=working.route(at_home),
    )
    piece_owners = _owners_as_lenders(level, owners, owns)
    to_owners = Route(team, arena, piece_owners, at_home, working.rows_of(at_home))
    from_owners = Route(team, arena, piece_owners, needed, working.rows_of(needed))
    return Overlap(_copy_of(level, copied, working, arena), owns, to_owners, from_owners), borrowing


def _rows_feeding_each_member(level: Group, pieces: list[Piece], homes: Homes) -> dict[int, Array]:
    """For each member's rank, the positions of the rows in `pieces` that pass current to a vertex at home there."""
    found: dict[int, list[Array]] = {}
    for piece in pieces:
        row_of_entry = np.repeat(level.positions[piece.span], np.diff(piece.rows.read("outer_start")))
        home_of_entry = homes.member[piece.rows.read("outer")]
        for rank in np.flatnonzero(np.bincount(home_of_entry)).tolist():
            rows = row_of_entry[home_of_entry == rank]
            found.setdefault(rank, []).append(rows[np.diff(rows, prepend=-1) > 0])
    return {rank: np.concatenate(rows) for rank, rows in found.items()}


def _with_rings(level: Group, positions: Array, rings: int, arena: Arena) -> Array:
    """Extend the rising `positions` of some of a level's rows by all rows within `rings` inner edges of them."""
    for _ in range(rings if level.inner_edges else 0):
        positions = rising([positions, *_neighbours(level, positions, "inner", arena)])
    return positions


def _neighbours(level: Group, positions: Array, side: str, arena: Arena) -> Iterator[Array]:
    """The "outer" or the "inner" neighbours of some rows, piece by piece."""
    for piece, rows in _by_piece(level, positions):
        yield _chosen(piece, side, rows, arena).neighbour


def _by_piece(level: Group, positions: Array) -> Iterator[tuple[Piece, Array]]:
    """Yield each piece that holds any of the rising `positions`, with those rows' numbers within the piece."""
    for piece in level.pieces:
        first = level.first + piece.span.start
        begin, end = np.searchsorted(positions, np.array([first, first + piece.count], np.uint32))
        if begin < end:
            yield piece, positions[begin:end] - np.uint32(first)


def _chosen(piece: Piece, side: str, rows: Array, arena: Arena) -> FactorRows:
    """A copy of some of a piece's rows."""
    every = factor_rows_of(piece.rows, side)
    entries = int(np.diff(every.start)[rows].sum())
    chosen = FactorRows(
        arena.allocate(len(rows) + 1, np.uint32),
        arena.allocate(entries, np.uint32),
        arena.allocate(entries, every.weight.dtype),
    )
    move_rows(every, rows, chosen)
    return chosen


def _copy_of(level: Group, copied: Array, working: WorkingRows, arena: Arena) -> Group:
    """Make a level of its own from the `copied` rows, renumbered for a `working` array in which they come first."""
    pivot = level.pivots.read("pivot")[copied - np.uint32(level.first)]
    pieces = []
    count = 0
    for segment, (piece, rows) in enumerate(_by_piece(level, copied)):
        outer = _chosen(piece, "outer", rows, arena)
        outer.neighbour[:] = working.rows_of(outer.neighbour)
        inner = _chosen(piece, "inner", rows, arena)
        # The outermost ring has neighbours that were not copied. Any row will do for those, as its results are unused.
        inner.neighbour[:] = np.searchsorted(copied, inner.neighbour).clip(max=len(copied) - 1)
        arrays = set_aside(factor_arrays(Renumbered(outer, inner, pivot)), arena)
        pieces.append(Piece(arrays, slice(count, count + len(rows)), segment))
        count += len(rows)
    return Group(pieces, set_aside(arena.adopt({"pivot": pivot}), arena), 0, count, level.inner_edges)


def _owners_as_lenders(level: Group, owners: list[int], owns: list[Piece]) -> Lenders:
    """Say which member keeps the split value of each of a level's rows, and where.

    An owner's pieces are consecutive, and it lays their split values end to end in one array.
    """
    piece_ends = [level.first + piece.span.stop for piece in level.pieces]
    first_owned = level.first + owns[0].span.start if owns else 0
    return Lenders(
        members=lambda positions: np.take(owners, np.searchsorted(piece_ends, positions, side="right")),
        rows=lambda positions: positions - np.uint32(first_owned),
    )
