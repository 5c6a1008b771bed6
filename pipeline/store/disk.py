"""Syncing, renaming and locking local files, in the same way on every system."""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..errors import writing
from .ownership import UNFINISHED

# On Windows, a virus scanner or an indexer holds a new file for a moment. These pauses add up to a second.
_PAUSES_ON_WINDOWS = 0.01, 0.04, 0.15, 0.3, 0.5


def sync(path: str | Path) -> None:
    """Make a file's bytes, or a folder's names, survive a power cut."""
    if sys.platform != "win32":
        mode = os.O_RDONLY
    elif os.path.isdir(path):
        # Windows cannot sync a folder, and its file system keeps names in a journal.
        return
    else:
        # In text mode, merely opening a file would cut a Ctrl-Z off its end.
        mode = os.O_RDWR | os.O_BINARY
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def rename(source: str | Path, destination: str | Path) -> None:
    """Give a file or folder another name in one step. A file of that name is replaced."""
    if sys.platform == "win32":
        for pause in _PAUSES_ON_WINDOWS:
            try:
                return os.replace(source, destination)
            except PermissionError:
                time.sleep(pause)
    os.replace(source, destination)


@contextlib.contextmanager
def replacing(path: Path, durable: bool = True, inside: Path | None = None) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all, by renaming a temporary file when the block ends.

    A `durable` file is synced before it is renamed. The temporary file lies beside `path`, or in the folder `inside` if
    that is given, which must exist.
    """
    temporary = (inside or path.parent) / f".{uuid.uuid4().hex[:16]}{UNFINISHED}"
    with writing(path):
        if inside is None:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "wb") as file:
                yield file
            if durable:
                sync(temporary)
            if inside and inside.is_dir():
                path.parent.mkdir(parents=True, exist_ok=True)
            rename(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def system_lock(path: Path) -> Iterator[bool]:
    """Hold a lock on a file that the system drops if this process dies. Yields False where there are no such locks.

    Raises `BlockingIOError` if another process holds it.
    """
    if sys.platform == "win32":
        yield False
        return
    with open(path, "ab") as file:
        held = _flock(file)
        # The previous holder may have deleted the file after we opened it, and a lock on that keeps nobody out.
        if not os.fstat(file.fileno()).st_nlink:
            raise BlockingIOError
        yield held


def _flock(file: IO[bytes]) -> bool:
    """Try to lock a file, without waiting. The result and the error are those of `system_lock`."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BlockingIOError from None
    except (ImportError, OSError):
        return False
    return True
