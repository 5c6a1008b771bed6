"""One solve on worker processes, with a real scheduler on loopback.

python benchmarks/cluster.py [speed] [shares] [faults] [downloads] [--folder DIR]

`downloads` needs moto, of the extra `test`.
"""

import argparse
import collections
import contextlib
import logging
import os
import re
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import distributed
import numpy as np
import zarr
from common import COMMAND, heading, residual, row, sides, timed

import schurwalk
from schurwalk.operators.precision import precision_of
from schurwalk.runtime import arena as arenas
from schurwalk.runtime.cluster_team import Leader
from schurwalk.runtime.runner import Runner
from schurwalk.solver.history import History

SIDE, ROUNDS, RUNS, MEMORY = 3873, 5, 20, "5GB"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster(contextlib.ExitStack):
    def __init__(self, workers):
        super().__init__()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.address, self.workers = f"tcp://127.0.0.1:{port}", []
        self._start("scheduler", "--port", str(port))
        self.client = self.enter_context(distributed.Client(self.address, timeout=60, set_as_default=False))
        self.fill(workers)

    def _start(self, *words):
        # The key tells the mock of S3 who asks.
        own = os.environ | {"AWS_ACCESS_KEY_ID": uuid.uuid4().hex}
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *words, *LOOPBACK], env=own, stderr=subprocess.DEVNULL
        )
        self.callback(lambda: (process.kill(), process.wait()))
        return process

    def fill(self, count):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        words = "worker", self.address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
        self.workers += [self._start(*words) for _ in range(count - len(self.workers))]
        self.client.wait_for_workers(count, 60)


def grid(side):
    if not Path(path := f"grid-{side}.parquet").exists():
        subprocess.run([*COMMAND, "generate", "grid", str(side), str(side), "-o", path], check=True, stdout=sys.stderr)
    L = schurwalk.gallery.grid((side, side))
    return path, L, sides(L, 1)


def _solved(chain, b):
    """Seconds from file to file, and the solution."""
    np.save("b.npy", b)
    os.sync()
    seconds, x = timed(chain.solve, "b.npy", out="x.npy")[0], np.load("x.npy")
    for name in ("x.npy", "x.npy.report.json"):
        os.remove(name)
    return seconds, x


def _ceiling(cluster, path):
    """The speed-up of work that shares nothing: the same build on each worker, in its own memory."""

    def build():
        began = time.perf_counter()
        schurwalk.factorize(path, scheduler="threads", workers=1)
        return time.perf_counter() - began

    def on(addresses):
        return max(cluster.client.gather([cluster.client.submit(build, workers=[at], pure=False) for at in addresses]))

    both = list(cluster.client.nthreads())
    on(both)
    return [2 * on(both[:1]) / on(both) for _ in range(2)]


def speed():
    (path, L, b), small, seconds = grid(SIDE), grid(1500), {1: [], 2: []}
    ceilings = []
    for workers in [1, 2] * ROUNDS:
        with Cluster(workers) as cluster:
            options = {"scheduler": cluster.address, "memory": MEMORY, "fresh": True}
            with contextlib.closing(schurwalk.factorize(small[0], "warm", **options)) as chain:
                _solved(chain, small[2])
            build, chain = timed(schurwalk.factorize, path, "store", **options)
            (first, x), (again, _) = _solved(chain, b), _solved(chain, b)
            assert residual(L, x, b) <= 1e-8
            seconds[workers].append((build, first, again))
            chain.close()
            ceilings += _ceiling(cluster, os.path.abspath(small[0])) if workers == 2 else []
        shutil.rmtree("store")
        print(workers, seconds[workers][-1], file=sys.stderr)
    heading("30M edges", "one worker, s", "two", "speed-up")
    for at, name in enumerate(
        ("build, from Parquet into a store", "one solve, with loading the chain", "the next solve")
    ):
        one, two = (statistics.median(found[at] for found in seconds[workers]) for workers in (1, 2))
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")
    row("the machine: two small builds that share nothing", "", "", f"{statistics.median(ceilings):.2f}")


def _held():
    """The bytes in use in a process's arenas."""
    return sum(arena.limit - arena.free() for arena in arenas._ARENAS.values())


def shares():
    def watched(history, *arguments):
        count_iteration(history, *arguments)
        traffics.append(teams[-1].traffic)
        if len(traffics) == 6:
            held.extend([_held(), *cluster.client.run(_held).values()])

    def noted(team, *arguments):
        teams.append(team)
        start_team(team, *arguments)

    def counted(runner, name, tasks, collect):
        counts.append(len(tasks))
        on_cluster(runner, name, tasks, collect)

    path, L, b = grid(SIDE)
    count_iteration, start_team, on_cluster = History.count_iteration, Leader.__init__, Runner._on_cluster
    teams, traffics, held, counts = [], [], [], []
    with (
        mock.patch.object(History, "count_iteration", watched),
        mock.patch.object(Leader, "__init__", noted),
        mock.patch.object(Runner, "_on_cluster", counted),
        Cluster(4) as cluster,
    ):
        chain = schurwalk.factorize(path, "store", scheduler=cluster.address, memory=MEMORY, fresh=True)
        assert residual(L, chain.solve(b).x, b) <= 1e-8
        operators = chain._factorized.operators
        chain.close()
    iteration_bytes = precision_of(operators).iteration_bytes
    vectors = sum(16 * part.count + iteration_bytes * (part.count - part.exact) for part in operators.partitions)
    traffic = traffics[4] - traffics[3]
    heading("four workers", "figure")
    row(
        "the most that a worker holds; the client",
        f"{max(held[1:]) / sum(held):.0%}; {held[0] / sum(held):.0%} of {sum(held) / 1e9:.2f} GB",
    )
    row("an iteration's traffic", f"{traffic / 1e6:.1f} MB, or {traffic / vectors:.1%} of the vectors")
    row("coarse vertices; partitions", f"{operators.coarse_vertices / len(b):.1%}; {len(operators.partitions)}")
    row("the build's tasks; its steps", f"{sum(counts):,}; {len(counts)}")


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

    path, L, _ = grid(500)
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
    path, L, _ = grid(1000)
    np.save("b.npy", B := sides(L, 128))
    heading("128 columns from S3, two workers", "solved", "objects that each fetched", "the most times")
    with _counting_s3() as asked:
        schurwalk.factorize(path, "s3://graphs/store", partition_edges=250_000)
        for memory in ("2GB", "440MB"):
            asked.clear()
            with Cluster(2) as cluster:
                chain = schurwalk.open_chain("s3://graphs/store", scheduler=cluster.address, memory=memory)
                assert residual(L, chain.solve("b.npy").x, B) <= 1e-8
                way = "shared" if chain._workspace.runner.kept else "in separate blocks"
                chain.close()
            workers = {key: count for key, count in asked.items() if key[0] != "client"}
            objects = " and ".join(map(str, collections.Counter(owner for owner, _ in workers).values()))
            row(f"`memory: {memory}`", way, objects, max(workers.values()))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (speed, shares, faults, downloads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", help="for about 5 GB of files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
        for name in arguments.cases:
            cases[name]()
