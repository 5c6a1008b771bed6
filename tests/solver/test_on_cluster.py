"""Teams of Dask's workers. They have real connections on loopback, and share this process and so its patches."""

import builtins
import collections
import contextlib
import itertools
import os
import threading
import time
from unittest import mock

import dask
import numpy as np
import pytest
import zarr
from dense import sides
from large import count_as_large

import schurwalk
from schurwalk import InputError, SchurwalkError, gallery
from schurwalk.columns import column_files, right_hand_sides
from schurwalk.formats.fingerprints import Sighting
from schurwalk.runtime.mailbox import WorkerTeam
from schurwalk.runtime.remote_team import News
from schurwalk.solver import member, on_cluster
from schurwalk.solver.history import History
from schurwalk.solver.line_up import LineUp

L = gallery.grid((200, 12), "random", contrast=100, shuffle=True)
B = sides(L, 4)
OPTIONS = {"partition_edges": 700}


@pytest.fixture
def chain(client, here):
    """Built on threads, which is quicker, and opened for the cluster."""
    schurwalk.factorize(L, "s.zarr", scheduler="threads", **OPTIONS)
    with contextlib.closing(schurwalk.open_chain("s.zarr")) as opened:
        yield opened


def on_threads(b, **keys):
    return schurwalk.open_chain("s.zarr", scheduler="threads").solve(b, **keys).x


def team_sizes(chain):
    return sorted(len(team.workers) for team in chain._workspace.runner.kept.teams)


def with_workers(client, count):
    client.cluster.scale(count)
    client.wait_for_workers(count)


def during_iteration(monkeypatch, number, action):
    """Have a team's leader do something once, when a block has made so many iterations. Returns all their counts."""
    count_iteration = History.count_iteration
    counts = []

    def counting(history, *arguments):
        count_iteration(history, *arguments)
        if history._report:
            counts.append(int(history.iterations.max()))
            if counts[-1] == number and counts.count(number) == 1:
                action()

    monkeypatch.setattr(History, "count_iteration", counting)
    return counts


def member_threads():
    return {thread for thread in threading.enumerate() if thread.name == "schurwalk-member"}


def close_a_worker(client):
    client.sync(client.cluster.workers[0].close, executor_wait=False)


def test_from_zarr_to_zarr_no_row_passes_the_client_and_no_file_has_two_writers(chain, monkeypatch):
    def heard(news):
        letters.append(len(news.letter))
        return contents(news)

    def watched(path, mode="r", *arguments, **keywords):
        if set(mode) & set("wa+") and threading.current_thread() is not threading.main_thread():
            writers[str(path)].add(threading.get_ident())
        return plain_open(path, mode, *arguments, **keywords)

    letters, contents = [], News.contents
    writers, plain_open = collections.defaultdict(set), open
    monkeypatch.setattr(News, "contents", heard)
    monkeypatch.setattr(column_files, "CHUNK_ROWS", 500)
    zarr.create_array("b.zarr", data=B[:, 0].copy(), chunks=(300,))
    with mock.patch.object(builtins, "open", watched):
        chain.solve("b.zarr", out="x.zarr")
    assert team_sizes(chain) == [2]
    assert np.array_equal(zarr.open_array("x.zarr")[:], on_threads(B[:, 0]))
    assert sum(letters) < B[:, 0].nbytes / 4
    assert max(map(len, writers.values())) == 1 and len(set.union(*writers.values())) == 2


def test_arrays_of_the_client_travel_in_no_task(chain, monkeypatch):
    monkeypatch.setattr("schurwalk.solver.errands.MESSAGE_BYTES", 4000)
    guess = on_threads(B, rtol=1e-2)
    # The tests take any warning for an error.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": B[:, 0].nbytes}):
        assert np.array_equal(chain.solve(B, x0=guess).x, on_threads(B, x0=guess))


def test_the_client_reads_a_file_that_workers_do_not_have(chain, monkeypatch):
    def fill(*arguments):
        readers.add(threading.current_thread())
        fill_from_file(*arguments)

    readers, fill_from_file = set(), right_hand_sides.copy_into_block
    np.save("b.npy", B[:, 0])
    monkeypatch.setattr(right_hand_sides, "copy_into_block", fill)
    x = chain.solve("b.npy").x
    assert len(readers) == 2 and threading.main_thread() not in readers

    readers.clear()
    # As if the workers found an older file under that name.
    monkeypatch.setattr(Sighting, "of", lambda path: Sighting(os.path.abspath(path), (0, 0)))
    assert np.array_equal(chain.solve("b.npy").x, x) and readers == {threading.main_thread()}


def test_workers_find_the_first_value_that_is_not_finite(chain, client, monkeypatch):
    monkeypatch.setattr(right_hand_sides, "_CHECKED_ROWS", 300)
    b = B.copy()
    b[[1000, 2000], [2, 1]] = np.inf, np.nan
    np.save("b.npy", b)
    with pytest.raises(InputError, match=r"b\.npy: row 1000, column 2 is inf"):
        chain.solve("b.npy")
    assert "check" in client.cluster.scheduler.task_prefixes


def test_teams_take_blocks_side_by_side(chain, client, monkeypatch):
    with_workers(client, 5)
    monkeypatch.setattr(on_cluster, "line_up", lambda *_: LineUp(teams=2, members=5, width=1, at_once=1))
    # Neither leader goes on until the other is solving too.
    both_leaders = threading.Barrier(2, timeout=60)
    solve = member._solve

    def meeting(operators, team, *arguments):
        if team.leads and arguments[2].start < 2:
            both_leaders.wait()
        solve(operators, team, *arguments)

    monkeypatch.setattr(member, "_solve", meeting)
    chain.solve(B, out="x.npy")
    assert team_sizes(chain) == [2, 3] and np.array_equal(np.load("x.npy"), on_threads(B))


def test_a_worker_that_joins_is_used_from_the_next_block(chain, client, monkeypatch):
    def noted(operators, team, *arguments):
        if team.leads:
            sizes.append(team.size)
        solve(operators, team, *arguments)

    sizes, solve = [], member._solve
    monkeypatch.setattr(member, "_solve", noted)
    monkeypatch.setattr(on_cluster, "line_up", lambda _, columns, workers, *rest: LineUp(1, workers, 1, 1))
    during_iteration(monkeypatch, 2, lambda: with_workers(client, 3))
    assert np.array_equal(chain.solve(B[:, :2]).x, on_threads(B[:, :2]))
    assert sizes == [2, 3]


@pytest.mark.parametrize("out", [None, "x.zarr"])
def test_a_lost_worker_costs_only_the_iterations_since_a_true_residual(client, here, monkeypatch, out):
    count_as_large(monkeypatch)
    schurwalk.factorize(L, "s.zarr", scheduler="threads", copies=1, **OPTIONS)
    right = schurwalk.open_chain("s.zarr", scheduler="threads").solve(B[:, 0])
    counts = during_iteration(monkeypatch, right.iterations - 1, lambda: close_a_worker(client))
    chain = schurwalk.open_chain("s.zarr")
    found = chain.solve(B[:, 0], out=out)
    assert np.array_equal(zarr.open_array(out)[:] if out else found.x, right.x)
    (resumed_at,) = [after for before, after in itertools.pairwise(counts) if after <= before]
    assert resumed_at > right.iterations / 2 and team_sizes(chain) == [1]
    assert not list(here.glob("**/unfinished*"))


def test_a_broken_connection_between_workers_is_a_loss_like_another(chain, monkeypatch):
    async def breaking(team, to, *arguments):
        # No actor has this key.
        await post(team, to._replace(key="gone") if next(letters) == 40 else to, *arguments)

    letters, post = itertools.count(), WorkerTeam._post
    monkeypatch.setattr(WorkerTeam, "_post", breaking)
    assert np.array_equal(chain.solve(B[:, 0]).x, on_threads(B[:, 0]))
    assert next(letters) > 40 and team_sizes(chain) == [2]


def test_an_error_on_one_worker_ends_all_and_the_next_solve_works(chain, monkeypatch):
    def full_disk():
        raise SchurwalkError("no room on the disk")

    earlier = member_threads()
    during_iteration(monkeypatch, 2, full_disk)
    with pytest.raises(SchurwalkError, match="no room on the disk"):
        chain.solve(B[:, 0])
    assert member_threads() <= earlier
    assert np.array_equal(chain.solve(B[:, 0]).x, on_threads(B[:, 0]))


def test_workers_keep_the_chain_until_it_is_closed(chain, client):
    earlier = member_threads()
    chain.solve(B[:, 0])
    (team,) = chain._workspace.runner.kept.teams
    chain.solve(B[:, 1])
    assert chain._workspace.runner.kept.teams == [team]
    chain.close()
    deadline = time.monotonic() + 30
    assert member_threads() <= earlier
    while any(worker.state.actors for worker in client.cluster.workers.values()):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_resistances_and_currents_on_a_team(chain):
    pairs = [(0, 2399)]
    alone = schurwalk.open_chain("s.zarr", scheduler="threads")
    assert chain.resistances(pairs) == alone.resistances(pairs)
    assert team_sizes(chain) == [2]
    assert np.array_equal(chain.currents(pairs=pairs), alone.currents(pairs=pairs))


def test_an_idle_team_that_breaks_is_replaced(chain, monkeypatch):
    def breaking_first(solve, columns):
        for team in solve._idle:
            team.disband()
        hand_out(solve, columns)

    x = chain.solve(B[:, 0]).x
    hand_out = on_cluster.ClusterSolve._hand_out_blocks
    monkeypatch.setattr(on_cluster.ClusterSolve, "_hand_out_blocks", breaking_first)
    assert np.array_equal(chain.solve(B[:, 0]).x, x)
