"""Direct transfers, which bypass the system's page cache, for vectors and chains that are too large to fit in it.

A pass moves each of their bytes once, so caching gains nothing. It only pushes out data that would have fitted, and
filling and emptying the cache takes about as long as the pass's arithmetic. They are used only on Linux.
"""

import contextlib
import os
import sys

import numpy as np

from ..stages.support.arrays import Allocate, Array
from .limits import available_memory
from .scratch import ScratchFile
from .slicing import slices

# Direct transfers must begin and end on the disk's sectors, in the file and in memory. None is larger than this.
_SECTOR = 1 << 12
# A disk is as fast as it gets with transfers of this size, and the processor's cache still holds one.
_TRANSFER = 1 << 22
# An iteration has about so many vectors, all of which the page cache would have to hold.
_VECTORS = 8
# Each sweep begins where the last one ended, so the cache still helps a chain of up to this many times its size.
_CHAIN_TO_CACHE = 3


def vector_outgrows_cache(size: int) -> bool:
    """Whether a vector with `size` bytes on disk is better kept in an `UncachedFile`."""
    return size > _TRANSFER and _VECTORS * size > available_memory()


def chain_outgrows_cache(size: int) -> bool:
    """Whether a chain of which each iteration reads `size` bytes is better read with `read_directly`."""
    return sys.platform == "linux" and size > _TRANSFER and size > _CHAIN_TO_CACHE * available_memory()


def read_directly(path: str, allocate: Allocate) -> Array | None:
    """Read a whole file without the page cache. Returns None if the system or the disk cannot do that."""
    if sys.platform != "linux":
        return None
    try:
        with open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            buffer = _aligned_buffer(size, allocate)
            return buffer[:size] if file.readinto(buffer.data) == size else None
    except OSError:
        return None


class UncachedFile(ScratchFile):
    """A scratch file with direct transfers. Where the system or the disk has none, it is an ordinary one.

    Each transfer must begin on a sector, and a write also overwrites the rest of its last sector. An `Extent` aligns
    and pads its blocks to allow for both.
    """

    def __init__(self, folder: str | None, allocate: Allocate) -> None:
        super().__init__(folder)
        self._allocate = allocate
        self.is_direct = self._try_direct()

    def read(self, offset: int, data: memoryview) -> None:
        if not self.is_direct:
            super().read(offset, data)
            return
        buffer = _aligned_buffer(min(len(data), _TRANSFER), self._allocate)
        for span in slices(len(data), _TRANSFER):
            size = span.stop - span.start
            super().read(offset + span.start, buffer[: _whole_sectors(size)].data)
            # Unlike a copy between memoryviews, NumPy's lets other threads run.
            np.asarray(data[span])[:] = buffer[:size]

    def write(self, offset: int, data: memoryview) -> None:
        if not self.is_direct:
            super().write(offset, data)
            return
        buffer = _aligned_buffer(min(len(data), _TRANSFER), self._allocate)
        for span in slices(len(data), _TRANSFER):
            size = span.stop - span.start
            buffer[:size] = np.asarray(data[span])
            super().write(offset + span.start, buffer[: _whole_sectors(size)].data)

    def prefetch(self, offset: int, size: int) -> None:
        if not self.is_direct:
            super().prefetch(offset, size)

    def _try_direct(self) -> bool:
        """Turn direct transfers on, and try one, as some file systems accept the flag and then refuse them."""
        if sys.platform != "linux":
            return False
        import fcntl

        descriptor = self.file.fileno()
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
            sector = _aligned_buffer(_SECTOR, self._allocate).data
            super().write(0, sector)
            super().read(0, sector)
            return True
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)
        return False


def _aligned_buffer(size: int, allocate: Allocate) -> Array:
    """Room for at least `size` bytes that begins and ends on a sector."""
    room = allocate(_whole_sectors(size) + _SECTOR, np.uint8)
    skipped = -room.ctypes.data % _SECTOR
    return room[skipped : skipped + _whole_sectors(size)]


def _whole_sectors(size: int) -> int:
    """A number of bytes, rounded up to whole sectors."""
    return -(-size // _SECTOR) * _SECTOR
