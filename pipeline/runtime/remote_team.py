"""A team on a Dask cluster, as the client sees it: it starts the members, writes to them, and hears from them.

The client is no member. What the members send each other never comes here. `mailbox.py` is the workers' side.
"""

import asyncio
import collections
import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from .mailbox import CLIENT, TIME_TO_STOP, Address, Mailbox, WorkerLost, WorkerTeam, letter_of

# The seconds between checks that an awaited worker is still there. Dask itself would wait for it to come back.
LOOK_EVERY = 1.0


class News(NamedTuple):
    """A `letter` from the member `rank` of a `team`. If it contains an exception, that member has failed or is lost."""

    team: "RemoteTeam"
    rank: int
    letter: bytes
    is_last: bool

    def contents(self) -> Any:
        return pickle.loads(self.letter)


class RemoteTeam:
    """Starts a member on each of the `workers`, all of which run `loop`. Raises `WorkerLost` if a worker is gone.

    The members end when `disband` is called, or when this object or the Dask client goes away.
    """

    def __init__(self, client: Any, workers: list[str], loop: Callable[[WorkerTeam], None]) -> None:
        self.workers = workers
        self._client = client
        self._written = collections.Counter[int]()
        self._is_disbanded = False
        members = [Address(worker, f"solve-{uuid.uuid4().hex}") for worker in workers]
        self._futures = [client.submit(Mailbox, actor=True, key=key, workers=[worker]) for worker, key in members]
        # An actor's handle binds itself to whichever client is current when it is made.
        with client.as_current():
            self._mailboxes = [self._result(future) for future in self._futures]
        # The loop refers to every partition, so it goes straight to the actors and not through the scheduler.
        packed_loop = letter_of(loop)
        packed_members = letter_of(members)
        starts = [self._call(rank, "start", packed_loop, packed_members, rank) for rank in range(len(workers))]
        for start in starts:
            self._result(start)

    @property
    def is_intact(self) -> bool:
        """Whether all members are still there, as far as the scheduler knows. Most losses show sooner, as `News`."""
        return not self._is_disbanded and all(future.status == "finished" for future in self._futures)

    def give_order(self, order: Any, inbox: queue.Queue[News]) -> None:
        """Send all members a value, and put their letters into the `inbox` until each has sent its last."""
        letter = letter_of(order)
        for rank in range(len(self.workers)):
            self._post(rank, letter, inbox)
            self._client.loop.add_callback(self._listen, rank, inbox)

    def answer(self, rank: int, value: Any, inbox: queue.Queue[News]) -> None:
        """Send a value to a member that has asked for it."""
        self._post(rank, letter_of(value), inbox)

    def disband(self) -> None:
        """End the members, and wait a little for those that still answer."""
        self._is_disbanded = True
        closing = {}
        for rank, future in enumerate(self._futures):
            with contextlib.suppress(WorkerLost):
                closing[future] = self._call(rank, "close")
        deadline = time.monotonic() + TIME_TO_STOP
        for future, closed in closing.items():
            while future.status == "finished" and not closed.done() and time.monotonic() < deadline:
                with contextlib.suppress(Exception):
                    closed.result(timeout=LOOK_EVERY / 10)
        self._client.cancel(self._futures)
        self._mailboxes = []
        self._futures = []

    def _call(self, rank: int, method: str, *arguments: Any) -> Any:
        """Start a call to a member's mailbox, and return Dask's future of it."""
        if not self._futures or self._futures[rank].status != "finished":
            raise WorkerLost(f"{self.workers[rank]} is gone")
        try:
            return getattr(self._mailboxes[rank], method)(*arguments)
        except RuntimeError as error:
            raise WorkerLost(error) from error

    def _post(self, rank: int, letter: bytes, inbox: queue.Queue[News]) -> None:
        """Send a letter to a member without waiting. If that fails, a `WorkerLost` is put into the `inbox`."""

        async def put(number: int) -> None:
            try:
                await self._call(rank, "put", CLIENT, number, letter)
            except Exception as error:
                inbox.put(self._loss(rank, error))

        self._client.loop.add_callback(put, self._written[rank])
        self._written[rank] += 1

    async def _listen(self, rank: int, inbox: queue.Queue[News]) -> None:
        """Put a member's letters into the `inbox`, until its last one, or until it is lost."""
        is_last = False
        try:
            while not (is_last or self._is_disbanded):
                collected = await self._call(rank, "collect")
                if collected:
                    letter, is_last = collected
                    inbox.put(News(self, rank, letter, is_last))
        except Exception as error:
            inbox.put(self._loss(rank, error))

    def _loss(self, rank: int, error: Exception) -> News:
        """The last news of a member that cannot be reached."""
        return News(self, rank, letter_of(WorkerLost(f"{self.workers[rank]}: {error}")), is_last=True)

    def _result(self, future: Any) -> Any:
        """Wait for a future of Dask's. Raises `WorkerLost` if it fails, or if one of the workers goes meanwhile."""
        while True:
            try:
                return future.result(timeout=LOOK_EVERY)
            except TimeoutError:
                gone = set(self.workers) - set(self._client.nthreads())
                if gone:
                    raise WorkerLost(f"{min(gone)} is gone") from None
            except (Exception, asyncio.CancelledError) as error:
                raise WorkerLost(error) from error
