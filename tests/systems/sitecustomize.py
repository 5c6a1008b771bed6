"""What windows.sh adds to the Python under Wine."""

import time
from asyncio.windows_events import IocpProactor

_fine_time = time.time
# The clock of Windows ticks, and Dask waits until it has seen that. Wine's is too fine.
time.time = lambda: round(_fine_time(), 3)

_LONGEST_SLEEP = 0.2
_select = IocpProactor.select


def _select_briefly(proactor, timeout=None):
    """Wine 8 now and then loses the byte that wakes an event loop, and Zarr would then wait for ever."""
    return _select(proactor, _LONGEST_SLEEP if timeout is None else min(timeout, _LONGEST_SLEEP))


IocpProactor.select = _select_briefly
