"""Faults of clusters and shared storage. The tests use the public interface, so that any release can be put to them."""

import builtins
import collections
import contextlib
import errno
import http.server
import json
import os
import threading
import time
from pathlib import Path
from unittest import mock

import cloudpickle
import dask
import distributed
import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from dense import edge_lines, residuals, sides, snapshot

import schurwalk
from schurwalk import InputError, SchurwalkError, gallery

L = gallery.grid((30, 30), "random")
B = sides(L, 40)


class Meddling:
    """Right-hand sides that do something whenever they are read."""

    shape, ndim, dtype, chunks = B.shape, 2, B.dtype, (len(B), 1)

    def __init__(self, action):
        self.action = action

    def __getitem__(self, where):
        self.action()
        return B[where]


def test_a_worker_in_another_folder_finds_relative_paths(here):
    zarr.save_array("b.zarr", B)
    (here / "g.txt").write_text(edge_lines(L))
    np.save("ground.npy", np.full(900, 0.5))
    with contextlib.chdir("/"):
        client = distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with client:
        assert residuals(L, schurwalk.solve(L, zarr.open_array("b.zarr")).x, B).max() <= 1e-8
        assert schurwalk.solve("g.txt", np.ones(900), ground="ground.npy").x == pytest.approx(2)


def test_tasks_that_run_late_harm_nothing(client, cli, here):
    def recording(self, tasks, **keywords):
        late.extend(map(cloudpickle.dumps, tasks))
        return compute(self, tasks, **keywords)

    late, compute = [], distributed.Client.compute
    with mock.patch.object(distributed.Client, "compute", recording):
        schurwalk.factorize(L, "s", partition_edges=600).solve(B, out="x.zarr")
    client.close()
    schurwalk.factorize(L, "s", seed=1, fresh=True, partition_edges=600).solve(B, out="x.zarr")
    before = snapshot(here)
    for task in late:
        with contextlib.suppress(Exception):
            dask.compute(cloudpickle.loads(task), scheduler="sync")
    assert len(late) > 10 and snapshot(here) == before


def test_an_output_is_checked_before_it_takes_its_name(here):
    def damage():
        if Path("x.zarr.partial/journal").exists() and Path("x.zarr.partial/journal").stat().st_size:
            Path("x.zarr.partial/x.zarr/c.0.0").write_bytes(bytes(8 * len(B)))

    chain = schurwalk.factorize(L, workers=1)
    with pytest.raises(SchurwalkError, match="damaged"):
        chain.solve(Meddling(damage), out="x.zarr")
    assert not Path("x.zarr").exists()
    chain.solve(B, out="x.zarr")
    assert residuals(L, zarr.open_array("x.zarr")[:], B).max() <= 1e-8


def test_no_two_workers_write_one_file(client, here):
    def watched(path, mode="r", *arguments, **keywords):
        if set(mode) & set("wa+") and threading.current_thread() is not threading.main_thread():
            writers[str(path)] += 1
        return plain(path, mode, *arguments, **keywords)

    chain, writers, plain = schurwalk.factorize(L), collections.Counter(), open
    with mock.patch.object(builtins, "open", watched):
        chain.solve(B, out="x.npy")
    assert max(writers.values()) == 1 and residuals(L, np.load("x.npy"), B).max() <= 1e-8


def test_a_name_is_no_pattern_and_a_folders_mark_no_content(cli, bucket):
    s3, small = fsspec.filesystem("s3"), gallery.grid((5,))
    s3.call_s3("put_object", Bucket="graphs", Key="r1.zarr/", Body=b"")
    schurwalk.factorize(small, f"{bucket}/r1.zarr")
    for fresh in (False, True):
        schurwalk.factorize(2 * small, f"{bucket}/r[1].zarr", fresh=fresh)
    for name in ("r1", "r[1]"):
        assert "complete, and intact" in cli("verify", f"{bucket}/{name}.zarr").stdout


def test_a_holder_that_lost_its_lease_stops(bucket):
    """It is paused at its first chunk, and meanwhile another takes over."""

    def pausing(self, path, mode="rb", *arguments, **keywords):
        if "w" in mode and "/input/" in path and not written:
            s3.pipe_file("graphs/s/.lock", theirs)
            clock.enter_context(mock.patch.object(time, "time", lambda now=time.time: now() + 60))
        written.extend([path] * ("w" in mode and "/input/" in path))
        return opened(self, path, mode, *arguments, **keywords)

    s3, opened, written = fsspec.filesystem("s3"), s3fs.S3FileSystem._open, []
    theirs = json.dumps({"host": "other", "pid": 1, "token": "x", "time": time.time() + 60}).encode()
    with (
        contextlib.ExitStack() as clock,
        mock.patch.object(s3fs.S3FileSystem, "_open", pausing),
        pytest.raises(SchurwalkError, match="lapsed"),
    ):
        schurwalk.factorize(L, f"{bucket}/s")
    assert len(written) == 1 and s3.cat_file("graphs/s/.lock") == theirs


def test_of_two_that_start_at_once_one_gets_the_lease(bucket):
    """The other's lease arrives after ours has looked for one, and before it is written."""

    async def racing(self, method, *arguments, **keywords):
        if method == "put_object" and keywords["Key"] == "s/.lock" and not raced:
            raced.append(await call(self, method, Bucket="graphs", Key="s/.lock", Body=theirs))
        return await call(self, method, *arguments, **keywords)

    call, raced = s3fs.S3FileSystem._call_s3, []
    theirs = json.dumps({"host": "other", "pid": 1, "token": "x", "time": time.time()}).encode()
    with mock.patch.object(s3fs.S3FileSystem, "_call_s3", racing), pytest.raises(InputError, match="another process"):
        schurwalk.factorize(gallery.grid((5,)), f"{bucket}/s")
    assert fsspec.filesystem("s3").cat_file("graphs/s/.lock") == theirs


def test_each_object_is_downloaded_once(client, bucket):
    async def counted(self, method, *arguments, **keywords):
        if method == "get_object" and not keywords["Key"].endswith("zarr.json"):
            fetched[keywords["Key"]] += 1
        return await call(self, method, *arguments, **keywords)

    schurwalk.factorize(L, f"{bucket}/s", scheduler="threads")
    chain, fetched, call = schurwalk.open_chain(f"{bucket}/s"), collections.Counter(), s3fs.S3FileSystem._call_s3
    with mock.patch.object(s3fs.S3FileSystem, "_call_s3", counted):
        assert chain.solve(sides(L, 128)).converged.all()
    assert 1 <= max(fetched.values()) <= 2


def test_graphs_right_hand_sides_and_outputs_at_urls(cli, here, bucket):
    s3 = fsspec.filesystem("s3")
    (here / "g.txt").write_text(edge_lines(L))
    source, target, weight = np.loadtxt("g.txt", unpack=True)
    pd.DataFrame({"source": source.astype(int), "target": target.astype(int), "weight": weight}).to_parquet("g.parquet")
    np.save("b.npy", B[:, :3])
    np.save("f.npy", np.asfortranarray(B[:, :3]))
    zarr.save_array(f"{bucket}/b.zarr", B[:, :3])
    for name, key in (("g.txt", "g[1].txt"), ("g.parquet", "parts/part.0.parquet"), ("b.npy",) * 2, ("f.npy",) * 2):
        s3.pipe_file(f"graphs/{key}", (here / name).read_bytes())
    right = schurwalk.solve("g.txt", "b.npy").x
    for graph, rhs in (("g[1].txt", "b.npy"), ("parts", "f.npy"), ("parts/part.0.parquet", "b.zarr")):
        cli("solve", f"{bucket}/{graph}", f"{bucket}/{rhs}", "-o", f"{bucket}/x.zarr", "--scratch", "tmp")
        assert np.array_equal(zarr.open_array(f"{bucket}/x.zarr")[:], right) and not os.listdir("tmp")
    schurwalk.solve(L, B[:, 0], out=f"{bucket}/x.csv")
    assert pd.read_csv(f"{bucket}/x.csv").x.to_numpy() == pytest.approx(right[:, 0]) and s3.exists(
        "graphs/x.csv.report.json"
    )
    assert "no such" in cli("solve", "g.txt", f"{bucket}/none.npy", "-o", "x.npy", status=2).stderr
    s3.pipe_file("graphs/mine.zarr/notes.txt", b"keep")
    assert "not replaced" in cli("solve", "g.txt", "b.npy", "-o", f"{bucket}/mine.zarr", status=2).stderr


def test_a_store_over_http(here, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    right = schurwalk.factorize(L, "s").solve(B[:, 0]).x
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            assert np.array_equal(
                schurwalk.open_chain(f"http://127.0.0.1:{server.server_port}/s").solve(B[:, 0]).x, right
            )
        finally:
            server.shutdown()


@pytest.mark.posix
def test_without_flock_a_lease_keeps_others_out(here, monkeypatch):
    def second():
        if Path("x.npy.partial/journal").exists() and not refused:
            refused.append(True)
            with pytest.raises(InputError, match="another process"):
                chain.solve(B, out="x.npy")

    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available")))
    chain, refused = schurwalk.factorize(L, "s", workers=1), []
    assert chain.solve(Meddling(second), out="x.npy").converged.all() and refused and not list(here.glob("**/.lock*"))


@pytest.mark.posix
def test_nfs_keeps_files_that_are_open_elsewhere(here, monkeypatch):
    def renaming(path, *, dir_fd=None):
        if str(path).startswith(".nfs"):
            raise OSError(errno.EBUSY, "Device or resource busy")
        if str(path) != "c.0":
            return unlink(path, dir_fd=dir_fd)
        os.rename(path, ".nfs0001", src_dir_fd=dir_fd, dst_dir_fd=dir_fd)

    unlink = os.unlink
    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", renaming)
        assert schurwalk.factorize(L, "s", partition_edges=600).solve(B).converged.all()
