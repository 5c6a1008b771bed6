"""Builds and solves on worker processes, with a real scheduler on loopback.

python benchmarks/cluster.py [client] [shares] [speed] [steps] [faults] [downloads] [--folder DIR]

`downloads` needs moto, of the extra `test`.
"""

import argparse
import collections
import contextlib
import json
import logging
import os
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from common import COMMAND, heading, residual, row, sides, timed
from loopback import Cluster

import schurwalk
from schurwalk.runtime.runner import Runner

FLAT = 3873, 3873
CUBE = 170, 170, 170
MEMORY = "5GB"
ROUNDS = 5
RUNS = 20
PROJECTED_WORKERS = 100


def grid(*shape, shuffle=False):
    """A file of its edges, and its Laplacian."""
    path = f"grid-{'-'.join(map(str, shape))}{'-shuffled' if shuffle else ''}.parquet"
    if not Path(path).exists():
        words = ["generate", "grid", *map(str, shape), "-o", path, *(["--shuffle"] if shuffle else [])]
        subprocess.run([*COMMAND, *words], check=True, stdout=sys.stderr)
    return path, schurwalk.gallery.grid(shape, shuffle=shuffle)


def remove_result(path):
    shutil.rmtree(path)
    os.remove(f"{path}.report.json")


def client():
    """What the client of a solve from Zarr to Zarr uses, in a process of its own."""
    heading("grid", "columns", "client's peak, MB", "its start-up, CPU s", "after that", "the workers'", "share")
    script = Path(__file__).with_name("cluster_client.py")
    for side, columns in ((85, 1), (170, 1), (170, 16), (240, 1)):
        path, L = grid(side, side, side)
        schurwalk.factorize(path, f"store-{side}", memory="2GB", scheduler="threads")
        b = zarr.create_array("b.zarr", data=sides(L, columns), chunks=(1 << 20, 1), overwrite=True)
        with Cluster(4) as cluster:
            workers = [str(worker.pid) for worker in cluster.workers]
            command = [sys.executable, script, cluster.address, f"store-{side}", "b.zarr", "x.zarr", *workers]
            # The first solve has the workers import and load the kernels, which would flatter the client.
            for _ in range(2):
                used = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
                assert residual(L, zarr.open_array("x.zarr")[:], b[:]) <= 1e-8
                remove_result("x.zarr")
        seconds = (f"{used[name]:.2f}" for name in ("start_up", "client", "workers"))
        row(f"{side}³", columns, f"{used['peak'] / 1e6:.0f}", *seconds, f"{used['client'] / used['workers']:.1%}")


def _watch_worker(dask_worker):
    """From now on, note the most that this worker's arena holds, and what it has sent at each iteration."""
    from schurwalk.runtime.arena import Arena
    from schurwalk.runtime.mailbox import WorkerTeam
    from schurwalk.solver.history import History

    seen = dask_worker.seen = {"held": 0, "sent": 0, "by iteration": []}
    allocate, send, count_iteration = Arena.allocate, WorkerTeam.send, History.count_iteration

    def allocating(arena, *arguments):
        array = allocate(arena, *arguments)
        seen["held"] = max(seen["held"], arena.limit - arena.free())
        return array

    def sending(team, *arguments):
        send(team, *arguments)
        seen["sent"] = team.sent_bytes

    def counting(history, *arguments):
        count_iteration(history, *arguments)
        seen["by iteration"].append(seen["sent"])

    Arena.allocate, WorkerTeam.send, History.count_iteration = allocating, sending, counting


def shares():
    """The most that a worker holds and sends, for one column."""
    heading("grid", "partitions", "workers", "most held, MB", "times workers", "most sent in an iteration, MB")
    for shape, options in ((FLAT, {}), (CUBE, {}), (CUBE, {"partition_edges": 250_000})):
        path, L = grid(*shape)
        chain = schurwalk.factorize(path, "store", memory=MEMORY, scheduler="threads", fresh=True, **options)
        partitions = len(chain._factorized.operators.partitions)
        zarr.create_array("b.zarr", data=sides(L, 1), chunks=(1 << 20, 1), overwrite=True)
        right = chain.solve("b.zarr").x
        del chain, L
        for workers in (2, 4, 8, 16):
            with Cluster(workers) as cluster:
                cluster.client.run(_watch_worker)
                with contextlib.closing(
                    schurwalk.open_chain("store", scheduler=cluster.address, memory=MEMORY)
                ) as chain:
                    chain.solve("b.zarr", out="x.zarr")
                seen = cluster.client.run(lambda dask_worker: dask_worker.seen).values()
            assert np.array_equal(zarr.open_array("x.zarr")[:], right)
            remove_result("x.zarr")
            # With fewer partitions than workers, some are idle.
            seen = [found for found in seen if found["by iteration"]]
            held = max(found["held"] for found in seen) / 1e6
            sent = max(np.median(np.diff(found["by iteration"])) for found in seen) / 1e6
            name = f"{shape[0]}{'²' if len(shape) == 2 else '³'}"
            row(name, partitions, len(seen), f"{held:.0f}", f"{held * len(seen):.0f}", f"{sent:.2f}")


def _solve_seconds(chain, rhs, out="x.zarr"):
    """From Zarr to Zarr."""
    os.sync()
    seconds = timed(chain.solve, rhs, out=out)[0]
    remove_result(out)
    return seconds


def _job_seconds(path, rhs, name, **options):
    """Of a build into a store, of a solve that must load the chain, and of the next solve."""
    os.sync()
    build, chain = timed(schurwalk.factorize, path, name, memory=MEMORY, **options)
    chain.close()
    with contextlib.closing(schurwalk.open_chain(name, memory=MEMORY, **options)) as chain:
        seconds = build, _solve_seconds(chain, rhs, f"{name}.zarr"), _solve_seconds(chain, rhs, f"{name}.zarr")
    shutil.rmtree(name)
    return seconds


def _sharing_nothing(cluster, path, rhs, workers):
    """The same job's seconds, if each of so many workers does all of it on its own, at the same time."""
    folder = os.getcwd()
    job = partial(_job_seconds, f"{folder}/{path}", f"{folder}/{rhs}", scheduler="threads", workers=1)
    addresses = list(cluster.client.nthreads())[:workers]
    futures = [cluster.client.submit(job, f"{folder}/own-{at}", workers=[to]) for at, to in enumerate(addresses)]
    return np.mean(cluster.client.gather(futures), axis=0)


def speed(shape=FLAT):
    """Two workers over one, beside what the machine gives to two processes that share nothing."""
    jobs = {}
    for name, size in (("warm", (1000, 1000)), ("timed", shape)):
        path, L = grid(*size)
        zarr.create_array(f"{name}.zarr", data=sides(L, 1), chunks=(1 << 20, 1), overwrite=True)
        jobs[name] = path, f"{name}.zarr"
    del L
    shared = {1: [], 2: []}
    apart = {1: [], 2: []}
    for workers in [1, 2] * ROUNDS:
        with Cluster(workers) as cluster:
            _job_seconds(*jobs["warm"], "store", scheduler=cluster.address)
            shared[workers].append(_job_seconds(*jobs["timed"], "store", scheduler=cluster.address))
            apart[workers].append(_sharing_nothing(cluster, *jobs["timed"], workers))
        print(workers, np.round(shared[workers][-1], 1), np.round(apart[workers][-1], 1), file=sys.stderr)
    heading("step", "one worker, s", "two", "speed-up", "of two that share nothing", "ratio")
    for at, name in enumerate(("build, from Parquet into a store", "one solve, with loading the chain", "the next")):
        one, two = (statistics.median(found[at] for found in shared[workers]) for workers in (1, 2))
        alone, beside = (statistics.median(found[at] for found in apart[workers]) for workers in (1, 2))
        most = 2 * alone / beside
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{most:.2f}", f"{one / two / most:.2f}")


def _timed_task(task):
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def steps():
    """The single tasks of a build that is laid out for many workers, and the share of its time that they would take.

    One worker runs all tasks, one after the other. The others' time is then divided by the number of workers.
    """
    on_cluster = Runner._on_cluster

    def timing(runner, name, tasks, collect):
        def note(index, result):
            kind = "shared" if len(tasks) > 1 else name.split()[-1]
            seconds[kind] += result[1]
            counts[kind] += 1
            collect(index, result[0])

        on_cluster(runner, name, [partial(_timed_task, task) for task in tasks], note)

    heading("grid", "tasks", "their seconds", "the client's", f"single tasks: seconds, share on {PROJECTED_WORKERS}")
    for name, shape, shuffle in (("3873²", FLAT, False), ("240³", (240,) * 3, False), ("3873², shuffled", FLAT, True)):
        with (
            Cluster(1) as cluster,
            mock.patch.object(Runner, "_on_cluster", timing),
            mock.patch.object(Runner, "workers", PROJECTED_WORKERS),
        ):
            for path in (grid(100, 100, 100, shuffle=True)[0], grid(*shape, shuffle=shuffle)[0]):
                seconds, counts = collections.Counter(), collections.Counter()
                began = time.process_time()
                schurwalk.factorize(path, "store", scheduler=cluster.address, memory=MEMORY).close()
                in_client = time.process_time() - began
                shutil.rmtree("store")
        work = seconds.total()
        projected = seconds.pop("shared") / PROJECTED_WORKERS + seconds.total()
        single = "; ".join(f"{kind} {taken:.2f}, {taken / projected:.0%}" for kind, taken in seconds.most_common())
        row(name, f"{counts.total():,}", f"{work:.0f}", f"{in_client:.1f}", single)


def _meddle(cluster, random, seconds, done):
    """Returns once a worker was killed, or paused for a second."""
    if done.wait(random.uniform(0.05, 0.9) * seconds):
        return None
    worker = cluster.workers[random.integers(len(cluster.workers))]
    if random.random() < 0.6:
        worker.kill()
        worker.wait()
        return "kills"
    worker.send_signal(signal.SIGSTOP)
    time.sleep(1)
    worker.send_signal(signal.SIGCONT)
    return "pauses"


def faults():
    def build():
        chains.append(schurwalk.factorize(path, "store", scheduler=cluster.address, **options))

    path, L = grid(500, 500)
    np.save("b.npy", B := sides(L, 48))
    options, tally, seconds, chains = {"partition_edges": 40_000, "fresh": True}, collections.Counter(), {}, []
    right = schurwalk.factorize(path, scheduler="threads", **options).solve(B).x
    steps = {
        "build": build,
        "shared solve": lambda: chains[0].solve(B[:, 0], out="one.npy"),
        "blocks and their writing": lambda: chains[0].solve("b.npy", out="all.zarr"),
    }
    with Cluster(3) as cluster, ThreadPoolExecutor(1) as pool:
        # Two runs in peace find how long each step takes.
        for seed in range(-2, RUNS):
            random, struck = np.random.default_rng(seed + 2), tally.total()
            for name, step in steps.items():
                done = threading.Event()
                meddling = pool.submit(_meddle, cluster, random, seconds[name], done) if seed >= 0 else None
                seconds[name] = min(timed(step)[0], seconds.get(name, np.inf))
                done.set()
                if meddling and meddling.result():
                    tally[name, meddling.result()] += 1
                cluster.fill(3)
            assert seed < 0 or tally.total() > struck
            assert np.array_equal(np.load("one.npy"), right[:, 0])
            assert np.array_equal(zarr.open_array("all.zarr")[:], right)
            for name in ("one.npy", "all.zarr"):
                os.remove(f"{name}.report.json")
            print(time.strftime("%X"), f"run {seed}:", seconds, file=sys.stderr)
            chains.pop().close()
    heading(f"{RUNS} runs with the same bytes as on threads", "kills", "pauses")
    for name in steps:
        row(name, tally[name, "kills"], tally[name, "pauses"])


@contextlib.contextmanager
def _counting_s3():
    """Yields how often each key's owner has asked for each object."""
    import fsspec
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    def counting(request, respond):
        if request["REQUEST_METHOD"] == "GET" and not request["QUERY_STRING"]:
            asked[re.search(r"Credential=(\w+)", request["HTTP_AUTHORIZATION"])[1], request["PATH_INFO"]] += 1
        return mock(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    asked, mock = collections.Counter(), DomainDispatcherApplication(create_backend_app)
    server = make_server("127.0.0.1", 0, counting, threaded=True)
    os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}", NO_PROXY="127.0.0.1")
    os.environ.update(AWS_ACCESS_KEY_ID="client", AWS_SECRET_ACCESS_KEY="test", AWS_EC2_METADATA_DISABLED="true")
    threading.Thread(target=server.serve_forever).start()
    try:
        fsspec.filesystem("s3").mkdir("graphs")
        yield asked
    finally:
        server.shutdown()


def downloads():
    path, L = grid(1000, 1000)
    heading("columns from S3, on two workers", "solved", "objects that each fetched", "the most times")
    with _counting_s3() as asked:
        schurwalk.factorize(path, "s3://graphs/store", partition_edges=250_000)
        for columns, memory in ((128, "2GB"), (128, "440MB"), (1, "440MB")):
            np.save("b.npy", B := sides(L, columns))
            asked.clear()
            with Cluster(2) as cluster:
                chain = schurwalk.open_chain("s3://graphs/store", scheduler=cluster.address, memory=memory)
                assert residual(L, chain.solve("b.npy").x, B) <= 1e-8
                way = "shared" if len(chain._workspace.runner.kept.teams) == 1 else "in separate blocks"
                chain.close()
            workers = {key: count for key, count in asked.items() if key[0] != "client"}
            objects = " and ".join(map(str, collections.Counter(owner for owner, _ in workers).values()))
            row(f"{columns}, with `memory: {memory}`", way, objects, max(workers.values()))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (client, shares, speed, steps, faults, downloads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", help="for about 10 GB of files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
        for name in arguments.cases:
            cases[name]()
