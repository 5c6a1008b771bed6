"""The workers' side of a team on a Dask cluster. `remote_team.py` is the client's side.

Each member runs its loop on a thread, and has a Dask actor as its mailbox. A *letter* is a pickled value. Members put
letters straight into each other's mailboxes, through the connections that Dask's workers keep. The client puts its own
letters there too, and collects those that are meant for it.
"""

import asyncio
import collections
import gc
import pickle
import threading
import traceback
import weakref
from typing import Any, NamedTuple

import cloudpickle

from ..errors import SchurwalkError
from .team import Team

# The client's rank, as a sender of letters.
CLIENT = -1
# `collect` returns after this many seconds without a letter, so that a dead client's call keeps no actor alive.
_LONGEST_POLL = 5
# A loop gets this many seconds to notice that its mailbox has closed.
TIME_TO_STOP = 10


class WorkerLost(Exception):
    """A member is gone or cannot be reached, so its team is of no more use."""


class _Disbanded(Exception):
    """The client has let go of this member."""


class Address(NamedTuple):
    """Where a mailbox is: on which `worker`, and under which `key` of Dask's."""

    worker: str
    key: str


class ToClient(NamedTuple):
    """A letter for the client. After one that `is_last`, the member waits for its next order."""

    letter: bytes
    is_last: bool


def letter_of(value: Any) -> bytes:
    """Pickle a value. The letter must be a copy, because the sender may change the value before it is delivered.

    With protocol 4, arrays arrive aligned and writable, as kernels need them.
    """
    return cloudpickle.dumps(value, protocol=4)


class _Incoming:
    """The letters that have arrived. They may overtake each other, so each sender numbers its own."""

    def __init__(self) -> None:
        self._letters: dict[tuple[int, int], bytes] = {}
        self._taken = collections.Counter[int]()
        self._changed = threading.Condition()
        self._failure: BaseException | None = None

    def put(self, sender: int, number: int, letter: bytes) -> None:
        with self._changed:
            self._letters[sender, number] = letter
            self._changed.notify_all()

    def take(self, sender: int) -> bytes:
        """Wait for a sender's next letter."""
        with self._changed:
            wanted = sender, self._taken[sender]
            self._changed.wait_for(lambda: wanted in self._letters or self._failure)
            self.check()
            self._taken[sender] += 1
            return self._letters.pop(wanted)

    def close(self, failure: BaseException) -> None:
        """Stop all waiting: from now on, `take` and `check` raise the `failure`."""
        with self._changed:
            self._failure = self._failure or failure
            self._changed.notify_all()

    def check(self) -> None:
        if self._failure:
            # Raise a new exception each time. A stored one would keep its traceback, and so the loop's arrays.
            raise type(self._failure)(*self._failure.args)


class WorkerTeam(Team):
    """The team as the loop on one worker sees it. `sent_bytes` counts the bytes sent to the other members."""

    def __init__(
        self, worker: Any, members: list[Address], rank: int, incoming: _Incoming, outgoing: asyncio.Queue[ToClient]
    ) -> None:
        super().__init__(len(members), rank)
        self.threads: int = worker.state.nthreads
        self.sent_bytes = 0
        self._worker = worker
        self._members = members
        self._incoming = incoming
        self._outgoing = outgoing
        self._sent = collections.Counter[int]()
        self._asking = threading.Lock()

    def send(self, receiver: int, value: Any) -> None:
        letter = letter_of(value)
        self._worker.loop.add_callback(self._post, self._members[receiver], self._sent[receiver], letter)
        self._sent[receiver] += 1
        self.sent_bytes += len(letter)

    def receive(self, sender: int) -> Any:
        return pickle.loads(self._incoming.take(sender))

    def check(self) -> None:
        """End the loop if the team has been disbanded. A team of one would not notice that otherwise."""
        self._incoming.check()

    def tell_client(self, value: Any, is_last: bool = False) -> None:
        """Leave a value for the client to collect. One that `is_last` ends this member's work on an order."""
        self._worker.loop.add_callback(self._outgoing.put_nowait, ToClient(letter_of(value), is_last))

    def ask_client(self, question: Any) -> Any:
        """Send the client a question, and wait for its answer. Several threads may ask."""
        with self._asking:
            self.tell_client(question)
            return self.receive(CLIENT)

    async def _post(self, to: Address, number: int, letter: bytes) -> None:
        """Put a letter into another member's mailbox. If that fails, this member's loop ends with `WorkerLost`.

        This makes the same remote call as Dask's actor handle, which is avoided because it hangs if a connection
        breaks.
        """
        from distributed.protocol import to_serialize

        arguments = [self.rank, number, to_serialize(letter)]
        try:
            answer = await self._worker.rpc(to.worker).actor_execute(actor=to.key, function="put", args=arguments)
        except Exception as error:
            answer = {"status": "error", "exception": error}
        if answer["status"] != "OK":
            self._incoming.close(WorkerLost(f"{to.worker} cannot be reached: {answer['exception']!r}"))


class Mailbox:
    """The Dask actor that receives a member's letters, and starts the member's loop.

    The loop runs until it fails, until `close` is called, or until Dask drops this object. The methods that are
    coroutines run on the worker's event loop, and so answer even while all its threads are busy.
    """

    def __init__(self) -> None:
        self._incoming = _Incoming()
        self._outgoing = asyncio.Queue[ToClient]()
        self._thread: threading.Thread | None = None
        weakref.finalize(self, self._incoming.close, _Disbanded())

    def start(self, packed_loop: bytes, packed_members: bytes, rank: int) -> None:
        """Start member `rank` on a new thread, from the pickled loop and the pickled addresses of all members."""
        from distributed import get_worker

        team = WorkerTeam(get_worker(), pickle.loads(packed_members), rank, self._incoming, self._outgoing)
        self._thread = threading.Thread(target=_run, args=(packed_loop, team), name="schurwalk-member", daemon=True)
        self._thread.start()

    async def put(self, sender: int, number: int, letter: bytes) -> None:
        self._incoming.put(sender, number, letter)

    async def collect(self) -> tuple[bytes, bool] | None:
        """The next `ToClient`, or None if there is none for a while."""
        try:
            letter, is_last = await asyncio.wait_for(self._outgoing.get(), _LONGEST_POLL)
        except TimeoutError:
            return None
        return letter, is_last

    async def close(self) -> None:
        """End the loop, and wait until it has given back its memory, which a new member on this worker will need."""
        self._incoming.close(_Disbanded())
        self._outgoing.put_nowait(ToClient(letter_of(None), is_last=True))
        if self._thread:
            await asyncio.to_thread(self._thread.join, TIME_TO_STOP)


def _run(packed_loop: bytes, team: WorkerTeam) -> None:
    """The body of a member's thread: run the loop, and tell the client if it fails."""
    try:
        pickle.loads(packed_loop)(team)
    except _Disbanded:
        pass
    except BaseException as failure:
        team.tell_client(_portable(failure), is_last=True)
    # Arrays that are caught in cycles would stay in the arena.
    gc.collect()


def _portable(failure: BaseException) -> BaseException:
    """A form of an error that can be sent to the client. An unexpected error gets the worker's traceback as a note."""
    if isinstance(failure, SchurwalkError | WorkerLost):
        return failure
    report = "On a worker:\n" + "".join(traceback.format_exception(failure))
    try:
        copy: BaseException = pickle.loads(letter_of(failure))
    except Exception:
        return RuntimeError(report)
    copy.add_note(report)
    return copy
