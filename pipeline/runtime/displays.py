"""Where progress is shown: on a terminal, in a log, or in a notebook."""

import datetime
import sys
from typing import Any, NamedTuple

from .forecast import TimeLeft

# The pause between two lines of a log is this fraction of the time so far, within these bounds in seconds.
_LOG_SHARE = 0.05
_LOG_SOONEST = 5
_LOG_LATEST = 60
_BAR_COLUMNS = 12


class State(NamedTuple):
    """What a run is doing, for how many seconds it has run, and what is `left`."""

    activity: str
    elapsed: float
    left: TimeLeft | None

    @property
    def left_in_words(self) -> str:
        if self.left is None:
            return ""
        if not self.left.is_whole and self.left.seconds < 1:
            # "At least no time" would say nothing.
            return ""
        qualifier = "about" if self.left.is_whole else "at least"
        return f"{qualifier} {show_seconds(self.left.seconds)} left"

    def __str__(self) -> str:
        return "; ".join(filter(None, [self.activity, self.left_in_words]))


def show_seconds(seconds: float) -> str:
    """A time for a message: hours, minutes and seconds, after any days."""
    return str(datetime.timedelta(seconds=round(min(seconds, 1e10))))


class Display:
    """The base of all displays. By itself it shows lines on standard error, and no state."""

    def say(self, line: str) -> None:
        """Show a line that stays."""
        print(line, file=sys.stderr, flush=True)

    def refresh(self, state: State) -> None:
        """Show the present state. This is called a few times a second."""

    def close(self) -> None:
        """Take the state off the screen."""


class Log(Display):
    """A display for a file or a pipe, which shows the state as a plain line now and then."""

    def __init__(self) -> None:
        self._due = float(_LOG_SOONEST)

    def refresh(self, state: State) -> None:
        if state.elapsed >= self._due and str(state):
            pause = min(max(_LOG_SHARE * state.elapsed, _LOG_SOONEST), _LOG_LATEST)
            self._due = state.elapsed + pause
            self.say(str(state))


class Bar(Display):
    """One line at the foot of a terminal. In a narrow one, the activity is cut short, and never the time."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
        self._live.start()

    def say(self, line: str) -> None:
        self._live.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def refresh(self, state: State) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        total = None if state.left is None else state.elapsed + state.left.seconds
        line = Table.grid(padding=(0, 1), expand=True)
        line.add_column(ratio=1, no_wrap=True, overflow="ellipsis")
        line.add_column(width=_BAR_COLUMNS)
        line.add_column(no_wrap=True)
        line.add_row(Text(state.activity), ProgressBar(total, state.elapsed, _BAR_COLUMNS), Text(state.left_in_words))
        self._live.update(line, refresh=True)

    def close(self) -> None:
        self._live.stop()


class Notebook(Display):
    """One output of the running cell, which is rewritten with the last lines and the state."""

    _LINES = 5

    def __init__(self, show: Any) -> None:
        self._lines: list[str] = []
        self._state = ""
        self._output = show({"text/plain": "starting"}, raw=True, display_id=True)

    def say(self, line: str) -> None:
        self._lines = [*self._lines, line][-self._LINES :]

    def refresh(self, state: State) -> None:
        self._show([*self._lines, str(state)])

    def close(self) -> None:
        self._show(self._lines)

    def _show(self, lines: list[str]) -> None:
        text = "\n".join(lines)
        if text != self._state:
            self._state = text
            self._output.update({"text/plain": text}, raw=True)


def suitable_display() -> Display:
    """The display for the place where this process runs: a notebook, a terminal, or else a log."""
    # Where nothing has imported IPython, there is no notebook.
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    if getattr(get_ipython(), "kernel", None) is not None:
        from IPython.display import display

        return Notebook(display)
    return Bar() if sys.stderr is not None and sys.stderr.isatty() else Log()
