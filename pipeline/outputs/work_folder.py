"""OUT.partial: the lock on a result, the place where its files are written, and the saved steps of its task."""

import contextlib
import getpass
import os
import stat
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError, SchurwalkError, writing
from ..runtime.arena import Arena
from ..store.folders import Folder, LocalFolder, RemoteFolder, is_url
from ..store.lease import is_lock
from ..store.manifests import digest
from ..store.ownership import UNFINISHED, is_view_settings, own_files
from ..store.store import EXCHANGE, Store
from ..store.workspace import Workspace
from .switch import JOURNAL, complete_switch, remove_local

# The subfolders for the staged files of the result, and for the old files that they replace.
NEW = "schurwalk-new"
OLD = "schurwalk-old"
# What a solve keeps here: the list of its finished columns, and those columns. Earlier releases also had `image`.
_OF_A_SOLVE = "journal", "x.npy", "x.zarr", "image"
_MARK = "job"


@dataclass(frozen=True)
class _Job:
    """The manifest that holds the hash of the job to which the saved steps belong."""

    digest: str


class WorkFolder:
    """The work folder of the result `out`.

    `local` is the folder on a disk in which files are staged and steps are saved. `beside` is next to the result, so
    that writers on any machine find its lock and the journal of a switch. They are one folder unless the result is at a
    URL: `local` is then in `scratch`.
    """

    def __init__(self, out: str, scratch: str | None) -> None:
        self.out = out
        self.name = os.path.basename(out)
        self._private: Path | None = None
        self.beside: Folder
        if is_url(out):
            self._private = Path(scratch or tempfile.gettempdir(), f"schurwalk-{digest([_user(), out])}").absolute()
            self.local = LocalFolder(str(self._private / (self.name + UNFINISHED)))
            self.beside = RemoteFolder(out + UNFINISHED)
        else:
            self.local = self.beside = LocalFolder(os.path.realpath(out) + UNFINISHED)

    @property
    def new(self) -> Path:
        return self.local.root / NEW

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers of this result out. Afterwards, the folder stays only if it holds work to resume."""
        missing = [folder for folder in self.local.root.parents if not folder.exists()]
        self._refuse_strangers()
        try:
            with contextlib.ExitStack() as locks:
                self._make()
                locks.enter_context(self.local.locked(self.out))
                if self.beside is not self.local:
                    locks.enter_context(self.beside.locked(self.out))
                complete_switch(self.beside)
                self.local.remove(EXCHANGE)
                yield
        finally:
            above = missing if self._private is None else [self._private]
            for folder in [self.local.root, *above]:
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def with_steps(self, workspace: Workspace, job: str) -> Workspace:
        """A workspace whose store is this folder, in which a task saves its steps.

        `job` is a hash of all that the steps depend on. Steps that were saved under another hash are deleted.
        """
        store = Store(workspace.arena, self.local)
        if self.job_of_steps(workspace.arena) != job:
            self.clear()
            store.commit(_MARK, _Job(job))
        return replace(workspace, store=store).working(stored=True)

    def job_of_steps(self, arena: Arena) -> str | None:
        """The hash that `with_steps` was given, if the folder has steps."""
        mark = Store(arena, self.local).read(_MARK, _Job)
        return mark.digest if mark else None

    def clear(self) -> None:
        """Delete all our work. The job's hash goes before its steps, so that no run resumes from half-deleted steps."""
        for name in dict.fromkeys([EXCHANGE, _MARK, *self.local.names()]):
            if self._is_plain_work(name):
                remove_local(self.local.root / name)
            elif not is_lock(name):
                self.local.remove(name)

    def has_open_switch(self) -> bool:
        """Whether the journal of an unfinished switch is here. If the storage does not answer, it is assumed to be."""
        try:
            return JOURNAL in self.beside.names()
        except SchurwalkError:
            return True

    def clear_switch(self, keep_new: bool) -> None:
        """Delete the old files that were replaced, and the new ones that were not published.

        With `keep_new`, the new files on the local disk stay.
        """
        remove_local(self.local.root / OLD)
        if not keep_new:
            remove_local(self.new)
        if isinstance(self.beside, RemoteFolder):
            with contextlib.suppress(SchurwalkError):
                self.beside.drop_all(self.beside.files(NEW) + self.beside.files(OLD))

    def _is_plain_work(self, name: str) -> bool:
        """Whether `name` is a file or folder of ours that is not a stage of a store, and so can simply be deleted."""
        return name in (NEW, OLD, JOURNAL, *_OF_A_SOLVE, self.name)

    def _make(self) -> None:
        """Create the local folder. It is private if it stands in for a URL, or if the old result is private."""
        with writing(self.out):
            if self._private:
                self._private.mkdir(0o700, parents=True, exist_ok=True)
                if hasattr(os, "getuid") and self._private.lstat().st_uid != os.getuid():
                    raise InputError(f"{self._private} is another user's; set scratch")
            self.local.root.mkdir(0o700 if _is_private(self.out) else 0o777, parents=True, exist_ok=True)

    def _refuse_strangers(self) -> None:
        """Refuse to use a file or folder that has the work folder's name, but that schurwalk did not make."""
        root = self.local.root
        if root.exists() and not (root.is_dir() and all(map(self._is_ours, self.local.names()))):
            raise InputError(f"{root} is in the way: it is not an unfinished output of schurwalk")

    def _is_ours(self, name: str) -> bool:
        """Whether schurwalk made the entry `name` in the local folder, or can safely leave it there."""
        if self._is_plain_work(name) or is_lock(name) or is_view_settings(name) or name.endswith(UNFINISHED):
            return True
        if (self.local.root / _MARK).is_dir():
            # Whatever else was put into a folder of ours is left alone.
            return True
        path = self.local.root / name
        files = [file.relative_to(self.local.root).as_posix() for file in path.rglob("*") if not file.is_dir()]
        return not path.is_file() and len(own_files(files, self.local.read)) == len(files)


def _is_private(path: str) -> bool:
    """Whether there is a result that only its owner can read. Its successor must then not be readable on its way."""
    try:
        return not os.stat(path).st_mode & (stat.S_IRGRP | stat.S_IROTH)
    except (OSError, ValueError):
        return False


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container's user may have no name.
        return ""
