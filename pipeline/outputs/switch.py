"""Replacing several files together or not at all, on a disk or in a bucket.

No storage can do that in one step. So the new files first wait beside the old ones, and a journal lists the moves that
are to come. The old files then step aside, and only after that do the new ones arrive: a reader never finds old and
new together. An interrupt waits for the last move. After an error the moves are undone, and after a kill the next
writer completes them.
"""

import contextlib
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any, NamedTuple

from ..errors import SchurwalkError, writing
from ..formats.paths import is_file
from ..runtime.runner import thread_pool
from ..store import disk
from ..store.folders import Folder, RemoteFolder, is_url

JOURNAL = "schurwalk-moves.json"
# In a bucket a move is a copy, which mostly waits for the server.
_COPIES_AT_ONCE = 16


class Move(NamedTuple):
    """The renaming of one file, local folder or object.

    With `keep`, the source keeps its old name too, where the storage allows that, until a new file replaces it.
    """

    source: str
    destination: str
    keep: bool = False


class Switch(NamedTuple):
    """The moves that take old files aside, and those that bring the new ones.

    Each is a list of steps that follow each other. The moves of one step may happen in any order.
    """

    departures: list[list[Move]]
    arrivals: list[list[Move]]

    def make(self, work: Folder) -> None:
        """Make all the moves or none, and then delete the old files. The journal goes into the folder `work`."""
        done: list[Move] = []
        with _interrupts_held():
            try:
                work.write(JOURNAL, [self._as_json(work)], durable=True)
                work.sync_names("")
                for step in self.departures + self.arrivals:
                    _make_step(step, done)
                _sync_folders(done)
            except BaseException:
                # If this fails too, the journal stays, and the next writer completes the switch.
                with contextlib.suppress(SchurwalkError, OSError):
                    for move in reversed(done):
                        _undo(move)
                    work.drop(JOURNAL)
                raise
            self._end(work)

    def _end(self, work: Folder) -> None:
        """After the last move, delete the journal and then the old files."""
        work.drop(JOURNAL)
        for step in self.departures:
            for move in step:
                # In a bucket, the old objects are deleted later, when the work folder is cleared.
                if not is_url(move.destination):
                    remove_local(move.destination)

    def _as_json(self, work: Folder) -> bytes:
        """The contents of the journal.

        Local paths are relative to the journal's folder, so that a copy of a project does not act on the original.
        """

        def relative(path: str) -> str:
            if is_url(path) or isinstance(work, RemoteFolder):
                return path
            try:
                return os.path.relpath(path, os.path.realpath(work.root))
            except ValueError:
                # It is on another drive.
                return path

        def listed(step: list[Move]) -> list[Any]:
            return [[relative(move.source), relative(move.destination), move.keep] for move in step]

        departures = [listed(step) for step in self.departures]
        arrivals = [listed(step) for step in self.arrivals]
        return json.dumps([departures, arrivals]).encode()


def complete_switch(work: Folder) -> None:
    """If the folder `work` has the journal of an unfinished switch, make the moves that are left of it."""
    if JOURNAL not in work.names():
        return
    switch = _read_journal(work)
    # Once a new file has arrived, all the old ones are gone, and what has their names is new.
    none_arrived = all(_exists(move.source) for step in switch.arrivals for move in step)
    steps = switch.departures + switch.arrivals if none_arrived else switch.arrivals
    with _interrupts_held():
        for step in steps:
            left = [move for move in step if not move.keep and _exists(move.source)]
            _make_step(left, done=[])
        switch._end(work)


def _read_journal(work: Folder) -> Switch:
    """The switch whose journal is in the folder `work`, with full paths again."""

    def full(path: str) -> str:
        if is_url(path) or isinstance(work, RemoteFolder):
            return path
        return os.path.normpath(os.path.join(os.path.realpath(work.root), path))

    def moves(step: list[Any]) -> list[Move]:
        return [Move(full(source), full(destination), keep) for source, destination, keep in step]

    departures, arrivals = json.loads(work.read(JOURNAL))
    return Switch([moves(step) for step in departures], [moves(step) for step in arrivals])


def remove_local(path: str | os.PathLike[str]) -> None:
    """Delete a file or folder of ours, as far as the system allows."""
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            os.unlink(path)


def _exists(path: str) -> bool:
    return is_file(path) if is_url(path) else os.path.lexists(path)


def _make_step(moves: list[Move], done: list[Move]) -> None:
    """Make the moves of one step, and add them to `done`.

    In a bucket they run in parallel, and an error is raised only when all of them have ended.
    """
    if not any(is_url(move.source) for move in moves):
        for move in moves:
            _make(move, done)
        return
    pending = [thread_pool(_COPIES_AT_ONCE, "copier").submit(_make, move, done) for move in moves]
    wait(pending)
    for future in pending:
        future.result()


def _make(move: Move, done: list[Move]) -> None:
    """Make a move, and add it to `done` as soon as there is something to undo."""
    if is_url(move.source):
        _make_in_bucket(move, done)
        return
    # An error should name the user's file. The other name is in a work folder or hidden, and so is longer.
    users_name = min(move.source, move.destination, key=len)
    with writing(users_name):
        has_both_names = move.keep and _linked(move.source, move.destination)
        if not has_both_names:
            disk.rename(move.source, move.destination)
    done.append(move)


def _make_in_bucket(move: Move, done: list[Move]) -> None:
    """As `_make`, for an object, which is copied and then deleted."""
    common_folder, _, _ = os.path.commonprefix([move.source, move.destination]).rpartition("/")
    folder = RemoteFolder(common_folder)
    source = move.source.removeprefix(f"{folder.location}/")
    destination = move.destination.removeprefix(f"{folder.location}/")
    folder.copy(source, destination)
    done.append(move)
    if not move.keep:
        folder.drop(source)


def _undo(move: Move) -> None:
    if move.keep and os.path.isfile(move.source) and os.path.samefile(move.source, move.destination):
        # The file still has its own name, so only the second one is removed. Renaming onto it could fail if another
        # program has it open.
        remove_local(move.destination)
    else:
        _make(Move(move.destination, move.source), [])


def _linked(source: str, destination: str) -> bool:
    """Give a file a second name, if its disk has hard links."""
    try:
        os.link(source, destination)
    except OSError:
        return False
    return True


def _sync_folders(moves: list[Move]) -> None:
    """Make the names that some local moves have given survive a power cut."""
    for folder in {os.path.dirname(move.destination) for move in moves if not is_url(move.destination)}:
        with writing(folder):
            disk.sync(folder)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the block ends. This does nothing off the main thread, which alone gets them."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            # None is a handler that Python did not set, and so cannot put back.
            if signal.getsignal(number) is not None:
                handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
