"""Chain assembly: the levels' rows of F, renumbered in elimination order, become the factor."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .graph import Graph, strides
from .level import Level
from .levels import Step
from .pieces import Piece, Shelf
from .site import Site
from .stages import assemble as kernels
from .stages.arrays import EliminatedRows
from .stages.last_level import eliminate_exactly, keep_diagonal

_NO_POSITIONS = np.empty(0, np.uint32)


@dataclass(frozen=True)
class Factor:
    """`rows[k]` are the pieces of level k's F. `order` has each vertex's `position` and each row's `inverse`.

    The last level is `exact`, or else reduced to its diagonal. `repaired` counts pieces that sampling cut off.
    """

    levels: list[dict[str, int]]
    rows: list[list[Piece]]
    order: Piece
    exact: bool
    repaired: int

    @property
    def entries(self) -> int:
        return sum(
            p.fields[side][1][0] for pieces in self.rows for p in pieces for side in ("outer", "inner")
        )


def assemble(site: Site, graph: Graph, steps: list[Step], last: Level, exact: bool) -> Factor:
    """Positions are known from the last level backwards, so this goes up the chain."""
    shelf, offset = site.shelf, graph.vertices - last.vertices
    ending, later = site.runner.call("last level", partial(_last_level, shelf, last, offset, exact))
    done = [ending]
    for depth, step in reversed(list(enumerate(steps))):
        offset -= step.summary["eliminated"]
        tasks: list[Any] = [partial(_lift, shelf, step.label, later, offset)]
        for part, piece in enumerate(step.eliminated):
            tasks.append(partial(_renumber, shelf, f"rows-{depth}-{part}", piece, later, offset))
        later, *renumbered = site.runner.map(
            f"assemble level {depth}", tasks, at_once=1 if len(tasks) == 2 else None
        )
        done.insert(0, renumbered)
        # Free the level's memory for the next one's rows.
        step.eliminated.clear()
    inverses = [inverse for level in done for _, inverse in level]
    order, repaired = site.runner.call("assemble", partial(_order, shelf, graph, later, inverses))
    levels = [step.summary for step in steps] + [last.summary(last.vertices)]
    return Factor(levels, [[rows for rows, _ in level] for level in done], order, exact, repaired)


def _last_level(
    shelf: Shelf, last: Level, offset: int, exact: bool
) -> tuple[list[tuple[Piece, Piece]], Piece]:
    allocate = shelf.arena.allocate
    if exact:
        parts = [eliminate_exactly([rows for rows, _ in last.rows()], last.vertices)]
        made = (kernels.factor_rows(rows, _NO_POSITIONS, offset, True, allocate) for rows in parts)
    else:
        made = (keep_diagonal(rows, allocate) for rows, _ in last.rows())
    pieces = [
        (shelf.keep(f"rows-last-{part}", rows._asdict()), shelf.post({"inverse": inverse}))
        for part, (rows, inverse) in enumerate(made)
    ]
    position = allocate(last.vertices, np.uint32)
    for span in strides(last.vertices):
        position[span] = np.arange(offset + span.start, offset + span.stop)
    return pieces, shelf.post({"position": position})


def _lift(shelf: Shelf, label: Piece, later: Piece, offset: int) -> Piece:
    position = shelf.arena.allocate(len(label["label"]) - 1, np.uint32)
    kernels.lift_positions(label["label"], later["position"], offset, position)
    return shelf.post({"position": position})


def _renumber(shelf: Shelf, name: str, piece: Piece, later: Piece, offset: int) -> tuple[Piece, Piece]:
    eliminated = EliminatedRows(**piece.load())
    rows, inverse = kernels.factor_rows(eliminated, later["position"], offset, False, shelf.arena.allocate)
    return shelf.keep(name, rows._asdict()), shelf.post({"inverse": inverse})


def _order(shelf: Shelf, graph: Graph, positions: Piece, inverses: list[Piece]) -> tuple[Piece, int]:
    position, inverse = positions["position"], shelf.arena.allocate(graph.vertices, np.float64)
    np.concatenate([piece["inverse"] for piece in inverses], out=inverse)
    ground, component, share = (graph.per_vertex[name] for name in ("ground", "component", "share"))
    may_float = np.greater(share, 0, out=shelf.arena.allocate(len(share), np.bool_))
    repaired = 0
    for rows, first in graph.rows():
        mine = slice(first, first + len(rows.start) - 1)
        repaired += kernels.ground_cut_pieces(
            rows.start,
            rows.weight,
            ground[mine],
            graph.scale,
            position[mine],
            component[mine],
            may_float,
            inverse,
        )
    return shelf.keep("order", {"position": position, "inverse": inverse}), repaired
