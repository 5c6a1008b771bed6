"""The allocator that keeps a process within its share of the memory budget."""

import bisect
import contextlib
import functools
import math
import mmap
import os
import sys
import tempfile
import threading
import uuid
import weakref
from collections import deque
from typing import IO, Any

import numpy as np

from ..errors import writing
from ..stages.support.arrays import Array

_SMALL = 1 << 15


class Arena:
    """One stretch of `limit` bytes from which every large array is cut. What does not fit goes to a file.

    Reusing the lowest free gap also avoids page faults, which cost more than most kernels. A scratch file has
    no name, so the system removes it when its array goes, even after a kill.
    """

    def __init__(self, limit: int, scratch: str | None = None, token: str = "") -> None:
        self.limit, self.scratch, self.used = limit, scratch, 0
        self._token = token or uuid.uuid4().hex
        self._space: mmap.mmap | None = None
        self._gaps: list[tuple[int, int]] = []
        # Finalizers can run inside `allocate`, so they only queue what they free.
        self._freed: deque[tuple[int, int]] = deque()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _arena_of_worker, (self.limit, self.scratch, self._token)

    def allocate(self, shape: Any, dtype: Any) -> Array:
        """Uninitialised memory, aligned to a cache line unless it is small."""
        size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
        if size < _SMALL:
            return np.empty(shape, dtype)
        # The odd padding keeps arrays of equal size off each other's cache sets.
        padded = -(-size // 64) * 64 + 320
        offset = self._take(padded)
        if offset is None:
            return self._scratch_array(size).view(dtype).reshape(shape)
        assert self._space is not None
        lease = np.frombuffer(self._space, np.uint8, size, offset)
        weakref.finalize(lease, self._freed.append, (offset, padded)).atexit = False
        return lease.view(dtype).reshape(shape)

    def zeros(self, shape: Any, dtype: Any) -> Array:
        array = self.allocate(shape, dtype)
        array[...] = 0
        return array

    def adopt(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """Copies that count against the budget, for arrays that are to be held a while."""
        copies = {name: self.allocate(array.shape, array.dtype) for name, array in arrays.items()}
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
        with self._lock:
            self._collect()
            return self.limit - self.used

    def evict(self, chunks: list[Any]) -> Array:
        """The bytes of `chunks`, moved to a scratch file."""
        with writing(self._scratch_name()), tempfile.TemporaryFile(dir=self.scratch) as file:
            file.writelines(chunks)
            file.flush()
            return map_file(file, mmap.ACCESS_WRITE)

    def _scratch_name(self) -> str:
        return f"scratch files in {self.scratch or tempfile.gettempdir()}"

    def _scratch_array(self, size: int) -> Array:
        with writing(self._scratch_name()), tempfile.TemporaryFile(dir=self.scratch) as file:
            reserve(file, size)
            return map_file(file, mmap.ACCESS_WRITE)

    def _take(self, size: int) -> int | None:
        with self._lock:
            if self._space is None:
                self._space = _address_space(self.limit)
                self._gaps = [(0, len(self._space))]
            self._collect()
            for i, (offset, room) in enumerate(self._gaps):
                if room >= size:
                    self._gaps[i] = offset + size, room - size
                    self.used += size
                    return offset
        return None

    def _collect(self) -> None:
        while self._freed:
            offset, size = self._freed.popleft()
            self.used -= size
            first = last = bisect.bisect(self._gaps, (offset, size))
            while last < len(self._gaps) and self._gaps[last][0] == offset + size:
                size += self._gaps[last][1]
                last += 1
            while first and sum(self._gaps[first - 1]) == offset:
                first -= 1
                offset, size = self._gaps[first][0], size + self._gaps[first][1]
            self._gaps[first:last] = [(offset, size)]


@functools.lru_cache(maxsize=1)
def _arena_of_worker(limit: int, scratch: str | None, token: str) -> Arena:
    return Arena(limit, scratch if scratch and os.path.isdir(scratch) else None, token)


def _address_space(size: int) -> mmap.mmap:
    """Untouched pages cost nothing, but the system may refuse to promise them all."""
    private = {} if sys.platform == "win32" else {"flags": mmap.MAP_PRIVATE}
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


def map_file(file: IO[bytes], access: int = mmap.ACCESS_COPY) -> Array:
    """A file's bytes. They are writable even for reading, since numba compiles anew for read-only arrays."""
    if os.fstat(file.fileno()).st_size == 0:
        return np.empty(0, np.uint8)
    _allow_many_files()
    return np.frombuffer(mmap.mmap(file.fileno(), 0, access=access), np.uint8)


@functools.cache
def _allow_many_files() -> None:
    """Each mapping holds a file descriptor, and a large chain has thousands of files."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        if 0 <= soft < most:
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
