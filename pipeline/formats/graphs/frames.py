"""Data frames of pandas, Polars, Arrow and any other library that exports Arrow data, as graphs and as tables."""

import contextlib
import sys
from collections.abc import Generator
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.vertices import name_of, string_buffers
from ...options import GraphOptions
from ...runtime.arena import Arena
from ...runtime.slicing import slices
from ...stages.support.arrays import Array
from ...store.arrays import checksum
from ..edges import BATCH, EdgeStream
from ..tables.columnar import ArrayTable, holds_numbers, readable
from .lists import read_list
from .roles import names_edges

# The bytes that each row adds to `EdgeStream.size`, since a frame has no file whose size could be used.
_BYTES_A_ROW = 32


def is_pandas(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def computed(given: Any) -> Any:
    """The pandas object behind a Dask frame or Series, and anything else as it is."""
    lazy = sys.modules.get("dask.dataframe")
    return given.compute() if lazy and isinstance(given, lazy.DataFrame | lazy.Series) else given


def is_frame(given: Any) -> bool:
    """Whether something is a data frame of pandas, or a table that hands over Arrow data."""
    if is_pandas(given):
        return given.ndim == 2
    return hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema")


def frame_values(given: Any) -> Array:
    """The values of a pandas frame or Series. Nullable numbers come as floats with NaN, and not as Python objects."""
    dtypes = [given.dtype] if given.ndim == 1 else given.dtypes
    are_numbers = all(dtype.kind in "biuf" for dtype in dtypes)
    are_numpy_types = all(isinstance(dtype, np.dtype) for dtype in dtypes)
    if are_numbers and not are_numpy_types:
        return given.to_numpy(np.float64, na_value=np.nan)
    return given.to_numpy()


def _index_levels(frame: Any) -> list[tuple[Any, Any]]:
    """The title and the values of each level of a pandas index, unless a column has the same title.

    An index that is a single level without a name is left out.
    """
    index = frame.index
    if index.nlevels <= 1 and index.name is None:
        return []
    titles = [f"__index_level_{at}__" if title is None else title for at, title in enumerate(index.names)]
    return [(title, index.get_level_values(at)) for at, title in enumerate(titles) if title not in frame]


def _pandas_to_arrow(column: Any) -> Any:
    """Convert a pandas column to Arrow. Values without a plain Arrow type, such as tuples, are converted to text."""
    import pyarrow as pa

    try:
        values = pa.array(column)
    except (pa.ArrowException, OverflowError):
        values = None
    if values is None or pa.types.is_nested(values.type):
        return pa.array(list(map(name_of, column)), mask=np.asarray(column.isna()))
    return values


def _column_checksum(values: Any) -> str:
    """A hash of an Arrow array: of its numbers, or else of its values as text."""
    import pyarrow as pa

    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return checksum(values.to_numpy(False))
    data, offset = string_buffers(values)
    return checksum(data, offset)


class FrameTable(ArrayTable):
    """A data frame as a table, with the levels of its index first. Only columns that are asked for are converted."""

    def __init__(self, frame: Any, name: str) -> None:
        import pyarrow as pa

        levels: list[tuple[Any, Any]] = []
        stated: list[Any] = []
        if is_pandas(frame):
            levels = _index_levels(frame)
            columns = [*levels, *frame.items()]
            numeric = [values.dtype.kind in "biuf" for _, values in columns]
        else:
            with readable(name, "a table"):
                table = pa.table(frame)
                stated = (table.schema.pandas_metadata or {}).get("index_columns", [])
            columns = list(zip(table.column_names, table.columns, strict=True))
            numeric = [holds_numbers(values.type) for _, values in columns]
        self._columns = {str(title): values for title, values in columns}
        if len(self._columns) < len(columns):
            raise InputError(f"{name} has two columns of one name")
        super().__init__(name, dict(zip(self._columns, numeric, strict=True)))
        self.index = [column for column, title in enumerate(self.header) if column < len(levels) or title in stated]

    def column(self, name: str) -> Any:
        """A column as one Arrow array. Categories are replaced by their values."""
        import pyarrow as pa

        values = self._columns[name]
        if not isinstance(values, pa.ChunkedArray):
            values = _pandas_to_arrow(values)
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        if not pa.types.is_dictionary(values.type):
            return values
        categories = values.dictionary
        if not holds_numbers(categories.type):
            categories = categories.cast(pa.large_string())
        return categories.take(values.indices)

    def digest(self) -> str:
        """A hash of the titles and the values."""
        import pyarrow as pa

        found = [repr(self.header).encode()]
        for values in map(self.column, self.header):
            # A column that cannot be cast to text cannot hold ids or weights, so it is left out of the hash.
            with contextlib.suppress(pa.ArrowException):
                found.append(_column_checksum(values).encode())
        return checksum(*found)

    def _batches(self, names: list[str]) -> Generator[list[Any], None, None]:
        columns = list(map(self.column, names))
        for span in slices(len(columns[0]), BATCH):
            yield [values[span] for values in columns]


def is_square(frame: Any, options: GraphOptions) -> bool:
    """Whether a frame is a matrix, and not a list of edges."""
    rows, columns = frame.shape
    titles = list(frame.columns) if is_pandas(frame) else FrameTable(frame, "the data frame").header
    if options.source_column or options.target_column:
        return False
    if is_pandas(frame) and rows == columns and set(map(name_of, frame.index)) == set(map(name_of, titles)):
        return True
    if names_edges(list(map(str, titles))):
        return False
    if rows == columns and all(FrameTable(frame, "the data frame").numeric):
        return True
    # Many columns without titles are a matrix of the wrong shape.
    return columns > 3 and titles == list(range(columns))


class FrameSource:
    """A data frame that lists edges, as an `EdgeSource`."""

    name = "the data frame"
    in_memory = True

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def fingerprint(self, leavings: bool = False) -> str:
        return FrameTable(self._frame, self.name).digest()

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        table = FrameTable(self._frame, self.name)
        # Three columns without titles are the ends and the weight, as in a file without a header.
        if table.header == ["0", "1", "2"] and options.weight_column is None:
            options = options.model_copy(update={"weight_column": 3})
        stream = read_list(table, options, names)
        stream.size = _BYTES_A_ROW * self._frame.shape[0]
        return stream
