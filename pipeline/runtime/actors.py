"""Functions with a state that stay on their workers, as Dask's actors."""

import asyncio
import contextlib
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any


class WorkerLost(Exception):
    """With it went its actor's state."""


class _Actor:
    def __init__(self, maker: bytes) -> None:
        self._function, self._calls = pickle.loads(maker)(), 0

    def call(self, number: int, message: Any) -> tuple[Any, Exception | None]:
        """Dask may repeat a call, or make the actor anew. Our own errors come as values, to tell them from Dask's."""
        self._calls += 1
        if number != self._calls:
            return None, WorkerLost()
        try:
            return self._function(message), None
        except Exception as error:
            return None, error


class Actors:
    """Each maker runs on its worker, and returns the function. After any failure, all calls raise `WorkerLost`."""

    def __init__(self, client: Any, addresses: list[str], makers: list[Callable[[], Callable[[Any], Any]]]) -> None:
        self._client, self.addresses, self._calls = client, addresses, [0] * len(makers)
        self._lock, self.intact = threading.Lock(), True
        with self._watched():
            self._futures = [
                client.submit(_Actor, pickle.dumps(maker), actor=True, workers=[address], pure=False)
                for address, maker in zip(addresses, makers, strict=True)
            ]
            # An actor takes the current client for its own.
            with client.as_current():
                self._methods = [self._result(future).call for future in self._futures]

    def call(self, messages: dict[int, Any]) -> dict[int, Any]:
        """At once, on the workers of those numbers."""
        with self._lock, self._watched():
            pending = {}
            for index, message in messages.items():
                self._calls[index] += 1
                pending[index] = self._methods[index](self._calls[index], message)
            answers = {index: self._result(future) for index, future in pending.items()}
        for _, error in answers.values():
            if error:
                self.intact = False
                raise error
        return {index: value for index, (value, _) in answers.items()}

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        if not self.intact:
            raise WorkerLost
        try:
            self.intact = False
            yield
            self.intact = True
        except (Exception, asyncio.CancelledError) as error:
            raise WorkerLost(error) from error

    def _result(self, future: Any) -> Any:
        """Dask would wait for a dead worker to come back."""
        while True:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                if not set(self.addresses) <= set(self._client.nthreads()):
                    raise WorkerLost from None
