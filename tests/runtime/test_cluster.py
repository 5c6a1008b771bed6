"""Worker processes and object storage, all on loopback."""

import itertools
import json
import pickle
import socket
import subprocess
import time

import distributed
import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
from dense import edge_lines, sides

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.columns import transfer
from schurwalk.runtime.cluster_team import Leader
from schurwalk.runtime.runner import Runner
from schurwalk.solver import shared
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


STRIP = gallery.grid((400, 12), "random", contrast=100)
SHARED = {
    "ordered": (gallery.grid((70, 70), shuffle=True), {"fixed": {3: 1.0}}),
    "badly scaled": (gallery.grid((400, 12), "random", contrast=1e22), {}),
    "scaled rows, apart": (sp.diags_array(np.arange(1.0, 4810)) @ sp.block_diag([STRIP, gallery.grid((3, 3))]), {}),
}


@pytest.mark.filterwarnings("ignore::schurwalk.SchurwalkWarning")
@pytest.mark.parametrize("name", SHARED)
def test_a_shared_solve_has_the_same_bytes(client, name):
    A, options = SHARED[name][0], SHARED[name][1] | {"partition_edges": 1200}
    chain, expected, b = (
        schurwalk.factorize(A, **options),
        schurwalk.factorize(A, scheduler="threads", **options),
        sides(A, 1),
    )
    for keys in ({}, {"x0": expected.solve(b, 1e-3).x}):
        found, right = chain.solve(b, **keys), expected.solve(b, **keys)
        assert np.array_equal(found.x, right.x) and found.residual == right.residual
    assert chain._workspace.runner.kept.team.traffic and "solve" not in client.cluster.scheduler.task_prefixes


@pytest.mark.parametrize("A", [STRIP, SHARED["ordered"][0]], ids=["as given", "ordered"])
def test_columns_travel_in_messages_of_several_partitions(client, monkeypatch, A):
    def watched(segments, stretches):
        messages.append([len(rows) for _, rows in stretches])
        write(segments, stretches)

    write = transfer._Segments.write
    messages = []
    b = sides(A, 4)
    right = schurwalk.solve(A, b, scheduler="threads", partition_edges=600).x
    chain = schurwalk.factorize(A, partition_edges=600)
    monkeypatch.setattr(transfer._Segments, "write", watched)
    monkeypatch.setattr(transfer, "_MESSAGE_BYTES", 1500 * b[0].nbytes)
    monkeypatch.setattr("schurwalk.solver.batch.is_worth_sharing", lambda *_: True)
    assert np.array_equal(chain.solve(b).x, right)
    sizes = [sum(message) for message in messages if message]
    assert sum(sizes) == len(b) and 2 < len(sizes) <= 6 and max(sizes) <= 2 * 1500


def test_workers_keep_only_their_shares_and_one_may_go(client, monkeypatch):
    def noted(operators, room):
        shares.append(operators)
        hold(operators, room)

    def losing(team, value):
        if next(calls) == 20:
            client.sync(client.cluster.workers[0].close)
        return gather(team, value)

    shares, hold = [], shared.hold
    monkeypatch.setattr(shared, "hold", noted)
    chain, b = schurwalk.factorize(STRIP, partition_edges=1200), sides(STRIP, 1)
    first = chain.solve(b).x
    on_workers = [operators for operators in shares if not operators.team.leads]
    assert len(on_workers) == 2
    for operators in on_workers:
        held = [partition.index for partition in operators.local if partition.group.pivots.resident]
        assert held == list(operators.team.own)
    calls, gather = itertools.count(), Leader.gather
    monkeypatch.setattr(Leader, "gather", losing)
    assert np.array_equal(chain.solve(b).x, first) and chain._workspace.runner.kept.team.size == 2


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
