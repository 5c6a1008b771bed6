"""One solve on worker processes, with a real scheduler on loopback.

python benchmarks/cluster.py [speed] [shares] [faults] [--folder DIR]
"""

import argparse
import contextlib
import os
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import zarr
from common import COMMAND, heading, residual, row, sides, timed

import schurwalk
from schurwalk.runtime.runner import Runner

SIDE, ROUNDS, RUNS, MEMORY = 3873, 3, 20, "5GB"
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
        process = subprocess.Popen([sys.executable, "-m", "dask", *words, *LOOPBACK], stderr=subprocess.DEVNULL)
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


def speed():
    (path, L, b), seconds = grid(SIDE), {1: [], 2: []}
    for workers in [1, 2] * ROUNDS:
        with Cluster(workers) as cluster:
            options = {"scheduler": cluster.address, "memory": MEMORY, "fresh": True}
            schurwalk.factorize(grid(1500)[0], "warm", **options).solve(grid(1500)[2])
            build, chain = timed(schurwalk.factorize, path, "store", **options)
            (first, found), (again, _) = timed(chain.solve, b), timed(chain.solve, b)
            assert residual(L, found.x, b) <= 1e-8
            seconds[workers].append((build, first, again))
            chain.close()
            del chain
    heading("30M edges", "one worker, s", "two", "speed-up")
    for at, name in enumerate(
        ("build, from Parquet into a store", "one solve, with loading the chain", "the next solve")
    ):
        one, two = (statistics.median(found[at] for found in seconds[workers]) for workers in (1, 2))
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


def _peak(dask_worker):
    (actor,) = dask_worker.state.actors.values()
    arena = actor._function.operators.arena
    return arena.limit - arena.free()


def shares():
    from schurwalk.passes.spread import Spread

    def watched(spread, *arguments):
        found = each(spread, *arguments)
        passes.append(spread.traffic)
        if len(passes) == 12:
            arena = spread.operators.arena
            held.extend([arena.limit - arena.free(), *cluster.client.run(_peak).values()])
        return found

    def counted(runner, name, tasks, collect):
        counts.append(len(tasks))
        on_cluster(runner, name, tasks, collect)

    (path, L, b), each, on_cluster, passes, held, counts = grid(SIDE), Spread.each, Runner._on_cluster, [], [], []
    Spread.each, Runner._on_cluster = watched, counted
    with Cluster(4) as cluster:
        chain = schurwalk.factorize(path, "store", scheduler=cluster.address, memory=MEMORY, fresh=True)
        assert residual(L, chain.solve(b).x, b) <= 1e-8
        operators = chain._factorized.operators
    Spread.each, Runner._on_cluster = each, on_cluster
    vectors, traffic = (
        sum(16 * part.count + 24 * (part.count - part.exact) for part in operators.parts),
        passes[11] - passes[9],
    )
    heading("four workers", "figure")
    row(
        "the most that a worker holds; the client",
        f"{max(held[1:]) / sum(held):.0%}; {held[0] / sum(held):.0%} of {sum(held) / 1e9:.2f} GB",
    )
    row("an iteration's traffic", f"{traffic / 1e6:.1f} MB, or {traffic / vectors:.1%} of the vectors")
    row("coarse vertices; partitions", f"{operators.coarse_vertices / len(b):.1%}; {len(operators.parts)}")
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
    from concurrent.futures import ThreadPoolExecutor

    path, L, _ = grid(500)
    np.save("b.npy", B := sides(L, 48))
    options, tally, seconds = {"partition_edges": 20_000, "fresh": True}, {}, {}
    right = schurwalk.factorize(path, scheduler="threads", **options).solve(B).x
    with Cluster(3) as cluster, ThreadPoolExecutor(1) as pool:
        for seed in range(-1, RUNS):
            random, chain = np.random.default_rng(seed + 1), []
            steps = {
                "build": lambda: chain.append(schurwalk.factorize(path, "store", scheduler=cluster.address, **options)),  # noqa: B023
                "shared solve": lambda: chain[0].solve(B[:, 0], out="one.npy"),  # noqa: B023
                "blocks and their writing": lambda: chain[0].solve("b.npy", out="all.zarr"),  # noqa: B023
            }
            for at, (name, step) in enumerate(steps.items()):
                done = threading.Event()
                meddling = (
                    pool.submit(_meddle, cluster, random, seconds[name], done) if seed >= 0 and seed % 3 == at else None
                )
                seconds[name] = min(timed(step)[0], seconds.get(name, np.inf))
                done.set()
                if meddling:
                    tally[name, meddling.result()] = tally.get((name, meddling.result()), 0) + 1
            assert np.array_equal(np.load("one.npy"), right[:, 0]) and np.array_equal(
                zarr.open_array("all.zarr")[:], right
            )
            for name in ("one.npy", "all.zarr"):
                os.remove(f"{name}.report.json")
            print(f"run {seed}:", seconds, tally, file=sys.stderr)
            chain[0].close()
            cluster.fill(3)
    heading(f"{RUNS} runs with the same bytes as on threads", "kills", "pauses", "too late")
    for name in steps:
        row(name, *(tally.get((name, kind), 0) for kind in ("kills", "pauses", None)))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (speed, shares, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", help="for about 5 GB of files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
        for name in arguments.cases:
            cases[name]()
