"""Families of test graphs, each as batches of edges, so that a large one never has to fit in memory.

A seed always gives the same graph, which therefore depends on the order of the random draws in this module.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic
from pydantic import Field

from ..formats.edges import BATCH, Edges, EdgeStream
from ..model.graph import MAX_VERTICES
from ..options import Count, GraphOptions, Options
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array

# The keys of each family. The first is required.
_TAKES = {
    "grid": ("shape", "weights", "contrast"),
    "star": ("k",),
    "power_law": ("n", "degree"),
    "nearest_neighbour": ("n", "k", "dimensions"),
    "chimera": ("n",),
    "landscape": ("shape",),
}
# For each kind of weights, a grid's default ratio of the largest to the smallest.
_CONTRAST = {"uniform": 1.0, "random": 1e6, "checkerboard": 1e5, "anisotropic": 1e3}
# A checkerboard has so many cubes along each axis, or one for each vertex if those are fewer.
_CUBES_A_SIDE = 8


class Batch(NamedTuple):
    """Some edges: their ends and their weights."""

    u: Array
    v: Array
    weight: Array


def _family_name(value: Any) -> Any:
    """A family's name may have hyphens, and the American spelling."""
    return value.replace("-", "_").replace("neighbor", "neighbour") if isinstance(value, str) else value


class Family(Options):
    """A generated graph: its family and that family's keys. The functions of `schurwalk.gallery` explain them."""

    family: Annotated[
        Literal["grid", "star", "power_law", "nearest_neighbour", "chimera", "landscape"],
        pydantic.BeforeValidator(_family_name),
    ]
    shape: Annotated[list[Count], Field(min_length=1, max_length=8)] = [1]
    weights: Literal["uniform", "random", "checkerboard", "anisotropic"] = "uniform"
    contrast: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    n: Count = 1
    k: Count = 8
    degree: Annotated[Count, Field(ge=2)] = 10
    dimensions: Annotated[Count, Field(le=64)] = 3
    seed: Annotated[int, Field(ge=0)] = 0
    shuffle: bool = False

    @pydantic.model_validator(mode="after")
    def _fits(self) -> "Family":
        """Refuse keys that do not fit the family, and a graph that is too large."""
        takes = _TAKES[self.family]
        given = self.model_fields_set - {"family", "seed", "shuffle"}
        if takes[0] not in given:
            raise ValueError(f"the family {self.family} needs {takes[0]}")
        if strangers := sorted(given - set(takes)):
            raise ValueError(f"the family {self.family} takes {', '.join(takes)}, not {strangers[0]}")
        if self.family == "landscape" and (len(self.shape) != 2 or self.shuffle):
            raise ValueError("a landscape has rows and columns, and cannot be shuffled")
        if self.vertices > MAX_VERTICES:
            raise ValueError(f"{self.vertices:,} vertices are more than the limit, {MAX_VERTICES:,}")
        return self

    @property
    def vertices(self) -> int:
        """The number of vertices, or of a landscape's cells."""
        if self.family in ("grid", "landscape"):
            return math.prod(self.shape)
        if self.family == "star":
            return self.k // 2 * self.k + 1
        return self.n

    def batches(self) -> Iterator[Batch]:
        """The edges, without loops and with the smaller end first. One that comes twice has the sum of its weights."""
        random = np.random.default_rng(self.seed)
        makers = {
            "grid": _grid,
            "star": _star,
            "power_law": _power_law,
            "nearest_neighbour": _nearest,
            "chimera": _chimera,
        }
        # The shuffle has a generator of its own, so that it changes nothing but the numbers of the vertices.
        renamed = np.random.default_rng([self.seed, 1]).permutation(self.vertices) if self.shuffle else None
        for u, v, weight in makers[self.family](self, random):
            if renamed is not None:
                u, v = renamed[u], renamed[v]
            proper = u != v
            yield Batch(
                np.minimum(u, v)[proper].astype(np.int64),
                np.maximum(u, v)[proper].astype(np.int64),
                weight[proper],
            )


class FamilySource:
    """A generated graph as a source of edges."""

    in_memory = False

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = f"the generated {family.family}"

    def fingerprint(self, leavings: bool = False) -> str:
        return self.family.model_dump_json(exclude_defaults=True)

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        batches = (Edges(u, v, weight, lambda _: self.name) for u, v, weight in self.family.batches())
        return EdgeStream(self.name, batches, self.family.vertices, mirrored=True)


def _grid(spec: Family, random: np.random.Generator) -> Iterator[Batch]:
    """Vertices are numbered in C order, and each is joined to the next one along every axis."""
    contrast = spec.contrast or _CONTRAST[spec.weights]
    for span in slices(spec.vertices, BATCH // 2):
        vertex = np.arange(span.start, span.stop)
        place = np.unravel_index(vertex, spec.shape)
        for axis, side in enumerate(spec.shape):
            has_next = place[axis] < side - 1
            u = vertex[has_next]
            weight: Array
            if spec.weights == "random":
                weight = contrast ** random.uniform(-0.5, 0.5, len(u))
            elif spec.weights == "checkerboard":
                weight = np.where(_checker_colour(place, has_next, spec.shape), contrast, 1.0)
            elif spec.weights == "anisotropic" and axis == 0:
                weight = np.full(len(u), contrast)
            else:
                weight = np.ones(len(u))
            stride = math.prod(spec.shape[axis + 1 :])
            yield Batch(u, u + stride, weight)


def _checker_colour(place: tuple[Array, ...], chosen: Array, shape: list[int]) -> Any:
    """The colour on a checkerboard, 0 or 1, of the `chosen` vertices. `place` has their coordinates on each axis."""
    cube_by_axis = (at[chosen] * min(_CUBES_A_SIDE, side) // side for at, side in zip(place, shape, strict=True))
    return sum(cube_by_axis) % 2


def _star(spec: Family, random: np.random.Generator) -> Iterator[Batch]:
    """k/2 cliques of k vertices, each joined by one edge to the centre, vertex 0."""
    u, v = np.triu_indices(spec.k, 1)
    # There is always a batch, even without a clique.
    yield Batch(u[:0], v[:0], np.ones(0))
    for first in range(1, spec.vertices, spec.k):
        yield Batch(np.append(u + first, 0), np.append(v + first, first), np.ones(len(u) + 1))


def _power_law(spec: Family, random: np.random.Generator) -> Iterator[Batch]:
    """Each vertex links to earlier ones, with the odds that preferential attachment gives them on average."""
    links = spec.degree // 2
    for span in slices(spec.n, max(1, BATCH // links)):
        u = np.repeat(np.arange(span.start, span.stop), links)
        yield Batch(u, _earlier(u, random, bias=2), np.ones(len(u)))


def _earlier(vertices: Array, random: np.random.Generator, bias: int) -> Array:
    """For each vertex above 0, a random one before it. The higher the `bias`, the likelier are the first ones."""
    return (vertices * random.random(len(vertices)) ** bias).astype(np.int64)


def _nearest(spec: Family, random: np.random.Generator) -> Iterator[Batch]:
    """Random points in a cube, joined if either is among the other's k nearest."""
    from scipy.spatial import KDTree

    points = random.random((spec.n, spec.dimensions))
    k = min(spec.k, spec.n - 1)
    tree = KDTree(points)
    # For each point so far, the distance to the farthest of its k nearest.
    radius = np.zeros(spec.n)
    for span in slices(spec.n, max(1, BATCH // (k + 1))):
        # The nearest of all is the point itself.
        distance, v = tree.query(points[span], list(range(1, k + 2)))
        radius[span] = distance[:, -1]
        u = np.broadcast_to(np.arange(span.start, span.stop)[:, None], v.shape)
        # An earlier point has already listed those within its radius.
        new = (v > u) | (distance > radius[v])
        yield Batch(u[new], v[new], np.ones(np.count_nonzero(new)))


def _chimera(spec: Family, random: np.random.Generator) -> Iterator[Batch]:
    """Simple graphs, joined and multiplied at random, then perhaps reweighted."""
    u, v = _combined(spec.n, random, depth=3)
    weight = _chimera_weights(spec.n, u, v, random)
    # There is always a batch, even without an edge.
    spans = list(slices(len(u), BATCH)) or [slice(0)]
    for span in spans:
        yield Batch(u[span], v[span], weight[span])


def _chimera_weights(n: int, u: Array, v: Array, random: np.random.Generator) -> Array:
    """Weights for the edges from `u` to `v`. They are all 1 in half of all chimeras.

    In a quarter they are log-uniform. In the rest, each is the gap between its ends' values on a random walk, or the
    inverse of that gap.
    """
    style = random.integers(4)
    if style == 1:
        decades = random.uniform(0, 6)
        return 10 ** (decades * random.uniform(-0.5, 0.5, len(u)))
    if style == 2:
        potential = np.cumsum(random.normal(size=n))
        exponent = random.choice([-1, 1])
        return (np.abs(potential[u] - potential[v]) + 1e-4) ** exponent
    return np.ones(len(u))


def _combined(n: int, random: np.random.Generator, depth: int) -> Array:
    """The (2, edges) ends of a connected graph on n vertices, made of simple ones in up to `depth` levels."""
    if depth == 0 or n < 16:
        return _simple(n, random)
    move = random.choice(["simple", "join", "product", "necklace"])
    if move == "simple":
        return _simple(n, random)
    if move == "join":
        return _joined(n, random, depth - 1)
    return _multiplied(n, random, depth - 1, is_necklace=move == "necklace")


def _joined(n: int, random: np.random.Generator, depth: int) -> Array:
    """Two combined graphs, on the first vertices and on the others, with some random edges between them."""
    left = int(random.integers(n // 8, n - n // 8))
    bridges = int(n ** random.uniform(0, 0.7))
    across = np.stack([random.integers(left, size=bridges), random.integers(left, n, size=bridges)])
    first = _combined(left, random, depth)
    second = left + _combined(n - left, random, depth)
    return np.hstack([first, second, across])


def _multiplied(n: int, random: np.random.Generator, depth: int, is_necklace: bool) -> Array:
    """A copy of an inner graph for each vertex of an outer graph. The vertices that are left over form a path.

    Along an outer edge, a product joins each vertex to its twin in the other copy. A necklace has only one to three
    random edges there.
    """
    size = max(2, int(n ** random.uniform(0.2, 0.8)))
    copies = n // size
    inner = _combined(size, random, depth)
    outer = _combined(copies, random, depth)
    within = (inner[:, :, None] + size * np.arange(copies)).reshape(2, -1)
    # The vertices of the inner graph at which an outer edge ends.
    ports: Array
    if is_necklace:
        links = int(random.integers(1, 4))
        ports = random.integers(size, size=(2, outer.shape[1], links))
    else:
        ports = np.arange(size)
    between = (size * outer[:, :, None] + ports).reshape(2, -1)
    rest = np.arange(size * copies, n)
    return np.hstack([within, between, np.stack([rest - 1, rest])])


def _simple(n: int, random: np.random.Generator) -> Array:
    """The (2, edges) ends of a connected graph on n vertices, of a kind that is chosen at random."""
    kind = random.choice(["path", "ring", "binary", "tree", "grid", "random", "hubs"])
    v = np.arange(1, n)
    path = np.stack([v - 1, v])
    if kind == "ring":
        return np.hstack([path, [[0], [n - 1]]])
    if kind == "binary":
        return np.stack([(v - 1) // 2, v])
    if kind == "tree":
        return np.stack([random.integers(v), v])
    if kind == "grid":
        side = max(1, int(n ** random.uniform(0.2, 0.5)))
        along_rows = path[:, v % side > 0]
        along_columns = np.stack([v - side, v])[:, v >= side]
        return np.hstack([along_rows, along_columns])
    if kind == "random":
        extra_edges = n * int(random.integers(1, 4))
        return np.hstack([path, random.integers(n, size=(2, extra_edges))])
    if kind == "hubs":
        v = np.repeat(v, 2)
        return np.stack([_earlier(v, random, bias=3), v])
    return path
