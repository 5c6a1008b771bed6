"""A team on a Dask cluster. The client leads, and each worker runs its loop on a thread beside an actor.

The actor is that thread's mailbox: the leader calls it to deliver a message, or to collect one.
"""

import queue
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from .runner import Runner
from .team import Team

Value = TypeVar("Value")
# So many messages may wait in each direction. Dask's buffers are outside the memory budget.
_WAITING_MESSAGES = 2
# How often, in seconds, one who waits looks whether the other side is gone.
_LOOK_EVERY = 0.2


def _letter(value: Any) -> bytes:
    """A copy, as its sender goes on at once. With protocol 4, arrays arrive aligned and writable, as kernels need."""
    return cloudpickle.dumps(value, protocol=4)


class _Disbanded(Exception):
    """The leader has let go of this member."""


class _Mail:
    """The queues between a member's loop and its actor. Once they are closed, waiting raises the reason."""

    def __init__(self) -> None:
        self.incoming = queue.Queue[bytes](_WAITING_MESSAGES)
        self.outgoing = queue.Queue[bytes](_WAITING_MESSAGES)
        self._failure: BaseException | None = None

    def close(self, failure: BaseException) -> None:
        self._failure = failure

    def put(self, letters: queue.Queue[bytes], letter: bytes) -> None:
        self._wait_for(partial(letters.put, letter))

    def get(self, letters: queue.Queue[bytes]) -> bytes:
        return self._wait_for(letters.get)

    def _wait_for(self, operation: Callable[..., Value]) -> Value:
        while self._failure is None:
            try:
                return operation(timeout=_LOOK_EVERY)
            except (queue.Empty, queue.Full):
                continue
        raise self._failure


class _Member(Team):
    """The team as a worker's loop sees it."""

    def __init__(self, shares: list[range], rank: int, mail: _Mail) -> None:
        super().__init__(shares, rank)
        self._mail = mail

    def gather(self, value: Value) -> list[Value]:
        self._mail.put(self._mail.outgoing, _letter(value))
        return []

    def scatter(self, values: Sequence[Any]) -> Any:
        return cloudpickle.loads(self._mail.get(self._mail.incoming))


class _Mailbox:
    """A worker's actor. The loop runs until it fails, or until Dask drops this object."""

    def __init__(self, packed_loop: bytes, shares: list[range], rank: int) -> None:
        self._mail = _Mail()
        weakref.finalize(self, self._mail.close, _Disbanded())
        member = _Member(shares, rank, self._mail)
        arguments = cloudpickle.loads(packed_loop), member, self._mail
        threading.Thread(target=_run_loop, args=arguments, name="schurwalk-member", daemon=True).start()

    def __call__(self, letter: bytes | None) -> bytes | None:
        """Deliver a letter. Without one, wait for the loop's next letter and return it."""
        if letter is None:
            return self._mail.get(self._mail.outgoing)
        self._mail.put(self._mail.incoming, letter)
        return None


def _run_loop(loop: Callable[[Team], None], member: _Member, mail: _Mail) -> None:
    try:
        loop(member)
    except BaseException as failure:
        mail.close(failure)


class Leader(Team):
    """The team as the client sees it. It starts `loop` on the workers at `addresses`, which take `shares[1:]`.

    A call raises the error that ended a worker's loop, or `WorkerLost`. The team is of no more use after that.
    `traffic` counts the bytes that were sent and received.
    """

    def __init__(self, runner: Runner, addresses: list[str], shares: list[range], loop: Callable[[Team], None]) -> None:
        super().__init__(shares)
        packed_loop = cloudpickle.dumps(loop)
        makers: Any = [partial(_Mailbox, packed_loop, shares, rank) for rank in range(1, self.size)]
        self._actors = runner.actors(addresses, makers)
        self.traffic = 0

    def gather(self, value: Value) -> list[Value]:
        letters = self._actors.call(dict.fromkeys(range(self.size - 1))).values()
        self.traffic += sum(map(len, letters))
        return [value, *map(cloudpickle.loads, letters)]

    def scatter(self, values: Sequence[Any]) -> Any:
        letters = [_letter(value) for value in values[1:]]
        self.traffic += sum(map(len, letters))
        self._actors.call(dict(enumerate(letters)))
        return values[0]
