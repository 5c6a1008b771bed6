"""Noticing when numba compiles our kernels, which takes many seconds in a first run on a machine."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

NOTICE = "compiling kernels for this machine; later runs use the cache"
_PACKAGE = __name__.partition(".")[0]


class Compilations(event.Listener):
    """A numba listener that times our kernels' compilation, and calls `announce` once, when the first begins."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce
        self._lock = threading.Lock()
        # The number of running compilations, the time since which some have been running, and the seconds spent before.
        self._depth = 0
        self._began = 0.0
        self._seconds = 0.0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with event.install_listener("numba:compile", self):
            yield

    def clock(self) -> float:
        """Seconds on a clock that stands still during compilation."""
        with self._lock:
            now = self._began if self._depth else time.monotonic()
            return now - self._seconds

    def on_start(self, started: Any) -> None:
        """Numba calls this when it begins to compile any function."""
        if not _is_ours(started):
            return
        with self._lock:
            announce = self._announce
            self._announce = None
            if not self._depth:
                self._began = time.monotonic()
            self._depth += 1
        if announce:
            announce()

    def on_end(self, ended: Any) -> None:
        """Numba calls this when it has compiled one."""
        with self._lock:
            # A compilation may have begun before this was listening.
            if _is_ours(ended) and self._depth:
                self._depth -= 1
                if not self._depth:
                    self._seconds += time.monotonic() - self._began


def _is_ours(compilation: Any) -> bool:
    """Whether an event of numba's concerns a kernel of this package."""
    function = getattr(compilation.data["dispatcher"], "py_func", None)
    return str(getattr(function, "__module__", "")).startswith(_PACKAGE)
