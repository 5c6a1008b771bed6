"""Data frames of pandas, Polars, Arrow and whatever else hands over Arrow data. None of them is imported for it."""

import contextlib
import sys
from collections.abc import Generator
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.vertices import name_of, string_buffers
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from .columnar import ArrayTable, holds_numbers, readable
from .edges import BATCH, EdgeStream
from .lists import names_edges, read_list


def is_pandas(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def computed(given: Any) -> Any:
    """The pandas object behind a Dask frame or Series, and anything else as it is."""
    lazy = sys.modules.get("dask.dataframe")
    return given.compute() if lazy and isinstance(given, lazy.DataFrame | lazy.Series) else given


def is_frame(given: Any) -> bool:
    return given.ndim == 2 if is_pandas(given) else hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema")


def frame_values(given: Any) -> Array:
    """Of pandas. Nullable columns would otherwise come as Python objects."""
    types = [given.dtype] if given.ndim == 1 else given.dtypes
    nullable = all(t.kind in "biuf" for t in types) and not all(isinstance(t, np.dtype) for t in types)
    return given.to_numpy(np.float64, na_value=np.nan) if nullable else given.to_numpy()


class FrameTable(ArrayTable):
    """Only the columns that are asked for are converted."""

    def __init__(self, frame: Any, name: str) -> None:
        import pyarrow as pa

        levels: list[tuple[Any, Any]] = []
        stated: list[Any] = []
        if is_pandas(frame):
            index = frame.index
            if index.nlevels > 1 or index.name is not None:
                titles = [f"__index_level_{at}__" if title is None else title for at, title in enumerate(index.names)]
                levels = [(title, index.get_level_values(at)) for at, title in enumerate(titles) if title not in frame]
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
        import pyarrow as pa

        values = self._columns[name]
        if not isinstance(values, pa.ChunkedArray):
            try:
                values = pa.array(values)
            except (pa.ArrowException, OverflowError):
                values = None
            if values is None or pa.types.is_nested(values.type):
                given = self._columns[name]
                values = pa.array(list(map(name_of, given)), mask=np.asarray(given.isna()))
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        if pa.types.is_dictionary(values.type):
            words = values.dictionary
            values = (words if holds_numbers(words.type) else words.cast(pa.large_string())).take(values.indices)
        return values

    def digest(self) -> str:
        import pyarrow as pa

        found = [repr(self.header).encode()]
        for values in map(self.column, self.header):
            # What cannot be text cannot be an id or a weight.
            with contextlib.suppress(pa.ArrowException):
                numbers = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
                found.append(checksum(*[values.to_numpy(False)] if numbers else string_buffers(values)).encode())
        return checksum(*found)

    def _batches(self, names: list[str]) -> Generator[list[Any], None, None]:
        columns = list(map(self.column, names))
        for span in slices(len(columns[0]), BATCH):
            yield [values[span] for values in columns]


def is_square(frame: Any, options: GraphOptions) -> bool:
    """Whether a frame is a matrix, and not a list of edges."""
    (rows, columns), pandas = frame.shape, is_pandas(frame)
    titles = list(frame.columns) if pandas else FrameTable(frame, "the data frame").header
    if pandas and rows == columns and set(map(name_of, frame.index)) == set(map(name_of, titles)):
        return not (options.source_column or options.target_column)
    if options.source_column or options.target_column or names_edges(list(map(str, titles))):
        return False
    # Many columns without titles are a matrix of the wrong shape.
    return (rows == columns and all(FrameTable(frame, "the data frame").numeric)) or (
        columns > 3 and titles == list(range(columns))
    )


class FrameSource:
    name, in_memory = "the data frame", True

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def fingerprint(self, leavings: bool = False) -> str:
        return FrameTable(self._frame, self.name).digest()

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        table = FrameTable(self._frame, self.name)
        if table.header == ["0", "1", "2"] and options.weight_column is None:
            options = options.model_copy(update={"weight_column": 3})
        stream = read_list(table, options, names)
        stream.size = 32 * self._frame.shape[0]
        return stream
