"""How a command meets the terminal: progress, warnings, errors without tracebacks, and the exit status."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..doubts import SchurwalkWarning
from ..errors import InputError, SchurwalkError

if TYPE_CHECKING:
    from ..runtime.progress import Progress

FAULT, BAD_INPUT, NOT_CONVERGED = 1, 2, 3


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


@contextlib.contextmanager
def command(quiet: bool = False, resumable: str = "") -> Iterator["Progress"]:
    """`resumable` says what survives an interrupt."""
    try:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate))
            # These import numba, for which --help should not wait.
            from ..runtime.displays import Display, suitable_display
            from ..runtime.progress import Progress

            progress = Progress()
            if not quiet:
                stack.enter_context(progress.shown(suitable_display()))
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", SchurwalkWarning)
            speaker = Display() if quiet else progress
            warnings.showwarning = lambda message, *_, **__: speaker.say(_warning_line(message))
            yield progress
    except KeyboardInterrupt as stop:
        _leave(f"stopped. {resumable}".strip(), 143 if isinstance(stop, _Terminated) else 130)
    except SchurwalkError as error:
        _leave(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else FAULT)
    except MemoryError:
        _leave("error: out of memory. Give a smaller --memory, and large arrays go to scratch files.", FAULT)
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("SCHURWALK_DEBUG"):
            raise
        _leave(f"error: {type(error).__name__}: {error} (set SCHURWALK_DEBUG=1 for a traceback)", FAULT)


def _warning_line(warning: Warning | str) -> str:
    if isinstance(warning, SchurwalkWarning):
        return f"warning: {warning} [{warning.code}]"
    return f"warning: {warning}"


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr, flush=True)
    raise SystemExit(status)
