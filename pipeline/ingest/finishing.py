"""The last step of ingest: find the components and their grounds, and make the `Graph`.

A `Graph` keeps no diagonal. It is the matrix L + diag(ground), so what a row's diagonal has beyond the total of its
weights becomes that vertex's conductance to ground. The user's `ground` adds to that, as do edges to `fixed` vertices.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from .rows import SummedRows, parts_of
from .weights import WeightRange, weight_range

EPSILON = float(np.finfo(np.float64).eps)
# A file that prints six digits can leave a row this far short of dominance.
_SHORTFALL = 1e-5
# In the mass matrix of trilinear cubes, the diagonal is 0.42 of the rest of its row.
_HEAVY = 0.4


def shortfall(outline: GraphOutline) -> float:
    """The share of a row's total by which rounding in the source may leave its diagonal short."""
    return max(_SHORTFALL, 8 * outline.precision)


def falls_short(outline: GraphOutline, diagonal: Array, total: Array) -> Array:
    """Which rows miss diagonal dominance by more than rounding explains."""
    return diagonal < (1 - shortfall(outline)) * total


def zero_diagonal(outline: GraphOutline, label: str) -> InputError:
    """The error for a row that has entries, but none on the diagonal."""
    return indefinite(outline.name, f"row {label} has a zero diagonal", maybe_graph=True)


def finish_graph(workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], options: GraphOptions) -> Graph:
    """The graph of some `rows`, with its components and its grounds."""
    runner = workspace.runner
    adjacency = Adjacency(parts_of(rows), outline.bounds)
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
    """The graph of a system whose only grounds are those that its diagonal gives."""
    ground = _excess(outline, rows, components, store.arena)
    weights = _weights(outline, rows, ground)
    arrays = per_vertex(components.of_vertex.whole(), components.number, ground, store.arena)
    return _graph(outline, rows, components, store.save("vertices", arrays), weights, options)


def _with_boundary(
    workspace: Workspace, outline: GraphOutline, rows: list[SummedRows], components: Components, options: GraphOptions
) -> Graph:
    """The graph with the user's grounds added to those of its diagonal, and its fixed vertices cut loose."""
    store = workspace.store
    arena = store.arena
    vertices = outline.vertices(arena)
    ground = np.zeros(0) if outline.kind == "adjacency" else _excess(outline, rows, components, arena)
    ground = arena.grown(ground, vertices.count)
    if outline.given and outline.given.boundary:
        raise InputError(f"{outline.name} has rows that state boundary values, so it takes no ground or fixed")
    scales = outline.given.scales if outline.given else None
    with keeping(outline.warnings):
        fixed_vertices = read_boundary(options, vertices, ground, scales)

    grounds: str | None = None
    fixed: ArraySet | None = None
    if fixed_vertices:
        grounds = _signs_of(ground)
        # Only their number is still needed.
        store.discard(components.of_vertex.sets)
        fixed = store.save("fixed", fixed_vertices._asdict() | {"ground": ground[fixed_vertices.row]})
        cut = cut_fixed(workspace, Adjacency(parts_of(rows), outline.bounds), fixed_vertices.row, ground)
        cut_components = components_of(workspace, Adjacency(cut.parts, outline.bounds))
    else:
        cut = CutRows(parts_of(rows), couplings=[], ties=[])
        cut_components = components

    weights = _weights(outline, rows, ground)
    arrays = per_vertex(cut_components.of_vertex.whole(), cut_components.number, ground, arena)
    if options.fixed is not None:
        outline.warnings += doubt_floating(outline.name, arrays["component"], arrays["share"], vertices)
    fixes_nothing = options.fixed is not None and fixed is None
    return replace(
        _graph(outline, rows, components, store.save("vertices", arrays), weights, options),
        parts=cut.parts,
        grounds=grounds,
        fixed=fixed,
        fixed_names=column_names(options, vertices),
        fixed_empty=True if fixes_nothing else None,
        couplings=cut.couplings,
        ties=cut.ties if fixed else None,
    )


def _signs_of(ground: Array) -> str:
    """The word for these conductances in `Graph.grounds`."""
    if ground.min() < 0:
        return "mixed"
    return "positive" if ground.any() else "none"


def _weights(outline: GraphOutline, rows: list[SummedRows], ground: Array) -> WeightRange:
    """The range of the weights and the grounds, which must not overflow."""
    heaviest = max(summed.heaviest for summed in rows)
    if not math.isfinite(heaviest + float(ground.max(initial=0))):
        raise InputError(f"{outline.name}: the weights at some vertex add up to more than float64 holds")
    return weight_range(min(summed.lightest for summed in rows), heaviest, ground)


def _graph(
    outline: GraphOutline,
    rows: list[SummedRows],
    components: Components,
    by_vertex: ArraySet,
    weights: WeightRange,
    options: GraphOptions,
) -> Graph:
    """Put together a graph without fixed vertices. `by_vertex` is its `per_vertex`."""
    parts = parts_of(rows)
    # A row that a short has joined to another has no edges, but is no component of its own.
    joined = outline.ids.joined.length("row") if outline.ids.joined else 0
    return Graph(
        vertices=outline.bounds[-1],
        edges=sum(part.length("weight") for part in parts) // 2,
        components=components.number - joined,
        given=outline.given,
        from_matrix=outline.from_matrix or None,
        bounds=outline.bounds,
        parts=parts,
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
    """Whether an adjacency matrix looks like a system to solve.

    It does if it has edges, and a diagonal that dominates, or one that is heavy and varies. That of a kernel matrix may
    be heavy too, but is constant.
    """
    is_dominant = True
    least = math.inf
    most = 0.0
    for summed in rows:
        diagonal = summed.balance["diagonal"]
        total = summed.balance["total"]
        for span in slices(len(total)):
            if (diagonal[span] < _HEAVY * total[span]).any():
                return False
            is_dominant &= bool((diagonal[span] >= (1 - _SHORTFALL) * total[span]).all())
            least = min(least, diagonal[span].min())
            most = max(most, diagonal[span].max())
    has_edges = any(summed.heaviest for summed in rows)
    return has_edges and (is_dominant or least < (1 - _SHORTFALL) * most)


class _Imbalance(NamedTuple):
    """For each component, whether it has a row whose diagonal misses the total of its weights in some way."""

    # They differ by more than the rounding of float64.
    unbalanced: Array
    # They differ by more than the rounding of the source's own precision.
    far: Array
    # The diagonal is the smaller, by more than the rounding of float64.
    short: Array
    # The diagonal is the smaller, by more than `shortfall`.
    lacking: Array


def _excess(outline: GraphOutline, rows: list[SummedRows], components: Components, arena: Arena) -> Array:
    """Each row's diagonal less its other entries: its conductance to ground. It is empty for the kind "laplacian".

    A component is a Laplacian if all its rows balance within the rounding of their sums. Otherwise it is
    taken as given. Rounding to a coarser type than float64 counts only where it left some row short.
    """
    component = components.of_vertex.whole()
    vertices = outline.vertices(arena)
    ground = arena.allocate(vertices.count, np.float64)
    imbalance = _Imbalance._make(arena.zeros(components.number, np.bool_) for _ in _Imbalance._fields)
    for summed, span in zip(rows, outline.spans, strict=True):
        diagonal = summed.balance.read("diagonal")
        total = summed.balance.read("total")
        excess = np.subtract(diagonal, total, out=ground[span])
        if not excess.any():
            continue
        if outline.kind == "laplacian":
            _doubt_diagonal(outline, diagonal, total, span.start, vertices)
        imbalance.lacking[component[span][falls_short(outline, diagonal, total)]] = True
        # The rounding of a sum grows with the number of its terms.
        slack = np.maximum(np.diff(summed.part.read("start")), 8) * diagonal
        size = np.abs(excess)
        imbalance.unbalanced[component[span][size > slack * EPSILON]] = True
        imbalance.far[component[span][size > slack * outline.precision]] = True
        imbalance.short[component[span][excess < -slack * EPSILON]] = True
        excess[size <= 4 * EPSILON * diagonal] = 0
    if outline.kind == "laplacian":
        return np.zeros(0)
    if outline.kind == "matrix":
        _clear_laplacians(outline, imbalance, component, ground)
    if imbalance.short.any():
        _check_short_components(outline, imbalance, component, ground, arena)
    return ground


def _clear_laplacians(outline: GraphOutline, imbalance: _Imbalance, component: Array, ground: Array) -> None:
    """Zero the `ground` of the components that are Laplacians up to rounding. They no longer count as short."""
    rounded = imbalance.short & ~imbalance.far
    if rounded.any():
        outline.notes.append("the rows sum to zero within the matrix's own precision: taken as a Laplacian")
    imbalance.unbalanced[rounded] = False
    imbalance.short[rounded] = False
    for span in slices(len(ground)):
        ground[span] *= imbalance.unbalanced[component[span]]


def _check_short_components(
    outline: GraphOutline, imbalance: _Imbalance, component: Array, ground: Array, arena: Arena
) -> None:
    """A component with short rows is positive definite only if its grounds sum to more than zero.

    One that fails is refused, or only warned of if rounding may be the cause.
    """
    if not imbalance.lacking.any():
        outline.notes.append("some rows miss diagonal dominance through rounding: solved as given")
    sums = arena.zeros(len(imbalance.short), np.float64)
    np.add.at(sums, component, ground)
    if (imbalance.lacking & (sums <= 0)).any():
        raise indefinite(outline.name, "the entries of some connected rows do not sum to more than zero")
    doubtful = int(np.count_nonzero(imbalance.short & (sums <= 0)))
    if doubtful:
        outline.warnings.append(
            Doubt(
                "rounding",
                f"{outline.name}: in {plural(doubtful, 'component')} the diagonal falls short in total, so the "
                "matrix as given is not positive definite. If it is a Laplacian with rounded entries, set kind: "
                "laplacian.",
            )
        )


def _doubt_diagonal(outline: GraphOutline, diagonal: Array, total: Array, first: int, vertices: Vertices) -> None:
    """Warn, once, if a matrix that the user calls a Laplacian has a row that does not sum to zero."""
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
