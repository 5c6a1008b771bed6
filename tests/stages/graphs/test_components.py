"""Union-find over partitions, against SciPy's search."""

import numpy as np
import pytest
from dense import random_graph
from scipy.sparse.csgraph import connected_components

from schurwalk.stages.graphs import components


@pytest.mark.parametrize("edges", [1, 60, 110, 400])
def test_components_are_numbered_by_their_first_vertices(edges):
    L = random_graph(200, edges, seed=edges, connected=False)
    parent = np.empty(200, np.uint32)
    components.separate(parent)
    for first in range(0, 200, 50):
        rows = L[first : first + 50]
        components.join(rows.indptr.astype("u4"), rows.indices.astype("u4"), first, parent)
    count, right = connected_components(L, directed=False)
    assert components.number(parent) == count and np.array_equal(parent, right)
