"""The last step of ingest: which components have a ground, by the matrix's diagonal or by the user's word."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..doubts import Doubt, keeping
from ..errors import InputError, indefinite, plural
from ..model.adjacency import Adjacency
from ..model.graph import Graph, per_vertex
from ..model.vertices import Vertices
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .boundary import column_names, read_boundary
from .components import Components, components_of, save_floating
from .cutting import CutRows, cut_fixed
from .doubts import doubt_floating, unsettled
from .first_pass import GraphOutline
from .rows import SummedRows
from .weights import WeightRange, weight_range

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


def finish_graph(workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], options: GraphOptions) -> Graph:
    """The graph of some `rows`, with its components and its grounds."""
    runner = workspace.runner
    adjacency = Adjacency([found.part for found in rows], outline.bounds)
    components = components_of(workspace, adjacency)
    may_be_system = outline.from_matrix and options.kind is None and options.weights == "conductance"
    if outline.kind == "adjacency" and may_be_system and runner.call("components", partial(_like_system, rows)):
        outline.warnings.append(
            Doubt(
                "diagonal",
                f"{outline.name} has a heavy diagonal, like a system to solve, but no negative entry. It is read as an "
                "adjacency matrix: the diagonal is dropped, and the graph's Laplacian is solved. A system needs "
                "negative entries off the diagonal, or kind: sddm. If it is a graph, set kind: adjacency.",
            )
        )
    if options.ground is not None or options.fixed is not None:
        # Boundary conditions may be files and objects that mean something else on a worker.
        return _with_boundary(workspace, outline, rows, components, options)
    if outline.kind != "adjacency":
        return runner.call("components", partial(_with_diagonal, workspace.store, outline, rows, components, options))
    weights = _weights(outline, rows, np.zeros(0))
    return _graph(outline, rows, components, save_floating(workspace, adjacency, components), weights, options)


def _with_diagonal(
    store: Store, outline: GraphOutline, rows: list[SummedRows], components: Components, options: GraphOptions
) -> Graph:
    ground = _excess(outline, rows, components, store.arena)
    weights = _weights(outline, rows, ground)
    arrays = per_vertex(components.of_vertex.whole(), components.number, ground, store.arena)
    return _graph(outline, rows, components, store.save("vertices", arrays), weights, options)


def _with_boundary(
    workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], components: Components, options: GraphOptions
) -> Graph:
    store = workspace.store
    arena = store.arena
    vertices = Vertices(outline.ids, outline.bounds[-1], arena)
    ground = np.zeros(0) if outline.kind == "adjacency" else _excess(outline, rows, components, arena)
    ground = arena.grown(ground, vertices.count)
    if outline.given and outline.given.boundary:
        raise InputError(f"{outline.name} has rows that state boundary values, so it takes no ground or fixed")
    with keeping(outline.warnings):
        given = read_boundary(options, vertices, ground, outline.given.scales if outline.given else None)
    cut = CutRows([found.part for found in rows], couplings=[], ties=[])
    fixed = None
    grounds = None
    loose = components
    if given:
        grounds = "mixed" if ground.min() < 0 else "positive" if ground.any() else "none"
        # Only their number is still needed.
        store.discard(components.of_vertex.sets)
        fixed = store.save("fixed", given._asdict() | {"ground": ground[given.row]})
        cut = cut_fixed(workspace, Adjacency(cut.parts, outline.bounds), given.row, ground)
        loose = components_of(workspace, Adjacency(cut.parts, outline.bounds))
    weights = _weights(outline, rows, ground)
    arrays = per_vertex(loose.of_vertex.whole(), loose.number, ground, arena)
    if options.fixed is not None:
        outline.warnings += doubt_floating(outline.name, arrays["component"], arrays["share"], vertices)
    return replace(
        _graph(outline, rows, components, store.save("vertices", arrays), weights, options),
        parts=cut.parts,
        grounds=grounds,
        fixed=fixed,
        fixed_names=column_names(options, vertices),
        fixed_empty=(options.fixed is not None and fixed is None) or None,
        couplings=cut.couplings,
        ties=cut.ties if fixed else None,
    )


def _weights(outline: GraphOutline, rows: list[SummedRows], ground: Array) -> WeightRange:
    heaviest = max(found.heaviest for found in rows)
    if not math.isfinite(heaviest + float(ground.max(initial=0))):
        raise InputError(f"{outline.name}: the weights at some vertex add up to more than float64 holds")
    return weight_range(min(found.lightest for found in rows), heaviest, ground)


def _graph(
    outline: GraphOutline,
    rows: list[SummedRows],
    components: Components,
    by_vertex: ArraySet,
    weights: WeightRange,
    options: GraphOptions,
) -> Graph:
    """One without fixed vertices."""
    return Graph(
        vertices=outline.bounds[-1],
        edges=sum(found.part.length("weight") for found in rows) // 2,
        components=components.number - (outline.ids.joined.length("row") if outline.ids.joined else 0),
        given=outline.given,
        from_matrix=outline.from_matrix or None,
        bounds=outline.bounds,
        parts=[found.part for found in rows],
        per_vertex=by_vertex,
        scale=weights.scale,
        decades=weights.decades,
        largest=outline.largest,
        budget=outline.budget,
        partition=outline.partition,
        ids=outline.ids,
        fixed=None,
        fixed_names=None,
        couplings=[],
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


def _excess(outline: GraphOutline, rows: list[SummedRows], components: Components, arena: Arena) -> Array:
    """Each row's diagonal less its other entries: its conductance to ground.

    A component is a Laplacian if all its rows balance within the rounding of their sums. Otherwise it is
    taken as given. Rounding to a coarser type than float64 counts only where it left some row short.
    """
    component = components.of_vertex.whole()
    count = components.number
    vertices = Vertices(outline.ids, outline.bounds[-1], arena)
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
