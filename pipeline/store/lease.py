"""A lock for storage that has none: a file that is made only if it is new, and renewed while its holder lives.

A lapsed lease is never overwritten, as two could do that at once. Its successor makes the file with the next number.
"""

import contextlib
import json
import os
import re
import socket
import threading
import time
import uuid
from typing import Any, Protocol

from ..errors import InputError, SchurwalkError

LOCK = ".lock"
SECONDS = 30


class _Files(Protocol):
    location: str

    def names(self) -> list[str]: ...
    def read(self, name: str) -> bytes: ...
    def put(self, name: str, data: bytes, only_new: bool) -> None: ...
    def drop(self, name: str) -> None: ...


def is_lock(name: str) -> bool:
    return bool(re.fullmatch(rf"\{LOCK}(-\d+)?", name))


class Lease:
    def __init__(self, files: _Files, owner: str) -> None:
        self._files, self._owner, self._token = files, owner, uuid.uuid4().hex
        self._stop, self._renewing, self._lost = threading.Event(), threading.Lock(), False

    def __enter__(self) -> "Lease":
        taken = self._numbers()
        self._number = max(taken, default=-1) + 1
        try:
            if any(map(self._alive, taken)):
                raise FileExistsError
            self._write(only_new=True)
            if not self._held() or any(map(self._alive, self._numbers() - {self._number})):
                self._files.drop(_name(self._number))
                raise FileExistsError
        except FileExistsError:
            raise InputError(
                f"{self._owner} is locked: another process is writing it. "
                f"The lock of a dead one lapses within {SECONDS} seconds."
            ) from None
        for number in taken:
            self._files.drop(_name(number))
        self._thread = threading.Thread(target=self._keep_renewing, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
        self._thread.join()
        if self._mine():
            self._files.drop(_name(self._number))

    def check(self) -> None:
        """Before each write. After a pause, the lease may be another's."""
        if time.time() - self._renewed > SECONDS / 2:
            self._renew()
        if self._lost:
            raise SchurwalkError(f"the lock on {self._owner} lapsed and another process took it, so this one stops")

    def _renew(self) -> None:
        with self._renewing:
            self._lost = self._lost or not self._held()
            if not self._lost:
                self._write(only_new=False)

    def _keep_renewing(self) -> None:
        while not self._stop.wait(SECONDS / 6):
            with contextlib.suppress(Exception):
                self._renew()

    def _write(self, only_new: bool) -> None:
        lease = {"host": socket.gethostname(), "pid": os.getpid(), "token": self._token, "time": (now := time.time())}
        self._files.put(_name(self._number), json.dumps(lease).encode(), only_new)
        self._renewed = now

    def _numbers(self) -> set[int]:
        return {int(name.partition("-")[2] or 0) for name in self._files.names() if is_lock(name)}

    def _read(self, number: int) -> dict[str, Any]:
        try:
            return json.loads(self._files.read(_name(number)))
        except (FileNotFoundError, ValueError):
            return {}

    def _mine(self) -> bool:
        return self._read(self._number).get("token") == self._token

    def _held(self) -> bool:
        return self._mine() and max(self._numbers(), default=-1) == self._number

    def _alive(self, number: int) -> bool:
        """It lapses by itself, and at once for a dead process of this host."""
        import psutil

        lease = self._read(number)
        dead = lease.get("host") == socket.gethostname() and not psutil.pid_exists(lease["pid"])
        return not dead and time.time() - lease.get("time", 0) <= SECONDS


def _name(number: int) -> str:
    return f"{LOCK}-{number}" if number else LOCK
