"""Gaussian samples against the dense pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from dense import edge_lines, laplacian, pinv, random_graph
from stopping import solved_columns, stopped_after_blocks

import schurwalk
from schurwalk import InputError, gallery


def check_covariance(samples, right):
    """Each entry is within five of its standard deviations."""
    count = samples.shape[1]
    deviation = np.sqrt((np.outer(right.diagonal(), right.diagonal()) + right**2) / count)
    assert (np.abs(samples @ samples.T / count - right) <= 5 * deviation + 1e-12).all()


@pytest.mark.parametrize("partition_edges", [None, 20])
def test_the_covariance_is_the_pseudoinverse(partition_edges):
    A = sp.block_diag([random_graph(12, 20, 0, 4), [[0]], gallery.grid((3, 4)) + sp.eye_array(12)])
    samples = schurwalk.factorize(A, partition_edges=partition_edges).sample(3000)
    check_covariance(samples, pinv(A))
    assert np.abs(samples[:12].sum(axis=0)).max() < 1e-9


def test_samples_are_gaussian_and_independent():
    """The drops along a path are its edges' own noise."""
    drops = np.diff(schurwalk.factorize(gallery.grid((2001,))).sample(33), axis=0)
    assert scipy.stats.kstest(drops.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kurtosis(drops.ravel()) == pytest.approx(0, abs=0.08)
    check_covariance(drops.T, np.eye(33))
    assert np.corrcoef(np.square(drops.T)) == pytest.approx(np.eye(33), abs=0.12)


def test_fixed_vertices_stay_at_zero_and_a_raster_keeps_its_shape():
    L = gallery.grid((4, 5))
    samples = schurwalk.factorize(L, fixed={0: 5.0}).sample(2000, seed=3)
    assert not samples[0].any()
    check_covariance(samples[1:], np.linalg.inv(L.toarray()[1:, 1:]))
    land = np.ones((4, 5))
    land[1, 2] = 0
    fields = schurwalk.factorize(schurwalk.raster(land), ground=1.0).sample(3)
    assert np.array_equal(np.isnan(fields), np.dstack([land == 0] * 3))


def test_a_seed_fixes_each_column_and_a_file_resumes(cli, here, monkeypatch):
    (here / "g.txt").write_text(edge_lines(gallery.grid((15, 16))))
    chain = schurwalk.factorize("g.txt", "store", workers=1)
    whole = chain.sample(35, seed=4)
    assert np.array_equal(chain.sample(3, seed=4), whole[:, :3])
    assert not np.isclose(chain.sample(1, seed=5), whole[:, :1]).any()
    with stopped_after_blocks(monkeypatch, 1) as before, pytest.raises(KeyboardInterrupt):
        chain.sample(35, seed=4, out="fields.npy")
    with solved_columns(monkeypatch) as after:
        cli("sample", "store", "-k", 35, "--seed", 4, "-o", "fields.npy")
    assert before and sorted(before + after) == list(range(35))
    assert np.array_equal(np.load("fields.npy"), whole)


def test_refusals():
    with pytest.raises(InputError, match="samples need a graph"):
        schurwalk.factorize(gallery.grid((5, 6)) + laplacian(30, [0], [7], [-0.3])).sample(1)
    with pytest.raises(InputError, match="k"):
        schurwalk.factorize(gallery.grid((5, 6))).sample(0)
