"""OUT.partial, where a task saves its steps until OUT is whole. It needs no store, and never writes to one."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..errors import InputError
from .folders import UNFINISHED, LocalFolder
from .lease import is_lock
from .store import EXCHANGE, Store
from .workspace import Workspace

_MARK = "job"


@dataclass(frozen=True)
class _Job:
    digest: str


@contextlib.contextmanager
def work_folder(workspace: Workspace, out: str | None, job: Callable[[], str]) -> Iterator[Workspace]:
    """`job` hashes all that the steps depend on. Those of another job are dropped. Without `out`, nothing is saved."""
    if out is None:
        yield workspace.working(stored=False)
        return
    folder = LocalFolder(out + UNFINISHED)
    store, mine = Store(workspace.arena, folder), _Job(job())

    def steps() -> list[str]:
        # Fences go first.
        names = sorted(folder.names(), key=lambda name: name != EXCHANGE)
        return [name for name in names if name != _MARK and not is_lock(name) and not name.endswith(UNFINISHED)]

    if steps() and store.read(_MARK, _Job) is None:
        raise InputError(f"{folder.location} is in the way: it is not an unfinished output of schurwalk")

    def clear() -> None:
        for name in steps():
            folder.remove(name)

    with folder.locked():
        if store.read(_MARK, _Job) != mine:
            clear()
            store.commit(_MARK, mine)
        folder.remove(EXCHANGE)
        yield replace(workspace, store=store).working(stored=True)
        clear()
        folder.remove(_MARK)
    with contextlib.suppress(OSError):
        folder.root.rmdir()
