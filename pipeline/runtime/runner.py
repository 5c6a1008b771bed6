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
# Many small items are shared among so many tasks for each worker, which is enough to even out their times.
_TASKS_A_WORKER = 4
_MANY_WORKERS = 4
# A task of Dask's costs its scheduler and the client about 10 ms, which is as long as many of ours take. A lost worker
# takes a whole bundle with it, so those stay small.
_BUNDLES_A_WORKER = 12
_LARGEST_BUNDLE = 5
# What Dask adds to each task in a graph.
_TASK_BYTES = 500
_task = threading.local()


class _Abandoned(Exception):
    pass


def checkpoint() -> None:
    """Long tasks call this now and then, so that they end soon after an interrupt or a sibling's failure."""
    stop = getattr(_task, "stop", None)
    if stop is not None and stop.is_set():
        raise _Abandoned


class _Opaque:
    """A task as an object that Dask does not search for dependencies."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.task = task

    def __call__(self, *needed: Any) -> Any:
        return self.task(*needed)


def _delayed(name: str, task: Callable[..., Any], *needed: Any) -> Any:
    import dask

    key = f"{name.split()[-1]}-{uuid.uuid4().hex}"
    return dask.delayed(_Opaque(task), name=f"make-{key}", traverse=False)(*needed, dask_key_name=key)


def _on_each(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    results = []
    for item in items:
        checkpoint()
        results.append(work(item))
    return results


def _bundles(tasks: int, workers: int) -> list[slice]:
    """The runs of tasks that each go to a cluster as one, so that there are still enough to keep all workers busy."""
    size = min(max(tasks // (_BUNDLES_A_WORKER * workers), 1), _LARGEST_BUNDLE)
    return list(slices(tasks, size))


class Runner:
    def __init__(self, scheduler: str | None, workers: int, progress: Progress) -> None:
        self.threads, self.progress = workers, progress
        self._owned = contextlib.ExitStack()
        self.close = weakref.finalize(self, only_here(self._owned.close))
        self._scheduler, self._connecting = scheduler, threading.Lock()
        self._client: Any = None
        self._installations: Installations | None = None
        # What the workers keep from one solve to the next.
        self.kept: Any = None
        renew_after_fork(self)

    def after_fork(self) -> None:
        """A cluster's connections belong to the parent, so a child works on threads."""
        self._scheduler = "threads"
        self._client = None
        self._connecting = threading.Lock()

    @property
    def remote(self) -> bool:
        """Connects on first use, so that a run that fails its checks starts no cluster."""
        with self._connecting:
            if self._scheduler != "threads" and self.close.alive:
                # Decided once: a client that appears later would be sent arrays that are only in our memory.
                self._client, self._scheduler = self._connect(self._scheduler, self.threads), "threads"
        return self.close.alive and self._client is not None and self._client.status == "running"

    @property
    def workers(self) -> int:
        return max(1, sum(self._client.nthreads().values())) if self.remote else self.threads

    @property
    def has_many_workers(self) -> bool:
        """Whether a sweep over the graph is better shared, though that makes about four times as much work of it."""
        return self.workers >= _MANY_WORKERS

    @property
    def threads_per_worker(self) -> int:
        return max(self._client.nthreads().values(), default=1) if self.remote else self.threads

    def addresses(self) -> list[str]:
        """Of the cluster's workers, once there is one."""
        # A fault of the scheduler is told before a wait that may be long.
        self._check_installations()
        self._client.wait_for_workers(1)
        addresses = sorted(self._client.nthreads())
        self._check_installations()
        return addresses

    def require_shared(self, location: str, can_see: Callable[[], bool]) -> None:
        """On a cluster, refuse to go on unless `can_see`, which looks for `location`, holds on every worker."""
        if not self.remote:
            return
        answers = self._client.run(can_see, workers=self.addresses(), on_error="ignore")
        if blind := [address for address, sees in sorted(answers.items()) if not sees]:
            raise InputError(
                f"the cluster's workers cannot see {location} ({len(blind):,} of {len(answers):,}: {some_of(blind)}). "
                "Graph files, stores, outputs and the scratch folder must be on storage that they all share, under "
                "the same full paths."
            )

    def holds_everywhere(self, check: Callable[[], bool]) -> bool:
        """Whether a check holds on every worker of the cluster, if there is one."""
        return not self.remote or all(self._client.run(check, workers=self.addresses(), on_error="ignore").values())

    def _check_installations(self) -> None:
        """Workers may join at any time, so each step on a cluster begins with this."""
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
        """What the workers keep, which no other thread then gets until it is put back."""
        with self._connecting:
            kept = self.kept
            self.kept = None
        return kept

    def drop_kept(self) -> None:
        """Have the workers let go of what they keep."""
        if (kept := self.take_kept()) and self.remote:
            kept.disband()

    def silent(self) -> "Runner":
        # Connected first, or else each copy would start its own cluster.
        other = copy.copy(self) if self.remote else Runner("threads", self.threads, self.progress)
        other.kept = None
        other.progress = Progress()
        other.progress.seconds = self.progress.seconds
        return other

    def call(self, name: str, task: Callable[[], T], here: bool = False) -> T:
        return self.map(name, [task], here=here)[0]

    def each(self, name: str, work: Callable[[Item], T], items: Sequence[Item], here: bool = False) -> list[T]:
        """`work` of each of many items, which need little memory, and are too small to be a task each."""
        size = -(-len(items) // (_TASKS_A_WORKER * self.workers))
        tasks = [partial(_on_each, work, items[span]) for span in slices(len(items), max(size, 1))]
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
        """The tasks' results. `finished` sees each as it comes. Tasks on data in this process run `here`."""
        results: dict[int, T] = {}
        lock = threading.Lock()

        def collect(index: int, result: T) -> None:
            with lock:
                results[index] = result
                if finished:
                    finished(index, result)
                self.progress.show(name, len(results), len(tasks))

        self.progress.show(name, 0, len(tasks))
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
        from distributed import KilledWorker, as_completed

        bundles = _bundles(len(tasks), self.workers)
        futures = self._submitted(name, packed(tasks), bundles)
        index = {future.key: i for i, future in enumerate(futures)}
        try:
            for future in as_completed(futures, loop=self._client.loop):
                results = future.result()
                # While it is held, a result that dies with its worker is made again.
                future.release()
                for task, result in enumerate(results, bundles[index.pop(future.key)].start):
                    collect(task, result)
        except KilledWorker:
            raise SchurwalkError(f"workers died again and again in '{name}': see their logs") from None
        finally:
            self._client.cancel([futures[left] for left in index.values()])

    def _submitted(self, name: str, parcels: Parcels, bundles: list[slice]) -> list[Any]:
        """Dask's futures of some `bundles`. They go in several graphs if one would be large enough to stall it."""
        import dask

        most = dask.utils.parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold")) // 4
        if len(parcels.common) > most:
            pieces = [partial(bytes, parcels.common[span]) for span in slices(len(parcels.common), most)]
            sent = [self._client.persist(_delayed("common", piece), optimize_graph=False) for piece in pieces]
            common = _delayed("common", common_from, *sent)
        elif len(bundles) > 2 * self.workers:
            common = _delayed("common", partial(common_from, parcels.common))
        else:
            # Dask would run so few tasks all on the worker that has made what they need.
            common = Common(parcels.common)
        per_graph = max(most // (max(sum(map(len, parcels.tasks[bundle])) for bundle in bundles) + _TASK_BYTES), 1)
        futures = []
        for span in slices(len(bundles), per_graph):
            delayed = [_delayed(name, partial(run_packed, parcels.tasks[bundle]), common) for bundle in bundles[span]]
            futures += self._client.compute(delayed, optimize_graph=False)
        return futures

    def _connect(self, scheduler: str | None, workers: int) -> Any:
        if scheduler is None and "distributed" not in sys.modules:
            return None
        from distributed import Client, LocalCluster, default_client

        if scheduler is None:
            try:
                return default_client()
            except ValueError:
                return None
        address: Any = scheduler
        if scheduler == "processes":
            # Our arenas enforce the budget. Dask's own limit would count mapped files, and kill workers.
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                local_directory=self._owned.enter_context(tempfile.TemporaryDirectory(prefix="schurwalk-")),
            )
            address = self._owned.enter_context(cluster)
        try:
            client = Client(address, set_as_default=False, timeout=15, direct_to_workers=True)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler: cannot reach {scheduler}: {error}") from None
        self._owned.callback(client.close)
        return client

    def _on_threads(
        self, name: str, tasks: Sequence[Callable[[], T]], collect: Callable[[int, T], None], at_once: int
    ) -> None:
        import dask.threaded

        stop, seats = threading.Event(), threading.Semaphore(at_once)

        def run(index: int) -> None:
            with seats:
                _task.stop = stop
                checkpoint()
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


def thread_pool(threads: int, purpose: str) -> ThreadPoolExecutor:
    """Threads that last, as new ones share a core for their first milliseconds. A fork needs its own."""
    return _pool(threads, purpose, os.getpid())


@lru_cache(maxsize=8)
def _pool(threads: int, purpose: str, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, f"schurwalk-{purpose}")
