"""Run a command with little RAM really free, page cache included, and watch it from outside. Linux without swap only.

python benchmarks/squeeze.py FREE_GB COMMAND ...
"""

import contextlib
import mmap
import os
import resource
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import psutil

_SLAB = 1 << 26
OPEN_FILES = 1024


class Watched(NamedTuple):
    """In seconds and bytes. `memory` is the peak of the anonymous kind, and `disk` the peak of what was taken."""

    seconds: float
    moved: int
    memory: int
    disk: int
    status: int


@contextlib.contextmanager
def only_free(gigabytes):
    """Pin down the rest of the RAM, unless `gigabytes` is None."""
    assert not psutil.swap_memory().total, "swap would take the place of the missing RAM"
    # Should memory run out, the kernel is to end this process and its children.
    Path("/proc/self/oom_score_adj").write_text("1000")
    os.sync()
    with contextlib.ExitStack() as slabs:
        while gigabytes and psutil.virtual_memory().available - _SLAB > gigabytes * 1e9:
            slabs.enter_context(mmap.mmap(-1, _SLAB, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE))
        yield


def _moved():
    counters = psutil.disk_io_counters()
    return counters.read_bytes + counters.write_bytes


def _anonymous(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith(("RssAnon", "RssShmem")))


def watch(words, environment=None, kill_after=None, lines=None):
    """`kill_after` is the start of a line of output, and the seconds from it to a SIGKILL.

    The list `lines` gets each line of output, with the seconds at which it came.
    """
    began, before, free, memory, disk = time.monotonic(), _moved(), shutil.disk_usage(".").free, 0, 0
    process = subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))

    def relay():
        for line in process.stdout:
            seconds, moved = time.monotonic() - began, (_moved() - before) / 1e9
            figures = f"{seconds:5.0f} s {moved:6.1f} GB moved {disk / 1e9:5.1f} GB taken"
            print(figures, line, end="", file=sys.stderr, flush=True)
            if lines is not None:
                lines.append((seconds, line))
            if kill_after and line.startswith(kill_after[0]):
                threading.Timer(kill_after[1], process.kill).start()

    reader = threading.Thread(target=relay)
    reader.start()
    while process.poll() is None:
        with contextlib.suppress(OSError):
            memory, disk = max(memory, _anonymous(process.pid)), max(disk, free - shutil.disk_usage(".").free)
        time.sleep(0.05)
    seconds = time.monotonic() - began
    reader.join()
    os.sync()
    return Watched(seconds, _moved() - before, memory, disk, process.returncode)


if __name__ == "__main__":
    with only_free(float(sys.argv[1])):
        print(watch(sys.argv[2:]))
