"""Graphs of NetworkX and igraph. They are recognised by their attributes, so neither library is imported."""

import numbers
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...doubts import Doubt, if_meant
from ...errors import InputError, plural
from ...options import GraphOptions, near_miss
from ...runtime.arena import Arena
from ...stages.support.arrays import Array
from ...store.arrays import checksum
from ..edges import Edges, EdgeStream
from ..recognition import ARRAY_FORMATS, recognise
from .frames import is_pandas
from .objects import names_of, real_array

# The weight of an edge that lacks the attribute.
_ABSENT = object()


def is_network(given: Any) -> bool:
    """Whether something is a graph of NetworkX or igraph."""
    return hasattr(type(given), "is_directed") and (hasattr(given, "adj") or hasattr(given, "get_edgelist"))


class _Listing(NamedTuple):
    """What is read from a graph of either library."""

    nodes: list[Any]
    # A row for each edge, with two indices into the nodes.
    ends: Array
    # For each edge, its weight or `_ABSENT`.
    weights: list[Any]
    # Gives the names of the edges' attributes, which only a message needs.
    attributes: Callable[[], Iterable[Any]]


def _of_networkx(graph: Any, attribute: Any) -> _Listing:
    """List a graph of NetworkX, with this `attribute` of its edges as their weights."""

    def attributes() -> Iterable[Any]:
        for *_, data in graph.edges(data=True):
            yield from data

    row_of = {node: row for row, node in enumerate(graph)}
    edges = list(graph.edges(data=attribute, default=_ABSENT))
    ends = np.array([(row_of[u], row_of[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    weights = [weight for _, _, weight in edges]
    return _Listing(list(graph), ends, weights, attributes)


def _of_igraph(graph: Any, attribute: Any) -> _Listing:
    """List a graph of igraph. Its nodes are the vertices' names if all have distinct ones, and else their numbers."""
    names = graph.vs["name"] if "name" in graph.vs.attributes() else []
    nodes = names if len(set(names) - {None}) == graph.vcount() else list(range(graph.vcount()))
    values = graph.es[attribute] if attribute in graph.es.attributes() else [None] * graph.ecount()
    ends = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    weights = [_ABSENT if value is None else value for value in values]
    return _Listing(nodes, ends, weights, graph.es.attributes)


class NetworkSource:
    """A graph of NetworkX or igraph, as an `EdgeSource`.

    Integer nodes get their rows in rising order, and other nodes in the graph's own order. If sorting has moved any
    node, `order_doubt` is the warning to give where values are matched to rows by position.
    """

    in_memory = True

    def __init__(self, graph: Any, options: GraphOptions) -> None:
        attribute = options.weight_column or "weight"
        if hasattr(graph, "adj"):
            self.name = "the NetworkX graph"
            listing = _of_networkx(graph, attribute)
        else:
            self.name = "the igraph graph"
            listing = _of_igraph(graph, attribute)
        self.directed = graph.is_directed()
        self.nodes = listing.nodes
        self.ends = listing.ends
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
            self._check_attribute(listing, options)

    def _sort_nodes(self, options: GraphOptions) -> None:
        """Put integer nodes in rising order. If that moves any, warn of grounds that are given by position."""
        given = self.nodes
        self.nodes = sorted(given)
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

    def _check_attribute(self, listing: _Listing, options: GraphOptions) -> None:
        """Warn of edges that lack the weight which the user asked for. Refuse a `weight_column` that no edge has."""
        lacking = [edge for edge, weight in enumerate(listing.weights) if weight is _ABSENT]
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
        example = self._nodes_of(lacking[0])
        message = (
            f"{self.name}: {plural(len(lacking), 'edge has', 'edges have')} no attribute {wanted!r}, such as "
            f"{example!r:.80}, and so the weight 1. Give it to each edge, or name another with weight_column."
        )
        self.warnings.append(Doubt("weight-column", message))

    def _nodes_of(self, edge: int) -> tuple[Any, Any]:
        u, v = self.ends[edge]
        return self.nodes[u], self.nodes[v]

    def fingerprint(self, leavings: bool = False) -> str:
        return checksum(self.ends.ravel(), self.weight, *self.labels.values(), bytes([self.directed]))

    def open(self, options: GraphOptions, arena: Arena, names: bool) -> EdgeStream:
        def place(at: int) -> str:
            u, v = self._nodes_of(at)
            return f"{self.name}, between {u!r} and {v!r}"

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
    """Whether `ground` is a plain vector, whose values are matched to the rows by position and not by id."""
    if isinstance(ground, str | os.PathLike):
        return recognise(os.fspath(ground), encoding) in ARRAY_FORMATS
    if is_pandas(ground):
        return hasattr(ground.index, "step") and (ground.index.start, ground.index.step) == (0, 1)
    if isinstance(ground, list | tuple):
        return bool(ground) and not hasattr(ground[0], "__len__")
    return getattr(ground, "ndim", 0) > 0
