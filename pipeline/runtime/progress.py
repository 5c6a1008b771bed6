"""A run's progress: the time that each stage took, and for a display, the present activity and the time left."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import plural
from . import costs
from .compiling import NOTICE, Compilations
from .displays import Display, State
from .forecast import SOLVE, Forecast

_REFRESH_SECONDS = 0.25


class Iterated(NamedTuple):
    """A report from the block that solves some `columns`, after one of its iterations.

    `share` is the estimated fraction of the block's work that is done, or None if there is no estimate.
    """

    columns: range
    iterations: int
    residual: float
    share: float | None


class _Part(NamedTuple):
    """A step of the running work. The arguments of `Progress.part` explain the fields."""

    activity: str | None
    share: float
    rest: float


class _Watch:
    """The state that `Progress` keeps only while it is shown."""

    def __init__(self, display: Display) -> None:
        self.display = display
        self.compilations = Compilations(lambda: display.say(NOTICE))
        self.forecast = Forecast(self.compilations.clock, costs.unsized_unit_seconds())
        self.activity = ""
        # The kinds of the nested work that is running, outermost first. Only the outermost is forecast.
        self.kinds: list[str] = []
        # The share of that work which this run has done, and its present step.
        self.done = 0.0
        self.part: _Part | None = None
        # Of a solve: the number of its columns, and for each block how many columns' worth of work it has done.
        self.columns = 0
        self.blocks: dict[range, float] = {}
        self._began = time.monotonic()

    def part_doing(self, activity: str) -> _Part | None:
        """The present step, if it is the one whose tasks are this `activity`."""
        part = self.part
        return part if part and part.activity == activity else None

    def refresh_until(self, stop: threading.Event) -> None:
        """The body of the progress thread: refresh the display a few times a second until `stop` is set."""
        while not stop.wait(_REFRESH_SECONDS):
            elapsed = time.monotonic() - self._began
            self.display.refresh(State(self.activity, elapsed, self.forecast.time_left()))


class _Collection(NamedTuple):
    """The `lines` that were said so far, and whether to `hide` them from the display."""

    lines: list[str]
    hide: bool


class Progress:
    """Receives the reports of a run's stages, and turns them into a status line and an estimate of the time left.

    `seconds` always records the time of each stage. All other reports are ignored outside a `displayed_on` block.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._nested = 0
        self._watch: _Watch | None = None
        self._collection: _Collection | None = None

    @property
    def is_shown(self) -> bool:
        return self._watch is not None

    def clock(self) -> float:
        """A monotonic time in seconds. While progress is shown, it stands still during compilation."""
        watch = self._watch
        return watch.compilations.clock() if watch else time.monotonic()

    @contextlib.contextmanager
    def displayed_on(self, display: Display) -> Iterator[None]:
        """Show progress inside this block. A thread keeps the `display` up to date, however long a step takes."""
        watch = _Watch(display)
        self._watch = watch
        stop = threading.Event()
        thread = threading.Thread(target=watch.refresh_until, args=(stop,), name="schurwalk-progress", daemon=True)
        thread.start()
        try:
            with watch.compilations.listening():
                yield
        finally:
            self._watch = None
            stop.set()
            thread.join()
            display.close()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. One inside another counts towards the outer one."""
        began = time.perf_counter()
        self._nested += 1
        self.status(name)
        try:
            yield
        finally:
            self._nested -= 1
            if not self._nested:
                self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    @contextlib.contextmanager
    def collecting(self, hide: bool) -> Iterator[list[str]]:
        """Yield a list that collects the lines of this block. With `hide`, only the warnings are shown as well."""
        lines: list[str] = []
        outer = self._collection
        self._collection = _Collection(lines, hide)
        try:
            yield lines
        finally:
            self._collection = outer

    def say(self, line: str) -> None:
        """Show a line that stays."""
        collection = self._collection
        if collection and collection.hide:
            collection.lines.append(line)
        else:
            self.say_always(line)

    def say_always(self, line: str) -> None:
        """Show a line even while others are hidden. This is for warnings."""
        if self._collection:
            self._collection.lines.append(line)
        if watch := self._watch:
            watch.display.say(line)

    def status(self, line: str) -> None:
        """Replace the line that says what the run is doing. This is cheap enough to call often."""
        if watch := self._watch:
            watch.activity = line

    def count_tasks(self, activity: str, done: int, total: int) -> None:
        """Report that `done` of the `total` tasks of an activity have finished."""
        watch = self._watch
        if not watch:
            return
        watch.activity = f"{activity}: {done:,} of {total:,} tasks" if total > 1 else activity
        part = watch.part_doing(activity)
        if part and done and len(watch.kinds) == 1:
            share_done = watch.done + part.share * done / total
            share_left = part.share * (1 - done / total) + part.rest
            watch.forecast.report(share_done, share_left)

    def set_graph_size(self, size: costs.Size) -> None:
        """Report the graph's size, from which the forecast gets the seconds for each unit of work."""
        if watch := self._watch:
            watch.forecast.size(costs.unit_seconds(size))

    def expect(self, units: dict[str, float], other_seconds: float = 0.0, is_whole: bool = True) -> None:
        """See `Forecast.expect`."""
        if watch := self._watch:
            watch.forecast.expect(units, other_seconds, is_whole)

    def skip(self, kind: str, units: float) -> None:
        """Take `units` of the expected work off the forecast, as they need not be done. Ignored inside `working`."""
        watch = self._watch
        if watch and not watch.kinds:
            watch.forecast.skip(kind, units)

    def skip_columns(self, count: int) -> None:
        self.skip(SOLVE, count)

    @contextlib.contextmanager
    def working(self, kind: str, units: float = 1.0) -> Iterator[None]:
        """Mark this block as `units` of one of the forecast's kinds of work. Nested work is part of the outer work."""
        watch = self._watch
        if not watch:
            yield
            return
        watch.kinds.append(kind)
        if len(watch.kinds) == 1:
            watch.done = 0.0
            watch.forecast.begin(kind, units)
        try:
            yield
        finally:
            watch.kinds.pop()
            if not watch.kinds:
                watch.forecast.end(1.0 if kind == SOLVE else watch.done)

    @contextlib.contextmanager
    def part(self, kind: str, share: float, rest: float, activity: str | None = None) -> Iterator[None]:
        """Mark this block as one step of the running work. It is ignored unless only work of this `kind` is running.

        `share` is the step's estimated fraction of that work, and `rest` the fraction that follows it. Only steps that
        run count as done, so those that a resumed run skips do not distort its pace. If `activity` is given, the
        finished tasks of that name show how far the step has come.
        """
        watch = self._watch
        if not watch or watch.kinds != [kind]:
            yield
            return
        watch.part = _Part(activity, share, rest)
        watch.forecast.report(watch.done, share + rest)
        try:
            yield
        finally:
            revised = watch.part or _Part(activity, share, rest)
            watch.part = None
            watch.done += revised.share
            watch.forecast.report(watch.done, revised.rest)

    def revise(self, activity: str, rest: float) -> None:
        """Correct the `rest` of the present step, if its tasks are this `activity`."""
        watch = self._watch
        if not watch:
            return
        part = watch.part_doing(activity)
        if part and len(watch.kinds) == 1:
            watch.part = part._replace(rest=rest)

    def resume(self, activity: str, finished: int, total: int) -> None:
        """Tell that an earlier run `finished` some of an activity's `total` tasks, and shrink the step to match."""
        self.say(f"{activity}: resuming after {plural(finished, 'finished task')}")
        watch = self._watch
        if not watch:
            return
        part = watch.part_doing(activity)
        if part:
            watch.part = part._replace(share=part.share * (1 - finished / total))

    def mark_done(self, kind: str, share: float) -> None:
        """Report the fraction of the running work that is done, for work that is not divided into steps by `part`."""
        watch = self._watch
        if watch and watch.kinds == [kind]:
            watch.done = share
            watch.forecast.report(share, 1 - share)

    @contextlib.contextmanager
    def solving(self, columns: int) -> Iterator[None]:
        """Mark this block as the solve of a batch of `columns` right-hand sides. Its blocks report to `iterated`."""
        if watch := self._watch:
            watch.columns = columns
            watch.blocks = {}
        with self.working(SOLVE, costs.batch_units(columns)):
            yield

    def iterated(self, news: Iterated) -> None:
        """A block has made another iteration."""
        self.status(f"solve: iteration {news.iterations}, residual {news.residual:.1e}")
        if news.share is not None:
            self.block_reached(news.columns, news.share)

    def block_reached(self, columns: range, share: float) -> None:
        """A block has done this share of its work."""
        watch = self._watch
        if watch and watch.columns:
            watch.blocks[columns] = share * len(columns)
            # The list is a snapshot, as other threads may add their blocks meanwhile.
            columns_done = sum(list(watch.blocks.values()))
            self.mark_done(SOLVE, min(columns_done / watch.columns, 1.0))
