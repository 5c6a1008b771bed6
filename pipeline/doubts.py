"""Warnings: their codes, and the ways in which one is shown, accepted or kept for later.

A warning's words may change from release to release. Its code stays, so programs, `accept` and tests go by that.
"""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

# docs/warnings.md says what each code means.
Acceptable = Literal[
    "alignment",
    "bands",
    "barrier",
    "bipartite",
    "chunks",
    "columns",
    "comment",
    "components",
    "diagonal",
    "directions",
    "disk",
    "empty",
    "encoding",
    "floating",
    "format",
    "header",
    "island",
    "memory",
    "names",
    "nodata",
    "notes",
    "order",
    "path",
    "position",
    "projection",
    "repaired",
    "repeats",
    "rounding",
    "setting",
    "slices",
    "spellings",
    "stored",
    "unbalanced",
    "unused",
    "weight-column",
    "weights",
]
# A result that cannot be trusted is always warned of.
Code = Acceptable | Literal["not-converged"]


class SchurwalkWarning(UserWarning):
    """A result needs a second look: a column did not converge, or an input was adjusted.

    The attribute `code` names the kind of warning, and stays the same in later releases.
    """

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code


class Doubt(NamedTuple):
    """A warning that is not shown yet. A store keeps those about its graph, and repeats them in every run."""

    code: Code
    message: str


_accepted = contextvars.ContextVar[frozenset[str]]("accepted", default=frozenset())
_kept = contextvars.ContextVar[list[Doubt] | None]("kept", default=None)


def warn(code: Code, message: str) -> None:
    """Show a warning, unless the user accepts its code or a caller is `keeping` warnings."""
    kept = _kept.get()
    if kept is not None:
        if Doubt(code, message) not in kept:
            kept.append(Doubt(code, message))
    elif code not in _accepted.get():
        warnings.warn(SchurwalkWarning(message, code), stacklevel=_level_of_user())


@contextlib.contextmanager
def accepting(codes: Iterable[str] | None) -> Iterator[None]:
    """Show no warning with one of these codes, in this thread."""
    before = _accepted.set(_accepted.get() | frozenset(codes or ()))
    try:
        yield
    finally:
        _accepted.reset(before)


@contextlib.contextmanager
def keeping(doubts: list[Doubt]) -> Iterator[None]:
    """Add this thread's warnings to `doubts`, each once, and show none."""
    before = _kept.set(doubts)
    try:
        yield
    finally:
        _kept.reset(before)


def if_meant(code: Acceptable) -> str:
    """The last sentence of a warning that only `accept` settles."""
    return f"If that is meant, set accept: {code}."


def _level_of_user() -> int:
    """The `stacklevel` at which `warn` finds the first caller outside this package."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("schurwalk."):
        frame = frame.f_back
        level += 1
    return level
