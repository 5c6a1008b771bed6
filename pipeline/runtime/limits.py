"""The cores and the memory that this process may use, in a container or a batch job too."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path

# Reading the limits takes half as long as a small solve, which people call in loops.
_FRESH_SECONDS = 0.1


def _recent(read: Callable[[], int]) -> Callable[[], int]:
    cached = functools.lru_cache(maxsize=1)(lambda _: read())
    return lambda: cached(time.monotonic() // _FRESH_SECONDS)


@_recent
def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        for group in _groups("cpu"):
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                counts += [-(-quota // period)] * (quota > 0)
    return min(counts)


@_recent
def available_memory() -> int:
    import psutil

    rooms = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                rooms.append(max(int((group / name).read_text()) - _in_use(group), 0))
    return min(rooms)


def _in_use(group: Path) -> int:
    """What the system cannot take back, as it can the page cache."""
    with contextlib.suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return sum(
            int(counts.get(name, 0))
            for name in (("anon", "shmem") if "anon" in counts else ("total_rss", "total_shmem"))
        )
    return 0


def _groups(controller: str) -> set[Path]:
    """The folders of our control groups and of all above them, in versions 1 and 2."""
    paths = {Path(".")}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            controllers, _, path = line.partition(":")[2].partition(":")
            if controller in controllers.split(",") or not controllers:
                paths |= {Path(path.lstrip("/")), *Path(path.lstrip("/")).parents}
    return {Path("/sys/fs/cgroup", mount, path) for mount in ("", controller) for path in paths}
