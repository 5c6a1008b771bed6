"""What windows.sh adds to the Python under Wine."""

import time

_fine_time = time.time
# The clock of Windows ticks, and Dask waits until it has seen that. Wine's is too fine.
time.time = lambda: round(_fine_time(), 3)
