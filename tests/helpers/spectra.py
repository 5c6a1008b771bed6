"""Graphs of clusters behind faint bridges, and their eigenvalues in exact arithmetic."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Clusters(NamedTuple):
    """`weights` is the adjacency matrix. A Laplacian's diagonal would round the bridges away."""

    weights: sp.csr_array
    cluster: np.ndarray
    bridges: list[tuple[int, int, float]]

    def faint_values_below(self, bound, normalized=False):
        """How many eigenvalues of the graph of the clusters lie under `bound`, 0 included, by Sylvester's law.

        They are the graph's own least values, within a share of about a bridge over the gap inside a cluster.
        """
        masses = np.bincount(self.cluster, self.weights.sum(axis=1) if normalized else None)
        matrix = np.diag([-Fraction(bound) * Fraction(float(mass)) for mass in masses])
        for one, other, weight in self.bridges:
            ends = self.cluster[[one, other]]
            matrix[np.ix_(ends, ends)] += Fraction(weight) * np.array([[1, -1], [-1, 1]], object)
        negative = 0
        while len(matrix):
            negative += matrix[0, 0] < 0
            matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
        return negative

    def is_value(self, index, value, share, normalized=False):
        """Whether the least value but `index` beyond 0 is `value`, within a `share` of it."""
        below, above = (self.faint_values_below(value * factor, normalized) for factor in (1 - share, 1 + share))
        return below <= index + 1 < above


def clusters(laplacians, bridge_weights, seed=0):
    """Each cluster but the first hangs on an earlier one, by a bridge of its own weight."""
    random = np.random.default_rng(seed)
    starts = np.cumsum([0, *(block.shape[0] for block in laplacians)])
    bridges = [
        (int(random.integers(starts[index])), int(random.integers(*starts[index : index + 2])), float(weight))
        for index, weight in enumerate(bridge_weights, 1)
    ]
    one, other, weight = zip(*bridges, strict=True)
    upper = -sp.triu(sp.block_diag(laplacians), 1) + sp.coo_array((weight, (one, other)), (starts[-1],) * 2)
    return Clusters(sp.csr_array(upper + upper.T), np.repeat(np.arange(len(laplacians)), np.diff(starts)), bridges)
