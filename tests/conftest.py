import contextlib
import gc
import os
import shutil
import signal
import subprocess
import sys
import warnings

import fsspec
import pytest
from click.testing import CliRunner
from locations import PUBLIC_DATA

from schurwalk import SchurwalkWarning
from schurwalk.cli import main

RAM_DISK = "/dev/shm"


def pytest_configure():
    # A background job inherits SIGINT as ignored, and would pass that on to the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Stores are thousands of small files, which a disk makes a third of the tests' time.
    if os.access(RAM_DISK, os.W_OK) and shutil.disk_usage(RAM_DISK).free > 2e9:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", RAM_DISK)


def pytest_runtest_setup(item):
    # Otherwise each search for garbage, which a cluster's workers ask for, would go through all modules and kernels.
    gc.collect()
    gc.freeze()
    if item.get_closest_marker("posix") and os.name != "posix":
        pytest.skip("this system has no such links, permissions, signals or fork")


@pytest.fixture
def public():
    """Public graphs and published answers, which are not part of the repository."""
    if not (PUBLIC_DATA / "SOURCES.tsv").exists():
        pytest.skip("no public data: set SCHURWALK_DATA to a folder with SOURCES.tsv")
    return PUBLIC_DATA


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(here):
    """Run a command in this process and check its exit status."""

    def invoke(*words, status=0):
        with warnings.catch_warnings():
            warnings.simplefilter("default", SchurwalkWarning)
            result = CliRunner().invoke(main, [str(word) for word in words], env={"SCHURWALK_DEBUG": "1"})
        if not isinstance(result.exception, SystemExit | None):
            raise result.exception
        assert status is None or result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def spawn():
    """Start Python processes, all of which end with the test."""
    started = []

    def start(*words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        started.append(subprocess.Popen([sys.executable, *map(str, words)], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def bucket(monkeypatch):
    from moto import backends
    from moto.server import ThreadedMotoServer

    # moto looks through its own folders for every request, which is very slow under Wine.
    monkeypatch.setattr(backends, "list_of_moto_modules", lambda: ["s3"])
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "test", "secret": "test"})
    fsspec.filesystem("s3").mkdir("graphs")
    yield "s3://graphs"
    fsspec.filesystem("s3").rm("graphs", recursive=True)
    server.stop()


@pytest.fixture
def client():
    """Two workers with real connections, which share this process and so its patches."""
    import distributed

    settings = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **settings) as cluster,
        contextlib.closing(distributed.Client(cluster)) as found,
    ):
        yield found
