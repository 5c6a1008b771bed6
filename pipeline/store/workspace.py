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

from ..errors import SchurwalkError, writing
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
    """What every stage is given: the memory that it may use, who runs its tasks, and where they save arrays."""

    budget: Budget
    runner: Runner
    store: Store

    @classmethod
    def open(cls, resources: Resources, progress: Progress | None = None) -> "Workspace":
        """A workspace with the user's `resources`. Its store has no folder yet."""
        budget = Budget.of(resources)
        if resources.scratch:
            with writing(resources.scratch):
                os.makedirs(resources.scratch, exist_ok=True)
        scratch = resources.scratch and os.path.abspath(resources.scratch)
        arena = Arena(budget.arena, scratch, budget.for_tasks)
        runner = Runner(resources.scheduler, budget.workers, progress or Progress())
        return cls(budget, runner, Store(arena))

    @property
    def arena(self) -> Arena:
        return self.store.arena

    @property
    def progress(self) -> Progress:
        return self.runner.progress

    def under(self, name: str) -> "Workspace":
        """The same workspace, which saves into the store's subfolder `name`."""
        return replace(self, store=self.store.under(name))

    def silent(self) -> "Workspace":
        """The same workspace and workers, without showing progress. Its stages' times still count."""
        return replace(self, runner=self.runner.silent())

    def local(self) -> "Workspace":
        """A workspace on this process's threads, silent and without a store."""
        return replace(self, runner=Runner("threads", self.runner.threads, Progress()), store=Store(self.arena))

    def resumable(
        self,
        step: str,
        tasks: Sequence[Callable[[], T]],
        kind: type[T],
        shown: str | None = None,
        at_once: int | None = None,
        finished: Callable[[int, T], None] | None = None,
    ) -> list[T]:
        """Run the tasks that an earlier run did not finish, and return the results of all, which are of type `kind`.

        Each result is committed as a manifest of its own, named by `step` and the task's number, such as "split-3".
        Progress calls the step `shown`, if that is given. `at_once` and `finished` are passed to `Runner.map`, so
        `finished` sees only the new results, and its index counts only the tasks that are run now.
        """
        name = shown or step
        stages = [f"{step}-{index}" for index in range(len(tasks))]
        results: dict[int, T] = {}
        for index, stage in enumerate(stages):
            saved = self.store.read(stage, kind)
            if saved:
                results[index] = saved
        left = [index for index in range(len(tasks)) if index not in results]
        if results and left:
            self.progress.resume(name, len(results), len(tasks))
        committing = [partial(_committed, self.store, stages[index], tasks[index]) for index in left]
        found = self.runner.map(name, committing, finished, at_once)
        results.update(zip(left, found, strict=True))
        return [results[index] for index in range(len(tasks))]

    def working(self, stored: bool) -> "Workspace":
        """A workspace whose tasks can save arrays, on threads or on a cluster.

        If `stored`, they save into the store, whose lock the caller must hold. Otherwise nothing outlives the run. On a
        cluster, the workers also get a shared folder through which they exchange arrays.
        """
        folder = self.store.folder if stored else None
        if not self.runner.remote:
            return replace(self, store=Store(self.arena, folder))
        exchange = self.shared(folder or self._temporary_folder())
        fenced = exchange if folder else None
        return replace(self, store=Store(self.arena, fenced, exchange))

    def _temporary_folder(self) -> LocalFolder:
        """A new folder in scratch, which lasts as long as the arena."""
        with writing("a scratch folder"):
            folder = LocalFolder(tempfile.mkdtemp(prefix="schurwalk-", dir=self.arena.scratch))
        remove = partial(shutil.rmtree, folder.root, ignore_errors=True)
        weakref.finalize(self.arena, only_here(remove))
        return folder

    def shared(self, folder: Folder) -> Folder:
        """Put up a new fence in a folder, check that all workers see it, and return the fenced folder for them.

        They can write to it until its subfolder `EXCHANGE` is removed.
        """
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
    """Run a task, and save its result as the manifest of a `stage`."""
    result = task()
    store.commit(stage, result)
    return result


def _sees_fence(folder: Folder) -> bool:
    """On a worker: whether it sees the same folder as the process that put up the fence."""
    try:
        return folder.read(f"{folder.fence}/{FENCE_POST}") == FENCE_POST.encode()
    except (OSError, SchurwalkError):
        return False
