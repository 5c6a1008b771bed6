"""Remembering the finished tasks of an unfinished stage, so that a killed run can resume from them.

Ingest and a wide round are several passes of tasks, which hand records to each other as temporary arrays. With a
ledger, the temporaries that do not fit in memory are files in the stage's folder, and each task's result is noted
beside them. Nothing here is synced, because everything has a checksum: after a power cut, the stage at worst starts
anew.
"""

import contextlib
import json
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xxhash

from ..errors import InputError
from .arrays import ArraySet, Damage, ExchangedArrays, FiledArrays, ZarrArrays, checksum
from .folders import LocalFolder
from .manifests import array_sets_in, decode, digest, encode
from .store import UNFINISHED_STAGE, Store
from .workspace import Workspace

Result = TypeVar("Result")
# If a stage keeps all its temporaries in memory, its tasks are noted only once it has run for this many seconds.
_LONG_STAGE = 30.0


class Ledger:
    """The notes on the finished tasks of one stage, which are kept in the folder of the `workspace`'s store.

    The tasks must save their temporaries into the ledger's own `store`. A task is known by its name, so two tasks with
    the same name must give the same result.

    Nothing is noted if `possible` is false, if the store is not on a local disk, or if a run on threads has its scratch
    folder somewhere else.
    """

    def __init__(self, workspace: Workspace, possible: bool = True) -> None:
        store = workspace.store
        self.workspace = workspace
        self._folder = store.folder if possible and _can_hold_temporaries(store) else None
        self.store = replace(store, keeps_temporaries=self._folder is not None)
        # The folder of the notes, and the names of those that an earlier run left in it.
        self._entries = f"{store.prefix}{UNFINISHED_STAGE}/temporary"
        self._known = set(self._folder.names(self._entries)) if self._folder else set()
        # False after a `call` that got no note, as no later run could use the notes that follow it.
        self._may_remember = True
        self._is_remembering = bool(self._known)
        self._began = time.monotonic()
        # The checksum of the note on the latest `call`, which is part of every later task's key.
        self._premise = ""

    @classmethod
    def run(cls, workspace: Workspace, stage: Callable[["Ledger"], Result]) -> Result:
        """Call `stage` with a ledger, and return its result.

        The stage resumes from an earlier run's notes if they are intact, and starts anew otherwise. Afterwards, the
        caller must commit the stage and call `clear`.
        """
        ledger = cls(workspace)
        if ledger._known:
            with contextlib.suppress(Damage):
                return ledger._cleared_if_refused(stage)
            workspace.progress.say("what an earlier run left of this stage is damaged, so it starts anew")
        # The manifest of a finished stage is never here: the caller would have used it.
        workspace.store.remove_all()
        return cls(workspace)._cleared_if_refused(stage)

    @staticmethod
    def clear(store: Store) -> None:
        """Delete a stage's ledger and its temporaries."""
        store.remove(UNFINISHED_STAGE)
        store.discard_temporary()

    def call(self, name: str, task: Callable[[], Result], kind: type[Result]) -> Result:
        """Run a step in this process, or recall its result, of type `kind`. The step may itself run tasks.

        Another run may get a different result, such as other partitions from another budget. So the notes on all later
        tasks are valid only together with the note on this step, and if this step is not noted, neither are they.
        """
        result = self._recall(name, kind)
        if result is None:
            result = task()
            self._remember(name, result)
        if self._folder and self._is_remembering:
            self._premise = checksum(self._folder.read(self._path_of(name)))
        else:
            self._may_remember = False
        return result

    def map(
        self,
        name: str,
        tasks: Sequence[Callable[[], Result]],
        kind: type[Result],
        finished: Callable[[int], None] = lambda _: None,
        at_once: int | None = None,
        variant: Any = None,
    ) -> list[Result]:
        """As `Runner.map`, but a task that an earlier run has noted is not run again.

        `kind` is the type of a result. `finished` is called with the index of each task, whether it is recalled or run.
        A note is used only if it was made with the same `name`, number of tasks and `variant`.
        """
        keys = [f"{name} {index} of {len(tasks)} {variant} {self._premise}" for index in range(len(tasks))]
        results: dict[int, Result] = {}
        for index, key in enumerate(keys):
            known = self._recall(key, kind)
            if known is not None:
                results[index] = known
        for index in results:
            finished(index)
        left = [index for index in range(len(tasks)) if index not in results]
        if results and left:
            self.workspace.progress.resume(name, len(results), len(tasks))

        def note(at: int, result: Result) -> None:
            self._remember(keys[left[at]], result)
            finished(left[at])

        found = self.workspace.runner.map(name, [tasks[index] for index in left], note, at_once)
        results.update(zip(left, found, strict=True))
        return [results[index] for index in range(len(tasks))]

    def drop(self, temporaries: Iterable[ArraySet]) -> None:
        """Delete the ledger's files of some temporaries that no later task needs. Other array sets are left alone."""
        for arrays in temporaries:
            if self._folder and isinstance(arrays, ExchangedArrays) and UNFINISHED_STAGE in arrays.name.split("/"):
                self._folder.drop(arrays.name)

    def _cleared_if_refused(self, stage: Callable[["Ledger"], Result]) -> Result:
        """Run a `stage`. If it raises an `InputError`, delete its notes, so that no later run resumes from them."""
        try:
            return stage(self)
        except InputError:
            self.clear(self.workspace.store)
            raise

    def _remember(self, key: str, result: Any) -> None:
        """Note a task's result, once the stage has spilled to the disk or has run long enough to be worth it."""
        if self._folder is None or not self._may_remember:
            return
        has_spilled = self.store.exchange is None and any(
            isinstance(arrays, ExchangedArrays) for arrays in array_sets_in(result)
        )
        if has_spilled or time.monotonic() - self._began > _LONG_STAGE:
            self._is_remembering = True
        if self._is_remembering:
            plain = encode(result, self._filed)
            entry = json.dumps({"result": plain, "checksum": digest(plain)}).encode()
            self._folder.write(self._path_of(key), [entry], durable=False)

    def _path_of(self, key: str) -> str:
        return f"{self._entries}/{_file_name(key)}"

    def _filed(self, arrays: ArraySet) -> FiledArrays:
        """A copy of some arrays that a later run can find."""
        return self.store.file_temporary(arrays.load())

    def _recall(self, key: str, kind: type[Result]) -> Result | None:
        """The result that an earlier run noted under a `key`, or None. Raises `Damage` if it is not intact."""
        if self._folder is None or _file_name(key) not in self._known:
            return None
        try:
            entry = json.loads(self._folder.read(self._path_of(key)))
            is_intact = entry["checksum"] == digest(entry["result"])
        except (ValueError, KeyError, TypeError):
            is_intact = False
        if not is_intact:
            raise Damage(f"the note on {key} is damaged")
        result = decode(kind, entry["result"], self.store.arena, self._folder)
        for arrays in array_sets_in(result):
            # Temporaries are checked when they are read, but Zarr arrays may be committed without ever being read.
            if isinstance(arrays, ZarrArrays):
                arrays.verify()
                arrays.sync_soon()
        return result


def _can_hold_temporaries(store: Store) -> bool:
    """Whether the store is on a local disk, and is where temporaries would go anyway."""
    if not isinstance(store.folder, LocalFolder):
        return False
    return store.exchange is not None or store.arena.scratch == str(store.folder.root)


def _file_name(key: str) -> str:
    return xxhash.xxh3_128_hexdigest(key.encode())
