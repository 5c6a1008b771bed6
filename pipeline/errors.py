"""The errors that users see."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# Access denied, a sharing violation, and a file that is mapped into memory.
_IN_USE_ON_WINDOWS = 5, 32, 1224
# A message lists at most so many things.
_EXAMPLES = 10


class SchurwalkError(Exception):
    """A fault while running, such as a full disk. The base of our other errors."""


class InputError(SchurwalkError, ValueError):
    """A file, array, option or store that cannot be used. The message names the cause."""


def plural(count: int, noun: str, nouns: str = "") -> str:
    """A count with its noun, as in "1,200 edges". `nouns` is the plural, if that is not made with an s."""
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {nouns or noun + 's'}"


def some_of(examples: Sequence[object], count: int | None = None, separator: str = ", ") -> str:
    """The first few of some things for a message, and how many more there are. `count` is that of all."""
    shown = [str(example) for example in examples[:_EXAMPLES]]
    if count is None:
        count = len(examples)
    text = separator.join(shown)
    more = count - len(shown)
    return f"{text} and {more:,} more" if more else text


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
        if getattr(error, "winerror", None) in _IN_USE_ON_WINDOWS:
            raise SchurwalkError(
                f"cannot write {place}: it is open in another program, or read-only. "
                "Close it there and repeat the command: stored work is kept."
            ) from None
        raise SchurwalkError(f"cannot write {place}: {error.strerror or error}") from None


def indefinite(name: str, reason: str, maybe_graph: bool = False) -> InputError:
    """The error for a matrix with eigenvalues of both signs. `maybe_graph` adds a hint on negative weights."""
    message = (
        f"{name} is indefinite: {reason}. schurwalk solves positive or negative semidefinite systems; use "
        "scipy.sparse.linalg.minres or spsolve."
    )
    if maybe_graph:
        message += " If it is a graph, no weight may be negative."
    return InputError(message)
