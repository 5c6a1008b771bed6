"""The sources and grounds of advanced mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.grid import Grid
from ..rasters.stranded import Stranded, is_given, is_not_zero
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .focal import finite, values_at_places
from .settings import Settings


class Drive(NamedTuple):
    """By the ids of vertices. An infinite conductance fixes one at 0 volts."""

    sources: Array
    amperes: Array
    grounds: Array
    conductance: Array


def read_drive(settings: Settings, grid: Grid | None, vertex_of: Callable[[Array], Array], arena: Arena) -> Drive:
    """`vertex_of` gives the id of the vertex at some places, or −1."""
    path = settings.input("source_file")
    places, amperes = values_at_places(path, grid, arena, is_not_zero)
    _warn_of_barriers(path, grid, vertex_of, places[amperes != 0], amperes[amperes != 0])
    amperes = 1.0 * (amperes != 0) if settings.on("use_unit_currents") else finite(path, amperes)
    sources, amperes = _summed(vertex_of, places, amperes)
    path = settings.input("ground_file")
    # A resistance of 0 is a perfect ground, and a conductance of 0 none.
    counts = is_given if settings.on("ground_file_is_resistances") else is_not_zero
    places, conductance = values_at_places(path, grid, arena, counts)
    _warn_of_barriers(path, grid, vertex_of, places[counts(conductance)], conductance[counts(conductance)])
    if (conductance < 0).any():
        raise InputError(f"{path}: a ground cannot be negative, as {conductance.min():g} is")
    with np.errstate(divide="ignore"):
        conductance = 1 / np.abs(conductance) if settings.on("ground_file_is_resistances") else conductance
    if settings.on("use_direct_grounds"):
        conductance = np.where(conductance > 0, np.inf, 0)
    grounds, conductance = _summed(vertex_of, places, conductance)
    rule = settings.choice("remove_src_or_gnd")
    drive = ~(np.isin(sources, grounds) & (rule in ("rmvsrc", "rmvall")))
    drain = ~(
        np.isin(grounds, sources) & ((rule in ("rmvgnd", "rmvall")) | (np.isinf(conductance) & (rule == "keepall")))
    )
    return Drive(sources[drive], amperes[drive], grounds[drain], conductance[drain])


def _warn_of_barriers(
    path: str, grid: Grid | None, vertex_of: Callable[[Array], Array], cells: Array, values: Array
) -> None:
    if grid:
        lost = vertex_of(cells) < 0
        stranded = Stranded(path, grid)
        stranded.add(cells[lost], values[lost])
        stranded.warn("on barriers")


def _summed(vertex_of: Callable[[Array], Array], places: Array, values: Array) -> tuple[Array, Array]:
    vertex, values = vertex_of(places[values != 0]), values[values != 0]
    ids, back = np.unique(vertex[vertex >= 0], return_inverse=True)
    total = np.bincount(back, values[vertex >= 0], len(ids))
    return ids[total != 0], total[total != 0]
