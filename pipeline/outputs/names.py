"""The formats of results, which their names choose."""

from collections.abc import Iterable
from pathlib import PurePosixPath

from ..errors import InputError

COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".edges": " "}
TABLES = (*DELIMITERS, ".parquet")
ARRAYS = (".npy", ".zarr")
RASTERS = (".tif", ".tiff", ".asc")
# All that can hold a value for each vertex.
BY_VERTEX = (*ARRAYS, *TABLES, *RASTERS)
PLOTS = (".png", ".svg", ".pdf")
# Added to the name of a result, this names the report on it.
REPORT = ".report.json"
_TEXT = (*DELIMITERS, ".mtx", ".asc")


def suffix_of(path: str) -> str:
    """The suffix that names the format, in lower case. A compression is passed over, so x.CSV.gz gives ".csv"."""
    name = PurePosixPath(path.lower().replace("\\", "/"))
    if name.suffix in COMPRESSED:
        name = name.with_suffix("")
    return name.suffix


def check_suffix(path: str, suffixes: Iterable[str]) -> None:
    """Refuse a name that chooses none of these formats. Only text can be compressed."""
    suffix = suffix_of(path)
    if suffix not in suffixes or (path.lower().endswith(COMPRESSED) and suffix not in _TEXT):
        raise InputError(f"{path}: the name of this output should end in one of {', '.join(suffixes)}")
