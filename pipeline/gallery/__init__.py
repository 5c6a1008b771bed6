"""Families of graphs for tests and benchmarks. Each function returns a Laplacian, as a SciPy CSR array.

Vertex numbers follow the construction, unless `shuffle` is set. It may import `formats` and the layers below it.
"""

from .landscapes import landscape
from .laplacians import chimera, grid, nearest_neighbour, power_law, star

__all__ = ["chimera", "grid", "landscape", "nearest_neighbour", "power_law", "star"]
