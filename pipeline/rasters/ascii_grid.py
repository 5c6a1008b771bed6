"""Esri's ASCII grids."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, plural
from ..formats.fields import Scanner
from ..formats.side_files import side_files
from ..formats.tables import is_number
from ..formats.text import TextFile
from ..model.grid import Grid
from ..outputs.writers import text_output, write_lines
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from .beside import Beside
from .layers import NODATA, Layer, checked_grid, with_nulls

_KEYS = "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value"


def _header(file: TextFile) -> tuple[dict[str, float], int]:
    """Its values, and the number of its last line."""
    header: dict[str, float] = {}
    last = 0
    for number, line in enumerate(file.head(1 << 12)[0], 1):
        key, _, value = " ".join(line[:200].split()).partition(" ")
        if key.lower() in _KEYS:
            if not is_number(value):
                raise InputError(f"{file.path}, line {number}: {key} is {value!r:.60}, which is not a number")
            header[key.lower()], last = float(value.replace(",", ".").replace("d", "e").replace("D", "e")), number
        elif key and header:
            break
    return header, last


def _grid(path: str, header: dict[str, float], crs: str | None) -> Grid:
    def value(*keys: str) -> float:
        found = next((header[key] for key in keys if key in header), None)
        if found is None:
            raise InputError(f"{path}: the header of this ASCII grid lacks {keys[0]}")
        counts, size = keys[0] in ("nrows", "ncols"), keys[0] == "cellsize"
        if not math.isfinite(found) or ((counts or size) and found <= 0) or (counts and found % 1):
            raise InputError(f"{path}: {keys[0]} cannot be {found:g}")
        return found

    rows, columns, width, height = value("nrows"), value("ncols"), value("cellsize", "dx"), value("cellsize", "dy")
    west = value("xllcorner", "xllcenter") - width / 2 * ("xllcorner" not in header)
    south = value("yllcorner", "yllcenter") - height / 2 * ("yllcorner" not in header)
    return checked_grid(path, (int(rows), int(columns)), [width, 0, west, 0, -height, south + rows * height], crs)


def read_ascii_grid(file: TextFile, arena: Arena, nodata: float | None, beside: Beside) -> Layer:
    """`nodata` is one more value that marks a cell without data."""
    header, last = _header(file)
    grid = _grid(file.path, header, beside.projection or beside.crs)
    marks = [header.get("nodata_value", beside.nodata.get(1)), nodata, NODATA]
    claim = f"its header says {grid.shape[0]:,} rows of {grid.shape[1]:,}"

    def pieces() -> Iterator[Array]:
        seen = 0
        for rows in Scanner(TextFile(file.path, file.encoding), arena).rows(last + 1, "\x1a"):
            # A row may span lines.
            line = np.repeat(np.arange(len(rows)), rows.count)
            cells = rows.pick(line, rows.start[0] + np.arange(len(line)))
            if seen + len(cells) > grid.cells:
                raise InputError(f"{cells.place(grid.cells - seen)}: the grid goes on, but {claim}")
            seen += len(cells)
            yield with_nulls(cells.numbers(0), marks) * beside.scale.get(1, 1) + beside.offset.get(1, 0)
        if seen < grid.cells:
            raise InputError(f"{file.path} is cut off: it ends after {plural(seen, 'value')}, but {claim}")

    return Layer(file.path, grid, pieces)


def check_ascii_grid(path: str, grid: Grid) -> None:
    a, b, _, d, e, _ = grid.transform or [1, 0, 0, 0, -1, 0]
    if len(grid.shape) > 2 or b or d or a <= 0 or e >= 0:
        raise InputError(f"{path}: an ASCII grid must be flat, with north at the top; write a .tif or .npy file")


def write_ascii_grid(path: str, layer: Layer, dtype: Any) -> None:
    import pyarrow as pa
    import pyarrow.compute as pc

    rows, columns = layer.grid.shape
    width, _, west, _, step, north = layer.grid.transform or [1, 0, 0, 0, -1, rows]
    header = {"ncols": columns, "nrows": rows, "xllcorner": west, "yllcorner": north + rows * step}
    header |= {"cellsize": width} if math.isclose(width, -step, rel_tol=1e-12) else {"dx": width, "dy": -step}
    with text_output(path) as file:
        for key, value in (header | {"NODATA_value": NODATA}).items():
            file.write(f"{key:<13} {value!r}\n".encode())
        for _, values in layer.strips():
            cells = pa.array(np.where(np.isnan(values), NODATA, values).astype(dtype)).cast(pa.string())
            ends = np.arange(0, len(cells) + 1, columns, dtype=np.int32)
            write_lines(file, pc.binary_join(pa.ListArray.from_arrays(ends, cells), " "))
    if layer.grid.crs:
        Path(side_files(path).projection[0]).write_bytes(layer.grid.crs.encode())
