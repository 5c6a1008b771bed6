"""Telling the user what is going on: bars on a terminal, plain lines in a log, nothing from Python."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

# The seconds after which a log says that work goes on.
_SILENCE = 15


class Progress:
    """Silent. It keeps the time of each stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._nested = 0

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. One inside another counts towards the outer one."""
        began = time.perf_counter()
        self._nested += 1
        try:
            yield
        finally:
            self._nested -= 1
            if not self._nested:
                self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    @contextlib.contextmanager
    def diverted(self, only: bool) -> Iterator[list[str]]:
        """Collect what is said. If `only`, warnings alone are shown as well."""
        lines, say = list[str](), self.say

        def collect(line: str) -> None:
            lines.append(line)
            if not only or line.startswith("warning"):
                say(line)

        self.say = collect  # type: ignore[method-assign]
        try:
            yield lines
        finally:
            del self.say

    def say(self, line: str) -> None:
        return None

    def show(self, activity: str, done: int, total: int) -> None:
        return None

    def status(self, line: str) -> None:
        """How a long task is going. It may be called often."""
        return None

    def close(self) -> None:
        return None


class Log(Progress):
    def __init__(self) -> None:
        super().__init__()
        self._spoke = time.monotonic()

    def say(self, line: str) -> None:
        self._spoke = time.monotonic()
        print(line, file=sys.stderr, flush=True)

    def show(self, activity: str, done: int, total: int) -> None:
        if done and time.monotonic() - self._spoke > _SILENCE:
            self.say(f"{activity}: {done} of {total} tasks")

    def status(self, line: str) -> None:
        if time.monotonic() - self._spoke > _SILENCE:
            self.say(line)


class Bars(Progress):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress as RichProgress

        super().__init__()
        self._bars: Any = RichProgress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._bars.add_task("starting", total=None)
        self._bars.start()

    def say(self, line: str) -> None:
        self._bars.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def show(self, activity: str, done: int, total: int) -> None:
        self._bars.update(self._task, description=activity, completed=done, total=total)

    def status(self, line: str) -> None:
        self._bars.update(self._task, description=line)

    def close(self) -> None:
        self._bars.stop()
