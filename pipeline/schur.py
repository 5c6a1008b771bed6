"""Algorithm 6, ApproxSchur: the level loop with the terminals kept, until only they are left."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .build import first_level
from .errors import InputError, SchurwalkError, plural, warn
from .graph import Graph
from .level import Level, Recipe
from .levels import eliminate
from .options import ChainOptions
from .pieces import checksum
from .site import Site
from .stages.arrays import Array
from .store import digest
from .vertices import Vertices

MAX_COPIES = 10**6
_ATTEMPTS = 3


@dataclass(frozen=True)
class Reduced:
    """The Schur complement, a SciPy CSR array in the order of the terminals."""

    matrix: Any
    copies: int
    levels: int


def distinct_terminals(rows: Array, vertices: Vertices, what: str) -> Array:
    if not len(rows):
        raise InputError(f"{what} lists no vertices")
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    if len(first) < len(rows):
        example = vertices.label(rows[first[counts.argmax()]])
        warn(
            f"{what}: {plural(len(rows) - len(first), 'repeat')} dropped, such as vertex {example}; "
            "each terminal counts where it first stands"
        )
    return rows[np.sort(first)]


def copies_for(epsilon: float, vertices: int, terminals: int, walks: str) -> int:
    """The error falls as 1/√copies. docs/method.md has the measurements behind the constants."""
    spread = 2 * math.log(vertices + 1) if walks == "independent" else 2 + math.log(terminals) / 3
    copies = math.ceil(spread / epsilon**2)
    if copies > MAX_COPIES:
        raise InputError(f"epsilon: {epsilon:g} would need {copies:,} copies of each edge; the limit is {MAX_COPIES:,}")
    return copies


def reduce(site: Site, graph: Graph, options: ChainOptions, terminals: Array, epsilon: float) -> Reduced:
    if graph.fixed and len(both := np.intersect1d(terminals, graph.fixed["row"])):
        raise InputError(
            f"the terminal {Vertices(graph.ids, graph.vertices, site.arena).label(both[0])} is a fixed vertex"
        )
    kept = site.arena.zeros(graph.vertices, np.bool_)
    kept[terminals] = True
    asked = Recipe.of(options, graph.vertices, graph.partition)
    copies = max(copies_for(epsilon, graph.vertices, len(terminals), options.walks), asked.copies)
    for _ in range(_ATTEMPTS):
        recipe = replace(asked, copies=copies, cap=max(copies, asked.cap))
        stage = f"schur-{digest([checksum(kept), copies])}"
        # Without this mark, what is there is the rest of a removal that a kill cut short.
        if site.store.read(stage) is None:
            site.store.remove(stage)
            site.store.commit(stage, {"copies": copies})
        mine = site.under(stage)
        split = partial(first_level, mine, graph, recipe, kept)
        steps, last = eliminate(mine, recipe, split, len(terminals))
        matrix, pieces = _matrix(last, terminals, graph.scale)
        site.store.remove(stage)
        if pieces == _pieces_expected(graph, terminals):
            return Reduced(matrix, copies, len(steps))
        site.progress.say(f"sampling with {copies:,} copies cut the terminals apart; trying more")
        copies *= 4
    raise SchurwalkError(
        f"sampling cut the terminals apart {_ATTEMPTS} times; use a smaller epsilon, or walks: coupled"
    )


def _pieces_expected(graph: Graph, terminals: Array) -> int:
    """The ground is one piece, and each floating component with a terminal another."""
    components = np.unique(graph.per_vertex["component"][terminals])
    return 1 + int(np.count_nonzero(graph.per_vertex["share"][components]))


def _matrix(level: Level, terminals: Array, scale: float) -> tuple[Any, int]:
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    count = len(terminals)
    blocks = [
        scipy.sparse.csr_array(
            (rows.weight.astype(float) / scale, rows.neighbour, rows.start), (len(rows.start) - 1, count + 1)
        )
        for rows, _ in level.rows()
    ]
    weights = scipy.sparse.vstack([*blocks, scipy.sparse.csr_array((1, count + 1))], format="csr")
    pieces = connected_components(weights, directed=False)[0]
    matrix = (scipy.sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()
    # Levels keep their vertices in rising order.
    rank = np.searchsorted(np.sort(terminals), terminals)
    return matrix[rank][:, rank].sorted_indices(), pieces
