"""Making a small graph count as large for its budget, so that it takes the ways of a large one."""

import dataclasses

from schurwalk.runtime import budget


def count_as_large(monkeypatch):
    """Every graph then gets split conjugate gradients, and the build that suits them."""
    monkeypatch.setattr(budget, "_FEWEST_LARGE_VERTICES", 0)
    monkeypatch.setattr(budget, "_BLOCK_BYTES_A_VERTEX", 2**62)


def shrink_arena(monkeypatch, size):
    """Leave only so many bytes for arrays. The budget that decides on partitions and precision stays."""
    roomy = budget.Budget.of
    monkeypatch.setattr(budget.Budget, "of", lambda resources: dataclasses.replace(roomy(resources), arena=size))
