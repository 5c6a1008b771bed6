"""The lock on a store or an output: a file that is created exclusively, and renewed while its holder lives.

Exclusive creation is all that it needs from the storage, so it works on a bucket, and between systems that share a
disk. A lapsed lease is never overwritten, because two processes could do that at once. The next holder creates a file
with the next number instead.
"""

import contextlib
import json
import os
import re
import socket
import sys
import threading
import time
import uuid
from pathlib import Path
from typing import Any, Protocol

from ..errors import InputError, SchurwalkError

LOCK = ".lock"
# A lease lapses this many seconds after it was last renewed.
SECONDS = 30


class _Files(Protocol):
    """What a lease needs of the folder that it locks."""

    location: str

    def names(self) -> list[str]: ...
    def read(self, name: str) -> bytes: ...
    def put(self, name: str, data: bytes, only_new: bool) -> None: ...
    def drop(self, name: str) -> None: ...


def is_lock(name: str) -> bool:
    """Whether a file's name is that of a lock: `.lock`, `.lock-1` and so on."""
    return bool(re.fullmatch(rf"\{LOCK}(-\d+)?", name))


def locked_error(owner: str, advice: str = "") -> InputError:
    return InputError(f"{owner} is locked: another process is writing it. {advice}".rstrip())


class Lease:
    """The lock on the folder `files`, which is held inside a `with` block. Errors name the `owner`.

    Its files are numbered from `first_number`. With `system_lock`, the caller holds the system's own lock too.
    """

    def __init__(self, files: _Files, owner: str, first_number: int = 0, system_lock: bool = False) -> None:
        self._files = files
        self._owner = owner
        self._first_number = first_number
        self._locking_kernel = _kernel() if system_lock else None
        self._token = uuid.uuid4().hex
        self._stop = threading.Event()
        self._renewing = threading.Lock()
        self._lost = False
        # The number of our file, which is chosen on entering, and the time at which that was last written.
        self._number = first_number
        self._renewed = 0.0
        self._thread = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> "Lease":
        taken = self._numbers()
        self._number = max(self._first_number, max(taken, default=-1) + 1)
        try:
            self._claim(taken)
        except FileExistsError:
            raise locked_error(self._owner, f"The lock of a dead one lapses within {SECONDS} seconds.") from None
        except OSError:
            # A full disk leaves an empty file.
            self._files.drop(_name(self._number))
            raise
        for number in taken:
            if number >= self._first_number:
                self._files.drop(_name(number))
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
        self._thread.join()
        if self._mine():
            self._files.drop(_name(self._number))

    def check(self) -> None:
        """Raise an error if the lease is lost. Call it before each write, as a paused process can lose its lease."""
        if time.time() - self._renewed > SECONDS / 2:
            self._renew()
        if self._lost:
            raise SchurwalkError(f"the lock on {self._owner} lapsed and another process took it, so this one stops")

    def _claim(self, taken: set[int]) -> None:
        """Make our file. Raise `FileExistsError` if one of the `taken` numbers is still held, or a rival came first."""
        if any(map(self._alive, taken)):
            raise FileExistsError
        self._write(only_new=True)
        # A rival may have made its file since we looked.
        if not self._held() or any(map(self._alive, self._numbers() - {self._number})):
            self._files.drop(_name(self._number))
            raise FileExistsError

    def _renew(self) -> None:
        """Write the present time into our file, unless the lease has been lost, which is then recorded for good."""
        with self._renewing:
            self._lost = self._lost or not self._held()
            if not self._lost:
                self._write(only_new=False)

    def _keep_renewing(self) -> None:
        while not self._stop.wait(SECONDS / 6):
            with contextlib.suppress(Exception):
                self._renew()

    def _write(self, only_new: bool) -> None:
        """Write our file, with the present time and all that `_alive` needs to judge it."""
        now = time.time()
        lease = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "pid_space": _pid_space(),
            "locking_kernel": self._locking_kernel,
            "token": self._token,
            "time": now,
        }
        self._files.put(_name(self._number), json.dumps(lease).encode(), only_new)
        self._renewed = now

    def _numbers(self) -> set[int]:
        """The numbers of the lock files that are there."""
        return {int(name.partition("-")[2] or 0) for name in self._files.names() if is_lock(name)}

    def _read(self, number: int) -> dict[str, Any]:
        """The contents of a lock file, or an empty dictionary if the file is missing or cut off."""
        try:
            return json.loads(self._files.read(_name(number)))
        except (FileNotFoundError, ValueError):
            return {}

    def _mine(self) -> bool:
        """Whether the file with our number is still the one that we wrote."""
        return self._read(self._number).get("token") == self._token

    def _held(self) -> bool:
        """Whether our file is still there, and has no successor."""
        return self._mine() and max(self._numbers(), default=-1) == self._number

    def _alive(self, number: int) -> bool:
        """Whether a lease still holds. It lapses after `SECONDS`, or at once if its holder is known to have died."""
        lease = self._read(number)
        if self._locking_kernel and lease.get("locking_kernel") == self._locking_kernel:
            # Its holder held the system's lock too. We hold that now, so the holder has gone.
            return False
        if lease.get("pid_space") == _pid_space() and not _running(lease["pid"]):
            return False
        return time.time() - lease.get("time", 0) <= SECONDS


def _kernel() -> str:
    """A name for the running kernel. Processes with the same name see each other's file locks.

    The host name is only a fallback, because containers on one machine share locks under different host names.
    """
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return socket.gethostname()


def _pid_space() -> str:
    """A name that is equal for processes that see each other's process numbers.

    A host name would not do: containers and WSL can have the host's name, but process numbers of their own.
    """
    namespace = ""
    with contextlib.suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{sys.platform} {_kernel()} {namespace}"


def _running(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _name(number: int) -> str:
    return f"{LOCK}-{number}" if number else LOCK
