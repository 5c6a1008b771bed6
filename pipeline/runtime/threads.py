"""Sharing a short pass among threads. Through Dask, each item would cost more than the work on a small partition."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import numpy as np

from .runner import stop_if_abandoned, thread_pool

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")
# This many items are loaded ahead, as decoding one takes about twice as long as a single column's pass over it.
_LOADED_AHEAD = 2
# At most this many calls of `done_behind` are unfinished at once, because each one holds on to its arrays.
_LEFT_BEHIND = 2


def for_each(
    work: Callable[[Item], Any], items: Sequence[Item], threads: int, prefetch: Callable[[Item], None] | None = None
) -> None:
    """Call `work` on each of some independent items, on up to `threads` threads, including this one.

    As a thread starts on an item, it calls `prefetch` for the item `threads` places later, to start that one's reads.
    """
    if len(items) == 1:
        stop_if_abandoned()
        work(items[0])
        return
    threads = min(threads, len(items))
    if threads > 1 and threading.current_thread().name.startswith("schurwalk-helper"):
        # A helper would wait for ever for work that it had queued behind itself.
        threads = 1
    # All threads draw from this one iterator, so each item is taken once.
    waiting = iter(range(len(items)))

    def take_items() -> None:
        for index in waiting:
            stop_if_abandoned()
            if prefetch and index + threads < len(items):
                prefetch(items[index + threads])
            work(items[index])

    if threads <= 1:
        take_items()
        return
    pool = thread_pool(threads - 1, "helper")
    # A thread has its own settings for NumPy's warnings.
    helper = np.errstate(**np.geterr())(take_items)
    helpers = [pool.submit(helper) for _ in range(threads - 1)]
    try:
        take_items()
    finally:
        # This uses up the iterator, so that after a failure the helpers find nothing more to do.
        collections.deque(waiting, maxlen=0)
        wait(helpers)
    for finished in helpers:
        finished.result()


def loaded_ahead(load: Callable[[Item], Loaded], items: Iterator[Item], threads: int) -> Iterator[Loaded]:
    """Yield `load(item)` for each item, in order. Helper threads load the next items while the caller works."""
    if threads == 1:
        yield from map(load, items)
        return
    pool = thread_pool(threads, "loader")
    loading = collections.deque[Future[Loaded]]()
    for item in items:
        loading.append(pool.submit(load, item))
        if len(loading) > _LOADED_AHEAD:
            yield loading.popleft().result()
    while loading:
        yield loading.popleft().result()


@contextlib.contextmanager
def done_behind(threads: int) -> Iterator[Callable[..., None]]:
    """Yield a function `later(work, *arguments)`, which runs that call on a helper thread while the caller goes on.

    The block does not end until all the calls have. With one thread, `later` makes its call at once.
    """
    started = collections.deque[Future[Any]]()

    def later(work: Callable[..., Any], *arguments: Any) -> None:
        if threads == 1:
            work(*arguments)
            return
        if len(started) == _LEFT_BEHIND:
            started.popleft().result()
        started.append(thread_pool(threads, "loader").submit(work, *arguments))

    try:
        yield later
    finally:
        wait(started)
    for future in started:
        future.result()
