"""Where a run happens: its budget, its workers and its store."""

import os
import shutil
import tempfile
import uuid
import weakref
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .budget import Budget
from .errors import InputError, writing
from .folders import Folder, LocalFolder
from .memory import Arena
from .options import Resources
from .pieces import MAILBOX, Shelf
from .progress import Progress
from .runner import Runner
from .store import Store


@dataclass(frozen=True)
class Site:
    budget: Budget
    runner: Runner
    store: Store

    @classmethod
    def open(cls, resources: Resources, folder: Folder | None, progress: Progress | None = None) -> "Site":
        budget = Budget.of(resources)
        if resources.scratch:
            with writing(resources.scratch):
                os.makedirs(resources.scratch, exist_ok=True)
        arena = Arena(budget.arena, resources.scratch and os.path.abspath(resources.scratch))
        runner = Runner(resources.scheduler, budget.workers, progress or Progress())
        return cls(budget, runner, Store(Shelf(arena, folder)))

    @property
    def shelf(self) -> Shelf:
        return self.store.shelf

    @property
    def arena(self) -> Arena:
        return self.shelf.arena

    @property
    def progress(self) -> Progress:
        return self.runner.progress

    def under(self, name: str) -> "Site":
        return replace(self, store=self.store.under(name))

    def working(self, stored: bool) -> "Site":
        """A site that can put pieces: into the store, whose lock the caller holds, or not `stored`."""
        folder = self.shelf.folder if stored else None
        mailbox: Folder | None = None
        if self.runner.remote:
            mailbox = folder or self._temporary_folder()
            self._check_shared(mailbox)
        return replace(self, store=Store(Shelf(self.arena, folder, mailbox)))

    def _temporary_folder(self) -> LocalFolder:
        """It lasts as long as the arena."""
        with writing("a scratch folder"):
            folder = LocalFolder(tempfile.mkdtemp(prefix="schurwalk-", dir=self.arena.scratch))
        weakref.finalize(self.arena, shutil.rmtree, folder.root, ignore_errors=True)
        return folder

    def _check_shared(self, mailbox: Folder) -> None:
        name = f"{MAILBOX}/{uuid.uuid4().hex}"
        mailbox.write(name, [b"shared"], durable=False)
        if not self.runner.call("check", partial(_sees, mailbox, name)):
            raise InputError(
                f"the cluster's workers cannot see {mailbox.location}. Give a store, or a scratch folder, "
                "on storage that they share."
            )


def _sees(folder: Any, name: str) -> bool:
    try:
        return folder.read(name) == b"shared"
    except OSError:
        return False
