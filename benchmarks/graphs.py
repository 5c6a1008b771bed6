"""The graphs of the benchmarks, as Laplacians."""

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from common import in_largest_component, laplacian_of
from scipy.sparse.csgraph import breadth_first_order

from schurwalk import gallery

# Those on which the best peer is a different one from graph to graph. The headline figures are of these.
MAIN = "2D grid", "random weights", "raster", "roads", "shuffled grid", "3D grid", "checkerboard", "nearest neighbours"
_ROAD_VERTICES = 320_000


def land(side):
    """The conductances of five kinds of land in patches, from 1 to 1/1000."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((side, side)), 4)
    kind = np.searchsorted(np.quantile(field, [0.3, 0.55, 0.75, 0.92]), field)
    return 1 / np.array([1, 5, 20, 100, 1000])[kind]


def from_upper(upper):
    """The Laplacian of the weights in one triangle."""
    adjacency = sp.csr_array(upper + upper.T)
    return (sp.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()


def raster_laplacian(conductance):
    """With 8 neighbours."""
    cell = np.arange(conductance.size, dtype=np.int32).reshape(conductance.shape)
    upper = sp.csr_array((cell.size, cell.size))
    for near, far, length in (
        (cell[:, :-1], cell[:, 1:], 1),
        (cell[:-1], cell[1:], 1),
        (cell[:-1, :-1], cell[1:, 1:], 2**0.5),
        (cell[:-1, 1:], cell[1:, :-1], 2**0.5),
    ):
        ends = near.ravel(), far.ravel()
        weight = (conductance.flat[ends[0]] + conductance.flat[ends[1]]) / (2 * length)
        upper += sp.csr_array((weight, ends), upper.shape)
    return from_upper(upper)


def region_of_roads(path):
    """The junctions that are fewest roads away from one, in the file's order. They have about 0.4M edges."""
    L = laplacian_of(path)
    kept = np.sort(breadth_first_order(L, in_largest_component(L).argmax(), return_predecessors=False)[:_ROAD_VERTICES])
    return from_upper(-sp.triu(L[kept][:, kept], 1))


def suite(edges, roads=None):
    """By name, a function that makes each graph, with about so many edges. `roads` is the path of a road network."""
    square = (round((edges / 2) ** (1 / 2)),) * 2
    cube = (round((edges / 3) ** (1 / 3)),) * 3
    return {
        "2D grid": lambda: gallery.grid(square),
        "random weights": lambda: gallery.grid(square, "random"),
        "raster": lambda: raster_laplacian(land(round((edges / 4) ** (1 / 2)))),
        **({"roads": lambda: region_of_roads(roads)} if roads else {}),
        "shuffled grid": lambda: gallery.grid(square, shuffle=True),
        "3D grid": lambda: gallery.grid(cube),
        "checkerboard": lambda: gallery.grid(cube, "checkerboard"),
        "nearest neighbours": lambda: gallery.nearest_neighbour(round(edges / 4.7)),
        "anisotropic": lambda: gallery.grid(cube, "anisotropic"),
        **{f"chimera {seed}": lambda seed=seed: gallery.chimera(edges // 3, seed) for seed in (1, 2, 3)},
        "star": lambda: gallery.star(round((4 * edges) ** (1 / 3))),
        "power law": lambda: gallery.power_law(edges // 5),
    }
