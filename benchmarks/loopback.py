"""A real Dask scheduler with worker processes of one thread, all on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import uuid

import distributed
import psutil

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster(contextlib.ExitStack):
    """Its processes end with the `with` block."""

    def __init__(self, workers):
        super().__init__()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{port}"
        self.workers = []
        self.scheduler = self._start("scheduler", "--port", str(port))
        self.client = self.enter_context(distributed.Client(self.address, timeout=60, set_as_default=False))
        self.fill(workers)

    def fill(self, count):
        """Start workers until so many are alive."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        words = "worker", self.address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
        self.workers += [self._start(*words) for _ in range(count - len(self.workers))]
        self.client.wait_for_workers(count, 300)

    def _start(self, *words):
        # The key tells the mock of S3 who asks.
        environment = os.environ | {"AWS_ACCESS_KEY_ID": uuid.uuid4().hex}
        # A benchmark may hand its own functions to the workers.
        folders = [os.path.dirname(os.path.abspath(__file__)), os.environ.get("PYTHONPATH")]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        process = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def processor_seconds(process_ids):
    """What some processes have used so far, in user and in system mode."""
    return sum(sum(psutil.Process(process_id).cpu_times()[:2]) for process_id in process_ids)
