"""SciPy's .npz, streamed from inside the archive. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .columnar import readable
from .edges import BATCH, Edges, EdgeStream, precision_of
from .objects import MatrixSource, check_real, check_square

_KIND = "a matrix saved by scipy.sparse.save_npz"


class _Member:
    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.file = archive.open(f"{name}.npy")
        version = np.lib.format.read_magic(self.file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, self.dtype = read_header(self.file)
        self.size = int(np.prod(shape, dtype=object))
        if self.dtype.hasobject or self.size * self.dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"its {name} holds Python objects, or is cut off")

    def read(self, count: int) -> Array:
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)


def read_npz(path: str, options: GraphOptions, arena: Arena) -> EdgeStream:
    with readable(path, _KIND), zipfile.ZipFile(path) as archive:
        if "format.npy" not in archive.namelist():
            raise InputError(f"{path} is a zip archive, but not {_KIND}. If it holds a graph file, unpack it.")
        layout, shape = _Member(archive, "format").read(1)[0], _Member(archive, "shape")
        layout = layout.decode() if isinstance(layout, bytes) else str(layout)
        size = tuple(shape.read(min(shape.size, 8)).tolist())
        check_square(size, path)
        dtype = _Member(archive, "data").dtype
        check_real(dtype, path)
        if layout not in ("csr", "csc", "coo"):
            import scipy.sparse

            if size[0] > 100 * _Member(archive, "data").size + 10**7:
                raise InputError(f"{path}: {size[0]:,} vertices are past the limit for so few entries")
            return MatrixSource(scipy.sparse.load_npz(path), path).open(options, arena, False)
    batches = _batches(path, layout, size[0], arena)
    return EdgeStream(path, batches, size[0], claim=path, matrix=True, precision=precision_of(dtype))


def _batches(path: str, layout: str, vertices: int, arena: Arena) -> Iterator[Edges]:
    with readable(path, _KIND), zipfile.ZipFile(path) as archive:
        data, start = _Member(archive, "data"), None
        if layout != "coo":
            major, minor = _Member(archive, "indptr"), _Member(archive, "indices")
            start = arena.allocate(major.size, np.int64)
            for span in slices(major.size):
                start[span] = major.read(span.stop - span.start)
            rising = all((np.diff(start[span.start : span.stop + 1]) >= 0).all() for span in slices(len(start)))
            if len(start) != vertices + 1 or start[0] or start[-1] > data.size or not rising:
                raise ValueError("its indptr does not fit its shape and data")
        elif "coords.npy" in archive.namelist():
            major, minor = _Member(archive, "coords"), _Member(archive, "coords")
            minor.file.seek(data.size * minor.dtype.itemsize, 1)
        else:
            major, minor = _Member(archive, "row"), _Member(archive, "col")
        for span in slices(data.size if start is None else int(start[-1]), BATCH):
            count = span.stop - span.start
            row = (
                major.read(count)
                if start is None
                else np.searchsorted(start, np.arange(span.start, span.stop), "right") - 1
            )
            ends = row.astype(np.int64), minor.read(count).astype(np.int64)
            yield Edges(
                ends[layout == "csc"],
                ends[layout != "csc"],
                data.read(count).astype(np.float64),
                lambda _: path,
            )
