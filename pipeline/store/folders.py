"""The few file operations that a store needs, on a local disk or through fsspec."""

import contextlib
import json
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, writing
from ..runtime.arena import Arena
from ..runtime.scratch import advise
from ..stages.support.arrays import Array

LOCK = ".lock"
UNFINISHED = ".partial"
_LEASE_SECONDS = 30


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
def replacing(path: Path, durable: bool = True, unique: bool = False) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all. `unique` allows for two writers at once."""
    temporary = path.with_name(f".{path.name}{'.' + uuid.uuid4().hex[:8] if unique else ''}{UNFINISHED}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "wb") as file:
                yield file
            if durable:
                sync(temporary)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def exclusive(path: Path, owner: str | Path) -> Iterator[None]:
    """Hold a lock that the system drops if this process dies. Its file goes with it, as Zarr would warn of it."""
    import filelock

    lock = filelock.FileLock(path, thread_local=False)
    with writing(owner):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            # The file is held open throughout, to tell whether a leaving holder removed it in between.
            with open(path, "ab") as opened:
                lock.acquire(blocking=False)
                taken = os.fstat(opened.fileno()).st_nlink > 0
        except filelock.Timeout:
            taken = False
    if not taken:
        lock.release()
        raise InputError(f"{owner} is locked: another process is writing it")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


class LocalFolder:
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

    def write(self, name: str, chunks: list[Any], durable: bool) -> None:
        with replacing(self.root / name, durable, unique=True) as file:
            file.writelines(chunks)

    def sync_names(self, *folders: str) -> None:
        """Make the names in some directories survive a power cut."""
        for name in folders:
            with writing(self.root / name):
                sync(self.root / name)

    def remove(self, name: str) -> None:
        path = self.root / name
        with writing(path), contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return exclusive(self.root / LOCK, self.location)


class RemoteFolder:
    """Object stores write whole objects and need no syncing."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location.rstrip("/")
        try:
            self.fs, self.root = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{location}: {error}") from None

    def names(self, name: str = "") -> list[str]:
        try:
            listed = self.fs.ls(f"{self.root}/{name}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        except Exception as error:
            raise InputError(f"cannot list {self.location}: {error}") from None
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in listed)

    def read(self, name: str) -> bytes:
        return self.fs.cat_file(f"{self.root}/{name}")

    def fetch(self, name: str, arena: Arena, begin: int = 0, end: int | None = None) -> Array:
        path, step = f"{self.root}/{name}", 1 << 23
        end = self.fs.size(path) if end is None else end
        data = arena.allocate(end - begin, np.uint8)
        for at in range(begin, end, step):
            chunk = self.fs.cat_file(path, start=at, end=min(at + step, end))
            data[at - begin : at - begin + step] = np.frombuffer(chunk, np.uint8)
        return data

    def write(self, name: str, chunks: list[Any], durable: bool) -> None:
        step = 1 << 23
        with writing(f"{self.location}/{name}"), self.fs.open(f"{self.root}/{name}", "wb", step) as file:
            for chunk in chunks:
                for at in range(0, len(chunk), step):
                    file.write(bytes(chunk[at : at + step]))

    def prefetch(self, name: str) -> None:
        return None

    def sync_names(self, *folders: str) -> None:
        return None

    def remove(self, name: str) -> None:
        with writing(f"{self.location}/{name}"), contextlib.suppress(FileNotFoundError):
            self.fs.rm(f"{self.root}/{name}", recursive=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """A lease, renewed while we live. It lapses by itself, and at once for a dead process of this host."""
        me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        stop = threading.Event()

        def renew() -> None:
            self.write(LOCK, [json.dumps(me | {"time": time.time()}).encode()], True)

        def keep_renewing() -> None:
            while not stop.wait(_LEASE_SECONDS / 6):
                with contextlib.suppress(Exception):
                    renew()

        if self._holder() is None:
            renew()
        if self._holder() != me["token"]:
            raise InputError(
                f"{self.location} is locked: another process is writing it. "
                f"The lock of a dead one lapses within {_LEASE_SECONDS} seconds."
            )
        thread = threading.Thread(target=keep_renewing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            self.remove(LOCK)

    def _holder(self) -> str | None:
        import psutil

        try:
            lease = json.loads(self.read(LOCK))
            dead = lease["host"] == socket.gethostname() and not psutil.pid_exists(lease["pid"])
            return None if dead or time.time() - lease["time"] > _LEASE_SECONDS else lease["token"]
        except (FileNotFoundError, ValueError, KeyError):
            return None


Folder = LocalFolder | RemoteFolder
