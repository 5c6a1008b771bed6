"""One nameless file for all that does not fit in memory. The system removes it, even after a kill."""

import contextlib
import mmap
import os
import tempfile
import threading
import weakref

import numpy as np

from ..errors import SchurwalkError, writing
from ..stages.support.arrays import Array
from .gaps import Gaps

# Extents begin on boundaries at which the file can be mapped.
_ALIGNMENT = mmap.ALLOCATIONGRANULARITY
_LARGEST_FILE = 1 << 62


def scratch_name(folder: str | None) -> str:
    return f"scratch files in {folder or tempfile.gettempdir()}"


def advise(descriptor: int, offset: int, size: int, advice: str) -> None:
    """Tell the system how a file will be read, where it listens."""
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, offset, size, getattr(os, f"POSIX_FADV_{advice}"))


class ScratchFile:
    def __init__(self, folder: str | None) -> None:
        self.name, self.gaps = scratch_name(folder), Gaps(_LARGEST_FILE)
        with writing(self.name):
            self.file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        # Read-ahead would fetch megabytes around each small read.
        advise(self.file.fileno(), 0, 0, "RANDOM")
        self._lock = threading.Lock()

    def move(self, data: memoryview, offset: int, write: bool) -> None:
        while len(data):
            if hasattr(os, "preadv"):
                moved = (os.pwritev if write else os.preadv)(self.file.fileno(), [data], offset)
            else:
                with self._lock:
                    self.file.seek(offset)
                    moved = (self.file.write if write else self.file.readinto)(data) or 0
            if not moved:
                raise SchurwalkError(f"{self.name} were cut short")
            data, offset = data[moved:], offset + moved

    def free(self, offset: int, size: int) -> None:
        """Give the blocks back to the disk, where the file system can, and else only to later extents."""
        with contextlib.suppress(AttributeError, OSError, ValueError):
            written = min(size, os.fstat(self.file.fileno()).st_size - offset)
            with mmap.mmap(self.file.fileno(), max(written, 1), offset=offset) as mapped:
                mapped.madvise(mmap.MADV_REMOVE)
        self.gaps.give_back(offset, size)


class Extent:
    """A stretch of the scratch file, for as long as this object lives. Arrays move in and out by explicit calls."""

    def __init__(self, scratch: ScratchFile, size: int) -> None:
        size = (size // _ALIGNMENT + 1) * _ALIGNMENT
        self._scratch, self._offset = scratch, scratch.gaps.take(size) or 0
        weakref.finalize(self, scratch.free, self._offset, size).atexit = False

    def write(self, at: int, array: Array) -> None:
        with writing(self._scratch.name):
            self._scratch.move(bytes_of(array), self._offset + at, write=True)

    def read(self, at: int, array: Array) -> Array:
        self._scratch.move(bytes_of(array), self._offset + at, write=False)
        return array

    def prefetch(self, at: int, size: int) -> None:
        if size:
            advise(self._scratch.file.fileno(), self._offset + at, size, "WILLNEED")


def bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
