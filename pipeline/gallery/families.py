"""Families of test graphs, each as batches of edges, so that a large one never has to fit in memory."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from ..formats.edges import BATCH, Edges, EdgeStream
from ..model.graph import MAX_VERTICES
from ..options import Count, GraphOptions, Options
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.support.arrays import Array

Triple = tuple[Array, Array, Array]
_TAKES = {
    "grid": ("shape", "weights", "contrast"),
    "star": ("k",),
    "power_law": ("n", "degree"),
    "nearest_neighbour": ("n", "k", "dimensions"),
    "chimera": ("n",),
    "landscape": ("shape",),
}
_CONTRAST = {"uniform": 1.0, "random": 1e6, "checkerboard": 1e5, "anisotropic": 1e3}
_CUBE = 8


def _family_name(value: Any) -> Any:
    return value.replace("-", "_").replace("neighbor", "neighbour") if isinstance(value, str) else value


class Family(Options):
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
        takes, given = _TAKES[self.family], self.model_fields_set - {"family", "seed", "shuffle"}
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
        return {
            "grid": math.prod(self.shape),
            "landscape": math.prod(self.shape),
            "star": self.k // 2 * self.k + 1,
        }.get(self.family, self.n)

    def batches(self) -> Iterator[Triple]:
        """Edges with the smaller end first. An edge that comes twice has the sum of its weights."""
        random = np.random.default_rng(self.seed)
        makers = {
            "grid": _grid,
            "star": _star,
            "power_law": _power_law,
            "nearest_neighbour": _nearest,
            "chimera": _chimera,
        }
        rename = np.random.default_rng([self.seed, 1]).permutation(self.vertices) if self.shuffle else None
        for u, v, weight in makers[self.family](self, random):
            u, v = (u, v) if rename is None else (rename[u], rename[v])
            proper = u != v
            yield (
                np.minimum(u, v)[proper].astype(np.int64),
                np.maximum(u, v)[proper].astype(np.int64),
                weight[proper],
            )


class FamilySource:
    in_memory = False

    def __init__(self, family: Family) -> None:
        self.family, self.name = family, f"the generated {family.family}"

    def fingerprint(self, leavings: bool = False) -> str:
        return self.family.model_dump_json(exclude_defaults=True)

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        batches = (Edges(*batch, lambda _: self.name) for batch in self.family.batches())
        return EdgeStream(self.name, batches, self.family.vertices, mirrored=True)


def _grid(spec: Family, random: np.random.Generator) -> Iterator[Triple]:
    contrast = spec.contrast or _CONTRAST[spec.weights]
    for span in slices(spec.vertices, BATCH // 2):
        vertex = np.arange(span.start, span.stop)
        place = np.unravel_index(vertex, spec.shape)
        for axis, side in enumerate(spec.shape):
            inside = place[axis] < side - 1
            u = vertex[inside]
            weight = np.full(len(u), contrast if spec.weights == "anisotropic" and axis == 0 else 1.0)
            if spec.weights == "random":
                weight = contrast ** random.uniform(-0.5, 0.5, len(u))
            elif spec.weights == "checkerboard":
                cube = sum(
                    at[inside] * min(_CUBE, length) // length for at, length in zip(place, spec.shape, strict=True)
                )
                weight = np.where(cube % 2, contrast, 1.0)
            yield u, u + math.prod(spec.shape[axis + 1 :]), weight


def _star(spec: Family, random: np.random.Generator) -> Iterator[Triple]:
    """k/2 cliques of k vertices, each joined by one edge to the centre, vertex 0."""
    u, v = np.triu_indices(spec.k, 1)
    yield u[:0], v[:0], np.ones(0)
    for first in range(1, spec.vertices, spec.k):
        yield np.append(u + first, 0), np.append(v + first, first), np.ones(len(u) + 1)


def _power_law(spec: Family, random: np.random.Generator) -> Iterator[Triple]:
    """Each vertex links to earlier ones, with the odds that preferential attachment gives them on average."""
    links = spec.degree // 2
    for span in slices(spec.n, max(1, BATCH // links)):
        u = np.repeat(np.arange(span.start, span.stop), links)
        yield u, (u * random.random(len(u)) ** 2).astype(np.int64), np.ones(len(u))


def _nearest(spec: Family, random: np.random.Generator) -> Iterator[Triple]:
    """Random points in a cube, joined if either is among the other's k nearest."""
    from scipy.spatial import KDTree

    points, k = random.random((spec.n, spec.dimensions)), min(spec.k, spec.n - 1)
    tree, reach = KDTree(points), np.zeros(spec.n)
    for span in slices(spec.n, max(1, BATCH // (k + 1))):
        distance, v = tree.query(points[span], list(range(1, k + 2)))
        reach[span] = distance[:, -1]
        u = np.broadcast_to(np.arange(span.start, span.stop)[:, None], v.shape)
        # An earlier point has already listed those within its reach.
        new = (v > u) | (distance > reach[v])
        yield u[new], v[new], np.ones(np.count_nonzero(new))


def _chimera(spec: Family, random: np.random.Generator) -> Iterator[Triple]:
    """Simple graphs, joined and multiplied at random, then perhaps reweighted."""
    u, v = _combined(spec.n, random, depth=3)
    weight, style = np.ones(len(u)), random.integers(4)
    if style == 1:
        weight = 10 ** (random.uniform(0, 6) * random.uniform(-0.5, 0.5, len(u)))
    elif style == 2:
        potential = np.cumsum(random.normal(size=spec.n))
        weight = (np.abs(potential[u] - potential[v]) + 1e-4) ** random.choice([-1, 1])
    for span in list(slices(len(u), BATCH)) or [slice(0)]:
        yield u[span], v[span], weight[span]


def _combined(n: int, random: np.random.Generator, depth: int) -> Array:
    """The (2, edges) ends of a connected graph on n vertices."""
    move = random.choice(["simple", "join", "product", "necklace"]) if depth and n >= 16 else "simple"
    if move == "simple":
        return _simple(n, random)
    if move == "join":
        left = int(random.integers(n // 8, n - n // 8))
        bridges = int(n ** random.uniform(0, 0.7))
        across = np.stack([random.integers(left, size=bridges), random.integers(left, n, size=bridges)])
        return np.hstack([_combined(left, random, depth - 1), left + _combined(n - left, random, depth - 1), across])
    size = max(2, int(n ** random.uniform(0.2, 0.8)))
    count = n // size
    inner, outer = _combined(size, random, depth - 1), _combined(count, random, depth - 1)
    copies = (inner[:, :, None] + size * np.arange(count)).reshape(2, -1)
    ports = (
        np.arange(size)
        if move == "product"
        else random.integers(size, size=(2, outer.shape[1], int(random.integers(1, 4))))
    )
    rest = np.arange(size * count, n)
    return np.hstack([copies, (size * outer[:, :, None] + ports).reshape(2, -1), np.stack([rest - 1, rest])])


def _simple(n: int, random: np.random.Generator) -> Array:
    v, kind = np.arange(1, n), random.choice(["path", "ring", "binary", "tree", "grid", "random", "hubs"])
    path = np.stack([v - 1, v])
    if kind == "ring":
        return np.hstack([path, [[0], [n - 1]]])
    if kind in ("binary", "tree"):
        return np.stack([(v - 1) // 2 if kind == "binary" else random.integers(v), v])
    if kind == "grid":
        side = max(1, int(n ** random.uniform(0.2, 0.5)))
        return np.hstack([path[:, v % side > 0], np.stack([v - side, v])[:, v >= side]])
    if kind == "random":
        return np.hstack([path, random.integers(n, size=(2, n * int(random.integers(1, 4))))])
    if kind == "hubs":
        v = np.repeat(v, 2)
        return np.stack([(v * random.random(len(v)) ** 3).astype(np.int64), v])
    return path
