"""What the opening comments of SNAP's and KONECT's lists state."""

import re
from typing import NamedTuple

from .tables import TextTable

KONECT = r"%\s*(a?sym|bip)\b"
# KONECT's types of weight, by the names in its toolbox. The first four rule out repeated edges.
_SIMPLE = "unweighted", "posweighted", "signed", "weighted"
_TYPES = *_SIMPLE, "positive", "multiposweighted", "multisigned", "multiweighted", "dynamic"


class Konect(NamedTuple):
    """`layout` is sym, asym or bip. `edges` and the vertices of the `first_side` are counted on the next line."""

    layout: str
    weights: str | None
    edges: int | None
    first_side: int | None

    @property
    def simple(self) -> bool:
        return self.weights in _SIMPLE


class Claim(NamedTuple):
    line: int
    edges: int


def konect_header(table: TextTable) -> Konect | None:
    lines = [line.strip().lower() for _, line in table.comments[:2]] + ["", ""]
    found = re.match(KONECT + r"[\s,;]*([^\s,;]+)?", lines[0])
    # Any other second word makes it a remark, though a bipartite list must not be merged for that.
    if not found or (found[2] and found[2] not in _TYPES and found[1] == "sym"):
        return None
    counts = re.fullmatch(r"%\s*(\d{1,18})\s+(\d{1,18})\s+\d+", lines[1])
    return Konect(found[1], found[2], int(counts[1]) if counts else None, int(counts[2]) if counts else None)


def claimed_edges(table: TextTable, konect: Konect | None) -> Claim | None:
    if konect and konect.edges is not None:
        return Claim(table.comments[1][0], konect.edges)
    for number, line in table.comments:
        if found := re.match(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})\s*$", line):
            return Claim(number, int(found[1]))
    return None
