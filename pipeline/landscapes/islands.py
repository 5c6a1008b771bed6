"""Warnings about a job's points, sources and grounds that carry no current, as they lie on a barrier or an island."""

from collections.abc import Callable

import numpy as np

from ..doubts import if_meant, warn
from ..errors import plural, some_of
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..stages.support.arrays import Array
from .drive import Drive
from .focal import Focal
from .modes import NO_RESULT
from .settings import Settings

# A warning names at most so many pairs or places.
_NAMED = 5


def warn_of_ids_on_barriers(settings: Settings, focal: Focal, vertex_of: Callable[[Array], Array]) -> set[int]:
    """Warn of the focal ids whose cells are all barriers, and return them. `vertex_of` gives −1 for a barrier."""
    has_vertex = vertex_of(np.concatenate(focal.cells)) >= 0
    starts = np.cumsum([0, *map(len, focal.cells[:-1])])
    ids = focal.ids[~np.logical_or.reduceat(has_vertex, starts)].tolist()
    if ids:
        warn(
            "barrier",
            f"{settings.text('point_file')}: {plural(len(ids), 'focal id lies', 'focal ids lie')} on barriers, and "
            f"can be connected to nothing: {some_of(ids)}. {if_meant('barrier')}",
        )
    return set(ids)


def warn_of_lone_ids(settings: Settings, focal: Focal, results: Array, absent: set[int]) -> None:
    """Warn of the focal ids that no path joins to any partner, and of the pairs of other ids that no path joins.

    `results` is the table of resistances, or has a value for each id. The `absent` ids have no vertex, and are left out
    because they have had a warning already.
    """
    present = ~np.isin(focal.ids, list(absent))
    wanted = focal.wanted & present & present[:, None]
    failed = results == NO_RESULT
    if results.ndim == 2:
        lone = wanted.any(axis=1) & (failed | ~wanted).all(axis=1)
        apart = np.argwhere(np.triu(wanted & failed & ~lone & ~lone[:, None]))
    elif focal.strength.all():
        lone = wanted.any(axis=1) & failed
        apart = np.empty((0, 2), np.int64)
    else:
        # A source without strength drives no current either, so a missing result is no sign of an island.
        return
    name = settings.text("point_file")
    if lone.any():
        ids = some_of(focal.ids[lone].tolist())
        warn("island", f"{name}: no path leads from these focal ids to any partner: {ids}. {if_meant('island')}")
    if len(apart):
        pairs = some_of([f"{one} and {other}" for one, other in focal.ids[apart[:_NAMED]]], len(apart))
        warn("island", f"{name}: no path joins these pairs of focal ids: {pairs}. {if_meant('island')}")


def warn_of_idle_drive(settings: Settings, graph: Graph, vertices: Vertices, drive: Drive) -> None:
    """Name the sources in components without a ground, and the grounds in components without a source."""
    sources = vertices.find(drive.sources)
    grounds = vertices.find(drive.grounds)
    has_source = np.zeros(len(graph.share), bool)
    has_source[graph.component[sources]] = True
    # A perfect ground is cut out of the graph, and drains the components that it had an edge to.
    draining = grounds[has_source[graph.component[grounds]]]
    for coupling in graph.couplings:
        assert graph.fixed is not None
        reached = coupling["fixed"][has_source[graph.component[coupling["row"]]]]
        draining = np.union1d(draining, graph.fixed["row"][reached])
    # `Graph.share` is above 0 only for a component without a ground.
    idle_sources = sources[graph.share[graph.component[sources]] > 0]
    _warn_of_idle(settings.text("source_file"), vertices, idle_sources, kind="source", lacking="ground")
    idle_grounds = np.setdiff1d(grounds, draining)
    _warn_of_idle(settings.text("ground_file"), vertices, idle_grounds, kind="ground", lacking="source")


def _warn_of_idle(name: str, vertices: Vertices, rows: Array, kind: str, lacking: str) -> None:
    """Name the `rows`, if there are any, at which the file `name` has a source or a ground that leads nowhere."""
    if len(rows):
        places = some_of([vertices.describe(row) for row in rows[:_NAMED]], len(rows), "; ")
        warn(
            "island",
            f"{name}: no path leads from {plural(len(rows), kind)} to a {lacking}, so no current "
            f"flows there: {places}. {if_meant('island')}",
        )
