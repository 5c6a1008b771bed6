"""Writing tables and matrices batch by batch. A file appears only once it is whole."""

import bz2
import contextlib
import gzip
import lzma
import os
import shutil
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, writing
from ..options import local_path
from ..stages.support.arrays import Array
from ..store.folders import UNFINISHED, is_url, replacing

COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".edges": " "}
TABLES = (*DELIMITERS, ".parquet")
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def suffix_of(path: str) -> str:
    """The suffix that names the format, under any that names a compression."""
    name = Path(path.lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED else name).suffix


def check_suffix(path: str, suffixes: Iterable[str]) -> None:
    suffix = suffix_of(path)
    if suffix not in suffixes or (path.lower().endswith(COMPRESSED) and suffix not in (*DELIMITERS, ".mtx", ".asc")):
        raise InputError(f"{path}: the name of this output should end in one of {', '.join(suffixes)}")


def check_output(path: str, suffixes: Iterable[str], group: bool = False) -> None:
    """Refuse, before any work, a name of unknown format or a folder that we must not replace."""
    suffix = suffix_of(path)
    if is_url(path):
        raise InputError(f"{path}: this output must be a local path")
    check_suffix(path, suffixes)
    if os.path.isdir(path) and (suffix != ".zarr" or (os.listdir(path) and not _replaceable(Path(path), group))):
        raise InputError(f"{path} is a folder that holds something else; it is not replaced")
    parent = next(folder for folder in Path(path).absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a writable folder")


def _replaceable(path: Path, group: bool) -> bool:
    names = set(os.listdir(path))
    if group:
        return "source" in names and names <= {"source", "target", "weight", ".zattrs", *ZARR_MARKS}
    return ".zarray" in names or (
        "zarr.json" in names
        and b'"chunk_grid"' in (path / "zarr.json").read_bytes()[: 1 << 16]
        and b'"group"' not in (path / "zarr.json").read_bytes()
    )


def move_into_place(finished: Path, path: Path) -> None:
    """A folder cannot replace another in one step, so the old one steps aside first."""
    old = path.with_name(f".{path.name}.old")
    with writing(path):
        shutil.rmtree(old, ignore_errors=True)
        if finished.is_dir() and path.is_dir():
            path.rename(old)
        elif finished.is_dir():
            path.unlink(missing_ok=True)
        finished.replace(path)
        shutil.rmtree(old, ignore_errors=True)


@contextlib.contextmanager
def text_output(path: str) -> Iterator[Any]:
    import pyarrow as pa

    openers: dict[str, Any] = {
        ".gz": partial(gzip.GzipFile, "", "wb", 4, mtime=0),
        ".bz2": partial(bz2.BZ2File, mode="wb"),
        ".xz": partial(lzma.LZMAFile, mode="wb", preset=1),
        ".zst": lambda file: pa.CompressedOutputStream(file, "zstd"),
    }
    compressed = openers.get(Path(path).suffix.lower(), contextlib.nullcontext)
    with replacing(Path(path)) as file, compressed(file) as output:
        yield output


def _cells(values: Any, delimiter: str) -> Any:
    """Numbers in their shortest exact form. Names are quoted if need be, and never left as formulas."""
    import pyarrow as pa
    import pyarrow.compute as pc

    values = pa.array(values) if not isinstance(values, pa.Array) else values
    cells = values.cast(pa.string())
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return cells
    formula = pc.and_not(
        pc.match_substring_regex(cells, r"^[-=+@\t\r]"), pc.match_substring_regex(cells, r"^[-+]\d+\.?\d*$")
    )
    cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, rf'["\r\n\t,;{delimiter}]'), quoted, cells)


def write_lines(file: IO[bytes], lines: Any) -> None:
    """Of Arrow strings."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if len(lines):
        file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
        file.write(b"\n")


def write_rows(file: IO[bytes], columns: list[Any], delimiter: str) -> None:
    import pyarrow.compute as pc

    write_lines(file, pc.binary_join_element_wise(*(_cells(column, delimiter) for column in columns), delimiter))


def write_table(
    path: str, header: list[str], batches: Iterable[list[Any]], metadata: dict[str, str] | None = None
) -> None:
    """Each batch has one array for each name. There is at least one batch, if only an empty one."""
    import pyarrow as pa

    if suffix_of(path) == ".parquet":
        import pyarrow.parquet

        with replacing(Path(path)) as file, contextlib.ExitStack() as stack:
            writer = None
            for columns in batches:
                batch = pa.record_batch(columns, names=header, metadata=metadata)
                writer = writer or stack.enter_context(
                    pyarrow.parquet.ParquetWriter(file, batch.schema, write_page_checksum=True)
                )
                writer.write_batch(batch)
        return
    delimiter = DELIMITERS[suffix_of(path)]
    with text_output(path) as file:
        file.write(b"# " if delimiter == " " else b"")
        write_rows(file, [[name] for name in header], delimiter)
        for columns in batches:
            write_rows(file, columns, delimiter)


def write_matrix_market(
    path: str, size: int, entries: int, batches: Iterable[list[Any]], comments: Iterable[str] = ()
) -> None:
    """A symmetric matrix from batches of (row, column, value) in its lower triangle, counted from 0."""
    with text_output(path) as file:
        file.write(b"%%MatrixMarket matrix coordinate real symmetric\n")
        for comment in comments:
            file.write(f"% {' '.join(comment.splitlines())}\n".encode())
        file.write(f"{size} {size} {entries}\n".encode())
        for row, column, value in batches:
            write_rows(file, [row + 1, column + 1, value], " ")


def refuse_overwriting(out: str, *inputs: Any) -> None:
    for given in inputs:
        if isinstance(given, str | os.PathLike) and os.path.realpath(local_path(given)) == os.path.realpath(out):
            raise InputError(f"{out} is both an output and another file of this run; choose another name")


def work_path(out: str) -> Path:
    """Where a library writes a result, until it is whole."""
    work = Path(out).with_name(f".{Path(out).name}{UNFINISHED}{suffix_of(out)}")
    with writing(out):
        work.parent.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(work) if work.is_dir() else work.unlink(missing_ok=True)
    return work


def write_array(
    path: str, shape: tuple[int, ...], slabs: Iterable[Array], dtype: str = "<f8", image: bool = False
) -> None:
    """A .npy or Zarr array, from slabs along its first axis. All but the last are of one size."""
    if suffix_of(path) == ".npy":
        with replacing(Path(path)) as file:
            np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
            file.writelines(np.ascontiguousarray(slab, dtype).data for slab in slabs)
        return
    import zarr

    work, array, done = work_path(path), None, 0
    with writing(path):
        for slab in slabs:
            if array is None:
                names = [f"axis_{axis}" for axis in range(len(shape))] if image else ["vertex", "column"][: len(shape)]
                chunks = tuple(max(side, 1) for side in slab.shape)
                array = zarr.create_array(work, shape=shape, chunks=chunks, dtype=dtype, dimension_names=names)
            array[done : done + len(slab)] = slab
            done += len(slab)
    move_into_place(work, Path(path))
