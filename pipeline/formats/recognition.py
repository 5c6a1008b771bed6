"""Telling what a path holds, by its content and not by its name.

Every reader of a user's path begins with `recognise`, whatever the input is for. So a file that announces its format is
either read as that format or refused with a message that names it, and is never taken for a plain table.
"""

import enum
import lzma
import re
import zipfile
import zlib

from ..errors import InputError
from ..store.chunks import METADATA
from ..store.ownership import holds_manifest
from .paths import check_file, inside, is_file, is_folder, names_in, opened, read_start
from .text.chunks import TextFile, decompressed


class Format(enum.Enum):
    """A format that `recognise` can return. Each value is the format's name in messages."""

    STORE = "a schurwalk store"
    ZARR_ARRAY = "a Zarr array"
    ZARR_GROUP = "a Zarr group"
    OME_ZARR = "an OME-Zarr image"
    SLICES = "a folder of slices"
    PARTS = "a folder of part files"
    PARQUET = "a Parquet table"
    NPY = "a dense NumPy array"
    NPZ = "a NumPy archive"
    TIFF = "a TIFF image"
    ASCII_GRID = "an ASCII grid"
    MATRIX_MARKET = "a Matrix Market matrix"
    DIMACS = "a DIMACS graph"
    OCTAVE_SPARSE = "a sparse matrix saved by Octave"
    TEXT = "plain text"


ARRAY_FORMATS = Format.NPY, Format.ZARR_ARRAY, Format.NPZ, Format.MATRIX_MARKET
RASTER_FORMATS = Format.TIFF, Format.ASCII_GRID, Format.OME_ZARR, Format.SLICES
SLICE_SUFFIXES = ".tif", ".tiff", ".png", ".bmp", ".npy"

# These are matched at the start of a file's bytes: first the formats that schurwalk reads, and then some others.
_BINARY = {
    # PAR1 is also a gene, and may begin a list of names.
    rb"PAR1(?![\t -~])": Format.PARQUET,
    rb"\x93NUMPY": Format.NPY,
    rb"PK\x03\x04": Format.NPZ,
    rb"II[*+]\0|MM\0[*+]": Format.TIFF,
}
_FOREIGN_BINARY = {
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF\r\n": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format 3\0": "an SQLite database or a GeoPackage",
    rb"\x80[\x02-\x05][^\s,;]": "a Python pickle",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"\x89PNG\r\n": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"EHFA_HEADER_TAG": "an ERDAS image",
    rb"RD[AX]\d\n|X\n\0\0": "an R data file",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ][0 ]": "an archive",
}
# These are matched at the start of a text's first lines, in any letter case.
_FOREIGN_TEXT = {
    r"<\?xml|<graphml|<gexf|<!doctype|<html|<svg|<kml": "XML or HTML",
    r"<VRTDataset": "a virtual raster, which is no raster of its own",
    r"(\[\s*)?\{\s*\"|\[\s*\[\s*[-\d\"]": "JSON",
    r"(%.*\n)*\*(vertices|network)\b": "a Pajek network",
    r"(creator .*\n)?(version .*\n)?graph\s*\[": "a GML graph",
    r"(strict\s+)?(di)?graph(\s+\S+)?\s*\{": "a Graphviz graph",
    r"nodedef>": "a GDF graph",
    r"dl[\s,]+n\s*=": "a UCINET network",
    r"(#.*\n)*LEDA\.GRAPH": "a LEDA graph",
    r"33D32945 STP": "a SteinLib problem",
    r"(%.*\n)*@relation\s": "an ARFF table",
    r"# vtk DataFile|\$MeshFormat|ply\nformat |NRRD000\d\n": "a mesh or a volume",
    r"north:\s*\S+\nsouth:|DSAA\n\d+\s+\d+\n": "a grid of GRASS or Surfer",
    r"version https://git-lfs": "a pointer of Git LFS, in the place of the file itself",
}
# This many lines are searched for the announcement of a format, as titles or comments may come first.
_OPENING_LINES = 16
# The bytes that are read to find a file's signature, and the most that are read of Zarr's metadata.
_START_BYTES = 512
_LONGEST_METADATA = 1 << 24


def recognise(path: str, encoding: str | None = None) -> Format:
    """The format of the file or folder at `path`. A known format that schurwalk never reads is an `InputError`."""
    check_file(path, folder_too=True)
    if is_folder(path):
        return _folder_format(path)
    start = _decompressed_start(path)
    for mark, name in _FOREIGN_BINARY.items():
        if re.match(mark, start, re.DOTALL):
            raise _foreign(path, name)
    found = next((found for mark, found in _BINARY.items() if re.match(mark, start)), None)
    if found is None:
        return _text_format(path, encoding)
    if found is not Format.TIFF and start != read_start(path, _START_BYTES):
        raise InputError(f"{path} is {found.value} that was compressed again; unpack it first")
    if found is Format.NPZ:
        _refuse_other_archives(path)
    return found


def wrong_format(path: str, found: Format, needed: str) -> InputError:
    """The error for a file that schurwalk can read, but not as this input."""
    return InputError(f"{path} is {found.value}, but {needed} is needed here")


def _foreign(path: str, name: str) -> InputError:
    return InputError(f"{path} is {name}: it is not text in columns, and begins no format that schurwalk reads")


def _folder_format(path: str) -> Format:
    """A folder is Zarr if it has that metadata. Otherwise it holds slices if it has mostly images, or else parts."""
    if is_file(inside(path, METADATA)):
        metadata = read_start(inside(path, METADATA), _LONGEST_METADATA)
        if holds_manifest(metadata):
            return Format.STORE
        return _group_format(metadata) if re.search(rb'"node_type"\s*:\s*"group"', metadata) else Format.ZARR_ARRAY
    if is_file(inside(path, ".zarray")):
        return Format.ZARR_ARRAY
    if is_file(inside(path, ".zgroup")):
        attributes = inside(path, ".zattrs")
        return _group_format(read_start(attributes, _LONGEST_METADATA) if is_file(attributes) else b"")
    names = names_in(path)
    images = sum(name.lower().endswith(SLICE_SUFFIXES) for name in names)
    return Format.SLICES if 2 * images > len(names) else Format.PARTS


def _group_format(attributes: bytes) -> Format:
    is_image = re.search(rb'"(multiscales|bioformats2raw\.layout)"\s*:', attributes)
    return Format.OME_ZARR if is_image else Format.ZARR_GROUP


def _decompressed_start(path: str) -> bytes:
    """The first bytes of a file after any decompression, or none if that fails."""
    try:
        with decompressed(path) as file:
            return file.read(_START_BYTES)
    except (EOFError, OSError, zlib.error, lzma.LZMAError):
        # The reader of text says how far it gets.
        return b""


def _refuse_other_archives(path: str) -> None:
    """Refuse a zip archive that is not a .npz file."""
    try:
        with opened(path) as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be read as a zip archive: {error}") from None
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a workbook or a document; save the table as CSV")
    if not any(name.endswith(".npy") for name in names):
        raise InputError(f"{path} is a zip archive, but not one saved by NumPy or SciPy. Unpack it.")


def _text_format(path: str, encoding: str | None) -> Format:
    """The format that the first lines of a text announce, or plain text if they announce none."""
    head, _ = TextFile(path, encoding).head()
    lines = [line.strip() for line in head if line.strip()]
    opening = "".join(f"{line[:1000]}\n" for line in lines[:_OPENING_LINES])

    def begins_with(pattern: str) -> bool:
        return re.match(pattern, opening, re.IGNORECASE) is not None

    def has_line(pattern: str) -> bool:
        # A spreadsheet may have put the line in quotes.
        return re.search(f'^"?{pattern}', opening, re.IGNORECASE | re.MULTILINE) is not None

    if begins_with(r"%%?\s*matrixmarket") or has_line(r"%%matrixmarket\W+(matrix|vector)"):
        return Format.MATRIX_MARKET
    if begins_with(r"n(cols|rows)[ \t]+\S+\n") or (has_line(r"ncols\W+\d") and has_line(r"nrows\W+\d")):
        return Format.ASCII_GRID
    # The comments of DIMACS begin with c.
    problem = next((line for line in lines if line[0] not in "cC"), "")
    if re.fullmatch(r"p\s+[a-z]+\s+\d+\s+\d+", problem, re.IGNORECASE):
        return Format.DIMACS
    if has_line("# type: sparse "):
        return Format.OCTAVE_SPARSE
    for pattern, name in _FOREIGN_TEXT.items():
        if begins_with(pattern):
            raise _foreign(path, name)
    return Format.TEXT
