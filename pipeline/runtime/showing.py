"""The argument `progress` of Python's long calls."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator

from ..errors import InputError
from .compiling import NOTICE, Compilations
from .displays import suitable_display
from .progress import Progress


@contextlib.contextmanager
def showing(progress: Progress, wanted: bool | None, call: str) -> Iterator[None]:
    """Show the `progress` of the Python function named `call` inside this block, if `wanted` is True.

    If `wanted` is False, nothing is shown. If it is None, only the notice that kernels are being compiled is logged,
    once in each process.
    """
    if wanted not in (None, True, False):
        raise InputError(f"progress should be True or False, not {wanted!r:.60}")
    if wanted is None:
        with Compilations(_log_compilation).listening():
            yield
    elif wanted and not progress.is_shown:
        began = time.monotonic()
        with progress.displayed_on(suitable_display()):
            yield
            progress.say(f"{call}: done in {time.monotonic() - began:.1f} s")
    else:
        yield


@functools.cache
def _log_compilation() -> None:
    logging.getLogger("schurwalk").warning("schurwalk: %s", NOTICE)
