"""Resuming, refusing, and noticing damage."""

import ctypes
import errno
import json
import os
import re
import shutil
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from dense import edge_lines, residuals, sides, snapshot

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization.local.levels import LocalLevels
from schurwalk.solver import output
from schurwalk.store import disk
from schurwalk.store.folders import LocalFolder, open_folder
from schurwalk.store.manifests import digest

L = gallery.grid((30, 30), "random")
B = sides(L, 40)
SOLVE = ["solve", "g.txt", "b.npy", "-o", "x.npy", "--store", "s.zarr", "--last-level", "20", "--workers", "1"]


@pytest.fixture
def job(here):
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", B)
    return here


def fail_at(monkeypatch, owner, name, calls, error):
    """Make a function raise from its `calls`-th call on. Returns the list of calls that went through."""
    original, passed = getattr(owner, name), []

    def failing(*arguments, **keywords):
        if len(passed) >= calls:
            raise error
        passed.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, failing)
    return passed


@pytest.mark.parametrize("preset", ["fast", "strong"])
@pytest.mark.parametrize("late", [True, False])
def test_a_resumed_build_redoes_no_finished_partition(cli, job, monkeypatch, preset, late):
    """It stops in a later round, or in the middle of the first."""
    options = {"preset": preset, "last_level": 20, "partition_edges": 4000, "workers": 1}
    (job / "g.txt").write_text(edge_lines(large := gallery.grid((100, 100), "random")))
    np.save("b.npy", B := sides(large, 2))
    with monkeypatch.context() as patch:
        every = fail_at(patch, LocalLevels, "run_sampled", 10**6, None)
        whole = schurwalk.factorize("g.txt", **options)
    left = 1 if late else len(every) - 2
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_at(patch, LocalLevels, "run_sampled", len(every) - left, KeyboardInterrupt)
        schurwalk.factorize("g.txt", "s.zarr", **options)
    info = json.loads(cli("info", "s.zarr", "--json").stdout)
    stored = [tuple(level.values()) for level in info["levels"]]
    assert not info["complete"] and stored == whole.levels[: len(stored)] and bool(stored) == late
    assert "unfinished, and intact" in cli("verify", "s.zarr").stdout
    assert "not finished" in cli("solve", "s.zarr", "b.npy", "-o", "x.npy", status=2).stderr
    rest = fail_at(monkeypatch, LocalLevels, "run_sampled", 10**6, None)
    resumed = schurwalk.factorize("g.txt", "s.zarr", memory="500MB", **options)
    assert len(rest) == left and np.array_equal(resumed.solve(B).x, whole.solve(B).x)
    assert sorted(os.listdir("s.zarr")) == ["factor", "input", "last-solve", "zarr.json"]


@pytest.mark.parametrize(
    ("interrupted", "options", "lost"),
    [
        ("Eliminator._commit", {}, "round-0000/graph-0"),
        ("Eliminator._join", {}, "round-0000/left-0"),
        ("level_of", {"select": "random"}, "split/graph-0"),
    ],
)
def test_verify_misses_nothing_that_a_resumed_build_reads(job, cli, monkeypatch, interrupted, options, lost):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"schurwalk.factorization.rounds.{interrupted}", interrupt)
    with pytest.raises(KeyboardInterrupt):
        schurwalk.factorize(gallery.grid((24, 24)), "s.zarr", partition_edges=300, last_level=10, **options)
    assert "unfinished, and intact" in cli("verify", "s.zarr").stdout
    shutil.rmtree(f"s.zarr/{lost}")
    assert lost in cli("verify", "s.zarr", status=2).stderr


def test_verify_looks_into_the_unfinished_axis_of_an_image(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("schurwalk.factorization.rounds.Eliminator._join", interrupt)
    with pytest.raises(KeyboardInterrupt):
        schurwalk.conductivity(np.ones((24, 24)), store="s.zarr", partition_edges=300, last_level=10)
    assert "unfinished, and intact" in cli("verify", "s.zarr").stdout
    shutil.rmtree("s.zarr/axis-0/round-0000/left-0")
    assert "axis-0/round-0000/left-0" in cli("verify", "s.zarr", status=2).stderr


def test_a_round_that_was_half_removed_is_no_damage(cli, monkeypatch):
    monkeypatch.setattr("schurwalk.factorization.builder.tidy", lambda store: None)
    schurwalk.factorize(gallery.grid((24, 24)), "s.zarr", partition_edges=300, last_level=10)
    # As a kill leaves it, in the middle of deleting a round.
    os.remove("s.zarr/round-0001/zarr.json")
    for entry in os.scandir("s.zarr/round-0001"):
        if not entry.name.startswith(("eliminate-", "join-")):
            shutil.rmtree(entry)
    assert "complete, and intact" in cli("verify", "s.zarr").stdout


def test_a_field_of_a_later_release_asks_for_an_upgrade(job, cli):
    schurwalk.factorize("g.txt", "s.zarr")
    path = Path("s.zarr/input/zarr.json")
    metadata = json.loads(path.read_text())
    manifest = metadata["attributes"]["schurwalk"] | {"girth": 4}
    metadata["attributes"] = {"schurwalk": manifest, "checksum": digest(manifest)}
    path.write_text(json.dumps(metadata))
    assert "'girth' of a later release. Upgrade" in cli("info", "s.zarr", status=2).stderr


def test_zarr_reads_a_whole_store_as_typed_arrays_without_a_warning(job):
    schurwalk.factorize("g.txt", "s.zarr", partition_edges=500, keep_levels="all", ground=0.5).solve(B)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        members = dict(zarr.open_group("s.zarr", mode="r").members(max_depth=None))
        arrays = {name: node[:] for name, node in members.items() if isinstance(node, zarr.Array)}
    weights = np.concatenate([array for name, array in arrays.items() if re.fullmatch(r"input/rows-\d+/weight", name)])
    assert np.array_equal(np.sort(weights), np.sort(-L.data[L.data < 0]))
    assert [codec.to_dict()["name"] for codec in members["input/rows-0/weight"].compressors] == ["blosc", "crc32c"]


@pytest.mark.parametrize("out", ["x.npy", "x.zarr", "x.csv"])
def test_a_resumed_solve_redoes_no_finished_block(job, monkeypatch, out):
    chain = schurwalk.factorize(L, workers=1)
    chain.solve("b.npy", out=f"whole/{out}")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_at(patch, output.ColumnFile, "writer", 2, KeyboardInterrupt)
        chain.solve("b.npy", out=f"broken/{out}")
    assert os.listdir("broken") == [f"{out}.partial"]
    written = fail_at(monkeypatch, output.ColumnFile, "writer", 10**6, None)
    for _ in range(2):
        assert chain.solve("b.npy", out=f"broken/{out}").converged.all()
        assert [span for _, span in written] == [range(32, 40)]
    contents = [[data for _, (data, _) in sorted(snapshot(job / name).items())] for name in ("whole", "broken")]
    assert contents[0] == contents[1]


def test_changed_right_hand_sides_options_and_outputs_are_noticed(cli, job):
    cli(*SOLVE, "--rtol", "1e-3")
    cli(*SOLVE)
    assert residuals(L, np.load("x.npy"), B).max() <= 1e-8
    assert "up to date" in cli(*SOLVE).stderr
    stamp = os.stat("b.npy").st_mtime_ns
    np.save("b.npy", 2 * B)
    os.utime("b.npy", ns=(stamp, stamp))
    cli(*SOLVE)
    assert residuals(L, np.load("x.npy"), 2 * B).max() <= 1e-8
    np.save("x.npy", 0 * B)
    cli(*SOLVE)
    assert residuals(L, np.load("x.npy"), 2 * B).max() <= 1e-8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve other.txt b.npy -o x.npy --store s.zarr --last-level 20", "another graph"),
        ("solve g.txt b.npy -o x.npy --store s.zarr --last-level 20 --seed 1", "seed: 0, not 1"),
        (
            "solve g.txt b.npy -o x.npy --store s.zarr --last-level 20 --weights none",
            "weights: conductance, not none",
        ),
        ("solve s.zarr b.npy -o x.npy --preset paper", "preset: fast, not paper"),
        ("solve s.zarr short.npy -o x.npy", "900 vertices"),
        ("solve s.zarr nan.npy -o x.npy", "row 899, column 39 is nan"),
        ("solve s.zarr gone.npy -o x.npy", "gone.npy: no such file"),
        ("solve gone.mtx b.npy -o x.npy --store s.zarr --fresh", "gone.mtx: no such file"),
        ("solve nan.txt b.npy -o x.npy --store s.zarr --fresh", "line 2"),
        ("solve inf.txt b.npy -o x.npy", "line 2"),
        ("solve negative.txt b.npy -o x.npy", "line 2"),
        ("solve s.zarr b.npy -o b.npy", "both an output"),
        ("solve s.zarr b.npy -o s.zarr", "not replaced"),
        ("solve s.zarr b.npy -o x.xlsx", "should end in"),
        ("solve s.zarr b.npy -o x.npy --fresh", "no graph to build"),
        ("build g.txt --store . --fresh", "not a schurwalk store"),
        ("build g.txt --store b.npy", "cannot be a store"),
        ("resistances s.zarr --edges --projections 1000000000000 -o r.csv", "projections"),
        ("currents s.zarr --sample 1000000000000000 -o c.csv", "sample"),
        ("schur s.zarr ends.txt --epsilon 1e-300 -o s.mtx", "epsilon: 1e-300"),
        ("info nowhere", "no such store"),
    ],
)
def test_bad_input_is_one_message_and_overwrites_nothing(cli, job, words, message):
    cli(*SOLVE)
    (job / "other.txt").write_text(edge_lines(2 * L))
    for name, weight in (("nan", "NaN"), ("inf", "inf"), ("negative", "-1")):
        (job / f"{name}.txt").write_text(f"0 1 1\n1 2 {weight}\n")
    (job / "ends.txt").write_text("0\n1\n")
    np.save("short.npy", B[1:])
    np.save("nan.npy", np.where(B[-1, -1] == B, np.nan, B))
    before = snapshot(job)
    said = cli(*words.split(), status=2).stderr
    assert message in said and said.count("error:") == 1 and snapshot(job) == before


def test_fresh_deletes_only_what_is_ours(cli, job):
    cli(*SOLVE)
    (job / "s.zarr" / "notes.txt").write_text("mine")
    for name in ("input/notes.txt", "factor/old/c.txt", "scratch/big.bin", "input/rows-0/weight/a.csv"):
        (job / "s.zarr" / name).parent.mkdir(exist_ok=True)
        (job / "s.zarr" / name).write_text("mine")
    zarr.save_array("s.zarr/input/loads", B)
    zarr.save_array("s.zarr/order/loads.zarr", np.zeros(3))
    theirs = {
        path: data for path, data in snapshot(job / "s.zarr").items() if data[0] == b"mine" or "loads" in str(path)
    }
    cli(*SOLVE, "--seed", "1", "--fresh")
    assert len(theirs) > 7 and theirs.items() <= snapshot(job / "s.zarr").items()
    assert "complete, and intact" in cli("verify", "s.zarr").stdout
    assert json.loads(cli("info", "s.zarr", "--json").stdout)["chain"]["seed"] == 1


def test_a_file_managers_leavings_do_no_harm(cli, job):
    (job / "s.zarr").mkdir()
    (job / "s.zarr/.DS_Store").write_text("view")
    words = [word.replace("x.npy", "x.zarr") for word in SOLVE]
    cli(*words)
    for folder in ("s.zarr/input", "s.zarr/factor", "x.zarr"):
        (job / folder / "Thumbs.db").write_text("view")
    assert "up to date" in cli(*words).stderr
    cli(*words, "--seed", "1", "--fresh")
    assert "complete, and intact" in cli("verify", "s.zarr").stdout


@pytest.mark.parametrize("layout", [{"separators": (",", ":")}, {"indent": 2, "sort_keys": True}], ids=str)
def test_a_store_whose_json_was_laid_out_anew(cli, job, layout):
    expected = schurwalk.factorize("g.txt", "s.zarr").solve(B[:, 0]).x
    for path in (job / "s.zarr").rglob("zarr.json"):
        path.write_text(json.dumps(json.loads(path.read_text()), **layout))
    for chain in (schurwalk.open_chain("s.zarr"), schurwalk.factorize("g.txt", "s.zarr")):
        assert np.array_equal(chain.solve(B[:, 0]).x, expected)
    assert "complete, and intact" in cli("verify", "s.zarr").stdout


def test_a_store_left_by_a_bad_file_takes_the_mended_one(cli, job):
    (job / "g.txt").write_text("0 1 x\n")
    cli(*SOLVE, status=2)
    (job / "g.txt").write_text(edge_lines(L))
    cli(*SOLVE)


def drop_the_right_to_write_anywhere():
    """Between fork and exec, so that even root's new process is held to the permissions of files."""
    drop_from_bounding_set = 24
    override_permissions = 1
    ctypes.CDLL(None).prctl(drop_from_bounding_set, override_permissions, 0, 0, 0)


def test_a_moved_read_only_store_serves_new_processes(job, spawn):
    expected = schurwalk.factorize("g.txt", "s.zarr").solve(B).x
    os.remove("g.txt")
    shutil.move("s.zarr", "moved")
    for path in [job / "moved", *(job / "moved").rglob("*")]:
        path.chmod(0o555)
    before = snapshot(job / "moved")
    start = partial(spawn, preexec_fn=drop_the_right_to_write_anywhere) if sys.platform == "linux" else spawn
    writer = start("-c", "open('moved/zarr.json', 'a')")
    assert "PermissionError" in writer.communicate()[1]

    readers = [start("-m", "schurwalk", "solve", "moved", "b.npy", "-o", f"x{i}.npy") for i in range(2)]
    for i, reader in enumerate(readers):
        assert reader.wait(200) == 0 and np.array_equal(np.load(f"x{i}.npy"), expected)
    assert snapshot(job / "moved") == before


def test_a_second_builder_is_refused(cli, job):
    with open_folder("s.zarr").locked():
        assert "another process" in cli(*SOLVE, status=2).stderr
    cli(*SOLVE)
    with open_folder("s.zarr").locked():
        cli(*SOLVE, "--rtol", "1e-5")


def test_a_newer_format_is_refused(cli, job):
    cli(*SOLVE)
    root = job / "s.zarr" / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 3', '"format_version": 4'))
    for words in (SOLVE, ["info", "s.zarr"], ["verify", "s.zarr"]):
        assert "format version 4" in cli(*words, status=2).stderr


def flipped(data, seed):
    random = np.random.default_rng(seed)
    changed = bytearray(data)
    changed[random.integers(len(data))] ^= 1 << random.integers(8)
    return bytes(changed)


@pytest.mark.parametrize("finished", [True, False])
def test_damage_to_any_file_is_named_or_harmless(cli, job, monkeypatch, finished):
    options = {"last_level": 150, "partition_edges": 1000, "workers": 1, "ground": {0: 1.0}}
    expected = schurwalk.solve("g.txt", B[:, 0], **options).x
    monkeypatch.setattr(disk, "sync", lambda path: None)
    with monkeypatch.context() as patch:
        fail_at(patch, LocalLevels, "run_sampled", 10**6 if finished else 2, KeyboardInterrupt)
        try:
            schurwalk.factorize("g.txt", "whole", **options)
        except KeyboardInterrupt:
            assert not finished
    files = sorted(path.relative_to(job / "whole") for path in snapshot(job / "whole"))
    assert len(files) > 20
    # Each kind of file once: the other partitions' files, and the other arrays' metadata, are the same.
    for seed, name in enumerate(
        name for name in files if not re.search(r"-[1-9]\b|^[^/]+/[^/]+/(?!weight)[^/]+/zarr", name.as_posix())
    ):
        data = (job / "whole" / name).read_bytes()
        for content in (None, data[: len(data) // 2], flipped(data, seed)):
            shutil.rmtree("s", ignore_errors=True)
            shutil.copytree("whole", "s", copy_function=os.link)
            (job / "s" / name).unlink()
            if content is not None:
                (job / "s" / name).write_bytes(content)
            if name.name == "c.0":
                assert name.as_posix() in cli("verify", "s", status=2).stderr
            try:
                x = schurwalk.solve("g.txt", B[:, 0], store="s", **options).x
            except InputError as error:
                assert name.as_posix() in str(error) or (content is None and name.parts[0].startswith("round"))
            else:
                # A solve has its own copy of the input's rows, and needs no components if there is one.
                needed = name.parts[0] == "factor" and name.name == "c.0" and "component" not in name.parts
                assert np.array_equal(x, expected) and not (finished and needed)


@pytest.mark.parametrize("syncs", [0, 3, 40, 150, -6, -2])
def test_a_full_disk_is_a_clear_error_and_the_command_resumes(cli, job, monkeypatch, syncs):
    with monkeypatch.context() as patch:
        every = fail_at(patch, os, "fsync", 10**6, None)
        cli(*[word.replace("s.zarr", "t.zarr").replace("x.npy", "y.npy") for word in SOLVE])
    with monkeypatch.context() as patch:
        fail_at(
            patch,
            os,
            "fsync",
            syncs % (len(every) - 3),
            OSError(errno.ENOSPC, "No space left on device"),
        )
        assert "no room on the disk" in cli(*SOLVE, status=1).stderr
    assert not (job / "x.npy").exists()
    cli(*SOLVE)
    assert (job / "x.npy").read_bytes() == (job / "y.npy").read_bytes()


def test_a_matrix_in_memory_is_recognised(tmp_path):
    schurwalk.factorize(L, tmp_path)
    before = snapshot(tmp_path)
    schurwalk.factorize(sp.coo_matrix(L), tmp_path)
    assert snapshot(tmp_path) == before
    with pytest.raises(InputError, match="another graph"):
        schurwalk.factorize(L * 1.0000001, tmp_path)


def test_a_manifest_is_written_only_once_its_chunks_are_synced(job, monkeypatch):
    def slow_sync(path):
        time.sleep(0.002)
        synced.add(Path(path))

    def checked_write(folder, name, chunks, durable):
        if durable:
            unsynced.extend(set(folder.root.rglob("c.0")) - synced)
        write(folder, name, chunks, durable)

    synced, unsynced, write = set(), [], LocalFolder.write
    monkeypatch.setattr(disk, "sync", slow_sync)
    monkeypatch.setattr(LocalFolder, "write", checked_write)
    schurwalk.factorize("g.txt", "s.zarr", workers=1)
    assert sum(path.name == "c.0" for path in synced) > 10 and not unsynced
