"""A temporary file for everything that does not fit in memory. It has no name, so it goes even after a kill."""

import contextlib
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import SchurwalkError, writing
from ..stages.support.arrays import Array
from .checksums import BLOCK, CHECKSUM_TYPE, block_checksums, block_count
from .forks import fork_count, renew_after_fork
from .gaps import Gaps

# Extents begin on boundaries at which the file can be mapped.
_ALIGNMENT = mmap.ALLOCATIONGRANULARITY
_LARGEST_FILE = 1 << 62
# Blocks share this many locks, which is enough that two threads seldom want the same one.
_BLOCK_LOCKS = 64
# Linux limits one read-ahead to what the disk takes in one request, which is seldom less than this.
_LONGEST_READ_AHEAD = 1 << 20


def scratch_name(folder: str | None) -> str:
    """What messages call the scratch files in a `folder`, or in the system's temporary one."""
    return f"scratch files in {folder or tempfile.gettempdir()}"


def advise(descriptor: int, offset: int, size: int, advice: str) -> None:
    """Tell the system how a file will be read, by `POSIX_FADV_<advice>`. Does nothing on systems without that call."""
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, offset, size, getattr(os, f"POSIX_FADV_{advice}"))


def start_reading(descriptor: int, offset: int, size: int) -> None:
    """Have the system read a stretch of a file into its cache, without waiting for that."""
    for done in range(0, size, _LONGEST_READ_AHEAD):
        advise(descriptor, offset + done, min(size - done, _LONGEST_READ_AHEAD), "WILLNEED")


class ScratchFile:
    """The file, and its free stretches. Any number of threads may use it.

    After a fork, two processes have it open, and neither knows what the other still needs. It is then `shared`: what
    it holds stays readable, but no room in it is handed out or freed again.
    """

    def __init__(self, folder: str | None) -> None:
        self.name = scratch_name(folder)
        self.gaps = Gaps(_LARGEST_FILE)
        self._forks = fork_count()
        with writing(self.name):
            self.file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        # Read-ahead would fetch megabytes around each small read.
        advise(self.file.fileno(), 0, 0, "RANDOM")
        self._position_lock = threading.Lock()
        self._block_locks = [threading.Lock() for _ in range(_BLOCK_LOCKS)]
        renew_after_fork(self)

    def after_fork(self) -> None:
        self._position_lock = threading.Lock()
        self._block_locks = [threading.Lock() for _ in range(_BLOCK_LOCKS)]

    @property
    def shared(self) -> bool:
        return self._forks != fork_count()

    def block_lock(self, offset: int) -> threading.Lock:
        """The lock for the block at `offset`. Neighbouring partitions can each own a part of one block."""
        return self._block_locks[offset // BLOCK % _BLOCK_LOCKS]

    def read(self, offset: int, data: memoryview) -> None:
        """Fill `data` with the file's bytes from `offset` on."""
        while len(data):
            if hasattr(os, "preadv"):
                moved = os.preadv(self.file.fileno(), [data], offset)
            else:
                with self._position_lock:
                    self.file.seek(offset)
                    moved = self.file.readinto(data)
            if not moved:
                raise SchurwalkError(f"{self.name} were cut short")
            data = data[moved:]
            offset += moved

    def write(self, offset: int, data: memoryview) -> None:
        """Put all of `data` into the file at `offset`."""
        while len(data):
            if hasattr(os, "pwritev"):
                moved = os.pwritev(self.file.fileno(), [data], offset)
            else:
                with self._position_lock:
                    self.file.seek(offset)
                    moved = self.file.write(data)
            data = data[moved:]
            offset += moved

    def prefetch(self, offset: int, size: int) -> None:
        """Have the system start on a read that will come soon."""
        start_reading(self.file.fileno(), offset, size)

    def free(self, offset: int, size: int) -> None:
        """Free a stretch for later extents, and return its space to the disk if the file system can punch holes."""
        if self.shared:
            return
        # Only Linux has this. Windows must not even try: there, mapping a file moves its position.
        if hasattr(mmap, "MADV_REMOVE"):
            with contextlib.suppress(OSError, ValueError):
                written = min(size, os.fstat(self.file.fileno()).st_size - offset)
                with mmap.mmap(self.file.fileno(), max(written, 1), offset=offset) as mapped:
                    mapped.madvise(mmap.MADV_REMOVE)
        self.gaps.give_back(offset, size)


class _Piece(NamedTuple):
    """A part of a read or a write: the `data` for an extent's bytes from `start` on."""

    start: int
    data: memoryview
    # Whether it is a run of whole blocks. If not, it lies within one block.
    is_whole: bool


class Extent:
    """`size` bytes of the scratch file, for as long as this object lives. Arrays move in and out by explicit calls.

    Every read is checked against the checksums of what was written, which stay in memory.
    """

    def __init__(self, scratch: ScratchFile, size: int) -> None:
        room = (size // _ALIGNMENT + 1) * _ALIGNMENT
        self._scratch = scratch
        self._size = size
        self._offset = scratch.gaps.take(room) or 0
        # 0 marks a block that has not been written.
        self._checksums = np.zeros(block_count(size), CHECKSUM_TYPE)
        weakref.finalize(self, scratch.free, self._offset, room).atexit = False

    def write(self, at: int, array: Array) -> None:
        """Put the bytes of `array` at byte `at`."""
        with writing(self._scratch.name):
            for start, data, is_whole in self._cut_at_blocks(at, bytes_of(array)):
                if is_whole:
                    self._write_blocks(start, data)
                    continue
                block_start = start - start % BLOCK
                with self._scratch.block_lock(self._offset + block_start):
                    block = self._block_at(block_start)
                    block[start - block_start :][: len(data)] = data
                    self._write_blocks(block_start, block)

    def read(self, at: int, array: Array) -> Array:
        """Fill `array` from byte `at` on, and return it."""
        for start, data, is_whole in self._cut_at_blocks(at, bytes_of(array)):
            if is_whole:
                self._read_blocks(start, data)
                continue
            block_start = start - start % BLOCK
            with self._scratch.block_lock(self._offset + block_start):
                data[:] = self._block_at(block_start)[start - block_start :][: len(data)]
        return array

    def prefetch(self, at: int, size: int) -> None:
        """Have the system start on a read that will come soon."""
        if size:
            start = at - at % BLOCK
            stop = block_count(at + size) * BLOCK
            self._scratch.prefetch(self._offset + start, stop - start)

    def _cut_at_blocks(self, at: int, data: memoryview) -> Iterator[_Piece]:
        """Cut the `data` for byte `at` into a run of whole blocks, and a part of a block at either end.

        The extent's last block counts as whole even if it is short. Empty pieces are left out.
        """
        end = at + len(data)
        first_whole = min(block_count(at) * BLOCK, end)
        after_whole = end if end == self._size else max(end - end % BLOCK, first_whole)
        if at < first_whole:
            yield _Piece(at, data[: first_whole - at], is_whole=False)
        if first_whole < after_whole:
            yield _Piece(first_whole, data[first_whole - at : after_whole - at], is_whole=True)
        if after_whole < end:
            yield _Piece(after_whole, data[after_whole - at :], is_whole=False)

    def _block_at(self, start: int) -> memoryview:
        """A copy of one block, or zeros if it has not been written."""
        block = memoryview(bytearray(min(BLOCK, self._size - start)))
        if self._checksums[start // BLOCK]:
            self._read_blocks(start, block)
        return block

    def _write_blocks(self, start: int, data: memoryview) -> None:
        """Write whole blocks from byte `start` on, and keep their checksums."""
        first = start // BLOCK
        self._checksums[first : first + block_count(len(data))] = block_checksums(data, first)
        self._scratch.write(self._offset + start, data)

    def _read_blocks(self, start: int, data: memoryview) -> None:
        """Fill `data` with whole blocks from byte `start` on, and check those that have been written."""
        first = start // BLOCK
        self._scratch.read(self._offset + start, data)
        expected = self._checksums[first : first + block_count(len(data))].tolist()
        found = block_checksums(data, first)
        if found != expected and any(old not in (0, new) for old, new in zip(expected, found, strict=True)):
            raise SchurwalkError(
                f"{self._scratch.name} came back damaged, so this run stops. Check that disk, or set scratch to "
                "another, and repeat the command."
            )


def bytes_of(array: Array) -> memoryview:
    """The bytes of an array. They are its own memory if it is contiguous."""
    return array.reshape(-1).view(np.uint8).data
