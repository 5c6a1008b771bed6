"""The errors and the warning that users see."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class SchurwalkError(Exception):
    """A fault while running, such as a full disk. The base of our other errors."""


class InputError(SchurwalkError, ValueError):
    """A file, array, option or store that cannot be used. The message names the cause."""


class SchurwalkWarning(UserWarning):
    """A result needs a second look: a column did not converge, or an input was adjusted."""


def warn(message: str) -> None:
    warnings.warn(message, SchurwalkWarning, stacklevel=3)


def plural(count: int, noun: str, nouns: str = "") -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


@contextmanager
def writing(place: str | Path) -> Iterator[None]:
    """Explain a failure to write to `place`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise SchurwalkError(
                f"no room on the disk for {place} ({error.strerror}). "
                "Free some space and repeat the command: stored work is kept."
            ) from None
        raise SchurwalkError(f"cannot write {place}: {error.strerror or error}") from None


def indefinite(name: str, reason: str, maybe_graph: bool = False) -> InputError:
    return InputError(
        f"{name} is indefinite: {reason}. schurwalk solves positive or negative semidefinite systems; use "
        "scipy.sparse.linalg.minres or spsolve." + " If it is a graph, no weight may be negative." * maybe_graph
    )
