"""The .npz archives of SciPy and NumPy, as a graph or as an array of values. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.graph import MAX_VERTICES
from ..options import GraphOptions
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .columnar import readable
from .edges import BATCH, Edges, EdgeStream, precision_of
from .objects import MatrixSource, check_columns, check_real, check_square
from .paths import opened

_KIND = "a matrix saved by scipy.sparse.save_npz"


class _Member:
    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.file = archive.open(f"{name}.npy")
        version = np.lib.format.read_magic(self.file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        self.shape, self.by_columns, self.dtype = read_header(self.file)
        self.size = int(np.prod(self.shape, dtype=object))
        if self.dtype.hasobject or self.size * self.dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"its {name} holds Python objects, or is cut off")

    def read(self, count: int) -> Array:
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)


def _integers(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...] | None = None) -> _Member:
    member = _Member(archive, name)
    if member.dtype.kind not in "iu":
        raise ValueError(f"its {name} holds {member.dtype}, not integers")
    if member.shape != (shape or (member.size,)):
        raise ValueError(f"its {name} has the shape {member.shape}, which does not fit its data")
    return member


def _loaded(archive: zipfile.ZipFile, path: str, layout: str, shape: tuple[int, ...]) -> Any:
    """A whole sparse matrix, checked: SciPy would convert it without checking any bound."""
    import scipy.sparse

    for name in {"coo": (), "dia": ("offsets",)}.get(layout, ("indptr", "indices")):
        member = _integers(archive, name)
        values, most = member.read(member.size), _Member(archive, "data").size if name == "indptr" else 2**31 - 1
        if values.size and not -most <= int(values.min()) <= int(values.max()) <= max(most, *shape):
            raise ValueError(f"its {name} is out of range")
        if name == "indptr" and (values[1:] < values[:-1]).any():
            raise ValueError("its indptr does not rise")
    with opened(path) as file:
        matrix = scipy.sparse.load_npz(file)
    if layout == "bsr" and any(length % side for length, side in zip(shape, matrix.blocksize, strict=True)):
        raise ValueError("its blocks do not fit its shape")
    if layout not in ("coo", "dia"):
        matrix.check_format()
    return matrix


def _layout_and_shape(archive: zipfile.ZipFile) -> tuple[str, tuple[int, ...]]:
    stated = _Member(archive, "format").read(1)[0]
    layout = stated.decode() if isinstance(stated, bytes) else str(stated)
    if layout not in ("csr", "csc", "coo", "bsr", "dia"):
        raise ValueError(f"its format is {layout!r:.40}")
    shape = _integers(archive, "shape")
    return layout, tuple(shape.read(min(shape.size, 8)).tolist())


def load_npz(path: str, arena: Arena) -> Any:
    """A sparse matrix as SciPy has it, or the one dense array of the archive, which is put in the arena."""
    with readable(path, "a .npz file of numbers"), opened(path) as file, zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if {"format", "shape", "data"} <= set(names):
            layout, shape = _layout_and_shape(archive)
            if len(shape) not in (1, 2) or shape[0] > MAX_VERTICES:
                raise ValueError(f"its shape is {shape}")
            check_columns(shape[-1] if len(shape) == 2 else 1, _Member(archive, "data").size, path)
            matrix = _loaded(archive, path, layout, shape)
            return matrix.toarray() if matrix.ndim == 1 else matrix.tocsc()
        if len(names) > 1:
            raise InputError(f"{path} holds several arrays ({', '.join(names):.200}); save the right one alone")
        member = _Member(archive, names[0])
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
        layout, size = _layout_and_shape(archive)
        check_square(size, path)
        dtype = _Member(archive, "data").dtype
        check_real(dtype, path)
        if layout in ("bsr", "dia"):
            if size[0] > 100 * _Member(archive, "data").size + 10**7:
                raise InputError(f"{path}: {size[0]:,} vertices are past the limit for so few entries")
            return MatrixSource(_loaded(archive, path, layout, size), path).open(options, arena, False)
    batches = _batches(path, layout, size[0], arena)
    return EdgeStream(path, batches, size[0], claim=path, matrix=True, precision=precision_of(dtype))


def _batches(path: str, layout: str, vertices: int, arena: Arena) -> Iterator[Edges]:
    with readable(path, _KIND), opened(path) as file, zipfile.ZipFile(file) as archive:
        data, start = _Member(archive, "data"), None
        if layout != "coo":
            major, minor = _integers(archive, "indptr"), _integers(archive, "indices", (data.size,))
            start = arena.allocate(major.size, np.int64)
            for span in slices(major.size):
                start[span] = major.read(span.stop - span.start)
            rising = all((start[1:][span] >= start[:-1][span]).all() for span in slices(len(start) - 1))
            if len(start) != vertices + 1 or start[0] or start[-1] > data.size or not rising:
                raise ValueError("its indptr does not fit its shape and data")
        elif "coords.npy" in archive.namelist():
            major, minor = (_integers(archive, "coords", (2, data.size)) for _ in range(2))
            if major.by_columns:
                raise ValueError("its coords are in Fortran order")
            minor.file.seek(data.size * minor.dtype.itemsize, 1)
        else:
            major, minor = (_integers(archive, name, (data.size,)) for name in ("row", "col"))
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
