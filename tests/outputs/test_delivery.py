"""How results replace each other: links, permissions, side files, faults in the last moment, and buckets."""

import errno
import itertools
import os
import signal
import stat
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import s3fs
import zarr
from jobs import write_grid
from warned import warned

import schurwalk
from schurwalk import InputError, SchurwalkError, gallery
from schurwalk.outputs import switch
from schurwalk.outputs.delivery import Delivery
from schurwalk.outputs.guards import Protected
from schurwalk.solver import output
from schurwalk.store import disk
from schurwalk.store.folders import RemoteFolder

pytestmark = pytest.mark.usefixtures("here")

B = np.array([1.0, 0, 0, -1])


@pytest.fixture(scope="module")
def chain():
    return schurwalk.factorize(gallery.grid((4,)))


def contents(folder="."):
    """The finished files under a folder or URL."""
    system, root = fsspec.url_to_fs(folder, use_listings_cache=False)
    return {name[len(root) + 1 :]: system.cat_file(name) for name in system.find(root) if ".partial" not in name}


def permissions(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.posix
@pytest.mark.parametrize("name", ["x.csv", "x.zarr"])
def test_links_and_permissions_stay(chain, name):
    chain.solve(B, out=f"results/{name}")
    mode = 0o700 if name == "x.zarr" else 0o600
    os.chmod(f"results/{name}", mode)
    os.symlink(f"results/{name}", name)
    chain.solve(2 * B, out=name)
    assert os.path.islink(name) and permissions(name) == mode and permissions(f"{name}.report.json") == 0o600
    assert chain.solve(2 * B, x0=f"results/{name}").iterations == 0
    assert os.listdir("results") == [name] and sorted(os.listdir()) == ["results", name, f"{name}.report.json"]


@pytest.mark.posix
def test_a_link_to_another_disk(chain, monkeypatch):
    def within_one_folder_tree(source, destination):
        if ("results" in Path(source).parts) != ("results" in Path(destination).parts):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(source, destination)

    replace = os.replace
    monkeypatch.setattr(os, "replace", within_one_folder_tree)
    monkeypatch.setattr(os, "rename", within_one_folder_tree)
    os.mkdir("results")
    os.symlink("results/x.npy", "x.npy")
    for scale in (1, 2):
        chain.solve(scale * B, out="x.npy")
    assert np.load("results/x.npy") == pytest.approx([3, 1, -1, -3]) and len(contents()) == 3


@pytest.mark.posix
def test_an_input_under_another_name_and_a_device(chain):
    np.save("b.npy", B)
    os.symlink("b.npy", "soft.npy")
    os.link("b.npy", "hard.npy")
    os.mkfifo("pipe.npy")
    for out, cause in (("soft.npy", "both an output"), ("hard.npy", "both an output"), ("pipe.npy", "a pipe")):
        with pytest.raises(InputError, match=cause):
            chain.solve("b.npy", out=out)


def test_no_output_goes_into_an_input_or_a_stage(cli):
    os.mkdir("edges")
    Path("edges/part-0.csv").write_text("0,1\n1,2\n2,3\n")
    zarr.save_array("b.zarr", B)
    np.save("b.npy", B)
    chain = schurwalk.factorize("edges", "s")
    before = contents()
    for rhs, out in (("b.npy", "edges/x.csv"), ("b.zarr", "b.zarr/x.npy"), ("b.npy", "s/factor/x.npy")):
        with pytest.raises(InputError, match="lies inside"):
            chain.solve(rhs, out=out)
    for rhs, out in ((zarr.open_array("b.zarr"), "b.zarr"), (np.load("b.npy", mmap_mode="r"), "b.npy")):
        with pytest.raises(InputError, match="both an output"):
            chain.solve(rhs, out=out)
    assert "lies inside" in cli("solve", "s", "b.npy", "-o", "s/x.npy", status=2).stderr
    assert "lies inside" in cli("build", "edges", "--store", "edges/s", status=2).stderr
    assert contents() == before
    # Beside its stages, the folder of a store that is being built is the user's.
    cli("solve", "edges", "b.npy", "--store", "project", "-o", "project/results/x.npy")


def test_users_files_in_a_result_or_its_work_folder_are_not_deleted(chain, monkeypatch):
    chain.solve(B, out="x.zarr")
    Path("x.zarr/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="notes.txt; it is not replaced"):
        chain.solve(2 * B, out="x.zarr")
    Path("y.npy.partial").mkdir()
    Path("y.npy.partial/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        chain.solve(B, out="y.npy")
    monkeypatch.setattr(output, "write_outcomes", lambda *_: Path("z.npy.partial/notes.txt").write_text("mine"))
    chain.solve(B, out="z.npy")
    assert [path.read_text() for path in Path().rglob("notes.txt")] == ["mine"] * 3


@pytest.mark.parametrize("name", ["x.tif", "x.asc"])
def test_a_replaced_map_loses_the_old_ones_side_files(cli, name):
    write_grid("land.tif", np.ones((2, 3)), "tif")
    schurwalk.solve("land.tif", fixed={0: 1}, out=name)
    for side in (f"{name}.ovr", f"{name}.aux.xml", f"{name}.msk", "x.tfw" if name == "x.tif" else "x.prj", "x.txt"):
        Path(side).write_text("of the old map")
    np.save("land.npy", np.ones((2, 3)))
    cli("currents", "land.npy", "--format", "raster", "--sample", 1, "-o", name)
    assert set(contents()) == {"land.tif", "land.npy", name, "x.txt"}


def test_a_projection_that_another_file_has_too_stays():
    write_grid("land.tif", np.ones((2, 3)), "tif")
    Path("roads.shp").write_text("lines")
    Path("roads.prj").write_text(theirs := rasterio.CRS.from_epsg(4326).to_wkt())
    with warned("projection", "roads.prj"):
        schurwalk.solve("land.tif", fixed={0: 1}, out="roads.asc")
    schurwalk.solve(schurwalk.raster(np.ones((2, 3))), fixed={0: 1}, out="roads.asc")
    assert Path("roads.prj").read_text() == theirs


def deliver(folder, version):
    """A Zarr array with a report, and a table in another folder. Every file holds the version."""
    results = [f"{folder}/x.zarr", f"{folder}/more/y.csv"]
    with Delivery(results, Protected(), "scratch") as delivery, delivery.publishing():
        array = Path(delivery.staged(results[0]))
        array.mkdir()
        (array / "zarr.json").write_text(f'"chunk_grid" {version}')
        for path in (array / "c.0", array / f"c.{version}", f"{array}.report.json", delivery.staged(results[1])):
            Path(path).write_text(str(version))


def fail_moves(patch, first, count, error):
    """Let so many moves fail, from the `first` on. Returns a list that is not empty once one has."""
    make, calls, failed = switch._make, itertools.count(), []

    def failing(move, done):
        if first <= next(calls) < first + count:
            failed.append(move)
            raise error
        make(move, done)

    patch.setattr(switch, "_make", failing)
    return failed


@pytest.fixture(params=["disk", "bucket"])
def folder(request):
    return "results" if request.param == "disk" else request.getfixturevalue("bucket")


def test_a_fault_in_any_move_leaves_the_old_files(folder, monkeypatch):
    deliver(folder, 1)
    old = contents(folder)
    for first in itertools.count():
        try:
            with monkeypatch.context() as patch:
                fail_moves(patch, first, 1, KeyboardInterrupt() if first % 2 else SchurwalkError("no room"))
                deliver(folder, 2)
        except (KeyboardInterrupt, SchurwalkError):
            assert contents(folder) == old
        else:
            break
    assert first >= 6 and {data[-1:] for data in contents(folder).values()} == {b"2"}
    assert len(fsspec.url_to_fs(folder, use_listings_cache=False)[0].find(folder)) == len(old)


@pytest.mark.parametrize("first", [1, 3, 5])
def test_after_a_kill_old_and_new_are_not_mixed_and_the_next_writer_completes_it(folder, monkeypatch, first):
    """Moves that all fail from some point on leave what a kill there would."""
    deliver(folder, 1)
    with monkeypatch.context() as patch, pytest.raises(SchurwalkError):
        fail_moves(patch, first + (3 if "://" in folder else 0), 100, SchurwalkError("gone"))
        deliver(folder, 2)
    assert len({data[-1:] for data in contents(folder).values()}) <= 1
    with Delivery([f"{folder}/x.zarr"], Protected(), "scratch"):
        found = contents(folder)
    assert set(found) == {"x.zarr/zarr.json", "x.zarr/c.0", "x.zarr/c.2", "x.zarr.report.json", "more/y.csv"}
    assert {data[-1:] for data in found.values()} == {b"2"}


def test_a_real_interrupt_waits_for_the_last_move(monkeypatch):
    def interrupted(move, done):
        signal.raise_signal(signal.SIGINT)
        make(move, done)

    deliver("results", 1)
    make = switch._make
    monkeypatch.setattr(switch, "_make", interrupted)
    with pytest.raises(KeyboardInterrupt):
        deliver("results", 2)
    assert len(contents("results")) == 5 and {data[-1:] for data in contents("results").values()} == {b"2"}


def test_an_upload_that_is_interrupted_replaces_nothing(chain, bucket, monkeypatch):
    def interrupted(file, data):
        written = write(file, data[: len(data) // 3] if file.path.endswith("x.csv") else data)
        if file.path.endswith("x.csv"):
            raise KeyboardInterrupt
        return written

    chain.solve(B, out=f"{bucket}/x.csv")
    old, write = contents(bucket), s3fs.S3File.write
    monkeypatch.setattr(s3fs.S3File, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        chain.solve(2 * B, out=f"{bucket}/x.csv")
    with pytest.raises(KeyboardInterrupt):
        RemoteFolder(bucket).write("x.csv", [b"as a store writes"], durable=True)
    assert contents(bucket) == old
    monkeypatch.setattr(s3fs.S3File, "write", write)
    chain.solve(2 * B, out=f"{bucket}/x.csv")
    assert contents(bucket).keys() == old.keys() and contents(bucket) != old


def test_a_second_writer_on_another_machine_and_an_input_in_a_bucket(chain, bucket):
    with Delivery([f"{bucket}/x.csv"], Protected(), "elsewhere"), pytest.raises(InputError, match="another process"):
        chain.solve(B, out=f"{bucket}/x.csv")
    zarr.save_array(f"{bucket}/b.zarr", B)
    for out in ("b.zarr", "b.zarr/", "b.zarr/x.csv"):
        with pytest.raises(InputError, match="both an output|lies inside"):
            chain.solve(f"{bucket}/b.zarr", out=f"{bucket}/{out}")


@pytest.mark.parametrize("name", ["x.npy", "x.zarr"])
def test_solved_columns_outlast_a_result_that_cannot_take_its_name(chain, monkeypatch, name):
    with monkeypatch.context() as patch, pytest.raises(SchurwalkError):
        fail_moves(patch, 1, 1, SchurwalkError("busy"))
        chain.solve(B, out=name)
    monkeypatch.setattr(output.ColumnFile, "writer", None)
    chain.solve(B, out=name)
    assert chain.solve(B, x0=name).iterations == 0


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows keeps an open file from being replaced")
def test_an_output_that_is_open_in_another_program(chain):
    chain.solve(B, out="x.csv")
    old = contents()
    with open("x.csv"), pytest.raises(SchurwalkError, match="x.csv: it is open in another program"):
        chain.solve(2 * B, out="x.csv")
    assert contents() == old


def test_every_system_syncs_a_file(monkeypatch):
    """Its last byte ends a text file on Windows."""
    synced, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size) or fsync(descriptor)
    )
    Path("file").write_bytes(b"seven \x1a")
    disk.sync("file")
    assert synced == [7]


@pytest.mark.posix
@pytest.mark.parametrize("first", [1, 3, 4])
def test_a_further_result_that_waits_behind_a_link_outlasts_a_kill(monkeypatch, first):
    deliver("results", 1)
    os.mkdir("elsewhere")
    os.replace("results/more/y.csv", "elsewhere/y.csv")
    os.symlink(os.path.abspath("elsewhere/y.csv"), "results/more/y.csv")

    def deliver_with_side_file():
        results = ["results/x.zarr", "results/more/y.csv"]
        with Delivery(results, Protected(), "scratch") as delivery, delivery.publishing():
            array = Path(delivery.staged(results[0]))
            array.mkdir()
            (array / "zarr.json").write_text('"chunk_grid" 2')
            table = delivery.staged(results[1])
            Path(table).write_text("2")
            Path(f"{table}.report.json").write_text("2")

    with monkeypatch.context() as patch, pytest.raises(SchurwalkError):
        fail_moves(patch, first, 100, SchurwalkError("gone"))
        deliver_with_side_file()
    with Delivery(["results/x.zarr"], Protected(), "scratch"):
        names = "x.zarr/zarr.json", "more/y.csv", "more/y.csv.report.json"
        assert [Path("results", name).read_text()[-1] for name in names] == ["2"] * 3
