"""Running tasks as `dask.delayed`, on threads or on a `distributed` cluster."""

import contextlib
import copy
import logging
import os
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError, SchurwalkError, some_of
from .forks import only_here, renew_after_fork
from .parcels import Common, Parcels, common_from, packed, run_packed
from .progress import Progress
from .slicing import slices

if TYPE_CHECKING:
    from .installations import Installations
    from .mailbox import WorkerTeam
    from .remote_team import RemoteTeam

Item = TypeVar("Item")
T = TypeVar("T")
# `Runner.each` makes this many tasks for each worker, which is enough to even out their times.
_TASKS_A_WORKER = 4
# Sharing a sweep over the graph takes about four times the work, so it pays only from this many workers on.
_MANY_WORKERS = 4
# A Dask task costs the scheduler and the client about 10 ms, as long as many of our tasks take, so ours are sent in
# bundles. A lost worker loses a whole bundle, so bundles stay small.
_BUNDLES_A_WORKER = 12
_LARGEST_BUNDLE = 5
# The bytes that Dask adds to each task in a graph.
_TASK_BYTES = 500


class _CurrentTask(threading.local):
    """On a thread that runs tasks, `stop` is the event that tells them to give up."""

    stop: threading.Event | None = None


_task = _CurrentTask()


class _Abandoned(Exception):
    """Ends a task whose result is no longer wanted."""


def stop_if_abandoned() -> None:
    """End the calling task, by an exception, if the run was interrupted or another task of its list has failed.

    Long tasks call this now and then. It does nothing outside the threads that a `Runner` uses for tasks.
    """
    stop = _task.stop
    if stop is not None and stop.is_set():
        raise _Abandoned


class _Opaque:
    """A task as an object that Dask does not search for dependencies."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.task = task

    def __call__(self, *needed: Any) -> Any:
        return self.task(*needed)


def _delayed(name: str, task: Callable[..., Any], *needed: Any) -> Any:
    """Wrap a task as a `dask.delayed` whose arguments are `needed`. Its key begins with the last word of `name`."""
    import dask

    key = f"{name.split()[-1]}-{uuid.uuid4().hex}"
    return dask.delayed(_Opaque(task), name=f"make-{key}", traverse=False)(*needed, dask_key_name=key)


def _on_each(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """One task of `Runner.each`: the `work` on some of its items, in turn."""
    results = []
    for item in items:
        stop_if_abandoned()
        results.append(work(item))
    return results


def _bundles(tasks: int, workers: int) -> list[slice]:
    """Cut a number of `tasks` into bundles, each sent as one Dask task, leaving enough to keep all workers busy."""
    size = min(max(tasks // (_BUNDLES_A_WORKER * workers), 1), _LARGEST_BUNDLE)
    return list(slices(tasks, size))


class Runner:
    """Runs lists of tasks, on so many `workers` threads or on a cluster, and tells `progress` of them.

    `scheduler` is "threads", "processes" for a local cluster of its own, or the address of a cluster. With None it uses
    Dask's default client if there is one, and else threads. `close()` ends whatever it has started.
    """

    def __init__(self, scheduler: str | None, workers: int, progress: Progress) -> None:
        self.threads = workers
        self.progress = progress
        self._owned = contextlib.ExitStack()
        self.close = weakref.finalize(self, only_here(self._owned.close))
        # The scheduler that is still to be connected to. It is "threads" once there is nothing more to connect.
        self._scheduler = scheduler
        self._connecting = threading.Lock()
        self._client: Any = None
        self._installations: Installations | None = None
        # The teams that stay on the workers, with their chain, from one solve to the next. `solver/on_cluster.py` sets
        # this.
        self.kept: Any = None
        renew_after_fork(self)

    def after_fork(self) -> None:
        """A cluster's connections belong to the parent, so a child works on threads."""
        self._scheduler = "threads"
        self._client = None
        self._connecting = threading.Lock()

    @property
    def remote(self) -> bool:
        """Whether tasks go to a cluster.

        It connects on first use, so that a run that fails its checks starts no cluster.
        """
        with self._connecting:
            if self._scheduler != "threads" and self.close.alive:
                # Decided once: a client that appears later would be sent arrays that are only in our memory.
                self._client = self._connect(self._scheduler, self.threads)
                self._scheduler = "threads"
        return self.close.alive and self._client is not None and self._client.status == "running"

    @property
    def workers(self) -> int:
        """How many tasks can run at once: the threads of the whole cluster, or else ours."""
        return max(1, sum(self._client.nthreads().values())) if self.remote else self.threads

    @property
    def has_many_workers(self) -> bool:
        """Whether there are enough workers that sharing a sweep over the graph is faster than doing it in one task."""
        return self.workers >= _MANY_WORKERS

    @property
    def threads_per_worker(self) -> int:
        return max(self._client.nthreads().values(), default=1) if self.remote else self.threads

    def addresses(self) -> list[str]:
        """The sorted addresses of the cluster's workers. It waits until there is one."""
        # Report a wrong installation on the scheduler now, before a wait that may be long.
        self._check_installations()
        self._client.wait_for_workers(1)
        addresses = sorted(self._client.nthreads())
        self._check_installations()
        return addresses

    def require_shared(self, location: str, can_see: Callable[[], bool]) -> None:
        """On a cluster, refuse to go on unless `can_see`, which looks for `location`, holds on every worker."""
        if not self.remote:
            return
        answers = self._answers(can_see)
        blind = [address for address, sees in sorted(answers.items()) if not sees]
        if blind:
            raise InputError(
                f"the cluster's workers cannot see {location} ({len(blind):,} of {len(answers):,}: {some_of(blind)}). "
                "Graph files, stores, outputs and the scratch folder must be on storage that they all share, under "
                "the same full paths."
            )

    def holds_everywhere(self, check: Callable[[], bool]) -> bool:
        """Whether a check holds on every worker of the cluster, if there is one."""
        if not self.remote:
            return True
        return all(self._answers(check).values())

    def _answers(self, check: Callable[[], bool]) -> dict[str, bool]:
        """Whether a check holds, by each worker's address. A worker that is lost meanwhile gives no answer."""
        return self._client.run(partial(_holds, check), workers=self.addresses(), on_error="ignore")

    def _check_installations(self) -> None:
        """Refuse a cluster with another schurwalk. Workers may join at any time, so each step begins with this."""
        # Importing this reads all our sources, which a run on threads need not do.
        from .installations import Installations

        if self._installations is None:
            self._installations = Installations(self._client)
        self._installations.check()

    def start_team(self, addresses: list[str], loop: Callable[["WorkerTeam"], None]) -> "RemoteTeam":
        """Have some of the cluster's workers run a loop together."""
        from .remote_team import RemoteTeam

        return RemoteTeam(self._client, addresses, loop)

    def take_kept(self) -> Any:
        """Return `kept` and set it to None, so that no other thread can use those teams until they are put back."""
        with self._connecting:
            kept = self.kept
            self.kept = None
        return kept

    def drop_kept(self) -> None:
        """Disband the teams in `kept`, which frees their memory on the workers."""
        kept = self.take_kept()
        if kept and self.remote:
            kept.disband()

    def silent(self) -> "Runner":
        """A runner on the same workers that shows no progress. The times of its stages still count here."""
        # Connected first, or else each copy would start its own cluster.
        other = copy.copy(self) if self.remote else Runner("threads", self.threads, self.progress)
        other.kept = None
        other.progress = Progress()
        other.progress.seconds = self.progress.seconds
        return other

    def call(self, name: str, task: Callable[[], T], here: bool = False) -> T:
        """The result of a single task, which runs as in `map`."""
        return self.map(name, [task], here=here)[0]

    def each(self, name: str, work: Callable[[Item], T], items: Sequence[Item], here: bool = False) -> list[T]:
        """Return `work(item)` for each of many small items, which are grouped into a few tasks for each worker.

        The work must need little memory, because the workers hold on to what is `kept` meanwhile.
        """
        size = -(-len(items) // (_TASKS_A_WORKER * self.workers))
        tasks = [partial(_on_each, work, items[span]) for span in slices(len(items), max(size, 1))]
        # These tasks need so little memory that `map` should not make the workers drop what they keep.
        kept = self.take_kept()
        found = self.map(name, tasks, here=here)
        self.kept = kept
        return [result for results in found for result in results]

    def map(
        self,
        name: str,
        tasks: Sequence[Callable[[], T]],
        finished: Callable[[int, T], None] | None = None,
        at_once: int | None = None,
        here: bool = False,
    ) -> list[T]:
        """Run some tasks, and return their results in the same order. Progress shows them under their `name`.

        `finished` is called with the index and the result of each task as it ends, by one thread at a time. On threads,
        at most `at_once` tasks run side by side. With `here`, they run in this process even if there is a cluster,
        which is for tasks whose data only this process has.
        """
        results: dict[int, T] = {}
        lock = threading.Lock()

        def collect(index: int, result: T) -> None:
            with lock:
                results[index] = result
                if finished:
                    finished(index, result)
                self.progress.count_tasks(name, len(results), len(tasks))

        self.progress.count_tasks(name, 0, len(tasks))
        threads = min(self.threads, len(tasks), at_once or self.threads)
        if tasks and self.remote and not here:
            self._check_installations()
            # The tasks need the memory in which the workers keep a chain.
            self.drop_kept()
            try:
                self._on_cluster(name, tasks, collect)
            except Exception:
                # A worker that joined meanwhile, with another schurwalk, would be the true cause.
                if self.remote:
                    self._check_installations()
                raise
        elif threads > 1:
            self._on_threads(name, tasks, collect, threads)
        else:
            for index, task in enumerate(tasks):
                collect(index, task())
        return [results[index] for index in range(len(tasks))]

    def _on_cluster(self, name: str, tasks: Sequence[Callable[[], T]], collect: Callable[[int, T], None]) -> None:
        """Run tasks on the cluster, in bundles, and hand each one's index and result to `collect`."""
        from distributed import KilledWorker, as_completed

        bundles = _bundles(len(tasks), self.workers)
        futures = self._submitted(name, packed(tasks), bundles)
        # The number of each bundle that has not come back, by the key of its future.
        pending = {future.key: number for number, future in enumerate(futures)}
        try:
            for future in as_completed(futures, loop=self._client.loop):
                results = future.result()
                # Dask would compute the result again if its worker died while we held the future.
                future.release()
                bundle = bundles[pending.pop(future.key)]
                for index, result in enumerate(results, bundle.start):
                    collect(index, result)
        except KilledWorker:
            raise SchurwalkError(f"workers died again and again in '{name}': see their logs") from None
        finally:
            self._client.cancel([futures[number] for number in pending.values()])

    def _submitted(self, name: str, parcels: Parcels, bundles: list[slice]) -> list[Any]:
        """Submit the `bundles`, and return a future for each. Several graphs are used if one would stall Dask."""
        import dask

        large_graph = dask.utils.parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold"))
        most_bytes = large_graph // 4
        common = self._common_argument(parcels.common, len(bundles), most_bytes)
        largest_bundle = max(sum(map(len, parcels.tasks[bundle])) for bundle in bundles)
        per_graph = max(most_bytes // (largest_bundle + _TASK_BYTES), 1)
        futures = []
        for span in slices(len(bundles), per_graph):
            delayed = [_delayed(name, partial(run_packed, parcels.tasks[bundle]), common) for bundle in bundles[span]]
            futures += self._client.compute(delayed, optimize_graph=False)
        return futures

    def _common_argument(self, common: bytes, bundles: int, most_bytes: int) -> Any:
        """The argument through which each of the `bundles` gets the `Common`: a Dask task that makes it, or itself.

        If the pickled objects, `common`, have more than `most_bytes`, they are sent ahead in pieces of that size.
        """
        if len(common) > most_bytes:
            pieces = [partial(bytes, common[span]) for span in slices(len(common), most_bytes)]
            sent = [self._client.persist(_delayed("common", piece), optimize_graph=False) for piece in pieces]
            return _delayed("common", common_from, *sent)
        if bundles > 2 * self.workers:
            return _delayed("common", partial(common_from, common))
        # If so few bundles depended on one task, Dask would run them all on that task's worker.
        return Common(common)

    def _connect(self, scheduler: str | None, workers: int) -> Any:
        """The client for a `scheduler`, or None if none is named and Dask has no default client."""
        if scheduler is None:
            return _default_client()
        from distributed import Client

        address = self._start_local_cluster(workers) if scheduler == "processes" else scheduler
        try:
            client = Client(address, set_as_default=False, timeout=15, direct_to_workers=True)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler: cannot reach {scheduler}: {error}") from None
        self._owned.callback(client.close)
        return client

    def _start_local_cluster(self, workers: int) -> Any:
        """A cluster of so many processes with one thread each, which ends when this runner is closed."""
        from distributed import LocalCluster

        folder = self._owned.enter_context(tempfile.TemporaryDirectory(prefix="schurwalk-"))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            # Our arenas enforce the budget. Dask's own limit would count mapped files, and kill workers.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=folder,
        )
        return self._owned.enter_context(cluster)

    def _on_threads(
        self, name: str, tasks: Sequence[Callable[[], T]], collect: Callable[[int, T], None], at_once: int
    ) -> None:
        """Run tasks on threads, `at_once` side by side. When this returns or raises, none is still running."""
        import dask.threaded

        stop = threading.Event()
        seats = threading.Semaphore(at_once)

        def run(index: int) -> None:
            with seats:
                _task.stop = stop
                stop_if_abandoned()
                collect(index, tasks[index]())

        try:
            delayed = [_delayed(name, partial(run, index)) for index in range(len(tasks))]
            # Given by its name, the scheduler would import `distributed`.
            pool = thread_pool(self.threads, "task")
            dask.compute(*delayed, scheduler=dask.threaded.get, pool=pool, optimize_graph=False)
        finally:
            # Dask raises while other tasks still run. Taking every seat waits for them.
            stop.set()
            for _ in range(at_once):
                seats.acquire()
            seats.release(at_once)


def _default_client() -> Any:
    """The client that the user has made Dask's default, or None."""
    # There can be none unless `distributed` has been imported, which a run on threads need not do.
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def thread_pool(threads: int, purpose: str) -> ThreadPoolExecutor:
    """The shared pool of this many `threads` for a `purpose`. The child of a fork gets its own.

    Pools are kept and reused, because new threads share one core for their first milliseconds.
    """
    return _pool(threads, purpose, os.getpid())


@lru_cache(maxsize=8)
def _pool(threads: int, purpose: str, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, f"schurwalk-{purpose}")


def _holds(check: Callable[[], bool]) -> bool:
    """Run a check on a worker. An exception counts as False, since the caller would take it for a lost worker."""
    try:
        return check()
    except Exception:
        return False
