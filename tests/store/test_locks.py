"""One lock for all systems that share a disk."""

import contextlib
import errno
import json
import os
import time
from pathlib import Path

import pytest

from schurwalk import InputError
from schurwalk.store import disk
from schurwalk.store.folders import open_folder

pytestmark = pytest.mark.usefixtures("here")

HOLDER = """
import sys, time
from schurwalk.store.folders import open_folder
with open_folder("s").locked():
    print("locked", flush=True)
    time.sleep(100)
"""


def locked(monkeypatch, system_locks):
    """Take the lock as Linux does, or as a system whose locks Linux does not see."""
    with monkeypatch.context() as patch, contextlib.ExitStack() as stack:
        if not system_locks:
            patch.setattr(disk, "system_lock", lambda path: contextlib.nullcontext(False))
        stack.enter_context(open_folder("s").locked())
        return stack.pop_all()


@pytest.mark.parametrize("second", [True, False])
@pytest.mark.parametrize("first", [True, False])
def test_systems_keep_each_other_out_without_hard_links(monkeypatch, first, second):
    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", no_links)
    with locked(monkeypatch, first):
        for _ in range(2):
            with pytest.raises(InputError, match="another process"):
                locked(monkeypatch, second)
    locked(monkeypatch, second).close()
    assert os.listdir("s") == []


@pytest.mark.parametrize("system_locks", [True, False])
def test_the_lock_of_a_killed_process_goes_at_once(spawn, monkeypatch, system_locks):
    holder = spawn("-c", HOLDER)
    assert holder.stdout.readline() == "locked\n"
    with pytest.raises(InputError, match="another process"):
        locked(monkeypatch, system_locks)
    holder.kill()
    holder.wait()
    locked(monkeypatch, system_locks).close()


def test_a_process_number_of_another_system_proves_nothing(monkeypatch):
    """Windows and WSL, or two containers, can have one host name."""
    with locked(monkeypatch, False):
        lease = json.loads(Path("s/.lock-1").read_text()) | {"pid": 2**22 + 5, "pid_space": "another"}
    Path("s/.lock-1").write_text(json.dumps(lease))
    with pytest.raises(InputError, match="lapses within"):
        locked(monkeypatch, True)
    Path("s/.lock-1").write_text(json.dumps(lease | {"time": time.time() - 60}))
    locked(monkeypatch, True).close()
