"""Chain assembly: the levels' rows of F, renumbered in elimination order, become the factor."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from .graph import Graph
from .level import Level
from .levels import Step
from .pieces import Piece, Shelf
from .site import Site
from .stages import assemble as kernels
from .stages.arrays import EliminatedRows
from .stages.last_level import eliminate_exactly

_NO_POSITIONS = np.empty(0, np.uint32)


@dataclass(frozen=True)
class Factor:
    """`rows[k]` are the pieces of level k's F. `order` has each vertex's `position` and each row's `inverse`.

    The last level is `exact`, or else only a diagonal. `repaired` counts the pieces that sampling cut off.
    """

    levels: list[dict[str, int]]
    rows: list[list[Piece]]
    order: Piece
    exact: bool
    repaired: int

    @property
    def entries(self) -> int:
        return sum(p.fields[side][1][0] for pieces in self.rows for p in pieces for side in ("outer", "inner"))


def assemble(site: Site, graph: Graph, steps: list[Step], last: Level) -> Factor:
    shelf, labels = site.shelf, [step.label for step in steps]
    levels = [step.summary for step in steps] + [last.summary(last.vertices)]
    offsets = list(itertools.accumulate((level["eliminated"] for level in levels), initial=0))
    positions = site.runner.call("assemble", partial(_positions, shelf, labels, offsets))
    places = [(depth, part) for depth, step in enumerate(steps) for part in range(len(step.eliminated))]
    tasks = [
        partial(_renumber, shelf, f"rows-{d}-{p}", steps[d].eliminated[p], positions[d + 1], offsets[d])
        for d, p in places
    ]
    tasks.append(partial(_last_level, shelf, last, offsets[-2]))
    done = site.runner.map("assemble", tasks)
    rows: list[list[Piece]] = [[] for _ in levels]
    for (depth, _), (piece, _) in zip([*places, (len(steps), 0)], done, strict=True):
        rows[depth].append(piece)
    inverses = [inverse for _, inverse in done]
    order, repaired = site.runner.call("assemble", partial(_order, shelf, graph, positions[0], inverses))
    return Factor(levels, rows, order, True, repaired)


def _positions(shelf: Shelf, labels: list[Piece], offsets: list[int]) -> list[Piece]:
    """Where each level's vertices stand in elimination order. That is known from the last level backwards."""
    pieces = [shelf.post({"position": np.arange(offsets[-2], offsets[-1], dtype=np.uint32)})]
    for label, offset in zip(reversed(labels), reversed(offsets[:-2]), strict=True):
        position = shelf.arena.allocate(len(label["label"]) - 1, np.uint32)
        kernels.lift_positions(label["label"], pieces[0]["position"], offset, position)
        pieces.insert(0, shelf.post({"position": position}))
    return pieces


def _last_level(shelf: Shelf, last: Level, offset: int) -> tuple[Piece, Piece]:
    eliminated = eliminate_exactly([rows for rows, _ in last.rows()], last.vertices)
    rows, inverse = kernels.factor_rows(eliminated, _NO_POSITIONS, offset, True, shelf.arena.allocate)
    return shelf.keep("rows-last", rows._asdict()), shelf.post({"inverse": inverse})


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
