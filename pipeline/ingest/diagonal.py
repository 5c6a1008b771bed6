"""The last step of ingest: which components have a ground, by the matrix's diagonal or by the user's word."""

import math

import numpy as np

from ..doubts import Doubt, keeping
from ..errors import InputError, indefinite, plural
from ..model.graph import Graph, find_components, per_vertex
from ..model.vertices import Vertices
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from .boundary import column_names, cut_fixed, read_boundary
from .doubts import doubt_floating, unsettled
from .first_pass import GraphOutline
from .rows import SummedRows
from .weights import weight_range

_EPSILON = float(np.finfo(np.float64).eps)
# A file that prints six digits can leave a row this far short of dominance.
_SHORTFALL = 1e-5
# In the mass matrix of trilinear cubes, the diagonal is 0.42 of the rest of its row.
_HEAVY = 0.4


def shortfall(outline: GraphOutline) -> float:
    return max(_SHORTFALL, 8 * outline.precision)


def falls_short(outline: GraphOutline, diagonal: Array, total: Array) -> Array:
    """By more than rounding explains."""
    return diagonal < (1 - shortfall(outline)) * total


def finish_graph(store: Store, outline: GraphOutline, rows: list[SummedRows], options: GraphOptions) -> Graph:
    arena, bounds, parts = store.arena, outline.bounds, [found.part for found in rows]
    vertices = Vertices(outline.ids, bounds[-1], arena)
    edges = sum(part.length("weight") for part in parts) // 2
    component, count = find_components(parts, bounds, arena)
    ground = np.zeros(0)
    if outline.kind != "adjacency":
        ground = _excess(outline, rows, component, count, vertices, arena)
    elif outline.from_matrix and options.kind is None and options.weights == "conductance" and _like_system(rows):
        outline.warnings.append(
            Doubt(
                "diagonal",
                f"{outline.name} has a heavy diagonal, like a system to solve, but no negative entry. It is read as an "
                "adjacency matrix: the diagonal is dropped, and the graph's Laplacian is solved. A system needs "
                "negative entries off the diagonal, or kind: sddm. If it is a graph, set kind: adjacency.",
            )
        )
    fixed, grounds, loose = None, None, count
    couplings: list[ArraySet] = []
    if options.ground is not None or options.fixed is not None:
        ground = arena.grown(ground, vertices.count)
        if outline.given and outline.given.boundary:
            raise InputError(f"{outline.name} has rows that state boundary values, so it takes no ground or fixed")
        scales = outline.given.scales if outline.given else None
        with keeping(outline.warnings):
            given = read_boundary(options, vertices, ground, scales)
        if given:
            grounds = "mixed" if ground.min() < 0 else "positive" if ground.any() else "none"
            parts, couplings = cut_fixed(store, parts, bounds, given.row, ground)
            fixed = store.save("fixed", given._asdict())
            component, loose = find_components(parts, bounds, arena)
    heaviest = max(found.heaviest for found in rows)
    if not math.isfinite(heaviest + float(ground.max(initial=0))):
        raise InputError(f"{outline.name}: the weights at some vertex add up to more than float64 holds")
    weights = weight_range(min(found.lightest for found in rows), heaviest, ground)
    arrays = per_vertex(component, loose, ground, arena)
    if options.fixed is not None:
        outline.warnings += doubt_floating(outline.name, component, arrays["share"], vertices)
    return Graph(
        vertices=vertices.count,
        edges=edges,
        components=count - (outline.ids.joined.length("row") if outline.ids.joined else 0),
        given=outline.given,
        bounds=bounds,
        parts=parts,
        per_vertex=store.save("vertices", arrays),
        scale=weights.scale,
        decades=weights.decades,
        largest=outline.largest,
        budget=outline.budget,
        grounds=grounds,
        partition=outline.partition,
        ids=outline.ids,
        fixed=fixed,
        fixed_names=column_names(options, vertices),
        fixed_empty=(options.fixed is not None and fixed is None) or None,
        couplings=couplings,
        notes=outline.notes,
        warnings=unsettled(outline.warnings, options),
    )


def _like_system(rows: list[SummedRows]) -> bool:
    """Whether there are edges, and a diagonal that dominates, or that is heavy and varies, as a kernel's does not."""
    dominant, least, most = True, math.inf, 0.0
    for found in rows:
        diagonal, total = found.balance["diagonal"], found.balance["total"]
        for span in slices(len(total)):
            if (diagonal[span] < _HEAVY * total[span]).any():
                return False
            dominant &= bool((diagonal[span] >= (1 - _SHORTFALL) * total[span]).all())
            least, most = min(least, diagonal[span].min()), max(most, diagonal[span].max())
    return any(found.heaviest for found in rows) and (dominant or least < (1 - _SHORTFALL) * most)


def _excess(
    outline: GraphOutline, rows: list[SummedRows], component: Array, count: int, vertices: Vertices, arena: Arena
) -> Array:
    """Each row's diagonal less its other entries: its conductance to ground.

    A component is a Laplacian if all its rows balance within the rounding of their sums. Otherwise it is
    taken as given. Rounding to a coarser type than float64 counts only where it left some row short.
    """
    ground = arena.allocate(vertices.count, np.float64)
    unbalanced, far, short, lacking = (arena.zeros(count, np.bool_) for _ in range(4))
    for found, first in zip(rows, outline.bounds, strict=False):
        diagonal, total = found.balance.read("diagonal"), found.balance.read("total")
        span = slice(first, first + len(total))
        excess = np.subtract(diagonal, total, out=ground[span])
        if not excess.any():
            continue
        if outline.kind == "laplacian":
            _doubt_diagonal(outline, diagonal, total, first, vertices)
        lacking[component[span][falls_short(outline, diagonal, total)]] = True
        slack, size = np.maximum(np.diff(found.part.read("start")), 8) * diagonal, np.abs(excess)
        unbalanced[component[span][size > slack * _EPSILON]] = True
        far[component[span][size > slack * outline.precision]] = True
        short[component[span][excess < -slack * _EPSILON]] = True
        excess[size <= 4 * _EPSILON * diagonal] = 0
    if outline.kind == "laplacian":
        return np.zeros(0)
    if outline.kind == "matrix":
        rounded = short & ~far
        if rounded.any():
            outline.notes.append("the rows sum to zero within the matrix's own precision: taken as a Laplacian")
        unbalanced &= ~rounded
        for span in slices(len(ground)):
            ground[span] *= unbalanced[component[span]]
        short &= ~rounded
    if short.any():
        outline.notes += ["some rows miss diagonal dominance through rounding: solved as given"] * (not lacking.any())
        sums = arena.zeros(count, np.float64)
        np.add.at(sums, component, ground)
        if (lacking & (sums <= 0)).any():
            raise indefinite(outline.name, "the entries of some connected rows do not sum to more than zero")
        if doubtful := int(np.count_nonzero(short & (sums <= 0))):
            outline.warnings.append(
                Doubt(
                    "rounding",
                    f"{outline.name}: in {plural(doubtful, 'component')} the diagonal falls short in total, so the "
                    "matrix as given is not positive definite. If it is a Laplacian with rounded entries, set kind: "
                    "laplacian.",
                )
            )
    return ground


def _doubt_diagonal(outline: GraphOutline, diagonal: Array, total: Array, first: int, vertices: Vertices) -> None:
    offends = np.abs(diagonal - total) > shortfall(outline) * total
    if offends.any() and not any(doubt.code == "diagonal" for doubt in outline.warnings):
        row = int(offends.argmax())
        outline.warnings.append(
            Doubt(
                "diagonal",
                f"{outline.name}: row {vertices.label(first + row)} has the diagonal {diagonal[row]:.9g}, but its "
                f"other entries sum to {0 - total[row]:.9g}. With kind: laplacian, the diagonal is ignored.",
            )
        )
