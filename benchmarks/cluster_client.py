"""The client of one solve from Zarr to Zarr, in a process of its own, for `cluster.py`. It prints what it used.

python benchmarks/cluster_client.py ADDRESS STORE RHS OUT WORKER_PID ...
"""

import json
import os
import sys
import time

import zarr  # noqa: F401  (importing it is part of the start-up)
from loopback import processor_seconds

import schurwalk


def peak_bytes():
    """The most that this process has had resident. `ru_maxrss` would count what its parent had."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def main(address, store, rhs, out, *workers):
    workers = [int(worker) for worker in workers]
    chain = schurwalk.open_chain(store, scheduler=address, memory="2GB")
    # This connects, and checks the workers.
    assert chain._workspace.runner.remote and chain._workspace.runner.addresses()
    start_up = processor_seconds([os.getpid()])
    workers_before = processor_seconds(workers)
    began = time.perf_counter()
    assert chain.solve(rhs, out=out).converged.all()
    used = {
        "seconds": time.perf_counter() - began,
        "start_up": start_up,
        "client": processor_seconds([os.getpid()]) - start_up,
        "workers": processor_seconds(workers) - workers_before,
        "peak": peak_bytes(),
    }
    chain.close()
    print(json.dumps(used))


if __name__ == "__main__":
    main(*sys.argv[1:])
