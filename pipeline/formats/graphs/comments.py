"""What the opening comments of SNAP's and KONECT's lists state."""

import re
from typing import NamedTuple

from ..tables.delimited import TextTable

KONECT = r"%\s*(a?sym|bip)\b"
# KONECT's types of weight, by the names in its toolbox. The first four rule out repeated edges.
_SIMPLE = "unweighted", "posweighted", "signed", "weighted"
_TYPES = *_SIMPLE, "positive", "multiposweighted", "multisigned", "multiweighted", "dynamic"


class Konect(NamedTuple):
    """What the first two comments of a KONECT list say."""

    # sym, asym or bip: undirected, directed or bipartite.
    layout: str
    # The type of weight.
    weights: str | None
    # The counts on the second line: of the edges, and of the vertices in the first column.
    edges: int | None
    first_side: int | None

    @property
    def simple(self) -> bool:
        """Whether the type of weight rules out repeated edges."""
        return self.weights in _SIMPLE


class Claim(NamedTuple):
    """The count of `edges` that a comment states, and the number of its `line`."""

    line: int
    edges: int

    def fits(self, lines: int) -> bool:
        """Whether so many lines hold those edges, each once or in both directions."""
        return lines in (self.edges, 2 * self.edges)


def konect_header(table: TextTable) -> Konect | None:
    """What a KONECT header says. None unless the table's first comment is one such as "% sym unweighted"."""
    comments = [line.strip().lower() for _, line in table.comments[:2]]
    found = re.match(KONECT + r"[\s,;]*([^\s,;]+)?", comments[0]) if comments else None
    if not found:
        return None
    layout, weights = found.groups()
    # After "sym", an unknown word makes the line an ordinary comment. After "bip" it does not, as the two sides would
    # then be merged.
    if layout == "sym" and weights and weights not in _TYPES:
        return None
    counts = re.fullmatch(r"%\s*(\d{1,18})\s+(\d{1,18})\s+\d+", comments[1]) if len(comments) > 1 else None
    if not counts:
        return Konect(layout, weights, edges=None, first_side=None)
    return Konect(layout, weights, edges=int(counts[1]), first_side=int(counts[2]))


def claimed_edges(table: TextTable, konect: Konect | None) -> Claim | None:
    """The count of edges in KONECT's second line, or in SNAP's "# Nodes: 4 Edges: 5", if the table has either."""
    if konect and konect.edges is not None:
        number, _ = table.comments[1]
        return Claim(number, konect.edges)
    for number, line in table.comments:
        if found := re.match(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})\s*$", line):
            return Claim(number, int(found[1]))
    return None
