"""The few file operations that a store needs, on a local disk or through fsspec."""

import contextlib
import copy
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self, cast

import numpy as np

from ..errors import InputError, SchurwalkError, writing
from ..runtime.arena import Arena
from ..runtime.runner import thread_pool
from ..runtime.scratch import advise
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .lease import LOCK, Lease

UNFINISHED = ".partial"
# The file that makes a fence stand.
FENCE_POST = "shared"
# Objects move in steps of this many bytes.
_STEP = 1 << 23


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def open_folder(location: str | os.PathLike[str]) -> "Folder":
    location = os.fspath(location)
    return RemoteFolder(location) if is_url(location) else LocalFolder(location.removeprefix("file://"))


def sync(path: str | Path) -> None:
    """Make a file's bytes, or a directory's names, survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(
    path: Path, durable: bool = True, unique: bool = False, inside: Path | None = None
) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all. `unique` allows for two writers. It may begin `inside`."""
    temporary = (inside or path.parent) / f".{path.name}{'.' + uuid.uuid4().hex[:16] if unique else ''}{UNFINISHED}"
    with writing(path):
        if inside is None:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "wb") as file:
                yield file
            if durable:
                sync(temporary)
            if inside and inside.is_dir():
                path.parent.mkdir(parents=True, exist_ok=True)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


class _Guarded:
    """A folder that is written only while its `lease` holds, and while its `fence`, a folder inside it, stands."""

    location: str
    lease: Lease | None = None
    fence: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lease": None}

    def fenced(self, fence: str) -> Self:
        """A copy for tasks, which can run late. Removing the fence ends their writes."""
        other = copy.copy(self)
        other.lease, other.fence = self.lease, fence
        return other

    def _check_lease(self) -> None:
        if self.lease:
            self.lease.check()

    def _too_late(self) -> SchurwalkError:
        return SchurwalkError(f"the run that was writing {self.location} has ended, or has lost its lock")

    @contextlib.contextmanager
    def _leased(self, owner: str) -> Iterator[None]:
        with Lease(cast(Any, self), owner) as self.lease:
            try:
                yield
            finally:
                self.lease = None


class LocalFolder(_Guarded):
    def __init__(self, location: str) -> None:
        self.location, self.root = location, Path(location).expanduser().absolute()

    def names(self, name: str = "") -> list[str]:
        try:
            return sorted(os.listdir(self.root / name))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{Path(self.location, name)} cannot be a store: {error.strerror}") from None

    def read(self, name: str) -> bytes:
        return (self.root / name).read_bytes()

    def fetch(self, name: str, arena: Arena, begin: int = 0, end: int | None = None) -> Array:
        """A file's bytes, or those of a range that are there."""
        with open(f"{self.root}/{name}", "rb") as file:
            if end is None:
                end = os.fstat(file.fileno()).st_size
            else:
                advise(file.fileno(), 0, 0, "RANDOM")
                file.seek(begin)
            data = arena.allocate(end - begin, np.uint8)
            return data[: file.readinto(data.data)]

    def prefetch(self, name: str) -> None:
        with contextlib.suppress(OSError), open(f"{self.root}/{name}", "rb", buffering=0) as file:
            advise(file.fileno(), 0, 0, "WILLNEED")

    def write(self, name: str, chunks: Iterable[Any], durable: bool) -> None:
        self._check_lease()
        # Written inside the fence, a file cannot take its name once that is gone.
        inside = None if self.fence is None else self.root / self.fence
        try:
            with replacing(self.root / name, durable, unique=True, inside=inside) as file:
                file.writelines(chunks)
        except SchurwalkError as error:
            raise (self._too_late() if inside and not inside.is_dir() else error) from None

    def put(self, name: str, data: bytes, only_new: bool) -> None:
        """For a lease. Links are atomic on every network file system."""
        temporary = self.root / f".{uuid.uuid4().hex}{UNFINISHED}"
        try:
            temporary.write_bytes(data)
            (os.link if only_new else os.replace)(temporary, self.root / name)
        finally:
            temporary.unlink(missing_ok=True)

    def drop(self, name: str) -> None:
        (self.root / name).unlink(missing_ok=True)

    def sync_names(self, *folders: str) -> None:
        """Make the names in some directories survive a power cut."""
        for name in folders:
            with writing(self.root / name):
                sync(self.root / name)

    def remove(self, name: str) -> None:
        self._check_lease()
        path = self.root / name
        with writing(path), contextlib.suppress(FileNotFoundError):
            if path.is_symlink() or not path.is_dir():
                return path.unlink()
            # Each file waits for the file system's journal, so several go at once.
            inner = filter(Path.is_dir, path.iterdir())
            list(thread_pool(8, "remover").map(lambda folder: shutil.rmtree(folder, ignore_errors=True), inner))
            # NFS keeps a file that is still open somewhere under another name, and a late task may add one.
            shutil.rmtree(path, ignore_errors=True)
            if any(not (file.is_dir() or file.name.startswith(".")) for file in path.rglob("*")):
                shutil.rmtree(path)

    @contextlib.contextmanager
    def locked(self, owner: str | None = None) -> Iterator[None]:
        """A lock that the system drops if this process dies, or else a lease. Its file goes, as Zarr warns of it."""
        owner, path = owner or self.location, self.root / LOCK
        with contextlib.ExitStack() as stack:
            with writing(owner):
                self.root.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(open(path, "ab"))
            taken = _flock(file)
            if taken is None:
                stack.close()
                with writing(owner):
                    stack.enter_context(self._leased(owner))
            # A leaving holder may have removed the file in between.
            elif not (taken and os.fstat(file.fileno()).st_nlink):
                raise InputError(f"{owner} is locked: another process is writing it")
            else:
                stack.callback(self.drop, LOCK)
            yield


def _flock(file: IO[bytes]) -> bool | None:
    """None where the system has no such locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except (ImportError, OSError):
        return None
    return True


def file_system(url: str) -> tuple[Any, str]:
    """And the path there."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: {error}") from None


class RemoteFolder(_Guarded):
    """Object stores write whole objects and need no syncing. Only calls that take a name as it is are used."""

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        self.fs, self.root = file_system(self.location)

    def names(self, name: str = "") -> list[str]:
        folder = f"{self.root}/{name}".rstrip("/")
        try:
            listed = self.fs.ls(folder, detail=False)
        except FileNotFoundError:
            return []
        except Exception as error:
            raise InputError(f"cannot list {self.location}: {error}") from None
        # An empty object may stand for the folder itself.
        return sorted({path.rstrip("/").rsplit("/", 1)[-1] for path in listed if path.rstrip("/") != folder})

    def read(self, name: str) -> bytes:
        return self.fs.cat_file(f"{self.root}/{name}")

    def fetch(self, name: str, arena: Arena, begin: int = 0, end: int | None = None) -> Array:
        """Without an `end`, the object is a chunk, and so small."""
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
        """File systems that cannot write say so in many ways."""
        try:
            yield
        except (SchurwalkError, FileExistsError):
            raise
        except Exception as error:
            raise SchurwalkError(f"cannot write {self.location}/{name}: {error or 'it is read-only'}") from None

    def write(self, name: str, chunks: Iterable[Any], durable: bool) -> None:
        self._check_lease()
        with self._writing(name):
            if self.fence and not self.fs.isfile(f"{self.root}/{self.fence}/{FENCE_POST}"):
                raise self._too_late()
            with self.fs.open(f"{self.root}/{name}", "wb", _STEP) as file:
                for chunk in chunks:
                    for at in range(0, len(chunk), _STEP):
                        file.write(bytes(chunk[at : at + _STEP]))

    def put(self, name: str, data: bytes, only_new: bool) -> None:
        with self._writing(name):
            self.fs.pipe_file(f"{self.root}/{name}", data, mode="create" if only_new else "overwrite")

    def drop(self, name: str) -> None:
        self._delete(f"{self.root}/{name}")

    def _delete(self, path: str) -> None:
        with self._writing(path.removeprefix(f"{self.root}/")), contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(path)

    def prefetch(self, name: str) -> None:
        return None

    def sync_names(self, *folders: str) -> None:
        return None

    def remove(self, name: str) -> None:
        """Not by fsspec's `rm`, to which a name is a pattern."""
        self._check_lease()
        with self._writing(name):
            list(thread_pool(8, "remover").map(self._delete, self.fs.find(f"{self.root}/{name}")))

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return self._leased(self.location)


Folder = LocalFolder | RemoteFolder
