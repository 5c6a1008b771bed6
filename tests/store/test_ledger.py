"""Ingest and wide rounds go on from their finished tasks."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from dense import edge_lines, sides

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization.wide import sampling, step
from schurwalk.ingest import first_pass, partitions, rows
from schurwalk.runtime.arena import Arena
from schurwalk.store import ledger

L = gallery.grid((13, 13, 13), "random", contrast=10, shuffle=True)
OPTIONS = {"partition_edges": 1000, "workers": 1, "last_level": 1000, "walks": "independent", "copies": 4}
TASKS = {
    "sort": (rows, "_route"),
    "symmetrize": (rows, "_symmetrize"),
    "sample": (sampling._Walker, "start"),
    "merge": (step, "_merge"),
}


@pytest.fixture(autouse=True)
def job(here, monkeypatch):
    monkeypatch.setattr(Arena, "roomy", lambda _: False)
    (here / "g.txt").write_text(edge_lines(L))


def count_tasks(monkeypatch, failing=None, at=None):
    """How often each kind of task has begun. The `failing` kind is interrupted `at` some call."""
    counts = dict.fromkeys([*TASKS, "read"], 0)

    def counted(name, function):
        def task(*arguments):
            counts[name] += 1
            if (name, counts[name]) == (failing, at):
                raise KeyboardInterrupt
            return function(*arguments)

        return task

    for name, (owner, attribute) in (TASKS | {"read": (first_pass, "_read")}).items():
        monkeypatch.setattr(owner, attribute, counted(name, getattr(owner, attribute)))
    return counts


def build(monkeypatch, store):
    with monkeypatch.context() as patch:
        counts = count_tasks(patch)
        chain = schurwalk.factorize("g.txt", store, **OPTIONS)
    return counts, chain.solve(sides(L, 1)).x


def interrupt(monkeypatch, failing, at):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        counts = count_tasks(patch, failing, at)
        schurwalk.factorize("g.txt", "s", **OPTIONS)
    return counts


def left_over():
    return list(Path("s").glob("*/unfinished/*/*"))


@pytest.mark.parametrize(("failing", "at"), [("sort", 1), ("symmetrize", 4), ("sample", 3), ("merge", 12)])
def test_no_finished_task_is_done_again(cli, monkeypatch, failing, at):
    every, expected = build(monkeypatch, "whole")
    before = interrupt(monkeypatch, failing, at)
    assert left_over() and "unfinished, and intact" in cli("verify", "s").stdout
    after, x = build(monkeypatch, "s")
    assert {name: before[name] + after[name] - (name == failing) for name in every} == every
    assert np.array_equal(x, expected) and not left_over()


@pytest.mark.parametrize("failing", ["symmetrize", "merge"])
@pytest.mark.parametrize("folder", ["kept", "temporary"])
def test_damage_only_starts_the_stage_anew(monkeypatch, failing, folder):
    _, expected = build(monkeypatch, "whole")
    interrupt(monkeypatch, failing, 3)
    for path, fault in zip(Path("s").glob(f"*/unfinished/{folder}/*"), itertools.cycle(["zeros", "cut"]), strict=False):
        size = path.stat().st_size
        path.write_bytes(bytes(size) if fault == "zeros" else path.read_bytes()[: size // 2])
    assert np.array_equal(build(monkeypatch, "s")[1], expected)


@pytest.mark.parametrize("resumed", [{"partition_edges": 2000}, {"partition_edges": 500}, {"workers": 2}])
@pytest.mark.parametrize("fault", ["quick reading", "lost note"])
def test_no_task_is_recalled_without_the_reading_that_it_came_from(monkeypatch, fault, resumed):
    """The next reading may cut other partitions or batches, for which the sorted lines would be wrong."""
    with monkeypatch.context() as patch:
        if fault == "quick reading":
            patch.setattr(Arena, "roomy", lambda _: True)

            def sorted_slowly(*arguments):
                patch.setattr(ledger, "_LONG_STAGE", -1.0)
                return rows.sorted_lines(*arguments)

            patch.setattr(partitions, "sorted_lines", sorted_slowly)
        interrupt(patch, "symmetrize", 3)
    if fault == "lost note":
        (note,) = (path for path in left_over() if path.parent.name == "temporary" and b"outline" in path.read_bytes())
        note.unlink()
    chain = schurwalk.factorize("g.txt", "s", **OPTIONS | resumed)
    expected = schurwalk.factorize("g.txt", **OPTIONS | resumed)
    assert all(map(np.array_equal, chain.edge_list(), expected.edge_list()))
    assert len(chain.edge_list()[0]) == (L.nnz - L.shape[0]) // 2


def test_an_unfinished_ingest_of_another_graph_is_not_used(here, monkeypatch):
    interrupt(monkeypatch, "symmetrize", 4)
    (here / "g.txt").write_text(edge_lines(2 * L))
    assert np.array_equal(build(monkeypatch, "s")[1], build(monkeypatch, "whole")[1])


def test_bad_input_leaves_no_temporaries(here):
    (here / "ground.txt").write_text("999999 1\n")
    with pytest.raises(InputError, match="999999"):
        schurwalk.factorize("g.txt", "s", ground="ground.txt", **OPTIONS)
    assert not left_over()


def test_a_stop_just_after_the_graph_is_committed_leaves_no_temporaries_for_good(monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ledger.Ledger, "clear", interrupted)
        schurwalk.factorize("g.txt", "s", **OPTIONS)
    assert Path("s/input/zarr.json").exists() and left_over()
    counts, x = build(monkeypatch, "s")
    assert counts["read"] == 0 and not left_over()
    assert np.array_equal(x, build(monkeypatch, "whole")[1])
