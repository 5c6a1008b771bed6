"""Esri's ASCII grids: a header with a key and a value on each line, and then the cells, from the north-west."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, plural
from ..formats.side_files import side_files
from ..formats.tables.delimited import is_number
from ..formats.text.chunks import TextFile
from ..formats.text.fields import Scanner
from ..model.grid import Grid
from ..outputs.writers import text_output, write_lines
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .beside import Beside
from .layers import NODATA, Layer, checked_grid, with_nulls

_KEYS = "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value"


def _header(file: TextFile) -> tuple[dict[str, float], int]:
    """The values in a file's header, by their keys in lower case, and the number of the header's last line."""
    header: dict[str, float] = {}
    last_line = 0
    lines, _ = file.head(1 << 12)
    for number, line in enumerate(lines, 1):
        words = line[:200].split()
        if not words:
            continue
        key = words[0]
        value = " ".join(words[1:])
        if key.lower() in _KEYS:
            if not is_number(value):
                raise InputError(f"{file.path}, line {number}: {key} is {value!r:.60}, which is not a number")
            # A number may have a decimal comma, or Fortran's letter for the exponent.
            header[key.lower()] = float(value.replace(",", ".").replace("d", "e").replace("D", "e"))
            last_line = number
        elif header:
            break
    return header, last_line


def _grid(path: str, header: dict[str, float], crs: str | None) -> Grid:
    """The grid that a header describes. It may place the lower left cell by its corner or by its centre."""

    def value(key: str, alternative: str = "") -> float:
        found = header.get(key, header.get(alternative))
        if found is None:
            raise InputError(f"{path}: the header of this ASCII grid lacks {key}")
        if not _is_possible(key, found):
            raise InputError(f"{path}: {key} cannot be {found:g}")
        return found

    rows = value("nrows")
    columns = value("ncols")
    width = value("cellsize", "dx")
    height = value("cellsize", "dy")
    west = value("xllcorner", "xllcenter")
    if "xllcorner" not in header:
        west -= width / 2
    south = value("yllcorner", "yllcenter")
    if "yllcorner" not in header:
        south -= height / 2
    north = south + rows * height
    return checked_grid(path, (int(rows), int(columns)), [width, 0, west, 0, -height, north], crs)


def _is_possible(key: str, value: float) -> bool:
    """Whether a key of the header can have that value."""
    if not math.isfinite(value):
        return False
    if key in ("nrows", "ncols"):
        return value > 0 and value % 1 == 0
    if key == "cellsize":
        return value > 0
    return True


def read_ascii_grid(file: TextFile, arena: Arena, nodata: float | None, beside: Beside) -> Layer:
    """An ASCII grid as a raster. `nodata` is one more value that marks a cell without data."""
    header, last_line = _header(file)
    grid = _grid(file.path, header, beside.projection or beside.crs)
    marks = [header.get("nodata_value", beside.nodata.get(1)), nodata, NODATA]
    scale = beside.scale.get(1, 1)
    offset = beside.offset.get(1, 0)
    claim = f"its header says {grid.shape[0]:,} rows of {grid.shape[1]:,}"

    def pieces() -> Iterator[Array]:
        seen = 0
        for rows in Scanner(TextFile(file.path, file.encoding), arena).rows(last_line + 1, "\x1a"):
            # A row of the grid may span lines, so each field is taken by itself.
            line = np.repeat(np.arange(len(rows)), rows.count)
            cells = rows.pick(line, rows.start[0] + np.arange(len(line)))
            if seen + len(cells) > grid.cells:
                raise InputError(f"{cells.place(grid.cells - seen)}: the grid goes on, but {claim}")
            seen += len(cells)
            yield with_nulls(cells.numbers(0), marks) * scale + offset
        if seen < grid.cells:
            raise InputError(f"{file.path} is cut off: it ends after {plural(seen, 'value')}, but {claim}")

    return Layer(file.path, grid, pieces)


def check_ascii_grid(path: str, grid: Grid) -> None:
    """Refuse a grid that this format cannot describe: one that is 3D, rotated or mirrored."""
    a, b, _, d, e, _ = grid.transform or [1, 0, 0, 0, -1, 0]
    if len(grid.shape) > 2 or b or d or a <= 0 or e >= 0:
        raise InputError(f"{path}: an ASCII grid must be flat, with north at the top; write a .tif or .npy file")


def write_ascii_grid(path: str, layer: Layer, dtype: Any) -> None:
    """Write a raster with the precision of `dtype`, and its projection, if it has one, to a .prj file."""
    import pyarrow as pa
    import pyarrow.compute as pc

    columns = layer.grid.shape[1]
    header = _header_of(layer.grid)
    with text_output(path) as file:
        for key, value in header.items():
            file.write(f"{key:<13} {value!r}\n".encode())
        for _, values in layer.strips():
            cells = pa.array(np.where(np.isnan(values), NODATA, values).astype(dtype)).cast(pa.string())
            row_starts = np.arange(0, len(cells) + 1, columns, dtype=np.int32)
            write_lines(file, pc.binary_join(pa.ListArray.from_arrays(row_starts, cells), " "))
    if layer.grid.crs:
        Path(side_files(path).projection[0]).write_bytes(layer.grid.crs.encode())


def _header_of(grid: Grid) -> dict[str, float]:
    """The header that describes a grid. One without georeferencing gets cells of size 1, from the origin."""
    rows, columns = grid.shape
    width, _, west, _, row_step, north = grid.transform or [1, 0, 0, 0, -1, rows]
    height = -row_step
    south = north + rows * row_step
    header: dict[str, float] = {"ncols": columns, "nrows": rows, "xllcorner": west, "yllcorner": south}
    if math.isclose(width, height, rel_tol=1e-12):
        header["cellsize"] = width
    else:
        header["dx"] = width
        header["dy"] = height
    header["NODATA_value"] = NODATA
    return header
