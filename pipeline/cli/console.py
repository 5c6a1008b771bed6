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

# The exit statuses. As in a shell, that of a signal is 128 plus its number.
FAULT = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
_INTERRUPTED = 130
_TERMINATED = 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds a command as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


@contextlib.contextmanager
def command(quiet: bool = False, resumable: str = "") -> Iterator["Progress"]:
    """Surround the work of a command: show its progress and warnings, and turn an error into a message and an exit.

    `resumable` is added to the message after an interrupt, to tell the user how to resume.
    """
    try:
        with _terminal(quiet) as progress:
            yield progress
    except KeyboardInterrupt as stop:
        _leave(f"stopped. {resumable}".strip(), _TERMINATED if isinstance(stop, _Terminated) else _INTERRUPTED)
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


@contextlib.contextmanager
def _terminal(quiet: bool) -> Iterator["Progress"]:
    """For a while, catch SIGTERM, show progress unless `quiet`, and print each warning as one line."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier_handler = signal.signal(signal.SIGTERM, _terminate)
            stack.callback(signal.signal, signal.SIGTERM, earlier_handler)
        # These import numba, for which --help should not wait.
        from ..runtime.displays import Display, suitable_display
        from ..runtime.progress import Progress

        progress = Progress()
        if not quiet:
            stack.enter_context(progress.displayed_on(suitable_display()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", SchurwalkWarning)
        say = Display().say if quiet else progress.say_always
        warnings.showwarning = lambda message, *_, **__: say(_warning_line(message))
        yield progress


def _warning_line(warning: Warning | str) -> str:
    if isinstance(warning, SchurwalkWarning):
        return f"warning: {warning} [{warning.code}]"
    return f"warning: {warning}"


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr, flush=True)
    raise SystemExit(status)
