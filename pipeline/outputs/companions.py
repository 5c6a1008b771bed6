"""The files that describe a result, such as its report. They must go when it is replaced, or they would be wrong."""

import contextlib
import json
import os
from pathlib import Path

from ..doubts import warn
from ..errors import InputError
from ..formats.paths import is_file, opened, read_start
from ..formats.side_files import side_files
from .guards import Protected
from .names import COMPRESSED, RASTERS, REPORT, suffix_of

_COMPRESSED_GRIDS = [f".asc{ending}" for ending in COMPRESSED]
# Other files that take their projection from a .prj file of the same stem.
_USERS_OF_A_PROJECTION = ".shp", ".bil", ".flt", ".grd", ".sdat", ".asc", *_COMPRESSED_GRIDS
# Only so many bytes of a .prj file are compared.
_LONGEST_PROJECTION = 1 << 16


def stale_companions(result: str, protected: Protected) -> list[str]:
    """The files that must go when `result` is replaced: our report, and a raster's side files, as in GDAL."""
    stale = [result + REPORT] if _is_our_report(result + REPORT) else []
    if suffix_of(result) in RASTERS:
        stale += _side_files_of_raster(result, protected)
    present = [name for name in stale if is_file(name) and not protected.covers(name)]
    # On a disk that ignores case, two spellings are one file. The first one stands for it.
    spellings = {name.lower(): name for name in reversed(present)}
    return list(spellings.values())


def _side_files_of_raster(raster: str, protected: Protected) -> list[str]:
    """The names of the side files that would belong to this raster alone. They need not exist."""
    sides = side_files(raster)
    names = [*sides.auxiliary, *sides.mask, *sides.derived]
    # A world file or a projection shares only its stem with the raster. If the raster does not exist yet, such a file
    # belongs to something else.
    if not is_file(raster):
        return names
    if suffix_of(raster) == ".asc":
        return names + [name for name in sides.projection if is_file(name) and not _is_shared(name, raster, protected)]
    return names + [name for name in sides.world if not name.lower().endswith(".wld")]


def may_write_projection(path: str, new: Path, result: str, protected: Protected) -> bool:
    """Whether the staged .prj file `new` may be moved to `path`, as the projection of `result`.

    It may not if a file at `path` also belongs to an input or to another data set. There is then a warning if the two
    projections differ.
    """
    if not (is_file(path) and _is_shared(path, result, protected)):
        return True
    existing = read_start(path, _LONGEST_PROJECTION).decode("utf-8-sig", "replace").strip()
    if existing != new.read_text("utf-8"):
        warn("projection", f"{path} belongs to another file and stays, but it is not the projection of {result}")
    return False


def _is_shared(projection: str, result: str, protected: Protected) -> bool:
    """Whether a .prj file also belongs to an input, or to another file than `result`."""
    stem = os.path.splitext(projection)[0]
    others = [stem + suffix for suffix in _USERS_OF_A_PROJECTION if (stem + suffix).lower() != result.lower()]
    return protected.covers(projection) or any(map(is_file, others))


def _is_our_report(path: str) -> bool:
    """Whether there is a file at `path` with the keys of a report on a solve."""
    if is_file(path):
        with contextlib.suppress(InputError, ValueError, TypeError), opened(path) as file:
            return {"residual", "converged"} <= set(json.load(file))
    return False
