import numpy as np
import scipy.sparse.csgraph

from schurwalk import gallery


def test_gallery_families():
    def components(L):
        return scipy.sparse.csgraph.connected_components(L)[0]

    assert gallery.grid((5, 4, 3), "checkerboard").nnz == 60 + 2 * (48 + 45 + 40)
    assert gallery.star(10).nnz == 51 + 2 * (5 * 45 + 5)
    assert all(components(gallery.chimera(n, seed)) == 1 for seed in range(30) for n in (1, 2, 17, 500))
    assert components(hubs := gallery.power_law(5000)) == 1 and hubs.diagonal().max() > 200
    points = np.random.default_rng(0).random((200, 3))
    near = np.zeros((200, 200), bool)
    np.put_along_axis(near, np.argsort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1:5], True, axis=1)
    assert np.array_equal(gallery.nearest_neighbour(200, 4).toarray() == -1, near | near.T)
