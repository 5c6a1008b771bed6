"""The free stretches of a space that is handed out piece by piece: memory, or a file."""

import bisect
import threading
from collections import deque


class Gaps:
    def __init__(self, size: int) -> None:
        self._gaps, self._used = [(0, size)], 0
        # Finalizers can run inside `take`, so they only queue what they free.
        self._freed: deque[tuple[int, int]] = deque()
        self._lock = threading.Lock()

    def after_fork(self) -> None:
        self._lock = threading.Lock()

    def take(self, size: int) -> int | None:
        """The offset of the lowest gap that is long enough."""
        with self._lock:
            self._collect()
            for i, (offset, room) in enumerate(self._gaps):
                if room >= size:
                    self._gaps[i] = offset + size, room - size
                    self._used += size
                    return offset
        return None

    def take_pieces(self, size: int, shortest: int) -> list[tuple[int, int]]:
        """The offsets and lengths of some gaps, none under `shortest`, that add up to `size`. None if too few do."""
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
        self._freed.append((offset, size))

    def used(self) -> int:
        with self._lock:
            self._collect()
            return self._used

    def _collect(self) -> None:
        while self._freed:
            offset, size = self._freed.popleft()
            self._used -= size
            first = last = bisect.bisect(self._gaps, (offset, size))
            while last < len(self._gaps) and self._gaps[last][0] == offset + size:
                size += self._gaps[last][1]
                last += 1
            while first and sum(self._gaps[first - 1]) == offset:
                first -= 1
                offset, size = self._gaps[first][0], size + self._gaps[first][1]
            self._gaps[first:last] = [(offset, size)]
