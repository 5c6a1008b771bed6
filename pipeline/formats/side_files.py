"""The names of the files that GDAL and GIS programs keep beside a raster."""

import os
import re
from typing import NamedTuple

from .paths import is_file

_COMPRESSION = re.compile(r"\.(gz|bz2|xz|zst|zstd)$", re.IGNORECASE)


class SideFiles(NamedTuple):
    """For each kind of side file, the names that it can have, in GDAL's order of preference."""

    # No-data values, scales, georeferencing and statistics.
    auxiliary: list[str]
    # A TIFF that is 0 where the raster has no data.
    mask: list[str]
    # Smaller copies, which a GIS shows when it is zoomed out, and ArcGIS's table of values.
    derived: list[str]
    # The georeferencing of a TIFF, as six numbers.
    world: list[str]
    # The projection of an ASCII grid.
    projection: list[str]


def side_files(path: str) -> SideFiles:
    """The names that belong to the raster at `path`, whether or not those files exist."""
    stem, suffix = os.path.splitext(_COMPRESSION.sub("", path))
    world = [f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"] if suffix else []

    def named(base: str, *endings: str) -> list[str]:
        return [base + spelling for ending in endings for spelling in (ending.lower(), ending.upper())]

    return SideFiles(
        auxiliary=named(path, ".aux.xml"),
        mask=named(path, ".msk"),
        derived=named(path, ".ovr", ".msk.ovr", ".vat.dbf", ".vat.cpg"),
        world=named(stem, *world, ".wld"),
        projection=named(stem, ".prj"),
    )


def first_present(names: list[str]) -> str | None:
    return next(filter(is_file, names), None)
