"""What must be done when a process forks, as `multiprocessing` does on Linux.

A child gets a copy of its parent's memory, but shares its open files and connections, and has only one thread.
"""

import os
import weakref
from collections.abc import Callable
from typing import Any, Protocol


class Inheritable(Protocol):
    """An object that must repair itself in the child of a fork."""

    def after_fork(self) -> None:
        """Replace this object's locks, which a thread that the child lacks may have held at the fork."""


_forks = 0
_inheritable: "weakref.WeakSet[Any]" = weakref.WeakSet()


def fork_count() -> int:
    """A count that rises at each fork, in both parent and child. A file opened at a lower count is shared by them."""
    return _forks


def renew_after_fork(owner: Inheritable) -> None:
    """Have `owner.after_fork()` called in each child."""
    _inheritable.add(owner)


def only_here(clean_up: Callable[[], Any]) -> Callable[[], None]:
    """Wrap `clean_up` so that it does nothing in the child of a fork, which must not remove what its parent uses."""
    process = os.getpid()

    def guarded() -> None:
        if os.getpid() == process:
            clean_up()

    return guarded


def _count_fork() -> None:
    global _forks
    _forks += 1


def _renew_all() -> None:
    for owner in list(_inheritable):
        owner.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_count_fork, after_in_child=_renew_all)
