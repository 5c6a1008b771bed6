"""The few file operations that a store needs, on a local disk or through fsspec."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from ..errors import InputError, SchurwalkError, writing
from ..runtime.arena import Arena
from ..runtime.runner import thread_pool
from ..runtime.scratch import advise, start_reading
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from . import disk
from .lease import LOCK, Lease, locked_error
from .ownership import own_files
from .syncing import BackgroundSyncs

# The marker file inside a fence. An object store has no empty folders, and workers read it to show that they see the
# fence.
FENCE_POST = "shared"
# Remote objects are uploaded and downloaded in steps of this many bytes.
_STEP = 1 << 23
# Each removal waits for a journal or a server, so this many threads remove files at once.
_REMOVERS = 8


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def open_folder(location: str | os.PathLike[str]) -> "Folder":
    """The folder at a path or a URL, which need not exist yet."""
    location = os.fspath(location)
    return RemoteFolder(location) if is_url(location) else LocalFolder(location.removeprefix("file://"))


class _Guarded:
    """The base of both kinds of folder, which stops the writes of a run that has ended or lost its lock.

    If the folder has a `lease`, each write first checks that the lease still holds. If it has a `fence`, which names
    one of its subfolders, writes fail once that subfolder has been removed.
    """

    location: str
    lease: Lease | None = None
    fence: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lease": None}

    def fenced(self, fence: str) -> Self:
        """A copy of the folder for tasks, which may outlive their run. It can write only while `fence` exists."""
        other = copy.copy(self)
        # A copy, like a pickle, comes without the lease.
        other.lease = self.lease
        other.fence = fence
        return other

    def _check_lease(self) -> None:
        if self.lease:
            self.lease.check()

    def _too_late(self) -> SchurwalkError:
        return SchurwalkError(f"the run that was writing {self.location} has ended, or has lost its lock")

    @contextlib.contextmanager
    def _holding(self, lease: Lease) -> Iterator[None]:
        """Take a `lease`, and have all writes inside the block check it."""
        with lease as self.lease:
            try:
                yield
            finally:
                self.lease = None


class LocalFolder(_Guarded):
    """A folder on a disk. Its methods take names that are relative to its `root`, with forward slashes."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.root = Path(location).expanduser().absolute()
        self._syncs = BackgroundSyncs()

    def names(self, name: str = "") -> list[str]:
        """The sorted names in the folder, or in its subfolder `name`. One that is missing has none."""
        try:
            return sorted(os.listdir(self.root / name))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{Path(self.location, name)} cannot be a store: {error.strerror}") from None

    def nearest_existing(self) -> Path:
        """The folder itself if it exists, and otherwise the nearest folder above it that does."""
        return next(folder for folder in (self.root, *self.root.parents) if folder.exists())

    def size(self) -> int:
        """The bytes of all that it holds."""
        size = 0
        for path in self.root.rglob("*"):
            # A lock's file comes and goes.
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        return size

    def read(self, name: str) -> bytes:
        return (self.root / name).read_bytes()

    def fetch(self, name: str, arena: Arena, begin: int = 0, end: int | None = None) -> Array:
        """Read the bytes `begin:end` of a file into the arena. Without an `end`, read the whole file.

        The result is shorter than the range if the file ends early.
        """
        with open(f"{self.root}/{name}", "rb") as file:
            if end is None:
                end = os.fstat(file.fileno()).st_size
            else:
                advise(file.fileno(), 0, 0, "RANDOM")
                file.seek(begin)
            data = arena.allocate(end - begin, np.uint8)
            return data[: file.readinto(data.data)]

    def prefetch(self, name: str, begin: int = 0, end: int | None = None) -> None:
        """Have the system start to read a file, or a range of its bytes."""
        with contextlib.suppress(OSError), open(f"{self.root}/{name}", "rb", buffering=0) as file:
            end = os.fstat(file.fileno()).st_size if end is None else end
            start_reading(file.fileno(), begin, end - begin)

    def write(self, name: str, chunks: Iterable[Any], durable: bool) -> None:
        """Write a file from some buffers. If it is `durable`, its bytes are synced before it takes its name."""
        with self.replacing(name, durable) as file:
            file.writelines(chunks)

    @contextlib.contextmanager
    def replacing(self, name: str, durable: bool) -> Iterator[IO[bytes]]:
        """A file to write, which appears whole or not at all."""
        self._check_lease()
        # The file is written inside the fence and then renamed, so the rename fails once the fence is removed.
        inside = None if self.fence is None else self.root / self.fence
        try:
            with disk.replacing(self.root / name, durable, inside) as file:
                yield file
        except SchurwalkError as error:
            if inside and not inside.is_dir():
                raise self._too_late() from None
            raise error from None

    def put(self, name: str, data: bytes, only_new: bool) -> None:
        """Write a lease's file. With `only_new`, raise `FileExistsError` if there is one."""
        if only_new:
            with open(self.root / name, "xb") as file:
                file.write(data)
        else:
            with disk.replacing(self.root / name, durable=False) as file:
                file.write(data)

    def drop(self, name: str) -> None:
        """Delete one file if it exists. Unlike `remove`, this checks neither the lease nor whose file it is."""
        (self.root / name).unlink(missing_ok=True)

    def sync_names(self, *folders: str) -> None:
        """Make the names in some directories survive a power cut."""
        for name in folders:
            with writing(self.root / name):
                disk.sync(self.root / name)

    def sync_soon(self, *names: str) -> None:
        """Start to sync some files and directories. They survive a power cut once `finish_syncs` has returned."""
        self._syncs.start(self.root / name for name in names)
        if self.fence is not None:
            # A worker must wait now, because the process that writes the manifest cannot wait for its syncs.
            self._syncs.finish()

    def finish_syncs(self) -> None:
        self._syncs.finish()

    def remove(self, name: str) -> None:
        """Delete our files at or under `name`, and the folders that are then empty. Users' files stay."""
        self._check_lease()
        self._syncs.wait()
        with writing(self.root / name):
            self._remove_own(name)
            # A late task may have added a file meanwhile.
            if (self.root / name).is_dir():
                self._remove_own(name)

    def _remove_own(self, name: str) -> None:
        """Make one attempt at `remove`: list the files, delete ours, and delete the folders that are left empty."""
        top = self.root / name
        files = [name] if top.is_file() else []
        folders = []
        for folder, _, names in os.walk(top, topdown=False):
            prefix = name + folder[len(str(top)) :].replace(os.sep, "/")
            files += [f"{prefix}/{file}" for file in names]
            folders.append(folder)
        _drop_all(self.drop, own_files(files, self.read))
        for folder in folders:
            with contextlib.suppress(OSError):
                os.rmdir(folder)

    @contextlib.contextmanager
    def locked(self, owner: str | None = None) -> Iterator[None]:
        """Lock the folder against other writers, or raise an error that says that `owner` is locked.

        A lease is always taken, because systems that share a disk do not see each other's file locks. Where the system
        has file locks, one is held as well, since that shows at once when the holder of a lease has died. The files of
        both are deleted afterwards.
        """
        owner = owner or self.location
        with contextlib.ExitStack() as stack:
            with writing(owner):
                self.root.mkdir(parents=True, exist_ok=True)
                try:
                    held = stack.enter_context(disk.system_lock(self.root / LOCK))
                except BlockingIOError:
                    raise locked_error(owner) from None
                if held:
                    stack.callback(self.drop, LOCK)
                stack.enter_context(self._holding(Lease(self, owner, first_number=1, system_lock=held)))
                stack.callback(self._syncs.wait)
                if not held:
                    # This runs while the lease is still held. Later, it could delete a file that another process has
                    # locked.
                    stack.callback(self.drop, LOCK)
            yield


def _drop_all(drop: Callable[[str], None], names: list[str]) -> None:
    """Call `drop` for each name, on several threads if there are many."""

    def drop_some(first: int) -> None:
        for name in names[first::_REMOVERS]:
            drop(name)

    if len(names) > 2 * _REMOVERS:
        list(thread_pool(_REMOVERS, "remover").map(drop_some, range(_REMOVERS)))
    else:
        # Waking the threads would take longer than a few removals.
        for first in range(_REMOVERS):
            drop_some(first)


def file_system(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path on it."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: {error}") from None


class RemoteFolder(_Guarded):
    """A folder at a URL. The methods that it shares with `LocalFolder` mean the same.

    Object stores write whole objects and need no syncing. Only those calls of fsspec are used that take a name as it
    is, and not as a pattern.
    """

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        self._fs, self.root = file_system(self.location)
        self._process = os.getpid()

    @property
    def fs(self) -> Any:
        """The fsspec file system. Its connections do not survive a fork, so a child gets one of its own."""
        return self._fs if self._process == os.getpid() else file_system(self.location)[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())

    def names(self, name: str = "") -> list[str]:
        folder = f"{self.root}/{name}".rstrip("/")
        try:
            listed = self.fs.ls(folder, detail=False)
        except FileNotFoundError:
            return []
        except Exception as error:
            raise InputError(f"cannot list {self.location}: {error}") from None
        paths = [path.rstrip("/") for path in listed]
        # An empty object may stand for the folder itself.
        return sorted({path.rsplit("/", 1)[-1] for path in paths if path != folder})

    def read(self, name: str) -> bytes:
        return self.fs.cat_file(f"{self.root}/{name}")

    def fetch(self, name: str, arena: Arena, begin: int = 0, end: int | None = None) -> Array:
        """As `LocalFolder.fetch`. Without an `end`, the object is read in one request, so it must be small."""
        path = f"{self.root}/{name}"
        if end is None:
            return arena.adopt({"data": np.frombuffer(self.read(name), np.uint8)[begin:]})["data"]
        data = arena.allocate(end - begin, np.uint8)
        for span in slices(end - begin, _STEP):
            found = np.frombuffer(self.fs.cat_file(path, start=begin + span.start, end=begin + span.stop), np.uint8)
            if len(found) < span.stop - span.start:
                return data[: span.start]
            data[span] = found
        return data

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        """Turn a failure to write `name` into an error of ours. File systems report one in many ways."""
        try:
            yield
        except (SchurwalkError, FileExistsError):
            raise
        except Exception as error:
            raise SchurwalkError(f"cannot write {self.location}/{name}: {str(error) or 'it is read-only'}") from None

    def write(self, name: str, chunks: Iterable[Any], durable: bool) -> None:
        """Write an object from some buffers. It appears whole or not at all."""
        self._check_lease()
        with self._writing(name):
            if self.fence and not self.fs.isfile(f"{self.root}/{self.fence}/{FENCE_POST}"):
                raise self._too_late()
            self._make_folder_for(name)
            file = self.fs.open(f"{self.root}/{name}", "wb", _STEP)
            try:
                for chunk in chunks:
                    for at in range(0, len(chunk), _STEP):
                        file.write(bytes(chunk[at : at + _STEP]))
            except BaseException:
                # Closing the file would publish the part that has been written so far.
                with contextlib.suppress(Exception):
                    file.discard()
                    file.closed = True
                raise
            file.close()

    def _make_folder_for(self, name: str) -> None:
        """Make the folder of the file `name`, on file systems that have real folders, such as SFTP.

        Object stores, which fsspec marks as asynchronous, are skipped: there, `makedirs` would create a bucket.
        """
        if not self.fs.async_impl:
            self.fs.makedirs(f"{self.root}/{name}".rpartition("/")[0], exist_ok=True)

    def copy(self, source: str, destination: str) -> None:
        """Copy one object, on the server if it can."""
        with self._writing(destination):
            self._make_folder_for(destination)
            try:
                self.fs.cp_file(f"{self.root}/{source}", f"{self.root}/{destination}")
            except NotImplementedError:
                with self.fs.open(f"{self.root}/{source}", "rb", _STEP) as file:
                    self.upload(destination, file)

    def upload(self, name: str, file: IO[bytes]) -> None:
        """Write an object from the rest of an open file."""
        self.write(name, iter(lambda: file.read(_STEP), b""), durable=True)

    def files(self, name: str) -> list[str]:
        """The names of the objects at or under `name`, relative to this folder."""
        with self._writing(name):
            found = self.fs.find(f"{self.root}/{name}")
        return [path.removeprefix(f"{self.root}/") for path in found if not path.endswith("/")]

    def put(self, name: str, data: bytes, only_new: bool) -> None:
        with self._writing(name):
            self._make_folder_for(name)
            self.fs.pipe_file(f"{self.root}/{name}", data, mode="create" if only_new else "overwrite")

    def drop(self, name: str) -> None:
        with self._writing(name), contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(f"{self.root}/{name}")

    def prefetch(self, name: str, begin: int = 0, end: int | None = None) -> None:
        return None

    def sync_names(self, *folders: str) -> None:
        return None

    def sync_soon(self, *names: str) -> None:
        return None

    def finish_syncs(self) -> None:
        return None

    def remove(self, name: str) -> None:
        """Delete our objects at or under `name`. This avoids fsspec's `rm`, which takes a name as a glob pattern."""
        self._check_lease()
        self.drop_all(own_files(self.files(name), self.read))

    def drop_all(self, names: list[str]) -> None:
        _drop_all(self.drop, names)

    def locked(self, owner: str | None = None) -> contextlib.AbstractContextManager[None]:
        """Keep other writers out by a lease, or raise an error that names the `owner`."""
        return self._holding(Lease(self, owner or self.location))


Folder = LocalFolder | RemoteFolder
