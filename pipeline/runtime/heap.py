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

# The process may grow by this much before the heap is trimmed, as trimmed memory must be faulted in again.
_SLACK = 32 << 20
_CALLS_BETWEEN_LOOKS = 16
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_calls = itertools.count()
# The least that `_anonymous` has been since the heap was last trimmed.
_least = 0


def _anonymous() -> int:
    """The bytes of this process that are in memory, apart from those of files."""
    _, resident, shared = Path("/proc/self/statm").read_bytes().split()[:3]
    return (int(resident) - int(shared)) * mmap.PAGESIZE


def trim_heap() -> None:
    """Give the heap's free pages back. This is cheap to call often: it acts only when the process has grown."""
    global _least
    if _malloc_trim is None or next(_calls) % _CALLS_BETWEEN_LOOKS:
        return
    with contextlib.suppress(OSError):
        size = _anonymous()
        if size > _least + _SLACK:
            _malloc_trim(ctypes.c_size_t(0))
            _least = _anonymous()
        else:
            _least = min(_least, size)
