"""The allocator that keeps a process within its share of the memory budget."""

import contextlib
import functools
import math
import mmap
import os
import platform
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..errors import SchurwalkError, writing
from ..stages.support.arrays import Array
from .forks import renew_after_fork
from .gaps import Gaps
from .scratch import Extent, ScratchFile, scratch_name
from .uncached import UncachedFile

_SMALL = 1 << 15
# The pages of a shorter gap are not worth handing back to the system.
_SHORTEST_GAP = 1 << 20
# MAP_NORESERVE, which Python names only from 3.13. Without it, Linux adds up neighbouring arenas, and refuses a fork
# if together they are larger than the memory.
_NO_RESERVE = 0x4000 if sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64") else 0
_ARENAS: "weakref.WeakValueDictionary[str, Arena]" = weakref.WeakValueDictionary()


@dataclass
class _Fetched:
    lock: threading.Lock
    extent: Extent | None = None
    size: int = 0


class Arena:
    """One stretch of `limit` bytes from which every large array is cut.

    Reusing the lowest free gap also avoids page faults, which cost more than most kernels. Data that can wait go to
    an `extent` of the scratch file. As a last resort, an array that does not fit is a mapped file without a name.
    """

    def __init__(self, limit: int, scratch: str | None = None, for_tasks: int = 0, token: str = "") -> None:
        self.limit, self.scratch, self._for_tasks = limit, scratch, for_tasks or limit // 2
        self._token = token or uuid.uuid4().hex
        _ARENAS[self._token] = self
        self._space: mmap.mmap | None = None
        self._gaps = Gaps(limit)
        # By whether they go through the page cache.
        self._files: dict[bool, ScratchFile] = {}
        self._lock = threading.Lock()
        self._fetched: dict[Any, _Fetched] = {}
        renew_after_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._gaps.after_fork()
        for entry in self._fetched.values():
            entry.lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _arena_here, (self.limit, self.scratch, self._for_tasks, self._token)

    def allocate(self, shape: Any, dtype: Any) -> Array:
        """Uninitialised memory, aligned to a cache line unless it is small."""
        size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
        if size < _SMALL:
            return np.empty(shape, dtype)
        # The odd padding keeps arrays of equal size off each other's cache sets.
        padded = -(-size // 64) * 64 + 320
        space = self._open() if self._space is None else self._space
        offset = self._gaps.take(padded)
        if offset is None:
            outside = self._in_place_of_gaps(space, padded)
            return (self._mapped(size) if outside is None else outside[:size]).view(dtype).reshape(shape)
        lease = np.frombuffer(space, np.uint8, size, offset)
        weakref.finalize(lease, self._gaps.give_back, offset, padded).atexit = False
        return lease.view(dtype).reshape(shape)

    def zeros(self, shape: Any, dtype: Any) -> Array:
        array = self.allocate(shape, dtype)
        array[...] = 0
        return array

    def adopt(self, arrays: dict[str, Array], dtypes: dict[str, Any] | None = None) -> dict[str, Array]:
        """Copies that count against the budget, for arrays that are to be held a while, perhaps in other `dtypes`."""
        copies = {name: self.allocate(a.shape, (dtypes or {}).get(name, a.dtype)) for name, a in arrays.items()}
        for name, array in arrays.items():
            copies[name][...] = array
        return copies

    def grown(self, array: Array, length: int) -> Array:
        """`array` if it has that length, or else a longer copy padded with zeros."""
        if length <= len(array):
            return array
        longer = self.zeros(max(length, 2 * len(array)), array.dtype)
        longer[: len(array)] = array
        return longer

    def free(self) -> int:
        return self.limit - self._gaps.used()

    def free_disk(self) -> float:
        """The bytes that its scratch files can still take. Where the system does not say, a write will find out."""
        try:
            return shutil.disk_usage(self.scratch or tempfile.gettempdir()).free
        except OSError:
            return math.inf

    def roomy(self) -> bool:
        """Whether arrays may stay for later."""
        return self.free() > self._for_tasks

    def extent(self, size: int, cached: bool = True) -> Extent:
        """Room on the disk. Unless it is `cached`, its bytes go around the system's page cache."""
        with self._lock:
            if cached not in self._files or self._files[cached].shared:
                self._files[cached] = ScratchFile(self.scratch) if cached else UncachedFile(self.scratch, self.allocate)
            return Extent(self._files[cached], size)

    def fetched(self, key: Any, fetch: Callable[[], Array]) -> Array:
        """Bytes from far away. Later calls find them in the scratch file, if that had room."""
        with self._lock:
            entry = self._fetched.setdefault(key, _Fetched(threading.Lock()))
        with entry.lock:
            if entry.extent is None:
                data = fetch()
                with contextlib.suppress(SchurwalkError):
                    (extent := self.extent(len(data))).write(0, data)
                    entry.extent, entry.size = extent, len(data)
                return data
        return entry.extent.read(0, self.allocate(entry.size, np.uint8))

    def _in_place_of_gaps(self, space: mmap.mmap, size: int) -> Array | None:
        """Memory outside the arena, if that has so much free, but in no one stretch. Those pages go to the system."""
        if sys.platform != "linux" or not (pieces := self._gaps.take_pieces(size, _SHORTEST_GAP)):
            return None
        for offset, length in pieces:
            first = -(-offset // mmap.PAGESIZE) * mmap.PAGESIZE
            whole_pages = (offset + length - first) // mmap.PAGESIZE * mmap.PAGESIZE
            if whole_pages > 0:
                space.madvise(mmap.MADV_DONTNEED, first, whole_pages)
        lease = np.frombuffer(_address_space(size), np.uint8)
        for piece in pieces:
            weakref.finalize(lease, self._gaps.give_back, *piece).atexit = False
        return lease if len(lease) == size else None

    def _mapped(self, size: int) -> Array:
        with writing(scratch_name(self.scratch)), tempfile.TemporaryFile(dir=self.scratch) as file:
            reserve(file, size)
            return np.frombuffer(mmap.mmap(file.fileno(), size), np.uint8)

    def _open(self) -> mmap.mmap:
        with self._lock:
            if self._space is None:
                space = _address_space(self.limit)
                self._gaps, self._space = Gaps(len(space)), space
        return self._space


def _arena_here(limit: int, scratch: str | None, for_tasks: int, token: str) -> Arena:
    """Arrays that come back from a worker belong to the arena that they left."""
    return _ARENAS.get(token) or _arena_of_worker(limit, scratch, for_tasks, token)


@functools.lru_cache(maxsize=1)
def _arena_of_worker(limit: int, scratch: str | None, for_tasks: int, token: str) -> Arena:
    return Arena(limit, scratch if scratch and os.path.isdir(scratch) else None, for_tasks, token)


def _address_space(size: int) -> mmap.mmap:
    """Untouched pages cost nothing, but the system may refuse to promise them all."""
    private = {} if sys.platform == "win32" else {"flags": mmap.MAP_PRIVATE | _NO_RESERVE}
    while True:
        try:
            space = mmap.mmap(-1, size, **private)
        except OSError:
            if size < _SMALL:
                raise
            size //= 2
        else:
            with contextlib.suppress(AttributeError, OSError):
                space.madvise(mmap.MADV_HUGEPAGE)
            return space


def reserve(file: IO[bytes], size: int) -> None:
    """Claim disk space now: writing to a mapped hole on a full disk would kill the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        file.truncate(size)
