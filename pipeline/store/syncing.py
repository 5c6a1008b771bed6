"""Syncing a store's files in the background, while the next ones are computed.

A stage's data only has to be on the disk by the time its manifest is written. Waiting for each file in turn would take
about a quarter of a build's time. Files that are synced side by side also share the file system's commits.
"""

import contextlib
import os
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path

from ..errors import writing
from ..runtime.runner import thread_pool
from . import disk

_THREADS = 8


class BackgroundSyncs:
    """The syncs that were started for one folder. Any number of threads may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process = os.getpid()
        self._started: list[Future[None]] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return BackgroundSyncs, ()

    def start(self, paths: Iterable[Path]) -> None:
        """Begin to sync some files or folders, and return at once."""
        pool = thread_pool(_THREADS, "syncer")
        with self._lock:
            self._started = self._unsettled() + [pool.submit(_sync, path) for path in paths]

    def finish(self) -> None:
        """Wait for all syncs that have been started, and raise the error of one that failed.

        Every later call raises that error again: the data may be lost, so no manifest may be written after it.
        """
        for future in self._outstanding():
            future.result()

    def wait(self) -> None:
        """As `finish`, without the errors. Call it before removing files: Windows cannot remove an open one."""
        for future in self._outstanding():
            future.exception()

    def _outstanding(self) -> list[Future[None]]:
        with self._lock:
            return self._unsettled()

    def _unsettled(self) -> list[Future[None]]:
        """The syncs that are still running or have failed. The child of a fork forgets those of its parent."""
        if self._process != os.getpid():
            self._process = os.getpid()
            self._started = []
        return [future for future in self._started if not future.done() or future.exception()]


def _sync(path: Path) -> None:
    with writing(path), contextlib.suppress(FileNotFoundError):
        disk.sync(path)
