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

# An array of fewer bytes comes from NumPy, and does not count against the budget.
_SMALL = 1 << 15
_CACHE_LINE = 64
# Padding of an odd number of cache lines keeps arrays of equal size from competing for the same cache sets.
_PADDING = 5 * _CACHE_LINE
# The pages of a shorter gap are not worth handing back to the system.
_SHORTEST_GAP = 1 << 20
# MAP_NORESERVE, which Python names only from 3.13. Without it, Linux adds up neighbouring arenas, and refuses a fork
# if together they are larger than the memory.
_NO_RESERVE = 0x4000 if sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64") else 0
# The arenas of this process, by their tokens.
_ARENAS: "weakref.WeakValueDictionary[str, Arena]" = weakref.WeakValueDictionary()


@dataclass
class _Fetched:
    """Where the scratch file keeps the bytes of one download. `lock` is held while they are being downloaded."""

    lock: threading.Lock
    extent: Extent | None = None
    size: int = 0


class Arena:
    """An allocator that cuts every large array from one stretch of `limit` bytes, for as long as that array lives.

    Reusing the lowest free gap also avoids page faults, which cost more than most kernels. Data that are not needed
    soon can be put in an `extent` of the scratch file, in the folder `scratch`. As a last resort, an array that does
    not fit is mapped from a temporary file.

    `for_tasks` bytes are kept free for running tasks: see `roomy`. The `token` identifies the arena across processes.
    """

    def __init__(self, limit: int, scratch: str | None = None, for_tasks: int = 0, token: str = "") -> None:
        self.limit = limit
        self.scratch = scratch
        self._for_tasks = for_tasks or limit // 2
        self._token = token or uuid.uuid4().hex
        _ARENAS[self._token] = self
        self._space: mmap.mmap | None = None
        self._gaps = Gaps(limit)
        # The scratch files, by whether they go through the page cache.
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
        items = math.prod(shape) if isinstance(shape, tuple) else shape
        size = int(items) * np.dtype(dtype).itemsize
        if size < _SMALL:
            return np.empty(shape, dtype)
        padded = -(-size // _CACHE_LINE) * _CACHE_LINE + _PADDING
        space = self._open() if self._space is None else self._space
        offset = self._gaps.take(padded)
        if offset is None:
            outside = self._in_place_of_gaps(space, padded)
            memory = self._mapped(size) if outside is None else outside[:size]
        else:
            memory = np.frombuffer(space, np.uint8, size, offset)
            self._give_back_after(memory, offset, padded)
        return memory.view(dtype).reshape(shape)

    def zeros(self, shape: Any, dtype: Any) -> Array:
        array = self.allocate(shape, dtype)
        array[...] = 0
        return array

    def adopt(self, arrays: dict[str, Array], dtypes: dict[str, Any] | None = None) -> dict[str, Array]:
        """Copy some arrays into the arena, so that they count against the budget. `dtypes` gives new types by name."""
        dtypes = dtypes or {}
        copies = {name: self.allocate(array.shape, dtypes.get(name, array.dtype)) for name, array in arrays.items()}
        for name, array in arrays.items():
            copies[name][...] = array
        return copies

    def grown(self, array: Array, length: int) -> Array:
        """`array` itself if it has at least `length` items, and otherwise a copy padded with zeros.

        The copy is at least twice as long as `array`, so it may be longer than `length`.
        """
        if length <= len(array):
            return array
        longer = self.zeros(max(length, 2 * len(array)), array.dtype)
        longer[: len(array)] = array
        return longer

    def free(self) -> int:
        """The bytes that no array takes, though they need not be in one stretch."""
        return self.limit - self._gaps.used()

    def free_disk(self) -> float:
        """The free bytes on the disk of the scratch files, or infinity if the system does not say."""
        try:
            return shutil.disk_usage(self.scratch or tempfile.gettempdir()).free
        except OSError:
            return math.inf

    def roomy(self) -> bool:
        """Whether more is free than running tasks need, so that arrays may stay in memory for later."""
        return self.free() > self._for_tasks

    def extent(self, size: int, cached: bool = True) -> Extent:
        """Reserve `size` bytes in a scratch file. Unless it is `cached`, they bypass the system's page cache."""
        with self._lock:
            if cached not in self._files or self._files[cached].shared:
                self._files[cached] = ScratchFile(self.scratch) if cached else UncachedFile(self.scratch, self.allocate)
            return Extent(self._files[cached], size)

    def fetched(self, key: Any, fetch: Callable[[], Array]) -> Array:
        """The bytes that `fetch` downloads. Later calls with this `key` find them in scratch, if that had room."""
        with self._lock:
            entry = self._fetched.setdefault(key, _Fetched(threading.Lock()))
        with entry.lock:
            if entry.extent is None:
                data = fetch()
                with contextlib.suppress(SchurwalkError):
                    extent = self.extent(len(data))
                    extent.write(0, data)
                    entry.extent = extent
                    entry.size = len(data)
                return data
        return entry.extent.read(0, self.allocate(entry.size, np.uint8))

    def _give_back_after(self, memory: Array, offset: int, size: int) -> None:
        """Have a stretch of the arena become free when `memory` and all its views have gone."""
        finalizer = weakref.finalize(memory, self._gaps.give_back, offset, size)
        finalizer.atexit = False

    def _in_place_of_gaps(self, space: mmap.mmap, size: int) -> Array | None:
        """Allocate `size` bytes outside the arena, when it has that much free but in no single gap.

        To keep to the budget, gaps that add up to `size` count as taken while the array lives, and their pages go back
        to the system. Returns None if the long gaps have too little, or if the system is not Linux.
        """
        if sys.platform != "linux":
            return None
        pieces = self._gaps.take_pieces(size, _SHORTEST_GAP)
        if not pieces:
            return None
        for offset, length in pieces:
            first = -(-offset // mmap.PAGESIZE) * mmap.PAGESIZE
            whole_pages = (offset + length - first) // mmap.PAGESIZE * mmap.PAGESIZE
            if whole_pages > 0:
                space.madvise(mmap.MADV_DONTNEED, first, whole_pages)
        memory = np.frombuffer(_address_space(size), np.uint8)
        for offset, length in pieces:
            self._give_back_after(memory, offset, length)
        return memory if len(memory) == size else None

    def _mapped(self, size: int) -> Array:
        """`size` bytes in a mapped file without a name."""
        with writing(scratch_name(self.scratch)), tempfile.TemporaryFile(dir=self.scratch) as file:
            reserve(file, size)
            return np.frombuffer(mmap.mmap(file.fileno(), size), np.uint8)

    def _open(self) -> mmap.mmap:
        """The arena's address space, which is reserved when the first large array needs it."""
        with self._lock:
            if self._space is None:
                space = _address_space(self.limit)
                # The gaps come first, as other threads use them without the lock once there is a space.
                self._gaps = Gaps(len(space))
                self._space = space
        return self._space


def _arena_here(limit: int, scratch: str | None, for_tasks: int, token: str) -> Arena:
    """Unpickle an arena. Arrays that come back from a worker belong to the arena that they left."""
    return _ARENAS.get(token) or _arena_of_worker(limit, scratch, for_tasks, token)


@functools.lru_cache(maxsize=1)
def _arena_of_worker(limit: int, scratch: str | None, for_tasks: int, token: str) -> Arena:
    """A worker's own arena for the run with this `token`. It is kept until the tasks of another run come."""
    return Arena(limit, scratch if scratch and os.path.isdir(scratch) else None, for_tasks, token)


def _address_space(size: int) -> mmap.mmap:
    """Reserve `size` bytes of memory, or fewer.

    Untouched pages cost nothing, but the system may refuse to promise them all. The size is then halved until it does.
    """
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
    """Claim disk space for a file now. Writing to a mapped sparse file on a full disk would kill the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        file.truncate(size)
