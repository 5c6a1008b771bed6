"""The cores and the memory that this process may use, in a container or a batch job too."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path

# A reading is reused for this long. Taking one lasts half as long as a small solve, which people call in loops.
_FRESH_SECONDS = 0.1


def _recent(read: Callable[[], int]) -> Callable[[], int]:
    """A decorator by which a reading is reused for up to `_FRESH_SECONDS`."""
    cached = functools.lru_cache(maxsize=1)(lambda _: read())
    return lambda: cached(time.monotonic() // _FRESH_SECONDS)


@_recent
def cores() -> int:
    """The number of cores that this process may run on, or fewer if a control group has a quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Version 2 of control groups has the quota and its period in one file, and version 1 in two.
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        for group in _groups("cpu"):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                whole_cores = -(-quota // period)
                if quota > 0:
                    count = min(count, whole_cores)
    return count


@_recent
def available_memory() -> int:
    """The bytes that this process could still take, within the machine and within each of its control groups."""
    import psutil

    rooms = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = int((group / name).read_text())
                rooms.append(max(limit - _in_use(group), 0))
    return min(rooms)


def _in_use(group: Path) -> int:
    """The bytes that a control group uses, apart from the page cache, which the system can take back."""
    with contextlib.suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        # Versions 2 and 1 have other names for the same counts.
        names = ("anon", "shmem") if "anon" in counts else ("total_rss", "total_shmem")
        return sum(int(counts.get(name, 0)) for name in names)
    return 0


def _groups(controller: str) -> set[Path]:
    """The folders of our control groups and of all above them, in versions 1 and 2."""
    paths = {Path(".")}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            # A line is "number:controllers:path". That of version 2 names no controllers.
            _, _, after_number = line.partition(":")
            controllers, _, path = after_number.partition(":")
            if controller in controllers.split(",") or not controllers:
                group = Path(path.lstrip("/"))
                paths |= {group, *group.parents}
    return {Path("/sys/fs/cgroup", mount, path) for mount in ("", controller) for path in paths}
