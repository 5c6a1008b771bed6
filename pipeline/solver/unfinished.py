"""What the work folder of an unfinished result holds: the journal of a solve, or the saved blocks of another task."""

import contextlib
import json
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InputError
from ..outputs.work_folder import WorkFolder
from ..runtime.arena import Arena
from ..store.chunks import METADATA
from ..store.folders import LocalFolder
from ..store.store import Store
from .batch import SavedBlock
from .goal import Outcome

# A file with a line for each column that is on the disk.
JOURNAL = "journal"


class JournalEntry(NamedTuple):
    """One line of the journal, which says that a `column` is solved and on the disk.

    `job` is a hash of all that the column depends on, and `checksums` are those of its chunks. `total` is the number of
    columns in the job. It is None in the journals of releases that did not note it.
    """

    job: str
    column: int
    checksums: list[str]
    outcome: Outcome
    total: int | None = None


class UnfinishedWork(NamedTuple):
    """The number of `columns` of a `job` that are solved. Their `total` is known only from the journal of a solve."""

    job: str | None
    columns: int
    total: int | None


def journal_entries(folder: LocalFolder) -> Iterator[JournalEntry]:
    """The entries of a solve's journal that can be read. A kill may have cut the last line short."""
    journal = folder.root / JOURNAL
    for line in journal.read_bytes().splitlines(keepends=True) if journal.exists() else ():
        with contextlib.suppress(ValueError, TypeError):
            entry = JournalEntry(*json.loads(line))
            if line.endswith(b"\n") and isinstance(entry.column, int) and entry.column >= 0:
                yield entry._replace(outcome=Outcome(*entry.outcome))


def unfinished_work(work: WorkFolder, arena: Arena) -> UnfinishedWork | None:
    """How far a solve has come in a work folder, or None if there is no such folder.

    Nothing is checked against its checksum, and nothing is written.
    """
    folder = work.local
    if not folder.root.is_dir():
        return None
    if entries := list(journal_entries(folder)):
        return UnfinishedWork(entries[0].job, len({entry.column for entry in entries}), entries[0].total)
    job = None
    columns = 0
    # The task may be running, and may delete what was just listed.
    with contextlib.suppress(InputError, OSError):
        job = work.job_of_steps(arena)
        for path in folder.root.rglob(f"block-*/{METADATA}"):
            block = Store(arena, folder).read(path.parent.relative_to(folder.root).as_posix(), SavedBlock)
            columns += len(block.outcomes) if block else 0
    return UnfinishedWork(job, columns, None)
