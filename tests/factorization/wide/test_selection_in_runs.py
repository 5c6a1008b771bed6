"""A wide level of many partitions is selected by several tasks, none of which knows what the others take."""

import numpy as np
import pytest
import scipy.sparse as sp

from schurwalk import gallery
from schurwalk.factorization.settings import LevelSettings
from schurwalk.factorization.wide import selection
from schurwalk.model.level import Origins, level_of, save_level_part
from schurwalk.options import ChainOptions, Resources, check
from schurwalk.stages.support.arrays import LevelRows
from schurwalk.store.ledger import Ledger
from schurwalk.store.workspace import Workspace

PARTITIONS = 40


def selected(L, monkeypatch):
    """The adjacency matrix, its `Selection`, and the runs that tasks were given."""
    A = sp.csr_array(sp.diags_array(L.diagonal()) - L).astype(np.float32)
    A.eliminate_zeros()
    vertices = A.shape[0]
    workspace = Workspace.open(Resources(scheduler="threads"))
    bounds = np.linspace(0, vertices, PARTITIONS + 1).astype(int).tolist()
    parts = []
    for part in range(PARTITIONS):
        first, last = bounds[part : part + 2]
        own = A[first:last]
        rows = LevelRows(
            own.indptr.astype(np.uint32), own.indices.astype(np.uint32), own.data, np.ones(own.nnz, np.uint8)
        )
        origins = Origins(np.arange(first, last, dtype=np.uint32), np.zeros(last - first, bool))
        parts.append(save_level_part(workspace.store, part, rows, origins, first, vertices))
    size = A.nnz // PARTITIONS
    settings = LevelSettings(check(ChainOptions, {}), 1, 1, vertices, 1.0, size, size, False, "float32", False, False)
    monkeypatch.setattr(selection, "_PARTITIONS_A_RUN", 8)
    runs, choose = [], selection._choose
    monkeypatch.setattr(selection, "_choose", lambda *arguments: runs.append(arguments[-1]) or choose(*arguments))
    return A, selection.select(Ledger(workspace), settings, level_of(parts, bounds), 0), runs


@pytest.mark.parametrize(("shape", "confined"), [((400, 10), True), ((80, 8, 8), False)])
def test_f_is_dominant_and_every_vertex_has_its_place(monkeypatch, shape, confined):
    A, chosen, runs = selected(gallery.grid(shape, "random", contrast=30), monkeypatch)
    assert len(runs) > 2 and chosen.confined == confined
    *label, ground = chosen.label["label"]
    label = np.array(label)
    in_f = label > ground
    assert sorted([*label, ground]) == list(range(len(label) + 1)) and in_f.mean() > 0.25
    inside = A[in_f][:, in_f].astype(float)
    assert inside.nnz and (5 * inside.sum(axis=1) <= A[in_f].astype(float).sum(axis=1) * (1 + 1e-9)).all()

    size = len(label) // PARTITIONS
    partition = np.arange(len(label)) // size
    assert np.array_equal(np.searchsorted(chosen.taken, label[in_f], "right") - 1, partition[in_f])
    ends = inside.tocoo().coords
    assert (partition[in_f][ends[0]] == partition[in_f][ends[1]]).all() == confined
    for new, sources in enumerate(chosen.sources):
        labels = np.concatenate([label[size * run.part :][run.begin : run.end] for run in sources])
        assert labels[labels < ground].tolist() == list(range(*chosen.bounds[new : new + 2]))


def test_a_level_whose_heavy_edges_join_the_runs_is_swept_as_a_whole(monkeypatch):
    L = gallery.grid((80, 8, 8))
    far = sp.eye_array(L.shape[0], k=L.shape[0] // 2)
    heavy = 100 * (sp.eye_array(L.shape[0]) - far - far.T)
    _, chosen, runs = selected(L + heavy, monkeypatch)
    assert len(runs) > 2 and runs[-1] == range(PARTITIONS)
    assert chosen.taken[-1] - chosen.taken[0] > 0.25 * L.shape[0]
