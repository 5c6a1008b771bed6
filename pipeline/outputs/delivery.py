"""How the results of one task take their names: all together, or not at all."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from ..errors import writing
from ..store.folders import is_url
from .companions import may_write_projection, stale_companions
from .guards import Protected, check_replaceable
from .names import COMPRESSED, REPORT
from .staging import Change, prepare_in_bucket, prepare_on_disk
from .switch import Move, Switch
from .work_folder import WorkFolder


class Delivery(contextlib.ExitStack):
    """The writer of one task's `results`, which are paths or URLs. The first, if there is any, is the main one.

    Making it checks that they may be written, and entering it locks them. While `publishing`, the task writes each to
    `staged(result)`, and any files that go with it into the same folder. Until that ends, and if anything fails, the
    old results stay as they are.

    With `resumes`, the staged files are kept after a failure, so that the next run can go on from them. With
    `edge_list`, a result may replace a Zarr group that holds a list of edges.
    """

    def __init__(
        self,
        results: Sequence[str],
        protected: Protected,
        scratch: str | None = None,
        resumes: bool = False,
        edge_list: bool = False,
    ) -> None:
        super().__init__()
        self._protected = protected
        self._resumes = resumes
        self._edge_list = edge_list
        for index, result in enumerate(results):
            self.check(result)
            self.check(result.rstrip("/") + REPORT)
            earlier_results = Protected().including(*results[:index])
            earlier_results.check(result)
        self._folders = {result: WorkFolder(result.rstrip("/" + os.sep), scratch) for result in results}
        # For each adopted file, by its staged path, where it really is.
        self._elsewhere: dict[Path, Path] = {}

    @property
    def main(self) -> str:
        return next(iter(self._folders))

    @property
    def work(self) -> WorkFolder:
        """Where the task may save its steps."""
        return self._folders[self.main]

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as entered:
            for work in self._folders.values():
                entered.enter_context(work.locked())
            for work in self._folders.values():
                work.clear_switch(keep_new=self._resumes)
            entered.callback(self._clear_switch)
            self.push(entered.pop_all())
        return self

    def check(self, path: str) -> None:
        """Refuse a name that no file of this delivery may take."""
        check_replaceable(path, self._edge_list)
        self._protected.check(path)

    def staged(self, result: str) -> str:
        """The local path at which the task should write `result`. It is in the work folder, with the same file name."""
        work = self._folders[result]
        work.new.mkdir(exist_ok=True)
        return str(work.new / work.name)

    def adopt(self, result: str, finished: Path) -> None:
        """Have the file `finished`, which is elsewhere in the work folder, published as `result`.

        If publishing fails, the file stays at its old path.
        """
        self._elsewhere[Path(self.staged(result))] = finished

    @contextlib.contextmanager
    def publishing(self) -> Iterator[None]:
        """Write the staged files inside this block. If it raises nothing, they are published and the locks released."""
        with writing(self.work.out) if self._folders else contextlib.nullcontext():
            yield
            self._publish()
        self.close()

    def _publish(self) -> None:
        """Give all staged files their names in one switch, and then empty the work folders."""
        with contextlib.ExitStack() as leftovers:
            changes = self._changes()
            if changes:
                _prepare_switch(changes, self.work, leftovers).make(self.work.beside)
        for work in self._folders.values():
            work.clear()

    def _changes(self) -> list[Change]:
        """A change for each staged file, with the main result first, and then one to remove each stale companion."""
        changes: dict[str, Change] = {}
        for work in self._folders.values():
            for change in self._new_files(work):
                changes.setdefault(change.target, change)
        for work, result in self._results_among(list(changes.values())):
            for stale in stale_companions(result, self._protected):
                if _real(stale) not in changes:
                    target = stale if is_url(stale) else _in_real_folder(stale)
                    changes[_real(stale)] = Change(target, new=None, work=work)
        return list(changes.values())

    def _new_files(self, work: WorkFolder) -> Iterator[Change]:
        """A change for each file that is staged in one work folder, and may take its name. The result comes first."""
        staged = set(work.new.glob("*"))
        staged.update(path for path in self._elsewhere if path.parent == work.new)
        folder = work.out.removesuffix(work.name)
        for path in sorted(staged, key=lambda path: (path.name != work.name, path.name)):
            target = folder + path.name
            if path.suffix == ".prj":
                grid = folder + _grid_of(path, staged)
                if not may_write_projection(target, path, grid, self._protected):
                    continue
            self.check(target)
            yield Change(_real(target), self._elsewhere.get(path, path), work)

    def _results_among(self, changes: list[Change]) -> list[tuple[WorkFolder, str]]:
        """The paths whose companions may be stale, each with its work folder.

        A result that is a symbolic link may have companions both beside the link and beside its target.
        """
        if not changes:
            return []
        targets = [(change.work, change.target) for change in changes]
        links = [(work, work.out) for work in self._folders.values() if os.path.islink(work.out)]
        return targets + links

    def _clear_switch(self) -> None:
        """Delete what a switch left in the work folders, unless its journal is still there for the next writer."""
        if self._folders and not self.work.has_open_switch():
            for work in self._folders.values():
                work.clear_switch(keep_new=self._resumes)


def _prepare_switch(changes: list[Change], journal: WorkFolder, leftovers: contextlib.ExitStack) -> Switch:
    """Make all new files ready, and return the moves for all `changes`, of which the first is the main result."""
    departures: list[list[Move]] = []
    arrivals: list[list[Move]] = []
    for change in changes:
        is_main = change is changes[0]
        if is_url(change.target):
            moves = prepare_in_bucket(change, is_main)
        else:
            moves = prepare_on_disk(change, is_main, journal, leftovers)
        # The main result is the last to go and the first to come, so nothing else is ever there without it.
        departures = moves.departures + departures
        arrivals += moves.arrivals
    return Switch(departures, arrivals)


def _grid_of(projection: Path, staged: set[Path]) -> str:
    """The name of the ASCII grid that a staged .prj file was written for."""
    names = (f"{projection.stem}.asc{ending}" for ending in ("", *COMPRESSED))
    return next((name for name in names if projection.with_name(name) in staged), f"{projection.stem}.asc")


def _real(path: str) -> str:
    """A path with its symbolic links resolved. Replacing the file there leaves the links themselves in place."""
    return path if is_url(path) else os.path.realpath(path)


def _in_real_folder(path: str) -> str:
    """A path with the links among its folders resolved, but not its last name. Removing it spares a link's target."""
    folder, name = os.path.split(os.path.abspath(path))
    return os.path.join(os.path.realpath(folder), name)
