"""A cluster that is set up wrongly is refused before any work. Its processes are real, and on loopback."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
from dense import edge_lines, sides

import schurwalk
from schurwalk import InputError, gallery, stages
from schurwalk.runtime.progress import Progress
from schurwalk.runtime.runner import Runner

L = gallery.grid((8, 8))
ON_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture
def cluster():
    """A scheduler and one good worker, both in this process."""
    settings = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(dashboard_address="127.0.0.1:0", **settings) as found:
        yield found


@pytest.fixture
def add_worker(cluster, spawn, here):
    """Start a worker process under a name. Its address is `address_of(cluster, name)`."""

    def start(name, **options):
        settings = "--name", name, "--nthreads", 1, "--no-nanny", "--local-directory", here / "dask"
        spawn("-m", "dask", "worker", cluster.scheduler_address, *settings, *ON_LOOPBACK, **QUIET, **options)

    return start


def address_of(cluster, name):
    return cluster.scheduler.aliases[name]


def importing_from(folder):
    return os.environ | {"PYTHONPATH": str(folder)}


def installed_copy(folder):
    """The package as a wheel lays it out, and the environment in which it is the one that is imported."""
    package = folder / "schurwalk"
    leave_out = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(schurwalk.__file__).parent, package, ignore=leave_out)
    shutil.copytree(Path(stages.__file__).parent, package / "stages", ignore=leave_out, dirs_exist_ok=True)
    return package, importing_from(folder)


def without_schurwalk(folder):
    folder.mkdir()
    (folder / "schurwalk.py").write_text("raise ModuleNotFoundError('no schurwalk', name='schurwalk')")
    return importing_from(folder)


def test_workers_that_join_with_another_schurwalk_or_none_are_named(cluster, add_worker, here):
    chain = schurwalk.factorize(L, scheduler=cluster.scheduler_address)
    b = sides(L, 2)
    assert np.allclose(L @ chain.solve(b).x, b, atol=1e-5)

    package, environment = installed_copy(here / "same")
    for path in package.rglob("*.py"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    (package / "._api.py").write_bytes(b"\0\5\26\7")
    add_worker("same", env=environment)

    package, environment = installed_copy(here / "changed")
    with open(package / "stages" / "five_dd.py", "a") as kernels:
        kernels.write("CHANGED = True\n")
    add_worker("changed", env=environment)

    package, environment = installed_copy(here / "older")
    (package / "runtime" / "installations.py").unlink()
    add_worker("older", env=environment)

    add_worker("bare", env=without_schurwalk(here / "bare"))
    cluster.wait_for_workers(5, timeout=120)

    with pytest.raises(InputError, match="Install the same wheel or commit") as refusal:
        chain.solve(b)
    chain.close()
    different = ", ".join(sorted(address_of(cluster, name) for name in ("changed", "older")))
    assert f"not installed on {address_of(cluster, 'bare')}." in str(refusal.value)
    assert f"differs from this process's on {different}." in str(refusal.value)


def test_a_scheduler_without_schurwalk_is_named(here, spawn, cli):
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", sides(L, 1))
    where = "--scheduler-file", here / "scheduler.json"
    environment = without_schurwalk(here / "bare")
    spawn("-m", "dask", "scheduler", "--port", 0, *where, *ON_LOOPBACK, env=environment, **QUIET)
    with distributed.Client(scheduler_file=where[1], timeout=60, set_as_default=False) as client:
        address = client.scheduler.address
    # It has no workers yet, as when they wait in a queue.
    refusal = cli("solve", "g.txt", "b.npy", "-o", "x.npy", "--scheduler", address, status=2)
    assert "schurwalk is not installed on the scheduler." in refusal.stderr


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs from process to process")
@pytest.mark.parametrize("hidden", ["graph", "store", "scratch"])
def test_one_worker_that_cannot_see_a_path_is_named(cluster, add_worker, here, hidden):
    (here / "g.txt").write_text(edge_lines(L))
    (here / "elsewhere").mkdir()
    add_worker("blind", cwd=here / "elsewhere")
    cluster.wait_for_workers(2, timeout=120)
    paths = {
        "graph": {"graph": "/proc/self/cwd/g.txt"},
        "store": {"graph": "g.txt", "store": "/proc/self/cwd/s.zarr"},
        "scratch": {"graph": "g.txt", "scratch": "/proc/self/cwd/tmp"},
    }[hidden]
    with pytest.raises(InputError, match="cannot see /proc/self/cwd/") as refusal:
        schurwalk.factorize(paths.pop("graph"), scheduler=cluster.scheduler_address, **paths)
    assert f"(1 of 2: {address_of(cluster, 'blind')})" in str(refusal.value)
    assert set(cluster.scheduler.task_prefixes) == set()


def test_a_check_that_raises_on_a_worker_does_not_hold(client):
    runner = Runner(client.scheduler.address, 2, Progress())
    assert runner.holds_everywhere(lambda: True)
    assert not runner.holds_everywhere(lambda: 1 / 0)
    runner.close()


def test_a_refused_build_leaves_the_cluster(cluster, here):
    def clients():
        return [name for name in cluster.scheduler.clients if name.startswith("Client-")]

    (here / "g.txt").write_text("0 1 1.5\n1 2 -2.5\n")
    with pytest.raises(InputError) as refusal:
        schurwalk.factorize("g.txt", scheduler=cluster.scheduler_address)
    deadline = time.monotonic() + 10
    while clients() and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not clients()
    # Until here the traceback was alive, as it is in a notebook.
    refusal.match("weights cannot be negative")
