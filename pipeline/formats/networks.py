"""Graphs of NetworkX and igraph. Neither is imported here: whoever has such an object has done that."""

import numbers
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..doubts import Doubt, if_meant
from ..errors import InputError, plural
from ..options import GraphOptions, near_miss
from ..runtime.arena import Arena
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from .edges import Edges, EdgeStream
from .frames import is_pandas
from .objects import names_of, real_array
from .recognition import ARRAY_FORMATS, recognise

_ABSENT = object()


def is_network(given: Any) -> bool:
    return hasattr(type(given), "is_directed") and (hasattr(given, "adj") or hasattr(given, "get_edgelist"))


class _Listing(NamedTuple):
    """Nodes; each edge's `ends`, as indices into them; its weight, or `_ABSENT`; and the edges' attributes."""

    nodes: list[Any]
    ends: Array
    weights: list[Any]
    attributes: Callable[[], Iterable[Any]]


def _of_networkx(graph: Any, weight: Any) -> _Listing:
    row, edges = {node: i for i, node in enumerate(graph)}, list(graph.edges(data=weight, default=_ABSENT))
    ends = np.array([(row[u], row[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    return _Listing(
        list(graph),
        ends,
        [found for _, _, found in edges],
        lambda: (key for *_, data in graph.edges(data=True) for key in data),
    )


def _of_igraph(graph: Any, weight: Any) -> _Listing:
    """Vertices go by their names, if each has its own."""
    names = graph.vs["name"] if "name" in graph.vs.attributes() else []
    nodes = names if len(set(names) - {None}) == graph.vcount() else list(range(graph.vcount()))
    weights = graph.es[weight] if weight in graph.es.attributes() else [None] * graph.ecount()
    ends = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    return _Listing(nodes, ends, [_ABSENT if found is None else found for found in weights], graph.es.attributes)


class NetworkSource:
    """Integer nodes count by rising value, and others in the graph's own order.

    `order_doubt` is the warning for whoever relies on the position of a row, if the two orders differ.
    """

    in_memory = True

    def __init__(self, graph: Any, options: GraphOptions) -> None:
        library, read = ("NetworkX", _of_networkx) if hasattr(graph, "adj") else ("igraph", _of_igraph)
        listing = read(graph, options.weight_column or "weight")
        self.name, self.directed, self.nodes, self.ends = f"the {library} graph", graph.is_directed(), *listing[:2]
        self.order_doubt: str | None = None
        self.warnings: list[Doubt] = []
        if all(isinstance(node, numbers.Integral) and -(2**63) <= int(node) < 2**63 for node in self.nodes):
            self._sort_nodes(options)
            self.labels = {"id": np.array(self.nodes, np.int64)}
            self.ends = np.searchsorted(self.labels["id"], np.array(listing.nodes, np.int64))[self.ends]
        else:
            self.labels = names_of(self.nodes, self.name)
        weights = [1.0 if options.weights == "none" or weight is _ABSENT else weight for weight in listing.weights]
        self.weight = real_array(weights, f"the weights of {self.name}").astype(np.float64)
        if options.weights != "none" and (options.weight_column or options.weights == "resistance"):
            lacking = self.ends[[at for at, weight in enumerate(listing.weights) if weight is _ABSENT]].tolist()
            self._check_attribute(listing, options, [(self.nodes[u], self.nodes[v]) for u, v in lacking])

    def _sort_nodes(self, options: GraphOptions) -> None:
        given, self.nodes = self.nodes, sorted(self.nodes)
        if given == self.nodes:
            return
        row = next(row for row, node in enumerate(given) if node != self.nodes[row])
        self.order_doubt = (
            f"{self.name}: rows go by rising node, not in the graph's own order, so row {row} is node "
            f"{self.nodes[row]}, not {given[row]}. chain.vertices lists them, and a pandas Series goes by its index. "
            f"{if_meant('order')}"
        )
        if _is_vector(options.ground, options.encoding):
            self.warnings.append(Doubt("order", self.order_doubt))

    def _check_attribute(self, listing: _Listing, options: GraphOptions, lacking: list[tuple[Any, Any]]) -> None:
        """Weights were asked for, and these edges have none."""
        if not lacking:
            return
        wanted = options.weight_column or "weight"
        if len(lacking) == len(self.weight):
            known = sorted(set(map(str, listing.attributes())))
            if options.weight_column:
                raise InputError(
                    f"{self.name}: weight_column is {wanted!r}, but no edge has that attribute; "
                    f"they have {', '.join(known) or 'none':.200}{near_miss(wanted, known)}"
                )
            if not known:
                return
        self.warnings.append(
            Doubt(
                "weight-column",
                f"{self.name}: {plural(len(lacking), 'edge has', 'edges have')} no attribute {wanted!r}, such as "
                f"{lacking[0]!r:.80}, and so the weight 1. Give it to each edge, or name another with weight_column.",
            )
        )

    def fingerprint(self, leavings: bool = False) -> str:
        return checksum(self.ends.ravel(), self.weight, *self.labels.values(), bytes([self.directed]))

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        def place(at: int) -> str:
            return f"{self.name}, between {self.nodes[self.ends[at, 0]]!r} and {self.nodes[self.ends[at, 1]]!r}"

        ends = self.ends if self.directed else np.sort(self.ends, axis=1)
        batches = iter([Edges(ends[:, 0], ends[:, 1], self.weight, place)])
        return EdgeStream(
            self.name,
            batches,
            len(self.nodes),
            labels=self.labels,
            mirrored=not self.directed,
            warnings=[*self.warnings],
        )


def _is_vector(ground: Any, encoding: str | None) -> bool:
    """Whether grounds are given by position."""
    if isinstance(ground, str | os.PathLike):
        return recognise(os.fspath(ground), encoding) in ARRAY_FORMATS
    if is_pandas(ground):
        return hasattr(ground.index, "step") and (ground.index.start, ground.index.step) == (0, 1)
    if isinstance(ground, list | tuple):
        return bool(ground) and not hasattr(ground[0], "__len__")
    return getattr(ground, "ndim", 0) > 0
