"""Writing tables, matrices, arrays and reports, a batch at a time. The paths are those that a `Delivery` stages."""

import bz2
import contextlib
import gzip
import json
import lzma
import math
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..formats.text.formulas import guarded
from ..stages.support.arrays import Array
from .names import DELIMITERS, REPORT, suffix_of


@contextlib.contextmanager
def text_output(path: str) -> Iterator[Any]:
    """A binary file to write, compressed as its name says."""
    import pyarrow as pa

    openers: dict[str, Any] = {
        ".gz": partial(gzip.GzipFile, "", "wb", 4, mtime=0),
        ".bz2": partial(bz2.BZ2File, mode="wb"),
        ".xz": partial(lzma.LZMAFile, mode="wb", preset=1),
        ".zst": lambda file: pa.CompressedOutputStream(file, "zstd"),
    }
    compressed = openers.get(Path(path).suffix.lower(), contextlib.nullcontext)
    with open(path, "wb") as file, compressed(file) as output:
        yield output


def _cells(values: Any, delimiter: str) -> Any:
    """One column of a table as Arrow strings.

    Numbers get their shortest exact form. Names are quoted if need be, and guarded so that a spreadsheet does not take
    them for formulas.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(values, pa.Array):
        values = pa.array(values)
    cells = values.cast(pa.string())
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return cells
    cells = guarded(cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    # Bare, a name that begins with # or % would pass for a comment.
    needs_quotes = pc.match_substring_regex(cells, rf'^[#%]|["\r\n\t,;{delimiter}]')
    return pc.if_else(needs_quotes, quoted, cells)


def write_lines(file: IO[bytes], lines: Any) -> None:
    """Write each string of an Arrow array as a line."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if len(lines):
        as_one_list = pa.ListArray.from_arrays([0, len(lines)], lines)
        text = pc.binary_join(as_one_list, "\n")[0]
        file.write(text.as_buffer())
        file.write(b"\n")


def write_rows(file: IO[bytes], columns: list[Any], delimiter: str) -> None:
    """Write some columns of equal length as lines of text."""
    write_lines(file, _lines(columns, delimiter))


def _lines(columns: list[Any], delimiter: str) -> Any:
    """The rows of some columns as Arrow strings."""
    import pyarrow.compute as pc

    cells = [_cells(column, delimiter) for column in columns]
    return pc.binary_join_element_wise(*cells, delimiter)


def write_table(
    path: str, header: list[str], batches: Iterable[list[Any]], metadata: dict[str, str] | None = None
) -> None:
    """Write a table as Parquet or as text, as its name says. Only Parquet keeps the `metadata`.

    Each batch has one array for each name in the `header`. There is at least one batch, if only an empty one.
    """
    if suffix_of(path) == ".parquet":
        _write_parquet(path, header, batches, metadata)
        return
    delimiter = DELIMITERS[suffix_of(path)]
    with text_output(path) as file:
        # In a file that is delimited by spaces, the header is written as a comment.
        file.write(b"# " if delimiter == " " else b"")
        write_rows(file, [[name] for name in header], delimiter)
        for columns in batches:
            write_rows(file, columns, delimiter)


def _write_parquet(path: str, header: list[str], batches: Iterable[list[Any]], metadata: dict[str, str] | None) -> None:
    """As `write_table`. The columns have the types of the first batch."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with open(path, "wb") as file, contextlib.ExitStack() as stack:
        writer = None
        for columns in batches:
            batch = pa.record_batch(columns, names=header, metadata=metadata)
            if writer is None:
                writer = stack.enter_context(pq.ParquetWriter(file, batch.schema, write_page_checksum=True))
            writer.write_batch(batch)


def write_matrix_market(
    path: str, size: int, entries: int, batches: Iterable[list[Any]], comments: Iterable[str] = ()
) -> None:
    """Write a symmetric matrix from batches of (row, column, value) in its lower triangle, counted from 0."""
    with text_output(path) as file:
        file.write(b"%%MatrixMarket matrix coordinate real symmetric\n")
        for comment in comments:
            file.write(f"% {' '.join(comment.splitlines())}\n".encode())
        file.write(f"{size} {size} {entries}\n".encode())
        for row, column, value in batches:
            write_rows(file, [row + 1, column + 1, value], " ")


def write_array(
    path: str, shape: tuple[int, ...], slabs: Iterable[Array], dtype: str = "<f8", image: bool = False
) -> None:
    """Write a .npy or Zarr array, from slabs along its first axis. All but the last are of one size.

    In Zarr, the axes of an `image` are numbered, and those of any other array are "vertex" and "column".
    """
    if suffix_of(path) == ".npy":
        _write_npy(path, shape, slabs, dtype)
    elif image:
        _write_zarr(path, shape, slabs, dtype, axes=[f"axis_{axis}" for axis in range(len(shape))])
    else:
        _write_zarr(path, shape, slabs, dtype, axes=["vertex", "column"][: len(shape)])


def _write_npy(path: str, shape: tuple[int, ...], slabs: Iterable[Array], dtype: str) -> None:
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
        file.writelines(np.ascontiguousarray(slab, dtype).data for slab in slabs)


def _write_zarr(path: str, shape: tuple[int, ...], slabs: Iterable[Array], dtype: str, axes: list[str]) -> None:
    """Write an array whose chunks have the shape of the first slab."""
    import zarr

    array = None
    done = 0
    for slab in slabs:
        if array is None:
            chunks = tuple(max(side, 1) for side in slab.shape)
            array = zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, dimension_names=axes)
        array[done : done + len(slab)] = slab
        done += len(slab)


def nulled(value: Any) -> Any:
    """A value or a list of them, with None for each number that is not finite, as JSON has no such numbers."""
    if isinstance(value, list):
        return [nulled(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_report(result: str, columns: dict[str, Any]) -> None:
    """Write the report beside a result, as JSON. A number that is not finite becomes null."""
    report = {name: nulled(value) for name, value in columns.items()}
    Path(result + REPORT).write_bytes(json.dumps(report, indent=1).encode())
