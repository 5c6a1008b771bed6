"""A folder of part files as one list of edges, as Spark and Dask write them."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..options import GraphOptions
from ..runtime.arena import Arena
from .columnar import ParquetTable
from .edges import Edges, EdgeStream, Piece
from .lists import Table, names_two_ends, read_list
from .paths import files_in, inside
from .tables import TextTable
from .text import TextFile, magic


def part_files(folder: str) -> list[str]:
    """By the numbers in their names. Marks and checksums, such as _SUCCESS, begin with _ or a dot."""

    def key(name: str) -> list[Any]:
        return [int(word) if at % 2 else word for at, word in enumerate(re.split(r"(\d+)", name))]

    names = [name for name, size in files_in(folder).items() if size and not re.search(r"(^|/)[._]", name)]
    return [inside(folder, name) for name in sorted(names, key=key)]


def read_parts(folder: str, options: GraphOptions, arena: Arena, names: bool, piece: Piece | None) -> EdgeStream:
    """The first part with rows says what the columns are."""
    paths = part_files(folder)
    parquet = bool(paths) and magic(paths[0]).startswith(b"PAR1")

    def table_of(path: str, options: GraphOptions) -> Table:
        if magic(path).startswith(b"PAR1") != parquet:
            raise InputError(f"{path} is not of the same format as {paths[0]}")
        return ParquetTable(path) if parquet else TextTable(path, options, arena, 2, names_two_ends, piece=Piece(0, 1))

    def filled(path: str, least: int) -> bool:
        return parquet or sum(bool(line.strip()) for line in TextFile(path, options.encoding).head(1 << 14)[0]) >= least

    if (model := next((path for least in (2, 1) for path in paths if filled(path, least)), None)) is None:
        raise InputError(f"{folder} is a folder, but neither Zarr nor one of part files")
    first = table_of(model, options)
    if isinstance(first, TextTable) and paths[0] != model and filled(paths[0], 1):
        first.header = first.header or table_of(paths[0], options).header
    stream = read_list(first, options, names)

    def like_first(path: str) -> Table:
        if not isinstance(first, TextTable):
            table = table_of(path, options)
            if table.header != first.header:
                raise InputError(f"{path} has the columns {', '.join(table.header or [])}, but {model} has others")
            return table
        stated = options.model_copy(update={"delimiter": first.scanner.delimiter, "header": bool(first.header)})
        table = table_of(path, stated)
        if table.header != first.header:
            if names_two_ends(table.header or []):
                raise InputError(f"{path} has the header {', '.join(table.header or [])}, but {model} has another")
            # Only the first part may have the header.
            table = table_of(path, stated.model_copy(update={"header": False}))
        table.header, table.width, table.numeric = first.header, first.width, first.numeric
        return table

    def batches() -> Iterator[Edges]:
        count = 0
        for path in paths[(piece or Piece(0, 1)).within(len(paths))]:
            if filled(path, 1):
                part = read_list(like_first(path), options, names)
                known = len(part.warnings)
                for edges in part.batches:
                    count += len(edges.source)
                    yield edges
                stream.warnings += part.warnings[known:][: len(stream.warnings) < 3]
        if not count and not piece:
            raise InputError(f"{folder} lists no edges")

    stream.name, stream.batches, stream.pieces, stream.plausible = folder, batches(), len(paths), bool
    return stream
