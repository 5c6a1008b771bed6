"""What must be done when a process forks, as `multiprocessing` does on Linux.

A child gets a copy of its parent's memory, but shares its open files and connections, and has only one thread.
"""

import os
import weakref
from collections.abc import Callable
from typing import Any, Protocol


class Inheritable(Protocol):
    def after_fork(self) -> None:
        """Called in a child. Another thread may have held a lock of this object, and will never release it."""


_forks = 0
_inheritable: "weakref.WeakSet[Any]" = weakref.WeakSet()


def fork_count() -> int:
    """Rises at each fork, in the parent and in the child. A file that was opened at a lower count is shared."""
    return _forks


def renew_after_fork(owner: Inheritable) -> None:
    """Have `owner.after_fork()` called in each child."""
    _inheritable.add(owner)


def only_here(clean_up: Callable[[], Any]) -> Callable[[], None]:
    """A function that calls `clean_up` in this process, and does nothing in a child, which must harm no parent."""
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
