"""The .npz archives of SciPy and NumPy, as a graph or as an array of values. Nothing is unpickled."""

import os
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.graph import MAX_VERTICES
from ...options import GraphOptions
from ...runtime.arena import Arena
from ...runtime.slicing import slices
from ...stages.support.arrays import Array
from ..edges import BATCH, Edges, EdgeStream, precision_of
from ..paths import opened, read_npy_header
from ..tables.columnar import readable
from .objects import MatrixSource, check_columns, check_real, check_square

_KIND = "a matrix saved by scipy.sparse.save_npz"
# For each sparse layout, the arrays of indices that are checked before SciPy sees them.
_INDICES: dict[str, tuple[str, ...]] = {
    "csr": ("indptr", "indices"),
    "csc": ("indptr", "indices"),
    "bsr": ("indptr", "indices"),
    "dia": ("offsets",),
    "coo": (),
}


class _Member:
    """One array of an archive, open for reading from its first value to its last."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.file = archive.open(f"{name}.npy")
        self.shape, self.by_columns, self.dtype = read_npy_header(self.file)
        self.size = int(np.prod(self.shape, dtype=object))
        if self.dtype.hasobject or self.size * self.dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"its {name} holds Python objects, or is cut off")

    def read(self, count: int) -> Array:
        """The next `count` values."""
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)


def _integers(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...] | None = None) -> _Member:
    """A member that must hold integers, in this `shape` or else in one dimension."""
    member = _Member(archive, name)
    if member.dtype.kind not in "iu":
        raise ValueError(f"its {name} holds {member.dtype}, not integers")
    if member.shape != (shape or (member.size,)):
        raise ValueError(f"its {name} has the shape {member.shape}, which does not fit its data")
    return member


def _check_indices(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> None:
    """Refuse an array of indices that cannot belong to a matrix of this shape."""
    member = _integers(archive, name)
    values = member.read(member.size)
    most = _Member(archive, "data").size if name == "indptr" else 2**31 - 1
    if values.size and not -most <= int(values.min()) <= int(values.max()) <= max(most, *shape):
        raise ValueError(f"its {name} is out of range")
    if name == "indptr" and (values[1:] < values[:-1]).any():
        raise ValueError("its indptr does not rise")


def _loaded(archive: zipfile.ZipFile, path: str, layout: str, shape: tuple[int, ...]) -> Any:
    """Load a whole sparse matrix and check its indices, since SciPy would convert it without checking any bounds."""
    import scipy.sparse

    for name in _INDICES[layout]:
        _check_indices(archive, name, shape)
    with opened(path) as file:
        matrix = scipy.sparse.load_npz(file)
    if layout == "bsr" and any(length % side for length, side in zip(shape, matrix.blocksize, strict=True)):
        raise ValueError("its blocks do not fit its shape")
    if layout not in ("coo", "dia"):
        matrix.check_format()
    return matrix


def _layout_and_shape(archive: zipfile.ZipFile) -> tuple[str, tuple[int, ...]]:
    """What the archive of a sparse matrix states: SciPy's name for its layout, and its shape."""
    stated = _Member(archive, "format").read(1)[0]
    layout = stated.decode() if isinstance(stated, bytes) else str(stated)
    if layout not in _INDICES:
        raise ValueError(f"its format is {layout!r:.40}")
    shape = _integers(archive, "shape")
    return layout, tuple(shape.read(min(shape.size, 8)).tolist())


def load_npz(path: str, arena: Arena) -> Any:
    """A sparse matrix as SciPy has it, or the one dense array of the archive, which is put in the arena."""
    with readable(path, "a .npz file of numbers"), opened(path) as file, zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if {"format", "shape", "data"} <= set(names):
            return _load_sparse(archive, path)
        if len(names) > 1:
            raise InputError(f"{path} holds several arrays ({', '.join(names):.200}); save the right one alone")
        return _load_dense(_Member(archive, names[0]), path, arena)


def _load_sparse(archive: zipfile.ZipFile, path: str) -> Any:
    """A sparse matrix in CSC, or a sparse vector as a dense one."""
    layout, shape = _layout_and_shape(archive)
    if len(shape) not in (1, 2) or shape[0] > MAX_VERTICES:
        raise ValueError(f"its shape is {shape}")
    columns = shape[1] if len(shape) == 2 else 1
    check_columns(columns, _Member(archive, "data").size, path)
    matrix = _loaded(archive, path, layout, shape)
    return matrix.toarray() if matrix.ndim == 1 else matrix.tocsc()


def _load_dense(member: _Member, path: str, arena: Arena) -> Array:
    """Read a dense member into the arena, in the shape and the order that it was saved with."""
    check_real(member.dtype, path, or_complex=True)
    values = arena.allocate(member.size, member.dtype)
    for span in slices(member.size):
        values[span] = member.read(span.stop - span.start)
    return values.reshape(member.shape, order="F" if member.by_columns else "C")


def read_npz(path: str, options: GraphOptions, arena: Arena) -> EdgeStream:
    """A square sparse matrix as a graph, streamed from inside the archive."""
    with readable(path, _KIND), opened(path) as file, zipfile.ZipFile(file) as archive:
        if "format.npy" not in archive.namelist():
            raise InputError(f"{path} is a zip archive of dense arrays, but not {_KIND}")
        layout, shape = _layout_and_shape(archive)
        check_square(shape, path)
        vertices = shape[0]
        dtype = _Member(archive, "data").dtype
        check_real(dtype, path)
        if layout in ("bsr", "dia"):
            # These layouts are not streamed, but loaded whole.
            if vertices > 100 * _Member(archive, "data").size + 10**7:
                raise InputError(f"{path}: {vertices:,} vertices are past the limit for so few entries")
            return MatrixSource(_loaded(archive, path, layout, shape), path).open(options, arena, names=False)
    batches = _batches(path, layout, vertices, arena)
    return EdgeStream(path, batches, vertices, claim=path, matrix=True, precision=precision_of(dtype))


def _batches(path: str, layout: str, vertices: int, arena: Arena) -> Iterator[Edges]:
    """The entries of a matrix in COO, CSR or CSC. The last is read as CSR, with its rows and columns swapped."""
    with readable(path, _KIND), opened(path) as file, zipfile.ZipFile(file) as archive:
        data = _Member(archive, "data")
        start: Array | None = None
        if layout == "coo":
            rows, columns = _coordinates(archive, data.size)
            entries = data.size
        else:
            rows = _integers(archive, "indptr")
            columns = _integers(archive, "indices", (data.size,))
            start = _row_starts(rows, vertices, data.size, arena)
            entries = int(start[-1])
        for span in slices(entries, BATCH):
            count = span.stop - span.start
            if start is None:
                row = rows.read(count)
            else:
                row = np.searchsorted(start, np.arange(span.start, span.stop), "right") - 1
            source = row.astype(np.int64)
            target = columns.read(count).astype(np.int64)
            if layout == "csc":
                source, target = target, source
            yield Edges(source, target, data.read(count).astype(np.float64), lambda _: path)


def _coordinates(archive: zipfile.ZipFile, entries: int) -> tuple[_Member, _Member]:
    """The rows and the columns of a COO matrix. They are two members, or the two halves of one."""
    if "coords.npy" not in archive.namelist():
        return _integers(archive, "row", (entries,)), _integers(archive, "col", (entries,))
    rows = _integers(archive, "coords", (2, entries))
    columns = _integers(archive, "coords", (2, entries))
    if rows.by_columns:
        raise ValueError("its coords are in Fortran order")
    columns.file.seek(entries * columns.dtype.itemsize, os.SEEK_CUR)
    return rows, columns


def _row_starts(indptr: _Member, vertices: int, entries: int, arena: Arena) -> Array:
    """All of `indptr`, checked, as int64 in the arena."""
    start = arena.allocate(indptr.size, np.int64)
    for span in slices(indptr.size):
        start[span] = indptr.read(span.stop - span.start)
    rising = all((start[1:][span] >= start[:-1][span]).all() for span in slices(len(start) - 1))
    if len(start) != vertices + 1 or start[0] or start[-1] > entries or not rising:
        raise ValueError("its indptr does not fit its shape and data")
    return start
