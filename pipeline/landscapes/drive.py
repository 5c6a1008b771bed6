"""The sources and grounds of advanced mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.grid import Grid
from ..rasters.stranded import Stranded, is_given, is_not_zero
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .focal import check_finite, values_at_places
from .settings import Settings


class Drive(NamedTuple):
    """The sources and grounds of a job in advanced mode.

    `sources` and `grounds` are ids of vertices. Each source injects its `amperes`, and each ground has a `conductance`
    to earth. An infinite conductance fixes its vertex at 0 volts.
    """

    sources: Array
    amperes: Array
    grounds: Array
    conductance: Array


def read_drive(settings: Settings, grid: Grid | None, vertex_of: Callable[[Array], Array], arena: Arena) -> Drive:
    """Read a job's sources and grounds. Where one vertex has both, the key remove_src_or_gnd says which stays.

    `grid` is None for a network. `vertex_of` maps cells, or a network's ids, to the ids of their vertices, and a
    barrier to −1.
    """
    sources, amperes = _read_sources(settings, grid, vertex_of, arena)
    grounds, conductance = _read_grounds(settings, grid, vertex_of, arena)
    rule = settings.choice("remove_src_or_gnd")

    source_stays = np.ones(len(sources), bool)
    if rule in ("rmvsrc", "rmvall"):
        source_stays = ~np.isin(sources, grounds)

    ground_stays = np.ones(len(grounds), bool)
    if rule in ("rmvgnd", "rmvall"):
        ground_stays = ~np.isin(grounds, sources)
    elif rule == "keepall":
        # Even this rule removes a perfect ground from under a source.
        ground_stays = ~(np.isin(grounds, sources) & np.isinf(conductance))
    return Drive(sources[source_stays], amperes[source_stays], grounds[ground_stays], conductance[ground_stays])


def _read_sources(
    settings: Settings, grid: Grid | None, vertex_of: Callable[[Array], Array], arena: Arena
) -> tuple[Array, Array]:
    """The ids of the vertices at which current enters, and the amperes at each."""
    path = settings.input("source_file")
    places, amperes = values_at_places(path, grid, arena, is_not_zero)
    _warn_of_barriers(path, grid, vertex_of, places[amperes != 0], amperes[amperes != 0])
    if settings.on("use_unit_currents"):
        amperes = np.where(amperes != 0, 1.0, 0.0)
    check_finite(path, amperes)
    return _summed(vertex_of, places, amperes)


def _read_grounds(
    settings: Settings, grid: Grid | None, vertex_of: Callable[[Array], Array], arena: Arena
) -> tuple[Array, Array]:
    """The ids of the grounded vertices, and the conductance from each to the ground."""
    path = settings.input("ground_file")
    are_resistances = settings.on("ground_file_is_resistances")
    # A resistance of 0 is a perfect ground, but a conductance of 0 is no ground at all.
    has_effect = is_given if are_resistances else is_not_zero
    places, values = values_at_places(path, grid, arena, has_effect)
    _warn_of_barriers(path, grid, vertex_of, places[has_effect(values)], values[has_effect(values)])
    if (values < 0).any():
        raise InputError(f"{path}: a ground cannot be negative, as {values.min():g} is")
    if are_resistances:
        with np.errstate(divide="ignore"):
            # The absolute value turns −0 into 0.
            values = 1 / np.abs(values)
    if settings.on("use_direct_grounds"):
        values = np.where(values > 0, np.inf, 0)
    return _summed(vertex_of, places, values)


def _warn_of_barriers(
    path: str, grid: Grid | None, vertex_of: Callable[[Array], Array], cells: Array, values: Array
) -> None:
    """On a raster, name those of the `cells` listed in `path` that belong to no vertex."""
    if grid:
        lost = vertex_of(cells) < 0
        stranded = Stranded(path, grid)
        stranded.add(cells[lost], values[lost])
        stranded.warn("on barriers")


def _summed(vertex_of: Callable[[Array], Array], places: Array, values: Array) -> tuple[Array, Array]:
    """Add up the values at each vertex. Returns the sorted ids of the vertices whose sum is not 0, and those sums."""
    vertex = vertex_of(places[values != 0])
    values = values[values != 0]
    ids, back = np.unique(vertex[vertex >= 0], return_inverse=True)
    total = np.bincount(back, values[vertex >= 0], len(ids))
    return ids[total != 0], total[total != 0]
