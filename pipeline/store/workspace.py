"""Where a run happens: its budget, its workers and its store."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from ..errors import SchurwalkError, plural, writing
from ..options import Resources
from ..runtime.arena import Arena
from ..runtime.budget import Budget
from ..runtime.forks import only_here
from ..runtime.progress import Progress
from ..runtime.runner import Runner
from .folders import FENCE_POST, Folder, LocalFolder
from .store import Store

T = TypeVar("T")


@dataclass(frozen=True)
class Workspace:
    budget: Budget
    runner: Runner
    store: Store

    @classmethod
    def open(cls, resources: Resources, progress: Progress | None = None) -> "Workspace":
        budget = Budget.of(resources)
        if resources.scratch:
            with writing(resources.scratch):
                os.makedirs(resources.scratch, exist_ok=True)
        arena = Arena(budget.arena, resources.scratch and os.path.abspath(resources.scratch), budget.for_tasks)
        runner = Runner(resources.scheduler, budget.workers, progress or Progress())
        return cls(budget, runner, Store(arena))

    @property
    def arena(self) -> Arena:
        return self.store.arena

    @property
    def progress(self) -> Progress:
        return self.runner.progress

    def under(self, name: str) -> "Workspace":
        return replace(self, store=self.store.under(name))

    def silent(self) -> "Workspace":
        """On the same workers. Its stages' times still count."""
        return replace(self, runner=self.runner.silent())

    def local(self) -> "Workspace":
        """On this process's threads, silent and without a store."""
        return replace(self, runner=Runner("threads", self.runner.threads, Progress()), store=Store(self.arena))

    def resumable(
        self,
        name: str,
        tasks: Sequence[Callable[[], T]],
        kind: type[T],
        at_once: int | None = None,
        finished: Callable[[int, T], None] | None = None,
    ) -> list[T]:
        """Run those of the tasks that an earlier run did not finish. Each result is a manifest of its own.

        `finished` sees each new one as it comes.
        """
        stages = [f"{name.split()[-1]}-{index}" for index in range(len(tasks))]
        results = {index: found for index, stage in enumerate(stages) if (found := self.store.read(stage, kind))}
        left = [index for index in range(len(tasks)) if index not in results]
        if results and left:
            self.progress.resume(name, len(results), len(tasks), plural(len(results), "finished partition"))
        committing = [partial(_committed, self.store, stages[index], tasks[index]) for index in left]
        results.update(zip(left, self.runner.map(name, committing, finished, at_once), strict=True))
        return [results[index] for index in range(len(tasks))]

    def working(self, stored: bool) -> "Workspace":
        """A workspace that can save arrays: into the store, whose lock the caller holds, or not `stored`."""
        folder = self.store.folder if stored else None
        if not self.runner.remote:
            return replace(self, store=Store(self.arena, folder))
        exchange = self.shared(folder or self._temporary_folder())
        return replace(self, store=Store(self.arena, folder and exchange, exchange))

    def _temporary_folder(self) -> LocalFolder:
        """It lasts as long as the arena."""
        with writing("a scratch folder"):
            folder = LocalFolder(tempfile.mkdtemp(prefix="schurwalk-", dir=self.arena.scratch))
        weakref.finalize(self.arena, only_here(partial(shutil.rmtree, folder.root, ignore_errors=True)))
        return folder

    def shared(self, folder: Folder) -> Folder:
        """A folder as the workers get it. They can write it until its `EXCHANGE` is removed."""
        fenced = Store(self.arena, folder).with_new_fence().folder
        assert fenced is not None
        self.runner.require_shared(folder.location, partial(_sees_fence, fenced))
        return fenced

    @contextlib.contextmanager
    def shared_scratch(self) -> Iterator[Store]:
        """A store in a new folder that all workers see. It is deleted afterwards."""
        folder = self._temporary_folder()
        try:
            yield Store(self.arena, self.shared(folder))
        finally:
            shutil.rmtree(folder.root, ignore_errors=True)


def _committed(store: Store, stage: str, task: Callable[[], T]) -> T:
    result = task()
    store.commit(stage, result)
    return result


def _sees_fence(folder: Folder) -> bool:
    try:
        return folder.read(f"{folder.fence}/{FENCE_POST}") == FENCE_POST.encode()
    except (OSError, SchurwalkError):
        return False
