"""Opening a path as a graph, a table or an array, once `recognition` has said what it holds."""

import copy
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..doubts import Doubt
from ..errors import InputError
from ..options import GraphOptions, TextOptions
from ..runtime.arena import Arena
from ..runtime.runner import Runner
from ..store.folders import is_url
from ..store.manifests import digest
from .edges import EdgeStream, Piece
from .fingerprints import IN_PIECES, fingerprint_in_pieces
from .graphs import counted
from .graphs.comments import KONECT
from .graphs.lists import read_list
from .graphs.matrix_market import load_matrix_market, read_matrix_market
from .graphs.npz import load_npz, read_npz
from .graphs.roles import Table, is_edge_column, names_two_ends
from .packed import unpacked
from .paths import RemoteNpy, absolute, check_file, files_in, fingerprint, is_folder
from .recognition import ARRAY_FORMATS, Format, recognise, wrong_format
from .tables.columnar import ParquetTable, ZarrTable, readable
from .tables.delimited import TextTable
from .tables.parts import PartsTable, list_parts
from .text.chunks import TextFile

# The value of the option `format` for each format that a graph file announces.
_ANNOUNCED = {
    Format.MATRIX_MARKET: "mtx",
    Format.NPZ: "npz",
    Format.PARQUET: "parquet",
    Format.ZARR_GROUP: "zarr",
}
# The readers of the text formats that declare their size.
_COUNTED = {"mtx": read_matrix_market, "metis": counted.read_metis, "dimacs": counted.read_dimacs}


def open_table(
    path: str,
    options: TextOptions,
    arena: Arena,
    least: int,
    usual: Callable[[list[str]], bool],
    spaces: bool = True,
    titles: int = 0,
    in_folder_names: Callable[[str, bool], bool] = lambda *_: False,
) -> Table:
    """A table in text, Parquet, Zarr or part files. `TextTable` and `PartsTable` explain the arguments."""

    def open_text(path: str, options: TextOptions) -> TextTable:
        return TextTable(path, options, arena, least, usual, spaces, titles)

    found = recognise(path, options.encoding)
    if found is Format.TEXT and _suffix(path) in ("mtx", "mm"):
        raise InputError(f"{path} is named as a Matrix Market file, but lacks the banner of one")
    if found is Format.TEXT:
        return open_text(path, options)
    if found is Format.PARQUET:
        return ParquetTable(path)
    if found is Format.ZARR_GROUP:
        return ZarrTable(path)
    if found is Format.PARTS:
        return PartsTable(path, options, open_text, in_folder_names)
    raise wrong_format(path, found, "a text or Parquet table")


def is_array(path: str, options: TextOptions) -> bool:
    """Whether a path holds an array or a matrix, whose rows count by position."""
    return recognise(path, options.encoding) in ARRAY_FORMATS


def open_array(path: str, options: TextOptions, arena: Arena) -> Any:
    """A .npy or Zarr array, which is read as it is used, or a Matrix Market or .npz one, which is loaded."""
    found = recognise(path, options.encoding)
    if found is Format.MATRIX_MARKET:
        return load_matrix_market(path, options, arena)
    if found is Format.NPZ:
        return load_npz(path, arena)
    if found in ARRAY_FORMATS:
        return open_stored_array(path)
    raise wrong_format(path, found, "an array")


def open_stored_array(path: str) -> Any:
    """A .npy or Zarr array. Opening one reads none of its values."""
    if is_folder(path):
        import zarr

        with readable(path, "a Zarr array"):
            return unpacked(zarr.open_array(path, mode="r"), path)
    with readable(path, "a .npy file of numbers"):
        return RemoteNpy(path) if is_url(path) else np.load(path, mmap_mode="r", allow_pickle=False)


class FileSource:
    """A graph in a file or a folder, as an `EdgeSource`. Rasters have a source of their own."""

    in_memory = False

    def __init__(self, path: str, options: GraphOptions) -> None:
        check_file(path, folder_too=True)
        self.name = path
        self._absolute = absolute(path)
        self._format = recognise(path, options.encoding)
        self._options = options
        self._piece: Piece | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Pickle with an absolute path, as a worker has another working directory, and without the options.

        The options may hold large objects, such as grounds, which a worker does not need.
        """
        return vars(self) | {"name": self._absolute, "_options": GraphOptions()}

    def piece(self, number: int, count: int) -> "FileSource":
        """The same source, which reads only one of `count` pieces."""
        other = copy.copy(self)
        # The copy went through `__getstate__`, which made its name absolute.
        other.name = self.name
        other._piece = Piece(number, count)
        return other

    def fingerprint(self, leavings: bool = False) -> str:
        """The hash that stores of formats 1 and 2 have, some of which counted a file manager's `leavings` too."""
        return self._with_meaning(fingerprint(self.name, leavings))

    def fingerprint_in_pieces(self, runner: Runner) -> str:
        """The hash that later stores have, whose work the workers can share."""
        return IN_PIECES + self._with_meaning(fingerprint_in_pieces(self.name, runner))

    def _with_meaning(self, contents: str) -> str:
        """Extend the hash of a folder of parts, `contents`, if its folder names or its Delta log affect the graph."""
        if self._format is not Format.PARTS:
            return contents
        # An old store may have been made from such a folder without its names or its log, so it must not match.
        parts, has_replaced_files = list_parts(self.name)
        titles = {title for part in parts for title in part.values if is_edge_column(self._options, title, True)}
        return digest([contents, sorted(titles)]) if titles or has_replaced_files else contents

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        """Start to read the graph, with the reader for its format."""
        path = self.name
        file = TextFile(path, options.encoding, self._piece)
        reader = self._reader(options, file)
        if self._piece and options.decimal is None and reader != "parts":
            # Pieces cannot agree on a decimal mark. Any other than a point is an error, and the file is then read
            # whole.
            options = options.model_copy(update={"decimal": "."})
        if reader in _COUNTED:
            stream = _COUNTED[reader](file, options, arena)
        elif reader == "npz":
            stream = read_npz(path, options, arena)
        elif reader in ("edges", "csv"):
            text = TextTable(path, options, arena, least=2, usual=names_two_ends, piece=self._piece)
            stream = read_list(text, options, names)
        else:
            wanted = partial(is_edge_column, options)
            table = open_table(path, options, arena, least=2, usual=names_two_ends, in_folder_names=wanted)
            assert not isinstance(table, TextTable)
            table.piece = self._piece or table.piece
            stream = read_list(table, options, names)
        if options.format not in (None, reader) and reader != "parts":
            message = f"{path} is {self._format.value}, and is read as one, though format is {options.format}"
            stream.warnings.append(Doubt("format", message))
        stream.size = max(1, sum(files_in(path).values()))
        return stream

    def _reader(self, options: GraphOptions, file: TextFile) -> str:
        """The name of the reader that the file needs: a value of the option `format`, or "parts".

        The option itself decides only for text that is not announced as Matrix Market.
        """
        found = self._format
        if found is Format.PARTS:
            return "parts"
        if found in _ANNOUNCED:
            return _ANNOUNCED[found]
        if found in (Format.NPY, Format.ZARR_ARRAY):
            raise InputError(
                f"{self.name} is {found.value}, given where the graph belongs; save a graph with "
                "scipy.sparse.save_npz, or as an edge list. If it is a raster, set format: raster."
            )
        is_text = found in (Format.TEXT, Format.DIMACS, Format.OCTAVE_SPARSE)
        if not is_text or options.format in ("npz", "parquet", "zarr"):
            raise wrong_format(self.name, found, f"a graph in the format {options.format}")
        if options.format:
            return options.format
        return "dimacs" if found is Format.DIMACS else _unannounced_format(file)


def _unannounced_format(file: TextFile) -> str:
    """The format of a graph in plain text, by the file's name or by the shape of its lines."""
    lines, whole = file.head()
    filled = [line.strip() for line in lines if line.strip()]
    if not filled and whole:
        raise InputError(f"{file.path} is empty")
    if _suffix(file.path) in ("mtx", "mm"):
        return "mtx"
    if _suffix(file.path) in ("graph", "metis"):
        return "metis"
    if filled and re.match(KONECT, filled[0], re.IGNORECASE):
        return "edges"
    return "metis" if counted.looks_like_metis(lines, whole) else "edges"


def _suffix(path: str) -> str:
    """A name's suffix before that of any compression, in lower case and without its dot."""
    return re.sub(r"\.(gz|bz2|xz|zst|zstd)$", "", path.lower()).rpartition(".")[2]
