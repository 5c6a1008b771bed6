"""Giving back to the system what the C allocator has freed but keeps, which would otherwise break the budget.

Blosc takes an aligned buffer for each chunk, and glibc (2.36, at least) seldom reuses those. Each thread's heap then
grows by tens of megabytes for each size of buffer.
"""

import contextlib
import ctypes
import itertools
import mmap
import sys
from pathlib import Path

# Memory that is given back must be faulted in again, so this much may stay.
_SLACK = 32 << 20
_CALLS_BETWEEN_LOOKS = 16
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_calls, _least = itertools.count(), 0


def _anonymous() -> int:
    _, resident, shared = Path("/proc/self/statm").read_bytes().split()[:3]
    return (int(resident) - int(shared)) * mmap.PAGESIZE


def trim_heap() -> None:
    """Cheap to call often: it acts only when the process has grown since it last did."""
    global _least
    if _malloc_trim is None or next(_calls) % _CALLS_BETWEEN_LOOKS:
        return
    with contextlib.suppress(OSError):
        if (size := _anonymous()) > _least + _SLACK:
            _malloc_trim(ctypes.c_size_t(0))
            _least = _anonymous()
        else:
            _least = min(_least, size)
