"""Worker processes and object storage, all on loopback."""

import json
import pickle
import socket
import subprocess
import time

import dask
import distributed
import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, sides

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.runtime.runner import Runner
from schurwalk.store.folders import open_folder

L = gallery.grid((60, 60), "random", shuffle=True)
B = sides(L, 20)
OPTIONS = {"partition_edges": 2000, "last_level": 100}


@pytest.fixture
def job(here):
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", B)
    return schurwalk.solve("g.txt", B, **OPTIONS).x


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_real_cluster_in_another_folder_equals_threads_though_a_worker_dies(job, here, spawn, monkeypatch):
    port, quiet = free_port(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    spawn("-m", "dask", "scheduler", "--port", port, *local, **quiet)
    worker = (
        "-m",
        "dask",
        "worker",
        address,
        "--nthreads",
        1,
        "--no-nanny",
        "--local-directory",
        here / "dask",
    )
    workers = [spawn(*worker, *local, cwd="/", **quiet) for _ in range(2)]
    with distributed.Client(address, timeout=60, set_as_default=False) as client:
        client.wait_for_workers(2, 60)
    on_cluster, traffic = Runner._on_cluster, []

    def watched(runner, name, tasks, collect):
        def collect_then_kill(index, result):
            traffic.append(len(pickle.dumps(result)))
            collect(index, result)
            if name == "round 0 eliminate" and workers[0].poll() is None:
                workers[0].kill()

        on_cluster(runner, name, tasks, collect_then_kill)

    monkeypatch.setattr(Runner, "_on_cluster", watched)
    chain = schurwalk.factorize("g.txt", "s.zarr", scheduler=address, **OPTIONS)
    chain.solve("b.npy", out="x.npy")
    # A partition's edges take 48 kB.
    assert len(traffic) > 50 and max(traffic) < 6000
    chain.close()
    assert workers[0].wait(10) != 0 and np.array_equal(np.load("x.npy"), job)


def test_local_processes_from_the_command_line(job, spawn):
    flags = ["--scheduler", "processes", "--workers", "2", "--partition-edges", "2000", "--last-level", "100"]
    process = spawn("-m", "schurwalk", "solve", "g.txt", "b.npy", "-o", "x.npy", *flags)
    said = process.communicate(timeout=200)[1]
    assert process.returncode == 0 and "warning" not in said, said
    assert np.array_equal(np.load("x.npy"), job)


def test_an_active_client_is_used(client):
    M, options = L + sp.eye_array(3600), OPTIONS | {"preset": "strong", "fixed": {0: 1.0}}
    expected, chain = schurwalk.factorize(M, scheduler="threads", **options), schurwalk.factorize(M, **options)
    assert np.array_equal(chain.solve(B).x, expected.solve(B).x)
    assert chain.resistances([(1, 2)]) == expected.resistances([(1, 2)])
    assert {"eliminate", "solve"} <= set(client.cluster.scheduler.task_prefixes)
    client.close()
    assert np.array_equal(chain.solve(B).x, expected.solve(B).x)


def test_tasks_that_name_many_partitions_go_in_small_graphs(client):
    options = {"partition_edges": 400, "last_level": 1000}
    # The tests take any warning for an error.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "30kB"}):
        chain = schurwalk.factorize(gallery.grid((1500, 4)), **options)
    on_threads = schurwalk.factorize(gallery.grid((1500, 4)), scheduler="threads", **options)
    assert len(pickle.dumps(chain._factorized.factor)) > 30_000
    assert chain._factorized.operators.digest() == on_threads._factorized.operators.digest()


def test_a_store_on_s3(job, cli, bucket):
    # Each object costs the mock several milliseconds, so there are only two partitions.
    store, s3, options = f"{bucket}/g.zarr", fsspec.filesystem("s3"), {"partition_edges": 6000}
    with open_folder(store).locked(), pytest.raises(InputError, match="another process"):
        schurwalk.factorize("g.txt", store, **options)
    s3.pipe_file(
        "graphs/g.zarr/.lock",
        json.dumps({"host": "gone", "pid": 1, "token": "x", "time": time.time() - 60}).encode(),
    )
    schurwalk.factorize("g.txt", store, **options)
    assert np.array_equal(schurwalk.open_chain(store).solve(B).x, schurwalk.solve("g.txt", B, **options).x)
    assert "complete, and intact" in cli("verify", store).stdout
    s3.rm_file("graphs/g.zarr/factor/last/outer/c.0")
    assert "factor/last/outer/c.0 is missing" in cli("solve", store, "b.npy", "-o", "x.npy", status=2).stderr
