"""The free stretches of a space that is handed out piece by piece: memory, or a file."""

import bisect
import threading
from collections import deque


class Gaps:
    """A first-fit allocator of the offsets `0:size`. Any number of threads may use it."""

    def __init__(self, size: int) -> None:
        # The offset and the length of each gap, in rising order. A gap may be empty.
        self._gaps = [(0, size)]
        self._used = 0
        # Finalizers can run inside `take`, so they only queue what they free.
        self._freed: deque[tuple[int, int]] = deque()
        self._lock = threading.Lock()

    def after_fork(self) -> None:
        self._lock = threading.Lock()

    def take(self, size: int) -> int | None:
        """Take `size` bytes from the lowest gap that is long enough. Returns their offset, or None if none is."""
        with self._lock:
            self._collect()
            for i, (offset, room) in enumerate(self._gaps):
                if room >= size:
                    self._gaps[i] = offset + size, room - size
                    self._used += size
                    return offset
        return None

    def take_pieces(self, size: int, shortest: int) -> list[tuple[int, int]]:
        """Take `size` bytes in pieces, from gaps that are at least `shortest` long.

        Returns the offset and the length of each piece, or an empty list if those gaps have too little.
        """
        with self._lock:
            self._collect()
            if sum(room for _, room in self._gaps if room >= shortest) < size:
                return []
            self._used += size
            pieces = []
            for i, (offset, room) in enumerate(self._gaps):
                if size and room >= shortest:
                    taken = min(size, room)
                    pieces.append((offset, taken))
                    self._gaps[i] = offset + taken, room - taken
                    size -= taken
            return pieces

    def give_back(self, offset: int, size: int) -> None:
        """Free a stretch that was taken. This takes no lock, so a finalizer may call it at any time."""
        self._freed.append((offset, size))

    def used(self) -> int:
        with self._lock:
            self._collect()
            return self._used

    def _collect(self) -> None:
        """Turn the stretches that were given back into gaps. The caller holds the lock."""
        while self._freed:
            offset, size = self._freed.popleft()
            self._used -= size
            self._add_gap(offset, size)

    def _add_gap(self, offset: int, size: int) -> None:
        """Insert a gap, and merge it with those that touch it on either side."""
        gaps = self._gaps
        end = offset + size
        first = last = bisect.bisect(gaps, (offset, size))
        while last < len(gaps):
            next_offset, next_size = gaps[last]
            if next_offset != end:
                break
            end += next_size
            last += 1
        while first:
            previous_offset, previous_size = gaps[first - 1]
            if previous_offset + previous_size != offset:
                break
            offset = previous_offset
            first -= 1
        gaps[first:last] = [(offset, end - offset)]
